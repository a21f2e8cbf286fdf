"""Labelling an ensemble: scouts discover attractors, traps catch the members, and those left scout again."""

import functools
import math
from collections.abc import Callable

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.status import Status
from dynsim.core.system import is_absent, is_present
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import FOREVER
from dynsim.engine.progress import progress_bar
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings
from dynsim.engine.sources import ArraySource, EnsembleSource, MemberSource
from dynsim.multistability.basins.audit import Audit, Verdict, aperiodic_verdict, periodic_verdict
from dynsim.multistability.basins.capture import capture_for
from dynsim.multistability.basins.screening import Screen, calibrated, cheapened
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason, explained
from dynsim.multistability.finding.variety import most_varied
from dynsim.stability.orbits.shooting import ShootingMesh

DEFAULT_MAX_STEPS = 2**17
_SCOUTS = 256
RECHECKED = 1000
_FIRST_BUDGET = 2048
_FIRST_VISITS, _MOST_VISITS = 12, 3072
_POOL = 16_384
"""The waiting members among which unusual scouts are looked for."""
_FEWEST_AUDITED = 32
"""Of each attractor's members, however small its basin."""
_MOST_CORRECTED = 2
"""If more of a sample's labels prove wrong, all members run again: without the screen, or more accurately."""
_TIGHTENINGS, _FEWEST_COMPARED = 2, 512
_VOID = ("labels were taken back",)


