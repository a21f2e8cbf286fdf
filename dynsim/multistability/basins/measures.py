"""Measures of a basin map, from its members' fates. A fate is a basin's number, or -1 where it is unknown."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, entr

from dynsim.core.checks import confidence_level, whole_number
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option

_FEWEST_CELLS = 32


class Entropy(NamedTuple):
    """The mean Gibbs entropy of the fates in a box, in natural logarithms."""

    basin: float
    """Over all boxes."""
    boundary: float
    """Over the boxes with several fates, and NaN if there are none. Above ln 2, the boundary is fractal."""


class UncertaintyExponent(NamedTuple):
    exponent: float
    """1 for a smooth boundary, and less for a fractal one. NaN if the map has no boundary."""
    error: float


def _upper_bound(count: np.ndarray | int, total: int, risk: float) -> np.ndarray:
    """Clopper and Pearson's exact bound on a share."""
    return np.where(count < total, betaincinv(count + 1, np.maximum(total - count, 1), 1 - risk), 1.0)


def intervals(counts: np.ndarray, unknown: int, total: int, confidence: float) -> np.ndarray:
    risk = (1 - confidence_level(confidence)) / 2
    return np.column_stack([1 - _upper_bound(total - counts, total, risk), _upper_bound(counts + unknown, total, risk)])


def largest_missed(unknown: int, total: int, confidence: float) -> float:
    return float(_upper_bound(unknown, total, 1 - confidence_level(confidence)))


def entropy(fates: np.ndarray, box: int) -> Entropy:
    if not 2 <= (box := whole_number(box, option("box"))) <= min(fates.shape):
        raise DynsimError(f"`box` is {box} cells. Choose it from 2 up to the grid's shortest side, {min(fates.shape)}.")
    whole = fates[tuple(slice(side // box * box) for side in fates.shape)]
    boxes = whole.reshape([length for side in whole.shape for length in (side // box, box)])
    within = tuple(range(1, boxes.ndim, 2))
    known = (boxes >= 0).sum(axis=within)
    entropies = np.zeros(known.shape)
    for fate in np.flatnonzero(np.bincount(whole[whole >= 0])):
        entropies += entr((boxes == fate).sum(axis=within) / np.maximum(known, 1))
    means = (entropies[chosen].mean() if chosen.any() else np.nan for chosen in (known > 0, entropies > 0))
    return Entropy(*map(float, means))


def uncertainty(fates: np.ndarray) -> UncertaintyExponent:
    """The slope of log(share of pairs with different fates) against log(their distance)."""
    if min(fates.shape) < _FEWEST_CELLS:
        raise DynsimError(f"The uncertainty exponent needs {_FEWEST_CELLS} cells or more along each side of the grid.")
    distances = np.unique(np.geomspace(1, max(min(fates.shape) / 32, 4), 12).round().astype(int))
    differing, pairs = np.zeros((2, len(distances)))
    for axis in range(fates.ndim):
        lines = np.moveaxis(fates, axis, 0)
        for index, distance in enumerate(distances):
            # The same stretch for all distances: counting every pair that fits would favour the long ones.
            begin = (distances[-1] - distance) // 2
            count = len(lines) - distances[-1]
            first = lines[begin : begin + count]
            second = lines[begin + distance : begin + distance + count]
            known = (first >= 0) & (second >= 0)
            differing[index] += np.count_nonzero(known & (first != second))
            pairs[index] += np.count_nonzero(known)
    if not differing.all():
        return UncertaintyExponent(np.nan, np.nan)
    x = np.log(distances)
    y = np.log(differing / pairs)
    half = len(distances) // 2
    slope, fine, coarse = (
        np.polyfit(x[part], y[part], 1)[0] for part in (slice(None), slice(half + 1), slice(half, None))
    )
    counting = 1 / np.sqrt(differing[0]) / np.ptp(x)
    return UncertaintyExponent(float(slope), float(np.hypot((fine - coarse) / 2, counting)))
