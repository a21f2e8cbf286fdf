"""Turning members that seem to repeat themselves into verified equilibria and cycles."""

import numpy as np

from dynsim.bifurcation.scans.context import RecurrenceReport, ScanContext, rows_of
from dynsim.bifurcation.scans.outcomes import CYCLE, ScanOutcomes
from dynsim.bifurcation.scans.refinement import RefinedOrbits, cycles_near, equilibria_near
from dynsim.core.members import Columns
from dynsim.core.state_space import ABSENT
from dynsim.core.status import Status
from dynsim.stability.orbits.arrival import Goal, arrivals
from dynsim.stability.orbits.signature import signature_distance

_SHARED_ROUNDS = 3
"""The rounds in which one member of a cell is refined for all. Those that are left then go each by itself."""
_LAP_ALLOWANCE = 8
"""A run along a closed orbit may take this many times the steps of the member's lap, as its tolerance is tighter."""
_SPARE_LAP_STEPS = 64
"""On top of those, for a lap of very few steps."""

_REACH = 8
"""A member may belong to an orbit whose signature is within this many tolerances of its own."""
_SIGNATURE_NOISE = 2e-3
"""As a share of a lap's extent: what a flow's moments may be off by, since they come from cubics through the steps."""
_PERIOD_NOISE = 1e-5
"""In laps: what the solver's errors may add to the mismatch of two periods."""
_LEAST_EXTENT = 1e-3
"""In scales. Distances from a flow's cycle are shares of its extent, but a smaller one counts as this."""

_POINT_REACH = 1e-7
"""In scales: how near a member must come to an equilibrium, or to a map's or a forced flow's cycle."""
_CYCLE_REACH = 1e-5
"""The same for an unforced flow's cycle, as a share of its extent."""
_CYCLE_REACH_RTOLS = 1e3
"""The floor of that share, as a multiple of `rtol`, since the solver's errors add up over a lap."""
_REACH_RTOLS = 100
"""The floor of either, as a multiple of `rtol` times the attractor's distance from the origin."""
_LEAST_ARRIVAL_STEPS = 2048
"""The steps in which it must get there."""
_ARRIVAL_LAPS = 16
"""Or as many as this number of its laps take, if that is more."""
_LEAST_PACE = 0.25
"""A member that cannot get there in time must approach at this share of the attractor's own rate."""


