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
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.params import Params, State, Time
from dynsim.core.snapshots import Snapshot
from dynsim.core.status import Status
from dynsim.core.system import Field, ParamValues, System
from dynsim.core.verbs import verb
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Options
from dynsim.numerics.multipliers import log_eigenvalues
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.orbits.given import mesh_of, refinement_settings
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import well_conditioned
from dynsim.stability.variational.propagator import Propagator

Quantity = Callable[[Time, State, Params], ArrayLike]

_NEGLIGIBLE_SIZE = 1e-9
"""In natural scales. A plain state that stays below this along a refined orbit is 0, up to the refinement's error."""
_NEGLIGIBLE_COUPLING = 1e-9
"""As a share of a derivative's largest entry. A smaller one may come from such a state's not being exactly 0."""
_SECOND_ORDER = 1e-40
"""An entry below this is a term of the second order in rare species, which is not quite 0 at the size of "rare"."""
_SECOND_ORDER_SHARE = 1e-40
"""The same as a share of a derivative's largest entry."""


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
            raise DynsimError("The averaged function returns complex numbers.", remedy="Return their two parts.")
        return value.astype(z.dtype)

    def field(self, start: State, context: Context) -> Field:
        size = self.system.size
        own = super().field(start[:size], context)
        return lambda t, joint: jnp.append(own(t, joint[:size]), self.value(t, joint[:size], context.params))

    def tolerance(self, before: State, after: State, context: Context) -> State:
        size = self.system.size
        integrals = context.rtol * (context.observed + jnp.abs(after[size:]))
        return jnp.append(super().tolerance(before[:size], after[:size], context), integrals)


@verb
def average(model: Model, orbit: Invariant, fn: Quantity | None = None, **options: Unpack[Options]) -> np.ndarray:
    """The mean of a function over one period of an orbit.

    It is integrated under error control, so the function may jump: the mean of `y[0] > 1` is a share of the time.

    Args:
        model: The model, with the parameters that the orbit was found for.
        orbit: An equilibrium, a periodic orbit or an attracting cycle.
        fn: A function of `(t, y, p)`, like the model's, that returns real numbers. The default is the state.
        rtol: The relative error allowed in a step. The default is 1e-12.
        **options: The shared options.

    Returns:
        The mean, in the shape of the function's value.

    Example:
        On the 2-cycle of Hénon's map, the mean of x is (1 - b) / 2a = 0.25.

        >>> orbit = ds.periodic_orbit(ds.models.henon, [-0.48, 0.29], 2)
        >>> ds.average(ds.models.henon, orbit).round(6)
        array([0.25 , 0.075])
    """
    if not (fn is None or callable(fn)):
        raise DynsimError(option("fn") + " must be a function of (t, y, p), such as lambda t, y, p: y[0] * y[1].")
    propagator, mesh = mesh_of(model, refinement_settings("average", model, options), orbit)
    equations = _Quadrature(system=propagator.system, quantity=Snapshot.of(fn or _states))

    if model.is_map:
        times = np.arange(float(mesh.period))
        iterates, _ = mesh.at(propagator, times)
        return _values_at(equations, times, iterates, propagator.params).mean(axis=0)

    values = _values_at(equations, mesh.times, mesh.nodes, propagator.params)
    if not mesh.period:
        return values.mean(axis=0)
    means = _integrals(equations, propagator, mesh, values.reshape(len(values), -1)) / mesh.period
    return means.reshape(values.shape[1:])[()]  # a scalar for a scalar function


def _values_at(equations: _Quadrature, times: np.ndarray, z: np.ndarray, params: dict[str, np.ndarray]) -> np.ndarray:
    arguments = jax.tree.map(jnp.asarray, (times, z, params))
    return np.asarray(jax.vmap(equations.value, (0, 0, None))(*arguments))


def _integrals(equations: _Quadrature, propagator: Propagator, mesh: ShootingMesh, at_nodes: np.ndarray) -> np.ndarray:
    """Over one period, from each of the mesh's nodes to the next. The values `at_nodes` set the tolerance."""
    sizes = np.abs(at_nodes).mean(axis=0)
    typical = np.where(sizes > 0, sizes, 1) * mesh.period / len(at_nodes)
    task = Task(
        equations=equations, observer=Final(), settings=propagator.settings, params=propagator.params, observed=typical
    )
    segments = Member(t=mesh.times, z=np.hstack([mesh.nodes, np.zeros_like(at_nodes)]), own=mesh.end_times)
    reports = task.collect(segments).reports
    if (reports["status"] != Status.OK).any():
        raise DynsimError(
            "The averaged function is NaN or unbounded somewhere on the orbit.", remedy="Check its domain."
        )
    return reports["z"][:, propagator.system.size :].sum(axis=0)