class BasinLabeller:
    """The label and status of `count` members, which `source` gives by index. Labels index `finder.finds`."""

    def __init__(self, finder: AttractorFinder, count: int, source: Callable[[np.ndarray], MemberSource]) -> None:
        self.finder = finder
        self.settings = finder.member_settings
        self.source = source
        self.labels = np.full(count, -1, np.int32)
        self.status = np.full(count, Status.UNDECIDED, np.int8)
        self.choice = EngineChoice("", "")
        self._random = np.random.default_rng(0)
        self.needed = self._first = int(min(_FIRST_BUDGET, self.settings.max_steps))
        """The largest step budget that has been of use."""
        self.visits = _FIRST_VISITS
        """How often a member has to pass from one trap to another on a torus or a chaotic attractor."""
        self.screen: Screen | None = None
        self.audit = Audit()
        self._corrected = 0
        self._last_pass: tuple[object, ...] | None = None
        self._revisions = len(finder.revisions)
        self._limits = finder.escape.limits

    @classmethod
    def of_states(cls, finder: AttractorFinder, z: np.ndarray) -> "BasinLabeller":
        return cls(finder, len(z), functools.partial(_listed, z))

    @classmethod
    def of_pilots(cls, finder: AttractorFinder, ensemble: Ensemble, among: np.ndarray | int) -> "BasinLabeller":
        """A survey that has run, of only the first scouts from `among` the ensemble's indices."""
        size = among if isinstance(among, int) else len(among)
        indices = np.random.default_rng(0).choice(among, min(size, _SCOUTS), replace=False)
        pilots = cls(finder, len(indices), lambda at: EnsembleSource(ensemble, indices[at]))
        with progress_bar("Finding attractors", None, shown=pilots.settings.progress):
            pilots._settle(np.arange(len(indices)))
        return pilots

    def followed_by(self, count: int, source: Callable[[np.ndarray], MemberSource]) -> "BasinLabeller":
        """A survey of other members, which starts from what this one has learnt and leaves it as it is."""
        other = BasinLabeller(self.finder.copy(), count, source)
        other.settings = self.settings.without_progress()
        other.needed = self.needed
        other.visits = self.visits
        other.choice = self.choice
        other.screen = self.screen
        return other

    def probing(self, z: np.ndarray) -> "BasinLabeller":
        return self.followed_by(len(z), functools.partial(_listed, z))

    def starts(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(self._members(indices).z)

    def counts(self) -> np.ndarray:
        """The members that have reached each find."""
        return np.bincount(self.labels + 1, minlength=len(self.finder.finds) + 1)[1:]

    def calibrate(self, sample: MemberSource) -> None:
        """Decide on a cheap first pass for the surveys that follow this one."""
        finds = self.finder.finds
        settings = self.settings.with_steps(self.needed)
        is_offset = settings.origin_of(self.finder.system).any()
        if finds and not is_offset and not any(isinstance(find.limit, SampledSet) for find in finds):
            members = sample.members(slice(None))
            self.screen = calibrated(*(self._task(s).collect(members)[0] for s in (cheapened(settings), settings)))

    def prescreen(self) -> int:
        """Label the waiting members that a cheap pass leaves in no doubt, and say how many."""
        screen = self.screen
        indices = np.flatnonzero(self.status == Status.UNDECIDED)
        if screen is None or not indices.size:
            return 0

        def sink(chunk: slice, results: Results) -> None:
            kept = screen.kept(results.reports)
            self.labels[indices[chunk][kept]] = results.reports["label"][kept]
            self.status[indices[chunk][kept]] = Status.OK

        task = self._task(cheapened(self.settings.with_steps(self.needed)), screen.deadlines.max())
        with progress_bar("Screening", len(indices), shown=self.settings.progress) as advance:
            task.stream(self.source(indices), sink, advance)
        return int(np.count_nonzero(self.labels[indices] >= 0))

    def sweep(self) -> None:
        """Run all waiting members against the traps."""
        self._forget_void_labels()
        self._last_pass = self._knowledge()
        self.capture(np.flatnonzero(self.status == Status.UNDECIDED), self.needed, "Mapping basins")

    def run(self, audited: int = _SCOUTS) -> None:
        """Label every waiting member and audit about so many, until an audit finds nothing to object to."""
        self._label_waiting()
        while self._audit(audited):
            self._label_waiting()

    def run_accurately(self, audited: int) -> None:
        """`run`, and again at tighter tolerances for as long as that mends labels, as when steps jump a narrow well."""
        self.run(audited)
        for _ in range(_TIGHTENINGS):
            if not self._gains_from_accuracy(max(audited, _FEWEST_COMPARED)):
                return
            self.settings = self.settings.tightened(100)
            self.screen = None
            self.needed = int(min(2 * self.needed, self.settings.max_steps))
            self.forget(self.labels >= 0)
            self.run(audited)

    def _gains_from_accuracy(self, count: int) -> bool:
        """Whether a sample's labels change at a hundredth of the tolerance, and mostly stay so at a hundredth of that.

        After a chaotic transient they change at random each time, and no tolerance would settle them.
        """
        if self.finder.system.is_map or not (some := self._some(self.labels >= 0, count)).size:
            return False
        tighter = self._tighter_labels(some, 100)
        changed = (tighter != self.labels[some]) & (tighter >= 0)
        if np.count_nonzero(changed) <= _MOST_CORRECTED:
            return False
        return bool(np.mean(self._tighter_labels(some[changed], 1e4) == tighter[changed]) > 0.8)

    def _tighter_labels(self, indices: np.ndarray, factor: float) -> np.ndarray:
        settings = self.settings.tightened(factor).with_steps(8 * self.needed)
        return self._task(settings).collect(self._members(indices))[0]["label"]

    def capture(self, indices: np.ndarray, budget: int, label: str | None = None) -> np.ndarray:
        """Run members against the traps, and return those that are still undecided."""
        self._forget_void_labels()
        if not indices.size:
            return indices

        def sink(chunk: slice, results: Results) -> None:
            self.labels[indices[chunk]] = results.reports["label"]
            self.status[indices[chunk]] = results.reports["status"]

        task = self._task(self.settings.with_steps(budget))
        with progress_bar(label or "", len(indices), shown=self.settings.progress and label is not None) as advance:
            self.choice = task.stream(self.source(indices), sink, advance)
        left = indices[self.status[indices] == Status.UNDECIDED]
        if len(left) < len(indices):
            self.needed = max(self.needed, budget)
        return left

    def recheck(self, count: int = RECHECKED) -> tuple[int, int]:
        """Run some labelled members again, a hundred times more accurately: how many, and how many changed.

        Chaotic transients and fractal boundaries can make a label depend on errors within the tolerance.
        """
        if self.finder.system.is_map or not (some := self._some(self.labels >= 0, count)).size:
            return 0, 0
        tighter = self._tighter_labels(some, 100)
        return len(some), int(np.count_nonzero((tighter != self.labels[some]) & (tighter >= 0)))

    def undecided_reason(self) -> str:
        return explained(self.open_gaps()) if (self.status == Status.UNDECIDED).any() else ""

    def open_gaps(self) -> set[UndecidedReason]:
        if not (some := np.flatnonzero(self.status == Status.UNDECIDED)).size:
            return set()
        gaps = self.finder.gaps
        # With every species present, only ever longer stays at saddles lead to one that could be invaded.
        if UndecidedReason.INVADABLE in gaps and not any(
            is_absent(self.starts(part)).any() for part in np.array_split(some, 1 + len(some) // 2**16)
        ):
            gaps = gaps - {UndecidedReason.INVADABLE} | {UndecidedReason.HETEROCLINIC}
        return gaps

    def _label_waiting(self) -> None:
        """Alternate between scouts and all waiting members, until scouts stop getting anywhere."""
        self._forget_void_labels()
        is_thorough = False
        while (pilots := self._pilots(is_thorough)).size:
            known = len(self.finder.finds)
            revisions = self._revisions
            with progress_bar("Finding attractors", None, shown=self.settings.progress):
                self._settle(pilots)
            self._forget_void_labels()
            # While scouts still find many attractors, many members would spend their whole budget in vain.
            if len(np.unique(self.labels[pilots][self.labels[pilots] >= known])) > _SCOUTS // 32:
                continue
            were_all = len(pilots) < _SCOUTS and self._revisions == revisions and self._last_pass != _VOID
            # A round that taught nothing new would only repeat the last pass over the waiting members.
            is_fruitless = self._knowledge() == self._last_pass
            if were_all or (is_fruitless and is_thorough):
                return
            is_thorough = is_fruitless
            if not is_fruitless:
                self.sweep()

    def _pilots(self, is_thorough: bool) -> np.ndarray:
        """Waiting members at random, or else those whose ends are least alike: a rare fate may hide among them."""
        waiting = self.status == Status.UNDECIDED
        if not is_thorough:
            return self._some(waiting, _SCOUTS)
        if not (pool := self._some(waiting, _POOL)).size:
            return pool
        reports = self._reports(pool, self.needed)
        system = self.finder.system
        propagator = self.finder.propagator
        places = system.embedded(
            np.where(is_present(reports["z"]), reports["z"] - propagator.origin, 0), propagator.scales
        )
        return pool[most_varied(np.column_stack([places, np.log(reports["t"] + 1e-300)]), _SCOUTS)]

    def _knowledge(self) -> tuple[object, ...]:
        return int(np.count_nonzero(self.counts())), self.needed, self._revisions, self._limits.tolist()

    def _forget_void_labels(self) -> None:
        """Send back the members of any trap that has shrunk, and the diverged ones if the limit for that has risen."""
        finder = self.finder
        revised = finder.revisions[self._revisions :]
        limits = finder.escape.limits
        void = np.isin(self.labels, revised) if revised else np.zeros(1, bool)
        if (limits > self._limits).any():
            void = void | (self.status == Status.DIVERGED)
        self._revisions = len(finder.revisions)
        self._limits = limits
        if void.any():
            self.forget(void)

    def forget(self, members: np.ndarray) -> None:
        """Make these members wait for a label again."""
        self.labels[members] = -1
        self.status[members] = Status.UNDECIDED
        self._last_pass = _VOID

    def _settle(self, pilots: np.ndarray) -> None:
        """Take the scouts to attractors, known or new, with ever more steps up to `max_steps`."""
        budget = self._first
        finder = self.finder
        if finder.finds:
            pilots = self.capture(pilots, budget)
        while pilots.size:
            is_last = budget >= self.settings.max_steps
            found = finder.explore(self.starts(pilots), budget // 2)
            stuck = finder.pilots_at_rest and finder.gaps & {
                UndecidedReason.SADDLE,
                UndecidedReason.INVADABLE,
                UndecidedReason.HETEROCLINIC,
            }
            before = pilots.size
            pilots = self.capture(pilots, budget)
            # An attractor that no scout reaches is no progress.
            if not (found and pilots.size < before) and pilots.size and (is_last or budget > self._first):
                found = finder.explore_aperiodic(budget // 2)
                pilots = self.capture(pilots, budget) if found else pilots
            if found and pilots.size < before:
                continue
            if is_last or (stuck and budget > self._first):
                return
            budget = int(min(4 * budget, self.settings.max_steps))
            pilots = self.capture(pilots, budget) if finder.finds else pilots

    def _audit(self, count: int) -> bool:
        """Follow a sample without traps, and mend whatever it contradicts. True if labels have to be given again."""
        finder = self.finder
        counts = self.counts()
        confirmed = 0
        contradicted = self._audit_escapes()
        for index in np.flatnonzero(counts).tolist():
            share = math.ceil(count * counts[index] / counts.sum())
            verdict = self._verdict(index, self._some(self.labels == index, max(share, _FEWEST_AUDITED)))
            confirmed = confirmed + verdict.confirmed
            contradicted = contradicted + len(verdict.strays)
            if len(verdict.strays):
                self._distrust(index)
            if len(verdict.ends) and not finder.explore(verdict.ends, _FIRST_BUDGET) and len(verdict.strays):
                finder.explore_aperiodic(_FIRST_BUDGET)
        corrected = self._corrected
        self._corrected = 0
        self.audit = Audit(confirmed, self.audit.contradicted + contradicted + corrected)
        labelled = np.count_nonzero(self.status != Status.UNDECIDED)
        if self.screen is not None and corrected > _MOST_CORRECTED:
            self.screen = None
            self.forget(self.labels >= 0)
        self._forget_void_labels()
        return bool(contradicted or np.count_nonzero(self.status != Status.UNDECIDED) < labelled)

    def _verdict(self, index: int, members: np.ndarray) -> Verdict:
        find = self.finder.finds[index]

        def entries(rows: np.ndarray) -> np.ndarray:
            reports = self._reports(members[rows], max(self.needed, _FIRST_BUDGET))
            self._correct(members[rows], reports)
            return np.where(reports["label"][:, None] == index, reports["z"].astype(float), np.nan)

        if isinstance(find.limit, SampledSet):
            entered = entries(np.arange(min(len(members), _SCOUTS)))
            return aperiodic_verdict(find.limit, entered[np.isfinite(entered).all(axis=1)])
        if not find.traps:
            return Verdict(0, *np.empty((2, 0, self.finder.system.size)))
        budget = max(self.needed, _FIRST_BUDGET)
        return periodic_verdict(find, self.finder.settings, self.starts(members), entries, budget)

    def _correct(self, members: np.ndarray, reports: dict[str, np.ndarray]) -> None:
        """Replace labels that a full run does not repeat, as one from the screen may not."""
        differs = (reports["status"] != Status.UNDECIDED) & (reports["label"] != self.labels[members])
        self.labels[members[differs]] = reports["label"][differs]
        self.status[members[differs]] = reports["status"][differs]
        self._corrected += int(np.count_nonzero(differs))

    def _distrust(self, index: int) -> None:
        """Make a find's traps harder to enter, since one of them has caught a stray."""
        find = self.finder.finds[index]
        if isinstance(find.limit, ShootingMesh):
            self.finder.shrink(index, find.traps[0].radius / 4)
        elif self.visits < _MOST_VISITS:
            self.visits *= 4
            self.forget(self.labels == index)
        else:
            self.finder.revise(index, [], UndecidedReason.RIDDLED)

    def _audit_escapes(self) -> int:
        """Raise a lowered limit for divergence if some of the members that passed it do not run away. How many?"""
        finder = self.finder
        if not finder.escape.is_lowered or not (some := self._some(self.status == Status.DIVERGED, _SCOUTS)).size:
            return 0
        reports = self._reports(some, self.needed)
        sizes = finder.runaways.sizes(reports["z"].astype(float))
        rows = np.flatnonzero((sizes >= 0.99 * finder.escape.limits).any(axis=1))
        for steps in (_FIRST_BUDGET, 8 * _FIRST_BUDGET):
            if len(rows):
                members = Member(reports["t"][rows], reports["z"][rows].astype(float))
                rows = rows[~finder.runaways.of(members, steps).escapes]
        if len(rows):
            finder.escape = finder.escape.clear_of(np.where(sizes[rows] >= 0.99 * self._limits, sizes[rows], 0))
        return len(rows)

    def _reports(self, indices: np.ndarray, budget: float) -> dict[str, np.ndarray]:
        """What becomes of some members, without noting it."""
        return self._task(self.settings.with_steps(budget)).collect(self._members(indices))[0]

    def _some(self, among: np.ndarray, count: int) -> np.ndarray:
        indices = np.flatnonzero(among)
        return self._random.choice(indices, min(len(indices), count), replace=False)

    def _members(self, indices: np.ndarray) -> Member:
        return self.source(indices).members(slice(None))

    def _task(self, settings: Settings, until: float = FOREVER) -> Task:
        finder = self.finder
        traps = [find.traps for find in finder.finds]
        escape = finder.escape.coordinates(finder.system, finder.runaways.scales)
        observer, observed = capture_for(finder.system, traps, finder.scales, escape, self.visits, until)
        return Task(
            equations=Equations(finder.system),
            observer=observer,
            settings=settings,
            params=finder.propagator.params,
            observed=observed,
        )


def _listed(z: np.ndarray, indices: np.ndarray) -> MemberSource:
    return ArraySource(Member(np.zeros(len(indices)), z[indices]))
