"""The points of a branch in one direction, and the reasons for which it can end."""

from typing import Literal, NamedTuple

import numpy as np

from dynsim.bifurcation.continuation import junctions
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.identity import BranchInterval
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint
from dynsim.bifurcation.continuation.step import ContinuationStep
from dynsim.bifurcation.continuation.two_parameters import HopfCurveProblem

Reason = Literal[
    "left the range", "closed", "joined another", "period grew without bound", "did not converge", "too many points"
]

_FIRST_REFERENCE = 6
"""The first points may be too near to the branch point that they left to be recognised again."""
_LEAST_REFERENCE_SLOPE = 1e-3
"""Of the parameters by the arclength. A point is found again by its parameter, which must therefore move there."""
_SHORTEST_LOOP = 4
"""In points. The intervals just after the reference point touch it without having come back."""

_EXTINCT_DEPTH = 25
"""Of a logarithm below its peak. A species at about 1e-11 of that has gone, even if no branch point is found."""
_UNBOUNDED_SIZE = 1e8
"""In scales. A state beyond this is taken to be on its way to infinity."""
_UNBOUNDED_LOG_SIZE = 20
"""About the same for a logarithm, above that of a typical population."""

_SETTLED_DRIFT = 2e-9
"""Of the ranges. Parameters that move less have reached their limit, as nearly as special points are located."""
_RECENT_PERIOD_RATIO = 1.25
"""The drift is measured while the period grows by this factor, since one step may change neither."""
_UNBOUNDED_PERIOD_RATIO = 1e6
"""A period that has grown by this factor is unbounded, however slowly the parameters settle."""
_LEAST_STATED_ERROR = 1e-10
"""No homoclinic limit is claimed to be known better, since the solver's error does not show in the drift."""
_LINGERING = 0.05
"""A node that would move by less than this share of the orbit's size in a whole period is at an equilibrium."""
_LEAST_EXTENT = 1e-3
"""A state's range counts as at least this share of the widest, so that a constant state does not seem to race."""


class Stop(NamedTuple):
    """Why a branch ends."""

    reason: Reason
    detail: str = ""
    junction: DetectedPoint | None = None
    """The special point of the branch that was joined."""


