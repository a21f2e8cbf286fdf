"""A flow through `diffrax.diffeqsolve`, with the engines' tolerances and with derivatives that can be trusted."""

import functools
from dataclasses import dataclass, replace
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
from dynsim.engine.methods.adaptive import STEPS_PER_FORCING_PERIOD
from dynsim.engine.methods.diffrax_solvers import terms_for, with_error_estimate, with_iteration_tolerance
from dynsim.engine.settings import ATOL_SHARE
from dynsim.simulation.step_control import following_sizes

_ACCURATE_INTERPOLANTS = (diffrax.Dopri8, diffrax.Dopri5, diffrax.Tsit5)
"""Any other solver's steps end on the requested times, since its interpolant is of a lower order than they are."""
_SAFETY = 0.8
"""The share of the ideal step that is attempted. A rejection wastes a whole step, and a short one only a part."""
_SHORTEST_STEP = 1e-17
"""As a share of the span. It is below a float's resolution of that, so a trajectory that needs less has stalled."""

_PROBE_SIZE = 0.1
"""The probe's size at the start, as a share of the size at which `rtol` allows one unit of error."""
_PROBE_GROWTH = 100
"""The probe stops growing at this multiple of its first size. By then `rtol` rules its error."""
_PROBE_NUDGE = 0.01
"""The probe's direction moves each parameter by about this share of its value."""


