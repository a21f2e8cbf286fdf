"""A fit as pure functions of its unknowns.

The package `fitting` writes:

- `u` for the free parameters' unbounded coordinates;
- `w` for a state's coordinates in the search: logarithms for populations, and otherwise multiples of their scales;
- `z` for a state's coordinates in the integration, which are `System`'s;
- `x` for all the unknowns: `u`, followed by the `w` of each experiment's start.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from dynsim.core.entries import ParameterEntry
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.params import Params, State, Time
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import ParamValues, System
from dynsim.core.tracing.inspection import check_indices
from dynsim.fitting.losses import TINY, Loss
from dynsim.fitting.unknowns import Transform
from dynsim.simulation.differentiable import Limits, path

Observable = Callable[[Time, State, Params], ArrayLike]

_OBSERVABLE_FORM = 'as in {"total": lambda t, y, p: y[0] + y[1]}, where y is an array in the order of the states'


class Experiment(NamedTuple):
    """What is given for one experiment, apart from its observations. See `FitData`."""

    times: Array
    params: ParamValues
    known_start: State
    is_known: Array


class FitData(NamedTuple):
    """Everything that can change without compiling again."""

    times: np.ndarray
    """Along (experiment, row)."""
    observed: np.ndarray
    """Along (experiment, row, quantity), with 1 where nothing was seen."""
    seen: np.ndarray
    """Where `observed` has a value."""
    params: dict[str, np.ndarray]
    """Each parameter's value in each experiment. Those of the free ones are placeholders."""
    known_start: np.ndarray
    """Along (experiment, state): the start's `z`, where it `is_known`."""
    is_known: np.ndarray
    transform: Transform
    """Of the free parameters."""
    scales: np.ndarray
    """Of the states."""
    spreads: np.ndarray
    """For each quantity, the size of its residuals from a constant."""
    limits: Limits

    @property
    def experiments(self) -> PyTree:
        """An `Experiment` with a leading axis, for `jax.vmap`."""
        return Experiment._make((self.times, self.params, self.known_start, self.is_known))

    @property
    def row_count(self) -> int:
        return self.times.shape[1]


