"""Where each basin's members end once the parameters have changed."""

import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of
from dynsim.core.status import Status
from dynsim.core.verbs import verb
from dynsim.multistability.basins.basin_map import Basins, require_same_members, require_same_starts


@verb
def tipping_probabilities(before: Basins, after: Basins) -> xr.Dataset:
    """The share of each basin `before` a change of parameters that lies in each basin `after` it.

    See Kaszás, Feudel and Tél (2019).

    Args:
        before: A result of `ds.basins` at the first parameters.
        after: One for the same members at the second.

    Returns:
        A Dataset with `probability` along (`before`, `after`), which count the two maps' attractors. Along `before` it
        has the shares that `diverged` or are `undecided` (or failed) after, and the number of each basin's `members`.

    Example:
        When the Allee threshold rises from 0.1 to 0.3, the first of these two populations is below it.

        >>> model = ds.models.allee.with_params(c=0.8)
        >>> members = ds.grid({"x": [0.25, 0.8], "y": 0.01})
        >>> before = ds.basins(model, members)
        >>> after = ds.basins(model.with_params(a=0.3), members)
        >>> ds.tipping_probabilities(before, after).probability.values.tolist()
        [[0.5, 0.5]]
    """
    _require_comparable(before, after)
    counts = _overlaps(before, after)
    members = counts.sum(axis=1)
    with np.errstate(invalid="ignore"):
        shares = counts / members[:, None]

    attributes = {name: value for name, value in after.attrs.items() if not name.startswith("labels_")}
    return xr.Dataset(
        {
            "probability": (("before", "after"), shares[:, :-2]),
            "diverged": ("before", shares[:, -2]),
            "undecided": ("before", shares[:, -1]),
            "members": ("before", members),
        },
        coords={"before": np.arange(len(before.attractors)), "after": np.arange(len(after.attractors))},
        attrs=attributes | {"verb": "tipping_probabilities", "params_before": before.attrs["params"]},
    )


def _require_comparable(before: object, after: object) -> None:
    if not (isinstance(before, Basins) and isinstance(after, Basins)):
        raise DynsimError(
            Message(call_of("tipping_probabilities"), " takes two results of ", call_of("basins"), "."),
            remedy="Map the basins at both parameter sets.",
        )
    require_same_members(before.labels, after.labels, "The two basin maps")
    if before.attrs.get("fixed") != after.attrs.get("fixed"):
        raise DynsimError("The two basin maps hold different states fixed.", remedy="Give both the same members.")
    require_same_starts(before.attrs, after.attrs, "The two basin maps")


def _overlaps(before: Basins, after: Basins) -> np.ndarray:
    """Members by basin before and basin after. Two last columns have the diverged, and the undecided or failed."""
    diverged_column = len(after.attractors)
    unknown_column = diverged_column + 1
    shape = (len(before.attractors), unknown_column + 1)

    rows = before.labels.values.ravel().astype(np.int64)
    without_label = np.where(after.status == Status.DIVERGED, diverged_column, unknown_column)
    columns = np.where(after.labels >= 0, after.labels, without_label).ravel()
    cells = rows * shape[1] + columns
    return np.bincount(cells[rows >= 0], minlength=shape[0] * shape[1]).reshape(shape)
