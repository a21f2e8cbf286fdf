"""The equations of a periodic orbit, by multiple shooting. A map's fixed point is one of period 1."""

import functools

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.sensitivity import pieces, second_derivative
from dynsim.bifurcation.continuation.spectrum import LinearSpectrum, in_order, is_diagonal, log_multipliers
from dynsim.numerics.multipliers import across_flow

_TIME_WEIGHT = 0.01


class CycleSystem(DefiningSystem):
    """Each segment must end at the next node. In an unforced flow each has a duration of its own.

    Every node could then slide along the orbit, and a gauge for each says that it does not. Fast nodes stay on
    planes across the flow, and the slow segments share any change of the period. So a period can grow without
    bound at a saddle while the rest of the orbit stands still.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.pieces = pieces(solution)
        system = solution.family.system
        following = np.roll(solution.nodes, -1, axis=0)
        self.defects = system.shortest(self.pieces.ends - following)
        if system.is_map:
            self.low = system.wrapped(solution.nodes).min(axis=0)
            self.high = system.wrapped(solution.nodes).max(axis=0)
        else:
            jumps = self.pieces.ends - following - self.defects
            turns = np.cumsum(jumps, axis=0) - jumps
            self.low = (self.pieces.low + turns).min(axis=0)
            self.high = (self.pieces.high + turns).max(axis=0)

    def at(self, solution: Solution) -> "CycleSystem":
        return CycleSystem(solution)

    def _assembled(self, chart: LocalChart, blocks: np.ndarray) -> np.ndarray:
        """The scaled matrix from each segment's derivatives by its node, its stretch and the knobs."""
        (count, size) = chart.node_scales.shape
        present = chart.present
        blocks = blocks[:, present]
        each = np.arange(count)
        by_nodes = np.zeros((count, size, count, size))
        by_stretches = np.zeros((count, size, count))
        by_nodes[each, :, each] = blocks[..., : len(present)][..., present]
        by_stretches[each, :, each] = blocks[..., len(present)]
        parts = by_nodes.reshape(count, size, count * size), by_stretches[..., : chart.stretches]
        matrix = np.concatenate([*parts, blocks[..., len(present) + 1 :]], axis=2).reshape(-1, len(chart.scales))
        return matrix * chart.scales / np.roll(chart.node_scales, -1, axis=0).reshape(-1, 1)

    def _derivative(self, chart: LocalChart, last_sign: float) -> np.ndarray:
        """Of the gaps, with the last segment's end compared to `last_sign` times the first node."""
        drifts = self.pieces.slopes * self.solution.durations[:, None]
        matrix = self._assembled(chart, np.dstack([self.pieces.matrices, drifts, self.pieces.by_parameters]))
        (count, size) = chart.node_scales.shape
        rows = np.arange(len(matrix))
        matrix[rows, np.roll(rows, -size)] -= np.sqrt(count) * np.where(rows < len(rows) - size, 1, last_sign)
        return matrix

    def equations(self, chart: LocalChart) -> tuple[np.ndarray, np.ndarray]:
        defects = (self.defects[:, chart.present] / np.roll(chart.node_scales, -1, axis=0)).ravel()
        matrix = self._derivative(chart, 1.0)
        if not chart.stretches:
            return defects, matrix
        assert isinstance(chart.anchor, CycleSystem)
        gauge = chart.anchor._gauge(chart)
        anchor = chart.anchor.solution
        solution = self.solution
        moves = (solution.nodes - anchor.nodes)[:, chart.present].ravel(), np.log(solution.durations / anchor.durations)
        return np.append(defects, gauge @ (np.concatenate([*moves, 0 * anchor.x]) / chart.scales)), np.vstack(
            [matrix, gauge]
        )

    def _gauge(self, chart: LocalChart) -> np.ndarray:
        """For each node, a row that is zero for changes which are at right angles to its sliding."""
        (count, size) = chart.node_scales.shape
        each = np.arange(chart.stretches)
        durations = self.solution.durations
        by_nodes = np.zeros((count, count, size))
        by_stretches = np.zeros((count, count))
        by_nodes[each, each] = np.roll(self.pieces.slopes, 1, axis=0)[:, chart.present] / chart.node_scales**2
        weight = _TIME_WEIGHT * min(1.0, 10 * self.amplitude) ** 2
        by_stretches[each, each] = -weight / durations
        by_stretches[each, each - 1] = weight / durations[each - 1]
        rows = (
            np.hstack([by_nodes.reshape(count, -1), by_stretches, np.zeros((count, len(chart.parameters)))])
            * chart.scales
        )
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)

    def flipped(self, chart: LocalChart) -> np.ndarray:
        """The square matrix whose null vector is a change of the nodes that comes back reversed."""
        return self._derivative(chart, -1.0)[:, : chart.node_scales.size]

    def second_derivative(self, chart: LocalChart, vector: np.ndarray) -> np.ndarray:
        change = chart.heading(np.pad(vector, (0, len(chart.scales) - len(vector))))
        matrix = self._assembled(chart, second_derivative(self.solution, change.nodes, change.stretches))
        return np.pad(matrix, [(0, len(vector) - len(matrix)), (0, 0)])

    @property
    def amplitude(self) -> float:
        """The widest range of a coordinate, in units."""
        return float(
            ((self.high - self.low) / self.solution.scales().min(axis=0))[self.solution.present].max(initial=0)
        )

    @functools.cached_property
    def inner_factors(self) -> np.ndarray:
        """The segments' matrices within the face, in units."""
        present = self.solution.present
        scales = self.solution.scales()
        scaled = self.pieces.matrices * scales[:, None] / np.roll(scales, -1, axis=0)[..., None]
        return scaled[:, present][:, :, present]

    @property
    def outer_factors(self) -> np.ndarray:
        return self.pieces.matrices[:, ~self.solution.present][:, :, ~self.solution.present]

    @functools.cached_property
    def transversal_factors(self) -> tuple[np.ndarray, float]:
        """`inner_factors` without the direction of an unforced flow, and the error of the multiplier along that."""
        if not self.solution.has_free_period:
            return self.inner_factors, 0.0
        slopes = self.pieces.slopes / np.roll(self.solution.scales(), -1, axis=0)
        return across_flow(self.inner_factors, slopes[:, self.solution.present])

    @functools.cached_property
    def spectrum(self) -> LinearSpectrum:
        (inner, error) = self.transversal_factors
        outer = self.outer_factors
        if not np.isfinite(outer).all():
            missing = np.full(outer.shape[1], complex(np.inf))  # the others bring a missing species back
        else:
            missing = log_multipliers(outer) if is_diagonal(outer) else in_order(log_multipliers(outer))
        floor = 1e-12 if self.solution.family.system.is_map else max(1e-9, 1e3 * self.solution.family.settings.rtol)
        return LinearSpectrum(
            inner=in_order(log_multipliers(inner)), outer=missing, noise=floor + 10 * float(np.log1p(error))
        )
