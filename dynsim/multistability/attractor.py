"""An attractor as users get it."""

from dataclasses import dataclass, field
from typing import Literal, Self, get_args

import numpy as np

from dynsim.numerics.multipliers import multipliers_from
from dynsim.stability.wording import format_multipliers, format_numbers, format_state

Kind = Literal["equilibrium", "cycle", "torus", "chaotic"]
KINDS = get_args(Kind)
APERIODIC = ("torus", "chaotic")


class ProcessLocal:
    """A value that all copies of its owner share, and that a pickle replaces with `None`."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


@dataclass(frozen=True, eq=False, repr=False)
class Attractor:
    """An invariant set that has been shown to attract its neighbours. `ds.attractors` and `ds.basins` give these.

    Attributes:
        kind: "equilibrium" (a map's fixed point too), "cycle", "torus" or "chaotic".
        states: The names of the model's states.
        points: States on the attractor, one in each row: one for an equilibrium, evenly spaced in time for a cycle.
            A torus or a chaotic attractor has a sample of its states, for a forced flow at whole periods.
        period: A cycle's least period, and otherwise `None`.
        exponents: The Lyapunov exponents, largest first. An autonomous cycle's include its zero.
        log_multipliers: The complex logarithms of `multipliers`, which hold sizes beyond a float's range.
        eigenvalues: For an equilibrium of an autonomous flow, the Jacobian's eigenvalues, largest real part first.
        attrs: The model, its parameters and the solver settings.
        lost: The species that have died out on it.
        number: What picks its colour. It stays the same when the attractor is passed to `basins` again.

    Example:
        Prey below their threshold die out, and the predators follow. The eigenvalues there are -a and -c.

        >>> (extinction,) = ds.attractors(ds.models.allee, {"x": 0.05, "y": 0.1})
        >>> extinction.kind, extinction.lost
        ('equilibrium', ('x', 'y'))
        >>> extinction.exponents.round(6).tolist()
        [-0.1, -0.5]
    """

    kind: Kind
    states: tuple[str, ...]
    points: np.ndarray
    period: float | None
    exponents: np.ndarray
    log_multipliers: np.ndarray | None = None
    eigenvalues: np.ndarray | None = None
    attrs: dict[str, str | float] = field(default_factory=dict)
    lost: tuple[str, ...] = ()
    number: int = 0
    _verification: ProcessLocal | None = field(default=None, compare=False, repr=False, kw_only=True)
    """Its traps, and the model that they were tested for, so that another map need not verify it again.

    `dataclasses.replace` keeps this whatever else it changes, so a reader must check that it still applies.
    """

    @property
    def multipliers(self) -> np.ndarray | None:
        """The Floquet multipliers, as for a periodic orbit. `None` where there are `eigenvalues`, or no period."""
        return None if self.log_multipliers is None else multipliers_from(self.log_multipliers)

    def title(self) -> str:
        """A short name for a legend or a table.

        Returns:
            The kind, with a cycle's period or an equilibrium's place.

        Example:
            >>> (extinction,) = ds.attractors(ds.models.allee, {"x": 0.05, "y": 0.1})
            >>> extinction.title()
            'equilibrium at x = 0, y = 0'
        """
        if self.period is not None:
            return f"{self.kind}, period {self.period:.9g}"
        if self.kind == "equilibrium":
            return f"{self.kind} {place(self)}"
        return self.kind

    def __repr__(self) -> str:
        parts = [self.title(), self._stability()]
        if self.lost:
            parts.append(f"lost: {', '.join(self.lost)}")
        return "; ".join(parts)

    def _stability(self) -> str:
        if self.log_multipliers is not None:
            return f"multipliers {format_multipliers(self.log_multipliers)}"
        if self.eigenvalues is not None:
            return f"eigenvalues {format_numbers(self.eigenvalues)}"
        return "exponents " + ", ".join(f"{exponent:.3g}" for exponent in self.exponents)


def place(attractor: Attractor) -> str:
    """In words: a state on it, or the mean of a torus or a chaotic attractor."""
    if attractor.kind in APERIODIC:
        means = zip(attractor.states, attractor.points.mean(axis=0), strict=True)
        return "around " + ", ".join(f"{name} = {mean:.3g}" for name, mean in means)
    preposition = "through" if attractor.period else "at"
    return f"{preposition} {format_state(attractor.states, attractor.points[0])}"
