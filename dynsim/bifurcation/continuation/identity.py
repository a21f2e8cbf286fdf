"""Whether two solutions are one, and whether a piece of a branch passes through a solution."""

from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.step import ContinuationStep
from dynsim.stability.orbits.shooting import Unconverged


class BranchInterval(NamedTuple):
    """A part of a step that has no special point inside it."""

    stride: ContinuationStep
    first: ContinuationPoint
    last: ContinuationPoint

    def meeting(self, target: ContinuationPoint) -> ContinuationPoint | None:
        """The point of the span that is `target`, if there is one."""
        parameter = int(np.abs(target.tangent[target.problem.chart.parameters]).argmax())

        def offset(point: ContinuationPoint) -> float:
            return point.solution.x[parameter] - target.solution.x[parameter]

        if (
            offset(self.first) * offset(self.last) > 0
            or self.first.solution.is_equilibrium != target.solution.is_equilibrium
        ):
            return None
        before, after, wanted = (_signature(point.evaluated) for point in (self.first, self.last, target))
        if (np.abs(wanted - (before + after) / 2) > np.abs(after - before).max() + 0.02).any():
            return None
        try:
            point = self.stride.zero(offset, self.first, self.last)
        except Unconverged:
            point = min(self.first, self.last, key=lambda point: abs(offset(point)))
        return point if are_same(point.evaluated, target.evaluated) else None


def _signature(evaluated: DefiningSystem) -> np.ndarray:
    """Numbers that do not depend on an orbit's phase, in the natural lengths of the user's own coordinates."""
    solution = evaluated.solution
    own = evaluated.solution.family.own
    low, high = (
        (solution.family.own_coordinates(z) - own.origin) / own.scales for z in (evaluated.low, evaluated.high)
    )
    angles = np.array(own.system.turns) > 0
    extent = np.minimum(high - low, 6) * (not own.system.is_map)
    ranges = np.arcsinh([np.where(angles, 0, low), np.where(angles, extent, high)])
    return np.concatenate([*ranges, [np.log(solution.durations.sum() or 1)], solution.x / own.widths])


def are_same(first: DefiningSystem, second: DefiningSystem, tolerance: float = 1e-6) -> bool:
    """At the same parameters, whatever the phases."""
    defects = np.abs(_signature(first) - _signature(second))
    parameters = len(first.solution.x)
    if (
        first.solution.is_equilibrium != second.solution.is_equilibrium
        or defects[-parameters - 1 :].max() > tolerance
        or defects.max() > 1e-2
    ):
        return False
    z = second.solution.family.own_coordinates(second.solution.nodes[0])
    if first.solution.has_free_period:
        return _distance_to_orbit(first.solution, z) < 1e-3
    return bool(distances(first.solution, first.solution.nodes[first.solution.laps], z).min() < 10 * tolerance)


def distances(solution: Solution, nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """From `nodes` in the solution's coordinates to `z` in the user's."""
    own = solution.family.own
    sizes = np.where(np.array(own.system.turns) > 0, own.scales, np.maximum(own.scales, np.abs(z - own.origin) / 4))
    return np.abs(own.system.shortest(solution.family.own_coordinates(nodes) - z) / sizes).max(axis=-1)


def _distance_to_orbit(solution: Solution, z: np.ndarray) -> float:
    """Zoom in on the few nearest passages."""
    times = (solution.times[:, None] + solution.durations[:, None] * np.arange(24) / 24).ravel()
    spacing = np.repeat(solution.durations / 24, 24)
    reach = np.maximum(spacing, np.roll(spacing, 1))
    for _ in range(7):
        defects = np.nan_to_num(distances(solution, states_at(solution, times % solution.period), z), nan=np.inf)
        if defects.min() < 1e-3:
            break
        # One slow passage on another lap can have many samples that are nearer than any on the right one.
        dips = np.flatnonzero((defects <= np.roll(defects, 1)) & (defects <= np.roll(defects, -1)))
        best = np.sort(dips[np.argsort(defects[dips])[:32]])
        times = (times[best, None] + reach[best, None] * np.linspace(-1, 1, 25)).ravel()
        reach = np.repeat(reach[best] / 12, 25)
    return float(defects.min())
