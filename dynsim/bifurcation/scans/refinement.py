"""Newton's method for many members at once, from states that seem to be near equilibria or cycles."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.scans.context import RecurrenceReport, ScanContext, rows_of
from dynsim.bifurcation.scans.outcomes import CYCLE, EQUILIBRIUM, ScanOutcomes
from dynsim.bifurcation.scans.recurrence import Recurrence, RecurrenceCriteria
from dynsim.core.members import Columns
from dynsim.core.state_space import is_absent
from dynsim.core.status import Status
from dynsim.numerics.multipliers import graded_log_eigenvalues, margin
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.equilibria.linearisation import spectra
from dynsim.stability.orbits.single_shooting import SingleShooting

_FLOW_RTOL = 1e-7
"""The loosest tolerance for closing a cycle. A period and a multiplier need more accuracy than a label does."""
_MAP_RTOL = 1e-13
"""The same for a map, whose accuracy costs nothing."""
_NEWTON_STEPS = 6
"""For a flow. A member has nearly returned already, and if these fail it comes back nearer."""
_MAP_NEWTON_STEPS = 12
"""For a map, whose steps are cheap."""
_MOST_GROWTH = 1.2
"""Shooting gives up an orbit whose largest multiplier starts above this, since only attractors are wanted."""
_MULTIPLIER_RTOLS = 10
"""The least error of a multiplier, as a multiple of `rtol`."""
_FINEST_MULTIPLIER_RTOL = 1e-10
"""Rounding keeps a tighter `rtol` from making it any smaller."""
_CLOSURE_RTOLS = 300
"""How near a closed orbit comes back when it is run again, as a multiple of `rtol`."""
_FINEST_FLOW_CLOSURE = 1e-7
"""The floor of that distance for a flow, as a share of the lap's extent."""
_FINEST_MAP_CLOSURE = 1e-9
"""The same for a map, in scales."""
_STEPS_PAST_A_BEND = (1, 2, 3, 4)
"""A bend that one step can hide is left behind after one of these numbers of steps."""
_WEAK_CONTRACTION = -0.1
"""An orbit whose largest multiplier has a logarithm above this may be near a doubling."""
_ROUGH_RETURN = 3e-3
"""As a share of the lap's extent. On such an orbit, a return this near is tried as a shorter orbit."""


class RefinedOrbits(NamedTuple):
    """What Newton's method made of some states."""

    outcomes: ScanOutcomes
    growth: np.ndarray
    """The sign of the largest growth rate, and NaN where the method found nothing."""
    rate: np.ndarray
    """That rate, per unit of time. A cycle's zero is left out."""
    slope: np.ndarray
    """The vector field at the state of an unforced flow's cycle, and otherwise 0."""

    def rows(self, chosen: np.ndarray) -> "RefinedOrbits":
        return RefinedOrbits(
            outcomes=self.outcomes.rows(chosen),
            growth=self.growth[chosen],
            rate=self.rate[chosen],
            slope=self.slope[chosen],
        )

    def put(self, chosen: np.ndarray, others: "RefinedOrbits") -> None:
        self.outcomes.put(chosen, others.outcomes)
        self.growth[chosen] = others.growth
        self.rate[chosen] = others.rate
        self.slope[chosen] = others.slope


def equilibria_near(context: ScanContext, z: np.ndarray, params: Columns) -> RefinedOrbits:
    """The equilibrium of an unforced flow that each state refines to."""
    system = context.system
    equations = EquilibriumEquations(
        system=system, shared=context.shared, scales=context.sizes, own=params, origin=context.origin
    )
    solved, roots = equations.solve(system.to_values(z))
    found = ScanOutcomes.unknown(z)
    growth = np.full(len(z), np.nan)
    if len(solved):
        values, signs, *_ = spectra(equations.rows(solved), roots)
        found.z[solved] = system.to_coordinates(roots.y)
        found.exponent[solved] = values[:, 0].real
        growth[solved] = np.where(np.isnan(values[:, 0]), np.nan, signs.max(axis=1))

    found.kind[:] = EQUILIBRIUM
    found.status[:] = Status.OK
    middle = system.shortest(found.z - context.origin)
    found.signature[:] = context.signature(middle, np.zeros_like(z), is_absent(found.z))
    return RefinedOrbits(outcomes=found, growth=growth, rate=found.exponent, slope=np.zeros_like(found.z))


def cycles_near(
    context: ScanContext, z: np.ndarray, params: Columns, periods: np.ndarray, budgets: np.ndarray
) -> RefinedOrbits:
    """The cycle that each state closes to, with its least period. One that stands still is an equilibrium.

    Args:
        context: What the members share.
        z: Their coordinates.
        params: Their own parameters.
        periods: The times after which they nearly returned.
        budgets: The steps that a run along each closed orbit may take.
    """
    rtol = _MAP_RTOL if context.system.is_map else min(context.settings.rtol, _FLOW_RTOL)
    settings = dataclasses.replace(context.settings.tightened(context.settings.rtol / rtol), precision="float64")
    accurate = dataclasses.replace(context, settings=settings.within_rounding(context.system, context.scales))
    return _CycleRefinement(context=accurate, params=params, budgets=budgets).of(z, periods)


