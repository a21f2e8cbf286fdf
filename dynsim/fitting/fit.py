"""`fit`: checking its arguments, and taking them through the search to a result."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias, Unpack

import diffrax
import numpy as np
import optax
import pandas as pd
import xarray as xr

from dynsim.core.checks import real_number, whole_number
from dynsim.core.entries import ParameterEntry, assigned
from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, option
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
from dynsim.fitting.observations import Observations, observations_of
from dynsim.fitting.preparation import Known, Setup, known_values
from dynsim.fitting.problem import Observable, checked_observables
from dynsim.fitting.report import ReportedUnknowns, curves, estimates
from dynsim.fitting.result import Fit
from dynsim.fitting.search import SearchPlan, search
from dynsim.fitting.times import TimeUnit
from dynsim.fitting.unknowns import Bounds, FreeParameters, free_entries
from dynsim.runs.provenance import provenance
from dynsim.simulation.solve import warn_of_jumps

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, object]

_FEWEST_REPLICAS = 40
"""With fewer, each 2.5% tail of a 95% interval would hold less than one replica."""
_STEPS_PER_ROW = 32
"""The default `max_steps` grows with the data, yet stays low: a stiff start uses it all, and holds up its batch."""
_LEAST_MAX_STEPS = 2048
"""The default `max_steps` for short data, whose few rows may still be far apart."""
_BYTES_PER_DERIVATIVE = 512
"""An allowance for each value and unknown, since each start of a batch keeps several copies of its Jacobian."""
_BYTES_PER_REPLICATED_VALUE = 32
"""Four floats for each value of each bootstrap replica: the value, its prediction and their working copies."""
_BYTES_PER_START_AND_STATE = 3e3
"""About four floats for each node of the exploration."""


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
    """Estimate a model's parameters, and its states at the first time, from a table of observations.

    The model's values are only the first of many guesses, and need not be close. All guesses descend by multiple
    shooting, and the best are then polished on whole trajectories.

    Args:
        model: A flow or a map.
        data: A path, a DataFrame or a dict of columns, with the time and any of the states. A list or a dict of
            tables gives experiments, which share the parameters and have a start each.
        free: The parameters to estimate, by default all that are not `fixed`. An array's entry is written "A[0,1]".
        loss: "squares", "log" or "poisson"; or a function of (predicted, observed) that gives a number for each value.
        fixed: The parameters to hold: a list of names, or a dict of their values.
        positive: The parameters that stay above 0: True, False or a list of names. By default, those whose value in
            the model is positive.
        bounds: A pair (low, high) for any parameter, with None for an open side. It replaces `positive`.
        start: The states that are known at the first time. The others are estimated.
        experiments: For each experiment, a dict of the starts and the parameters that are known in it.
        observe: A function of (t, y, p) for each column that is no state.
        columns: The column of a state, or of "time", "experiment", "variable" or "value": its name, its number from 1,
            or None to say that there is none.
        time_unit: The model's unit of time if the table has dates: "second", "minute", "hour", "day", "week", "month"
            or "year".
        starts: How many first guesses to try. They lie up to a few decades from the model's values.
        optimizer: An optax optimiser for the multiple shooting. The default is Adam.
        iterations: The steps that the optimiser takes.
        bootstrap: How many resampled data sets to refit for the intervals: 0, or at least 40.
        seed: Fixes the guesses and the resampling.
        solver: A diffrax solver. The default is Tsit5(); try Kvaerno5() for a stiff model.
        max_steps: The steps that one trajectory may attempt: by default 32 for each row, and at least 2,048.
        engine: Leave it out. A fit runs inside JAX.
        precision: Leave it out. A fit runs in float64.
        **options: The shared options.

    Returns:
        A `Fit`, with the estimates, their uncertainty and the other minima that were found.

    Example:
        From the origin, Hénon's map has y = 0, 0, b, -0.4 b. So least squares give b = (0.32 + 0.4 × 0.07) / 1.16.

        >>> data = {"time": [0, 1, 2, 3], "y": [0, 0, 0.32, -0.07]}
        >>> fit = ds.fit(ds.models.henon, data, ["b"], start={"x": 0, "y": 0}, starts=4)
        >>> round(fit.params["b"], 4)
        0.3
    """
    model, fixed_labels = _with_fixed(require_model(model), fixed)
    system = System.of(model)
    jaxpr = traced(model)
    observe = checked_observables(model, observe)
    observations = _observations(model, data, observe, columns or {}, time_unit)
    settings = _settings(system, options, rows=observations.times.shape[1])

    known = known_values(model, observations.experiments, start, experiments)
    conditions = [name for name in model.params if any(name in values for values in known)]
    entries = free_entries(model, free, [*fixed_labels, *conditions])
    parameters = FreeParameters.of(model, entries, positive, bounds)
    plan = _search_plan(starts, optimizer, iterations, progress=settings.progress)
    replica_count = _replica_count(bootstrap)
    generator = np.random.default_rng(whole_number(seed, option("seed"), least=0))

    setup = Setup.of(model, observations, Loss.of(loss, observations), observe, parameters, known, settings)
    unknowns = ReportedUnknowns.of(setup, observations.experiments)
    _check_size(observations, unknowns, replica_count, start_states=plan.starts * system.size)
    warn_of_jumps(system, jaxpr)

    minima = search(setup, plan, generator)
    table = estimates(setup, unknowns, minima, replica_count, generator)
    table = table.merge(curves(model, setup, observations, minima.best, options))
    origin = provenance("fit", model, settings, EngineChoice("xla", "gradients go through diffrax"))
    call = {
        "loss": setup.problem.loss.name,
        "time": observations.time_label,
        "unused": ", ".join(observations.unused),
        "starts": plan.starts,
        "seed": seed,
    }
    return Fit(_with_experiments(table.assign_attrs(origin | table.attrs | call), experiments or {}))


def _with_fixed(model: Model, fixed: Sequence[str] | Known | None) -> tuple[Model, list[str]]:
    """The model with any values that `fixed` gives, and the labels of the parameters or entries that it holds."""
    if fixed is None:
        return model, []
    if isinstance(fixed, str):
        return model, [fixed]
    if not isinstance(fixed, Iterable):
        raise DynsimError(
            option("fixed") + f" is {fixed!r}.", remedy="Give a list of names, or a dict of names and their values."
        )
    if isinstance(fixed, Mapping):
        for label, value in fixed.items():
            model = _with_value(model, label, value)
    return model, list(fixed)


def _with_value(model: Model, label: str, value: float | np.ndarray) -> Model:
    if label in model.params:
        return model.with_params(**{label: value})
    entry = ParameterEntry.of(model, label)
    return model.with_params(**assigned(model.params, [entry], [real_number(value, f"'{label}'")]))


def _observations(
    model: Model, data: object, observe: Mapping[str, Observable], columns: Choices, time_unit: TimeUnit | None
) -> Observations:
    """The data of the model's states and of the functions in `observe`."""
    spellings = {name: (name, *model.aliases.get(name, ())) for name in model.states}
    spellings |= {name: (name,) for name in observe}
    observations = observations_of(data, spellings, columns, time_unit, in_steps=model.is_map)

    for label in observations.unused:
        if label in model.params:
            warn(
                f"The column '{label}' does not set the parameter of that name.",
                "Give a known value in " + option("fixed") + " or " + option("experiments") + ",",
                "and remove the column.",
            )
    for name in observe:
        if name not in observations.quantities:
            raise DynsimError(
                option("observe") + f" has '{name}', but the data have no such values.",
                remedy="Name its column in " + option("columns") + ".",
            )
    return observations


