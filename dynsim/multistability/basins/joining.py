"""Joining the chunks of a basin map: which of their attractors are the same, and which of their labels still hold."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dynsim.core.status import Status
from dynsim.multistability.basins.audit import label_and_audit
from dynsim.multistability.basins.capture import NO_LABEL
from dynsim.multistability.basins.chunked import seeds_of, trap_radius
from dynsim.multistability.basins.labelling import BasinLabeller, SourceByIndex, source_of_states
from dynsim.multistability.finding.aperiodic.sampled_set import SampledSet
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.runs.work import Arrays, Note
from dynsim.stability.orbits.mesh import ShootingMesh

_LARGER_TRAP = 1.001
"""A trap counts as larger than another from this ratio of their radii, so that rounding voids no labels."""
_WITHOUT_TRAPS = frozenset({UndecidedReason.RIDDLED, UndecidedReason.UNRESOLVED})


class _ChunkMatch(NamedTuple):
    """How one chunk's labels stand to the joined attractors."""

    joined_labels: np.ndarray
    """For each of the chunk's attractors, its index among the joined ones, or `NO_LABEL`."""
    void_labels: np.ndarray
    """The chunk's labels that came from a trap which has since proved too large."""
    has_void_escapes: bool = False
    """Whether its limit for divergence has since proved too low."""
    has_unmatched: bool = False
    """Whether members have reached an attractor that is not among the joined ones."""

    @property
    def statuses_hold(self) -> bool:
        return not (self.void_labels.size or self.has_void_escapes or self.has_unmatched)


class Joined(NamedTuple):
    """What all chunks have found together."""

    labeller: BasinLabeller
    """Its finder has the attractors."""
    counts: np.ndarray
    """The members that reach each."""
    undecided_reasons: set[UndecidedReason]
    chunks: list[_ChunkMatch]

    def relabelled(self, number: int, arrays: Arrays, final_labels: np.ndarray, source: SourceByIndex) -> Arrays:
        """A chunk's labels and statuses as the result has them. Members whose labels are void run again.

        Args:
            number: The chunk's.
            arrays: Its own labels and statuses.
            final_labels: The result's label for each of the joined attractors, followed by `NO_LABEL`.
            source: Gives its members by their indices within it.
        """
        chunk = self.chunks[number]
        own_to_final = final_labels[np.append(chunk.joined_labels, NO_LABEL)]
        labels = own_to_final[arrays["labels"]]
        if chunk.statuses_hold:
            return {"labels": labels, "status": arrays["status"]}

        status = arrays["status"].astype(np.int8)
        is_void = np.isin(arrays["labels"], chunk.void_labels)
        if chunk.has_void_escapes:
            is_void |= status == Status.DIVERGED
        void = np.flatnonzero(is_void)
        if void.size:
            again = self.labeller.followed_by(len(status), source)
            again.capture(void, int(again.settings.max_steps))
            labels[void] = final_labels[again.labels[void]]
            status[void] = again.status[void]
        status[(labels < 0) & (status == Status.OK)] = Status.UNDECIDED
        return {"labels": labels, "status": status}


def handed_over(notes: list[Note]) -> Joined | None:
    """What a sole chunk has found, if its note holds the attractors themselves. Nothing is run or verified."""
    if len(notes) > 1 or "finder" not in notes[0]:
        return None
    (note,) = notes
    counts = np.array(note["counts"], np.int64)
    return Joined(
        labeller=BasinLabeller.without_members(note["finder"]),
        counts=counts,
        undecided_reasons=_undecided_reasons(notes),
        chunks=[_ChunkMatch(joined_labels=np.arange(len(counts)), void_labels=np.zeros(0, int))],
    )


def joined(pilots: BasinLabeller, notes: list[Note], given: int = 0) -> Joined:
    """What chunks have found, from their notes alone. Attractors that the pilots lack are verified again.

    Args:
        pilots: What every chunk started from.
        notes: One from each chunk.
        given: How many of the first attractors came from the user, and so are the same in every chunk.
    """
    labeller, matches = _matched(pilots, notes, given)
    finder = labeller.finder
    # The last entry, which NO_LABEL indexes, counts the members of attractors that could not be verified again.
    counts = np.zeros(len(finder.attractors) + 1, np.int64)
    for joined_labels, note in zip(matches, notes, strict=True):
        np.add.at(counts, joined_labels, np.array(note["counts"], np.int64))

    _adopt_strictest_traps(labeller, notes, matches)
    _adopt_highest_floor(finder, notes)
    reasons = _undecided_reasons(notes) | (finder.undecided_reasons & _WITHOUT_TRAPS)
    if counts[NO_LABEL]:
        reasons.add(UndecidedReason.UNCONFIRMED)

    chunks = [_chunk_match(labeller, note, joined_labels) for note, joined_labels in zip(notes, matches, strict=True)]
    return Joined(labeller=labeller, counts=counts[:-1], undecided_reasons=reasons, chunks=chunks)


