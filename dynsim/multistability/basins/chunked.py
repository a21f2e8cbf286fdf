"""Labelling one chunk of a basin map, and the note in which it says what it has found.

Chunks know nothing of each other. Each starts from the attractors that the first pilots found, and may add its own. Its
labels index its own list, and its note has some states on each attractor, by which `joining` tells which are the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.engine.progress import Advance
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.basins.audit import AUDITED, Audit
from dynsim.multistability.basins.faces import crossed_zero
from dynsim.multistability.basins.labelling import BasinLabeller, SourceByIndex
from dynsim.multistability.basins.resuming import EarlierLabels
from dynsim.multistability.basins.tolerance import RECHECKED, label_and_recheck
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.runs.work import Arrays, ChunkResult, Note
from dynsim.stability.orbits.mesh import ShootingMesh

_APERIODIC_SEEDS = 8
"""About so many states stand for a torus or a chaotic attractor, so that a majority can tell which it is."""


@dataclass(frozen=True)
class ChunkLabelling:
    """The labels of a range of members, as a pure function of that range.

    Args:
        ensemble: All members of the map.
        pilots: What is known before any chunk has run.
        earlier: The labels of a map that is resumed. Only its undecided members run again.
        may_tighten: Whether the tolerance may be tightened where that mends labels.
        rechecks: Whether to report how many labels depend on the tolerance.
        is_whole: Whether the map is one chunk, which stays in this process's memory.
    """

    ensemble: Ensemble
    pilots: BasinLabeller
    earlier: EarlierLabels | None
    may_tighten: bool
    rechecks: bool
    is_whole: bool

    def __call__(self, members: range, advance: Advance) -> ChunkResult:
        labeller = self._labeller(members)
        screened = labeller.prescreen()
        # A whole map that is not screened may have had no pilots yet, so it begins with those.
        if screened or not self.is_whole:
            labeller.sweep()

        share = len(members) / self.ensemble.count
        audit, recheck = label_and_recheck(
            labeller,
            audited=math.ceil(AUDITED * share),
            rechecked=math.ceil(RECHECKED * share) if self.rechecks else 0,
            may_tighten=self.may_tighten,
        )
        note = note_of(labeller, audit, hands_over=self.is_whole) | {
            "screened": screened if labeller.screen else 0,
            "rechecked": recheck,
            "crossed_zero": crossed_zero(labeller),
        }
        advance(len(members))
        arrays: Arrays = {"labels": labeller.labels, "status": labeller.status}
        return ChunkResult(arrays=arrays, choice=labeller.choice, note=note)

    def _labeller(self, members: range) -> BasinLabeller:
        labeller = self.pilots.followed_by(len(members), chunk_source(self.ensemble, members))
        if self.is_whole:
            # One chunk makes no bar of progress, so its labeller shows its own stages.
            labeller.settings = self.pilots.settings
        if self.earlier is not None:
            labeller.labels[:] = self.earlier.labels[members.start : members.stop]
            labeller.status[:] = self.earlier.status[members.start : members.stop]
            if self.pilots.revised_labels:
                labeller.forget(np.isin(labeller.labels, self.pilots.revised_labels))
        return labeller


def chunk_source(ensemble: Ensemble, members: range) -> SourceByIndex:
    """A chunk's members by their indices within it."""
    first = members.start
    # A first chunk's indices are the ensemble's, and need no copy.
    return lambda indices: EnsembleSource(ensemble, first + indices if first else indices)


def note_of(labeller: BasinLabeller, audit: Audit, *, hands_over: bool) -> Note:
    """The attractors of a chunk, how many members reach each, and what kept any from all. Stores keep these keys.

    Args:
        labeller: Has labelled the chunk.
        audit: Of its labels.
        hands_over: Whether the note also holds the finder itself, so that its attractors need not be verified again.
            Such a note cannot be stored.
    """
    finder = labeller.finder
    note: Note = {
        "seeds": [seeds_of(verified) for verified in finder.attractors],
        "counts": labeller.counts().tolist(),
        "gaps": sorted(reason.name for reason in labeller.undecided_reasons()),
        "audit": audit,
        "radii": [trap_radius(verified) for verified in finder.attractors],
        "visits": labeller.visits,
        "rtol": labeller.settings.rtol,
        "revised": sorted(set(finder.revisions)),
        "escape": [finder.escape.limits.tolist(), finder.escape.floor.tolist()],
    }
    if hands_over:
        note["finder"] = finder
    return note


def is_audited(note: Note) -> bool:
    """A stored chunk that had no audit has labels that cannot be trusted."""
    return "audit" in note


def trap_radius(verified: VerifiedAttractor) -> float:
    """In units, and 0 for an attractor that has lost its traps."""
    return verified.traps[0].radius if verified.traps else 0.0


def seeds_of(verified: VerifiedAttractor) -> list[list[float]]:
    """Coordinates on the attractor that belong to t = 0: one row for an equilibrium or a cycle, or else several."""
    if isinstance(verified.limit, ShootingMesh):
        return verified.limit.nodes[:1].tolist()
    reference = verified.limit.parts[0].z
    return reference[:: len(reference) // _APERIODIC_SEEDS].tolist()
