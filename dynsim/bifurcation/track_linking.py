"""Linking the attractors at successive values of a parameter into tracks."""

import math
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.family import Family
from dynsim.bifurcation.tracks import Track, continuation_point
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.ordering import result_order
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.verification import VerifiedAttractor

_PROBES = 32
"""The most of an attractor's states that are run at the neighbouring value, spread over all of it."""
_LEAST_ARRIVING = 0.9
"""The share of those that must reach the other attractor. A few may cross a boundary that has moved."""
_MOST_PERIOD_RATIO = 1.5
"""Midway to a doubling. Cycles whose periods differ by more are not the same, though their states go to each other."""


class AttractorsAtValue(NamedTuple):
    """What the members have reached at one value of the parameter."""

    finder: AttractorFinder
    """Has the attractors and their traps."""
    counts: np.ndarray
    """The members that reach each attractor."""
    statuses: np.ndarray
    """The members with each status."""
    undecided_reason: str


class TrackLinker:
    """Makes `tracks` of the attractors that it is given, one value after another.

    Args:
        family: The model along the parameter.
        coordinates: The parameter's values, rising, in the family's coordinate.
    """

    def __init__(self, family: Family, coordinates: np.ndarray) -> None:
        self.family = family
        self.coordinates = coordinates
        self.tracks: list[Track] = []
        self.at_values: list[AttractorsAtValue] = []

    def add(self, at_value: AttractorsAtValue) -> None:
        """Take the attractors at the next value."""
        index = len(self.at_values)
        self.at_values.append(at_value)
        for label in result_order(at_value.finder.attractors, at_value.counts):
            self._link(index, label)

    def _link(self, index: int, label: int) -> None:
        """Add an attractor to the track that continuation or its states connect it with, or else to a new one."""
        verified = self.at_values[index].finder.attractors[label]
        point = continuation_point(self.family, verified, self.coordinates[index])
        track = None
        if point is not None:
            track = next((other for other in self.tracks if other.is_continued_to(index, point)), None)
        if track is None:
            track = self._predecessor(index, label)
        if track is None:
            track = Track(verified.attractor.kind)
            self.tracks.append(track)

        if point is not None and index not in track.continued and index not in track.edges:
            track.extend(point, index, self.coordinates)
        track.found[index] = (verified, label)

    def _predecessor(self, index: int, label: int) -> Track | None:
        """The track of the same kind that the attractor's states go to at the last value, if its states come here."""
        finder = self.at_values[index].finder
        verified = finder.attractors[label]
        for track in self.tracks:
            if not _is_open(track, index):
                continue
            earlier, earlier_label = track.found[index - 1]
            if track.kind != verified.attractor.kind or not _have_like_periods(earlier.attractor, verified.attractor):
                continue
            earlier_finder = self.at_values[index - 1].finder
            if _goes_to(earlier, finder, label) and _goes_to(verified, earlier_finder, earlier_label):
                return track
        return None


def _is_open(track: Track, index: int) -> bool:
    """Whether it was reached at the value before, is not yet accounted for at this one, and has not died between."""
    _, death = track.changes
    is_accounted_for = index in track.found or index in track.continued
    may_be_alive = death is None or index in track.edges
    return index - 1 in track.found and not is_accounted_for and may_be_alive


def _have_like_periods(first: Attractor, second: Attractor) -> bool:
    if second.kind in APERIODIC:
        return True
    ratio = (first.period or 1) / (second.period or 1)
    return max(ratio, 1 / ratio) < _MOST_PERIOD_RATIO


def _goes_to(verified: VerifiedAttractor, finder: AttractorFinder, label: int) -> bool:
    """Whether nearly all of an attractor's states reach that with this `label`, in the finder's model."""
    points = verified.snapshots()
    z = finder.system.to_coordinates(points[:: math.ceil(len(points) / _PROBES)])
    probes = BasinLabeller.of_states(finder, z)
    probes.capture(np.arange(len(z)), int(probes.settings.max_steps))
    return bool(np.mean(probes.labels == label) > _LEAST_ARRIVING)
