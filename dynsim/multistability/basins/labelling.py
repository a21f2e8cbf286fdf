"""Labelling an ensemble: pilot trajectories find attractors, traps catch the members, and the rest supply pilots."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.state_space import is_absent, is_present
from dynsim.core.status import Status
from dynsim.engine.job import Member
from dynsim.engine.observers import FOREVER
from dynsim.engine.progress import progress_bar
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings
from dynsim.engine.sources import ArraySource, EnsembleSource, MemberSource
from dynsim.multistability.basins.capture import NO_LABEL, Reports, capture_task
from dynsim.multistability.basins.screening import Screen, calibrated, cheapened
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.multistability.finding.variety import most_varied

PILOTS = 256
"""The pilot trajectories of one round. So many will most likely meet every basin that holds a few percent."""
FIRST_BUDGET = 2048
"""The steps that pilots get at first: few, so that an easy model is not followed for long."""
_BUDGET_GROWTH = 4
"""From one try to the next. All the earlier tries together then cost a third of the last."""
_FIRST_VISITS = 12
"""The passages between its recurrence regions after which an aperiodic attractor takes a member, until an audit
asks for more. A trajectory that only passes by makes few."""
_MANY_NEW_ATTRACTORS = PILOTS // 32
"""A round of pilots that reaches more new attractors than this has probably left others unfound."""
_POOL = 16_384
"""The most waiting members among which unusual pilots are looked for, since each has to be run for that."""
_STARTS_AT_ONCE = 2**16
"""Limits the memory for looking through the starts of all undecided members."""
_LEAST_TIME = 1e-300
"""Keeps the logarithm of a member's time finite."""
_AT_SADDLES = frozenset({UndecidedReason.SADDLE, UndecidedReason.INVADABLE, UndecidedReason.HETEROCLINIC})

SourceByIndex = Callable[[np.ndarray], MemberSource]


class _Knowledge(NamedTuple):
    """All that could make one sweep over the waiting members end otherwise than another."""

    attractors_reached: int
    step_budget: int
    revisions: int
    escape_limits: list[float]


