"""Taking members to their attractors in rounds, so that each costs about as much as it needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.scans.aperiodic import classify_aperiodic
from dynsim.bifurcation.scans.context import ScanContext, blocks_of, rows_of
from dynsim.bifurcation.scans.crises import ways_out
from dynsim.bifurcation.scans.outcomes import CHAOTIC, TORUS, ScanOutcomes
from dynsim.bifurcation.scans.recurrence import RecurrenceCriteria
from dynsim.bifurcation.scans.verification import Verification
from dynsim.core.members import Columns
from dynsim.core.status import Status
from dynsim.engine.selection import EngineChoice
from dynsim.multistability.finding.runaways import FAR, RunawayTest

DEFAULT_MAX_STEPS = 2**17
"""For one member, over all its rounds."""
FIRST_WINDOW = 48.0
"""The steps for which a member's first anchor waits: about a lap of a simple cycle."""
_WINDOWS_PER_BUDGET = 4
"""A member takes its window into the next run, but shortened so that this many fit."""
_FIRST_BUDGET = 3072
"""The steps of the first round, in which most members settle. Each further round has twice as many."""
_FIRST_TOLERANCE = 4e-3
"""For a return, as a share of the lap's extent: loose, since Newton's method is cheaper than waiting."""
_TIGHTENING = 30
"""The factor from one tolerance to the next, for a member whose return led to no attractor."""
_LEVELS = 5
"""The most tolerances. The last is then 5e-9, which is near the solver's own."""
_TOLERANCE_RTOLS = 30
"""The least tolerance for a return, as a multiple of `rtol`, since the solver's errors add up over a lap."""
_LEAST_MAP_TOLERANCE = 1e-13
"""The same for a map, which has only rounding errors."""
_NEEDLESS_LEVEL = 10
"""A tolerance this many times below the least is left out, where the others are raised to it."""

_SLOW_ESCAPE_SIZE = 1e8
"""In scales. A member that is still growing out here has diverged."""
_SLOW_ESCAPE_GROWTH = 1.5
"""It is still growing if a round takes it this many times as far. Steady motion would double its distance."""
_REPEATS = 8
"""The near returns in a row that show a member to lie on an unstable orbit. Chaos would leave it sooner."""
_LASTING = 0.25
"""The share of `max_steps` for which chaos must last."""
_BLOCK_COORDINATES = 2**19
"""The coordinates that are run and verified at once. The few members that need more go on together."""


class SettledMembers(NamedTuple):
    """Where some members ended."""

    choice: EngineChoice
    """The engine that ran them."""
    outcomes: ScanOutcomes
    params: Columns
    """Their own parameters."""


def settle(
    context: ScanContext,
    z: np.ndarray,
    params: Columns,
    cells: np.ndarray,
    advance: Callable[[int], None] | None = None,
) -> SettledMembers:
    """Take members to their attractors.

    A member runs until it nearly repeats itself, and Newton's method says whether an attractor is there. If not, it
    goes on with a tighter tolerance. One that does not repeat itself has its exponent measured, and if it is not
    chaotic it goes on with a larger budget. Chaos is then doubted in three ways.

    Args:
        context: What the members share.
        z: Their starts.
        params: Their own parameters.
        cells: The cell of each, numbered from 0. The members of one pool their evidence for chaos.
        advance: Is told how many more members have settled.
    """
    settling = _Settling(context, z, params, cells)
    choice = settling.run_rounds(advance)
    settling.doubt_repeating_chaos()
    settling.outlast_transients()
    settling.doubt_leaking_chaos()
    outcomes = settling.outcomes
    outcomes.exponent[~outcomes.is_decided] = np.nan
    return SettledMembers(choice=choice, outcomes=outcomes, params=params)


def least_tolerance(context: ScanContext) -> float:
    """The nearest return that the solver's errors allow."""
    return _TOLERANCE_RTOLS * context.settings.rtol


