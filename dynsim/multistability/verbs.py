"""`attractors` and `basins`."""

import json
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import require_memory
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.members import Members, sample
from dynsim.core.model import Model, require_model
from dynsim.core.regions import search_box
from dynsim.core.status import warn_of_trouble
from dynsim.engine.provenance import Attributes, model_attributes, provenance
from dynsim.engine.settings import Options, Settings
from dynsim.multistability.attractor import APERIODIC, KINDS, Attractor
from dynsim.multistability.basin_map import Basins, require_same_members, require_same_starts
from dynsim.multistability.discovery import Discovery
from dynsim.multistability.faces import warn_of_crossed_zero
from dynsim.multistability.finds import Find
from dynsim.multistability.known import Given, Known, adopt, listed, published
from dynsim.multistability.marks import marks
from dynsim.multistability.survey import DEFAULT_MAX_STEPS, Survey
from dynsim.simulation.bulk import labelled, labelled_status, members_at

_DEFAULT_STARTS = 4096


def attractors(model: Model, members: MembersLike | None = None, **options: Unpack[Options]) -> list[Attractor]:
    """The attractors that `members` reach: by default, 4,096 starts in the model's `box`.

    Equilibria come first, then cycles by rising period, tori and chaos. Starts that reach none are counted in
    a warning.
    """
    ensemble = Ensemble(model, default_members(model) if members is None else members)
    survey = prepared("attractors", ensemble, options, [])
    survey.run()
    warn_of_trouble(survey.status, survey.undecided_reason())
    warn_of_crossed_zero(survey)
    attributes = provenance("attractors", ensemble.model, survey.settings, survey.choice)
    return [published(find, attributes, number) for number, find in enumerate(_in_order(survey, 0))]


def basins(
    model: Model,
    members: MembersLike,
    *,
    attractors: Known | None = None,
    resume: Basins | None = None,
    **options: Unpack[Options],
) -> Basins:
    """Find the attractors that `members` reach, and label each member with its own.

    Every member is integrated until it enters a trap: a region at an attractor that has been tested to
    converge to it. A member that enters none is never given a label.

    `attractors` that you already have come first in the result, in their order, reached or not. `resume`
    takes an earlier result for the same members and runs only its undecided ones, by default for eight times
    as many steps.
    """
    ensemble = Ensemble(model, members)
    if resume is not None:
        _check_resumable(ensemble, resume, attractors)
        options["max_steps"] = options.get("max_steps") or 8 * int(resume.attrs["max_steps"])
    given = listed(resume or attractors)
    survey = prepared("basins", ensemble, options, given)
    if resume is not None:
        survey.labels[:], survey.status[:] = resume.labels.values.ravel(), resume.status.values.ravel()
        survey.choice = survey.discovery.propagator.choice
    survey.run()
    advice = ". To give them more time, call ds.basins again with resume=result"
    warn_of_trouble(survey.status, survey.undecided_reason() + advice)
    warn_of_crossed_zero(survey)

    attributes: Attributes = dict(zip(("labels_rechecked", "labels_changed"), survey.recheck(), strict=True))
    attributes = provenance("basins", ensemble.model, survey.settings, survey.choice) | attributes
    finds, coordinates = _in_order(survey, len(given)), ensemble.coordinates()
    attributes |= _starts(ensemble)
    return Basins(
        attractors=[published(f, attributes, n) for f, n in zip(finds, _numbers(given, len(finds)), strict=True)],
        labels=xr.DataArray(labelled(ensemble, survey.labels), coordinates, name="labels"),
        status=xr.DataArray(labelled_status(ensemble, survey.status), coordinates, name="status"),
        marks=[marks(ensemble, find) for find in finds],
        undecided_reason=survey.undecided_reason(),
        attrs=attributes,
    )


def default_members(model: Model) -> Members:
    return sample(search_box(require_model(model)), n=_DEFAULT_STARTS)


