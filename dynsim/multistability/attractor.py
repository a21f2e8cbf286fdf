"""Attractors and basin maps as users get them."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import xarray as xr

from dynsim.core.status import FAILURE_ADVICE, Status, status_counts
from dynsim.stability.multipliers import multipliers_from
from dynsim.stability.wording import format_multipliers, format_numbers, format_state

Kind = Literal["equilibrium", "cycle", "torus", "chaotic"]


@dataclass(frozen=True, eq=False, repr=False)
class Attractor:
    """An attractor that Newton's method has located and its eigenvalues or multipliers have shown stable."""

    kind: Kind
    states: tuple[str, ...]
    points: np.ndarray
    """States on the attractor, one in each row: one for an equilibrium, evenly spaced in time for a cycle."""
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

    @property
    def multipliers(self) -> np.ndarray | None:
        """The Floquet multipliers, as for a periodic orbit. `None` where there are `eigenvalues`."""
        return None if self.log_multipliers is None else multipliers_from(self.log_multipliers)

    def title(self) -> str:
        """The kind, with the period or the place."""
        if self.period is not None:
            return f"{self.kind}, period {self.period:.9g}"
        return f"{self.kind} at {_place(self)}"

    def __repr__(self) -> str:
        if self.log_multipliers is not None:
            return f"{self.title()}; multipliers {format_multipliers(self.log_multipliers)}"
        assert self.eigenvalues is not None
        return f"{self.title()}; eigenvalues {format_numbers(self.eigenvalues)}"


@dataclass(frozen=True, eq=False, repr=False)
class Basins:
    """The attractors that an ensemble reaches, and which member reaches which."""

    attractors: list[Attractor]
    """Equilibria first, then cycles by rising period."""
    labels: xr.DataArray
    """Each member's index into `attractors`, or -1 where its status is not OK."""
    status: xr.DataArray
    marks: list[np.ndarray]
    """For each attractor, where it meets the first two varying axes of the members, a point in each row."""
    undecided_reason: str
    """What kept the undecided members from an attractor. Empty if there are none."""
    attrs: dict[str, str | float]
    """The model, its parameters and the solver settings."""

    @property
    def fractions(self) -> np.ndarray:
        """The share of all members that reaches each attractor."""
        labels = self.labels.values
        return np.array([np.count_nonzero(labels == index) for index in range(len(self.attractors))]) / labels.size

    def __repr__(self) -> str:
        count, total = len(self.attractors), self.labels.size
        found = f"{count or 'no'} attractor{'s' * (count != 1)}"
        lines = [f"Model '{self.attrs['model']}': {found} from {total:,} start{'s' * (total != 1)}"]
        for index, (attractor, share) in enumerate(zip(self.attractors, self.fractions, strict=True)):
            has_twin = sum(other.title() == attractor.title() for other in self.attractors) > 1
            lines.append(
                f"{index:3}  {percentage(share):>7}  {attractor!r}" + f"; through {_place(attractor)}" * has_twin
            )
        reasons = {
            Status.DIVERGED: "",
            Status.UNDECIDED: f": {self.undecided_reason}",
            Status.FAILED: f": {FAILURE_ADVICE}",
        }
        for status, number in status_counts(self.status.values).items():
            if number and status in reasons:
                lines.append(f"     {percentage(number / total):>7}  {number:,} {status.name.lower()}{reasons[status]}")
        if self.attrs["labels_changed"]:
            lines.append(
                f"{self.attrs['labels_changed']:,} of {self.attrs['labels_rechecked']:,} sampled labels change at a "
                "hundredth of the tolerance: those starts lie close to a basin boundary."
            )
        return "\n".join(lines)


def _place(attractor: Attractor) -> str:
    return format_state(attractor.states, attractor.points[0])


def percentage(share: float) -> str:
    return "<0.01%" if 0 < share < 5e-5 else f"{share:.2%}"
