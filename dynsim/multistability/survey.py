"""Labelling an ensemble: scouts discover attractors, traps catch the members, and those left scout again."""

import functools
from collections.abc import Callable

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.status import Status
from dynsim.core.system import ABSENT
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import FOREVER
from dynsim.engine.progress import progress_bar
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.selection import Choice
from dynsim.engine.settings import Settings
from dynsim.engine.sources import Drawn, Listed, Source
from dynsim.multistability.aperiodic.cloud import BRIEF, PATIENT, Cloud
from dynsim.multistability.capture import capture_for
from dynsim.multistability.discovery import Discovery
from dynsim.multistability.gaps import Gap, explained
from dynsim.multistability.screening import Screen, calibrated, cheapened

DEFAULT_MAX_STEPS = 2**17
_SCOUTS = 256
RECHECKED = 1000
_FIRST_BUDGET = 2048
_FIRST_VISITS, _MOST_VISITS = 12, 3072


class Survey:
    """The label and status of `count` members, which `source` gives by index. Labels index `discovery.finds`."""

    def __init__(
        self, discovery: Discovery, settings: Settings, count: int, source: Callable[[np.ndarray], Source]
    ) -> None:
        self.discovery, self.settings, self.source = discovery, settings, source
        self.labels = np.full(count, -1, np.int32)
        self.status = np.full(count, Status.UNDECIDED, np.int8)
        self.choice, self._random = Choice("", ""), np.random.default_rng(0)
        self.needed = self._first = int(min(_FIRST_BUDGET, settings.max_steps))
        """The largest step budget that has been of use."""
        self.visits = _FIRST_VISITS
        """How often a member has to pass from one trap to another on a torus or a chaotic attractor."""
        self.screen: Screen | None = None
        self._last_pass: tuple[int, int] | None = None

    @classmethod
    def of_states(cls, discovery: Discovery, settings: Settings, z: np.ndarray) -> "Survey":
        return cls(discovery, settings, len(z), functools.partial(_listed, z))

    @classmethod
    def of_scouts(
        cls, discovery: Discovery, settings: Settings, ensemble: Ensemble, among: np.ndarray | int
    ) -> "Survey":
        """A survey that has run, of only the first scouts from `among` the ensemble's indices."""
        size = among if isinstance(among, int) else len(among)
        indices = np.random.default_rng(0).choice(among, min(size, _SCOUTS), replace=False)
        scouts = cls(discovery, settings, len(indices), lambda at: Drawn(ensemble, indices[at]))
        with progress_bar("Finding attractors", None, shown=settings.progress):
            scouts._settle(np.arange(len(indices)))
        return scouts

    def followed_by(self, count: int, source: Callable[[np.ndarray], Source]) -> "Survey":
        """A survey of other members, which starts from what this one has learnt and leaves it as it is."""
        other = Survey(self.discovery.copy(), self.settings.without_progress(), count, source)
        other.needed, other.visits, other.choice, other.screen = self.needed, self.visits, self.choice, self.screen
        return other

    def probing(self, z: np.ndarray) -> "Survey":
        return self.followed_by(len(z), functools.partial(_listed, z))

    def starts(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray(self._members(indices).z)

    def counts(self) -> np.ndarray:
        """The members that have reached each find."""
        return np.bincount(self.labels + 1, minlength=len(self.discovery.finds) + 1)[1:]

    def calibrate(self, sample: Source) -> None:
        """Decide on a cheap first pass for the surveys that follow this one."""
        finds, settings = self.discovery.finds, self.settings.with_steps(self.needed)
        if finds and not any(isinstance(find.limit, Cloud) for find in finds):
            members = sample.members(slice(None))
            self.screen = calibrated(*(self._task(s).collect(members)[0] for s in (cheapened(settings), settings)))

    def prescreen(self) -> int:
        """Label the waiting members that a cheap pass leaves in no doubt, and say how many."""
        screen, indices = self.screen, np.flatnonzero(self.status == Status.UNDECIDED)
        if screen is None or not indices.size:
            return 0

        def sink(chunk: slice, results: Results) -> None:
            kept = screen.kept(results.reports)
            self.labels[indices[chunk][kept]], self.status[indices[chunk][kept]] = (
                results.reports["label"][kept],
                Status.OK,
            )

        task = self._task(cheapened(self.settings.with_steps(self.needed)), screen.deadlines.max())
        with progress_bar("Screening", len(indices), shown=self.settings.progress) as advance:
            task.stream(self.source(indices), sink, advance)
        return int(np.count_nonzero(self.labels[indices] >= 0))

    def sweep(self) -> None:
        """Run all waiting members against the traps."""
        self._last_pass = self._knowledge()
        self.capture(np.flatnonzero(self.status == Status.UNDECIDED), self.needed, "Mapping basins")

    def run(self) -> None:
        """Label every waiting member, and again those of any aperiodic attractor whose traps caught a stray."""
        self._label_waiting()
        while (doubted := self._audit()).any():
            self.labels[doubted], self.status[doubted], self.visits = -1, Status.UNDECIDED, 4 * self.visits
            self._last_pass = None
            if self.visits > _MOST_VISITS:
                self.discovery.gaps.add(Gap.RIDDLED)
                return
            self._label_waiting()

    def capture(self, indices: np.ndarray, budget: int, label: str | None = None) -> np.ndarray:
        """Run members against the traps, and return those that are still undecided."""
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
        if self.discovery.system.is_map or not (some := self._some(self.labels >= 0, count)).size:
            return 0, 0
        tighter = self.settings.tightened(100).with_steps(8 * self.needed)
        reports, _, _ = self._task(tighter).collect(self._members(some))
        return len(some), int(np.count_nonzero((reports["label"] != self.labels[some]) & (reports["label"] >= 0)))

    def undecided_reason(self) -> str:
        return explained(self.open_gaps()) if (self.status == Status.UNDECIDED).any() else ""

    def open_gaps(self) -> set[Gap]:
        if not (some := np.flatnonzero(self.status == Status.UNDECIDED)).size:
            return set()
        gaps = self.discovery.gaps
        # With every species present, only ever longer stays at saddles lead to one that could be invaded.
        if Gap.INVADABLE in gaps and not any(
            (self.starts(part) <= ABSENT / 2).any() for part in np.array_split(some, 1 + len(some) // 2**16)
        ):
            gaps = gaps - {Gap.INVADABLE} | {Gap.HETEROCLINIC}
        return gaps

    def _label_waiting(self) -> None:
        """Alternate between scouts and all waiting members, until scouts stop getting anywhere."""
        while (scouts := self._some(self.status == Status.UNDECIDED, _SCOUTS)).size:
            known = len(self.discovery.finds)
            with progress_bar("Finding attractors", None, shown=self.settings.progress):
                self._settle(scouts)
            # While scouts still find many attractors, many members would spend their whole budget in vain.
            if len(np.unique(self.labels[scouts][self.labels[scouts] >= known])) > _SCOUTS // 32:
                continue
            # A round that taught nothing new would only repeat the last pass over the waiting members.
            if len(scouts) < _SCOUTS or self._knowledge() == self._last_pass:
                return
            self.sweep()

    def _knowledge(self) -> tuple[int, int]:
        return int(np.count_nonzero(self.counts())), self.needed

    def _settle(self, scouts: np.ndarray) -> None:
        """Take the scouts to attractors, known or new, with ever more steps up to `max_steps`."""
        budget, discovery = self._first, self.discovery
        if discovery.finds:
            scouts = self.capture(scouts, budget)
        while scouts.size:
            is_last = budget >= self.settings.max_steps
            found = discovery.explore(self.starts(scouts), budget // 2)
            stuck = discovery.scouts_at_rest and discovery.gaps & {Gap.SADDLE, Gap.INVADABLE, Gap.HETEROCLINIC}
            before, scouts = scouts.size, self.capture(scouts, budget)
            # An attractor that no scout reaches is no progress.
            if not (found and scouts.size < before) and scouts.size and (is_last or budget > self._first):
                found = discovery.explore_aperiodic(budget // 2)
                scouts = self.capture(scouts, budget) if found else scouts
            if found and scouts.size < before:
                continue
            if is_last or (stuck and budget > self._first):
                return
            budget = int(min(4 * budget, self.settings.max_steps))
            scouts = self.capture(scouts, budget) if discovery.finds else scouts

    def _audit(self) -> np.ndarray:
        """The members of every aperiodic attractor from which some of a sample went on to something else."""
        doubted = np.zeros(len(self.labels), bool)
        for index, find in enumerate(self.discovery.finds[:]):
            if isinstance(find.limit, Cloud) and (some := self._some(self.labels == index, _SCOUTS)).size:
                reports, _, _ = self._task(self.settings.with_steps(self.needed)).collect(self._members(some))
                arrived, ends = find.limit.follow(
                    reports["z"][reports["label"] == index].astype(float), BRIEF + PATIENT
                )
                strays = ends[~arrived]
                if len(kept := strays[np.isfinite(strays).all(axis=1)]):
                    # One that merely looks unusual, or that rounding holds on a saddle, has neighbours that return.
                    near = find.limit.sampler.kicked(np.repeat(kept[:8], 16, axis=0), 0)
                    if len(kept) == len(strays) and find.limit.follow(near, PATIENT)[0].reshape(-1, 16).any(1).all():
                        continue
                    if not self.discovery.explore(kept, _FIRST_BUDGET):
                        self.discovery.explore_aperiodic(_FIRST_BUDGET)
                doubted |= (self.labels == index) & bool(len(strays))
        return doubted

    def _some(self, among: np.ndarray, count: int) -> np.ndarray:
        indices = np.flatnonzero(among)
        return self._random.choice(indices, min(len(indices), count), replace=False)

    def _members(self, indices: np.ndarray) -> Member:
        return self.source(indices).members(slice(None))

    def _task(self, settings: Settings, until: float = FOREVER) -> Task:
        discovery = self.discovery
        traps = [find.traps for find in discovery.finds]
        observer, observed = capture_for(discovery.system, traps, discovery.units, self.visits, until)
        return Task(Equations(discovery.system), observer, settings, discovery.propagator.params, observed)


def _listed(z: np.ndarray, indices: np.ndarray) -> Source:
    return Listed(Member(np.zeros(len(indices)), z[indices]))
