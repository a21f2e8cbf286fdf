"""A basin map as users get it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dynsim.core.checks import is_even
from dynsim.core.errors import DynsimError
from dynsim.core.listing import Listing
from dynsim.core.status import FAILURE_ADVICE, Status
from dynsim.core.tiling import tally
from dynsim.multistability.attractor import Attractor, place
from dynsim.multistability.basins import measures


@dataclass(frozen=True, eq=False, repr=False)
class Basins:
    """The attractors that an ensemble reaches, and which member reaches which."""

    attractors: list[Attractor]
    """Any that were given; then equilibria, cycles by rising period, tori and chaos."""
    labels: xr.DataArray
    """Each member's index into `attractors`, or -1 where its status is not OK."""
    status: xr.DataArray
    marks: list[np.ndarray]
    """For each attractor, where it meets the first two varying axes of the members, a point in each row."""
    undecided_reason: str
    """What kept the undecided members from an attractor. Empty if there are none."""
    attrs: dict[str, str | float]
    """The model, its parameters and the solver settings."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "attractors", Listing(self.attractors))

    @property
    def fractions(self) -> np.ndarray:
        """The share of all members that reaches each attractor."""
        return self._counts() / self.labels.size

    def intervals(self, confidence: float = 0.95) -> np.ndarray:
        """A row (low, high) for each of the `fractions`, taking the members as a random sample.

        These are Clopper and Pearson's intervals. An undecided or failed member may lie in any basin.
        """
        return measures.intervals(self._counts(), self._unknown(), self.labels.size, confidence)

    def largest_missed(self, confidence: float = 0.95) -> float:
        """The largest share that the basin of an attractor which was not found can have."""
        return measures.largest_missed(self._unknown(), self.labels.size, confidence)

    def entropy(self, box: int = 5) -> measures.Entropy:
        """The basin entropy and the boundary entropy of a grid, in boxes of `box` cells a side.

        See Daza, Wagemakers, Georgeot, Guéry-Odelin and Sanjuán (2016). Escape counts as a basin.
        """
        return measures.entropy(self._fates("Basin entropy"), box)

    def uncertainty(self) -> measures.UncertaintyExponent:
        """The power of a small error in a start with which the chance of a wrong fate grows, on an even grid.

        See Grebogi, McDonald, Ott and Yorke (1983). Its error allows for counting, and for the slope's change
        between the finer and the coarser scales. Escape counts as a basin.
        """
        fates = self._fates("The uncertainty exponent")
        for name in self.labels.dims:
            values = np.sort(self.labels[name].values)
            if not is_even(values) and not (values.min() > 0 and is_even(np.log(values))):
                raise DynsimError(f"The uncertainty exponent needs even spacing. Use np.linspace for '{name}'.")
        return measures.uncertainty(fates)

    def _counts(self) -> np.ndarray:
        return tally(self.labels, len(self.attractors) + 1, first=-1)[1:]

    def _unknown(self) -> int:
        return int(tally(self.status, len(Status))[[Status.UNDECIDED, Status.FAILED]].sum())

    def _fates(self, measure: str) -> np.ndarray:
        if self.labels.dims in ((), ("member",)) or self.labels.size == 1:
            raise DynsimError(f"{measure} compares neighbouring cells. Map the basins on a ds.grid.")
        ordered = self.labels.where(self.status != Status.DIVERGED, len(self.attractors)).sortby(list(self.labels.dims))
        return ordered.values.squeeze()

    def __repr__(self) -> str:
        count = len(self.attractors)
        total = self.labels.size
        found = f"{count or 'no'} attractor{'s' * (count != 1)}"
        lines = [f"Model '{self.attrs['model']}': {found} from {total:,} start{'s' * (total != 1)}"]
        for index, (attractor, share) in enumerate(zip(self.attractors, self.fractions, strict=True)):
            has_twin = sum(other.title() == attractor.title() for other in self.attractors) > 1
            lines.append(f"{index:3}  {percentage(share):>7}  {attractor!r}" + f"; {place(attractor)}" * has_twin)
        reasons = {
            Status.DIVERGED: "",
            Status.UNDECIDED: f": {self.undecided_reason}",
            Status.FAILED: f": {FAILURE_ADVICE}",
        }
        for status, number in zip(Status, tally(self.status, len(Status)), strict=True):
            if number and status in reasons:
                lines.append(f"     {percentage(number / total):>7}  {number:,} {status.name.lower()}{reasons[status]}")
        if self.attrs["labels_changed"]:
            lines.append(
                f"{self.attrs['labels_changed']:,} of {self.attrs['labels_rechecked']:,} sampled labels change at a "
                "hundredth of the tolerance: those starts lie close to a basin boundary."
            )
        return "\n".join([*lines, *self._audit()])

    def _audit(self) -> list[str]:
        if "labels_audited" not in self.attrs:
            return [
                "This map had no audit, and its labels may be wrong where attractors lie close together. Map it again."
            ]
        confirmed = int(self.attrs["labels_audited"])
        contradicted = int(self.attrs["labels_contradicted"])
        if not (confirmed or contradicted or self.fractions.any()):
            return []
        mended = f". {contradicted:,} others went elsewhere, and the labels were corrected" if contradicted else ""
        if not confirmed:
            return [f"Audit: the sampled members converge too slowly to be followed all the way{mended}."]
        return [f"Audit: {confirmed:,} followed all the way onto their attractors, without traps, agree{mended}."]


def percentage(share: float) -> str:
    return "<0.01%" if 0 < share < 5e-5 else f"{share:.2%}"


def require_same_members(first: xr.DataArray, second: xr.DataArray, subject: str) -> None:
    same = first.dims == second.dims and first.shape == second.shape and set(first.coords) == set(second.coords)
    if not (same and all(np.array_equal(first[name], second[name]) for name in first.coords)):
        raise DynsimError(f"{subject} have different members. Give both the same grid, or sample and seed.")


def require_same_starts(first: Mapping[str, object], second: Mapping[str, object], subject: str) -> None:
    """Equal coordinates give other starts on another chart, or on one that reads a parameter."""
    starts = [np.array(json.loads(str(attrs["some_starts"]))) for attrs in (first, second) if "some_starts" in attrs]
    if len(starts) == 2 and (starts[0].shape != starts[1].shape or not np.allclose(starts[0], starts[1], 1e-12, 0)):
        raise DynsimError(
            f"{subject} have different starts. Give both the same members, with a chart that reads no parameter "
            "which differs between them."
        )
