"""Turning members that seem to repeat themselves into verified equilibria and cycles."""

import dataclasses

import numpy as np

from dynsim.bifurcation.scans.field import Fates, Field, Reports, rows_of
from dynsim.bifurcation.scans.returns import Outcome, Wish
from dynsim.core.members import Columns
from dynsim.core.status import Status
from dynsim.core.system import ABSENT
from dynsim.multistability.attractor import KINDS
from dynsim.stability.equilibrium import spectra
from dynsim.stability.laps import Laps
from dynsim.stability.multipliers import graded_log_eigenvalues, margin
from dynsim.stability.stationary import Stationary

EQUILIBRIUM, CYCLE = KINDS.index("equilibrium"), KINDS.index("cycle")
_SHARED_ROUNDS = 3
_NEWTON_STEPS = 6
_WEAK, _FIRST_RETURN = -0.1, 3e-3
"""Above this logarithm of the multiplier, a return this near is tried as a shorter orbit."""
_REACH = 8
"""A member belongs to an orbit whose signature is within this many tolerances of its own."""


class Verification:
    """Members of one cell, which have the same parameters, mostly reach the same few attractors.

    So Newton's method starts from one member of each cell, and every member that resembles its result shares it.
    """

    def __init__(self, field: Field, params: Columns, cells: np.ndarray, reports: Reports, tolerance: float) -> None:
        self.field, self.params, self.cells, self.tolerance = field, params, cells, tolerance
        self.z, self.period = np.where(reports["dying"], ABSENT, reports["z"]), reports["period"]
        self.extent, self.signature = reports["extent"], _signature(field, reports)
        self.at_rest = field.system.is_autonomous_flow & (self.extent < tolerance)
        self._steps = reports["lap_steps"]
        self.fates = Fates.unknown(reports["z"])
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
        at_rest, owner = self.at_rest[waiting[0]], np.searchsorted(leads, np.arange(len(waiting)), side="right") - 1
        found, signature, growth = (self._equilibria if at_rest else self._cycles)(waiting[leads])
        scale = np.clip(self.extent[waiting], 1e-3, 1) if self.field.system.is_autonomous_flow and not at_rest else 1.0
        reach = _REACH * self.tolerance * scale
        with np.errstate(invalid="ignore"):
            if at_rest:
                alike = (
                    np.abs(self.field.system.shortest(self.z[waiting] - found.z[owner]) / self.field.units).max(axis=1)
                    < reach
                )
            else:
                laps = self.period[waiting] / np.where(found.kind == CYCLE, found.period, np.nan)[owner]
                alike = (
                    np.abs(self.signature[waiting] - signature[owner]).max(axis=1)
                    < reach + 2e-3 * scale * (not self.field.system.is_map)
                ) & ~(np.abs(laps - laps.round()) > 2 * _REACH * self.tolerance * laps + 1e-5)
        found.orbit[:] = waiting[leads]
        attracts = alike & (growth[owner] < 0)
        self.fates.put(waiting[attracts], found.rows(owner[attracts]))
        self.is_neutral[waiting] |= alike & (growth[owner] == 0)
        self.has_cycle[waiting] |= growth[owner] <= 0
        alike[leads] = True
        return waiting[~alike]

    def _equilibria(self, rows: np.ndarray) -> tuple[Fates, np.ndarray, np.ndarray]:
        """What each member refines to, its signature, and the sign of its growth: NaN if it refines to nothing."""
        field, system = self.field, self.field.system
        sizes = np.where(system.logarithmic, np.exp(field.ceilings), field.units)
        equations = Stationary(system, field.shared, sizes, own=rows_of(self.params, rows))
        solved, roots = equations.solve(system.to_values(self.z[rows]))
        found, growth = Fates.unknown(self.z[rows]), np.full(len(rows), np.nan)
        if len(solved):
            values, signs, *_ = spectra(equations.rows(solved), roots)
            found.z[solved], found.exponent[solved] = system.to_coordinates(roots.y), values[:, 0].real
            growth[solved] = np.where(np.isnan(values[:, 0]), np.nan, signs.max(axis=1))
        found.kind[:], found.status[:] = EQUILIBRIUM, Status.OK
        return found, found.z, growth

    def _cycles(self, rows: np.ndarray) -> tuple[Fates, np.ndarray, np.ndarray]:
        field = self.field
        # A label needs less accuracy than a period and a multiplier do. A map's accuracy costs nothing.
        rtol = 1e-13 if field.system.is_map else min(field.settings.rtol, 1e-7)
        settings = dataclasses.replace(field.settings.tightened(field.settings.rtol / rtol), precision="float64")
        fine, budget = dataclasses.replace(field, settings=settings), 64 + 8 * float(self._steps[rows].max())
        return _cycles_near(fine, self.z[rows], rows_of(self.params, rows), self.period[rows], budget)


