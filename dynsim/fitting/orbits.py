"""`differentiable_orbit`: a periodic orbit as a JAX function of the parameters."""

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
from dynsim.core.messages import Message, call_of, option
from dynsim.core.model import Model
from dynsim.core.system import ParamValues
from dynsim.core.tracing.inspection import traced
from dynsim.core.verbs import verb
from dynsim.engine.settings import Options
from dynsim.fitting.problem import value_and_jacobian
from dynsim.fitting.shooting import DifferentiableShooting
from dynsim.numerics.differentiable_multipliers import spectrum
from dynsim.simulation.known_orbits import Invariant
from dynsim.simulation.solve import overridden, warn_of_jumps
from dynsim.stability.orbits.given import mesh_of, refinement_settings


class OrbitValues(NamedTuple):
    """A periodic orbit in JAX arrays, from the function that `ds.differentiable_orbit` makes.

    All are NaN if the orbit could not be followed to the parameters.

    Attributes:
        period: The orbit's period.
        state: A state on the orbit: for a forced model, the one at t = 0.
        multipliers: The Floquet multipliers, largest modulus first, without an unforced flow's trivial 1.
        log_multipliers: Their complex logarithms, which keep a multiplier that is too small for a float.

    Example:
        The multipliers of a fixed point of Hénon's map have the product -b.

        >>> model = ds.models.henon
        >>> orbit = ds.differentiable_orbit(model, ds.periodic_orbit(model, [0.63, 0.19], period=1))
        >>> values = orbit({"b": 0.25})
        >>> round(float(values.multipliers.prod().real), 6)
        -0.25
    """

    period: Array
    state: Array
    multipliers: Array
    log_multipliers: Array


@verb
def differentiable_orbit(
    model: Model, orbit: Invariant, **options: Unpack[Options]
) -> Callable[[Mapping[str, ArrayLike]], OrbitValues]:
    """A periodic orbit, stable or not, as a function of the parameters that works under `jit`, `vmap` and `grad`.

    The function follows the orbit to its parameters by multiple shooting. Its derivatives come from the implicit
    function theorem. Beyond a bifurcation at which the orbit ends, it gives NaN.

    Args:
        model: A flow or a map.
        orbit: One of its periodic orbits, from `ds.periodic_orbit` or `ds.attractors`.
        engine: Leave it out. The function runs inside JAX.
        **options: The shared options.

    Returns:
        A function from a dict of parameters, which override the model's, to the orbit's `OrbitValues`.

    Example:
        A fixed point of Hénon's map has a x² + (1 - b) x = 1. At a = b = 0.3, that gives x = 1 and dx/da = -1/1.3.

        >>> import jax
        >>> model = ds.models.henon
        >>> orbit = ds.differentiable_orbit(model, ds.periodic_orbit(model, [0.63, 0.19], period=1))
        >>> x, slope = jax.value_and_grad(lambda a: orbit({"a": a}).state[0])(0.3)
        >>> round(float(x), 4), round(float(slope), 4)
        (1.0, -0.7692)
    """
    settings = refinement_settings("differentiable_orbit", model, options)
    if settings.engine == "simd":
        cause = Message(call_of("differentiable_orbit"), " runs inside JAX, so it has no ", option("engine", "simd"))
        raise DynsimError(cause + ".", remedy="Leave it out.")
    propagator, mesh = mesh_of(model, settings, orbit)
    if not mesh.period:
        raise DynsimError(
            "This is an equilibrium, which has no period.",
            remedy="Get an orbit from " + call_of("periodic_orbit") + ".",
        )
    warn_of_jumps(propagator.system, traced(model))
    compiled = jax.jit(_reversible(functools.partial(_orbit_values, DifferentiableShooting.of(propagator, mesh))))

    @verb
    def at(params: Mapping[str, ArrayLike]) -> OrbitValues:
        """The orbit at these parameters, with the model's own values for the others."""
        checked = overridden(model, params)
        values = compiled({name: jnp.asarray(checked[name], float) for name in params or {}})
        if not isinstance(values.period, jax.core.Tracer) and jnp.isnan(values.period):
            remedy = call_of("continuation") + " shows its end."
            warn("The orbit could not be followed to these parameters, and is NaN.", remedy)
        return values

    return at


def _orbit_values(shooting: DifferentiableShooting, changed: ParamValues) -> OrbitValues:
    params = {name: jnp.asarray(value, float) for name, value in (shooting.propagator.params | dict(changed)).items()}
    x = shooting.root(params)
    period = shooting.period(x, params)
    state = shooting.state(x)
    multipliers, log_multipliers = spectrum(shooting.monodromy_factors(x, params))
    values = OrbitValues(period=period, state=state, multipliers=multipliers, log_multipliers=log_multipliers)
    # A forced period does not depend on `x`, but must be NaN when that is.
    return jax.tree.map(lambda value: value + 0 * x[0], values)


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

    def jvp(primals: tuple[ParamValues], tangents: tuple[ParamValues]) -> tuple[PyTree, PyTree]:
        (params,) = primals
        (changes,) = tangents

        def change_of(_: Array, slopes: ParamValues) -> Array:
            terms = [jnp.tensordot(slopes[name], change, np.ndim(change)) for name, change in changes.items()]
            return functools.reduce(jnp.add, terms)

        # The Jacobian is made reversible in its turn, for higher derivatives.
        result, jacobian = _reversible(functools.partial(value_and_jacobian, function))(params)
        return result, jax.tree.map(change_of, result, jacobian)

    wrapped = jax.custom_jvp(_off_tpu(function))
    wrapped.defjvp(jvp)
    return wrapped
