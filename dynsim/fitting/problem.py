"""A fit as pure functions of its unknowns.

`u` holds the free parameters' coordinates. `w` holds a state's: logarithms for populations, and otherwise values
in units of their typical size. `x` is `u` followed by each experiment's start.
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
from dynsim.core.model import Model
from dynsim.core.params import Params, State, Time
from dynsim.core.snapshots import Snapshot
from dynsim.core.system import ParamValues, System
from dynsim.core.tracing.inspection import check_indices
from dynsim.fitting.losses import Loss
from dynsim.fitting.unknowns import Scales
from dynsim.simulation.differentiable import Limits, path

Observable = Callable[[Time, State, Params], ArrayLike]


class FitData(NamedTuple):
    """Everything that can change without compiling again. The first six have a leading axis of experiments."""

    times: np.ndarray
    observed: np.ndarray
    """1 where nothing was seen."""
    seen: np.ndarray
    params: dict[str, np.ndarray]
    known: np.ndarray
    """The starts' coordinates for integration, where they are known."""
    is_known: np.ndarray
    scales: Scales
    units: np.ndarray
    """Of the states."""
    spreads: np.ndarray
    """For each quantity, the size of its residuals from a constant."""
    limits: Limits


@dataclass(frozen=True)
class FitProblem:
    """What is compiled. Equal problems share their code."""

    system: System
    entries: tuple[ParameterEntry, ...]
    outputs: tuple[int | Snapshot[Observable], ...]
    """For each quantity, its state or its function."""
    populations: tuple[bool, ...]
    """The states that are searched in logarithms, though the model does not declare them positive."""
    loss: Loss
    solver: diffrax.AbstractSolver
    longest_gap: int
    """The most iterates of a map between two rows."""
    is_explicit: bool
    """Whether a step needs no linear algebra."""

    def params(self, u: Array | np.ndarray, own: ParamValues, data: FitData) -> ParamValues:
        """An experiment's `own` parameters, with the free ones filled in."""
        params = dict(own)
        for (name, place), value in zip(self.entries, data.scales.values(jnp.asarray(u)), strict=True):
            params[name] = params[name].at[place].set(value) if place else value
        return params

    def state(self, w: Array | np.ndarray, data: FitData) -> State:
        """The coordinates in which the model is integrated."""
        populations = np.array(self.populations)
        return jnp.where(populations, jnp.exp(jnp.where(populations, w, 0)), w * data.units)

    def predicted(self, t: Time, z: State, params: ParamValues, *, log: bool) -> Array:
        """The quantities at one state."""
        y = self.system.decode(z)
        values = []
        for output in self.outputs:
            if isinstance(output, int) and log and self.system.logarithmic[output]:
                values.append(z[output])
                continue
            value = y[output] if isinstance(output, int) else _observed(output, t, y, self.system.named(params))
            values.append(jnp.log(jnp.maximum(value, 1e-300)) if log else value)
        return jnp.stack(values)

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
        """The coordinates at `times`, NaN where they were not reached."""
        if not self.system.is_map:
            return path(self.system, self.solver, limits, z, times, params, probed=probed, adjoint=adjoint)

        def advance(z: State, ends: Array) -> tuple[State, State]:
            def iterate(z: State, t: Time) -> tuple[State, None]:
                return jnp.where(t < ends[1], self.system.field(z, params)(t, z), z), None

            z = jax.lax.scan(iterate, z, ends[0] + np.arange(self.longest_gap))[0]
            return z, z

        return jnp.vstack([z, jax.lax.scan(advance, z, jnp.column_stack([times[:-1], times[1:]]))[1]])

    def linearised(self, x: Array, data: FitData) -> tuple[Array, Array]:
        """The predictions as the loss takes them, and their derivative by `x`.

        No experiment depends on another's start, so one tangent serves the same state in all of them.
        """
        count = len(self.entries)
        experiments = len(data.times)

        def one(change: Array, w: Array, times: Array, own: ParamValues, known: State, is_known: Array) -> Array:
            params = self.params(x[:count] + change[:count], own, data)
            start = jnp.where(is_known, known, self.state(w + change[count:], data))
            states = self.path(start, times, params, data.limits, diffrax.ForwardMode(), probed=True)
            return jax.vmap(lambda t, z: self.predicted(t, z, params, log=self.loss.is_logarithmic))(times, states)

        def both(change: Array) -> tuple[Array, Array]:
            rows: PyTree = x[count:].reshape(experiments, -1), data.times, data.params, data.known, data.is_known
            return (jax.vmap(one, (None, 0, 0, 0, 0, 0))(change, *rows),) * 2

        blocks, values = jax.jacfwd(both, has_aux=True)(jnp.zeros(count + self.system.size))
        by_starts = jnp.einsum("erqs,ef->erqfs", blocks[..., count:], jnp.eye(experiments))
        return values, jnp.concatenate([blocks[..., :count], by_starts.reshape(*values.shape, -1)], axis=-1)


def checked_observables(model: Model, observe: Mapping[str, Observable] | None) -> Mapping[str, Observable]:
    form = 'as in {"total": lambda t, y, p: y[0] + y[1]}, where y is an array in the order of the states'
    if observe is not None and not (isinstance(observe, Mapping) and all(map(callable, observe.values()))):
        raise DynsimError(f"`observe` has a function for each column, {form}.")
    system, params = System.of(model), {name: np.asarray(value) for name, value in model.params.items()}
    for name, function in (observe or {}).items():

        def value(t: Time, y: State, params: ParamValues, function: Observable = function) -> Array:
            return _observed(Snapshot.of(function), t, y, system.named(params))

        try:
            check_indices(jax.make_jaxpr(value)(0.0, np.ones(system.size), params), f"The function for '{name}'")
        except DynsimError as error:
            if type(error.__cause__) is TypeError:
                raise DynsimError(f"{error}\nWrite it {form}.") from error
            raise
    return observe or {}


def _observed(snapshot: Snapshot[Observable], t: Time, y: State, params: Params) -> Array:
    with snapshot.calling("A function in `observe`") as function:
        value = jnp.asarray(function(t, y, params))
    if value.size != 1 or jnp.iscomplexobj(value):
        raise DynsimError(f"A function in `observe` returns shape {value.shape}. Give each real number its own.")
    return value.reshape(()).astype(float)
