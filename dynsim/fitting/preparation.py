"""From a model, observations and what is known, to a problem with its data and its first guesses."""

from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import numpy as np

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.mending.factorisations import factorising_work
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import System
from dynsim.core.tracing.inspection import traced
from dynsim.engine.settings import ATOL_SHARE, Settings
from dynsim.fitting.exploring import Guess
from dynsim.fitting.losses import TINY, Loss
from dynsim.fitting.observations import Observations
from dynsim.fitting.problem import FitData, FitProblem, Observable
from dynsim.fitting.unknowns import FreeParameters
from dynsim.simulation.differentiable import Limits

Known = Mapping[str, float | np.ndarray]

_MOST_ITERATES = 10_000
"""Of a map between two rows. Every interval pays for the longest, and times so far apart are hardly generations."""
_FIRST_STEP = 1e-3
"""As a share of an experiment's duration. It is short, since a guess may be far faster than the data."""
_LEAST_WIDTH = 1e-3
"""Of a state's coordinate. Defects are divided by the width, which is 0 for a state that was seen to be constant."""
_GUESS_DEVIATIONS = (0.5, 3)
"""Standard deviations of the guesses' coordinates, from the nearest to the furthest: factors of 1.6 to 20."""
_MOST_STATE_DEVIATION = 1.5
"""The same for an unobserved state's level, whose typical size is better known than a parameter's."""
_LEAST_SPREAD = 1e-9
"""As a share of a quantity's mean. Below it, the quantity is constant but for rounding."""
_SPREAD_OF_CONSTANT = 0.1
"""As a share of its mean: the unit for the residuals of a quantity that has no spread of its own."""


def known_values(
    model: Model, names: list[str], start: Known | None, experiments: Mapping[str, Known] | None
) -> list[Known]:
    """For each experiment, the states at its start and the parameters that are given.

    Args:
        model: The model to fit.
        names: The experiments in the data.
        start: The states that are known in all experiments.
        experiments: The states and parameters that are known in some, by their names.
    """
    if not isinstance(start, Mapping | None) or not isinstance(experiments, Mapping | None):
        form = option("start") + ' is a dict such as {"prey": 30}, and '
        raise DynsimError(form + option("experiments") + " has one such for each experiment.")
    shared = start or {}
    individual = {str(name): values for name, values in (experiments or {}).items()}

    for name in individual:
        if name not in names:
            raise no_such("The data set", "experiment", name, filter(None, names))
    for name in shared:
        if name not in model.states:
            raise no_such(f"Model '{model.name}'", "state", name, model.states)
    for experiment, values in individual.items():
        _check_names(model, experiment, values)

    known: list[Known] = [{**shared, **individual.get(name, {})} for name in names]
    _check_conditions(model, names, known)
    return known


def _check_names(model: Model, experiment: str, values: Known) -> None:
    if not isinstance(values, Mapping):
        raise DynsimError(f"Give experiment '{experiment}' a dict of the states and parameters that are known.")
    names = [*model.states, *model.params]
    for name in values:
        if name not in names:
            raise no_such(f"Model '{model.name}'", "state or parameter", name, names)


def _check_conditions(model: Model, experiments: list[str], known: list[Known]) -> None:
    """A parameter is given for all experiments or for none."""
    for name in model.params:
        lacking = [experiment for experiment, values in zip(experiments, known, strict=True) if name not in values]
        if 0 < len(lacking) < len(experiments):
            raise DynsimError(
                option("experiments") + f" gives '{name}', but not for '{lacking[0]}'.",
                remedy="Give it for each experiment, or for none to estimate one value for all.",
            )