def prepared(verb: str, ensemble: Ensemble, options: Options, given: list[Given], rtol: float | None = None) -> Survey:
    """A survey of the ensemble that has not run yet, whose first finds are the `given` attractors."""
    settings = Settings.of(verb, ensemble.system, options, max_steps=DEFAULT_MAX_STEPS, rtol=rtol)
    for name in ensemble.varying_params:
        raise DynsimError(
            f"Attractors belong to one set of parameters, but '{name}' varies between the members. "
            f"Call ds.{verb} once for each value, with model.with_params({name}=...), or use ds.scan."
        )
    require_memory(ensemble.count * 24.0 + ensemble.coordinate_bytes, "Use fewer members, or map the region in parts.")
    ensemble.check_starts()
    some = np.random.default_rng(0).choice(ensemble.count, min(ensemble.count, 1024), replace=False)
    sizes = np.abs(ensemble.take(some)[0]).max(axis=0)
    boxes = [np.abs(ensemble.model.box.get(name, 0.0)).max() for name in ensemble.system.states]
    units = ensemble.system.units(np.maximum(sizes, boxes))
    settings = settings.with_units(units)
    discovery = Discovery(ensemble.model, settings, units)
    adopt(discovery, given)
    return Survey(discovery, settings, ensemble.count, lambda indices: np.asarray(members_at(ensemble, indices).z))


def _check_resumable(ensemble: Ensemble, earlier: object, attractors: object) -> None:
    if not isinstance(earlier, Basins):
        raise DynsimError(f"`resume` takes an earlier result of ds.basins, but is a {type(earlier).__name__}.")
    if attractors is not None:
        raise DynsimError("`resume` brings its own attractors. Leave out `attractors`.")
    now = model_attributes("basins", ensemble.model) | _starts(ensemble)
    words = {"model": "name", "model_options": "options", "model_source": "function", "params": "parameters"}
    for name, what in (words | {"fixed": "fixed starts"}).items():
        if earlier.attrs.get(name, now[name]) != now[name] and "unavailable" not in (earlier.attrs[name], now[name]):
            raise DynsimError(f"The result to resume differs from this model in its {what}. Leave out `resume`.")
    members = xr.DataArray(labelled(ensemble, np.empty(ensemble.count, np.int8)), ensemble.coordinates())
    require_same_members(earlier.labels, members, "The result to resume and this call")
    require_same_starts(earlier.attrs, now, "The result to resume and this call")


def _starts(ensemble: Ensemble) -> Attributes:
    """As JSON: the coordinates that all starts share, and a few whole starts, which tell one chart from another."""
    shared = {name: value.tolist() for name, value in ensemble.fixed.items() if name not in ensemble.model.params}
    some = ensemble.take((np.arange(1, 9) * 0.618034 % 1 * ensemble.count).astype(int))[0]
    return {"fixed": json.dumps(shared, ensure_ascii=False, sort_keys=True), "some_starts": json.dumps(some.tolist())}


def _in_order(survey: Survey, given: int) -> list[Find]:
    """The `given` finds and then those that were reached, with the survey's labels changed to index them."""
    finds = survey.discovery.finds
    counts = np.bincount(survey.labels + 1, minlength=len(finds) + 1)[1:]
    reached = [index for index in range(given, len(finds)) if counts[index]]
    order = [*range(given), *sorted(reached, key=lambda index: rank(finds[index].attractor))]
    renumbered = np.full(len(finds) + 1, -1, np.int32)
    renumbered[order] = np.arange(len(order))
    survey.labels = renumbered[survey.labels]
    return [finds[index] for index in order]


def _numbers(given: list[Given], count: int) -> list[int]:
    """Given attractors keep their numbers, and so their colours. The others get unused ones."""
    own = [item.number if isinstance(item, Attractor) else None for item in given]
    own = [None if number in own[:index] else number for index, number in enumerate(own)]
    unused = iter(range(max((number + 1 for number in own if number is not None), default=0), 2**31))
    return [next(unused) if number is None else number for number in own + [None] * (count - len(own))]


def rank(attractor: Attractor) -> list[float]:
    """An order that depends on the attractors alone, not on which was found first."""
    mean, kind = attractor.points.mean(axis=0), KINDS.index(attractor.kind)
    if attractor.kind in APERIODIC:
        # A mean over a sample is rough, and its noise must not decide between mirror images.
        grain = 2 ** np.ceil(np.log2(np.ptp(attractor.points, axis=0) / 16 + 1e-6 * np.abs(attractor.points).max()))
        return [kind, *(np.round(mean / grain) * grain), *mean]
    mean = np.where(np.abs(mean) < 1e-6 * np.abs(attractor.points).max(), 0, mean)
    return [kind, float(f"{attractor.period or 0:.6g}"), *(float(f"{value:.3g}") for value in mean), *mean]
