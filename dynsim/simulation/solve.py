"""One trajectory that JAX can transform."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from dynsim.core.checks import real_array
from dynsim.core.ensemble import check_state_shape, ordered_state, single_state
from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.model import Model, require_model
from dynsim.core.params import State, Time
from dynsim.core.room import require_memory
from dynsim.core.system import ParamValues, System
from dynsim.core.tracing.inspection import first_trace, may_jump, traced
from dynsim.core.tracing.zeros import FOR_EVER, Span, sign_keeping, upstream_of, warn_of_held_zeros, with_signs_kept
from dynsim.core.verbs import verb
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.bulk import checked_times, span_of
from dynsim.simulation.differentiable import Limits, integrate

_DEFAULT_MAX_STEPS = 2**20
_JUMPS = (
    " switches on a state or a parameter. If its rate jumps there, the derivative misses the shift in the moment of "
    "switching. Smooth the switch with jax.nn.sigmoid, or write a kink with jnp.maximum."
)


@verb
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
    jaxpr = traced(model)
    settings = Settings.of("solve", system, options, max_steps=_DEFAULT_MAX_STEPS)
    if settings.engine == "simd":
        raise DynsimError('ds.solve runs inside JAX, so it has no engine="simd". Leave it out, or use ds.simulate.')
    ordered = ordered_state(system, start)
    y0 = jnp.atleast_1d(jnp.asarray(ordered if _is_traced(ordered) else single_state(system, ordered, "`start`")))
    check_state_shape(system, y0.shape, "`start`")
    values = {name: jnp.asarray(value, settings.precision) for name, value in overridden(model, params).items()}
    y0 = y0.astype(settings.precision)

    if system.is_map and _is_traced(times):
        raise DynsimError("A map's `times` set the length of a loop, so they cannot be traced. Pass a NumPy array.")
    given = times if _is_traced(times) else checked_times(system, times, "`times`")
    if not _is_traced((ordered, first_trace(model).consts)):
        known = model.with_params(**{name: v for name, v in (params or {}).items() if not _is_traced(v)})
        system = _checked_at_zero(
            known,
            single_state(system, ordered, "`start`"),
            FOR_EVER if _is_traced(given) else span_of(np.asarray(given)),
        )
    if system.is_map:
        whole = np.asarray(given, np.int64)
        first, last = span_of(whole)
        require_memory(8.0 * (last - first) * (system.size + 1), "ds.solve keeps every iterate. Use ds.simulate.")
        states = _iterate(system, y0, tuple(whole.tolist()) if whole.ndim else (0, int(whole)), values)
    else:
        instants = jnp.asarray(given, jnp.float64)
        instants = instants if instants.ndim else jnp.stack([jnp.zeros(()), instants])
        atol = None if settings.atol is None else jnp.asarray(settings.atol)
        limits = Limits(
            rtol=jnp.asarray(settings.rtol),
            atol=atol,
            max_dt=jnp.asarray(settings.max_dt),
            max_steps=int(settings.max_steps),
        )
        if may_jump(jaxpr, slice(1, None)) and _is_traced((y0, values)):
            y0, values = _warning_if_differentiated(system.owner, (y0, values))
        probed = _is_traced((y0, values, instants))
        states = integrate(system, settings.solver, limits, y0, instants, values, probed, settings.progress)
    if not _is_traced(states) and not jnp.isfinite(states).all():
        warn(
            "The trajectory diverged, left the model's domain or ran out of steps, and is NaN from there on. "
            "ds.simulate reports which. If the model jumps, a larger atol may get it across."
        )
    return states if jnp.asarray(given).ndim else states[-1]


def _checked_at_zero(model: Model, start: np.ndarray, span: Span) -> System:
    """The system to integrate. The probes run at once, even while the caller is being traced."""
    with jax.ensure_compile_time_eval():
        warn_of_held_zeros(model, start[None], {}, span)
        kept = sign_keeping(model, start[None], {}, span)
        upstream = upstream_of(model, start[None], {}, span)
        return System.of(dataclasses.replace(with_signs_kept(model, kept, start, "tangents"), upstream=upstream))


def _is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warning_if_differentiated(owner: str, values: PyTree) -> PyTree:
    return values


@_warning_if_differentiated.defjvp
def _(owner: str, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    warn(owner + _JUMPS)
    return primals[0], tangents[0]


def warn_of_jumps(system: System, jaxpr: Jaxpr) -> None:
    """For a verb that differentiates trajectories."""
    if not system.is_map and may_jump(jaxpr, slice(1, None)):
        warn(system.owner + _JUMPS)


def overridden(model: Model, overrides: Mapping[str, ArrayLike] | None) -> dict[str, ArrayLike]:
    if not isinstance(overrides, Mapping | None):
        raise DynsimError(f"`params` must be a dict of names and values, but is a {type(overrides).__name__}.")
    values: dict[str, ArrayLike] = dict(model.params)
    for name, value in (overrides or {}).items():
        if name not in values:
            raise no_such(f"Model '{model.name}'", "parameter", name, model.params)
        values[name] = value if _is_traced(value) else real_array(value, f"Parameter '{name}'", infinite=True)
        if jnp.asarray(values[name]).shape != np.shape(model.params[name]):
            raise DynsimError(
                f"Parameter '{name}' has shape {np.shape(model.params[name])}, but its new value has shape "
                f"{jnp.asarray(values[name]).shape}. To run several values, use jax.vmap or ds.simulate."
            )
    return values


@functools.partial(jax.jit, static_argnums=(0, 2))
def _iterate(system: System, y0: State, times: tuple[int, ...], params: ParamValues) -> Array:
    def advance(z: State, t: Time) -> tuple[State, State]:
        following = system.wrapped(system.field(z, params)(t, z))
        return following, following

    _, path = jax.lax.scan(advance, system.encode(y0), jnp.arange(times[0], times[-1], dtype=jnp.float64))
    states = jnp.concatenate([y0[None], jax.vmap(system.decode)(path)])[np.array(times) - times[0]]
    return jnp.where(jnp.isfinite(states).all(axis=1, keepdims=True), states, jnp.nan)
