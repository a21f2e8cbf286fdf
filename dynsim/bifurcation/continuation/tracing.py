"""A whole branch: its two halves from a first point, or from the special point at which it is born."""

from collections.abc import Sequence
from typing import NamedTuple

from dynsim.bifurcation.continuation.follow import follow
from dynsim.bifurcation.continuation.half_branch import HalfBranch, Stop
from dynsim.bifurcation.continuation.identity import BranchInterval, are_same
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.bifurcation.continuation.step import DetectedPoint


class Trace(NamedTuple):
    """The points from one end to the other. An end's junction is not among them."""

    events: list[DetectedPoint]
    spans: list[BranchInterval]
    stops: tuple[Stop, Stop]

    @classmethod
    def through(cls, point: ContinuationPoint, marks: Sequence[float] = ()) -> "Trace":
        forward = follow(point, marks)
        if _stop(forward).reason == "closed":
            return cls(events=forward.events, spans=forward.spans, stops=(_stop(forward), _stop(forward)))
        backward = follow(point.reversed(), marks)
        events = backward.events[:0:-1] + forward.events
        return cls(events=events, spans=backward.spans + forward.spans, stops=(_stop(backward), _stop(forward)))

    @classmethod
    def born(cls, special: DetectedPoint, halves: list[ContinuationPoint], marks: Sequence[float] = ()) -> "Trace":
        """`halves` head away from `special`. A branch with two of them passes through it."""
        forward = follow(halves[0], marks)
        if _stop(forward).reason == "closed":
            return cls(events=forward.events, spans=forward.spans, stops=(_stop(forward), _stop(forward)))
        if len(halves) == 1:
            return cls(
                events=forward.events,
                spans=forward.spans,
                stops=(Stop(reason="joined another", detail="born there", junction=special), _stop(forward)),
            )
        backward = follow(halves[1], marks)
        events = [*backward.events[::-1], special, *forward.events]
        return cls(events=events, spans=backward.spans + forward.spans, stops=(_stop(backward), _stop(forward)))

    @property
    def junctions(self) -> list[DetectedPoint]:
        return [stop.junction for stop in self.stops if stop.junction]

    def passes(self, point: ContinuationPoint) -> bool:
        return any(span.meeting(point) for span in self.spans)


def is_same_special(first: DetectedPoint, second: DetectedPoint) -> bool:
    return first.kind == second.kind and are_same(first.point.evaluated, second.point.evaluated, 1e-5)


def _stop(trail: HalfBranch) -> Stop:
    assert trail.stop is not None
    return trail.stop
