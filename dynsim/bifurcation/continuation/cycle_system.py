"""The equations of a periodic orbit, by multiple shooting. A map's fixed point is one of period 1."""

import functools

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.sensitivity import second_derivative, segments_of
from dynsim.bifurcation.continuation.spectrum import LinearSpectrum, in_order, is_diagonal, log_multipliers
from dynsim.numerics.multipliers import ERROR_MARGIN, across_flow
from dynsim.stability.orbits.shooting import (
    PhaseCondition,
    block_matrix,
    defect_jacobian,
    defects_of,
    shooting_equations,
)

_TIME_WEIGHT = 0.01
"""What a change of the durations counts for in a phase condition. It is small, so that only slow nodes feel it."""
_SMALL_AMPLITUDE = 0.1
"""In scales. All nodes of a smaller cycle are slow, so the weight of time falls with the amplitude's square."""
_MAP_NOISE = 1e-12
"""The error of a map's log multipliers, which only rounding causes."""
_LEAST_FLOW_NOISE = 1e-9
"""The least error that is assumed of a flow's."""
_NOISE_PER_RTOL = 1e3
"""Otherwise their error is this multiple of `rtol`, since those of many steps add up."""
_TINY = 1e-300
"""Keeps a norm of zero from dividing."""


class CycleSystem(DefiningSystem):
    """Each segment must end at the next node. In an unforced flow each has a duration of its own.

    Every node could then slide along the orbit, and a phase condition for each says that it does not. Fast nodes
    stay on planes across the flow, and the slow segments share any change of the period. So a period can grow
    without bound at a saddle while the other parts of the orbit stand still.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.segments = segments_of(solution)
        self.defects = defects_of(solution.family.system, solution.nodes, self.segments.ends)
        self.low, self.high = self._range()

    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each coordinate. A flow's angles are followed through their turns."""
        system = self.solution.family.system
        nodes = self.solution.nodes
        if system.is_map:
            wrapped = system.wrapped(nodes)
            return wrapped.min(axis=0), wrapped.max(axis=0)
        turns = self.segments.ends - np.roll(nodes, -1, axis=0) - self.defects
        earlier_turns = np.cumsum(turns, axis=0) - turns
        return (self.segments.low + earlier_turns).min(axis=0), (self.segments.high + earlier_turns).max(axis=0)

    def at(self, solution: Solution) -> "CycleSystem":
        return CycleSystem(solution)

    def equations(self, chart: LocalChart) -> tuple[np.ndarray, np.ndarray]:
        defects = self.defects[:, chart.present] / np.roll(chart.node_scales, -1, axis=0)
        phase = self._phase_condition(chart) if chart.free_durations else None
        return shooting_equations(defects, self._by_ends(chart), phase, node_unit=np.sqrt(len(defects)))

    def flipped(self, chart: LocalChart) -> np.ndarray:
        """The square matrix whose null vector is a change of the nodes that comes back reversed."""
        count, size = chart.node_scales.shape
        matrix = defect_jacobian(self._by_ends(chart), size, node_unit=np.sqrt(count), last_sign=-1.0)
        return matrix[:, : count * size]

    def second_derivative(self, chart: LocalChart, vector: np.ndarray) -> np.ndarray:
        change = chart.to_tangent(np.pad(vector, (0, len(chart.scales) - len(vector))))
        matrix = _in_chart(chart, second_derivative(self.solution, change.nodes, change.log_durations))
        return np.pad(matrix, [(0, len(vector) - len(matrix)), (0, 0)])

    def _by_ends(self, chart: LocalChart) -> np.ndarray:
        """The derivative of the segments' ends by the chart's coordinates."""
        by_stretches = self.segments.slopes * self.solution.durations[:, None]
        return _in_chart(chart, np.dstack([self.segments.matrices, by_stretches, self.segments.by_parameters]))

    def _phase_condition(self, chart: LocalChart) -> PhaseCondition:
        """No node has slid along the orbit since the chart's anchor."""
        anchor = chart.anchor
        assert isinstance(anchor, CycleSystem)
        moves = (self.solution.nodes - anchor.solution.nodes)[:, chart.present]
        stretches = np.log(self.solution.durations / anchor.solution.durations)
        change = np.concatenate([moves.ravel(), stretches, np.zeros_like(anchor.solution.x)])
        rows = anchor._sliding_directions(chart)
        return PhaseCondition(residual=rows @ (change / chart.scales), rows=rows)

    def _sliding_directions(self, chart: LocalChart) -> np.ndarray:
        """For each node, a row that is zero for changes which are at right angles to its sliding."""
        count, size = chart.node_scales.shape
        each = np.arange(count)
        by_nodes = np.zeros((count, count, size))
        by_nodes[each, each] = np.roll(self.segments.slopes, 1, axis=0)[:, chart.present] / chart.node_scales**2

        # A node that slides forwards shortens its own segment, and lengthens the one before.
        durations = self.solution.durations
        weight = _TIME_WEIGHT * min(1.0, self.amplitude * (1 / _SMALL_AMPLITUDE)) ** 2
        by_stretches = np.zeros((count, count))
        by_stretches[each, each] = -weight / durations
        by_stretches[each, each - 1] = weight / durations[each - 1]

        by_parameters = np.zeros((count, len(chart.parameters)))
        rows = np.hstack([by_nodes.reshape(count, -1), by_stretches, by_parameters]) * chart.scales
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY)

    @property
    def amplitude(self) -> float:
        """The widest range of a coordinate, in scales."""
        widths = (self.high - self.low) / self.solution.scales().min(axis=0)
        return float(widths[self.solution.present].max(initial=0))

    @functools.cached_property
    def inner_factors(self) -> np.ndarray:
        """The segments' matrices within the face, in scales."""
        present = self.solution.present
        scales = self.solution.scales()
        scaled = self.segments.matrices * scales[:, None] / np.roll(scales, -1, axis=0)[..., None]
        return scaled[:, present][:, :, present]

    @property
    def outer_factors(self) -> np.ndarray:
        """The segments' matrices for the missing species."""
        missing = ~self.solution.present
        return self.segments.matrices[:, missing][:, :, missing]

    @functools.cached_property
    def transversal_factors(self) -> tuple[np.ndarray, float]:
        """`inner_factors` without the direction of an unforced flow, and the error of the multiplier along that."""
        if not self.solution.has_free_period:
            return self.inner_factors, 0.0
        slopes = self.segments.slopes / np.roll(self.solution.scales(), -1, axis=0)
        return across_flow(self.inner_factors, slopes[:, self.solution.present])

    @functools.cached_property
    def spectrum(self) -> LinearSpectrum:
        family = self.solution.family
        factors, trivial_error = self.transversal_factors
        floor = _MAP_NOISE if family.system.is_map else max(_LEAST_FLOW_NOISE, _NOISE_PER_RTOL * family.settings.rtol)
        return LinearSpectrum(
            inner=in_order(log_multipliers(factors)),
            outer=self._growth_when_rare(),
            noise=floor + ERROR_MARGIN * float(np.log1p(trivial_error)),
        )

    def _growth_when_rare(self) -> np.ndarray:
        """The missing species' log multipliers, in the order of the species unless they feed each other."""
        factors = self.outer_factors
        if not np.isfinite(factors).all():  # the others bring a missing species back
            return np.full(factors.shape[1], complex(np.inf))
        logs = log_multipliers(factors)
        return logs if is_diagonal(factors) else in_order(logs)


def _in_chart(chart: LocalChart, blocks: np.ndarray) -> np.ndarray:
    """The scaled block matrix, from each segment's derivatives by its node, its stretch and the parameters."""
    present = chart.present
    by_nodes, by_own_stretch, by_parameters = np.split(blocks[:, present], [len(present), len(present) + 1], axis=2)
    is_own = np.eye(len(blocks), chart.free_durations, dtype=bool)[:, None]
    by_stretches = np.where(is_own, by_own_stretch, 0)
    matrix = block_matrix(by_nodes[..., present], np.concatenate([by_stretches, by_parameters], axis=2))
    return matrix * chart.scales / np.roll(chart.node_scales, -1, axis=0).reshape(-1, 1)
