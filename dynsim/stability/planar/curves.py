"""Curves in the plane as results: rows of points, in which a row of NaN is a break."""

from collections.abc import Sequence

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, Ranges, require_model
from dynsim.core.regions import Region


def planar_region(verb: str, model: Model, box: Ranges | None) -> Region:
    if len(require_model(model).states) != 2:
        raise DynsimError(
            f"ds.{verb} works in the plane, and model '{model.name}' has {len(model.states)} "
            f"state{'s' * (len(model.states) > 1)}. Use ds.equilibria, and plot the result of ds.simulate."
        )
    return Region.of(model, box)


def within_one_turn(region: Region, points: np.ndarray) -> np.ndarray:
    """A curve with its angles wrapped, and broken where they leap."""
    wrapped = region.wrapped(points)
    turns = np.array(region.system.turns)
    leaps = ((turns > 0) & (np.abs(np.diff(wrapped, axis=0)) > turns / 2)).any(axis=1)
    return np.insert(wrapped, np.flatnonzero(leaps) + 1, np.nan, axis=0)


def without_idle_breaks(points: np.ndarray) -> np.ndarray:
    """A curve with no break at its ends, and none repeated."""
    filled = np.isfinite(points).all(axis=1)
    kept = np.where(filled[:, None], points, np.nan)[filled | np.append(False, filled[:-1])[: len(filled)]]
    return kept[:-1] if len(kept) and np.isnan(kept[-1, 0]) else kept


def padded(curves: Sequence[np.ndarray]) -> np.ndarray:
    """Curves as one array, the shorter ones filled up with NaN."""
    table = np.full((len(curves), max([1, *map(len, curves)]), 2), np.nan)
    for rows, curve in zip(table, curves, strict=True):
        rows[: len(curve)] = curve
    return table
