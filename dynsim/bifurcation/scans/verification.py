"""Turning members that seem to repeat themselves into verified equilibria and cycles."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.scans.context import Reports, ScanContext, ScanOutcomes, rows_of
from dynsim.bifurcation.scans.recurrence import Recurrence, RecurrenceCriteria
from dynsim.core.members import Columns
from dynsim.core.status import Status
from dynsim.core.system import ABSENT, is_absent
from dynsim.multistability.attractor import KINDS
from dynsim.numerics.multipliers import graded_log_eigenvalues, margin
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.equilibria.equilibrium import spectra
from dynsim.stability.orbits.arrival import Goal, arrivals
from dynsim.stability.orbits.single_shooting import SingleShooting

EQUILIBRIUM, CYCLE = KINDS.index("equilibrium"), KINDS.index("cycle")
_SHARED_ROUNDS = 3
_NEWTON_STEPS = 6
_STEPS_PAST_A_BEND = (1, 2, 3, 4)
_WEAK, _FIRST_RETURN = -0.1, 3e-3
"""Above this logarithm of the multiplier, a return this near is tried as a shorter orbit."""
_REACH = 8
"""A member may belong to an orbit whose signature is within this many tolerances of its own."""
_POINT_REACH, _CYCLE_REACH = 1e-7, 1e-5
"""How near a member must come to its attractor: in units, and for an unforced flow's cycle as a share of its size."""
_LEAST_ARRIVAL_STEPS, _ARRIVAL_LAPS = 2048, 16
_LEAST_PACE = 0.25