@verb
def invasion_exponents(model: Model, orbit: Invariant, **options: Unpack[Options]) -> dict[str, float]:
    """The growth rate, when rare, of each species that is missing from an equilibrium or an orbit.

    A species can invade if its exponent is positive. Missing states that feed each other, like the stages of one
    species, share their dominant exponent.

    Args:
        model: The model, with the parameters that the orbit was found for.
        orbit: An equilibrium, a periodic orbit or an attracting cycle, on which some species is 0.
        rtol: The relative error allowed in a step. The default is 1e-12.
        **options: The shared options.

    Returns:
        The exponents by the missing states' names. For a map, each is the logarithm of the growth per iterate.

    Example:
        With the prey at x = 1, a rare predator grows at the rate x - c = 0.5.

        >>> prey_alone = ds.equilibria(ds.models.allee)[-1]
        >>> round(ds.invasion_exponents(ds.models.allee, prey_alone)["y"], 6)
        0.5
    """
    propagator, mesh = mesh_of(model, refinement_settings("invasion_exponents", model, options), orbit)
    system = propagator.system
    matrices = _scaled_derivatives(propagator, mesh)
    missing = np.flatnonzero(_missing_species(system, mesh.nodes, propagator.scales, matrices))
    if not len(missing):
        raise DynsimError(
            "No species is missing here, so none can invade.",
            remedy="Find the equilibrium or orbit of the residents, from a guess with the invader at exactly 0.",
        )
    if not np.isfinite(_blocks(matrices, missing)).all():
        raise DynsimError(
            f"{system.owner} has no finite growth per capita for a rare species here.", remedy="Check it near 0."
        )

    coupled = _couplings(matrices, _SECOND_ORDER_SHARE)
    _, groups = connected_components(coupled[np.ix_(missing, missing)], connection="strong")
    return {
        system.states[index]: _dominant_exponent(system, _blocks(matrices, missing[groups == group]), mesh.period)
        for index, group in zip(missing, groups, strict=True)
    }


def _scaled_derivatives(propagator: Propagator, mesh: ShootingMesh) -> np.ndarray:
    """In natural scales: the derivative of each segment of an orbit, or the Jacobian at a flow's equilibrium."""
    if mesh.period:
        _, segments = well_conditioned(propagator, mesh)
        matrices = segments.matrices
    else:
        _, matrices = propagator.linearise(mesh.nodes)
    return matrices * propagator.scales / propagator.scales[:, None]


def _missing_species(system: System, nodes: np.ndarray, scales: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Which states are 0 throughout, and would stay so. An angle is no species."""
    negligible = np.where(system.plain, _NEGLIGIBLE_SIZE * scales, 0)
    missing = system.is_extinct(nodes, negligible).all(axis=0)

    # A plain state that is zero, but that the others would move, is none either. Nor are those that it would move.
    coupled = _couplings(matrices, _NEGLIGIBLE_COUPLING)
    for _ in system.states:
        missing &= ~(system.plain & coupled[:, ~missing].any(axis=1))
    return np.asarray(missing)


def _couplings(matrices: np.ndarray, least_share: float) -> np.ndarray:
    """Which entries exceed this share of their matrix's largest finite one, in any of the matrices."""
    largest = np.abs(np.nan_to_num(matrices, posinf=0, neginf=0)).max(axis=(1, 2), keepdims=True)
    return np.asarray((np.abs(matrices) > least_share * largest).any(axis=0))


def _blocks(matrices: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return matrices[:, indices][:, :, indices]


def _dominant_exponent(system: System, blocks: np.ndarray, period: float) -> float:
    """From the segments' derivatives in some states, or from the one Jacobian if there is no period."""
    if not period:
        (jacobian,) = blocks
        return float(np.linalg.eigvals(jacobian).real.max())
    if system.is_map:
        blocks = np.where(np.abs(blocks) < _SECOND_ORDER, 0, blocks)
    return float((log_eigenvalues(blocks).real / period).max())
