"""An attractor as users get it."""

from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

from dynsim.numerics.multipliers import multipliers_from
from dynsim.stability.wording import format_multipliers, format_numbers, format_state

Kind = Literal["equilibrium", "cycle", "torus", "chaotic"]
KINDS = get_args(Kind)
APERIODIC = ("torus", "chaotic")


@dataclass(frozen=True, eq=False, repr=False)
class Attractor:
    """An invariant set that has been shown to attract its neighbours."""

    kind: Kind
    states: tuple[str, ...]
    points: np.ndarray
    """States on the attractor, one in each row: one for an equilibrium, evenly spaced in time for a cycle.

    A torus or a chaotic attractor has a sample of its states, for a forced flow at whole periods.
    """
    period: float | None
    """A cycle's least period."""
    exponents: np.ndarray
    """The Lyapunov exponents, largest first. An autonomous cycle's include its zero."""
    log_multipliers: np.ndarray | None = None
    """The complex logarithms of `multipliers`, which hold sizes beyond a float's range."""
    eigenvalues: np.ndarray | None = None
    """For an equilibrium of an autonomous flow, the Jacobian's eigenvalues, largest real part first."""
    attrs: dict[str, str | float] = field(default_factory=dict)
    """The model, its parameters and the solver settings."""
    lost: tuple[str, ...] = ()
    """The species that have died out on it."""
    number: int = 0
    """What picks its colour. It stays the same when the attractor is passed to `basins` again."""

    @property
    def multipliers(self) -> np.ndarray | None:
        """The Floquet multipliers, as for a periodic orbit. `None` where there are `eigenvalues`, or no period."""
        return None if self.log_multipliers is None else multipliers_from(self.log_multipliers)

    def title(self) -> str:
        """The kind, with the period or the place."""
        if self.period is not None:
            return f"{self.kind}, period {self.period:.9g}"
        return f"{self.kind} {place(self)}" if self.kind == "equilibrium" else self.kind

    def __repr__(self) -> str:
        if self.log_multipliers is not None:
            stability = f"multipliers {format_multipliers(self.log_multipliers)}"
        elif self.eigenvalues is not None:
            stability = f"eigenvalues {format_numbers(self.eigenvalues)}"
        else:
            stability = f"exponents {', '.join(f'{exponent:.3g}' for exponent in self.exponents)}"
        return f"{self.title()}; {stability}" + f"; lost: {', '.join(self.lost)}" * bool(self.lost)


def place(attractor: Attractor) -> str:
    """A state on it, or the mean of a torus or a chaotic attractor."""
    if attractor.kind in APERIODIC:
        means = (f"{name} = {mean:.3g}" for name, mean in zip(attractor.states, attractor.points.mean(0), strict=True))
        return f"around {', '.join(means)}"
    return f"{'through' if attractor.period else 'at'} {format_state(attractor.states, attractor.points[0])}"