class Setup(NamedTuple):
    """A fit that is ready for the search."""

    problem: FitProblem
    data: FitData
    u: np.ndarray
    """The user's guess of the free parameters."""
    nodes: np.ndarray
    """The `w` along (experiment, row, state): from the data where a state was observed, or else a typical size."""
    is_observed: np.ndarray
    """Along (experiment, state)."""

    @classmethod
    def of(
        cls,
        model: Model,
        observations: Observations,
        loss: Loss,
        observe: Mapping[str, Observable],
        free: FreeParameters,
        known: list[Known],
        settings: Settings,
    ) -> "Setup":
        """Put the checked arguments of `fit` together.

        Args:
            model: The model to fit.
            observations: The data.
            loss: What is minimised.
            observe: The function for each quantity that is no state.
            free: The parameters to estimate.
            known: For each experiment, the starts and the parameters that are given.
            settings: The solver and its tolerances.
        """
        system = System.of(model)
        outputs = tuple(
            Snapshot.of(observe[name]) if name in observe else model.states.index(name)
            for name in observations.quantities
        )
        states = _observed_states(observations, outputs, system.size)
        is_observed = np.isfinite(states).any(axis=1)
        populations = _populations(model, loss, is_observed.any(axis=0))
        problem = FitProblem(
            system=system,
            entries=tuple(free.entries),
            outputs=outputs,
            populations=tuple(populations.tolist()),
            loss=loss,
            solver=settings.solver,
            most_iterates=_most_iterates(observations) if model.is_map else 0,
            is_explicit=isinstance(settings.solver, diffrax.AbstractERK) and not factorising_work(traced(model)),
        )

        nodes, sizes = _nodes(model, observations, states, in_logs=populations | np.array(system.logarithmic))
        scales = np.where(system.plain, sizes, system.scales(sizes))
        starts = _known_starts(model, known, states)
        seen = np.isfinite(observations.values)
        observed = np.where(seen, observations.values, 1)
        data = FitData(
            times=observations.times,
            observed=observed,
            seen=seen,
            params=_params_by_experiment(model, known),
            known_start=system.to_coordinates(np.nan_to_num(starts, nan=1.0)),
            is_known=np.isfinite(starts),
            transform=free.transform,
            scales=scales,
            spreads=_spreads(loss, observed, seen),
            limits=_limits(settings, scales),
        )
        nodes = nodes / np.where(populations, 1, scales)
        return cls(problem=problem, data=data, u=free.guess, nodes=nodes, is_observed=is_observed)

    @property
    def guess(self) -> np.ndarray:
        """The `x` that the model's values and the first rows suggest."""
        return np.append(self.u, self.nodes[:, 0])

    @property
    def widths(self) -> np.ndarray:
        """How much each state's coordinate varies."""
        deviations = np.maximum(self.nodes.std(axis=(0, 1)), _LEAST_WIDTH)
        return np.where(self.is_observed.any(axis=0), deviations, 1.0)

    def guesses(self, rows: np.ndarray, count: int, generator: np.random.Generator) -> Guess:
        """`count` starts with nodes at `rows`. The first is the user's own, and the others lie ever further from it."""
        deviations = np.append(0, np.geomspace(*_GUESS_DEVIATIONS, count - 1))
        around_guess = self.u + deviations[:, None] * generator.normal(size=(count, len(self.u)))

        state_count = self.nodes.shape[2]
        state_deviations = np.minimum(deviations, _MOST_STATE_DEVIATION)[:, None, None, None]
        shifts = state_deviations * generator.normal(size=(count, 1, 1, state_count))
        nodes = self.nodes[:, rows] + shifts * ~self.is_observed[:, None]

        # In every other start, a parameter with two bounds is uniform between them, and so logistic in its logit.
        is_uniform = self.data.transform.has_both_bounds & (np.arange(count) % 2 == 1)[:, None]
        u = np.where(is_uniform, generator.logistic(size=around_guess.shape), around_guess)
        return Guess(u=u, nodes=nodes)


def _observed_states(
    observations: Observations, outputs: tuple[int | Snapshot[Observable], ...], state_count: int
) -> np.ndarray:
    """The values along (experiment, row, state), NaN where there is none."""
    states = np.full((*observations.times.shape, state_count), np.nan)
    for quantity, output in enumerate(outputs):
        if isinstance(output, int):
            states[..., output] = observations.values[..., quantity]
    return states


def _populations(model: Model, loss: Loss, is_observed: np.ndarray) -> np.ndarray:
    """The plain states that count as positive: observed ones under a logarithmic loss, and others boxed from 0."""
    is_boxed_from_zero = np.zeros(len(model.states), bool)
    for name, (low, _) in model.box.items():
        is_boxed_from_zero[model.states.index(name)] = low == 0
    return System.of(model).plain & np.where(is_observed, loss.is_logarithmic, is_boxed_from_zero)


