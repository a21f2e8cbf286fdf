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
from dynsim.core.errors import DynsimError, no_such, warn
from dynsim.core.messages import Message, call_of, option
from dynsim.core.model import Model, require_model
from dynsim.core.params import State, Time
from dynsim.core.room import require_memory
from dynsim.core.states import check_state_shape, ordered_state, single_state
from dynsim.core.system import ParamValues, System
from dynsim.core.tracing.inspection import first_trace, may_jump, traced
from dynsim.core.tracing.probes import Span
from dynsim.core.tracing.zeros import FOR_EVER, sign_keeping, upstream_of, warn_of_held_zeros, with_signs_kept
from dynsim.core.verbs import verb
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.bulk import checked_times, span_of
from dynsim.simulation.differentiable import Limits, integrate

_DEFAULT_MAX_STEPS = 2**20
"""Less than that of `simulate`, since the checkpoints that diffrax keeps for a gradient grow with the budget."""
_ALL_BUT_TIME = slice(1, None)
"""Of a model's inputs. A jump at a fixed time moves with no state or parameter, so derivatives miss nothing."""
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
    """One trajectory, which works under `jit`, `vmap` and `grad` in `start`, `times` and `params`.

    A flow runs through `diffrax.diffeqsolve`. For many members and no derivatives, `ds.simulate` is faster.

    Args:
        model: A flow or a map.
        start: The first state, by name or in the order of `model.states`.
        times: The times wanted, the first of which is the start; or one end time, for a run from 0. For a map they
            count iterates, and cannot be traced.
        params: Values that replace the model's own, by name.
        engine: Leave it out. The trajectory always runs inside JAX.
        **options: The shared options.

    Returns:
        A JAX array with a row of states for each time, or one state for one end time. Times that the solver cannot
        reach give NaN.

    Example:
        Hénon's map takes (x, y) to (1 - ax² + y, bx).

        >>> import jax
        >>> ds.solve(ds.models.henon, [2.0, 0.0], 1, {"a": 1.0, "b": 0.5}).tolist()
        [-3.0, 1.0]
        >>> float(jax.grad(lambda a: ds.solve(ds.models.henon, [2.0, 0.0], 1, {"a": a})[0])(1.0))
        -4.0
    """
    system = System.of(require_model(model))
    jaxpr = traced(model)
    settings = _checked_settings(system, options)
    ordered = ordered_state(system, start)
    y0 = _checked_start(system, ordered).astype(settings.precision)
    values = {name: jnp.asarray(value, settings.precision) for name, value in overridden(model, params).items()}
    given_times = _checked_unless_traced(system, times)

    if not _is_traced((ordered, first_trace(model).consts)):
        known_params = {name: value for name, value in (params or {}).items() if not _is_traced(value)}
        span = FOR_EVER if _is_traced(given_times) else span_of(np.asarray(given_times))
        system = _checked_at_zero(
            model.with_params(**known_params), single_state(system, ordered, option("start")), span
        )

    if system.is_map:
        states = _map_states(system, y0, np.asarray(given_times, np.int64), values)
    else:
        if may_jump(jaxpr, _ALL_BUT_TIME) and _is_traced((y0, values)):
            y0, values = _warning_if_differentiated(system.owner, (y0, values))
        states = _flow_states(system, settings, y0, jnp.asarray(given_times, jnp.float64), values)

    if not _is_traced(states) and not jnp.isfinite(states).all():
        warn(
            "The trajectory diverged, left the model's domain or ran out of steps, and is NaN from there on.",
            call_of("simulate") + " reports which. If the model jumps, a larger atol may get it across.",
        )
    return states if jnp.asarray(given_times).ndim else states[-1]


def _checked_settings(system: System, options: Options) -> Settings:
    settings = Settings.of("solve", system, options, max_steps=_DEFAULT_MAX_STEPS)
    if settings.engine == "simd":
        raise DynsimError(
            Message("ds.solve runs inside JAX, so it has no ", option("engine", "simd"), "."),
            remedy=Message("Leave it out, or use ", call_of("simulate"), "."),
        )
    return settings


