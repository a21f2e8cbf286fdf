"""A flow through `diffrax.diffeqsolve`, with the engines' tolerances and with derivatives that can be trusted."""

from dataclasses import replace
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from dynsim.core.params import State, Time
from dynsim.core.platforms import full_precision
from dynsim.core.system import ParamValues, System
from dynsim.engine.equations import AtolScale, Context, Equations
from dynsim.engine.methods.method import terms_for, with_error_estimate, with_iteration_tolerance
from dynsim.engine.settings import ATOL_SHARE
from dynsim.engine.tolerances import ROUNDING_NOISE
from dynsim.simulation.step_control import FollowingSizes

_ACCURATE_INTERPOLANTS = (diffrax.Dopri8, diffrax.Dopri5, diffrax.Tsit5)
"""Any other solver's steps end on the requested times, since its interpolant is of a lower order than they are."""


class Limits(NamedTuple):
    rtol: Array | np.ndarray
    atol: Array | np.ndarray | None
    max_dt: Array | np.ndarray
    max_steps: int
    first_step: float = 1e-6
    """As a share of the whole span."""


@eqx.filter_jit
def integrate(
    system: System,
    solver: diffrax.AbstractSolver,
    limits: Limits,
    y0: State,
    times: Array,
    params: ParamValues,
    probed: bool,
    progress: bool,
) -> Array:
    """The states at `times`, NaN where they were not reached."""
    with full_precision():
        z = path(system, solver, limits, system.encode(y0), times, params, probed=probed, progress=progress)
    reached = jnp.isfinite(z).all(axis=1, keepdims=True)
    return jnp.where(reached, jax.vmap(system.decode)(jnp.where(reached, z, 0)), jnp.nan).at[0].set(y0)


