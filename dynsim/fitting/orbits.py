"""`differentiable_orbit`."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import compute_on
from jax.typing import ArrayLike
from jaxtyping import PyTree

from dynsim.core.errors import DynsimError, warn
from dynsim.core.model import Model
from dynsim.core.system import ParamValues
from dynsim.core.tracing.inspection import traced
from dynsim.core.verbs import verb
from dynsim.engine.settings import Options
from dynsim.fitting.shooting import DifferentiableShooting
from dynsim.numerics.differentiable_multipliers import spectrum
from dynsim.simulation.known_orbits import Invariant
from dynsim.simulation.solve import overridden, warn_of_jumps
from dynsim.stability.orbits.given import mesh_of, refinement_settings


class OrbitValues(NamedTuple):
    """As for a `PeriodicOrbit`, in JAX arrays. All are NaN if the orbit could not be followed to the parameters."""

    period: Array
    state: Array
    """A state on the orbit: for a forced model, the one at t = 0."""
    multipliers: Array
    log_multipliers: Array


@verb
def differentiable_orbit(
    model: Model, orbit: Invariant, **options: Unpack[Options]
) -> Callable[[Mapping[str, ArrayLike]], OrbitValues]:
    """A periodic orbit of `model`, stable or not, as a function of a dict of parameters that override the model's.

    The function follows the orbit to those parameters by multiple shooting, and works under `jit`, `vmap` and
    `grad`. Its derivatives come from the implicit function theorem. Beyond a bifurcation at which the orbit ends,
    it gives NaN.
    """
    settings = refinement_settings("differentiable_orbit", model, options)
    if settings.engine == "simd":
        raise DynsimError('ds.differentiable_orbit runs inside JAX, so it has no engine="simd". Leave it out.')
    propagator, mesh = mesh_of(model, settings, orbit)
    if not mesh.period:
        raise DynsimError("This is an equilibrium, which has no period. Get an orbit from ds.periodic_orbit.")
    warn_of_jumps(propagator.system, traced(model))
    closing = DifferentiableShooting.of(propagator, mesh)

    def values(changed: ParamValues) -> OrbitValues:
        params = {name: jnp.asarray(value, float) for name, value in (propagator.params | dict(changed)).items()}
        x = closing.root(params)
        found = OrbitValues(closing.period(x, params), closing.state(x), *spectrum(closing.factors(x, params)))
        return jax.tree.map(lambda value: value + 0 * x[0], found)

    compiled = jax.jit(_reversible(values))

    @verb
    def at(params: Mapping[str, ArrayLike]) -> OrbitValues:
        checked = overridden(model, params)
        found = compiled({name: jnp.asarray(checked[name], float) for name in params or {}})
        if not isinstance(found.period, jax.core.Tracer) and jnp.isnan(found.period):
            warn("The orbit could not be followed to these parameters, and is NaN. ds.continuation shows its end.")
        return found

    return at


def _off_tpu(function: Callable[[ParamValues], PyTree]) -> Callable[[ParamValues], PyTree]:
    """`function`, but on the host if the caller compiles for a TPU, which has neither float64 nor eigenvalues."""
    compiled = jax.jit(function)

    # JAX 0.10 has this form under a name of its own.
    offloading = getattr(compute_on, "compute_on2" if hasattr(compute_on, "compute_on2") else "compute_on")

    def on_host(params: ParamValues) -> PyTree:
        spaces = jax.tree.map(lambda _: jax.memory.Space.Device, jax.eval_shape(compiled, params))
        return offloading(compiled, compute_type="device_host", out_memory_spaces=spaces)(params)

    return lambda params: jax.lax.platform_dependent(params, tpu=on_host, default=compiled)


def _reversible(function: Callable[[ParamValues], PyTree]) -> Callable[[ParamValues], PyTree]:
    """`function`, which has only forward derivatives, with reverse ones too. Each parameter costs one tangent."""

    def rule(primals: tuple[ParamValues], tangents: tuple[ParamValues]) -> tuple[PyTree, PyTree]:
        def change(_: Array, slopes: ParamValues) -> Array:
            parts = (jnp.tensordot(slopes[name], tangent, np.ndim(tangent)) for name, tangent in tangents[0].items())
            return functools.reduce(jnp.add, parts)

        slopes, result = _reversible(jax.jacfwd(lambda params: (function(params),) * 2, has_aux=True))(*primals)
        return result, jax.tree.map(change, result, slopes)

    wrapped = jax.custom_jvp(_off_tpu(function))
    wrapped.defjvp(rule)
    return wrapped
