"""Finding the model that the command line names."""

import codecs
import sys
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from types import ModuleType

import numpy as np

from dynsim import models
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.functions import location
from dynsim.core.model import Model

_MODULE_NAME = "dynsim_model_file"


def catalogue() -> dict[str, Model]:
    exported = {name: getattr(models, name) for name in models.__all__}
    return _models_among(exported)


def _models_among(values: Mapping[str, object]) -> dict[str, Model]:
    return {name: value for name, value in values.items() if isinstance(value, Model)}


def find_model(reference: str) -> Model:
    """The model named by a catalogue name, `file.py` or `file.py:name`. The file is run as Python."""
    file, _, name = reference.rpartition(":")
    if file.lower().endswith(".py"):
        return _model_in_file(file, name)
    if reference.lower().endswith(".py"):
        return _model_in_file(reference, "")
    if reference not in catalogue():
        advice = "For a model of your own, give file.py or file.py:name."
        raise no_such("The catalogue", "model", reference, catalogue(), advice=advice)
    return catalogue()[reference]


def _model_in_file(file: str, name: str) -> Model:
    found = _models_among(vars(_run(Path(file).expanduser())))
    if not found:
        raise DynsimError(
            f"'{file}' defines no model.", remedy="Decorate a function in it with @ds.flow or @ds.discrete."
        )
    if name and name not in found:
        raise no_such(f"'{file}'", "model", name, found)
    if not name and len(set(found.values())) > 1:
        raise DynsimError(
            f"'{file}' has several models: {', '.join(found)}.", remedy=f"Name one, as in {file}:{next(iter(found))}."
        )
    return found[name] if name else next(iter(found.values()))


def _run(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise DynsimError(
            f"Cannot read '{path}': {error.strerror}.", remedy="Check the name and the folder."
        ) from error
    filename = str(path.resolve())
    module = ModuleType(_MODULE_NAME)
    module.__file__ = filename
    sys.modules[_MODULE_NAME] = module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        # Windows tools save "Unicode" as UTF-16, which Python itself does not read.
        text = source.decode("utf-16") if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else source
        exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
    except (SyntaxError, UnicodeError) as error:
        raise DynsimError(
            f"'{path}' is not valid Python: {error}.", remedy="Correct it, and save it as UTF-8."
        ) from error
    except DynsimError as error:
        raise DynsimError(error.message + location(error, filename)) from error
    except (Exception, SystemExit) as error:
        raise DynsimError(
            f"Running '{path}' raised {type(error).__name__}: {error}{location(error, filename)}"
        ) from error
    return module


def with_assignments(
    model: Model, values: dict[str, np.ndarray], axes: dict[str, np.ndarray]
) -> tuple[Model, dict[str, np.ndarray]]:
    """The model with the parameters among `values`, and the values that are left, which are starts."""
    for name in values.keys() & axes.keys():
        raise DynsimError(f"Both --set and --axis give '{name}'.", remedy="Keep one.")
    known = [*model.states, *model.params, *_chart_coordinates(model)]
    for name in (*values, *axes):
        if name not in known:
            raise no_such(f"Model '{model.name}'", "state or parameter", name, dict.fromkeys(known))
    starts = {name: value for name, value in values.items() if name not in model.params}
    for name in starts:
        if starts[name].ndim:
            raise DynsimError(
                f"--set {name} takes one number.", remedy=f"For several, write --axis {name}=LOW:HIGH:COUNT."
            )
    return model.with_params(**{name: value for name, value in values.items() if name in model.params}), starts


def with_parameters(model: Model, values: dict[str, np.ndarray]) -> Model:
    """The model with `values`, for a command that takes no start."""
    model, starts = with_assignments(model, values, {})
    for name in starts:
        raise DynsimError(
            f"This command searches a box, so '{name}' takes no value.", remedy=f"Write --box {name}=LOW:HIGH."
        )
    return model


def require_starts(model: Model, names: Iterable[str], given: Container[str], alternative: str) -> None:
    missing = [name for name in names if name not in given]
    if missing:
        example = " ".join(f"--set {name}=1" for name in missing)
        raise DynsimError(
            f"Model '{model.name}' needs a start for {', '.join(missing)}.", remedy=f"Add {example}, {alternative}."
        )


def _chart_coordinates(model: Model) -> list[str]:
    return list(model.plane.ranges) if model.plane and model.plane.chart else []


def is_charted(model: Model, names: set[str]) -> bool:
    """Whether `names` include coordinates of the model's own chart."""
    coordinates = _chart_coordinates(model)
    if names.isdisjoint(coordinates):
        return False
    states = names.intersection(model.states).difference(coordinates)
    if states:
        raise DynsimError(
            f"The coordinates {', '.join(coordinates)} already fix the start, so '{min(states)}' cannot be "
            "given with them.",
            remedy="Use either the coordinates or the states.",
        )
    return True
