"""A whole branch: its two halves from a first point, or from the special point at which it is born."""

from collections.abc import Sequence
from typing import NamedTuple

from dynsim.bifurcation.continuation.follow import follow
from dynsim.bifurcation.continuation.half_branch import Stop, Trail
from dynsim.bifurcation.continuation.identity import Span, are_same
from dynsim.bifurcation.continuation.problem import Point
from dynsim.bifurcation.continuation.step import Event


class Trace(NamedTuple):
    """The points from one end to the other. An end's junction is not among them."""

    events: list[Event]
    spans: list[Span]
    stops: tuple[Stop, Stop]

    @classmethod
    def through(cls, point: Point, marks: Sequence[float] = ()) -> "Trace":
        forward = follow(point, marks)
        if _stop(forward).reason == "closed":
            return cls(forward.events, forward.spans, (_stop(forward), _stop(forward)))
        backward = follow(point.reversed(), marks)
        events = backward.events[:0:-1] + forward.events
        return cls(events, backward.spans + forward.spans, (_stop(backward), _stop(forward)))

    @classmethod
    def born(cls, special: Event, halves: list[Point], marks: Sequence[float] = ()) -> "Trace":
        """`halves` head away from `special`. A branch with two of them passes through it."""
        forward = follow(halves[0], marks)
        if _stop(forward).reason == "closed":
            return cls(forward.events, forward.spans, (_stop(forward), _stop(forward)))
        if len(halves) == 1:
            return cls(forward.events, forward.spans, (Stop("joined another", "born there", special), _stop(forward)))
        backward = follow(halves[1], marks)
        events = [*backward.events[::-1], special, *forward.events]
        return cls(events, backward.spans + forward.spans, (_stop(backward), _stop(forward)))

    @property
    def junctions(self) -> list[Event]:
        return [stop.junction for stop in self.stops if stop.junction]

    def passes(self, point: Point) -> bool:
        return any(span.meeting(point) for span in self.spans)


def is_same_special(first: Event, second: Event) -> bool:
    return first.kind == second.kind and are_same(first.point.evaluated, second.point.evaluated, 1e-5)


def _stop(trail: Trail) -> Stop:
    assert trail.stop is not None
    return trail.stop