def _checked_start(system: System, ordered: PyTree) -> State:
    """Of a traced start, only the shape can be checked."""
    values = ordered if _is_traced(ordered) else single_state(system, ordered, option("start"))
    y0 = jnp.atleast_1d(jnp.asarray(values))
    check_state_shape(system, y0.shape, option("start"))
    return y0


def _checked_unless_traced(system: System, times: PyTree) -> PyTree:
    if not _is_traced(times):
        return checked_times(system, times, option("times"))
    if system.is_map:
        raise DynsimError(
            Message("A map's ", option("times"), " set the length of a loop, so they cannot be traced."),
            remedy="Pass a NumPy array.",
        )
    return times


def _checked_at_zero(model: Model, start: np.ndarray, span: Span) -> System:
    """The system to integrate. The probes run at once, even while the caller is being traced."""
    with jax.ensure_compile_time_eval():
        warn_of_held_zeros(model, start[None], {}, span)
        kept = sign_keeping(model, start[None], {}, span)
        upstream = upstream_of(model, start[None], {}, span)
        return System.of(dataclasses.replace(with_signs_kept(model, kept, start, "tangents"), upstream=upstream))


def _flow_states(system: System, settings: Settings, y0: State, times: Array, params: ParamValues) -> Array:
    if not times.ndim:
        times = jnp.stack([jnp.zeros(()), times])
    limits = Limits(
        rtol=jnp.asarray(settings.rtol),
        atol=None if settings.atol is None else jnp.asarray(settings.atol),
        max_dt=jnp.asarray(settings.max_dt),
        max_steps=int(settings.max_steps),
    )
    may_be_differentiated = _is_traced((y0, params, times))
    return integrate(system, settings.solver, limits, y0, times, params, may_be_differentiated, settings.progress)


def _map_states(system: System, y0: State, times: np.ndarray, params: ParamValues) -> Array:
    if not times.ndim:
        times = np.append(0, times)
    first, last = span_of(times)
    size = np.dtype(float).itemsize * (last - first) * (system.size + 1)
    require_memory(size, Message("ds.solve keeps every iterate. Use ", call_of("simulate"), "."))
    return _iterate(system, y0, tuple(times.tolist()), params)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _iterate(system: System, y0: State, times: tuple[int, ...], params: ParamValues) -> Array:
    def advance(z: State, t: Time) -> tuple[State, State]:
        following = system.wrapped(system.field(z, params)(t, z))
        return following, following

    _, path = jax.lax.scan(advance, system.encode(y0), jnp.arange(times[0], times[-1], dtype=jnp.float64))
    iterates = jnp.concatenate([y0[None], jax.vmap(system.decode)(path)])
    states = iterates[np.array(times) - times[0]]
    return jnp.where(jnp.isfinite(states).all(axis=1, keepdims=True), states, jnp.nan)


def _is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warning_if_differentiated(owner: str, values: PyTree) -> PyTree:
    return values


@_warning_if_differentiated.defjvp
def _warn_and_pass_on(owner: str, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    warn(owner + _JUMPS)
    (values,) = primals
    (changes,) = tangents
    return values, changes


def warn_of_jumps(system: System, jaxpr: Jaxpr) -> None:
    """For a verb that differentiates trajectories."""
    if not system.is_map and may_jump(jaxpr, _ALL_BUT_TIME):
        warn(system.owner + _JUMPS)


def overridden(model: Model, overrides: Mapping[str, ArrayLike] | None) -> dict[str, ArrayLike]:
    """The model's parameters, with a verb's `params` in place of its own. They may be traced."""
    if not isinstance(overrides, Mapping | None):
        raise DynsimError(
            option("params") + f" must be a dict of names and values, but is a {type(overrides).__name__}."
        )
    values: dict[str, ArrayLike] = dict(model.params)
    for name, value in (overrides or {}).items():
        if name not in values:
            raise no_such(f"Model '{model.name}'", "parameter", name, model.params)
        values[name] = value if _is_traced(value) else real_array(value, f"Parameter '{name}'", infinite=True)

        expected = np.shape(model.params[name])
        shape = jnp.asarray(values[name]).shape
        if shape != expected:
            raise DynsimError(
                f"Parameter '{name}' has shape {expected}, but its new value has shape {shape}.",
                remedy=Message("To run several values, use jax.vmap or ", call_of("simulate"), "."),
            )
    return values
