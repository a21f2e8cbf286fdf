"""A collection of branches that grows from seeds, by switching at special points, and has each branch once."""

import contextlib
import itertools
from collections import deque

from dynsim.bifurcation.continuation.departures import SWITCHES, NotIsolated, first_point, leave
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.step import DetectedPoint
from dynsim.bifurcation.continuation.tracing import Trace, is_same_special
from dynsim.stability.orbits.shooting import Unconverged

MOST_BRANCHES = 100
_PROBES = 12


class Atlas:
    """A branch's depth is the number of doublings between it and a branch that no doubling leads to."""

    def __init__(self, doublings: int) -> None:
        self.doublings = doublings
        self.traces: list[tuple[Trace, int]] = []
        self.stuck: list[DetectedPoint] = []
        """Special points from which no branch could be started."""
        self.has_continuum = False
        self._special: list[tuple[DetectedPoint, int]] = []
        self._taken: list[DetectedPoint] = []
        """Special points whose second branch is known."""
        self._queue: deque[tuple[DetectedPoint, int]] = deque()

    @property
    def is_full(self) -> bool:
        return len(self.traces) >= MOST_BRANCHES

    def sow(self, seed: Solution) -> None:
        """Follow the seed's branch, unless it is known, and every branch that can be reached from it."""
        self._follow(seed)
        while self._queue and not self.is_full:
            special, depth = self._queue.popleft()
            if any(is_same_special(special, other) for other in self._taken):
                continue
            self._taken.append(special)
            try:
                halves = leave(special.point.evaluated, special.kind, special.point.heading)
            except Unconverged:
                self.stuck.append(special)
            else:
                trace = Trace.born(special, halves)
                if not self._has(trace):
                    self._add(trace, depth)

    def _follow(self, seed: Solution) -> None:
        with contextlib.suppress(Unconverged):
            try:
                point = first_point(seed)
            except NotIsolated:
                self.has_continuum = True
                return
            if not self.is_full and not any(trace.passes(point) for trace, _ in self.traces):
                trace = Trace.through(point)
                if not self._has(trace):
                    self._add(trace, None)

    def _has(self, trace: Trace) -> bool:
        """Whether known branches cover this one. A test at one point can fail, as on the spike of a stiff orbit."""
        ordinary = [event.point for event in trace.events[1:-1] if not event.kind]
        probes = ordinary[:: -(-len(ordinary) // _PROBES) or 1]
        missed = (not any(known.passes(point) for known, _ in self.traces) for point in probes)
        return len(probes) > 2 and len(list(itertools.islice(filter(None, missed), 2))) < 2

    def _depth_at(self, special: DetectedPoint) -> int | None:
        return next((depth for other, depth in self._special if is_same_special(special, other)), None)

    def _add(self, trace: Trace, depth: int | None) -> None:
        """Record a branch. One that grew from a seed takes its depth from the branches that it joins."""
        self.traces.append((trace, 0))
        place = len(self.traces) - 1
        depths = []
        self._taken += trace.junctions
        for junction in trace.junctions:
            if self._depth_at(junction) is None:
                self._follow(junction.point.solution)
            if self._depth_at(junction) is None:
                self._special.append((junction, 0))
            depths.append((self._depth_at(junction) or 0) + (junction.kind == "period_doubling"))
        depth = min(depths, default=0) if depth is None else depth
        self.traces[place] = trace, depth
        for event in (event for event in trace.events if event.kind):
            if self._depth_at(event) is not None:
                self._taken += [event] * event.kind.endswith("branch")
                continue
            self._special.append((event, depth))
            if event.kind in SWITCHES and (deeper := depth + (event.kind == "period_doubling")) <= self.doublings:
                self._queue.append((event, deeper))

    def shown(self) -> tuple[list[Trace], list[DetectedPoint]]:
        """The branches within the depth, and their special points."""
        special = [event for event, depth in self._special if depth <= self.doublings]
        return [trace for trace, depth in self.traces if depth <= self.doublings], special