class Verification:
    """Members of one cell, which have the same parameters, mostly reach the same few attractors.

    So Newton's method starts from one member of each cell, and every member that resembles its result is followed onto
    that.

    Args:
        context: What the members share.
        params: Their own parameters.
        cells: Equal for members with the same parameters.
        report: Where they stopped.
        tolerance: That of their returns.
    """

    def __init__(
        self, context: ScanContext, params: Columns, cells: np.ndarray, report: RecurrenceReport, tolerance: float
    ) -> None:
        self.context = context
        self.params = params
        self.cells = cells
        self.report = report
        self.tolerance = tolerance
        self.z = np.where(report.dying, ABSENT, report.z)
        self.signature = context.lap_signature(report)
        self.at_rest = context.system.is_autonomous_flow & (report.extent < tolerance)

        self.outcomes = ScanOutcomes.unknown(report.z)
        self.has_cycle = np.zeros(len(cells), bool)
        """Whether Newton's method closed an orbit that does not repel, near the member or not."""
        self.is_neutral = np.zeros(len(cells), bool)
        """Whether the member resembles an orbit that neither attracts nor repels."""

    def run(self, candidates: np.ndarray) -> None:
        """Fill in the outcomes of those among the rows `candidates` that prove to be on attractors."""
        for at_rest in (True, False):
            waiting = candidates[self.at_rest[candidates] == at_rest]
            waiting = waiting[np.lexsort((self.report.period[waiting], self.cells[waiting]))]
            for _ in range(_SHARED_ROUNDS):
                first_of_each_cell = np.flatnonzero(np.diff(self.cells[waiting], prepend=-1))
                waiting = self._share(waiting, first_of_each_cell, at_rest=at_rest)
            self._share(waiting, np.arange(len(waiting)), at_rest=at_rest)

    def _share(self, waiting: np.ndarray, leads: np.ndarray, *, at_rest: bool) -> np.ndarray:
        """Verify the `leads` among the `waiting`, for themselves and those that follow them. Returns who is left."""
        if not len(waiting):
            return waiting
        owner = np.searchsorted(leads, np.arange(len(waiting)), side="right") - 1
        refined = self._refined(waiting[leads], at_rest=at_rest).rows(owner)
        found = refined.outcomes
        found.orbit[:] = waiting[leads][owner]

        scale = np.ones(len(waiting))
        if self.context.system.is_autonomous_flow and not at_rest:
            scale = np.clip(self.report.extent[waiting], _LEAST_EXTENT, 1)
        alike = self._is_near(waiting, found) if at_rest else self._has_like_laps(waiting, found, scale)
        rows = np.flatnonzero(alike & (refined.growth < 0))
        if len(rows):
            alike[rows] = self._arrive(waiting[rows], refined.rows(rows), scale[rows])

        attracts = alike & (refined.growth < 0)
        self.outcomes.put(waiting[attracts], found.rows(attracts))
        self.is_neutral[waiting] |= alike & (refined.growth == 0)
        self.has_cycle[waiting] |= refined.growth <= 0
        alike[leads] = True
        return waiting[~alike]

    def _refined(self, rows: np.ndarray, *, at_rest: bool) -> RefinedOrbits:
        params = rows_of(self.params, rows)
        if at_rest:
            return equilibria_near(self.context, self.z[rows], params)
        budgets = _SPARE_LAP_STEPS + _LAP_ALLOWANCE * self.report.lap_steps[rows]
        return cycles_near(self.context, self.z[rows], params, self.report.period[rows], budgets)

    def _is_near(self, rows: np.ndarray, equilibria: ScanOutcomes) -> np.ndarray:
        offsets = self.context.system.shortest(self.z[rows] - equilibria.z) / self.context.scales
        return np.abs(offsets).max(axis=1) < _REACH * self.tolerance

    def _has_like_laps(self, rows: np.ndarray, orbits: ScanOutcomes, scale: np.ndarray) -> np.ndarray:
        """Whether each member's last lap has the signature of its orbit, and lasted a whole number of its periods."""
        reach = _REACH * self.tolerance
        noise = 0.0 if self.context.system.is_map else _SIGNATURE_NOISE
        is_close = signature_distance(self.signature[rows], orbits.signature) < reach * scale + noise * scale
        # A fixed point has no period, and with NaN no lap is out of step.
        laps = self.report.period[rows] / np.where(orbits.kind == CYCLE, orbits.period, np.nan)
        is_out_of_step = np.abs(laps - laps.round()) > 2 * reach * laps + _PERIOD_NOISE
        return is_close & ~is_out_of_step

    def _arrive(self, rows: np.ndarray, refined: RefinedOrbits, scale: np.ndarray) -> np.ndarray:
        """Whether each member goes all the way onto its attractor, and not to one close beside that.

        Where that would take too long, it must approach at least at a part of the attractor's own rate.
        """
        context = self.context
        reach = self._arrival_reach(refined, scale)
        lap_steps = np.where(self.at_rest[rows], 0, self.report.lap_steps[rows])
        goals = Goal(
            z=refined.outcomes.z,
            slope=refined.slope,
            scales=np.tile(context.scales, (len(rows), 1)),
            reach=reach,
            rare=np.tile(context.typical_log_sizes + np.log(_POINT_REACH), (len(rows), 1)),
            steps=np.maximum(_LEAST_ARRIVAL_STEPS, _ARRIVAL_LAPS * lap_steps),
        )
        starts = self.outcomes.z[rows]
        went = arrivals(context.system, context.settings, context.shared, starts, goals, rows_of(self.params, rows))

        e_folds = -refined.rate * went.t
        e_folds_needed = np.log(went.first_miss / reach)
        lacked_time = (went.status == Status.UNDECIDED) & (e_folds < 2 * e_folds_needed)
        keeps_pace = np.isfinite(went.first_miss) & (went.miss <= went.first_miss * np.exp(-_LEAST_PACE * e_folds))
        return (went.status == Status.OK) | (lacked_time & keeps_pace)

    def _arrival_reach(self, refined: RefinedOrbits, scale: np.ndarray) -> np.ndarray:
        context = self.context
        rtol = 0.0 if context.system.is_map else context.settings.rtol
        is_cycle_of_flow = refined.slope.any(axis=1)
        reach = np.where(is_cycle_of_flow, max(_CYCLE_REACH, _CYCLE_REACH_RTOLS * rtol) * scale, _POINT_REACH)
        sizes = np.maximum(context.remoteness(refined.outcomes.z), 1)
        return np.maximum(reach, _REACH_RTOLS * rtol * sizes)
