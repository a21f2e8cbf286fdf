"""The continuation loop: predict along the tangent, correct across it, and look for special points in between."""

import itertools
from collections.abc import Sequence

import numpy as np

from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.half_branch import HalfBranch, Stop
from dynsim.bifurcation.continuation.junctions import slips_to_half, way_to_collapse
from dynsim.bifurcation.continuation.problem import ContinuationPoint, corrected
from dynsim.bifurcation.continuation.spectrum import leaps
from dynsim.bifurcation.continuation.step import ContinuationStep, DetectedPoint
from dynsim.stability.orbits.shooting import Unconverged

MOST_POINTS = 3000
_LONGEST, _FIRST, _FINEST, _SHORTEST = 0.1, 0.004, 0.001, 1e-8
"""Steps. One of length 1 would cross a fifth of the range. Nearing a special point shortens them to the finest."""
_HUNTED = 1e-7
"""Multipliers that still leap in a step this short are left to do so."""
_AIMED_TURN, _SHARPEST_TURN = 0.12, 0.35


def follow(first: ContinuationPoint, marks: Sequence[float] = (), *, until_special: bool = False) -> HalfBranch:
    """The branch from `first` along its tangent, with a point at each of the first knob's coordinates `marks`."""
    trail = HalfBranch(first)
    point = first.anchored()
    length = _FIRST
    may_retry = True
    while trail.stop is None:
        if (room := _room(point))[0] < 1e-12 or (room[2] < 1e-8 and length < room[0]):
            trail.stop = Stop("left the range")
            break
        try:
            stride = _stride(point, length, *room[:2])
            # A step that ends on a special point could not tell on which side of it it is.
            if may_retry and length < room[0] and _blurs(stride):
                length = 0.7 * length
                may_retry = False
                continue
            events = _marked(stride, stride.events(), marks)
            following = stride.last.anchored()
        except Unconverged as failure:
            length = min(length, room[0]) / 3
            if length < _SHORTEST:
                trail.stop = _stuck(trail, failure, at_limit=room[2] < 1e-6)
            continue
        trail.extend(stride, events)
        point = following
        length = _next_length(stride, length)
        may_retry = True
        if trail.stop is None and len(trail.events) >= MOST_POINTS:
            trail.stop = trail.unbounded(1e-4) or Stop("too many points", "narrow the range, or go on from here")
        if until_special and any(event.kind for event in events):
            break
    return trail


def is_at(solution: Solution, mark: float) -> bool:
    """Whether the first knob's coordinate is `mark`, as nearly as special points are located."""
    return bool(abs(solution.x[0] - mark) < 1e-9 * solution.family.widths[0])


def _room(point: ContinuationPoint) -> tuple[float, int, float]:
    """The step that would reach an end of a range, which knob's that is, and the share of its range that is left."""
    family = point.solution.family
    x = point.solution.x
    rates = point.heading.x
    left = np.where(rates > 0, family.limits[1] - x, x - family.limits[0])
    lengths = left / np.maximum(np.abs(rates), 1e-300 * np.maximum(left, 1))
    parameter = int(lengths.argmin())
    return float(lengths[parameter]), parameter, float(left[parameter] / family.widths[parameter])


def _stride(point: ContinuationPoint, length: float, room: float, parameter: int) -> ContinuationStep:
    """One step, which ends on the end of the range if it would pass that."""
    problem = point.problem
    guess = min(length, room) * point.tangent
    normal = (
        point.tangent
        if length < room
        else problem.chart.along_parameter(parameter) * np.sign(point.heading.x[parameter])
    )
    last = corrected(problem, guess, normal)
    strays = np.linalg.norm(last.u - guess) > _SHARPEST_TURN * min(length, room) + 1e-9
    if (
        strays
        or last.tangent @ point.tangent < np.cos(_SHARPEST_TURN)
        or not last.solution.family.holds(last.solution.x)
        or (length > _HUNTED and _outruns_multipliers(point, last))
        or slips_to_half(point, last)
    ):
        raise Unconverged(0.0)
    return ContinuationStep(point, last, point.tangent)


def _outruns_multipliers(first: ContinuationPoint, last: ContinuationPoint) -> bool:
    """A cascade of doublings can fit into a step that looks straight, since its orbits' laps lie close together."""
    is_orbit = not first.solution.is_equilibrium and len(first.solution.x) == 1
    return is_orbit and leaps(first.evaluated.spectrum.inner, last.evaluated.spectrum.inner)


def _blurs(stride: ContinuationStep) -> bool:
    return any(test.is_clear and not stride.last.tests[key].is_clear for key, test in stride.first.tests.items())


def _marked(stride: ContinuationStep, events: list[DetectedPoint], marks: Sequence[float]) -> list[DetectedPoint]:
    """`events` with ordinary points at the marks."""
    points = [stride.first, *(event.point for event in events), stride.last]
    added = []
    for a, b in itertools.pairwise(points):
        for mark in set(marks):
            is_between = (a.solution.x[0] - mark) * (b.solution.x[0] - mark) < 0
            if is_between and not (is_at(a.solution, mark) or is_at(b.solution, mark)):
                added.append(DetectedPoint(stride.zero(lambda point, mark=mark: point.solution.x[0] - mark, a, b), ""))  # type: ignore[misc]
    return sorted(events + added, key=lambda event: stride.place(event.point))


def _next_length(stride: ContinuationStep, length: float) -> float:
    turn = np.arccos(min(stride.first.tangent @ stride.last.tangent, 1.0))
    following = min(length * np.clip(_AIMED_TURN / (turn + 1e-9), 0.5, 2), _LONGEST, 0.6 * way_to_collapse(stride.last))
    for key, before in stride.first.tests.items():
        after = stride.last.tests[key]
        if after.steers and after.is_clear and before.is_clear and 1 < before.value / after.value < np.inf:
            following = min(following, max(1.3 * length / (before.value / after.value - 1), _FINEST))
    return float(following)


def _stuck(trail: HalfBranch, failure: Unconverged, *, at_limit: bool) -> Stop:
    if at_limit:
        return Stop("left the range")
    if np.isinf(failure.residual):
        detail = "the model is not finite beyond, or cannot be integrated within `max_steps`"
    else:
        detail = f"Newton's method left a residual of {failure.residual:.2g}" if failure.residual else "a corner"
    return trail.unbounded(1e-4) or Stop("did not converge", detail)
