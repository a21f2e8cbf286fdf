"""The predictor: a step along the tangent, whether its corrected end is acceptable, and the length of the next."""

from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.corrector import corrected
from dynsim.bifurcation.continuation.junctions import arclength_to_collapse, jumps_to_half_period
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.bifurcation.continuation.spectrum import multipliers_jump
from dynsim.bifurcation.continuation.step import ContinuationStep
from dynsim.stability.orbits.shooting import Unconverged

_LONGEST_STEP = 0.1
"""In arclength, as all steps are. A straight branch takes 50 of these to cross the range."""
_SHORTEST_APPROACH = 0.001
"""Nearing a test function's zero shortens steps only to this, or they would never pass it."""
_OVERSHOOT = 1.3
"""A step goes this multiple of the way to a test function's extrapolated zero: past it, but hardly past a second."""
_COLLAPSE_APPROACH = 0.6
"""A step goes this share of the way to where a cycle shrinks to a point. Beyond, the same cycles would come again."""
_AIMED_TURN = 0.12
"""Of the tangent in one step, in radians: about a third of the sharpest, so that few steps are rejected."""
_SHARPEST_TURN = 0.35
"""In radians. A step that turns further, or ends further from its prediction, may have changed branch."""
_LEAST_FACTOR = 0.5
"""Between one step's length and the next, since the last turn says little about the next."""
_GREATEST_FACTOR = 2
"""The same for growth."""
_NEGLIGIBLE = 1e-9
"""An angle or an arclength that may be the corrector's own error."""
_MULTIPLIER_RESOLUTION = 1e-7
"""Multipliers that still jump in a step this short are left to do so, as they may at a corner of the model."""
_TINY = 1e-300
"""Keeps a quotient finite where a parameter does not move."""


class Boundary(NamedTuple):
    """The end of a range that the tangent reaches first."""

    parameter: int
    """The index of the parameter whose range it is."""
    arclength: float
    """The step that would reach it."""
    share_left: float
    """Of that range."""


def boundary_ahead(point: ContinuationPoint) -> Boundary:
    family = point.solution.family
    x = point.solution.x
    low, high = family.limits
    rates = point.unscaled_tangent.x
    left = np.where(rates > 0, high - x, x - low)
    arclengths = left / np.maximum(np.abs(rates), _TINY * np.maximum(left, 1))

    parameter = int(arclengths.argmin())
    return Boundary(
        parameter=parameter,
        arclength=float(arclengths[parameter]),
        share_left=float(left[parameter] / family.widths[parameter]),
    )


def take_step(point: ContinuationPoint, length: float, boundary: Boundary) -> ContinuationStep:
    """Predict along the tangent and correct. Raises `Unconverged` if the step must be shorter.

    Args:
        point: Where the step begins, at the origin of its chart.
        length: In arclength.
        boundary: The step ends exactly on this if it would pass it.
    """
    if length < boundary.arclength:
        normal = point.tangent
    else:
        side = np.sign(point.unscaled_tangent.x[boundary.parameter])
        normal = point.problem.chart.along_parameter(boundary.parameter) * side
    predicted_length = min(length, boundary.arclength)
    prediction = predicted_length * point.tangent
    last = corrected(point.problem, prediction, normal)

    strays = np.linalg.norm(last.u - prediction) > _SHARPEST_TURN * predicted_length + _NEGLIGIBLE
    turns_sharply = last.tangent @ point.tangent < np.cos(_SHARPEST_TURN)
    if strays or turns_sharply or not last.solution.family.contains(last.solution.x):
        raise Unconverged(0.0)
    if length > _MULTIPLIER_RESOLUTION and _outruns_multipliers(point, last):
        raise Unconverged(0.0)
    if jumps_to_half_period(point, last):
        raise Unconverged(0.0)
    return ContinuationStep(point, last, point.tangent)


def _outruns_multipliers(first: ContinuationPoint, last: ContinuationPoint) -> bool:
    """A cascade of doublings can fit into a step that looks straight, since its orbits' loops lie close together."""
    is_branch_of_orbits = not first.solution.is_equilibrium and len(first.solution.x) == 1
    return is_branch_of_orbits and multipliers_jump(first.system.spectrum.inner, last.system.spectrum.inner)


def next_length(step: ContinuationStep, length: float) -> float:
    """The length of the step after one of `length`. It shortens where the branch turns or a test nears zero."""
    turn = np.arccos(min(step.first.tangent @ step.last.tangent, 1.0))
    factor = np.clip(_AIMED_TURN / (turn + _NEGLIGIBLE), _LEAST_FACTOR, _GREATEST_FACTOR)
    following = min(length * factor, _LONGEST_STEP, _COLLAPSE_APPROACH * arclength_to_collapse(step.last))

    for key, before in step.first.tests.items():
        after = step.last.tests[key]
        if not (after.limits_step and after.has_sure_sign and before.has_sure_sign):
            continue
        ratio = before.value / after.value
        if 1 < ratio < np.inf:
            following = min(following, max(_OVERSHOOT * length / (ratio - 1), _SHORTEST_APPROACH))
    return float(following)
