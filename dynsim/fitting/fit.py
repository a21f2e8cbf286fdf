"""`fit`."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias, Unpack

import diffrax
import numpy as np
import optax
import pandas as pd

from dynsim.core.checks import real_number, whole_number
from dynsim.core.entries import ParameterEntry, assigned
from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import option
from dynsim.core.model import Model, require_model
from dynsim.core.room import require_memory
from dynsim.core.system import System
from dynsim.core.tracing.inspection import traced
from dynsim.core.verbs import verb
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Options, Settings
from dynsim.fitting.columns import Choices
from dynsim.fitting.exploring import DEFAULT_ITERATIONS
from dynsim.fitting.losses import Loss, LossFunction
from dynsim.fitting.observations import TimeUnit, observations_of
from dynsim.fitting.preparation import Known, Setup, known_values
from dynsim.fitting.problem import Observable, checked_observables
from dynsim.fitting.report import Report
from dynsim.fitting.result import Fit
from dynsim.fitting.search import SearchPlan, search
from dynsim.fitting.unknowns import Bounds, free_entries, parameter_scales
from dynsim.runs.provenance import provenance
from dynsim.simulation.solve import warn_of_jumps

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, object]
_FEWEST_REPLICAS = 40


@verb
def fit(
    model: Model,
    data: TableLike | Sequence[TableLike],
    free: Sequence[str] | None = None,
    *,
    loss: str | LossFunction = "squares",
    fixed: Sequence[str] | Known | None = None,
    positive: bool | Sequence[str] | None = None,
    bounds: Bounds | None = None,
    start: Known | None = None,
    experiments: Mapping[str, Known] | None = None,
    observe: Mapping[str, Observable] | None = None,
    columns: Choices | None = None,
    time_unit: TimeUnit | None = None,
    starts: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = DEFAULT_ITERATIONS,
    bootstrap: int = 0,
    seed: int = 0,
    **options: Unpack[Options],
) -> Fit:
    """Estimate the `free` parameters, by default all that are not `fixed`, and the states at the first time.

    `data` is a path or a DataFrame, or a list or a dict of them for experiments that share the parameters.
    `loss` is "squares", "log", "poisson", or a function of (predicted, observed). `observe` has a function of
    (t, y, p) for each column that is no state. A parameter whose value in the model is positive stays so, unless
    `positive` or `bounds` say otherwise. `fixed` lists names, or is a dict of their values. `start` has the states
    that are known, and `experiments` the states and parameters that are known for each experiment.

    The model's values are only the first of many `starts`. They take `iterations` steps of the optax `optimizer`
    by multiple shooting, and the best are then polished. `bootstrap` refits that many resampled data sets.
    """
    model = _with_values(require_model(model), fixed if isinstance(fixed, Mapping) else {})
    system = System.of(model)
    jaxpr = traced(model)
    quiet = options | {"progress": False}
    observe = checked_observables(model, observe)
    spellings = {name: (name, *model.aliases.get(name, ())) for name in model.states} | {n: (n,) for n in observe}
    observations = observations_of(data, spellings, columns or {}, time_unit, in_steps=model.is_map)
    for name in (label for label in observations.unused if label in model.params):
        warn(
            f"The column '{name}' does not set the parameter of that name. Give a known value in `fixed` or "
            "`experiments`, and remove the column."
        )
    for name in observe.keys() - set(observations.quantities):
        raise DynsimError(f"`observe` has '{name}', but the data have no such values. Name its column in `columns`.")
    settings = _settings(system, options, observations.times.shape[1])
    known = known_values(model, observations.experiments, start, experiments)
    conditions = [name for name in model.params if any(name in values for values in known)]
    entries = free_entries(
        model, free, [*([fixed] if isinstance(fixed, str) else () if fixed is None else fixed), *conditions]
    )
    scales, guess = parameter_scales(model, entries, positive, bounds)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise DynsimError("`optimizer` must be an optax optimiser, such as optax.adam(0.03).")
    plan = SearchPlan(
        starts=whole_number(starts, option("starts")),
        optimizer=optimizer,
        iterations=whole_number(iterations, option("iterations")),
        progress=settings.progress,
    )
    if 0 < (bootstrap := whole_number(bootstrap, option("bootstrap"), least=0)) < _FEWEST_REPLICAS:
        raise DynsimError(
            f"`bootstrap` is a number of refits. A 95% interval needs {_FEWEST_REPLICAS} or more: try 200."
        )
    generator = np.random.default_rng(whole_number(seed, option("seed"), least=0))

    setup = Setup.of(model, observations, Loss.of(loss, observations), observe, (entries, scales), known, settings)
    report = Report(setup, observations)
    if not 0 < len(report.labels) <= len(observations.records):
        raise DynsimError(
            f"There are {len(report.labels)} unknowns, the starts among them, and {len(observations.records)} values. "
            "A fit needs at least one unknown, and a value for each: change `free`, `fixed` or `start`."
        )
    cells = 8.0 * observations.values.size
    remedy = "Use fewer experiments, starts or bootstrap fits."
    require_memory(cells * (64 * len(report.is_free) + 4 * bootstrap) + 3e3 * plan.starts * system.size, remedy)
    warn_of_jumps(system, jaxpr)
    minima = search(setup, guess, plan, generator)
    estimates = report.estimates(minima, guess, bootstrap, generator)
    table = estimates.merge(report.curves(model, minima.found.x[0], minima.found.predicted[0], quiet))
    attributes = (
        provenance("fit", model, settings, EngineChoice("xla", "gradients go through diffrax")) | estimates.attrs
    )
    given = {name: {k: np.asarray(v).tolist() for k, v in own.items()} for name, own in (experiments or {}).items()}
    attributes |= {
        "loss": setup.problem.loss.name,
        "time": observations.time_label,
        "unused": ", ".join(observations.unused),
        "starts": plan.starts,
        "seed": seed,
    }
    return Fit(table.assign_attrs(attributes, experiments=json.dumps(given, ensure_ascii=False)))


def _with_values(model: Model, values: Known) -> Model:
    """Each name is a parameter's, or that of an entry of one."""
    for label, value in values.items():
        if label in model.params:
            model = model.with_params(**{label: value})
        else:
            entry = ParameterEntry.of(model, label)
            model = model.with_params(**assigned(model.params, [entry], [real_number(value, f"'{label}'")]))
    return model


def _settings(system: System, options: Options, rows: int) -> Settings:
    options = options | {"solver": options.get("solver") or diffrax.Tsit5()}
    settings = Settings.of("fit", system, options, max_steps=max(2048, 32 * rows))
    if settings.engine == "simd" or settings.precision != "float64":
        raise DynsimError("A fit runs inside JAX in float64. Leave out `engine` and `precision`.")
    return settings
