"""The order and the numbers of the attractors in a result."""

import itertools

import numpy as np

from dynsim.multistability.attractor import APERIODIC, KINDS, Attractor
from dynsim.multistability.basins.capture import NO_LABEL
from dynsim.multistability.basins.known import Given
from dynsim.multistability.finding.verification import VerifiedAttractor

_ROUNDING = 1e-6
"""As a share of an attractor's largest value. A smaller mean is a zero, whose sign must not decide."""
_GRAINS = 16
"""The mean of a sample is trusted to about this part of its range."""
_PERIOD_DIGITS = 6
"""Periods that agree to so many digits are equal, as those of mirror images are but for the solver's errors."""
_MEAN_DIGITS = 3
"""Means over a cycle's points depend a little on the phase at which those begin."""


def sort_key(attractor: Attractor) -> list[float]:
    """An order that depends on the attractors alone, not on which was found first: by kind, period and mean."""
    points = attractor.points
    kind = KINDS.index(attractor.kind)
    mean = points.mean(axis=0)
    rounding = _ROUNDING * np.abs(points).max()
    if attractor.kind in APERIODIC:
        # A mean over a sample is rough, and its noise must not decide between mirror images.
        grain = 2 ** np.ceil(np.log2(np.ptp(points, axis=0) / _GRAINS + rounding))
        return [kind, *(np.round(mean / grain) * grain), *mean]

    mean = np.where(np.abs(mean) < rounding, 0, mean)
    period = _rounded(attractor.period or 0, _PERIOD_DIGITS)
    return [kind, period, *(_rounded(value, _MEAN_DIGITS) for value in mean), *mean]


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def result_order(attractors: list[VerifiedAttractor], counts: np.ndarray, given: int = 0) -> list[int]:
    """The indices of the attractors that a result shows, in its order.

    Args:
        attractors: All that have been verified.
        counts: The members that reach each. One that none reaches is left out.
        given: How many of the first came from the user. They stay first, reached or not.
    """
    reached = [index for index in range(given, len(attractors)) if counts[index]]
    reached.sort(key=lambda index: sort_key(attractors[index].attractor))
    return [*range(given), *reached]


def labels_in_order(order: list[int], count: int) -> np.ndarray:
    """For each of `count` attractors, its position in the `order` or `NO_LABEL`. A last entry keeps `NO_LABEL` so."""
    labels = np.full(count + 1, NO_LABEL, np.int32)
    labels[order] = np.arange(len(order))
    return labels


def colour_numbers(given: list[Given], count: int) -> list[int]:
    """For `count` attractors, of which the first are `given`. Those keep their numbers, and others get unused ones."""
    kept: dict[int, int] = {}
    for index, item in enumerate(given):
        if isinstance(item, Attractor) and item.number not in kept.values():
            kept[index] = item.number
    unused = itertools.count(max(kept.values(), default=-1) + 1)
    return [kept[index] if index in kept else next(unused) for index in range(count)]
