"""Curves in the plane as results: rows of points, in which a row of NaN is a break."""

from collections.abc import Sequence

import numpy as np

from dynsim.core.declarations import Ranges
from dynsim.core.errors import DynsimError
from dynsim.core.messages import call_of, either
from dynsim.core.model import Model, require_model
from dynsim.core.regions import Region


def planar_region(verb: str, model: Model, box: Ranges | None) -> Region:
    """The region of a verb that needs two states.

    Args:
        verb: Its name, for the error.
        model: What the user gave.
        box: Likewise. `None` is the model's own.
    """
    count = len(require_model(model).states)
    if count != 2:
        states = "state" if count == 1 else "states"
        raise DynsimError(
            call_of(verb) + f" works in the plane, and model '{model.name}' has {count} {states}.",
            remedy=either(
                python="Use ds.equilibria, and plot the result of ds.simulate.",
                shell="Use `dynsim equilibria` and `dynsim simulate --plot`.",
            ),
        )
    return Region.of(model, box)


def no_curve() -> np.ndarray:
    """A curve that is one break."""
    return np.full((1, 2), np.nan)


def within_one_turn(region: Region, points: np.ndarray) -> np.ndarray:
    """A curve with its angles wrapped, and broken where they leap."""
    wrapped = region.wrapped(points)
    turns = np.array(region.system.turns)
    leaps = (turns > 0) & (np.abs(np.diff(wrapped, axis=0)) > turns / 2)
    return np.insert(wrapped, np.flatnonzero(leaps.any(axis=1)) + 1, np.nan, axis=0)


def without_idle_breaks(points: np.ndarray) -> np.ndarray:
    """A curve with no break at its ends, and none repeated."""
    is_point = np.isfinite(points).all(axis=1)
    follows_point = np.append(False, is_point)[:-1]
    kept = np.where(is_point[:, None], points, np.nan)[is_point | follows_point]
    ends_with_break = len(kept) > 0 and np.isnan(kept[-1, 0])
    return kept[:-1] if ends_with_break else kept


def padded(curves: Sequence[np.ndarray]) -> np.ndarray:
    """Curves as one array, the shorter ones filled up with NaN."""
    table = np.full((len(curves), max([1, *map(len, curves)]), 2), np.nan)
    for rows, curve in zip(table, curves, strict=True):
        rows[: len(curve)] = curve
    return table
