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

_LEAST_PRINTED_SHARE = 5e-5
"""A smaller share would be rounded to 0.00%, as if no member had it."""
_SAME_START = 1e-12
"""The relative difference up to which starts are the same. A chart may round otherwise on another machine."""


@dataclass(frozen=True, eq=False, repr=False)
class Basins:
    """The attractors that an ensemble reaches, and which member reaches which. `ds.basins` gives this.

    Attributes:
        attractors: Any that were given; then equilibria, cycles by rising period, tori and chaos.
        labels: Each member's index into `attractors`, or -1 where its status is not OK.
        status: Each member's `ds.Status`.
        marks: For each attractor, where it meets the first two varying axes of the members, a point in each row.
        undecided_reason: What kept the undecided members from an attractor. Empty if there are none.
        attrs: The model, its parameters and the solver settings.

    Example:
        >>> model = ds.models.allee.with_params(c=0.7)
        >>> result = ds.basins(model, ds.grid({"x": [0.05, 0.7, 0.8], "y": 0.1}))
        >>> result.attractors[result.labels.sel(x=0.05).item()].lost
        ('x', 'y')
    """

    attractors: list[Attractor]
    labels: xr.DataArray
    status: xr.DataArray
    marks: list[np.ndarray]
    undecided_reason: str
    attrs: dict[str, str | float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "attractors", Listing(self.attractors))

    @property
    def fractions(self) -> np.ndarray:
        """The share of all members that reaches each attractor."""
        return self._counts() / self.labels.size

    def intervals(self, confidence: float = 0.95) -> np.ndarray:
        """Clopper and Pearson's intervals for the `fractions`, taking the members as a random sample.

        An undecided or failed member may lie in any basin.

        Args:
            confidence: The least probability that an interval holds the basin's true share.

        Returns:
            A row (low, high) for each attractor.

        Example:
            If all of 100 members die out, the lower end is 0.025^(1/100).

            >>> model = ds.models.allee.with_params(c=0.7)
            >>> result = ds.basins(model, ds.sample({"x": (0.01, 0.09), "y": (0.01, 0.1)}, n=100))
            >>> result.intervals().round(3).tolist()
            [[0.964, 1.0]]
        """
        return measures.intervals(self._counts(), self._unknown(), self.labels.size, confidence)

    def largest_missed(self, confidence: float = 0.95) -> float:
        """How large the basin of an attractor that was not found can be, taking the members as a random sample.

        Args:
            confidence: The probability with which a larger basin would have been met.

        Returns:
            Its share of the region that the members were drawn from.

        Example:
            With 100 members that are all decided, this is 1 - 0.05^(1/100).

            >>> model = ds.models.allee.with_params(c=0.7)
            >>> result = ds.basins(model, ds.sample({"x": (0.01, 0.09), "y": (0.01, 0.1)}, n=100))
            >>> round(result.largest_missed(), 4)
            0.0295
        """
        return measures.largest_missed(self._unknown(), self.labels.size, confidence)

    def entropy(self, box: int = 5) -> measures.Entropy:
        """How unpredictable the attractor is from a start that is known only to within a box of a grid.

        See Daza, Wagemakers, Georgeot, Guéry-Odelin and Sanjuán (2016). Escape counts as a basin.

        Args:
            box: The cells along each side of a box.

        Returns:
            The mean Gibbs entropy over all boxes as `basin`, and over those with several basins as `boundary`.

        Example:
            One of these three boxes is shared equally between two basins, so the entropies are ln 2 / 3 and ln 2.

            >>> model = ds.models.allee.with_params(c=0.7)
            >>> result = ds.basins(model, ds.grid({"x": [0.02, 0.04, 0.06, 0.7, 0.75, 0.8], "y": 0.1}))
            >>> np.round(result.entropy(box=2), 3).tolist()
            [0.231, 0.693]
        """
        return measures.entropy(self._basins_on_grid("Basin entropy"), box)

    def uncertainty(self) -> measures.UncertaintyExponent:
        """The power of a small error in a start with which the chance of a wrong basin grows, on an even grid.

        See Grebogi, McDonald, Ott and Yorke (1983). Escape counts as a basin.

        Returns:
            The `exponent`, which is 1 for a smooth boundary and less for a fractal one, and its `error`. That allows
            for counting, and for the slope's change between the finer and the coarser scales.

        Example:
            >>> model = ds.models.allee.with_params(c=0.7)
            >>> result = ds.basins(model, ds.grid({"x": np.linspace(0.01, 0.8, 64), "y": 0.01}))
            >>> round(result.uncertainty().exponent, 6)
            1.0
        """
        basins = self._basins_on_grid("The uncertainty exponent")
        for name in self.labels.dims:
            values = np.sort(self.labels[name].values)
            is_geometric = values.min() > 0 and is_even(np.log(values))
            if not (is_even(values) or is_geometric):
                raise DynsimError(
                    "The uncertainty exponent needs even spacing.", remedy=f"Use np.linspace for '{name}'."
                )
        return measures.uncertainty(basins)

    def _counts(self) -> np.ndarray:
        return tally(self.labels, len(self.attractors) + 1, first=-1)[1:]

    def _unknown(self) -> int:
        counts = tally(self.status, len(Status))
        return int(counts[Status.UNDECIDED] + counts[Status.FAILED])

    def _basins_on_grid(self, measure: str) -> np.ndarray:
        """The labels with the axes in rising order, and with escape as one more basin. `measure` is for the error."""
        if self.labels.dims in ((), ("member",)) or self.labels.size == 1:
            raise DynsimError(f"{measure} compares neighbouring cells.", remedy="Map the basins on a ds.grid.")
        with_escape = self.labels.where(self.status != Status.DIVERGED, len(self.attractors))
        return with_escape.sortby(list(self.labels.dims)).values.squeeze()

    def __repr__(self) -> str:
        found = _counted(len(self.attractors), "attractor") if self.attractors else "no attractors"
        heading = f"Model '{self.attrs['model']}': {found} from {_counted(self.labels.size, 'start')}"
        lines = [heading, *self._attractor_lines(), *self._status_lines()]
        if self.attrs["labels_changed"]:
            lines.append(
                f"{self.attrs['labels_changed']:,} of {self.attrs['labels_rechecked']:,} sampled labels change at a "
                "hundredth of the tolerance: those starts lie close to a basin boundary."
            )
        audit = self._audit_line()
        if audit:
            lines.append(audit)
        return "\n".join(lines)

    def _attractor_lines(self) -> list[str]:
        titles = [attractor.title() for attractor in self.attractors]
        lines = []
        for index, (attractor, share) in enumerate(zip(self.attractors, self.fractions, strict=True)):
            line = f"{index:3}  {percentage(share):>7}  {attractor!r}"
            has_twin = titles.count(titles[index]) > 1
            lines.append(f"{line}; {place(attractor)}" if has_twin else line)
        return lines

    def _status_lines(self) -> list[str]:
        explanations = {
            Status.DIVERGED: "diverged",
            Status.UNDECIDED: f"undecided: {self.undecided_reason}",
            Status.FAILED: f"failed: {FAILURE_ADVICE}",
        }
        counts = tally(self.status, len(Status))
        return [
            f"     {percentage(counts[status] / self.labels.size):>7}  {counts[status]:,} {explanation}"
            for status, explanation in explanations.items()
            if counts[status]
        ]

    def _audit_line(self) -> str:
        if "labels_audited" not in self.attrs:
            return (
                "This map had no audit, and its labels may be wrong where attractors lie close together. Map it again."
            )
        confirmed = int(self.attrs["labels_audited"])
        contradicted = int(self.attrs["labels_contradicted"])
        if not (confirmed or contradicted or self.fractions.any()):
            return ""

        if confirmed:
            line = f"Audit: {confirmed:,} followed all the way onto their attractors, without traps, agree."
        else:
            line = "Audit: the sampled members converge too slowly to be followed all the way."
        if contradicted:
            line += f" {contradicted:,} others went elsewhere, and the labels were corrected."
        return line


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def percentage(share: float) -> str:
    """To two decimals, and never 0.00% for a share that is not 0."""
    return "<0.01%" if 0 < share < _LEAST_PRINTED_SHARE else f"{share:.2%}"


