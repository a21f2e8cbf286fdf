"""`track_attractors`."""

from dataclasses import dataclass
from typing import Unpack, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynsim.bifurcation.continuation.family import Family
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.track_dataset import RESULT_NAMES, track_dataset
from dynsim.bifurcation.track_linking import AttractorsAtValue, TrackLinker
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.entries import ParameterEntry, checked_values
from dynsim.core.errors import DynsimError
from dynsim.core.members import Members
from dynsim.core.messages import Message, call_of
from dynsim.core.model import Model
from dynsim.core.status import Status, status_counts, trouble
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance, progress_bar
from dynsim.engine.settings import BulkOptions, Options, Settings
from dynsim.multistability.basins.audit import label_and_audit
from dynsim.multistability.basins.chunked import is_audited, note_of
from dynsim.multistability.basins.joining import Joined, handed_over, joined
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.preparation import (
    finder_for,
    labeller_for,
    labelling_settings,
    members_or_default,
    recorded_settings,
)
from dynsim.multistability.finding.undecided import explained
from dynsim.runs.chunking import is_divided
from dynsim.runs.run import Run
from dynsim.runs.work import Call, ChunkResult, Note, Work
from dynsim.stability.orbits.given import refinement_settings

_VERB = "track_attractors"
_SAMPLE = 1024
"""The most starts from which continuation takes the states' sizes, so that a large ensemble is not generated."""


@verb
def track_attractors(
    model: Model, name: str, values: ArrayLike, members: MembersLike | None = None, **options: Unpack[BulkOptions]
) -> xr.Dataset:
    """The attractors that `members` reach at each of the `values` of the parameter `name`, and their basins' shares.

    An equilibrium or a cycle keeps its identity for as long as continuation shows it to be stable, which also
    locates its birth and its death. A torus or a chaotic attractor keeps it if its states go to the attractor at
    the next value, and that one's states come back to it.

    Args:
        model: A flow, a forced flow or a map.
        name: The parameter that varies.
        values: At least two values for it, in any order.
        members: The starts at every value. By default, 4,096 in the model's `box`.
        max_steps: The steps that one member may attempt before it is undecided: 131,072.
        chunk_size: The most values in one piece of work for a store or a cluster: 1.
        **options: The shared options.

    Returns:
        A Dataset. Along (`name`, `attractor`) it has `fraction` with its 95% interval `low` and `high`, `period` and
        the largest Lyapunov `exponent`, and along `variable` too each state's `minimum` and `maximum`; all are NaN
        where the attractor does not exist. Along `attractor` it has `kind`, the values at which it is `born` and
        `dies`, and the causes `birth` and `death`. Along `name` it has the shares that `diverged` or are `undecided`.

    Example:
        Predators persist while their death rate c is below 1. From there on, the prey live alone.

        >>> tracks = ds.track_attractors(ds.models.allee, "c", [0.9, 1.1], {"x": 0.9, "y": 0.05})
        >>> tracks.fraction.values.tolist()
        [[1.0, nan], [nan, 1.0]]
        >>> round(tracks.dies.sel(attractor=0).item(), 4)
        1.0
    """
    axis = _checked_axis(name, values)
    entry = ParameterEntry.of(model, name)
    ensemble = Ensemble(model, members_or_default(model, members))
    if entry.name in ensemble.members.given:
        raise DynsimError(f"The members set '{entry.name}', which is to be tracked.", remedy="Leave it out of them.")
    settings = labelling_settings(_VERB, ensemble, options, known=BulkOptions)

    parameter = ContinuationParameter(label=name, entry=entry, low=float(axis[0]), high=float(axis[-1]))
    family = _family(ensemble, parameter, options)
    recorded = recorded_settings(ensemble, settings)
    call = Call(verb=_VERB, ensemble=ensemble, settings=recorded, axis=(name, axis), fewest=1, most=1)
    run = Run(call, options, {})

    coordinates = np.array([parameter.coordinate(value) for value in axis])
    maps = _BasinMaps(
        models=[family.at(x[None]) for x in coordinates],
        members=ensemble.members,
        options=_quiet(options),
        hands_over=not is_divided(options),
    )
    with run:
        if not run.is_finished:
            _track(run, maps, TrackLinker(family, coordinates), shows_progress=settings.progress)
    return run.result()["/"]