class Verification:
    """Members of one cell, which have the same parameters, mostly reach the same few attractors.

    So Newton's method starts from one member of each cell, and every member that resembles its result is followed onto
    that.
    """

    def __init__(
        self, field: ScanContext, params: Columns, cells: np.ndarray, reports: Reports, tolerance: float
    ) -> None:
        self.field = field
        self.params = params
        self.cells = cells
        self.tolerance = tolerance
        self.z = np.where(reports["dying"], ABSENT, reports["z"])
        self.period = reports["period"]
        self.extent = reports["extent"]
        self.signature = _signature(field, reports)
        self.at_rest = field.system.is_autonomous_flow & (self.extent < tolerance)
        self._steps = reports["lap_steps"]
        self.fates = ScanOutcomes.unknown(reports["z"])
        self.has_cycle = np.zeros(len(cells), bool)
        """Whether Newton's method closed an orbit from the member, near it or not."""
        self.is_neutral = np.zeros(len(cells), bool)

    def run(self, candidates: np.ndarray) -> None:
        for at_rest in (True, False):
            waiting = candidates[self.at_rest[candidates] == at_rest]
            waiting = waiting[np.lexsort((self.period[waiting], self.cells[waiting]))]
            for _ in range(_SHARED_ROUNDS):
                leads = np.flatnonzero(np.diff(self.cells[waiting], prepend=-1))
                waiting = self._share(waiting, leads)
            self._share(waiting, np.arange(len(waiting)))

    def _share(self, waiting: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Verify the `leads` among the `waiting`, for themselves and those that follow them. Returns who is left."""
        if not len(waiting):
            return waiting
        at_rest = self.at_rest[waiting[0]]
        owner = np.searchsorted(leads, np.arange(len(waiting)), side="right") - 1
        refined = (self._equilibria if at_rest else self._cycles)(waiting[leads]).rows(owner)
        found = refined.fates
        growth = refined.growth
        scale = np.clip(self.extent[waiting], 1e-3, 1) if self.field.system.is_autonomous_flow and not at_rest else 1.0
        reach = _REACH * self.tolerance * scale
        if at_rest:
            alike = (
                np.abs(self.field.system.shortest(self.z[waiting] - found.z) / self.field.scales).max(axis=1) < reach
            )
        else:
            laps = self.period[waiting] / np.where(found.kind == CYCLE, found.period, np.nan)
            noise = 2e-3 * scale * (not self.field.system.is_map)
            alike = np.abs(self.signature[waiting] - found.signature).max(axis=1) < reach + noise
            alike &= ~(np.abs(laps - laps.round()) > 2 * _REACH * self.tolerance * laps + 1e-5)
        found.orbit[:] = waiting[leads][owner]
        if len(rows := np.flatnonzero(alike & (growth < 0))):
            alike[rows] = self._arrive(waiting[rows], refined.rows(rows), np.broadcast_to(scale, len(alike))[rows])
        attracts = alike & (growth < 0)
        self.fates.put(waiting[attracts], found.rows(attracts))
        self.is_neutral[waiting] |= alike & (growth == 0)
        self.has_cycle[waiting] |= growth <= 0
        alike[leads] = True
        return waiting[~alike]

    def _arrive(self, rows: np.ndarray, refined: "_Refined", scale: np.ndarray) -> np.ndarray:
        """Whether each member goes all the way onto its attractor, and not to one close beside that.

        Where that would take too long, it must approach at least at a part of the attractor's own rate.
        """
        field = self.field
        count = len(rows)
        z = refined.fates.z
        rtol = 0.0 if self.field.system.is_map else self.field.settings.rtol
        sizes = np.abs(np.where(field.system.plain, z - field.origin, 0) / field.scales).max(axis=1, initial=1)
        is_cycle = refined.slope.any(axis=1)
        reach = np.where(is_cycle, max(_CYCLE_REACH, 1e3 * rtol) * scale, _POINT_REACH)
        reach = np.maximum(reach, 100 * rtol * sizes)
        steps = np.maximum(_LEAST_ARRIVAL_STEPS, _ARRIVAL_LAPS * self._steps[rows] * ~self.at_rest[rows])
        scales, rare = (
            np.tile(values, (count, 1)) for values in (field.scales, field.typical_log_sizes + np.log(_POINT_REACH))
        )
        goals = Goal(z=z, slope=refined.slope, scales=scales, reach=reach, rare=rare, steps=steps)
        went = arrivals(
            field.system, field.settings, field.shared, self.fates.z[rows], goals, rows_of(self.params, rows)
        )
        e_folds = -refined.rate * went.t
        is_slow = (went.status == Status.UNDECIDED) & (e_folds < 2 * np.log(went.first_miss / reach))
        keeps_pace = went.miss <= went.first_miss * np.exp(-_LEAST_PACE * e_folds)
        return (went.status == Status.OK) | (is_slow & keeps_pace & np.isfinite(went.first_miss))

    def _equilibria(self, rows: np.ndarray) -> "_Refined":
        found, growth = equilibria_near(self.field, self.z[rows], rows_of(self.params, rows))
        return _Refined(fates=found, growth=growth, rate=found.exponent, slope=np.zeros_like(found.z))

    def _cycles(self, rows: np.ndarray) -> "_Refined":
        field = self.field
        # A label needs less accuracy than a period and a multiplier do. A map's accuracy costs nothing.
        rtol = 1e-13 if field.system.is_map else min(field.settings.rtol, 1e-7)
        settings = dataclasses.replace(field.settings.tightened(field.settings.rtol / rtol), precision="float64")
        fine = dataclasses.replace(field, settings=settings.within_rounding(field.system, field.scales))
        return _cycles_near(
            fine, self.z[rows], rows_of(self.params, rows), self.period[rows], 64 + 8 * self._steps[rows]
        )


class _Refined(NamedTuple):
    """What Newton's method made of some states."""

    fates: ScanOutcomes
    growth: np.ndarray
    """The sign of the largest growth rate, and NaN where the method found nothing."""
    rate: np.ndarray
    """That rate, per unit of time. A cycle's zero is left out."""
    slope: np.ndarray
    """The field at the state of an unforced flow's cycle, and otherwise 0."""

    def rows(self, chosen: np.ndarray) -> "_Refined":
        return _Refined(self.fates.rows(chosen), *(values[chosen] for values in self[1:]))

    def put(self, chosen: np.ndarray, others: "_Refined") -> None:
        self.fates.put(chosen, others.fates)
        for values, new in zip(self[1:], others[1:], strict=True):
            values[chosen] = new


def equilibria_near(field: ScanContext, z: np.ndarray, params: Columns) -> tuple[ScanOutcomes, np.ndarray]:
    """The equilibrium that each state refines to, and the sign of its growth: NaN if there is none."""
    system = field.system
    equations = EquilibriumEquations(
        system=system, shared=field.shared, scales=field.sizes, own=params, origin=field.origin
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
    found.signature[:] = field.signature(system.shortest(found.z - field.origin), 0 * z, is_absent(found.z))
    return found, growth


def _cycles_near(
    field: ScanContext, z: np.ndarray, params: Columns, periods: np.ndarray, budgets: np.ndarray
) -> _Refined:
    """The cycle that each state closes to."""
    rtol = field.settings.rtol
    laps = SingleShooting(field.model, field.settings, field.shared, field.members(z, params), periods)
    closed = laps.closed(_NEWTON_STEPS * (1 + field.system.is_map), most_growth=1.2)
    refined = _Refined(
        fates=ScanOutcomes.unknown(closed.z),
        growth=np.full(len(z), np.nan),
        rate=np.full(len(z), np.nan),
        slope=np.zeros_like(z),
    )
    found = refined.fates
    growth = refined.growth
    found.signature[:] = np.nan
    if not len(solved := np.flatnonzero(closed.status == Status.OK)):
        return refined
    rate = graded_log_eigenvalues(closed.growth[solved], closed.mixing[solved]).real.max(axis=1, initial=-np.inf)
    is_clear = np.abs(rate) > margin(np.maximum(closed.trivial_error[solved], 10 * max(rtol, 1e-10)))
    growth[solved] = np.where(is_clear, np.sign(rate), 0)
    refined.rate[solved] = rate / closed.period[solved]
    found.exponent[solved] = 0 if field.system.is_autonomous_flow else refined.rate[solved]

    def turns(rows: np.ndarray, z: np.ndarray, period: np.ndarray, tolerance: float) -> tuple[Reports, np.ndarray]:
        """How often each orbit comes back in its `period`; 0 if it never does."""
        wish = RecurrenceCriteria(tolerance=tolerance, window=np.inf, miss=0.0)
        reports = field.observer_state(z, rows_of(params, rows), wish, budgets[rows], 1e-300)
        return reports, np.where(reports["outcome"] == Recurrence.RETURNED, np.round(period / reports["period"]), 0)

    def try_shorter(rows: np.ndarray, z: np.ndarray, periods: np.ndarray) -> None:
        if len(rows):
            shorter = _cycles_near(field, z, rows_of(params, rows), periods, budgets[rows])
            holds = np.flatnonzero(shorter.growth <= 0)
            refined.put(rows[holds], shorter.rows(holds))

    tolerance = max(300 * rtol, 1e-9 if field.system.is_map else 1e-7)
    reports, counts = turns(solved, closed.z[solved], closed.period[solved], tolerance)
    found.signature[solved] = _signature(field, reports)
    found.period[solved] = closed.period[solved] / np.maximum(counts, 1)
    refined.slope[solved] = reports["slope"] * field.system.is_autonomous_flow
    growth[solved[counts < 1]] = np.where(growth[solved[counts < 1]] > 0, 1, np.nan)
    found.kind[:] = CYCLE
    found.status[:] = Status.OK
    stands = solved[reports["extent"] < tolerance]
    found.kind[stands] = EQUILIBRIUM
    found.period[stands] = np.nan
    refined.slope[stands] = 0

    # At a sharp bend one step can cross the plane twice and hide a return, so laps are counted at another place too.
    is_cycle = (growth[solved] < 0) & (found.kind[solved] == CYCLE)
    if field.system.is_autonomous_flow and len(rows := solved[is_cycle]):
        later = _past_any_bend(field, closed.z[rows], rows_of(params, rows))
        again = turns(rows, later, closed.period[rows], tolerance)[1]
        more = again > counts[is_cycle]
        try_shorter(rows[more], later[more], closed.period[rows[more]] / again[more])

    # Just before a doubling, errors are magnified until two laps of one orbit pass for a longer one.
    if len(rows := solved[(rate > _WEAK) & is_cycle]):
        counts = turns(rows, closed.z[rows], found.period[rows], _FIRST_RETURN)[1]
        rows = rows[counts > 1]
        counts = counts[counts > 1]
        try_shorter(rows, closed.z[rows], found.period[rows] / counts)
    return refined


def _past_any_bend(field: ScanContext, z: np.ndarray, params: Columns) -> np.ndarray:
    """The quickest of the states a few steps on. A cycle that looks thin in the field's units is slow at its tips."""
    ends = [
        field.observer_state(z, params, RecurrenceCriteria(tolerance=0.0, window=np.inf, miss=np.inf), steps, 1e-300)
        for steps in _STEPS_PAST_A_BEND
    ]
    speeds = [np.abs(end["slope"] / field.scales).max(axis=1) for end in ends]
    return np.array([end["z"] for end in ends])[np.argmax(speeds, axis=0), np.arange(len(z))]


def _signature(field: ScanContext, reports: Reports) -> np.ndarray:
    """From each coordinate's mean and spread over a lap, whatever its phase."""
    mean = reports["mean"]
    square = reports["square"]
    return field.signature(mean, np.sqrt(np.maximum(square - mean**2, 0)), reports["dying"])