def _undecided_reasons(notes: list[Note]) -> set[UndecidedReason]:
    return {UndecidedReason[name] for note in notes for name in note["gaps"]}


def _matched(pilots: BasinLabeller, notes: list[Note], given: int) -> tuple[BasinLabeller, list[np.ndarray]]:
    """A labeller that has every chunk's attractors, and for each chunk their indices there, or `NO_LABEL`."""
    label_by_seeds = {str(seeds_of(verified)): label for label, verified in enumerate(pilots.finder.attractors)}
    new_seeds = {}
    for note in notes:
        for seeds, count in zip(note["seeds"][given:], note["counts"][given:], strict=True):
            if count and str(seeds) not in label_by_seeds:
                new_seeds[str(seeds)] = seeds

    states = [state for seeds in new_seeds.values() for state in seeds]
    z = np.reshape(states, (-1, pilots.finder.system.size))
    labeller = pilots.followed_by(len(z), source_of_states(z))
    label_and_audit(labeller)
    first = 0
    for key, seeds in new_seeds.items():
        label_by_seeds[key] = _agreed_label(labeller.finder, labeller.labels[first : first + len(seeds)])
        first += len(seeds)

    matches = []
    for note in notes:
        found = [label_by_seeds.get(str(seeds), NO_LABEL) for seeds in note["seeds"][given:]]
        matches.append(np.array([*range(given), *found], int))
    return labeller, matches


def _agreed_label(finder: AttractorFinder, labels: np.ndarray) -> int:
    """The label of an attractor's seeds, if most have it, none has another, and it is of the same sort."""
    reached = labels[labels >= 0]
    if 2 * len(reached) <= len(labels) or (reached != reached[0]).any():
        return NO_LABEL
    was_periodic = len(labels) == 1
    is_periodic = isinstance(finder.attractors[reached[0]].limit, ShootingMesh)
    return int(reached[0]) if is_periodic == was_periodic else NO_LABEL


def _adopt_strictest_traps(labeller: BasinLabeller, notes: list[Note], matches: list[np.ndarray]) -> None:
    """Make every trap as strict as any chunk has found necessary."""
    finder = labeller.finder
    labeller.visits = max(labeller.visits, *(note["visits"] for note in notes))
    for note, joined_labels in zip(notes, matches, strict=True):
        for own_label in note["revised"]:
            label = int(joined_labels[own_label])
            if label == NO_LABEL:
                continue
            radius = note["radii"][own_label]
            if not isinstance(finder.attractors[label].limit, SampledSet):
                finder.shrink(label, min(radius, trap_radius(finder.attractors[label])))
            elif not radius:
                finder.revise(label, [], UndecidedReason.RIDDLED)


def _adopt_highest_floor(finder: AttractorFinder, notes: list[Note]) -> None:
    """Keep the limit for divergence above all that any chunk has found too low."""
    floor = finder.escape.floor
    for note in notes:
        _, own_floor = note["escape"]
        floor = np.maximum(floor, own_floor)
    finder.escape = dataclasses.replace(finder.escape, floor=floor)


def _chunk_match(labeller: BasinLabeller, note: Note, joined_labels: np.ndarray) -> _ChunkMatch:
    finder = labeller.finder
    void_labels = [
        own_label
        for own_label, label in enumerate(joined_labels.tolist())
        if label != NO_LABEL and _was_laxer(labeller, label, note["radii"][own_label], note["visits"])
    ]
    own_limits, _ = note["escape"]
    return _ChunkMatch(
        joined_labels=joined_labels,
        void_labels=np.array(void_labels, int),
        has_void_escapes=bool((own_limits < finder.escape.floor).any()),
        has_unmatched=bool(np.array(note["counts"])[joined_labels == NO_LABEL].any()),
    )


def _was_laxer(labeller: BasinLabeller, label: int, radius: float, visits: int) -> bool:
    """Whether a chunk with this trap radius and these visits gave the label more readily than has proved safe."""
    verified = labeller.finder.attractors[label]
    is_revised = label in labeller.finder.revisions
    if isinstance(verified.limit, SampledSet):
        return is_revised or visits < labeller.visits
    return is_revised and radius > _LARGER_TRAP * trap_radius(verified)