class HalfBranch:
    """A branch as it grows in one direction.

    Attributes:
        points: Ordinary and special, in their order.
        intervals: The pieces between them.
        stop: Why it ends, once it has.
    """

    def __init__(self, first: ContinuationPoint) -> None:
        self.points = [DetectedPoint(first)]
        self.intervals: list[BranchInterval] = []
        self.stop: Stop | None = None
        # The index of the point by which a closed branch is recognised.
        self._reference: int | None = None
        self._largest_amplitude = 0.0
        self._log_peaks = first.solution.family.own.typical_log_sizes

    @property
    def last(self) -> ContinuationPoint:
        return self.points[-1].point

    def extend(self, step: ContinuationStep, within: list[DetectedPoint]) -> None:
        """Add the points `within` a step and then its end, up to any at which the branch ends."""
        before = step.first
        for detected in [*within, DetectedPoint(step.last)]:
            self._append(BranchInterval(step, first=before, last=detected.point), detected)
            if self.stop:
                return
            before = detected.point

        self._choose_reference()
        self._record_extremes()
        self.stop = (
            self._collapse() or self._extinction() or self._unbounded_state() or self.unbounded_period(_SETTLED_DRIFT)
        )

    def unbounded_period(self, tolerance: float) -> Stop | None:
        """A stop if the parameters, to within `tolerance` of their ranges, have settled while the period grows on.

        That also happens in a canard explosion, so the orbit must linger at an equilibrium as well.
        """
        cycle = self.last.system
        solution = cycle.solution
        if not (isinstance(cycle, CycleSystem) and solution.has_free_period):
            return None
        drift = self._recent_drift()
        if drift is None:
            return None
        if solution.period > _UNBOUNDED_PERIOD_RATIO * self.points[0].solution.period:
            return Stop("period grew without bound", f"it passed {solution.period:.3g}")
        if (drift > tolerance * solution.family.widths).any() or not _lingers(cycle):
            return None

        error = max(2 * (drift * solution.family.value_derivatives(solution.x)).max(), _LEAST_STATED_ERROR)
        return Stop("period grew without bound", f"a homoclinic or heteroclinic limit, to within {error:.0e}")

    def _recent_drift(self) -> np.ndarray | None:
        """The range of each parameter's coordinate since the period was clearly shorter, if it ever was."""
        shorter_period = self.last.solution.period / _RECENT_PERIOD_RATIO
        recent = []
        for detected in reversed(self.points):
            recent.append(detected.solution.x)
            if detected.solution.period < shorter_period:
                return np.ptp(recent, axis=0)
        return None

    def _append(self, interval: BranchInterval, end: DetectedPoint) -> None:
        revisited = self._reference_within(interval)
        if revisited is not None:
            self._close(interval, revisited)
            return

        self.stop = _stop_at(end)
        if self.stop and end.kind != "bogdanov_takens":
            # Where the period halves, the special point belongs to the other branch.
            end = DetectedPoint(end.point)
        self.intervals.append(interval)
        self.points.append(end)

    def _choose_reference(self) -> None:
        if self._reference is not None or len(self.points) <= _FIRST_REFERENCE:
            return
        slopes = self.last.tangent[self.last.problem.chart.parameters]
        if np.abs(slopes).max() > _LEAST_REFERENCE_SLOPE:
            self._reference = len(self.points) - 1

    def _reference_within(self, interval: BranchInterval) -> ContinuationPoint | None:
        """The point at which the interval comes back to the reference point, if it does."""
        if self._reference is None or len(self.points) < self._reference + _SHORTEST_LOOP:
            return None
        return interval.meeting(self.points[self._reference].point)

    def _close(self, interval: BranchInterval, revisited: ContinuationPoint) -> None:
        """Keep just the loop from the reference point, unless the branch has come back the way that it went."""
        assert self._reference is not None
        if revisited.opposes(self.points[self._reference].point):
            self._cut_at_turn()
            return
        self.points = [*self.points[self._reference :], DetectedPoint(revisited)]
        self.intervals = [*self.intervals[self._reference :], interval]
        self.stop = Stop("closed")

    def _cut_at_turn(self) -> None:
        """Keep the branch up to the last point that it had not passed before."""
        for index in range(len(self.points) - 1, 0, -1):
            point = self.points[index].point
            if not any(interval.meeting(point) for interval in self.intervals[: index - 1]):
                break
        self.points = self.points[: index + 1]
        self.intervals = self.intervals[:index]
        self.stop = Stop("did not converge", "it turned back on itself")

    def _record_extremes(self) -> None:
        system = self.last.system
        family = system.solution.family
        if isinstance(system, CycleSystem):
            self._largest_amplitude = max(self._largest_amplitude, system.amplitude)
        peaks = np.maximum(self._log_peaks, system.high)
        self._log_peaks = np.where(family.added_logarithms, family.typical_log_sizes, peaks)

    def _collapse(self) -> Stop | None:
        junction = junctions.collapse_point(self.last, self._largest_amplitude)
        return self._joined(junction, "the cycle shrank to an equilibrium") if junction else None

    def _extinction(self) -> Stop | None:
        point = self.last
        family = point.solution.family
        dying = junctions.dying_species(point, self._log_peaks)
        if not dying.any():
            return None

        detail = f"{', '.join(np.array(family.system.states)[dying])} fell to 0"
        junction = junctions.extinction_point(point, dying) if len(family.parameters) == 1 else None
        if junction:
            return self._joined(junction, detail)
        is_extinct = point.system.high < self._log_peaks - _EXTINCT_DEPTH
        return Stop("left the range", detail) if is_extinct[dying].all() else None

    def _joined(self, junction: DetectedPoint, detail: str) -> Stop | None:
        """The branch goes on if it leaves the range before it gets to the junction."""
        if not self.last.solution.family.contains(junction.solution.x):
            return None
        return Stop(reason="joined another", detail=detail, junction=junction)

    def _unbounded_state(self) -> Stop | None:
        system = self.last.system
        family = system.solution.family
        extents = np.maximum(family.origin - system.low, system.high - family.origin)
        is_far = family.system.plain & (extents > _UNBOUNDED_SIZE * family.scales)
        is_huge = family.system.logarithmic & (system.high > family.typical_log_sizes + _UNBOUNDED_LOG_SIZE)
        names = np.array(family.system.states)[is_far | is_huge]
        return Stop("left the range", f"{names[0]} grew without bound") if len(names) else None


def _lingers(cycle: CycleSystem) -> bool:
    """Whether some node moves by a small part of the orbit's size in a whole period, in ordinary values."""
    solution = cycle.solution
    extents = np.maximum(cycle.high - cycle.low, _LEAST_EXTENT * cycle.amplitude * solution.family.scales)
    shares_of_peak = np.exp(np.minimum(cycle.segments.ends - cycle.high, 0))
    weights = np.where(solution.family.system.logarithmic, shares_of_peak, 1 / extents)
    speeds = np.abs(cycle.segments.slopes * weights)[:, solution.present].max(axis=1)
    return bool(speeds.min() * solution.period < _LINGERING)


def _stop_at(detected: DetectedPoint) -> Stop | None:
    """Beyond these special points the equations go on, but the branch does not."""
    if detected.kind == "bogdanov_takens" and isinstance(detected.point.problem, HopfCurveProblem):
        return Stop("joined another", "the curve of folds")
    if detected.kind not in ("cycle_branch", "cusp"):
        return None

    parent = junctions.half_period_orbit(detected.solution)
    if parent is None:
        return None
    junction = None if detected.kind == "cusp" else junctions.doubling_point(parent)
    return Stop(reason="joined another", detail="the period halved", junction=junction)
