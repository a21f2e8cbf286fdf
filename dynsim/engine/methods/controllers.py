"""Step control: whether a step is accepted, and how long the next may be."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import Time
from dynsim.engine.equations import Context, Equations, greater, lesser
from dynsim.engine.methods.method import Point

if TYPE_CHECKING:
    from dynsim.engine.job import Carry, Shared, Step

EPSILON = float(np.finfo(np.float64).eps)
_SAFETY = 0.72


@dataclass(frozen=True)
class StepSizeController:
    equations: Equations
    error_order: float

    def judged(
        self, carry: "Carry", step: "Step", error: Array, finite: Array, context: Context, shared: "Shared"
    ) -> tuple[Array, Time, Time, Array]:
        """Whether a flow's step is accepted, the next step, the ideal one, and whether the member has stalled."""
        h = jnp.abs(step.after.t - step.before.t)
        size = self.equations.system.size
        # Time's resolution can keep a step across a jump in the field from meeting the tolerance. Unlike
        # the approach to a singularity, that shows no steep slope beforehand; and unlike a step too long to be
        # stable, no enormous one afterwards. Then the step is taken.
        shortest = 4 * EPSILON * jnp.abs(step.after.t) + 1e-300
        at_limit = h < 2 * shortest
        reach, rebound = (
            (h * share).astype(step.tolerance.dtype) for share in (jnp.sqrt(shared.rtol), 1e-3 * shared.rtol)
        )
        steepness = jnp.abs(step.before.slope[:size]) * reach + jnp.abs(step.after.slope[:size]) * rebound
        gentle = jnp.all(steepness <= step.tolerance[:size])
        accepted = finite & ((error <= 1) | (at_limit & gentle))
        ideal = h * jnp.where(finite, self._growth(error), 0)
        # Where the ideal step is falling, it is expected to go on falling (Gustafsson, 1994).
        trend = jnp.where(accepted & (ideal < carry.ideal), greater(ideal / carry.ideal, 0.75), 1)
        following = lesser(greater(_SAFETY * trend * ideal, 0.2 * h), 10 * h)
        ideal = jnp.where(accepted, jnp.where(step.landed, 0, lesser(ideal, 2 * h)), carry.ideal)
        # A step cut short by the target says little about how long the next may be.
        following = jnp.where(accepted & step.landed, greater(following, carry.h), following)
        following = greater(lesser(following, self._longest_step(context, shared)), shortest)
        return accepted, following, ideal, at_limit & ~accepted

    def first_step(self, point: Point, duration: Time, context: Context, shared: "Shared") -> Time:
        """A twentieth of the time in which some coordinate changes by its own size."""
        sizes = self.equations.tolerance(point.z, point.z, context) / context.rtol
        h = 0.05 / jnp.max(jnp.abs(point.slope) / sizes).astype(jnp.float64)
        h = jnp.where(duration > 0, jnp.minimum(h, duration / 100), h)
        h = jnp.maximum(jnp.where(jnp.isfinite(h), h, 1e-6), 1e3 * EPSILON * jnp.abs(point.t) + 1e-290)
        return jnp.minimum(h, self._longest_step(context, shared))

    def _longest_step(self, context: Context, shared: "Shared") -> Time:
        period = self.equations.system.forcing_period(context.params)
        return jnp.minimum(jnp.minimum(shared.max_dt, 1e100), period / 8)

    def _growth(self, squared_error: Array) -> Array:
        """The ideal step as a multiple of the last, error^(-1/order), to within 6%.

        A float's bits, read as an integer, are close to a multiple of its logarithm.
        """
        one = np.float32(1).view(np.int32)
        bounded = jnp.where(squared_error < 1e30, squared_error, 1e30).astype(jnp.float32)
        logarithm = jax.lax.bitcast_convert_type(bounded, jnp.int32) - one
        scaled = logarithm.astype(jnp.float32) * (-0.5 / self.error_order / 2**10) + 1.5 * 2**23
        # Adding 1.5 × 2²³ leaves an integer in the low bits, and the shift drops the others.
        bits = (jax.lax.bitcast_convert_type(scaled, jnp.int32) << 10) + one
        return jax.lax.bitcast_convert_type(bits, jnp.float32).astype(jnp.float64)
