"""One trajectory that JAX can transform."""

import functools
from collections.abc import Mapping, Sequence
from typing import Unpack

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from dynsim.core.checks import real_array
from dynsim.core.ensemble import check_state_shape, ordered_state, single_state
from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.inspection import traced
from dynsim.core.model import Model, require_model
from dynsim.core.params import State, Time
from dynsim.core.system import Field, ParamValues, System
from dynsim.engine.equations import Context, Equations, default_atol_factor
from dynsim.engine.settings import Options, Settings
from dynsim.engine.steppers import terms_for, with_error_estimate, with_iteration_tolerance
from dynsim.simulation.bulk import checked_times

_DEFAULT_MAX_STEPS = 2**20


def solve(
    model: Model,
    start: Mapping[str, ArrayLike] | Sequence[ArrayLike] | ArrayLike,
    times: Sequence[ArrayLike] | ArrayLike,
    params: Mapping[str, ArrayLike] | None = None,
    **options: Unpack[Options],
) -> Float[Array, "time state"]:
    """The states at `times`, the first of which is the start. One end time, from 0, gives one state.

    It runs through `diffrax.diffeqsolve`, and works under `jit`, `vmap` and `grad` in `start`, `times` and
    `params`, which override the model's own. Times that the solver cannot reach give NaN.
    """
    system = System.of(require_model(model))
    traced(model)
    settings = Settings.of("solve", system, options, max_steps=_DEFAULT_MAX_STEPS)
    if settings.engine == "simd":
        raise DynsimError('ds.solve runs inside JAX, so it has no engine="simd". Leave it out, or use ds.simulate.')
    ordered = ordered_state(system, start)
    y0 = jnp.atleast_1d(jnp.asarray(ordered if _is_traced(ordered) else single_state(system, ordered, "`start`")))
    check_state_shape(system, y0.shape, "`start`")
    values = {name: jnp.asarray(value, settings.precision) for name, value in _params(model, params).items()}
    y0 = y0.astype(settings.precision)

    if system.is_map and _is_traced(times):
        raise DynsimError("A map's `times` set the length of a loop, so they cannot be traced. Pass a NumPy array.")
    given = times if _is_traced(times) else checked_times(system, times, "`times`")
    if system.is_map:
        whole = np.asarray(given, np.int64)
        states = _iterate(system, y0, tuple(whole.tolist()) if whole.ndim else (0, int(whole)), values)
    else:
        instants = jnp.asarray(given, jnp.float64)
        instants = instants if instants.ndim else jnp.stack([jnp.zeros(()), instants])
        atol = None if settings.atol is None else jnp.asarray(settings.atol)
        limits = (jnp.asarray(settings.rtol), atol, jnp.asarray(settings.max_dt))
        states = _integrate(
            system, settings.solver, int(settings.max_steps), settings.progress, y0, instants, values, limits
        )
    if not _is_traced(states) and not jnp.isfinite(states).all():
        warn(
            "The trajectory diverged, left the model's domain or ran out of steps, and is NaN from there on. "
            "ds.simulate reports which."
        )
    return states if jnp.asarray(given).ndim else states[-1]


def _is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _params(model: Model, overrides: Mapping[str, ArrayLike] | None) -> dict[str, ArrayLike]:
    if not isinstance(overrides, Mapping | None):
        raise DynsimError(f"`params` must be a dict of names and values, but is a {type(overrides).__name__}.")
    values: dict[str, ArrayLike] = dict(model.params)
    for name, value in (overrides or {}).items():
        if name not in values:
            raise DynsimError(no_such(f"Model '{model.name}'", "parameter", name, model.params))
        values[name] = value if _is_traced(value) else real_array(value, f"Parameter '{name}'", infinite=True)
    return values


@functools.partial(jax.jit, static_argnums=(0, 2))
def _iterate(system: System, y0: State, times: tuple[int, ...], params: ParamValues) -> Array:
    def advance(z: State, t: Time) -> tuple[State, State]:
        following = system.wrapped(system.field(z, params)(t, z))
        return following, following

    _, path = jax.lax.scan(advance, system.encode(y0), jnp.arange(times[0], times[-1], dtype=jnp.float64))
    states = jnp.concatenate([y0[None], jax.vmap(system.decode)(path)])[np.array(times) - times[0]]
    return jnp.where(jnp.isfinite(states).all(axis=1, keepdims=True), states, jnp.nan)


@eqx.filter_jit
def _integrate(
    system: System,
    solver: diffrax.AbstractSolver,
    max_steps: int,
    progress: bool,
    y0: State,
    times: Array,
    params: ParamValues,
    limits: tuple[Array, Array | None, Array],
) -> Array:
    rtol, atol, max_dt = limits
    z0 = system.encode(y0)
    fixed = jax.lax.stop_gradient(z0)
    if atol is None:
        atol = 0.01 * rtol * default_atol_factor(system, fixed)
    # Dividing by the part of the tolerance that is fixed leaves diffrax one rtol and one atol to apply. It
    # would let a large logarithm or angle earn a large error, so those are measured from their start.
    origin = jnp.where(np.array(system.logarithmic) | (np.array(system.turns) > 0), fixed, 0)
    floor = Equations(system).tolerance(0 * fixed, 0 * fixed, Context(params, rtol, atol, None)).astype(z0.dtype)
    field = _guarded(system, z0, params)
    longest = jax.lax.stop_gradient(jnp.minimum(max_dt, system.forcing_period(params) / 8))
    # Counting time in units of the whole span keeps diffrax's absolute thresholds on it harmless.
    span = jax.lax.stop_gradient(jnp.where(times[-1] == times[0], 1.0, times[-1] - times[0]))
    fractions = (times - jax.lax.stop_gradient(times[0])) / span

    def scaled_field(fraction: Time, u: State) -> State:
        t = jax.lax.stop_gradient(times[0]) + fraction * span
        return (field(t, origin + floor * u) * span / floor).astype(u.dtype)

    solution = diffrax.diffeqsolve(
        terms_for(solver, scaled_field),
        with_iteration_tolerance(with_error_estimate(solver)),
        t0=fractions[0],
        t1=fractions[-1],
        dt0=1e-6,
        y0=(z0 - origin) / floor,
        saveat=diffrax.SaveAt(ts=fractions),
        stepsize_controller=diffrax.PIDController(
            rtol=rtol, atol=1.0, safety=0.8, dtmax=longest / jnp.abs(span), dtmin=1e-17, force_dtmin=False
        ),
        max_steps=max_steps,
        throw=False,
        progress_meter=diffrax.TextProgressMeter() if progress else diffrax.NoProgressMeter(),
    )
    assert solution.ys is not None
    reached = jnp.isfinite(solution.ys).all(axis=1, keepdims=True)
    states = jax.vmap(system.decode)(origin + floor * jnp.where(reached, solution.ys, 0))
    return jnp.where(reached, states, jnp.nan).at[0].set(y0)


def _guarded(system: System, z0: State, params: ParamValues) -> Field:
    """The field, with no gradient where it is not finite.

    A trial step outside the model's domain is rejected, but its zero cotangent times a NaN derivative would
    still spoil the gradient. There the differentiated evaluation is cut off from its inputs.
    """

    def field(t: Time, z: State) -> State:
        constant = jax.lax.stop_gradient((t, z, params))
        finite = jnp.isfinite(system.field(z0, constant[2])(*constant[:2])).all()
        safe = jax.tree.map(lambda live, dead: jnp.where(finite, live, dead), (t, z, params), constant)
        return jnp.where(finite, system.field(z0, safe[2])(*safe[:2]), jnp.nan)

    return field