def path(
    system: System,
    solver: diffrax.AbstractSolver,
    limits: Limits,
    z0: State,
    times: Array,
    params: ParamValues,
    *,
    probed: bool,
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool = False,
) -> Array:
    """The coordinates at `times`, NaN where they were not reached.

    Step control sees only the values, so near an equilibrium it allows steps on which derivatives are unstable.
    If `probed`, the derivative in one arbitrary direction is integrated alongside, only to be seen by it.
    """
    rtol = jnp.asarray(limits.rtol)
    fixed = stop_gradient(z0)
    t0 = stop_gradient(times[0])
    equations = Equations(system)
    centre = np.array(system.origin, z0.dtype) * (limits.atol is None)
    scales = equations.first_scales(fixed, jnp.asarray(centre), None)
    atol = jnp.asarray(ATOL_SHARE * rtol * scales.limit if limits.atol is None else limits.atol)
    # Dividing by the part of the tolerance that is fixed leaves diffrax one rtol and one atol to apply. It
    # would let a large logarithm or angle earn a large error, so those are measured from their start.
    origin = jnp.where(system.plain, centre, fixed)
    at_origin = jnp.asarray(centre)
    context = Context(params=params, rtol=rtol, atol=atol, origin=at_origin, observed=None, constants=None)
    floor = Equations(replace(system, relative=())).tolerance(at_origin, at_origin, context).astype(z0.dtype)
    # Counting time in units of the whole span keeps diffrax's absolute thresholds on it harmless.
    span = stop_gradient(jnp.where(times[-1] == times[0], 1.0, times[-1] - times[0]))
    fractions = (times - t0) / span
    probe_size = (0.1 / rtol).astype(z0.dtype)

    def rate(fraction: Time, u: State, values: ParamValues) -> State:
        t = t0 + fraction * span
        z = origin + floor * u
        return (system.field(z, values)(t, z) * span / floor).astype(u.dtype)

    def field(fraction: Time, joint: State) -> State:
        u, probe = jnp.split(joint, [system.size])
        if not probed:
            return rate(fraction, u, params)
        live = (fraction, u, params)
        dead_fraction, dead_u, dead_params = dead = stop_gradient(live)
        nudges = {
            name: 0.01 * _arbitrary(v) * jnp.where(jnp.isfinite(v) & (v != 0), v, 1) for name, v in dead_params.items()
        }
        # An implicit solver needs the probe's derivative for its iteration. Nothing else does.
        probe = stop_gradient(probe) if isinstance(solver, diffrax.AbstractERK) else probe
        value, change = jax.jvp(lambda *inputs: rate(dead_fraction, *inputs), (dead_u, dead_params), (probe, nudges))
        # A trial step outside the model's domain is rejected, but its zero cotangent times a NaN derivative
        # would still spoil the gradient. There the differentiated evaluation is cut off from its inputs.
        finite = jnp.isfinite(value).all()
        safe = jax.tree.map(lambda wanted, cut: jnp.where(finite, wanted, cut), live, dead)
        return jnp.concatenate([jnp.where(finite, rate(*safe), jnp.nan), _bounded(probe, change, 100 * probe_size)])

    longest = stop_gradient(jnp.minimum(limits.max_dt, system.forcing_period(params) / 8) / jnp.abs(span))
    controller: diffrax.AbstractStepSizeController
    controller = diffrax.PIDController(rtol, 1.0, safety=0.8, dtmax=longest, dtmin=1e-17, force_dtmin=False)
    if limits.atol is None and system.plain.any():
        controller = _following_sizes(controller, system, scales, floor, system.size * probed)
    max_steps = limits.max_steps
    if not isinstance(solver, _ACCURATE_INTERPOLANTS):
        controller = diffrax.ClipStepSizeController(controller, step_ts=stop_gradient(fractions))
        max_steps += len(times)
    solution = diffrax.diffeqsolve(
        terms_for(solver, field),
        with_iteration_tolerance(with_error_estimate(solver)),
        t0=fractions[0],
        # A run of no length would have no derivative by its end.
        t1=jnp.where(times[-1] == times[0], limits.first_step, fractions[-1]),
        dt0=limits.first_step,
        y0=jnp.concatenate([(z0 - origin) / floor, probe_size * _arbitrary(z0)[: system.size * probed]]),
        saveat=diffrax.SaveAt(ts=fractions),
        stepsize_controller=controller,
        max_steps=max_steps,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(),
        throw=False,
        progress_meter=diffrax.TextProgressMeter() if progress else diffrax.NoProgressMeter(),
    )
    assert solution.ys is not None
    scaled = solution.ys[:, : system.size]
    reached = jnp.isfinite(scaled).all(axis=1, keepdims=True)
    return jnp.where(reached, origin + floor * jnp.where(reached, scaled, 0), jnp.nan)


def _following_sizes(
    inner: diffrax.PIDController, system: System, scales: AtolScale, floor: State, probes: int
) -> FollowingSizes:
    """For states in units of `floor`, followed by some `probes`."""
    follows = system.plain & ~np.array(system.relative)
    first = jnp.where(follows, scales.reached / scales.limit, ~system.plain)
    gains = jnp.where(follows, floor / scales.limit, 0)
    upstream = np.array(system.upstream or np.ones((system.size, system.size), bool))
    noise = ROUNDING_NOISE * jnp.finfo(floor.dtype).eps * (upstream & system.plain & follows[:, None])
    return FollowingSizes(
        rtol=inner.rtol,
        atol=inner.atol,
        norm=inner.norm,
        inner=inner,
        zero=jnp.pad(-np.array(system.origin, floor.dtype) / floor, (0, probes)),
        first=jnp.pad(first.astype(floor.dtype), (0, probes), constant_values=1),
        gains=jnp.pad(gains.astype(floor.dtype), (0, probes)),
        noise=jnp.asarray(np.pad(noise, (0, probes)), floor.dtype),
    )


def _arbitrary(like: Array) -> Array:
    """Numbers near 1 that share no symmetry with any model."""
    return jnp.asarray(np.random.default_rng(like.size).uniform(0.5, 1.5, like.shape), like.dtype)


def _bounded(probe: State, change: State, size: Array) -> State:
    """The probe's rate, without its growth once it is beyond `size`, lest chaos make it overflow."""
    change = jnp.where(jnp.isfinite(change), change, 0)
    scaled = probe / size
    return change - scaled * (scaled @ change) / (1 + scaled @ scaled)
