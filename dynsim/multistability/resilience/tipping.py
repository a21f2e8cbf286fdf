"""Where each basin's members end once the parameters have changed."""

import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.core.status import Status
from dynsim.core.verbs import verb
from dynsim.multistability.basins.basin_map import Basins, require_same_members, require_same_starts


@verb
def tipping_probabilities(before: Basins, after: Basins) -> xr.Dataset:
    """From two basin maps of the same members: the share of each basin `before` that lies in each basin `after`.

    See Kaszás, Feudel and Tél (2019). Returns `probability` along (`before`, `after`), and for each basin before
    the shares that `diverged` or are `undecided` (or failed) after, and the number of its `members`.
    """
    if not (isinstance(before, Basins) and isinstance(after, Basins)):
        raise DynsimError(
            "ds.tipping_probabilities takes two results of ds.basins. Map the basins at both parameter sets."
        )
    require_same_members(before.labels, after.labels, "The two basin maps")
    if before.attrs.get("fixed") != after.attrs.get("fixed"):
        raise DynsimError("The two basin maps hold different states fixed. Give both the same members.")
    require_same_starts(before.attrs, after.attrs, "The two basin maps")
    rows = len(before.attractors)
    columns = len(after.attractors)
    fates = np.where(after.labels >= 0, after.labels, columns + (after.status != Status.DIVERGED)).ravel()
    origins = before.labels.values.ravel().astype(np.int64)
    counts = np.bincount((origins * (columns + 2) + fates)[origins >= 0], minlength=rows * (columns + 2))
    counts = counts.reshape(rows, columns + 2)
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(axis=1, keepdims=True)
    attributes = {name: value for name, value in after.attrs.items() if not name.startswith("labels_")}
    return xr.Dataset(
        {
            "probability": (("before", "after"), shares[:, :columns]),
            "diverged": ("before", shares[:, columns]),
            "undecided": ("before", shares[:, columns + 1]),
            "members": ("before", counts.sum(axis=1)),
        },
        coords={"before": np.arange(rows), "after": np.arange(columns)},
        attrs=attributes | {"verb": "tipping_probabilities", "params_before": before.attrs["params"]},
    )
