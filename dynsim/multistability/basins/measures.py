"""Measures of a basin map. A cell of `basins` has its basin's number, or -1 where that is unknown."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, entr

from dynsim.core.checks import confidence_level, whole_number
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option

_FEWEST_CELLS = 32
"""Along each side, for the uncertainty exponent: the longest distance is then no more than an eighth of the side."""
_SIDE_IN_DISTANCES = 32
"""The longest distance is at most this part of a large grid's side, since the power law holds only for small ones."""
_FEWEST_DISTANCES = 4
"""In cells: the longest distance on a small grid. Each half of the range needs two for a slope of its own."""
_MOST_DISTANCES = 12
"""They are spread evenly in the logarithm, and each takes a pass over the grid."""


class Entropy(NamedTuple):
    """The mean Gibbs entropy of the basins in a box, in natural logarithms."""

    basin: float
    """Over all boxes."""
    boundary: float
    """Over the boxes with several basins, and NaN if there are none. Above ln 2, the boundary is fractal."""


class UncertaintyExponent(NamedTuple):
    """The power of an error in the start with which the chance of a wrong basin grows."""

    exponent: float
    """1 for a smooth boundary, and less for a fractal one. NaN if the map has no boundary."""
    error: float


def intervals(counts: np.ndarray, unknown: int, total: int, confidence: float) -> np.ndarray:
    """Clopper and Pearson's interval for each basin's share, as a row (low, high).

    Args:
        counts: The members in each basin.
        unknown: Those that may lie in any.
        total: All members.
        confidence: The least probability that an interval holds the true share.
    """
    risk = (1 - confidence_level(confidence)) / 2
    low = 1 - _upper_bound(total - counts, total, risk)
    high = _upper_bound(counts + unknown, total, risk)
    return np.column_stack([low, high])


def largest_missed(unknown: int, total: int, confidence: float) -> float:
    """The largest share of a basin in which no member is known to lie.

    Args:
        unknown: The members that may lie in any basin.
        total: All members.
        confidence: The probability with which a larger basin would have been met.
    """
    return float(_upper_bound(unknown, total, 1 - confidence_level(confidence)))


def _upper_bound(count: np.ndarray | int, total: int, risk: float) -> np.ndarray:
    """Clopper and Pearson's exact bound on a share."""
    return np.where(count < total, betaincinv(count + 1, np.maximum(total - count, 1), 1 - risk), 1.0)


def entropy(basins: np.ndarray, box: int) -> Entropy:
    """In boxes of `box` cells a side. Cells that fill no whole box are left out."""
    box = whole_number(box, option("box"))
    shortest_side = min(basins.shape)
    if not 2 <= box <= shortest_side:
        raise DynsimError(
            option("box") + f" is {box} cells.",
            remedy=f"Choose it from 2 up to the grid's shortest side, {shortest_side}.",
        )

    # Each axis becomes two: which box, and which cell within it.
    trimmed = basins[tuple(slice(side // box * box) for side in basins.shape)]
    boxes = trimmed.reshape([length for side in trimmed.shape for length in (side // box, box)])
    within = tuple(range(1, boxes.ndim, 2))

    known = (boxes >= 0).sum(axis=within)
    entropies = np.zeros(known.shape)
    for basin in np.flatnonzero(np.bincount(trimmed[trimmed >= 0])):
        entropies += entr((boxes == basin).sum(axis=within) / np.maximum(known, 1))
    return Entropy(basin=_mean(entropies[known > 0]), boundary=_mean(entropies[entropies > 0]))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def uncertainty(basins: np.ndarray) -> UncertaintyExponent:
    """The slope of log(share of pairs in different basins) against log(their distance)."""
    shortest_side = min(basins.shape)
    if shortest_side < _FEWEST_CELLS:
        raise DynsimError(f"The uncertainty exponent needs {_FEWEST_CELLS} cells or more along each side of the grid.")
    longest = max(shortest_side / _SIDE_IN_DISTANCES, _FEWEST_DISTANCES)
    distances = np.unique(np.geomspace(1, longest, _MOST_DISTANCES).round().astype(int))
    differing, pairs = _count_pairs(basins, distances)
    if not differing.all():
        return UncertaintyExponent(exponent=np.nan, error=np.nan)

    x = np.log(distances)
    y = np.log(differing / pairs)
    half = len(distances) // 2
    fine_slope = _slope(x[: half + 1], y[: half + 1])
    coarse_slope = _slope(x[half:], y[half:])
    counting_error = 1 / np.sqrt(differing[0]) / np.ptp(x)
    error = np.hypot((fine_slope - coarse_slope) / 2, counting_error)
    return UncertaintyExponent(exponent=_slope(x, y), error=float(error))


def _count_pairs(basins: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the rising distances along any axis: the pairs of known cells that differ, and all such pairs."""
    differing = np.zeros(len(distances))
    pairs = np.zeros(len(distances))
    for axis in range(basins.ndim):
        lines = np.moveaxis(basins, axis, 0)
        # The same stretch for all distances: counting every pair that fits would favour the long ones.
        count = len(lines) - distances[-1]
        for index, distance in enumerate(distances):
            begin = (distances[-1] - distance) // 2
            first = lines[begin : begin + count]
            second = lines[begin + distance : begin + distance + count]
            are_known = (first >= 0) & (second >= 0)
            differing[index] += np.count_nonzero(are_known & (first != second))
            pairs[index] += np.count_nonzero(are_known)
    return differing, pairs


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    slope, _ = np.polyfit(x, y, 1)
    return float(slope)
