"""A scan's members sorted into classes with names, for pictures and summaries."""

import numpy as np
import xarray as xr

from dynsim.core.status import Status
from dynsim.multistability.attractor import KINDS

KIND_NAMES = [*KINDS, *(status.name.lower() for status in Status)]


def behaviours(result: xr.Dataset) -> tuple[xr.DataArray, list[str]]:
    """Each member's index into the names, which tell kinds, numbers of crossings and lost species apart."""
    kinds = result["kind"]
    codes = sum(index * (kinds.values == kind).ravel() for index, kind in enumerate(KIND_NAMES))
    lost = ~result["persists"].transpose(*kinds.dims, "species").values.reshape(kinds.size, -1)
    lost &= np.reshape(codes, (-1, 1)) < len(KINDS)
    classes = np.zeros(kinds.size, np.int64)
    for column in (codes, result["crossings"].values.ravel(), *lost.T):
        _, first, classes = np.unique(classes * (np.max(column) + 1) + column, return_index=True, return_inverse=True)
    names = []
    for row in first:
        kind = kinds.values.ravel()[row]
        crossings = result["crossings"].values.ravel()[row]
        missing = ", ".join(result["species"].values[lost[row]])
        names.append((f"{crossings}-cycle" if crossings else kind) + f" without {missing}" * bool(missing))
    return kinds.copy(data=classes.reshape(kinds.shape)), names
