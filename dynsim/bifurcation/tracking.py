"""`track_attractors`."""

from dataclasses import dataclass
from typing import NamedTuple, Unpack, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynsim.bifurcation.continuation.family import Family
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.tracks import Change, Track, point_of
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.entries import ParameterEntry, checked_values
from dynsim.core.errors import DynsimError
from dynsim.core.members import Members
from dynsim.core.model import Model
from dynsim.core.status import Status, status_counts, trouble
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance, progress_bar
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import BulkOptions, Options, Settings
from dynsim.multistability.attractor import APERIODIC
from dynsim.multistability.basins.chunked import is_audited, joined, report
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.measures import intervals
from dynsim.multistability.basins.preparation import begun, default_members, nominal, survey_settings, whole_survey
from dynsim.multistability.basins.verbs import rank
from dynsim.multistability.finding.undecided import explained
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.runs.run import Run, is_divided
from dynsim.runs.work import Call, ChunkResult, Note, Work
from dynsim.stability.orbits.given import refinement_settings

_PROBES = 32


@verb
def track_attractors(
    model: Model, name: str, values: ArrayLike, members: MembersLike | None = None, **options: Unpack[BulkOptions]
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
    parameter = ContinuationParameter(
        label=name, entry=ParameterEntry.of(model, name), low=float(axis[0]), high=float(axis[-1])
    )
    members = default_members(model) if members is None else members
    first = Ensemble(model, members)
    if parameter.entry.name in first.members.given:
        raise DynsimError(f"The members set '{parameter.entry.name}', which is to be tracked. Leave it out of them.")
    settings = survey_settings("track_attractors", first, options, known=BulkOptions)
    exact: Options = {"solver": options.get("solver"), "engine": options.get("engine"), "max_dt": options.get("max_dt")}
    starts = first.take(np.arange(0, first.count, 1 + first.count // 1024))[0]
    family = Family.of(first.model, (parameter,), refinement_settings("track_attractors", first.model, exact), starts)
    run = Run(
        Call(
            verb="track_attractors",
            ensemble=first,
            settings=nominal(first, settings),
            axis=(name, axis),
            fewest=1,
            most=1,
        ),
        options,
        {},
    )
    tracker = _Tracker(family, np.array([parameter.coordinate(value) for value in axis]))
    models = [family.at(x[None]) for x in tracker.xs]
    quiet = cast(Options, {k: v for k, v in options.items() if k in Options.__annotations__})
    values_of = _Values(models=models, members=first.members, options=quiet | {"progress": False})
    with run:
        if not run.is_finished:
            # The surveys can be had in any order and anywhere. Linking them takes each value after the last.
            reports = (
                run.draft(Work(label="Surveying", columns={}, compute=values_of.reports), _is_audited)
                if is_divided(options)
                else None
            )
            reports = reports and [report for note in reports for report in note["reports"]]
            with progress_bar("Tracking", len(axis), shown=settings.progress) as advance:
                for index in range(len(axis)):
                    tracker.add(
                        values_of.surveyed(index) if reports is None else values_of.recalled(index, reports[index])
                    )
                    advance(1)
            attributes = run.attributes([{"choice": choice} for choice in tracker.choices], [name])
            result = _dataset(tracker, axis, first.count).assign_attrs(attributes, parameter=name, members=first.count)
            run.finish(
                result.drop_vars(name),
                [trouble(np.sum(tracker.statuses, axis=0), "; ".join(filter(None, tracker.reasons)))],
            )
    return run.result()["/"]


def _is_audited(note: Note) -> bool:
    return all(map(is_audited, note["reports"]))


class _AtValue(NamedTuple):
    """At one value: a survey that knows the attractors, the members that reach each, and those with each status."""

    labeller: BasinLabeller
    counts: np.ndarray
    statuses: np.ndarray
    reason: str
    choice: EngineChoice


@dataclass(frozen=True)
class _Values:
    """The model at each value of the parameter."""

    models: list[Model]
    members: Members
    options: Options

    def surveyed(self, index: int) -> _AtValue:
        labeller = whole_survey(*self._prepared(index), [])
        labeller.run()
        return _AtValue(
            labeller=labeller,
            counts=labeller.counts(),
            statuses=status_counts(labeller.status),
            reason=labeller.undecided_reason(),
            choice=labeller.choice,
        )

    def reports(self, indices: range, advance: Advance) -> ChunkResult:
        notes = []
        for outcome in map(self.surveyed, indices):
            notes.append(report(outcome.labeller) | {"statuses": outcome.statuses.tolist(), "choice": outcome.choice})
            advance(1)
        return ChunkResult({}, note={"reports": notes})

    def recalled(self, index: int, note: Note) -> _AtValue:
        """The outcome from its report. The attractors are verified again, and the members are not run."""
        ensemble, settings = self._prepared(index)
        nothing = BasinLabeller.of_states(begun(ensemble, settings, []), np.empty((0, ensemble.system.size)))
        whole = joined(nothing, [note])
        statuses = np.array(note["statuses"])
        statuses[Status.UNDECIDED] += statuses[Status.OK] - whole.counts.sum()
        statuses[Status.OK] = whole.counts.sum()
        reason = explained(whole.gaps) if statuses[Status.UNDECIDED] else ""
        return _AtValue(
            labeller=whole.labeller,
            counts=whole.counts,
            statuses=statuses,
            reason=reason,
            choice=EngineChoice(*note["choice"]),
        )

    def _prepared(self, index: int) -> tuple[Ensemble, Settings]:
        ensemble = Ensemble(self.models[index], self.members).keeping_signs()
        return ensemble, survey_settings("track_attractors", ensemble, self.options)


class _Tracker:
    def __init__(self, family: Family, xs: np.ndarray) -> None:
        self.family = family
        self.xs = xs
        self.tracks = list[Track]()
        self.counts: list[np.ndarray] = []
        self.statuses: list[np.ndarray] = []
        self.choices: list[EngineChoice] = []
        self.reasons: dict[str, None] = {}
        self._last: BasinLabeller | None = None

    def add(self, outcome: _AtValue) -> None:
        """Take the outcome at the next value."""
        index = len(self.counts)
        labeller = outcome.labeller
        finds = outcome.labeller.finder.finds
        self.counts.append(outcome.counts)
        self.statuses.append(outcome.statuses)
        self.choices.append(outcome.choice)
        self.reasons[outcome.reason] = None
        reached = sorted(np.flatnonzero(self.counts[-1]).tolist(), key=lambda label: rank(finds[label].attractor))
        for label in reached:
            find = finds[label]
            point = point_of(self.family, finds[label], self.xs[index])
            track = next((track for track in self.tracks if point and track.holds(index, point)), None)
            if track is None:
                track = self._predecessor(labeller, label, index)
            if track is None:
                self.tracks.append(track := Track(find.attractor.kind))
            if point and index not in track.continued.keys() | track.edges:
                track.extend(point, index, self.xs)
            track.found[index] = find, label
        self._last = labeller

    def _predecessor(self, labeller: BasinLabeller, label: int, index: int) -> Track | None:
        """The track of the same kind that the attractor's states go to at the last value, if its states come here."""
        find = labeller.finder.finds[label]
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
            if is_alike and _goes_to(labeller, earlier, label) and _goes_to(self._last, find, earlier_label):
                return track
        return None


def _laps(first: VerifiedAttractor, second: VerifiedAttractor) -> float:
    ratio = (first.attractor.period or 1) / (second.attractor.period or 1)
    return max(ratio, 1 / ratio)


def _goes_to(labeller: BasinLabeller | None, find: VerifiedAttractor, label: int) -> bool:
    """Whether nearly all of the attractor's states reach the survey's attractor `label`."""
    assert labeller is not None
    points = find.snapshots()
    z = labeller.finder.system.to_coordinates(points[:: -(-len(points) // _PROBES)])
    probes = BasinLabeller.of_states(labeller.finder, z)
    probes.capture(np.arange(len(z)), int(labeller.settings.max_steps))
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
    system = tracker.family.system
    name = tracker.family.parameters[0].label
    statuses = np.array(tracker.statuses)
    shape = (len(axis), len(tracker.tracks))
    unknown = statuses[:, [Status.UNDECIDED, Status.FAILED]].sum(axis=1)
    numbers = np.full((5, *shape), np.nan)
    ranges = np.full((2, *shape, system.size), np.nan)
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
    along = (name, "attractor")
    texts = {"kind": [track.kind for track in tracker.tracks]}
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
