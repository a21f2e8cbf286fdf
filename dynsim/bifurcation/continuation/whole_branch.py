"""A whole branch: its two halves from a first point, or from the special point at which it is born."""

from collections.abc import Sequence
from typing import NamedTuple

from dynsim.bifurcation.continuation.follow import follow
from dynsim.bifurcation.continuation.half_branch import HalfBranch, Stop
from dynsim.bifurcation.continuation.identity import BranchInterval, are_same
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint

_SAME_SPECIAL_POINT = 1e-5
"""Looser than for ordinary points, since a branch point is interpolated, and differently on each branch through it."""


class WholeBranch(NamedTuple):
    """A branch as it was computed. Users get a `Branch`."""

    points: list[DetectedPoint]
    """From one end to the other. An end's junction is not among them."""
    intervals: list[BranchInterval]
    """The pieces between the points, in no order."""
    stops: tuple[Stop, Stop]

    @classmethod
    def through(cls, point: ContinuationPoint, requested: Sequence[float] = ()) -> "WholeBranch":
        """Follow the branch both ways from `point`, with a point at each `requested` coordinate of the parameter."""
        forward = follow(point, requested)
        if _stop_of(forward).reason == "closed":
            return cls._of_one_half(forward, _stop_of(forward))
        backward = follow(point.reversed(), requested)
        # Both halves begin with the same point.
        return cls._of_halves(backward, forward, [*reversed(backward.points[1:]), *forward.points])

    @classmethod
    def born_at(
        cls, special: DetectedPoint, starts: list[ContinuationPoint], requested: Sequence[float] = ()
    ) -> "WholeBranch":
        """Follow the branch that is born at a special point.

        Args:
            special: That point.
            starts: One or two points beside it, whose tangents lead away. A branch with two passes through it.
            requested: Coordinates of the first parameter at which the branch gets points.
        """
        forward = follow(starts[0], requested)
        if _stop_of(forward).reason == "closed":
            return cls._of_one_half(forward, _stop_of(forward))
        if len(starts) == 1:
            return cls._of_one_half(forward, Stop(reason="joined another", detail="born there", junction=special))
        backward = follow(starts[1], requested)
        return cls._of_halves(backward, forward, [*reversed(backward.points), special, *forward.points])

    @classmethod
    def _of_one_half(cls, half: HalfBranch, beginning: Stop) -> "WholeBranch":
        return cls(points=half.points, intervals=half.intervals, stops=(beginning, _stop_of(half)))

    @classmethod
    def _of_halves(cls, backward: HalfBranch, forward: HalfBranch, points: list[DetectedPoint]) -> "WholeBranch":
        stops = (_stop_of(backward), _stop_of(forward))
        return cls(points=points, intervals=backward.intervals + forward.intervals, stops=stops)

    @property
    def junctions(self) -> list[DetectedPoint]:
        """The special points of other branches at which this one ends."""
        return [stop.junction for stop in self.stops if stop.junction]

    def passes_through(self, point: ContinuationPoint) -> bool:
        return any(interval.meeting(point) for interval in self.intervals)


def is_same_special(first: DetectedPoint, second: DetectedPoint) -> bool:
    return first.kind == second.kind and are_same(first.system, second.system, _SAME_SPECIAL_POINT)


def distinct_special(points: Sequence[DetectedPoint]) -> list[DetectedPoint]:
    """The special points among `points`, each once, in the order in which they first come."""
    kept: list[DetectedPoint] = []
    for detected in points:
        if detected.kind and not any(is_same_special(detected, other) for other in kept):
            kept.append(detected)
    return kept


def _stop_of(half: HalfBranch) -> Stop:
    assert half.stop is not None
    return half.stop
