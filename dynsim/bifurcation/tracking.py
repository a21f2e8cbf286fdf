"""`track_attractors`."""

from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynsim.bifurcation.branches.family import Family
from dynsim.bifurcation.knobs import Entry, Knob, checked_values
from dynsim.bifurcation.tracks import Change, Track, point_of
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.status import Status, warn_of_trouble
from dynsim.engine.progress import progress_bar
from dynsim.engine.provenance import provenance
from dynsim.engine.settings import Options
from dynsim.multistability.attractor import APERIODIC
from dynsim.multistability.finds import Find
from dynsim.multistability.measures import intervals
from dynsim.multistability.survey import Survey
from dynsim.multistability.verbs import default_members, prepared, rank
from dynsim.stability.given import refinement_settings

_PROBES = 32


def track_attractors(
    model: Model, name: str, values: ArrayLike, members: MembersLike | None = None, **options: Unpack[Options]
) -> xr.Dataset:
    """The attractors that `members` reach at each of the `values` of the parameter `name`, and their basins' shares.

    An equilibrium or a cycle keeps its identity for as long as continuation shows it to be stable, which also
    locates its birth and its death. A torus or a chaotic attractor keeps it if its states go to the attractor at
    the next value, and that one's states come back to it.

    Along (`name`, `attractor`): `fraction` with its 95% interval `low` and `high`, `period`, `exponent`, and each
    state's `minimum` and `maximum`; all NaN where the attractor does not exist. Along `attractor`: `kind`, the
    values at which it is `born` and `dies`, and the causes `birth` and `death`. Along `name`: the shares that
    `diverged` or are `undecided`.
    """
    axis = np.unique(checked_values(name, values))
    if len(axis) < 2:
        raise DynsimError(f"Tracking needs at least two values of '{name}'. For one, use ds.basins.")
    if name in _RESULT_NAMES:
        raise DynsimError(f"Results use the name '{name}' themselves, so it cannot vary. Rename it.")
    knob = Knob(name, Entry.of(model, name), float(axis[0]), float(axis[-1]))
    members = default_members(model) if members is None else members
    first = Ensemble(model, members)
    if knob.entry.name in first.members.given:
        raise DynsimError(f"The members set '{knob.entry.name}', which is to be tracked. Leave it out of them.")
    exact: Options = options | {"rtol": None, "atol": None, "precision": None, "max_steps": None}
    starts = first.take(np.arange(0, first.count, 1 + first.count // 1024))[0]
    family = Family.of(first.model, (knob,), refinement_settings("track_attractors", first.model, exact), starts)
    tracker = _Tracker(family, np.array([knob.coordinate(value) for value in axis]))
    with progress_bar("Tracking", len(axis), shown=family.settings.progress) as advance:
        for x in tracker.xs:
            survey = prepared(
                "track_attractors", Ensemble(family.at(x[None]), members), options | {"progress": False}, []
            )
            survey.run()
            tracker.add(survey)
            advance(1)
    counts = np.array(tracker.statuses)
    warn_of_trouble(np.repeat(list(Status), counts.sum(axis=0)), "; ".join(filter(None, tracker.reasons)))
    attributes = provenance("track_attractors", first.model, survey.settings, survey.choice, [name])
    return _dataset(tracker, axis, first.count).assign_attrs(attributes | {"parameter": name, "members": first.count})


class _Tracker:
    def __init__(self, family: Family, xs: np.ndarray) -> None:
        self.family, self.xs, self.tracks = family, xs, list[Track]()
        self.counts: list[np.ndarray] = []
        self.statuses: list[np.ndarray] = []
        self.reasons: dict[str, None] = {}
        self._last: Survey | None = None

    def add(self, survey: Survey) -> None:
        """Take the survey at the next value."""
        index, finds = len(self.counts), survey.discovery.finds
        self.counts.append(np.bincount(survey.labels + 1, minlength=len(finds) + 1)[1:])
        self.statuses.append(np.bincount(survey.status, minlength=len(Status)))
        self.reasons[survey.undecided_reason()] = None
        reached = sorted(np.flatnonzero(self.counts[-1]).tolist(), key=lambda label: rank(finds[label].attractor))
        for label in reached:
            find, point = finds[label], point_of(self.family, finds[label], self.xs[index])
            track = next((track for track in self.tracks if point and track.holds(index, point)), None)
            if track is None:
                track = self._predecessor(survey, label, index)
            if track is None:
                self.tracks.append(track := Track(find.attractor.kind))
            if point and index not in track.continued.keys() | track.edges:
                track.extend(point, index, self.xs)
            track.found[index] = find, label
        self._last = survey

    def _predecessor(self, survey: Survey, label: int, index: int) -> Track | None:
        """The track of the same kind that the attractor's states go to at the last value, if its states come here."""
        find = survey.discovery.finds[label]
        open_tracks = [
            track
            for track in self.tracks
            if index - 1 in track.found
            and index not in track.found.keys() | track.continued.keys()
            and (track.changes[1] is None or index in track.edges)
        ]
        for track in open_tracks if self._last else ():
            earlier, earlier_label = track.found[index - 1]
            is_alike = track.kind == find.attractor.kind and (track.kind in APERIODIC or _laps(earlier, find) < 1.5)
            if is_alike and _goes_to(survey, earlier, label) and _goes_to(self._last, find, earlier_label):
                return track
        return None


def _laps(first: Find, second: Find) -> float:
    ratio = (first.attractor.period or 1) / (second.attractor.period or 1)
    return max(ratio, 1 / ratio)


def _goes_to(survey: Survey | None, find: Find, label: int) -> bool:
    """Whether nearly all of the attractor's states reach the survey's attractor `label`."""
    assert survey is not None
    points = find.snapshots()
    z = survey.discovery.system.to_coordinates(points[:: -(-len(points) // _PROBES)])
    probes = Survey(survey.discovery, survey.settings, len(z), lambda indices: z[indices])
    probes.capture(np.arange(len(z)), int(survey.settings.max_steps))
    return bool(np.mean(probes.labels == label) > 0.9)


_RESULT_NAMES = [
    "attractor",
    "variable",
    "fraction",
    "low",
    "high",
    "period",
    "exponent",
    "minimum",
    "maximum",
    "kind",
    "born",
    "dies",
    "birth",
    "death",
    "diverged",
    "undecided",
]


def _dataset(tracker: _Tracker, axis: np.ndarray, members: int) -> xr.Dataset:
    system, name, statuses = tracker.family.system, tracker.family.knobs[0].label, np.array(tracker.statuses)
    shape, unknown = (len(axis), len(tracker.tracks)), statuses[:, [Status.UNDECIDED, Status.FAILED]].sum(axis=1)
    numbers, ranges = np.full((5, *shape), np.nan), np.full((2, *shape, system.size), np.nan)
    changes: list[list[Change]] = [[], []]
    for column, track in enumerate(tracker.tracks):
        alive = sorted(track.found.keys() | track.continued.keys())
        for index in alive:
            count = tracker.counts[index][track.found[index][1]] if index in track.found else 0
            interval = intervals(np.array([count]), unknown[index], members, 0.95)[0]
            period, exponent, ranges[:, index, column] = track.facts(index)
            numbers[:, index, column] = count / members, *interval, period, exponent
        for side, (index, beyond) in enumerate(((alive[0], alive[0] - 1), (alive[-1], alive[-1] + 1))):
            between = (
                Change((axis[index] + axis[beyond]) / 2, "unlocated") if 0 <= beyond < len(axis) else Change(np.nan, "")
            )
            changes[side].append(track.changes[side] or between)
    along, texts = (name, "attractor"), {"kind": [track.kind for track in tracker.tracks]}
    texts |= {key: [change.cause for change in side] for key, side in zip(("birth", "death"), changes, strict=True)}
    return xr.Dataset(
        {
            **{
                key: (along, v)
                for key, v in zip(("fraction", "low", "high", "period", "exponent"), numbers, strict=True)
            },
            **{key: ((*along, "variable"), v) for key, v in zip(("minimum", "maximum"), ranges, strict=True)},
            **{key: ("attractor", np.array(words, object)) for key, words in texts.items()},
            "born": ("attractor", np.array([change.value for change in changes[0]], float)),
            "dies": ("attractor", np.array([change.value for change in changes[1]], float)),
            "diverged": (name, statuses[:, Status.DIVERGED] / members),
            "undecided": (name, unknown / members),
        },
        coords={name: axis, "attractor": np.arange(shape[1]), "variable": list(system.states)},
    )
