"""What comes before any survey of an ensemble: its checks, units and settings."""

import numpy as np

from dynsim.core.checks import require_memory
from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.members import Members, sample
from dynsim.core.model import Model, require_model
from dynsim.core.regions import search_box
from dynsim.engine.settings import Options, Settings
from dynsim.engine.sources import Drawn
from dynsim.multistability.discovery import Discovery
from dynsim.multistability.known import Given, adopt
from dynsim.multistability.survey import DEFAULT_MAX_STEPS, Survey

_DEFAULT_STARTS = 4096


def default_members(model: Model) -> Members:
    return sample(search_box(require_model(model)), n=_DEFAULT_STARTS)


def survey_settings(
    verb: str, ensemble: Ensemble, options: Options, *, rtol: float | None = None, known: type = Options
) -> Settings:
    settings = Settings.of(verb, ensemble.system, options, max_steps=DEFAULT_MAX_STEPS, rtol=rtol, known=known)
    for name in ensemble.varying_params:
        raise DynsimError(
            f"Attractors belong to one set of parameters, but '{name}' varies between the members. "
            f"Call ds.{verb} once for each value, with model.with_params({name}=...), or use ds.scan."
        )
    return settings.with_units(_units(ensemble))


def begun(ensemble: Ensemble, settings: Settings, given: list[Given]) -> Discovery:
    """A discovery whose first finds are the `given` attractors."""
    ensemble.check_starts()
    discovery = Discovery(ensemble.model, settings, _units(ensemble))
    adopt(discovery, given)
    return discovery


def whole_survey(ensemble: Ensemble, settings: Settings, given: list[Given]) -> Survey:
    """A survey of all members at once, which has not run yet."""
    remedy = 'Use fewer members, or stream the result to the disk with store="run.zarr".'
    require_memory(ensemble.count * 24.0 + ensemble.coordinate_bytes, remedy)
    return Survey(begun(ensemble, settings, given), settings, ensemble.count, lambda indices: Drawn(ensemble, indices))


def _units(ensemble: Ensemble) -> np.ndarray:
    some = np.random.default_rng(0).choice(ensemble.count, min(ensemble.count, 1024), replace=False)
    sizes = np.abs(ensemble.take(some)[0]).max(axis=0)
    boxes = [np.abs(ensemble.model.box.get(name, 0.0)).max() for name in ensemble.system.states]
    return ensemble.system.units(np.maximum(sizes, boxes))
