"""A survey in chunks that know nothing of each other, and the joining of what they find.

Each chunk starts from the attractors that the first scouts found, and may add its own. Its labels index its own list.
It reports some states on each attractor, and a last survey of those states tells which attractors are the same.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.status import Status
from dynsim.engine.progress import Advance
from dynsim.engine.sources import EnsembleSource, MemberSource
from dynsim.multistability.basins.audit import AUDITED
from dynsim.multistability.basins.faces import crossed_zero
from dynsim.multistability.basins.labelling import RECHECKED, BasinLabeller
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.runs.work import Arrays, ChunkResult, Note
from dynsim.stability.orbits.shooting import ShootingMesh


@dataclass(frozen=True)
class Surveying:
    """The labels of a range of members, after the `pilots`. Of an `earlier` map, only the undecided run again."""

    ensemble: Ensemble
    pilots: BasinLabeller
    earlier: tuple[np.ndarray, np.ndarray] | None
    may_tighten: bool

    def __call__(self, members: range, advance: Advance) -> ChunkResult:
        labeller = self.pilots.followed_by(len(members), lambda at: EnsembleSource(self.ensemble, at + members.start))
        if self.earlier is not None:
            labeller.labels[:], labeller.status[:] = (values[members.start : members.stop] for values in self.earlier)
            labeller.forget(np.isin(labeller.labels, labeller.finder.revisions))
        screened = labeller.prescreen()
        labeller.sweep()
        share = len(members) / self.ensemble.count
        (labeller.run_accurately if self.may_tighten else labeller.run)(math.ceil(AUDITED * share))
        rechecked = labeller.recheck(math.ceil(RECHECKED * share))
        note = report(labeller) | {
            "screened": screened if labeller.screen else 0,
            "rechecked": rechecked,
            "crossed_zero": crossed_zero(labeller),
        }
        advance(len(members))
        return ChunkResult(
            arrays={"labels": labeller.labels, "status": labeller.status}, choice=labeller.choice, note=note
        )


def report(labeller: BasinLabeller) -> Note:
    """The attractors of a survey that has run, how many members reach each, and what kept any from all."""
    return {
        "seeds": [_seeds(find) for find in labeller.finder.finds],
        "counts": labeller.counts().tolist(),
        "gaps": sorted(gap.name for gap in labeller.open_gaps()),
        "audit": labeller.audit,
        "radii": [_radius(find) for find in labeller.finder.finds],
        "visits": labeller.visits,
        "rtol": labeller.settings.rtol,
        "revised": sorted(set(labeller.finder.revisions)),
        "escape": [values.tolist() for values in (labeller.finder.escape.limits, labeller.finder.escape.floor)],
    }


def is_audited(note: Note) -> bool:
    """Chunks from before the audit have labels that cannot be trusted."""
    return "audit" in note


def _radius(find: VerifiedAttractor) -> float:
    return find.traps[0].radius if find.traps else 0.0


def _seeds(find: VerifiedAttractor) -> list[list[float]]:
    """Coordinates on the attractor that belong to t = 0."""
    if isinstance(find.limit, ShootingMesh):
        return find.limit.nodes[:1].tolist()
    reference = find.limit.parts[0].z
    return reference[:: len(reference) // 8].tolist()


@dataclass(frozen=True)
class Joined:
    """For each report, the index in `labeller.finder.finds` of each of its attractors, or -1."""

    labeller: BasinLabeller
    places: list[np.ndarray]
    counts: np.ndarray
    gaps: set[UndecidedReason]
    void: list[np.ndarray]
    """For each report, the labels that came from a trap which has since proved too large."""
    void_escapes: list[bool]
    """For each report, whether its limit for divergence has since proved too low."""

    def relabelled(
        self, number: int, arrays: Arrays, order: np.ndarray, source: Callable[[np.ndarray], MemberSource]
    ) -> Arrays:
        """A chunk's arrays with the finds' final places, which are their `order`. That ends in -1.

        Members whose labels are void run again. `source` gives them by their index in the chunk.
        """
        places = np.append(self.places[number], -1)[arrays["labels"]]
        status = arrays["status"].astype(np.int8)
        is_void = np.isin(arrays["labels"], self.void[number]) | (
            self.void_escapes[number] & (status == Status.DIVERGED)
        )
        if len(void := np.flatnonzero(is_void)):
            again = self.labeller.followed_by(len(status), source)
            again.capture(void, int(again.settings.max_steps))
            places[void] = again.labels[void]
            status[void] = again.status[void]
        labels = order[places]
        return {
            "labels": labels,
            "status": np.where((labels < 0) & (status == Status.OK), Status.UNDECIDED, status).astype(np.int8),
        }


def joined(pilots: BasinLabeller, reports: list[Note], given: int = 0) -> Joined:
    """Match the attractors of all `reports` with those of the `pilots`, of which the first are `given`."""
    known = {str(_seeds(find)): index for index, find in enumerate(pilots.finder.finds)}
    strangers = {
        str(seeds): seeds
        for note in reports
        for seeds, count in list(zip(note["seeds"], note["counts"], strict=True))[given:]
        if count and str(seeds) not in known
    }
    z = np.reshape([state for seeds in strangers.values() for state in seeds], (-1, pilots.finder.system.size))
    labeller = pilots.probing(z)
    labeller.run()
    ends = np.cumsum([len(seeds) for seeds in strangers.values()], dtype=int)
    for key, labels in zip(strangers, np.split(labeller.labels, ends), strict=False):
        reached = labels[labels >= 0]
        agree = 2 * len(reached) > len(labels) and (reached == reached[0]).all()
        is_alike = agree and isinstance(labeller.finder.finds[reached[0]].limit, ShootingMesh) == (len(labels) == 1)
        known[key] = int(reached[0]) if is_alike else -1
    places = [
        np.array([*range(given), *(known.get(str(seeds), -1) for seeds in note["seeds"][given:])], int)
        for note in reports
    ]
    counts = np.zeros(len(labeller.finder.finds) + 1, np.int64)
    for place, note in zip(places, reports, strict=True):
        np.add.at(counts, place, np.array(note["counts"], np.int64))
    gaps = {UndecidedReason[name] for note in reports for name in note["gaps"]} | (
        {UndecidedReason.UNCONFIRMED} if counts[-1] else set()
    )
    void = _void_labels(labeller, reports, places)
    gaps |= labeller.finder.gaps & {UndecidedReason.RIDDLED, UndecidedReason.UNRESOLVED}
    floor = np.max([labeller.finder.escape.floor, *(note["escape"][1] for note in reports)], axis=0)
    labeller.finder.escape = dataclasses.replace(labeller.finder.escape, floor=floor)
    return Joined(
        labeller=labeller,
        places=places,
        counts=counts[:-1],
        gaps=gaps,
        void=void,
        void_escapes=[bool((note["escape"][0] < floor).any()) for note in reports],
    )


def _void_labels(labeller: BasinLabeller, reports: list[Note], places: list[np.ndarray]) -> list[np.ndarray]:
    """Make every trap as strict as any chunk has found necessary, and name the labels that laxer ones gave."""
    finder = labeller.finder
    is_aperiodic = np.array([*(isinstance(find.limit, SampledSet) for find in finder.finds), False])
    labeller.visits = max(labeller.visits, *(note["visits"] for note in reports))
    for note, place in zip(reports, places, strict=True):
        for own in (own for own in note["revised"] if place[own] >= 0):
            index = int(place[own])
            radius = note["radii"][own]
            if not is_aperiodic[index]:
                finder.shrink(index, min(radius, _radius(finder.finds[index])))
            elif not radius:
                finder.revise(index, [], UndecidedReason.RIDDLED)
    is_revised = np.isin(np.arange(len(is_aperiodic)), finder.revisions)
    radii = np.array([*map(_radius, finder.finds), 0.0])
    void = []
    for note, place in zip(reports, places, strict=True):
        was_laxer = is_revised[place] & (is_aperiodic[place] | (note["radii"] > 1.001 * radii[place]))
        void.append(np.flatnonzero(was_laxer | (is_aperiodic[place] & (note["visits"] < labeller.visits))))
    return void
