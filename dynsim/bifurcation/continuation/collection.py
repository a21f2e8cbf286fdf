"""A collection of branches that grows from seeds, by switching at special points, and has each branch once."""

import contextlib
import math
from collections import deque
from typing import NamedTuple

from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.first_point import NotIsolated, first_point
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint
from dynsim.bifurcation.continuation.switching import SWITCHING_KINDS, switch_branch
from dynsim.bifurcation.continuation.whole_branch import WholeBranch, is_same_special
from dynsim.stability.orbits.shooting import Unconverged

MOST_BRANCHES = 100
"""A chaotic range has windows without end, and a picture of more branches could not be read."""
_MOST_PROBES = 12
"""Of a new branch's points, that are looked for on the known branches. Each may cost a root search."""
_FEWEST_PROBES = 3
"""With fewer, the one miss that is allowed would be half of the evidence."""
_MISSES_ALLOWED = 1
"""The test at one point can fail, as on the spike of a stiff orbit."""


class _PointAtDepth(NamedTuple):
    special: DetectedPoint
    depth: int


class BranchCollection:
    """A branch's depth is the number of doublings between it and a branch that no doubling leads to.

    Attributes:
        greatest_depth: Deeper branches are not switched to, and not shown.
        failed_switches: Special points from which no branch could be started.
        has_continuum: Whether a seed was one of a continuum of solutions.
    """

    def __init__(self, greatest_depth: int) -> None:
        self.greatest_depth = greatest_depth
        self.failed_switches: list[DetectedPoint] = []
        self.has_continuum = False
        self._branches: list[WholeBranch] = []
        self._depths: list[int] = []
        self._special: list[_PointAtDepth] = []
        # Special points whose second branch is known, and those that await a switch, with that branch's depth.
        self._switched: list[DetectedPoint] = []
        self._pending: deque[_PointAtDepth] = deque()

    @property
    def is_full(self) -> bool:
        return len(self._branches) >= MOST_BRANCHES

    @property
    def branches(self) -> list[WholeBranch]:
        """Those within the greatest depth."""
        pairs = zip(self._branches, self._depths, strict=True)
        return [branch for branch, depth in pairs if depth <= self.greatest_depth]

    @property
    def special_points(self) -> list[DetectedPoint]:
        """Those of `branches`, each once."""
        return [special for special, depth in self._special if depth <= self.greatest_depth]

    def add_seed(self, seed: Solution) -> None:
        """Follow the seed's branch, unless it is known, and every branch that can be reached from it."""
        self._follow(seed)
        while self._pending and not self.is_full:
            special, depth = self._pending.popleft()
            if not any(is_same_special(special, other) for other in self._switched):
                self._switch(special, depth)

    def _follow(self, seed: Solution) -> None:
        with contextlib.suppress(Unconverged):
            try:
                point = first_point(seed)
            except NotIsolated:
                self.has_continuum = True
                return
            if not self.is_full and not self._has_point(point):
                self._add_if_new(WholeBranch.through(point), None)

    def _switch(self, special: DetectedPoint, depth: int) -> None:
        self._switched.append(special)
        try:
            starts = switch_branch(special)
        except Unconverged:
            self.failed_switches.append(special)
            return
        self._add_if_new(WholeBranch.born_at(special, starts), depth)

    def _has_point(self, point: ContinuationPoint) -> bool:
        return any(branch.passes_through(point) for branch in self._branches)

    def _has_branch(self, branch: WholeBranch) -> bool:
        """Whether known branches cover this one."""
        ordinary = [point for point, kind in branch.points[1:-1] if not kind]
        probes = ordinary[:: math.ceil(len(ordinary) / _MOST_PROBES) or 1]
        if len(probes) < _FEWEST_PROBES:
            return False

        misses = 0
        for point in probes:
            misses += not self._has_point(point)
            if misses > _MISSES_ALLOWED:
                return False
        return True

    def _add_if_new(self, branch: WholeBranch, depth: int | None) -> None:
        """One that grew from a seed has no `depth` yet, and takes it from the branches that it joins."""
        if self._has_branch(branch):
            return
        # It is listed before its depth is known, so that the branches which it joins do not lead to it again.
        index = len(self._branches)
        self._branches.append(branch)
        self._depths.append(0)

        self._switched += branch.junctions
        depths_beyond = [self._join(junction) for junction in branch.junctions]
        if depth is None:
            depth = min(depths_beyond, default=0)
        self._depths[index] = depth

        for detected in branch.points:
            if detected.kind:
                self._record(detected, depth)

    def _join(self, junction: DetectedPoint) -> int:
        """Follow the branch that the junction lies on, unless it is known. Returns the depth of the one born there."""
        if self._depth_at(junction) is None:
            self._follow(junction.solution)
        depth = self._depth_at(junction)
        if depth is None:
            depth = 0
            self._special.append(_PointAtDepth(junction, depth))
        return _depth_beyond(junction, depth)

    def _record(self, special: DetectedPoint, depth: int) -> None:
        if self._depth_at(special) is not None:
            # A branch point that is met a second time has both its branches.
            if special.kind in ("branch", "cycle_branch"):
                self._switched.append(special)
            return

        self._special.append(_PointAtDepth(special, depth))
        new_depth = _depth_beyond(special, depth)
        if special.kind in SWITCHING_KINDS and new_depth <= self.greatest_depth:
            self._pending.append(_PointAtDepth(special, new_depth))

    def _depth_at(self, special: DetectedPoint) -> int | None:
        """The depth of a special point, if it is known."""
        return next((depth for other, depth in self._special if is_same_special(special, other)), None)


def _depth_beyond(special: DetectedPoint, depth: int) -> int:
    """Of the branch that is born at a special point of that depth."""
    return depth + 1 if special.kind == "period_doubling" else depth