def _cycles_near(
    field: Field, z: np.ndarray, params: Columns, periods: np.ndarray, budget: float
) -> tuple[Fates, np.ndarray, np.ndarray]:
    """The cycle that each state closes to, its signature, and the sign of its growth: NaN if there is none."""
    rtol, laps = field.settings.rtol, Laps(field.model, field.settings, field.shared, field.members(z, params), periods)
    closed = laps.closed(_NEWTON_STEPS * (1 + field.system.is_map), most_growth=1.2)
    found, growth = Fates.unknown(closed.z), np.full(len(z), np.nan)
    signature = np.full((len(z), 3 * field.system.size), np.nan)
    if not len(solved := np.flatnonzero(closed.status == Status.OK)):
        return found, signature, growth
    rate = graded_log_eigenvalues(closed.growth[solved], closed.mixing[solved]).real.max(axis=1, initial=-np.inf)
    is_clear = np.abs(rate) > margin(np.maximum(closed.trivial_error[solved], 10 * max(rtol, 1e-10)))
    growth[solved] = np.where(is_clear, np.sign(rate), 0)
    found.exponent[solved] = 0 if field.system.is_autonomous_flow else rate / closed.period[solved]

    def turns(rows: np.ndarray, period: np.ndarray, tolerance: float) -> tuple[Reports, np.ndarray]:
        """How often each orbit comes back in its `period`; 0 if it never does."""
        reports = field.watch(closed.z[rows], rows_of(params, rows), Wish(tolerance, np.inf, 0.0), budget, 1e-300)
        with np.errstate(divide="ignore", invalid="ignore"):
            return reports, np.where(reports["outcome"] == Outcome.RETURNED, np.round(period / reports["period"]), 0)

    tolerance = 1e-9 if field.system.is_map else max(300 * rtol, 1e-7)
    reports, counts = turns(solved, closed.period[solved], tolerance)
    signature[solved], found.period[solved] = _signature(field, reports), closed.period[solved] / np.maximum(counts, 1)
    growth[solved[counts < 1]] = np.where(growth[solved[counts < 1]] > 0, 1, np.nan)
    found.kind[:], found.status[:] = CYCLE, Status.OK
    stands = solved[reports["extent"] < tolerance]
    found.kind[stands], found.period[stands] = EQUILIBRIUM, np.nan

    # Just before a doubling, errors are magnified until two laps of one orbit pass for a longer one.
    if len(rows := solved[(rate > _WEAK) & (growth[solved] < 0) & (found.kind[solved] == CYCLE)]):
        counts = turns(rows, found.period[rows], _FIRST_RETURN)[1]
        if len(rows := rows[counts > 1]):
            shorter = _cycles_near(
                field, closed.z[rows], rows_of(params, rows), found.period[rows] / counts[counts > 1], budget
            )
            holds = shorter[2] <= 0
            found.put(rows[holds], shorter[0].rows(holds))
            signature[rows[holds]], growth[rows[holds]] = shorter[1][holds], shorter[2][holds]
    return found, signature, growth


def _signature(field: Field, reports: Reports) -> np.ndarray:
    """Each coordinate's mean and spread over a lap, whatever its phase. Deep logarithms count by their ratios."""
    mean, square = (np.where(reports["dying"], 0, reports[name]) for name in ("mean", "square"))
    with np.errstate(invalid="ignore", over="ignore"):
        moments = np.hstack([mean, np.sqrt(np.maximum(square - mean**2, 0))]) / np.tile(field.units, 2)
        # An angle's moments are too rough to compare where it turns over.
        moments[:, np.tile(np.array(field.system.turns) > 0, 2)] *= 1 if field.system.is_map else 0.02
        return np.hstack([np.arcsinh(moments), reports["dying"]])