def _checked_axis(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.unique(checked_values(name, values))
    if len(axis) < 2:
        raise DynsimError(
            f"Tracking needs at least two values of '{name}'.", remedy=Message("For one, use ", call_of("basins"), ".")
        )
    if name in RESULT_NAMES:
        raise DynsimError(f"Results use the name '{name}' themselves, so it cannot vary.", remedy="Rename it.")
    return axis


def _family(ensemble: Ensemble, parameter: ContinuationParameter, options: Options) -> Family:
    """Continuation keeps its own accuracy, whatever the members' is."""
    kept: Options = {"solver": options.get("solver"), "engine": options.get("engine"), "max_dt": options.get("max_dt")}
    settings = refinement_settings(_VERB, ensemble.model, kept)
    starts, _ = ensemble.take(np.arange(0, ensemble.count, 1 + ensemble.count // _SAMPLE))
    return Family.of(ensemble.model, (parameter,), settings, starts)


def _quiet(options: BulkOptions) -> Options:
    """The options for one value's map, which has no store, cluster or progress bar of its own."""
    kept = {name: value for name, value in options.items() if name in Options.__annotations__}
    return cast(Options, kept | {"progress": False})


@dataclass(frozen=True)
class _BasinMaps:
    """A basin map of one chunk for each value of the parameter, of which only the note is kept.

    Args:
        models: The model at each value.
        members: The same for all.
        options: For each map.
        hands_over: Whether the notes stay in this process's memory, and so can hold the attractors themselves.
    """

    models: list[Model]
    members: Members
    options: Options
    hands_over: bool

    def compute(self, indices: range, advance: Advance) -> ChunkResult:
        notes = []
        for index in indices:
            labeller = labeller_for(*self._prepared(index), given=[])
            audit = label_and_audit(labeller)
            note = note_of(labeller, audit, hands_over=self.hands_over)
            notes.append(note | {"statuses": status_counts(labeller.status).tolist(), "choice": labeller.choice})
            advance(1)
        return ChunkResult(arrays={}, note={"reports": notes})

    def attractors(self, index: int, note: Note) -> AttractorsAtValue:
        """What a map has found, from its note. No member runs again."""
        found = handed_over([note]) or self._verified_again(index, note)
        statuses = np.array(note["statuses"])
        unconfirmed = statuses[Status.OK] - found.counts.sum()
        statuses[Status.OK] -= unconfirmed
        statuses[Status.UNDECIDED] += unconfirmed
        return AttractorsAtValue(
            finder=found.labeller.finder,
            counts=found.counts,
            statuses=statuses,
            undecided_reason=explained(found.undecided_reasons) if statuses[Status.UNDECIDED] else "",
        )

    def _verified_again(self, index: int, note: Note) -> Joined:
        finder = finder_for(*self._prepared(index), given=[])
        return joined(BasinLabeller.without_members(finder), [note])

    def _prepared(self, index: int) -> tuple[Ensemble, Settings]:
        ensemble = Ensemble(self.models[index], self.members).keeping_signs()
        return ensemble, labelling_settings(_VERB, ensemble, self.options)


def _track(run: Run, maps: _BasinMaps, linker: TrackLinker, *, shows_progress: bool) -> None:
    """Finish the run. The maps can be made in any order and anywhere, but linking takes each value after the last."""
    drafts = run.draft(Work(label="Surveying", columns={}, compute=maps.compute), _is_audited)
    notes = [note for draft in drafts for note in draft["reports"]]
    with progress_bar("Tracking", len(notes), shown=shows_progress) as advance:
        for index, note in enumerate(notes):
            linker.add(maps.attractors(index, note))
            advance(1)

    assert run.call.axis is not None
    name, axis = run.call.axis
    members = run.call.ensemble.count
    result = track_dataset(linker, axis, members)
    result = result.assign_attrs(run.attributes(notes, [name]), parameter=name, members=members)
    statuses = np.sum([at_value.statuses for at_value in linker.at_values], axis=0)
    reasons = dict.fromkeys(at_value.undecided_reason for at_value in linker.at_values if at_value.undecided_reason)
    run.finish(result.drop_vars(name), [trouble(statuses, Message("; ").join(reasons))])


def _is_audited(draft: Note) -> bool:
    return all(is_audited(note) for note in draft["reports"])
