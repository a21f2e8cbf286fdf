"""A scan's members sorted into classes with names, for pictures and summaries."""

import numpy as np
import xarray as xr

from dynsim.bifurcation.scans.outcomes import KIND_NAMES
from dynsim.multistability.attractor import KINDS


def behaviours(result: xr.Dataset) -> tuple[xr.DataArray, list[str]]:
    """Each member's index into the names, which tell kinds, numbers of crossings and lost species apart."""
    layout = result["kind"]
    kinds = layout.values.ravel()
    crossings = result["crossings"].values.ravel()
    codes = np.zeros(layout.size, np.int64)
    for code, kind in enumerate(KIND_NAMES):
        codes[kinds == kind] = code
    persists = result["persists"].transpose(*layout.dims, "species").values.reshape(layout.size, -1)
    lost = ~persists & (codes < len(KINDS))[:, None]

    # Each column in turn divides the classes so far, which is much quicker than sorting whole rows.
    classes = np.zeros(layout.size, np.int64)
    for column in (codes, crossings, *lost.T):
        _, first, classes = np.unique(classes * (np.max(column) + 1) + column, return_index=True, return_inverse=True)

    species = result["species"].values
    names = [_name(kinds[row], crossings[row], species[lost[row]]) for row in first]
    return layout.copy(data=classes.reshape(layout.shape)), names


def _name(kind: str, crossings: int, lost: np.ndarray) -> str:
    name = f"{crossings}-cycle" if crossings else kind
    return f"{name} without {', '.join(lost)}" if len(lost) else name