def _most_iterates(observations: Observations) -> int:
    """How far apart a map's rows are at most, once their times have proved whole."""
    remedy = Message(
        "A map advances in whole steps: number the rows by generation, or give dates whole ",
        option("time_unit"),
        "s apart.",
    )
    times = observations.records["time"]
    observations.refuse_times((times - times.round()).abs() > 0, "is no whole number.", remedy=remedy)
    iterates = int(np.diff(observations.times).max())
    if iterates > _MOST_ITERATES:
        raise DynsimError(
            f"Two rows are {iterates:,} iterates apart, and the most is {_MOST_ITERATES:,}.", remedy=remedy
        )
    return iterates


def _known_starts(model: Model, known: list[Known], states: np.ndarray) -> np.ndarray:
    """The values along (experiment, state), NaN where they are unknown. `states` are the observed ones."""
    starts = np.array([[_known_start(model, name, values) for name in model.states] for values in known])
    stays_absent = (starts == 0) & np.array(System.of(model).logarithmic)
    _, contradicted = np.nonzero(stays_absent & (states > 0).any(axis=1))
    if len(contradicted):
        name = model.states[contradicted[0]]
        raise DynsimError(
            f"The positive state '{name}' stays at 0 if it starts there, but the data have some.",
            remedy="Give it a start above 0, or none.",
        )
    return starts


def _known_start(model: Model, name: str, known: Known) -> float:
    if name not in known:
        return np.nan
    value = real_number(known[name], f"The start of '{name}'")
    if value < 0 and name in model.positive:
        raise DynsimError(
            f"The start has {name} = {value:g}, but '{name}' is a positive state.", remedy="Keep it at 0 or above."
        )
    return value


def _params_by_experiment(model: Model, known: list[Known]) -> dict[str, np.ndarray]:
    each = []
    for values in known:
        conditions = {name: value for name, value in values.items() if name in model.params}
        each.append(model.with_params(**conditions).params)
    return {name: np.array([params[name] for params in each], float) for name in model.params}


def _limits(settings: Settings, scales: np.ndarray) -> Limits:
    return Limits(
        rtol=np.asarray(settings.rtol),
        atol=ATOL_SHARE * settings.rtol * scales if settings.atol is None else settings.atol,
        max_dt=np.asarray(settings.max_dt),
        max_steps=int(settings.max_steps),
        first_step=_FIRST_STEP,
    )


def _nodes(
    model: Model, observations: Observations, states: np.ndarray, *, in_logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state at each row, as a logarithm or a value, and its typical size. `states` are the observed ones."""
    nodes = np.empty_like(states)
    sizes = np.ones(len(model.states))
    overall_size = np.nanmean(np.abs(observations.values)) or 1.0
    for index, name in enumerate(model.states):
        values = states[..., index]
        magnitudes = np.abs(values[np.abs(values) > 0])
        if magnitudes.size:
            sizes[index] = magnitudes.mean()
            level = np.nanmean(values)
        else:
            likely_range = (0, 2 * overall_size) if in_logs[index] else (-overall_size, overall_size)
            low, high = model.box.get(name, likely_range)
            sizes[index] = (high - low) / 2
            level = (low + high) / 2

        if in_logs[index]:
            # A count of 0 stands for half of the least that was seen.
            values = np.log(np.maximum(values, magnitudes.min(initial=sizes[index]) / 2))
            level = np.log(sizes[index])
        for experiment, times in enumerate(observations.times):
            nodes[experiment, :, index] = _filled_in(times, values[experiment], level)
    return nodes, sizes


def _filled_in(times: np.ndarray, values: np.ndarray, level: float) -> np.ndarray | float:
    """The values with the missing ones interpolated, or the `level` if all are missing."""
    seen = np.isfinite(values)
    return np.interp(times, times[seen], values[seen]) if seen.any() else level


def _spreads(loss: Loss, observed: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For each quantity, the root mean square of its residuals from its mean."""
    means = np.mean(observed, axis=(0, 1), where=seen)
    constant = np.log(np.maximum(means, TINY)) if loss.is_logarithmic else means
    residuals = np.asarray(loss.residuals(constant, observed))
    spreads = np.sqrt(np.mean(np.square(residuals), axis=(0, 1), where=seen))

    varies = spreads > _LEAST_SPREAD * np.abs(constant)
    return np.where(varies, spreads, np.where(constant != 0, _SPREAD_OF_CONSTANT * np.abs(constant), 1.0))