def _settings(system: System, options: Options, *, rows: int) -> Settings:
    options = options | {"solver": options.get("solver") or diffrax.Tsit5()}
    settings = Settings.of("fit", system, options, max_steps=max(_LEAST_MAX_STEPS, _STEPS_PER_ROW * rows))
    if settings.engine == "simd" or settings.precision != "float64":
        raise DynsimError(
            "A fit runs inside JAX in float64.",
            remedy=Message("Leave out ", option("engine"), " and ", option("precision"), "."),
        )
    return settings


def _search_plan(
    starts: int, optimizer: optax.GradientTransformation | None, iterations: int, *, progress: bool
) -> SearchPlan:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise DynsimError(option("optimizer") + " must be an optax optimiser, such as optax.adam(0.03).")
    return SearchPlan(
        starts=whole_number(starts, option("starts")),
        optimizer=optimizer,
        iterations=whole_number(iterations, option("iterations")),
        progress=progress,
    )


def _replica_count(bootstrap: int) -> int:
    count = whole_number(bootstrap, option("bootstrap"), least=0)
    if 0 < count < _FEWEST_REPLICAS:
        raise DynsimError(
            option("bootstrap") + " is a number of refits.",
            remedy=f"A 95% interval needs {_FEWEST_REPLICAS} or more: try 200.",
        )
    return count


def _check_size(
    observations: Observations, unknowns: ReportedUnknowns, replica_count: int, *, start_states: int
) -> None:
    """Refuse a fit that the data cannot determine, or that the memory cannot hold."""
    unknown_count = len(unknowns.labels)
    value_count = len(observations.records)
    if not 0 < unknown_count <= value_count:
        levers = Message(option("free"), ", ", option("fixed"), " or ", option("start"))
        raise DynsimError(
            f"There are {unknown_count} unknowns, the starts among them, and {value_count} values.",
            remedy="A fit needs at least one unknown, and a value for each: change " + levers + ".",
        )

    bytes_per_value = _BYTES_PER_DERIVATIVE * len(unknowns.is_free) + _BYTES_PER_REPLICATED_VALUE * replica_count
    size = bytes_per_value * observations.values.size + _BYTES_PER_START_AND_STATE * start_states
    require_memory(size, "Use fewer experiments, starts or bootstrap fits.")


def _with_experiments(table: xr.Dataset, experiments: Mapping[str, Known]) -> xr.Dataset:
    """The table with a record of what was known in each experiment."""
    plain = {
        experiment: {name: np.asarray(value).tolist() for name, value in known.items()}
        for experiment, known in experiments.items()
    }
    return table.assign_attrs(experiments=json.dumps(plain, ensure_ascii=False))
