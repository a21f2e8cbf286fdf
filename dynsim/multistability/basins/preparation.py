"""What comes before any survey of an ensemble: its checks, units and settings."""

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.members import Members, sample
from dynsim.core.model import Model, require_model
from dynsim.core.regions import search_box
from dynsim.core.room import require_memory_or_store
from dynsim.engine.settings import Options, Settings
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.basins.known import Given, adopt
from dynsim.multistability.basins.labelling import DEFAULT_MAX_STEPS, BasinLabeller
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.stability.variational.scales import lengths_of_starts

_DEFAULT_STARTS = 4096
_SAMPLE = 1024


def default_members(model: Model) -> Members:
    return sample(search_box(require_model(model)), n=_DEFAULT_STARTS)


def survey_settings(
    verb: str, ensemble: Ensemble, options: Options, *, rtol: float | None = None, known: type = Options
) -> Settings:
    """With the `atol` that the user gave, or none. `begun` finds the lengths that the default follows."""
    settings = Settings.of(verb, ensemble.system, options, max_steps=DEFAULT_MAX_STEPS, rtol=rtol, known=known)
    for name in ensemble.varying_params:
        raise DynsimError(
            f"Attractors belong to one set of parameters, but '{name}' varies between the members. "
            f"Call ds.{verb} once for each value, with model.with_params({name}=...), or use ds.scan."
        )
    return settings


def nominal(ensemble: Ensemble, settings: Settings) -> Settings:
    """The settings as a store records them, with a default `atol` that needs no run to find."""
    return settings.with_scales(ensemble.system.scales(_sizes(ensemble)))


def begun(ensemble: Ensemble, settings: Settings, given: list[Given]) -> AttractorFinder:
    """A discovery whose first finds are the `given` attractors. Its `member_settings` are for the survey."""
    ensemble.check_starts()
    members = EnsembleSource(ensemble, ensemble.some(_SAMPLE)).members()
    origin, scales = lengths_of_starts(ensemble.model, settings, ensemble.shared_params, members)
    settings = settings.with_origin(origin).with_scales(scales)
    sizes = _sizes(ensemble)
    finder = AttractorFinder(ensemble.model, settings, scales, np.where(sizes > 0, sizes, sizes.max() or 1.0))
    adopt(finder, given)
    return finder


def whole_survey(ensemble: Ensemble, settings: Settings, given: list[Given]) -> BasinLabeller:
    """A survey of all members at once, which has not run yet."""
    require_memory_or_store(ensemble.count * 24.0 + ensemble.coordinate_bytes, "Use fewer members")
    return BasinLabeller(
        begun(ensemble, settings, given), ensemble.count, lambda indices: EnsembleSource(ensemble, indices)
    )


def _sizes(ensemble: Ensemble) -> np.ndarray:
    """The largest values of the starts and the box."""
    sizes = np.abs(ensemble.take(ensemble.some(_SAMPLE))[0]).max(axis=0)
    return np.maximum(sizes, [np.abs(ensemble.model.box.get(name, 0.0)).max() for name in ensemble.system.states])