@dataclass(frozen=True)
class FitProblem:
    """What is compiled. Equal problems share their code."""

    system: System
    entries: tuple[ParameterEntry, ...]
    """The free parameters."""
    outputs: tuple[int | Snapshot[Observable], ...]
    """For each quantity, its state's index or its function."""
    populations: tuple[bool, ...]
    """The states that are searched in logarithms, though the model does not declare them positive."""
    loss: Loss
    solver: diffrax.AbstractSolver
    most_iterates: int
    """Of a map, between two rows."""
    is_explicit: bool
    """Whether a step needs no linear algebra."""

    def params(self, u: Array | np.ndarray, given: ParamValues, data: FitData) -> ParamValues:
        """The parameters that are `given` for an experiment, with the free ones filled in."""
        params = dict(given)
        for (name, place), value in zip(self.entries, data.transform.values(jnp.asarray(u)), strict=True):
            params[name] = params[name].at[place].set(value) if place else value
        return params

    def state(self, w: Array | np.ndarray, data: FitData) -> State:
        """From the search's coordinates to those in which the model is integrated."""
        populations = np.array(self.populations)
        return jnp.where(populations, jnp.exp(jnp.where(populations, w, 0)), w * data.scales)

    def predicted(self, times: ArrayLike, states: ArrayLike, params: ParamValues, *, log: bool) -> Array:
        """The quantities along (row, quantity).

        Args:
            times: The time of each row.
            states: The `z` of each row.
            params: All of the model's parameters.
            log: Give the quantities' logarithms.
        """

        def quantities(t: Time, z: State) -> Array:
            y = self.system.decode(z)
            values = []
            for output in self.outputs:
                if not isinstance(output, int):
                    value = _evaluated(output, t, y, self.system.named(params))
                elif log and self.system.logarithmic[output]:
                    values.append(z[output])
                    continue
                else:
                    value = y[output]
                values.append(jnp.log(jnp.maximum(value, TINY)) if log else value)
            return jnp.stack(values)

        return jax.vmap(quantities)(jnp.asarray(times), jnp.asarray(states))

    def path(
        self,
        z: State,
        times: Array,
        params: ParamValues,
        limits: Limits,
        adjoint: diffrax.AbstractAdjoint,
        *,
        probed: bool,
    ) -> Array:
        """The `z` of a trajectory at `times`, NaN where it did not get that far.

        Args:
            z: The state at the first of the times.
            times: In rising order.
            params: All of the model's parameters.
            limits: A flow's tolerances and budget.
            adjoint: How a flow's solve is differentiated.
            probed: As for `simulation.differentiable.path`.
        """
        if self.system.is_map:
            return self._iterated(z, times, params)
        return path(self.system, self.solver, limits, z, times, params, probed=probed, adjoint=adjoint)

    def _iterated(self, start: State, times: Array, params: ParamValues) -> Array:
        """A map's path. Every interval takes `most_iterates` turns, and stands still in those that it does not need."""

        def cross_interval(z: State, ends: Array) -> tuple[State, State]:
            def iterate(z: State, t: Time) -> tuple[State, None]:
                return jnp.where(t < ends[1], self.system.field(z, params)(t, z), z), None

            z, _ = jax.lax.scan(iterate, z, ends[0] + np.arange(self.most_iterates))
            return z, z

        _, later = jax.lax.scan(cross_interval, start, jnp.column_stack([times[:-1], times[1:]]))
        return jnp.vstack([start, later])

    def linearised(self, x: Array, data: FitData) -> tuple[Array, Array]:
        """The predictions as the loss takes them, and their derivative by `x`.

        No experiment depends on another's start, so one tangent serves the same state in all of them.
        """
        free_count = len(self.entries)
        experiment_count = len(data.times)

        def predict_one(change: Array, w: Array, experiment: Experiment) -> Array:
            params = self.params(x[:free_count] + change[:free_count], experiment.params, data)
            estimated_start = self.state(w + change[free_count:], data)
            start = jnp.where(experiment.is_known, experiment.known_start, estimated_start)
            states = self.path(start, experiment.times, params, data.limits, diffrax.ForwardMode(), probed=True)
            return self.predicted(experiment.times, states, params, log=self.loss.is_logarithmic)

        def predict_all(change: Array) -> Array:
            starts = x[free_count:].reshape(experiment_count, -1)
            return jax.vmap(predict_one, (None, 0, 0))(change, starts, data.experiments)

        values, blocks = value_and_jacobian(predict_all, jnp.zeros(free_count + self.system.size))
        by_starts = jnp.einsum("erqs,ef->erqfs", blocks[..., free_count:], jnp.eye(experiment_count))
        return values, jnp.concatenate([blocks[..., :free_count], by_starts.reshape(*values.shape, -1)], axis=-1)


def value_and_jacobian(function: Callable[[PyTree], PyTree], point: PyTree) -> tuple[PyTree, PyTree]:
    """A function's value and its derivative, from one pass in forward mode."""

    def twice(point: PyTree) -> tuple[PyTree, PyTree]:
        value = function(point)
        return value, value

    jacobian, value = jax.jacfwd(twice, has_aux=True)(point)
    return value, jacobian


def checked_observables(model: Model, observe: Mapping[str, Observable] | None) -> Mapping[str, Observable]:
    """The argument `observe` of `fit`, once each of its functions has been traced."""
    if observe is None:
        return {}
    if not isinstance(observe, Mapping) or not all(map(callable, observe.values())):
        raise DynsimError(option("observe") + f" has a function for each column, {_OBSERVABLE_FORM}.")
    for name, function in observe.items():
        _check_observable(model, name, function)
    return observe


def _check_observable(model: Model, name: str, function: Observable) -> None:
    system = System.of(model)
    params = {parameter: np.asarray(value) for parameter, value in model.params.items()}

    def quantity(t: Time, y: State, params: ParamValues) -> Array:
        return _evaluated(Snapshot.of(function), t, y, system.named(params))

    try:
        check_indices(jax.make_jaxpr(quantity)(0.0, np.ones(system.size), params), f"The function for '{name}'")
    except DynsimError as error:
        if type(error.__cause__) is TypeError:
            raise DynsimError(error.message + f"\nWrite it {_OBSERVABLE_FORM}.") from error
        raise


def _evaluated(observable: Snapshot[Observable], t: Time, y: State, params: Params) -> Array:
    with observable.calling("A function in `observe`") as function:
        value = jnp.asarray(function(t, y, params))
    if value.size != 1 or jnp.iscomplexobj(value):
        raise DynsimError(
            "A function in " + option("observe") + f" returns shape {value.shape}.",
            remedy="Give each real number its own.",
        )
    return value.reshape(()).astype(float)
