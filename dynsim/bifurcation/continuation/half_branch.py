"""The points of a branch in one direction, and the reasons for which it can end."""

from typing import Literal, NamedTuple

import numpy as np

from dynsim.bifurcation.continuation import junctions
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.identity import BranchInterval
from dynsim.bifurcation.continuation.problem import ContinuationPoint
from dynsim.bifurcation.continuation.step import ContinuationStep, DetectedPoint
from dynsim.bifurcation.continuation.two_parameters import HopfPoints

Reason = Literal[
    "left the range", "closed", "joined another", "period grew without bound", "did not converge", "too many points"
]
_FIRST_REFERENCE = 6
"""The first points may be too near to the branch point that they left to be recognised again."""


class Stop(NamedTuple):
    reason: Reason
    detail: str = ""
    junction: DetectedPoint | None = None
    """The special point of the branch that was joined."""


class HalfBranch:
    """Points in their order, as events whose kind is "" for an ordinary point, and the spans between them."""

    def __init__(self, first: ContinuationPoint) -> None:
        self.events = [DetectedPoint(first, "")]
        self.spans = list[BranchInterval]()
        self.stop: Stop | None = None
        self._reference: int | None = None
        self._widest = 0.0
        self._tops = first.solution.family.own.typical_log_sizes

    @property
    def last(self) -> ContinuationPoint:
        return self.events[-1].point

    def extend(self, stride: ContinuationStep, events: list[DetectedPoint]) -> None:
        """Add a step's events, up to any at which the branch ends."""
        before = stride.first
        for event in [*events, DetectedPoint(stride.last, "")]:
            span = BranchInterval(stride=stride, first=before, last=event.point)
            before = event.point
            if self._closes(span):
                return
            self.spans.append(span)
            self.events.append(event)
            if stop := _joins_at(event):
                self.events[-1] = DetectedPoint(event.point, event.kind * (event.kind == "bogdanov_takens"))
                self.stop = stop
                return
        if self._reference is None and len(self.events) > _FIRST_REFERENCE:
            moves = np.abs(stride.last.tangent[stride.problem.chart.parameters]).max() > 1e-3
            self._reference = len(self.events) - 1 if moves else None
        self.stop = self._fades() or self._runs_away() or self.unbounded(2e-9)

    def _closes(self, span: BranchInterval) -> bool:
        """If the span comes back to the reference point, keep just the loop from there."""
        if self._reference is None or len(self.events) < self._reference + 4:
            return False
        if (point := span.meeting(self.events[self._reference].point)) is None:
            return False
        if point.opposes(self.events[self._reference].point):
            self._end_at_turn()
            return True
        self.events = [*self.events[self._reference :], DetectedPoint(point, "")]
        self.spans = [*self.spans[self._reference :], span]
        self.stop = Stop("closed")
        return True

    def _end_at_turn(self) -> None:
        """The branch has come back the way that it went. Keep it up to the first point that it passed again."""
        for index in range(len(self.events) - 1, 0, -1):
            point = self.events[index].point
            if not any(span.meeting(point) for span in self.spans[: index - 1]):
                break
        self.events, self.spans = self.events[: index + 1], self.spans[:index]
        self.stop = Stop("did not converge", "it turned back on itself")

    def _fades(self) -> Stop | None:
        point = self.last
        family = self.last.solution.family
        if isinstance(point.evaluated, CycleSystem):
            self._widest = max(self._widest, point.evaluated.amplitude)
        if (junction := junctions.collapse(point, self._widest)) and family.holds(junction.point.solution.x):
            return Stop(reason="joined another", detail="the cycle shrank to an equilibrium", junction=junction)
        self._tops = np.where(family.promoted, family.typical_log_sizes, np.maximum(self._tops, point.evaluated.high))
        if not (lost := junctions.dying(point, self._tops)).any():
            return None
        detail = f"{', '.join(np.array(family.system.states)[lost])} fell to 0"
        if len(family.parameters) == 1 and (junction := junctions.extinction(point, lost)):
            return (
                Stop(reason="joined another", detail=detail, junction=junction)
                if family.holds(junction.point.solution.x)
                else None
            )
        return Stop("left the range", detail) if (point.evaluated.high < self._tops - 25)[lost].all() else None

    def _runs_away(self) -> Stop | None:
        family = self.last.solution.family
        evaluated = self.last.evaluated
        plain = family.system.plain & (
            np.maximum(family.origin - evaluated.low, evaluated.high - family.origin) > 1e8 * family.scales
        )
        for name in np.array(family.system.states)[
            plain | family.system.logarithmic & (evaluated.high > family.typical_log_sizes + 20)
        ]:
            return Stop("left the range", f"{name} grew without bound")
        return None

    def unbounded(self, tolerance: float) -> Stop | None:
        """Whether the parameters, to within `tolerance` of their ranges, have stopped while the period grows on.

        That also happens in a canard explosion, so the orbit must linger at an equilibrium as well.
        """
        cycle = self.last.evaluated
        solution = self.last.solution
        if not (isinstance(cycle, CycleSystem) and solution.has_free_period):
            return None
        recent = []
        for event in reversed(self.events):
            recent.append(event.point.solution.x)
            if event.point.solution.period < solution.period / 1.25:
                break
        else:
            return None
        if solution.period > 1e6 * self.events[0].point.solution.period:
            return Stop("period grew without bound", f"it passed {solution.period:.3g}")
        if (np.ptp(recent, axis=0) > tolerance * solution.family.widths).any() or not _lingers(cycle):
            return None
        doubt = 2 * (np.ptp(recent, axis=0) * solution.family.gearing(solution.x)).max()
        return Stop(
            "period grew without bound", f"a homoclinic or heteroclinic limit, to within {max(doubt, 1e-10):.0e}"
        )


def _lingers(cycle: CycleSystem) -> bool:
    """Whether some node moves by a small part of the orbit's size in a whole period, in ordinary values."""
    system = cycle.solution.family.system
    present = cycle.solution.present
    sizes = np.maximum(cycle.high - cycle.low, 1e-3 * cycle.amplitude * cycle.solution.family.scales)
    shares = np.where(system.logarithmic, np.exp(np.minimum(cycle.pieces.ends - cycle.high, 0)), 1 / sizes)
    return bool(np.abs(cycle.pieces.slopes * shares)[:, present].max(axis=1).min() * cycle.solution.period < 0.05)


def _joins_at(event: DetectedPoint) -> Stop | None:
    """Beyond these special points the equations go on, but the branch does not."""
    if event.kind == "bogdanov_takens" and isinstance(event.point.problem, HopfPoints):
        return Stop("joined another", "the curve of folds")
    if event.kind in ("cycle_branch", "cusp") and (half := junctions.halved(event.point.solution)):
        return Stop(
            reason="joined another",
            detail="the period halved",
            junction=junctions.undoubling(half) if event.kind != "cusp" else None,
        )
    return None
