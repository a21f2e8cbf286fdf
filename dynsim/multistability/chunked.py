"""A survey in chunks that know nothing of each other, and the joining of what they find.

Each chunk starts from the attractors that the first scouts found, and may add its own. Its labels index its own list.
It reports some states on each attractor, and a last survey of those states tells which attractors are the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.status import Status
from dynsim.engine.progress import Advance
from dynsim.engine.runs.work import Note, Piece
from dynsim.engine.sources import Drawn
from dynsim.multistability.faces import crossed_zero
from dynsim.multistability.finds import Find
from dynsim.multistability.gaps import Gap
from dynsim.multistability.survey import RECHECKED, Survey
from dynsim.stability.shooting import Loop


@dataclass(frozen=True)
class Surveying:
    """The labels of a range of members, after the `scouts`. Of an `earlier` map, only the undecided run again."""

    ensemble: Ensemble
    scouts: Survey
    earlier: tuple[np.ndarray, np.ndarray] | None

    def __call__(self, members: range, advance: Advance) -> Piece:
        survey = self.scouts.followed_by(len(members), lambda at: Drawn(self.ensemble, at + members.start))
        if self.earlier is not None:
            survey.labels[:], survey.status[:] = (values[members.start : members.stop] for values in self.earlier)
        screened = survey.prescreen()
        survey.sweep()
        survey.run()
        rechecked = survey.recheck(math.ceil(RECHECKED * len(members) / self.ensemble.count))
        note = report(survey) | {"screened": screened, "rechecked": rechecked, "crossed_zero": crossed_zero(survey)}
        advance(len(members))
        return Piece({"labels": survey.labels, "status": survey.status}, survey.choice, note)


def report(survey: Survey) -> Note:
    """The attractors of a survey that has run, how many members reach each, and what kept any from all."""
    return {
        "seeds": [_seeds(find) for find in survey.discovery.finds],
        "counts": survey.counts().tolist(),
        "gaps": sorted(gap.name for gap in survey.open_gaps()),
    }


def _seeds(find: Find) -> list[list[float]]:
    """Coordinates on the attractor that belong to t = 0."""
    if isinstance(find.limit, Loop):
        return find.limit.nodes[:1].tolist()
    reference = find.limit.parts[0].z
    return reference[:: len(reference) // 8].tolist()


@dataclass(frozen=True)
class Joined:
    """For each report, the index in `survey.discovery.finds` of each of its attractors, or -1."""

    survey: Survey
    places: list[np.ndarray]
    counts: np.ndarray
    gaps: set[Gap]

    def relabelled(self, number: int, arrays: dict[str, np.ndarray], order: np.ndarray) -> dict[str, np.ndarray]:
        """A chunk's arrays with the finds' final places, which are their `order`. That ends in -1."""
        labels = order[np.append(self.places[number], -1)][arrays["labels"]]
        lost = (labels < 0) & (arrays["labels"] >= 0)
        return {"labels": labels, "status": np.where(lost, Status.UNDECIDED, arrays["status"]).astype(np.int8)}


def joined(scouts: Survey, reports: list[Note], given: int = 0) -> Joined:
    """Match the attractors of all `reports` with those of the `scouts`, of which the first are `given`."""
    known = {str(_seeds(find)): index for index, find in enumerate(scouts.discovery.finds)}
    strangers = {
        str(seeds): seeds
        for note in reports
        for seeds, count in list(zip(note["seeds"], note["counts"], strict=True))[given:]
        if count and str(seeds) not in known
    }
    z = np.reshape([state for seeds in strangers.values() for state in seeds], (-1, scouts.discovery.system.size))
    survey = scouts.probing(z)
    survey.run()
    ends = np.cumsum([len(seeds) for seeds in strangers.values()], dtype=int)
    for key, labels in zip(strangers, np.split(survey.labels, ends), strict=False):
        reached = labels[labels >= 0]
        agree = 2 * len(reached) > len(labels) and (reached == reached[0]).all()
        is_alike = agree and isinstance(survey.discovery.finds[reached[0]].limit, Loop) == (len(labels) == 1)
        known[key] = int(reached[0]) if is_alike else -1
    places = [
        np.array([*range(given), *(known.get(str(seeds), -1) for seeds in note["seeds"][given:])], int)
        for note in reports
    ]
    counts = np.zeros(len(survey.discovery.finds) + 1, np.int64)
    for place, note in zip(places, reports, strict=True):
        np.add.at(counts, place, np.array(note["counts"], np.int64))
    gaps = {Gap[name] for note in reports for name in note["gaps"]} | ({Gap.UNCONFIRMED} if counts[-1] else set())
    return Joined(survey, places, counts[:-1], gaps)