class _CycleRefinement(NamedTuple):
    """Shooting for some members, and the runs that find each closed orbit's least period."""

    context: ScanContext
    params: Columns
    budgets: np.ndarray

    @property
    def closure(self) -> float:
        """How near a closed orbit must come back."""
        finest = _FINEST_MAP_CLOSURE if self.context.system.is_map else _FINEST_FLOW_CLOSURE
        return max(_CLOSURE_RTOLS * self.context.settings.rtol, finest)

    def of(self, z: np.ndarray, periods: np.ndarray) -> RefinedOrbits:
        context = self.context
        system = context.system
        members = context.members(z, self.params)
        shooting = SingleShooting(context.model, context.settings, context.shared, members, periods)
        closed = shooting.closed(_MAP_NEWTON_STEPS if system.is_map else _NEWTON_STEPS, most_growth=_MOST_GROWTH)
        refined = _unrefined(closed.z)
        solved = np.flatnonzero(closed.status == Status.OK)
        if not len(solved):
            return refined

        logs = graded_log_eigenvalues(closed.growth[solved], closed.mixing[solved])
        log_multiplier = logs.real.max(axis=1, initial=-np.inf)
        least_error = _MULTIPLIER_RTOLS * max(context.settings.rtol, _FINEST_MULTIPLIER_RTOL)
        is_clear = np.abs(log_multiplier) > margin(np.maximum(closed.trivial_error[solved], least_error))
        refined.growth[solved] = np.where(is_clear, np.sign(log_multiplier), 0)
        refined.rate[solved] = log_multiplier / closed.period[solved]
        refined.outcomes.exponent[solved] = 0 if system.is_autonomous_flow else refined.rate[solved]

        laps = self._describe(refined, solved, closed.period[solved])
        is_cycle = (refined.growth[solved] < 0) & (refined.outcomes.kind[solved] == CYCLE)
        cycles = solved[is_cycle]
        if system.is_autonomous_flow and len(cycles):
            self._recount_past_bends(refined, cycles, closed.period[cycles], laps[is_cycle])
        weak = solved[is_cycle & (log_multiplier > _WEAK_CONTRACTION)]
        if len(weak):
            self._undo_false_doublings(refined, weak, closed.z[weak])
        return refined

    def _describe(self, refined: RefinedOrbits, rows: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Run along each closed orbit, to fill in its kind, period and signature. Returns the laps in `periods`."""
        found = refined.outcomes
        report = self._first_return(rows, found.z[rows], self.closure)
        laps = _laps(report, periods)
        found.kind[:] = CYCLE
        found.status[:] = Status.OK
        found.signature[rows] = self.context.lap_signature(report)
        found.period[rows] = periods / np.maximum(laps, 1)
        refined.slope[rows] = report.slope * self.context.system.is_autonomous_flow

        # Only an unstable orbit has an excuse for not coming back.
        astray = rows[laps < 1]
        refined.growth[astray] = np.where(refined.growth[astray] > 0, 1, np.nan)

        standing = rows[report.extent < self.closure]
        found.kind[standing] = EQUILIBRIUM
        found.period[standing] = np.nan
        refined.slope[standing] = 0
        return laps

    def _recount_past_bends(
        self, refined: RefinedOrbits, rows: np.ndarray, periods: np.ndarray, laps: np.ndarray
    ) -> None:
        """At a sharp bend one step can cross the plane twice and hide a return, so count at another place too."""
        later = _past_any_bend(self.context, refined.outcomes.z[rows], rows_of(self.params, rows))
        recounted = _laps(self._first_return(rows, later, self.closure), periods)
        has_more = recounted > laps
        self._try_shorter(refined, rows[has_more], later[has_more], periods[has_more] / recounted[has_more])

    def _undo_false_doublings(self, refined: RefinedOrbits, rows: np.ndarray, z: np.ndarray) -> None:
        """Just before a doubling, errors are magnified until two laps of one orbit pass for a longer one."""
        periods = refined.outcomes.period[rows]
        laps = _laps(self._first_return(rows, z, _ROUGH_RETURN), periods)
        has_more = laps > 1
        self._try_shorter(refined, rows[has_more], z[has_more], periods[has_more] / laps[has_more])

    def _try_shorter(self, refined: RefinedOrbits, rows: np.ndarray, z: np.ndarray, periods: np.ndarray) -> None:
        """Replace orbits by those of shorter `periods`, where these close and are not unstable."""
        if not len(rows):
            return
        shorter = self._replace(params=rows_of(self.params, rows), budgets=self.budgets[rows]).of(z, periods)
        holds = np.flatnonzero(shorter.growth <= 0)
        refined.put(rows[holds], shorter.rows(holds))

    def _first_return(self, rows: np.ndarray, z: np.ndarray, tolerance: float) -> RecurrenceReport:
        criteria = RecurrenceCriteria(tolerance=tolerance, window=np.inf, miss=0.0, budget=self.budgets[rows])
        return self.context.run_to_recurrence(z, rows_of(self.params, rows), criteria)


def _unrefined(z: np.ndarray) -> RefinedOrbits:
    outcomes = ScanOutcomes.unknown(z)
    outcomes.signature[:] = np.nan
    unknown = np.full(len(z), np.nan)
    return RefinedOrbits(outcomes=outcomes, growth=unknown, rate=unknown.copy(), slope=np.zeros_like(z))


def _laps(report: RecurrenceReport, periods: np.ndarray) -> np.ndarray:
    """How often each orbit comes back within its period; 0 if it never does."""
    return np.where(report.outcome == Recurrence.RETURNED, np.round(periods / report.period), 0)


def _past_any_bend(context: ScanContext, z: np.ndarray, params: Columns) -> np.ndarray:
    """The quickest of the states a few steps on. A cycle that looks thin in the scan's scales is slow at its tips."""
    ends = [context.moved_on(z, params, steps) for steps in _STEPS_PAST_A_BEND]
    speeds = [np.abs(end.slope / context.scales).max(axis=1) for end in ends]
    return np.array([end.z for end in ends])[np.argmax(speeds, axis=0), np.arange(len(z))]