class _Settling:
    """Members on their way, with what each has been through."""

    def __init__(self, context: ScanContext, z: np.ndarray, params: Columns, cells: np.ndarray) -> None:
        self.context = context
        self.starts = z
        self.params = params
        self.cells = cells
        self.groups = _parameter_groups(params, len(z))
        self.tolerances = _tolerances(context)

        self.outcomes = ScanOutcomes.unknown(z)
        self.level = np.zeros(len(z), np.int8)
        """Each member's index into the tolerances."""
        self.window = np.full(len(z), FIRST_WINDOW)
        self.remoteness = np.zeros(len(z), np.float32)
        """As it was after the last round."""
        self.has_cycle = np.zeros(len(z), bool)
        self.is_stopped = np.zeros(len(z), bool)
        """Whether running on would be of no use."""
        self._next_orbit = 0

    def run_rounds(self, advance: Callable[[int], None] | None = None) -> EngineChoice:
        """Look for returns and measure exponents in turn, until the steps are used up. Returns the engine."""
        unreported = len(self.starts)

        def report() -> None:
            nonlocal unreported
            if advance is not None:
                waiting = len(self._waiting())
                advance(unreported - waiting)
                unreported = waiting

        choice = EngineChoice(engine="", reason="")
        most = self.context.settings.max_steps
        budget = float(_FIRST_BUDGET)
        spent = 0.0
        while len(self._waiting()) and spent < most:
            budget = min(budget, most - spent)
            choice = self._look_for_returns(self._waiting(), budget, report)
            self._recognise_runaways(budget)
            # Tori need more exponents, and a run that no slow spiral passes for.
            self._classify(min(budget, most / 2), tori=spent > 0)
            spent += 2 * budget
            budget *= 2
        return choice

    def doubt_repeating_chaos(self) -> None:
        """A member that lies exactly on a saddle, or on an unstable cycle in a plane, has a positive exponent too."""
        tolerance = self.tolerances[-1]
        rows = np.flatnonzero((self.outcomes.kind == CHAOTIC) & (self.level == len(self.tolerances) - 1))
        z = self.outcomes.z[rows]
        for _ in range(_REPEATS):
            if not len(rows):
                return
            criteria = self._criteria(rows, tolerance, _FIRST_BUDGET)
            report = self.context.run_to_recurrence(z, rows_of(self.params, rows), criteria, rarity=tolerance)
            rows = rows[report.repeats]
            z = report.z[report.repeats]
        self.outcomes.withdraw(rows)

    def outlast_transients(self) -> None:
        """Run each cell's chaotic members on until, together, they have lasted long since the last of them settled."""
        outcomes = self.outcomes
        most = self.context.settings.max_steps
        lasted = np.bincount(self.cells, (outcomes.kind == CHAOTIC) * _FIRST_BUDGET)
        for _ in range(int(most // _FIRST_BUDGET)):
            rows = np.flatnonzero((outcomes.kind == CHAOTIC) & (lasted[self.cells] < _LASTING * most))
            if not len(rows):
                break
            verdicts = outcomes.rows(rows)
            self.level[rows] = 0
            self._look_for_returns(rows, _FIRST_BUDGET, lambda: None)
            goes_on = outcomes.status[rows] == Status.UNDECIDED
            outcomes.put(rows[goes_on], verdicts._replace(z=outcomes.z[rows]).rows(goes_on))
            np.add.at(lasted, self.cells[rows], _FIRST_BUDGET)
            lasted[self.cells[rows[~goes_on]]] = 0

    def doubt_leaking_chaos(self) -> None:
        """Chaos with a way out is a transient, however long. Where its members would end is then unknown."""
        states, sources = ways_out(self.context, self.outcomes, self.params, self.cells)
        if not len(sources):
            return
        beyond = _Settling(self.context, states, rows_of(self.params, sources), np.arange(len(states)))
        beyond.run_rounds()
        has_left = beyond.outcomes.is_periodic | (beyond.outcomes.status == Status.DIVERGED)
        is_leaking = np.isin(self.cells, self.cells[sources[has_left]])
        self.outcomes.withdraw(is_leaking & (self.outcomes.kind == CHAOTIC))

    def _waiting(self) -> np.ndarray:
        return np.flatnonzero((self.outcomes.status == Status.UNDECIDED) & ~self.is_stopped)

    def _criteria(self, rows: np.ndarray, tolerance: float, budget: float) -> RecurrenceCriteria:
        return RecurrenceCriteria(tolerance=tolerance, window=self.window[rows], miss=np.inf, budget=budget)

    def _look_for_returns(self, rows: np.ndarray, budget: float, report: Callable[[], None]) -> EngineChoice:
        """Some members at each tolerance in turn. One whose return led to no attractor goes on at the next."""
        active = np.zeros(len(self.level), bool)
        active[rows] = True
        last = len(self.tolerances) - 1
        size = _BLOCK_COORDINATES // self.context.system.size
        for level, tolerance in enumerate(self.tolerances):
            for block in blocks_of(np.flatnonzero(active & (self.level == level)), size):
                active[block], choice = self._run_and_verify(block, tolerance, budget)
                report()
            self.level[active & (self.level == level)] = min(level + 1, last)
        return choice

    def _run_and_verify(self, rows: np.ndarray, tolerance: float, budget: float) -> tuple[np.ndarray, EngineChoice]:
        """Returns which of the members repeated themselves away from any attractor, and the engine."""
        params = rows_of(self.params, rows)
        criteria = self._criteria(rows, tolerance, budget)
        report = self.context.run_to_recurrence(self.outcomes.z[rows], params, criteria, rarity=tolerance)
        verification = Verification(self.context, params, self.groups[rows], report, tolerance)
        verification.run(np.flatnonzero(report.repeats))

        found = verification.outcomes
        has_ended = report.status != Status.OK
        found.status[has_ended] = report.status[has_ended]
        self.outcomes.put(rows, found._replace(orbit=self._next_orbit + found.orbit))
        self._next_orbit += len(rows)
        self.has_cycle[rows] |= verification.has_cycle
        # A run cut short by its steps is not at a whole period, and cannot go on.
        self.is_stopped[rows] = has_ended | (verification.is_neutral & (tolerance < _FIRST_TOLERANCE))
        self.window[rows] = np.minimum(report.window, budget / _WINDOWS_PER_BUDGET)
        return report.repeats & ~found.is_decided & ~self.is_stopped[rows], report.choice

    def _recognise_runaways(self, budget: float) -> None:
        context = self.context
        if context.system.is_map:
            return
        test = RunawayTest(
            system=context.system, settings=context.settings, params=context.shared, scales=context.sizes
        )
        rows = np.flatnonzero(self.outcomes.status == Status.UNDECIDED)
        rows = rows[test.sizes(self.outcomes.z[rows]).max(axis=1) > FAR]
        if len(rows):
            # From the start, where the steps so far are few beside those to come.
            members = context.members(self.starts[rows], rows_of(self.params, rows))
            self.outcomes.status[rows[test.of(members, budget).escapes]] = Status.DIVERGED

    def _classify(self, steps: float, *, tori: bool) -> None:
        """Measure the exponents of the members that are still waiting."""
        rows = self._waiting()
        if not len(rows):
            return
        found = classify_aperiodic(self.context, self.outcomes.z[rows], rows_of(self.params, rows), steps, tori=tori)
        # A slow spiral onto a cycle has the exponents of a torus.
        found.withdraw((found.kind == TORUS) & self.has_cycle[rows])
        self.outcomes.put(rows, found)
        self._drop_slow_escapes()

    def _drop_slow_escapes(self) -> None:
        """These would never reach the sizes at which a run stops by itself."""
        rows = self._waiting()
        before = self.remoteness[rows]
        after = self.context.remoteness(self.outcomes.z[rows])
        escapes = (before > _SLOW_ESCAPE_SIZE) & (after > _SLOW_ESCAPE_GROWTH * before)
        self.outcomes.status[rows[escapes]] = Status.DIVERGED
        self.remoteness[rows] = after


def _parameter_groups(params: Columns, count: int) -> np.ndarray:
    """A number for each member, which is equal for those with the same parameters."""
    table = np.column_stack([np.zeros(count), *(values.reshape(count, -1) for values in params.values())])
    order = np.lexsort(table.T)
    differs_from_last = np.diff(table[order], axis=0).any(axis=1)
    groups = np.empty(count, np.int64)
    groups[order] = np.cumsum(np.append(0, differs_from_last))
    return groups


def _tolerances(context: ScanContext) -> list[float]:
    """For returns, loosest first."""
    least = least_tolerance(context)
    if context.system.is_map:
        finest = context.settings.tightened(np.inf).within_rounding(context.system, context.scales).rtol
        least = max(_LEAST_MAP_TOLERANCE, _TOLERANCE_RTOLS * finest)
    ladder = [_FIRST_TOLERANCE / _TIGHTENING**level for level in range(_LEVELS)]
    useful = [max(tolerance, least) for tolerance in ladder if tolerance > least / _NEEDLESS_LEVEL]
    return useful or [least]