class BasinLabeller:
    """Labels members with the attractors that they reach. Its outcome is `labels`, `status` and `choice`.

    Args:
        finder: Has the attractors, and is given any new ones.
        count: The number of members.
        source: Gives the members by their indices.

    Attributes:
        labels: Each member's index into `finder.attractors`, or `NO_LABEL`.
        status: Each member's. One that is `UNDECIDED` is waiting for a label.
        step_budget: The largest number of steps that has been of use.
        visits: How often a member has to pass from one trap to another on a torus or a chaotic attractor.
        screen: The cheap first pass, if there is to be one.
    """

    def __init__(self, finder: AttractorFinder, count: int, source: SourceByIndex) -> None:
        self.finder = finder
        self.settings = finder.member_settings
        self.source = source
        self.labels = np.full(count, NO_LABEL, np.int32)
        self.status = np.full(count, Status.UNDECIDED, np.int8)
        self._labelled_by: EngineChoice | None = None

        self._first_budget = int(min(FIRST_BUDGET, self.settings.max_steps))
        self.step_budget = self._first_budget
        self.visits = _FIRST_VISITS
        self.screen: Screen | None = None
        self._random = np.random.default_rng(0)

        self._revisions_at_start = len(finder.revisions)
        self._revisions_heeded = len(finder.revisions)
        self._escape_limits_heeded = finder.escape.limits
        self._knowledge_at_sweep: _Knowledge | None = None
        self._has_forgotten_since_sweep = False

    @classmethod
    def of_states(cls, finder: AttractorFinder, z: np.ndarray) -> Self:
        """For members that start from the coordinates `z` at t = 0."""
        return cls(finder, len(z), source_of_states(z))

    @classmethod
    def without_members(cls, finder: AttractorFinder) -> Self:
        """One for others to follow, which knows only what the finder does."""
        return cls.of_states(finder, np.empty((0, finder.system.size)))

    @classmethod
    def of_pilots(cls, finder: AttractorFinder, ensemble: Ensemble, among: np.ndarray | int) -> Self:
        """One that has labelled a first round of pilots, drawn from `among`: the ensemble's indices, or its size."""
        size = among if isinstance(among, int) else len(among)
        indices = np.random.default_rng(0).choice(among, min(size, PILOTS), replace=False)
        pilots = cls(finder, len(indices), lambda rows: EnsembleSource(ensemble, indices[rows]))
        pilots._settle(np.arange(len(indices)))
        return pilots

    def followed_by(self, count: int, source: SourceByIndex, *, shares_finder: bool = False) -> "BasinLabeller":
        """A labeller of other members, which starts from what this one has learnt and shows no progress.

        Args:
            count: The number of its members.
            source: Gives them by their indices.
            shares_finder: Whether what it finds is added to this one's finder, or to a copy.
        """
        other = BasinLabeller(self.finder if shares_finder else self.finder.copy(), count, source)
        other.settings = self.settings.without_progress()
        other.step_budget = self.step_budget
        other.visits = self.visits
        other.screen = self.screen
        other._labelled_by = self._labelled_by
        return other

    @property
    def choice(self) -> EngineChoice:
        """The engine that gave the labels. If no member had to run, the one that verified the attractors."""
        return self._labelled_by or self.finder.propagator.choice

    @property
    def revised_labels(self) -> list[int]:
        """The attractors whose traps have proved too large since this labeller was made."""
        return self.finder.revisions[self._revisions_at_start :]

    def counts(self) -> np.ndarray:
        """The members that have reached each attractor."""
        return np.bincount(self.labels + 1, minlength=len(self.finder.attractors) + 1)[1:]

    def waiting(self) -> np.ndarray:
        return np.flatnonzero(self.status == Status.UNDECIDED)

    def starts(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(self._members(indices).z)

    def draw(self, among: np.ndarray, count: int) -> np.ndarray:
        """The indices of up to `count` members, at random and in random order, for which `among` is true."""
        indices = np.flatnonzero(among)
        return self._random.choice(indices, min(len(indices), count), replace=False)

    def reports(self, indices: np.ndarray, settings: Settings) -> Reports:
        """What becomes of some members under these settings. Their labels stay as they are."""
        reports, _, _ = self._task(settings).collect(self._members(indices))
        return reports

    def undecided_reasons(self) -> set[UndecidedReason]:
        """What has kept the waiting members from an attractor."""
        waiting = self.waiting()
        if not waiting.size:
            return set()
        reasons = self.finder.undecided_reasons
        if UndecidedReason.INVADABLE in reasons and not self._any_lacks_a_species(waiting):
            # With every species present, only ever longer stays at saddles lead to one that could be invaded.
            return (reasons - {UndecidedReason.INVADABLE}) | {UndecidedReason.HETEROCLINIC}
        return reasons

    def calibrate_screen(self, sample: MemberSource) -> None:
        """Decide on a cheap first pass for the labellers that follow this one."""
        attractors = self.finder.attractors
        settings = self.settings.with_steps(self.step_budget)
        is_offset = settings.origin_of(self.finder.system).any()
        has_aperiodic = any(isinstance(verified.limit, SampledSet) for verified in attractors)
        if not attractors or is_offset or has_aperiodic:
            return
        members = sample.members(slice(None))
        cheap, _, _ = self._task(cheapened(settings)).collect(members)
        accurate, _, _ = self._task(settings).collect(members)
        self.screen = calibrated(cheap, accurate)

    def prescreen(self) -> int:
        """Label the waiting members that a cheap pass leaves in no doubt, and say how many."""
        screen = self.screen
        indices = self.waiting()
        if screen is None or not indices.size:
            return 0

        def sink(chunk: slice, results: Results) -> None:
            kept = screen.kept(results.reports)
            members = indices[chunk][kept]
            self.labels[members] = results.reports["label"][kept]
            self.status[members] = Status.OK

        task = self._task(cheapened(self.settings.with_steps(self.step_budget)), until=screen.deadlines.max())
        with progress_bar("Screening", len(indices), shown=self.settings.progress) as advance:
            task.stream(self.source(indices), sink, advance)
        return int(np.count_nonzero(self.labels[indices] >= 0))

    def capture(self, indices: np.ndarray, budget: int, title: str = "") -> np.ndarray:
        """Run members against the traps, and return those that are still undecided.

        Args:
            indices: The members.
            budget: The steps that each may take.
            title: Of a progress bar, if there is to be one.
        """
        self.forget_void_labels()
        if not indices.size:
            return indices

        def sink(chunk: slice, results: Results) -> None:
            self.labels[indices[chunk]] = results.reports["label"]
            self.status[indices[chunk]] = results.reports["status"]

        task = self._task(self.settings.with_steps(budget))
        with progress_bar(title, len(indices), shown=self.settings.progress and bool(title)) as advance:
            self._labelled_by = task.stream(self.source(indices), sink, advance)

        undecided = indices[self.status[indices] == Status.UNDECIDED]
        if len(undecided) < len(indices):
            self.step_budget = max(self.step_budget, budget)
        return undecided

    def sweep(self) -> None:
        """Run all waiting members against the traps."""
        self.forget_void_labels()
        self._knowledge_at_sweep = self._knowledge()
        self._has_forgotten_since_sweep = False
        self.capture(self.waiting(), self.step_budget, "Mapping basins")

    def label_waiting(self) -> None:
        """Alternate between pilots and all waiting members, until pilots stop getting anywhere."""
        self.forget_void_labels()
        is_last_resort = False
        while True:
            pilots = self._unusual_pilots() if is_last_resort else self.draw(self.status == Status.UNDECIDED, PILOTS)
            if not pilots.size:
                return
            known = len(self.finder.attractors)
            revisions = self._revisions_heeded
            self._settle(pilots)
            self.forget_void_labels()

            # While pilots still find many attractors, many members would spend their whole budget in vain.
            labels = self.labels[pilots]
            if len(np.unique(labels[labels >= known])) > _MANY_NEW_ATTRACTORS:
                continue
            labels_stand = self._revisions_heeded == revisions and not self._has_forgotten_since_sweep
            if len(pilots) < PILOTS and labels_stand:
                return

            # A round that taught nothing new would only repeat the last sweep.
            is_fruitless = self._knowledge() == self._knowledge_at_sweep
            if is_fruitless and is_last_resort:
                return
            is_last_resort = is_fruitless
            if not is_fruitless:
                self.sweep()

    def forget(self, members: np.ndarray) -> None:
        """Make these members wait for a label again."""
        self.labels[members] = NO_LABEL
        self.status[members] = Status.UNDECIDED
        self._knowledge_at_sweep = None
        self._has_forgotten_since_sweep = True

    def forget_void_labels(self) -> None:
        """Send back the members of any trap that has shrunk, and the diverged ones if the limit for that has risen."""
        revised = self.finder.revisions[self._revisions_heeded :]
        limits = self.finder.escape.limits
        is_void = np.isin(self.labels, revised) if revised else np.zeros(1, bool)
        if (limits > self._escape_limits_heeded).any():
            is_void = is_void | (self.status == Status.DIVERGED)
        self._revisions_heeded = len(self.finder.revisions)
        self._escape_limits_heeded = limits
        if is_void.any():
            self.forget(is_void)

    def _settle(self, pilots: np.ndarray) -> None:
        """Take the pilots to attractors, known or new, with ever more steps up to `max_steps`."""
        finder = self.finder
        budget = self._first_budget
        with progress_bar("Finding attractors", None, shown=self.settings.progress):
            while True:
                if finder.attractors:
                    pilots = self.capture(pilots, budget)
                pilots, are_stuck = self._explore(pilots, budget)
                if not pilots.size or are_stuck or budget >= self.settings.max_steps:
                    return
                budget = int(min(_BUDGET_GROWTH * budget, self.settings.max_steps))

    def _explore(self, pilots: np.ndarray, budget: int) -> tuple[np.ndarray, bool]:
        """Look for attractors while new ones take pilots. Returns those left, and whether saddles hold them."""
        finder = self.finder
        is_retry = budget > self._first_budget
        # Examining a torus or chaos is costly, so plain convergence gets a second budget first if there is one.
        may_be_aperiodic = is_retry or budget >= self.settings.max_steps
        while pilots.size:
            before = pilots.size
            found = finder.explore(self.starts(pilots), budget // 2)
            are_at_saddles = finder.pilots_at_rest and bool(finder.undecided_reasons & _AT_SADDLES)
            pilots = self.capture(pilots, budget)
            # An attractor that no pilot reaches is no progress.
            if found and pilots.size < before:
                continue
            if pilots.size and may_be_aperiodic and finder.explore_aperiodic(budget // 2):
                pilots = self.capture(pilots, budget)
                if pilots.size < before:
                    continue
            return pilots, are_at_saddles and is_retry
        return pilots, False

    def _unusual_pilots(self) -> np.ndarray:
        """The waiting members whose ends are least alike: a rare attractor may hide among them."""
        pool = self.draw(self.status == Status.UNDECIDED, _POOL)
        if not pool.size:
            return pool
        reports = self.reports(pool, self.settings.with_steps(self.step_budget))
        propagator = self.finder.propagator
        offsets = np.where(is_present(reports["z"]), reports["z"] - propagator.origin, 0)
        ends = self.finder.system.embedded(offsets, propagator.scales)
        log_times = np.log(reports["t"] + _LEAST_TIME)
        return pool[most_varied(np.column_stack([ends, log_times]), PILOTS)]

    def _knowledge(self) -> _Knowledge:
        return _Knowledge(
            attractors_reached=int(np.count_nonzero(self.counts())),
            step_budget=self.step_budget,
            revisions=self._revisions_heeded,
            escape_limits=self._escape_limits_heeded.tolist(),
        )

    def _any_lacks_a_species(self, indices: np.ndarray) -> bool:
        parts = np.array_split(indices, 1 + len(indices) // _STARTS_AT_ONCE)
        return any(is_absent(self.starts(part)).any() for part in parts)

    def _members(self, indices: np.ndarray) -> Member:
        return self.source(indices).members(slice(None))

    def _task(self, settings: Settings, until: float = FOREVER) -> Task:
        return capture_task(self.finder, settings, visits=self.visits, until=until)


def source_of_states(z: np.ndarray) -> SourceByIndex:
    """Members that start from the coordinates `z` at t = 0."""
    return functools.partial(_rows_as_members, z)


def _rows_as_members(z: np.ndarray, indices: np.ndarray) -> MemberSource:
    return ArraySource(Member(t=np.zeros(len(indices)), z=z[indices]))
