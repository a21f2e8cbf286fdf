"""Averages along an orbit, and the growth of a rare species along it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.params import Params, State, Time
from dynsim.core.snapshots import Snapshot
from dynsim.core.status import Status
from dynsim.core.system import Field, ParamValues, is_absent
from dynsim.core.verbs import verb
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Options
from dynsim.numerics.multipliers import log_eigenvalues
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.orbits.given import mesh_of, refinement_settings
from dynsim.stability.orbits.orbit import well_conditioned

Quantity = Callable[[Time, State, Params], ArrayLike]


def _states(t: Time, y: State, p: Params) -> State:
    return y


@dataclass(frozen=True)
class _Quadrature(Equations):
    """A state followed by the integrals of a quantity. The context's `observed` has their typical sizes."""

    quantity: Snapshot[Quantity]

    def value(self, t: Time, z: State, params: ParamValues) -> Array:
        system = self.system
        with self.quantity.calling("The averaged function") as function:
            value = jnp.asarray(function(t, system.decode(system.wrapped(z)), system.named(params)))
        if jnp.iscomplexobj(value):
            raise DynsimError("The averaged function returns complex numbers. Return their two parts.")
        return value.astype(z.dtype)

    def field(self, start: State, context: Context) -> Field:
        size = self.system.size
        own = super().field(start[: self.system.size], context)
        return lambda t, joint: jnp.append(own(t, joint[:size]), self.value(t, joint[:size], context.params))

    def tolerance(self, before: State, after: State, context: Context) -> State:
        size = self.system.size
        integrals = context.rtol * (context.observed + jnp.abs(after[size:]))
        return jnp.append(super().tolerance(before[:size], after[:size], context), integrals)


@verb
def average(model: Model, orbit: Invariant, fn: Quantity | None = None, **options: Unpack[Options]) -> np.ndarray:
    """The mean of `fn(t, y, p)`, by default the state, over one period of an orbit of `model`.

    It is integrated under error control, so `fn` may jump: the mean of `y[0] > 1` is a share of the time.
    """
    if not (fn is None or callable(fn)):
        raise DynsimError("`fn` must be a function of (t, y, p), such as lambda t, y, p: y[0] * y[1].")
    propagator, mesh = mesh_of(model, refinement_settings("average", model, options), orbit)
    equations = _Quadrature(propagator.system, Snapshot.of(fn or _states))
    times = mesh.times
    z = mesh.nodes
    if model.is_map:
        times = np.arange(float(mesh.period))
        z = mesh.at(propagator, times)[0]
    values = np.asarray(
        jax.vmap(equations.value, (0, 0, None))(*jax.tree.map(jnp.asarray, (times, z, propagator.params)))
    )
    if model.is_map or not mesh.period:
        return values.mean(axis=0)
    rows = values.reshape(len(values), -1)
    sizes = np.abs(rows).mean(axis=0)
    typical = np.where(sizes > 0, sizes, 1) * mesh.period / len(rows)
    task = Task(
        equations=equations, observer=Final(), settings=propagator.settings, params=propagator.params, observed=typical
    )
    reports = task.collect(
        Member(t=mesh.times, z=np.hstack([mesh.nodes, np.zeros_like(rows)]), params=None, own=mesh.end_times)
    )[0]
    if (reports["status"] != Status.OK).any():
        raise DynsimError("The averaged function is NaN or unbounded somewhere on the orbit. Check its domain.")
    return (reports["z"][:, propagator.system.size :].sum(axis=0) / mesh.period).reshape(values.shape[1:])[()]


@verb
def invasion_exponents(model: Model, orbit: Invariant, **options: Unpack[Options]) -> dict[str, float]:
    """The growth rate, when rare, of each species that is missing from an equilibrium or an orbit of `model`.

    A species can invade if its exponent is positive. For a map it is the logarithm of the growth per iterate.
    Missing states that feed each other, like the stages of one species, share their dominant exponent.
    """
    propagator, mesh = mesh_of(model, refinement_settings("invasion_exponents", model, options), orbit)
    system = propagator.system
    scales = propagator.scales
    if mesh.period:
        matrices = well_conditioned(propagator, mesh)[1].matrices * scales / scales[:, None]
    else:
        matrices = propagator.linearise(mesh.nodes)[1] * scales / scales[:, None]
    missing = np.where(system.plain, np.abs(mesh.nodes) < 1e-9 * scales, is_absent(mesh.nodes)).all(axis=0)
    largest = np.abs(np.nan_to_num(matrices, posinf=0, neginf=0)).max(axis=(1, 2), keepdims=True)
    feeds = (np.abs(matrices) > 1e-9 * largest).any(axis=0)
    # A plain state that is zero, but that the others would move, is no missing species.
    for _ in system.states:
        missing &= ~(system.plain & feeds[:, ~missing].any(axis=1))
    if not missing.any():
        raise DynsimError(
            "No species is missing here, so none can invade. Find the equilibrium or orbit of the residents, "
            "from a guess with the invader at exactly 0."
        )
    if not np.isfinite(matrices[:, missing][:, :, missing]).all():
        raise DynsimError(f"{system.owner} has no finite growth per capita for a rare species here. Check it near 0.")
    indices = np.flatnonzero(missing)
    exponents = {}
    # Two rare species meet in terms of the second order, which are not quite zero at the sizes that stand for rare.
    coupled = (np.abs(matrices) > 1e-40 * largest).any(axis=0)
    groups = connected_components(coupled[np.ix_(indices, indices)], connection="strong")[1]
    for index, group in zip(indices, groups, strict=True):
        block = matrices[:, indices[groups == group]][:, :, indices[groups == group]]
        block = np.where(model.is_map & (np.abs(block) < 1e-40), 0, block)
        rates = log_eigenvalues(block).real / mesh.period if mesh.period else np.linalg.eigvals(block[0])
        exponents[system.states[index]] = float(rates.real.max())
    return exponents
