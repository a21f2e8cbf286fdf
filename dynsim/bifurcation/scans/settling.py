"""Taking members to their attractors in rounds, so that each costs about as much as it needs."""

from collections.abc import Callable

import numpy as np

from dynsim.bifurcation.scans.aperiodic import CHAOTIC, TORUS, classify_aperiodic
from dynsim.bifurcation.scans.context import ScanContext, ScanOutcomes, rows_of
from dynsim.bifurcation.scans.crises import ways_out
from dynsim.bifurcation.scans.recurrence import Recurrence, RecurrenceCriteria
from dynsim.bifurcation.scans.verification import CYCLE, EQUILIBRIUM, Verification
from dynsim.core.members import Columns
from dynsim.core.status import Status
from dynsim.multistability.finding.runaways import FAR, RunawayTest

DEFAULT_MAX_STEPS = 2**17
FIRST_WINDOW = 48.0
_FIRST_TOLERANCE, _TIGHTENING, _FIRST_BUDGET = 4e-3, 30, 3072
_FAR = 1e8
_REPEATS = 8
_LASTING = 0.25
"""The share of `max_steps` for which chaos must last."""
_PART = 2**19
"""The coordinates that are watched and verified at once. The few members that need more go on together."""


class Settling:
    """The fates of members that start at `z`.

    A member runs until it nearly repeats itself, and Newton's method says whether an attractor is there. If not, it
    goes on with a tighter tolerance. One that does not repeat itself has its exponent measured, and if it is not
    chaotic it goes on with a larger budget.
    """

    def __init__(
        self,
        field: ScanContext,
        z: np.ndarray,
        params: Columns,
        cells: np.ndarray,
        advance: Callable[[int], None] | None = None,
    ) -> None:
        """Members of one of the `cells`, which are numbered from 0, pool their evidence for chaos."""
        self.cells = cells
        self.advance = advance
        self._reported = len(z)
        self._watched = 0
        self.starts = z
        self.field = field
        self.params = params
        self.fates = ScanOutcomes.unknown(z)
        table = np.column_stack([np.zeros(len(z)), *(values.reshape(len(z), -1) for values in params.values())])
        order = np.lexsort(table.T)
        self.groups = np.empty(len(z), np.int64)
        """Equal for members with the same parameters."""
        self.groups[order] = np.cumsum(np.append(0, np.diff(table[order], axis=0).any(axis=1)))
        finest = field.settings.tightened(np.inf).within_rounding(field.system, field.scales).rtol
        least = max(1e-13, 30 * finest) if field.system.is_map else 30 * field.settings.rtol
        self.tolerances = [_FIRST_TOLERANCE / _TIGHTENING**level for level in range(5)]
        self.tolerances = [max(tolerance, least) for tolerance in self.tolerances if tolerance > least / 10] or [least]
        self.level = np.zeros(len(z), np.int8)
        self.window = np.full(len(z), FIRST_WINDOW)
        self.sizes = np.zeros(len(z), np.float32)
        self.has_cycle, self.is_stopped = np.zeros((2, len(z)), bool)

    def run(self) -> ScanOutcomes:
        self._settle()
        self._doubt_repeating_chaos()
        self._outlast_transients()
        self._doubt_leaking_chaos()
        self.fates.exponent[self.fates.kind < 0] = np.nan
        return self.fates

    def _settle(self) -> None:
        budget = float(_FIRST_BUDGET)
        spent = 0.0
        most = self.field.settings.max_steps
        while len(self._waiting()) and spent < most:
            budget = min(budget, most - spent)
            self._look_for_returns(budget)
            self._recognise_runaways(budget)
            if len(rows := self._waiting()):
                # Tori need more exponents, and a run that no slow spiral passes for.
                tori = spent > 0
                steps = min(budget, most / 2)
                found = classify_aperiodic(self.field, self.fates.z[rows], rows_of(self.params, rows), steps, tori=tori)
                self._keep(rows, found)
                self._drop_runaways()
            spent = spent + 2 * budget
            budget = 2 * budget

    def _recognise_runaways(self, budget: float) -> None:
        field = self.field
        test = RunawayTest(system=field.system, settings=field.settings, params=field.shared, scales=field.sizes)
        rows = np.flatnonzero(self.fates.status == Status.UNDECIDED)
        rows = rows[test.sizes(self.fates.z[rows]).max(axis=1) > FAR]
        if len(rows) and not field.system.is_map:
            # From the start, where the steps so far are few beside those to come.
            members = field.members(self.starts[rows], rows_of(self.params, rows))
            self.fates.status[rows[test.of(members, budget).escapes]] = Status.DIVERGED

    def _doubt_repeating_chaos(self) -> None:
        """A member that lies exactly on a saddle, or on an unstable cycle in a plane, has a positive exponent too."""
        fates = self.fates
        tolerance = self.tolerances[-1]
        rows = np.flatnonzero((fates.kind == CHAOTIC) & (self.level == len(self.tolerances) - 1))
        z = fates.z[rows]
        for _ in range(_REPEATS):
            if not len(rows):
                return
            wish = RecurrenceCriteria(tolerance=tolerance, window=self.window[rows], miss=np.inf)
            reports = self.field.observer_state(z, rows_of(self.params, rows), wish, _FIRST_BUDGET, tolerance)
            repeats = (reports["status"] == Status.OK) & (reports["outcome"] != Recurrence.MOVING)
            rows = rows[repeats]
            z = reports["z"][repeats]
        fates.kind[rows] = -1
        fates.status[rows] = Status.UNDECIDED

    def _doubt_leaking_chaos(self) -> None:
        """Chaos with a way out is a transient, however long. Where its members would end is then unknown."""
        fates = self.fates
        states, sources = ways_out(self.field, fates, self.params, self.cells)
        if not len(sources):
            return
        beyond = Settling(self.field, states, rows_of(self.params, sources), np.arange(len(states)))
        beyond._settle()
        has_left = np.isin(beyond.fates.kind, (EQUILIBRIUM, CYCLE)) | (beyond.fates.status == Status.DIVERGED)
        doubted = (fates.kind == CHAOTIC) & np.isin(self.cells, self.cells[sources[has_left]])
        fates.kind[doubted] = -1
        fates.status[doubted] = Status.UNDECIDED

    def _drop_runaways(self) -> None:
        """A slow escape would never reach the sizes at which a run stops by itself."""
        field = self.field
        rows = self._waiting()
        sizes = np.abs((self.fates.z[rows] - field.origin) / field.scales).max(
            axis=1, where=field.system.plain, initial=0
        )
        self.fates.status[rows[(self.sizes[rows] > _FAR) & (sizes > 1.5 * self.sizes[rows])]] = Status.DIVERGED
        self.sizes[rows] = sizes

    def _outlast_transients(self) -> None:
        """Run each cell's chaotic members on until, together, they have lasted long since the last of them settled."""
        fates = self.fates
        most = self.field.settings.max_steps
        lasted = np.bincount(self.cells, (fates.kind == CHAOTIC) * _FIRST_BUDGET)
        self.is_stopped[:] = True
        self.advance = None
        for _ in range(int(most // _FIRST_BUDGET)):
            if not len(rows := np.flatnonzero((fates.kind == CHAOTIC) & (lasted[self.cells] < _LASTING * most))):
                break
            verdicts = fates.rows(rows)
            fates.status[rows] = Status.UNDECIDED
            self.is_stopped[rows] = False
            self.level[rows] = 0
            self._look_for_returns(_FIRST_BUDGET)
            goes_on = fates.status[rows] == Status.UNDECIDED
            self.is_stopped[rows] = True
            fates.put(rows[goes_on], verdicts._replace(z=fates.z[rows]).rows(goes_on))
            np.add.at(lasted, self.cells[rows], _FIRST_BUDGET)
            lasted[self.cells[rows[~goes_on]]] = 0

    def _waiting(self) -> np.ndarray:
        return np.flatnonzero((self.fates.status == Status.UNDECIDED) & ~self.is_stopped)

    def _keep(self, rows: np.ndarray, found: ScanOutcomes) -> None:
        doubtful = (found.kind == TORUS) & self.has_cycle[rows]
        found.kind[doubtful] = -1
        found.status[doubtful] = Status.UNDECIDED
        self.fates.put(rows, found)

    def _look_for_returns(self, budget: float) -> None:
        """Members at each tolerance in turn. One whose return led to no attractor goes on at the next."""
        active = np.zeros(len(self.level), bool)
        last = len(self.tolerances) - 1
        active[self._waiting()] = True
        for level, tolerance in enumerate(self.tolerances):
            members = np.flatnonzero(active & (self.level == level))
            size = _PART // self.field.system.size
            for rows in (members[first : first + size] for first in range(0, len(members), size)):
                active[rows] = self._watch(rows, tolerance, budget)
                self._report()
            self.level[active & (self.level == level)] = min(level + 1, last)

    def _watch(self, rows: np.ndarray, tolerance: float, budget: float) -> np.ndarray:
        """Run and verify some members. Returns which of them repeated themselves away from any attractor."""
        params = rows_of(self.params, rows)
        wish = RecurrenceCriteria(tolerance=tolerance, window=self.window[rows], miss=np.inf)
        reports = self.field.observer_state(self.fates.z[rows], params, wish, budget, tolerance)
        is_ok = reports["status"] == Status.OK
        repeats = is_ok & (reports["outcome"] != Recurrence.MOVING)
        verification = Verification(self.field, params, self.groups[rows], reports, tolerance)
        verification.run(np.flatnonzero(repeats))
        found = verification.fates
        found.status[~is_ok] = reports["status"][~is_ok]
        self.fates.put(rows, found._replace(orbit=self._watched + found.orbit))
        self._watched += len(rows)
        self.has_cycle[rows] |= verification.has_cycle
        # A run cut short by its steps is not at a whole period, and cannot go on.
        self.is_stopped[rows] = (verification.is_neutral & (tolerance < _FIRST_TOLERANCE)) | ~is_ok
        self.window[rows] = np.minimum(reports["window"], budget / 4)
        return repeats & (found.kind < 0) & ~self.is_stopped[rows]

    def _report(self) -> None:
        if self.advance is not None:
            waiting = len(self._waiting())
            self.advance(self._reported - waiting)
            self._reported = waiting