def require_same_members(first: xr.DataArray, second: xr.DataArray, subject: str) -> None:
    """Refuse two maps' arrays unless they have the same coordinates.

    Args:
        first: Any array along one map's members.
        second: One along the other's.
        subject: What the message calls the two.
    """
    has_same_layout = first.dims == second.dims and first.shape == second.shape
    has_same_names = set(first.coords) == set(second.coords)
    if has_same_layout and has_same_names and all(np.array_equal(first[name], second[name]) for name in first.coords):
        return
    raise DynsimError(f"{subject} have different members.", remedy="Give both the same grid, or sample and seed.")


def require_same_starts(first: Mapping[str, object], second: Mapping[str, object], subject: str) -> None:
    """Refuse two maps whose equal coordinates give other starts: on another chart, or one that reads a parameter.

    Args:
        first: One map's attributes. An old file's may have no starts, and then pass.
        second: The other's.
        subject: What the message calls the two.
    """
    if "some_starts" not in first or "some_starts" not in second:
        return
    first_starts = np.array(json.loads(str(first["some_starts"])))
    second_starts = np.array(json.loads(str(second["some_starts"])))
    if first_starts.shape == second_starts.shape and np.allclose(first_starts, second_starts, rtol=_SAME_START, atol=0):
        return
    raise DynsimError(
        f"{subject} have different starts.",
        remedy="Give both the same members, with a chart that reads no parameter which differs between them.",
    )
