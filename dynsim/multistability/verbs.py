"""`attractors` and `basins`."""

import dataclasses
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.checks import require_memory
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.members import sample
from dynsim.core.model import Model, require_model
from dynsim.core.regions import search_box
from dynsim.core.status import warn_of_trouble
from dynsim.engine.provenance import Attributes, provenance
from dynsim.engine.settings import Options, Settings
from dynsim.multistability.attractor import Attractor, Basins
from dynsim.multistability.discovery import Find
from dynsim.multistability.marks import marks
from dynsim.multistability.survey import DEFAULT_MAX_STEPS, Survey
from dynsim.simulation.bulk import labelled, labelled_status

_DEFAULT_STARTS = 4096


def attractors(model: Model, members: MembersLike | None = None, **options: Unpack[Options]) -> list[Attractor]:
    """The stable equilibria and cycles that `members` reach: by default, 4,096 starts in the model's `box`.

    Equilibria come first, then cycles by rising period. Starts that reach neither are counted in a warning.
    """
    if members is None:
        members = sample(search_box(require_model(model)), n=_DEFAULT_STARTS)
    _, finds, _ = _survey("attractors", Ensemble(model, members), options)
    return [find.attractor for find in finds]


def basins(model: Model, members: MembersLike, **options: Unpack[Options]) -> Basins:
    """Find the attractors that `members` reach, and label each member with its own.

    Every member is integrated until it enters a trap: a region around an attractor that has been tested to
    converge to it. A member that enters none is never given a label.
    """
    ensemble = Ensemble(model, members)
    survey, finds, attributes = _survey("basins", ensemble, options)
    coordinates = ensemble.coordinates()
    return Basins(
        attractors=[find.attractor for find in finds],
        labels=xr.DataArray(labelled(ensemble, survey.labels), coordinates, name="labels"),
        status=xr.DataArray(labelled_status(ensemble, survey.status), coordinates, name="status"),
        marks=[marks(ensemble, find) for find in finds],
        undecided_reason=survey.undecided_reason(),
        attrs=attributes,
    )


def _survey(verb: str, ensemble: Ensemble, options: Options) -> tuple[Survey, list[Find], Attributes]:
    """A finished survey, with its labels indexing the attractors that were reached, in their final order."""
    settings = Settings.of(verb, ensemble.system, options, max_steps=DEFAULT_MAX_STEPS)
    for name in ensemble.varying_params:
        raise DynsimError(
            f"Attractors belong to one set of parameters, but '{name}' varies between the members. "
            f"Call ds.{verb} once for each value, with model.with_params({name}=...)."
        )
    require_memory(ensemble.count * 24.0 + ensemble.coordinate_bytes, "Use fewer members, or map the region in parts.")
    ensemble.check_starts()
    survey = Survey(ensemble, settings)
    survey.run()
    warn_of_trouble(survey.status, survey.undecided_reason())

    finds, (rechecked, changed) = survey.discovery.finds, survey.recheck()
    reached = [index for index in range(len(finds)) if (survey.labels == index).any()]
    reached.sort(key=lambda index: _rank(finds[index].attractor))
    renumbered = np.full(len(finds) + 1, -1, np.int32)
    renumbered[reached] = np.arange(len(reached))
    survey.labels = renumbered[survey.labels]
    attributes = provenance(verb, ensemble.model, survey.settings, survey.choice)
    attributes |= {"labels_rechecked": rechecked, "labels_changed": changed}
    kept = [finds[i]._replace(attractor=dataclasses.replace(finds[i].attractor, attrs=attributes)) for i in reached]
    return survey, kept, attributes


def _rank(attractor: Attractor) -> list[float]:
    """An order that depends on the attractors alone, not on which was found first."""
    mean = attractor.points.mean(axis=0)
    mean = np.where(np.abs(mean) < 1e-6 * np.abs(attractor.points).max(), 0, mean)
    return [float(f"{attractor.period or 0:.6g}"), *(float(f"{value:.3g}") for value in mean), *mean]