class Limits(NamedTuple):
    """The settings that are arguments of the compiled code. An `atol` of `None` is the automatic one."""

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
    """`path`, compiled, from and to ordinary values."""
    with full_precision():
        z = path(system, solver, limits, system.encode(y0), times, params, probed=probed, progress=progress)
    reached = jnp.isfinite(z).all(axis=1, keepdims=True)
    states = jax.vmap(system.decode)(jnp.where(reached, z, 0))
    return jnp.where(reached, states, jnp.nan).at[0].set(y0)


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

    Args:
        system: A flow.
        solver: A one-step solver.
        limits: Its tolerances and budget.
        z0: The coordinates at the first of the times.
        times: They run one way.
        params: The value of every parameter.
        probed: Whether to integrate a probe alongside: the derivative in one arbitrary direction. Step control sees
            only what is integrated, so near an equilibrium it would allow steps on which derivatives are unstable.
        adjoint: How diffrax differentiates. The default is backwards, with checkpoints.
        progress: Whether to print the progress.
    """
    flow = _ScaledFlow.of(system, limits, z0, times)
    fractions = (times - flow.t0) / flow.span
    first = (z0 - flow.origin) / flow.units
    field = functools.partial(flow.rate, params=params)
    if probed:
        probe_size = (_PROBE_SIZE / jnp.asarray(limits.rtol)).astype(z0.dtype)
        first = jnp.concatenate([first, probe_size * _arbitrary(z0)])
        field = functools.partial(_rate_with_probe, flow, solver, params, _PROBE_GROWTH * probe_size)

    controller = flow.controller(limits, params, appended=len(first) - system.size)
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
        y0=first,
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
    return jnp.where(reached, flow.origin + flow.units * jnp.where(reached, scaled, 0), jnp.nan)


@dataclass(frozen=True)
class _ScaledFlow:
    """A flow in the variables that diffrax sees: u = (z - origin) / units, and the fraction (t - t0) / span.

    The units are the part of the tolerance that is fixed, which leaves diffrax one rtol and one atol to apply. Counting
    time in spans keeps its absolute thresholds on time harmless.
    """

    system: System
    origin: State
    units: State
    t0: Time
    span: Time
    scales: AtolScale

    @classmethod
    def of(cls, system: System, limits: Limits, z0: State, times: Array) -> "_ScaledFlow":
        rtol = jnp.asarray(limits.rtol)
        start = stop_gradient(z0)
        centre = jnp.asarray(system.origin, z0.dtype) if limits.atol is None else jnp.zeros_like(start)
        scales = Equations(system).first_scales(start, centre, None)
        atol = jnp.asarray(ATOL_SHARE * rtol * scales.limit if limits.atol is None else limits.atol)
        context = Context(params={}, rtol=rtol, atol=atol, origin=centre, observed=None, constants=None)
        units = Equations(replace(system, relative=())).tolerance(centre, centre, context).astype(z0.dtype)
        return cls(
            system=system,
            # diffrax would let a large logarithm or angle earn a large error, so those are measured from their start.
            origin=jnp.where(system.plain, centre, start),
            units=units,
            t0=stop_gradient(times[0]),
            span=stop_gradient(jnp.where(times[-1] == times[0], 1.0, times[-1] - times[0])),
            scales=scales,
        )

    def rate(self, fraction: Time, u: State, params: ParamValues) -> State:
        t = self.t0 + fraction * self.span
        z = self.origin + self.units * u
        return (self.system.field(z, params)(t, z) * self.span / self.units).astype(u.dtype)

    def controller(self, limits: Limits, params: ParamValues, appended: int) -> diffrax.AbstractStepSizeController:
        """For the scaled states, followed by so many `appended` coordinates."""
        longest = jnp.minimum(limits.max_dt, self.system.forcing_period(params) / STEPS_PER_FORCING_PERIOD)
        controller = diffrax.PIDController(
            rtol=jnp.asarray(limits.rtol),
            atol=1.0,
            safety=_SAFETY,
            dtmax=stop_gradient(longest / jnp.abs(self.span)),
            dtmin=_SHORTEST_STEP,
            force_dtmin=False,
        )
        if limits.atol is None and self.system.plain.any():
            return following_sizes(controller, self.system, self.scales, self.units, appended)
        return controller


def _rate_with_probe(
    flow: _ScaledFlow,
    solver: diffrax.AbstractSolver,
    params: ParamValues,
    largest_probe: Array,
    fraction: Time,
    joint: State,
) -> State:
    """The rate of the scaled states and of the probe that follows them."""
    u, probe = jnp.split(joint, [flow.system.size])
    inputs = (fraction, u, params)
    constant_inputs = stop_gradient(inputs)
    constant_fraction, constant_u, constant_params = constant_inputs
    if isinstance(solver, diffrax.AbstractERK):  # only an implicit solver's iteration needs the probe's derivative
        probe = stop_gradient(probe)
    nudges = {name: _nudge(value) for name, value in constant_params.items()}
    rate_now = functools.partial(flow.rate, constant_fraction)
    value, change = jax.jvp(rate_now, (constant_u, constant_params), (probe, nudges))

    # A trial step outside the model's domain is rejected, but its zero cotangent times a NaN derivative
    # would still spoil the gradient. There the differentiated evaluation is cut off from its inputs.
    is_finite = jnp.isfinite(value).all()
    safe_inputs = jax.tree.map(lambda live, constant: jnp.where(is_finite, live, constant), inputs, constant_inputs)
    rate = jnp.where(is_finite, flow.rate(*safe_inputs), jnp.nan)
    return jnp.concatenate([rate, _bounded(probe, change, largest_probe)])


def _nudge(value: Array) -> Array:
    size = jnp.where(jnp.isfinite(value) & (value != 0), value, 1)
    return _PROBE_NUDGE * _arbitrary(value) * size


def _arbitrary(like: Array) -> Array:
    """Numbers near 1 that share no symmetry with any model."""
    return jnp.asarray(np.random.default_rng(like.size).uniform(0.5, 1.5, like.shape), like.dtype)


def _bounded(probe: State, change: State, size: Array) -> State:
    """The probe's rate, without its growth once it is beyond `size`, lest chaos make it overflow."""
    change = jnp.where(jnp.isfinite(change), change, 0)
    scaled = probe / size
    return change - scaled * (scaled @ change) / (1 + scaled @ scaled)
