"""The continuation loop: predict along the tangent, correct across it, and look for special points in between."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from dynsim.bifurcation.continuation.corrector import anchored
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.half_branch import HalfBranch, Stop
from dynsim.bifurcation.continuation.predictor import Boundary, boundary_ahead, next_length, take_step
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint
from dynsim.bifurcation.continuation.step import ContinuationStep
from dynsim.core.messages import option
from dynsim.stability.orbits.shooting import Unconverged

MOST_POINTS = 3000
"""In each direction. It bounds the time that is spent on a branch that never ends."""
_FIRST_STEP = 0.004
"""In arclength, as all steps are. It is short because a branch often begins just beside a special point."""
_SHORTEST_STEP = 1e-8
"""A branch that fails at this length is given up: the step is hardly longer than the corrector's error."""
_FAILURE_DIVISOR = 3
"""A failed step is divided by this. The next may be twice as long, and so still stays short of what failed."""
_RETRY_SHARE = 0.7
"""Of a step that ended on a special point, so that the retry ends clear of it and the next step passes it."""

_ON_BOUNDARY = 1e-12
"""An arclength to the end of a range that is only rounding."""
_GRAZING_SHARE = 1e-8
"""Of the range. A branch this near to the end, which the next step would still not reach, only tends to it."""
_FAILED_AT_BOUNDARY = 1e-6
"""Of the range. Models are often singular at an end, so a failure this near to it counts as leaving the range."""
_LAST_CHANCE_DRIFT = 1e-4
"""Of the ranges: a looser test for a homoclinic limit, for a branch that can go no further anyway."""
_SAME_COORDINATE = 1e-9
"""Of the range: within the accuracy to which special points are located."""


def follow(first: ContinuationPoint, requested: Sequence[float] = (), *, until_special: bool = False) -> HalfBranch:
    """A branch in one direction, to its end.

    Args:
        first: Where it begins. It goes the way of this point's tangent.
        requested: Coordinates of the first parameter. The branch gets a point at each passage of one.
        until_special: Whether to return after the first step that has a special point, perhaps without a `stop`.
    """
    half = HalfBranch(first)
    point = anchored(first)
    length = _FIRST_STEP
    may_retry = True
    while half.stop is None:
        boundary = boundary_ahead(point)
        if _has_reached(boundary, length):
            half.stop = Stop("left the range")
            break

        try:
            step = take_step(point, length, boundary)
            if may_retry and length < boundary.arclength and _ends_on_special_point(step):
                length = _RETRY_SHARE * length
                may_retry = False
                continue
            special = step.special_points()
            within = step.in_order(special + _requested_points(step, special, requested))
            point = anchored(step.last)
        except Unconverged as failure:
            length = min(length, boundary.arclength) / _FAILURE_DIVISOR
            if length < _SHORTEST_STEP:
                half.stop = _stop_after(failure, half, boundary)
            continue

        half.extend(step, within)
        length = next_length(step, length)
        may_retry = True
        if half.stop is None and len(half.points) >= MOST_POINTS:
            half.stop = _stop_when_full(half)
        if until_special and special:
            break
    return half


def is_at(solution: Solution, coordinate: float) -> bool:
    """Whether the first parameter has that coordinate, as nearly as special points are located."""
    return bool(abs(solution.x[0] - coordinate) < _SAME_COORDINATE * solution.family.widths[0])


def _has_reached(boundary: Boundary, length: float) -> bool:
    is_grazing = boundary.share_left < _GRAZING_SHARE and length < boundary.arclength
    return boundary.arclength < _ON_BOUNDARY or is_grazing


def _ends_on_special_point(step: ContinuationStep) -> bool:
    """Such a step could not tell on which side of the point it is."""
    return any(test.has_sure_sign and not step.last.tests[key].has_sure_sign for key, test in step.first.tests.items())


def _requested_points(
    step: ContinuationStep, special: list[DetectedPoint], requested: Sequence[float]
) -> list[DetectedPoint]:
    """Ordinary points at the `requested` coordinates. The parameter is monotonic between the `special` points."""
    ends = [step.first, *(detected.point for detected in special), step.last]
    points = []
    for a, b in itertools.pairwise(ends):
        for coordinate in set(requested):
            offset = functools.partial(_offset_from, coordinate)
            is_between = offset(a) * offset(b) < 0
            if is_between and not (is_at(a.solution, coordinate) or is_at(b.solution, coordinate)):
                points.append(DetectedPoint(step.zero(offset, a, b)))
    return points


def _offset_from(coordinate: float, point: ContinuationPoint) -> float:
    return point.solution.x[0] - coordinate


def _stop_when_full(half: HalfBranch) -> Stop:
    return half.unbounded_period(_LAST_CHANCE_DRIFT) or Stop("too many points", "narrow the range, or go on from here")


def _stop_after(failure: Unconverged, half: HalfBranch, boundary: Boundary) -> Stop:
    """Why the branch ends where even the shortest step has failed."""
    if boundary.share_left < _FAILED_AT_BOUNDARY:
        return Stop("left the range")

    detail: str
    if np.isinf(failure.residual):
        detail = "the model is not finite beyond, or cannot be integrated within " + option("max_steps")
    elif failure.residual:
        detail = f"Newton's method left a residual of {failure.residual:.2g}"
    else:
        detail = "a corner"
    return half.unbounded_period(_LAST_CHANCE_DRIFT) or Stop("did not converge", detail)
