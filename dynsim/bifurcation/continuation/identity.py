"""Whether two solutions are one, and whether a piece of a branch passes through a solution."""

from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.step import ContinuationStep
from dynsim.stability.orbits.identity import distance_to_orbit
from dynsim.stability.orbits.shooting import Unconverged

_SAME_RANGE = 1e-2
"""The most by which two signatures of one solution differ. Ranges come from interpolants, and so are rough."""
_INTERVAL_MARGIN = 0.02
"""How far a signature within an interval may stray beyond the change between its ends: that roughness, twice."""
_ON_ORBIT = 1e-3
"""In scales. A node this near to a cycle of the same period and ranges lies on it."""
_NODE_SLACK = 10
"""How many times the tolerance on the parameters two nodes may differ by, where no phase is free."""
_FULL_TURN = 6
"""In radians, just short of 2π. An angle that ranges further goes round, and how far depends on the mesh."""
_FAR_SCALES = 4
"""Beyond this many scales from the origin, a distance is relative to the state's own size."""


class BranchInterval(NamedTuple):
    """A part of a step that has no special point inside it."""

    step: ContinuationStep
    first: ContinuationPoint
    last: ContinuationPoint

    def meeting(self, target: ContinuationPoint) -> ContinuationPoint | None:
        """The point of the interval that is `target`, if there is one."""
        parameter = int(np.abs(target.tangent[target.problem.chart.parameters]).argmax())

        def offset(point: ContinuationPoint) -> float:
            return point.solution.x[parameter] - target.solution.x[parameter]

        lies_to_one_side = offset(self.first) * offset(self.last) > 0
        if lies_to_one_side or not self._resembles(target):
            return None
        try:
            point = self.step.zero(offset, self.first, self.last)
        except Unconverged:
            point = min(self.first, self.last, key=lambda point: abs(offset(point)))
        return point if are_same(point.system, target.system) else None

    def _resembles(self, target: ContinuationPoint) -> bool:
        """A cheap test that `target` could lie between the ends."""
        if self.first.solution.is_equilibrium != target.solution.is_equilibrium:
            return False
        before = _signature(self.first.system)
        after = _signature(self.last.system)
        from_middle = np.abs(_signature(target.system) - (before + after) / 2)
        return not (from_middle > np.abs(after - before).max() + _INTERVAL_MARGIN).any()


def _signature(evaluated: DefiningSystem) -> np.ndarray:
    """Numbers that do not depend on an orbit's phase: its ranges, its period and its parameters.

    They are in the natural lengths of the user's own coordinates.
    """
    solution = evaluated.solution
    own = solution.family.own
    low = (solution.family.own_coordinates(evaluated.low) - own.origin) / own.scales
    high = (solution.family.own_coordinates(evaluated.high) - own.origin) / own.scales

    is_angle = np.array(own.system.turns) > 0
    swing = 0.0 if own.system.is_map else np.minimum(high - low, _FULL_TURN)
    ranges = np.arcsinh([np.where(is_angle, 0, low), np.where(is_angle, swing, high)])
    return np.concatenate([*ranges, [np.log(solution.durations.sum() or 1)], solution.x / own.widths])


def are_same(first: DefiningSystem, second: DefiningSystem, tolerance: float = 1e-6) -> bool:
    """Whether two solutions are one, at the same parameters and whatever their phases.

    Args:
        first: One solution.
        second: The other.
        tolerance: How far the periods' logarithms may differ, and the parameters as shares of their ranges.
    """
    solution = first.solution
    if solution.is_equilibrium != second.solution.is_equilibrium:
        return False
    differences = np.abs(_signature(first) - _signature(second))
    of_period_and_parameters = differences[-len(solution.x) - 1 :]
    if of_period_and_parameters.max() > tolerance or differences.max() > _SAME_RANGE:
        return False

    z = second.solution.family.own_coordinates(second.solution.nodes[0])
    if not solution.has_free_period:
        return bool(distances(solution, solution.nodes[solution.at_whole_periods], z).min() < _NODE_SLACK * tolerance)

    def distances_at(times: np.ndarray) -> np.ndarray:
        return distances(solution, states_at(solution, times % solution.period), z)

    return distance_to_orbit(distances_at, solution.times, solution.durations, _ON_ORBIT) < _ON_ORBIT


def distances(solution: Solution, nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """From `nodes` in the solution's coordinates to `z` in the user's, in scales."""
    own = solution.family.own
    is_angle = np.array(own.system.turns) > 0
    sizes = np.where(is_angle, own.scales, np.maximum(own.scales, np.abs(z - own.origin) / _FAR_SCALES))
    return np.abs(own.system.shortest(solution.family.own_coordinates(nodes) - z) / sizes).max(axis=-1)
