"""Labelling an ensemble: scouts discover attractors, traps catch the members, and those left scout again."""

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.status import Status
from dynsim.engine.equations import Equations
from dynsim.engine.progress import progress_bar
from dynsim.engine.scheduler import Results, Task
from dynsim.engine.selection import Choice
from dynsim.engine.settings import Settings
from dynsim.multistability.capture import capture_for
from dynsim.multistability.discovery import Discovery
from dynsim.simulation.bulk import members_at

DEFAULT_MAX_STEPS = 2**17
_SCOUTS = 256
_RECHECKED = 1000
_FIRST_BUDGET = 2048

_REASONS = {
    "neutral": "some lie on neutral orbits, which neither attract nor repel",
    "saddle": "some end on a saddle, as a start exactly on a basin boundary or with a species missing can",
}
_OTHER_REASONS = (
    "they may be chaotic or quasiperiodic; if they are slow, raise max_steps; if stiff, try an implicit solver"
)


class Survey:
    """The label and status of each member. Labels index `discovery.finds`."""

    def __init__(self, ensemble: Ensemble, settings: Settings) -> None:
        self.ensemble, self._random = ensemble, np.random.default_rng(0)
        self.labels = np.full(ensemble.count, -1, np.int32)
        self.status = np.full(ensemble.count, Status.UNDECIDED, np.int8)
        self.units = self._units()
        self.settings = settings.with_units(self.units)
        self.discovery = Discovery(ensemble.model, self.settings, self.units)
        self.choice = Choice("", "")
        self._needed = self._first = int(min(_FIRST_BUDGET, settings.max_steps))

    def run(self) -> None:
        """Alternate between scouts and all waiting members, until scouts stop getting anywhere."""
        last_pass = None
        while (scouts := self._scouts()).size:
            known = len(self.discovery.finds)
            with progress_bar("Finding attractors", None, shown=self.settings.progress):
                self._settle(scouts)
            # While scouts still find many attractors, many members would spend their whole budget in vain.
            if len(self.discovery.finds) - known > _SCOUTS // 32:
                continue
            # A round that taught nothing new would only repeat the last pass over the waiting members.
            state = (len(self.discovery.finds), self._needed)
            if len(scouts) < _SCOUTS or state == last_pass:
                return
            last_pass = state
            self._capture(np.flatnonzero(self.status == Status.UNDECIDED), self._needed, "Mapping basins")

    def recheck(self) -> tuple[int, int]:
        """Run some labelled members again, a hundred times more accurately: how many, and how many changed.

        Chaotic transients and fractal boundaries can make a label depend on errors within the tolerance.
        """
        labelled = np.flatnonzero(self.labels >= 0)
        if self.ensemble.system.is_map or not labelled.size:
            return 0, 0
        some = self._random.choice(labelled, min(len(labelled), _RECHECKED), replace=False)
        tighter = self.settings.tightened(100).with_steps(8 * self._needed)
        reports, _, _ = self._task(tighter).collect(members_at(self.ensemble, some))
        return len(some), int(np.count_nonzero((reports["label"] != self.labels[some]) & (reports["label"] >= 0)))

    def undecided_reason(self) -> str:
        if not (self.status == Status.UNDECIDED).any():
            return ""
        causes = [text for kind, text in _REASONS.items() if kind in self.discovery.rejected]
        return "; ".join(["they reached no stable equilibrium or cycle", *(causes or [_OTHER_REASONS])])

    def _units(self) -> np.ndarray:
        ensemble = self.ensemble
        some = self._random.choice(ensemble.count, min(ensemble.count, 1024), replace=False)
        sizes = np.abs(ensemble.take(some)[0]).max(axis=0)
        boxes = [np.abs(ensemble.model.box.get(name, 0.0)).max() for name in ensemble.system.states]
        return ensemble.system.units(np.maximum(sizes, boxes))

    def _scouts(self) -> np.ndarray:
        waiting = np.flatnonzero(self.status == Status.UNDECIDED)
        return self._random.choice(waiting, min(len(waiting), _SCOUTS), replace=False)

    def _settle(self, scouts: np.ndarray) -> None:
        """Take the scouts to attractors, known or new, with ever more steps up to `max_steps`."""
        budget = self._first
        if self.discovery.finds:
            scouts = self._capture(scouts, budget)
        while scouts.size:
            found = self.discovery.explore(np.asarray(members_at(self.ensemble, scouts).z), budget // 2)
            before, scouts = scouts.size, self._capture(scouts, budget)
            if found and scouts.size < before:
                continue
            stuck = self.discovery.scouts_at_rest and "saddle" in self.discovery.rejected and budget > self._first
            if stuck or budget >= self.settings.max_steps:
                return
            budget = int(min(4 * budget, self.settings.max_steps))
            scouts = self._capture(scouts, budget) if self.discovery.finds else scouts

    def _task(self, settings: Settings) -> Task:
        system = self.ensemble.system
        observer, observed = capture_for(system, [find.trap for find in self.discovery.finds], self.units)
        return Task(Equations(system), observer, settings, self.ensemble.shared_params, observed)

    def _capture(self, indices: np.ndarray, budget: int, label: str | None = None) -> np.ndarray:
        """Run members against the traps, and return those that are still undecided."""
        if not indices.size:
            return indices

        def sink(chunk: slice, results: Results) -> None:
            self.labels[indices[chunk]] = results.reports["label"]
            self.status[indices[chunk]] = results.reports["status"]

        task = self._task(self.settings.with_steps(budget))
        self.choice = task.stream(len(indices), lambda chunk: members_at(self.ensemble, indices[chunk]), sink, label)
        left = indices[self.status[indices] == Status.UNDECIDED]
        if len(left) < len(indices):
            self._needed = max(self._needed, budget)
        return left
