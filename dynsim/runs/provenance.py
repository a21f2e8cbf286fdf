"""The attributes that say how a result was made."""

import inspect
import json
import tokenize
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynsim.core.model import Model
from dynsim.core.version import __version__
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings

Attributes = dict[str, str | float]


def model_attributes(verb: str, model: Model, varying: list[str] | None = None) -> Attributes:
    """The model and its parameters other than the `varying` ones, as text."""
    params = {name: np.asarray(value).tolist() for name, value in model.params.items() if name not in (varying or ())}
    options = {
        "kind": "map" if model.is_map else "flow",
        "states": model.states,
        "positive": model.positive,
        "per_capita": model.per_capita,
        "wrap": model.wrap,
        "period": "a function of the parameters" if callable(model.period) else model.period,
    }
    return {
        "verb": verb,
        "dynsim_version": __version__,
        "model": model.name,
        "model_options": json.dumps(options, ensure_ascii=False),
        "model_source": _source_of(model),
        "params": json.dumps(params, ensure_ascii=False),
    }


def provenance(
    verb: str, model: Model, settings: Settings, choice: EngineChoice, varying: list[str] | None = None
) -> Attributes:
    """`model_attributes`, and how the members were integrated.

    Args:
        verb: The public function that made the result.
        model: Its model.
        settings: Those that the members ran with.
        choice: The engine that ran them.
        varying: The parameters that have no one value, and are left out.
    """
    attributes = model_attributes(verb, model, varying) | {
        # The name of the solver's class is stored, and so belongs to the format.
        "solver": "iteration" if model.is_map else type(settings.solver).__name__,
        "rtol": settings.rtol,
        "atol": _atol_attribute(settings.atol),
        "max_steps": float(settings.max_steps),
        "max_dt": settings.max_dt,
        "precision": settings.precision,
        "engine": choice.engine,
        "engine_reason": choice.reason,
    }
    if settings.dt is not None:
        attributes |= {"dt": settings.dt, "rtol": "none", "atol": "none"}
    return attributes


def model_options(attributes: Mapping[Any, object]) -> dict[str, Any]:
    """The options of the model that made a result, if the result still says."""
    return json.loads(str(attributes.get("model_options", "{}")))


def _source_of(model: Model) -> str:
    try:
        return inspect.getsource(model.function)
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):  # the file may have been edited since
        return "unavailable"


def _atol_attribute(atol: np.ndarray | None) -> str | float:
    if atol is None:
        return "automatic"
    differs_between_states = np.ptp(atol) != 0
    return json.dumps(atol.tolist()) if differs_between_states else float(atol[0])
