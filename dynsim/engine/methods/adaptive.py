"""Steps under error control."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import Field
from dynsim.engine import stalls
from dynsim.engine.branchless import greater, lesser
from dynsim.engine.equations import AtolScale, Context, Shared
from dynsim.engine.methods.base import Point, TrialStep
from dynsim.engine.methods.controllers import (
    Position,
    StepDecision,
    StepPlan,
    StepSizeController,
    all_finite,
    step_towards,
)
from dynsim.engine.step import Step
from dynsim.engine.tolerances import ToleranceRule

STEPS_PER_FORCING_PERIOD = 8
"""The fewest, so that no step passes over a whole swing of the forcing unseen."""

_SAFETY = 0.72
"""The share of the ideal step that is attempted. A rejection wastes a whole step, and a short one only a part."""
_LEAST_FACTOR = 0.2
"""The shortest next step, as a multiple of the last. A huge error says little about the step that would do."""
_MOST_FACTOR = 10
"""The longest. An error near 0 may be an accident."""
_LEAST_TREND = 0.75
"""The most that a falling ideal step shortens the next, since a single ratio is a noisy forecast."""
_MOST_REMEMBERED = 2
"""In lengths of the step. A longer ideal step is a far extrapolation, and a fall from it is no trend."""

_EPSILON = float(np.finfo(np.float64).eps)
_TIME_RESOLUTION = 4 * _EPSILON
"""The shortest step, as a share of the time: a few of its last digits."""
_SHORTEST_STEP = 1e-300
"""The same at the time 0, a little above underflow."""
_LONGEST_STEP = 1e100
"""A member at an equilibrium lengthens its steps without bound. This keeps its time finite."""
_SLOPE_AFTER_JUMP = 1e-3
"""Across a jump, a step's last slope may cover 1 / (this × rtol) tolerances. That of an unstable step covers more."""

_FIRST_CHANGE = 0.05
"""The share of its own size by which the fastest coordinate changes in the first step."""
_FIRST_STEPS_IN_RUN = 100
"""The first step fits this often into a run of known length, since the first slope may be no guide."""
_BLIND_FIRST_STEP = 1e-6
"""The first step when neither the slope nor the run gives a time scale. It grows tenfold with each step."""
_LEAST_FIRST_SHARE = 1e3 * _EPSILON
"""The shortest first step, as a share of the time. It leaves room to shrink before the time's resolution is met."""
_SHORTEST_FIRST_STEP = 1e-290
"""The same at the time 0."""

_LARGEST_SQUARED_ERROR = 1e30
"""A larger one, or NaN, counts as this, which float32 can hold."""


class AdaptiveState(NamedTuple):
    """What error control keeps for one member."""

    step_size: Time
    """The length of the next step, unless the target is nearer."""
    start_time: Time
    first_step_size: Time
    ideal_step_size: Time
    """The step that would just have met the tolerance, judged from the last one accepted. It is 0 if unknown."""
    scales: AtolScale


@dataclass(frozen=True)
class AdaptiveController(StepSizeController[AdaptiveState]):
    """Keeps the root mean square of the error, in tolerances, below 1.

    Where the ideal step is falling, it is expected to go on falling (Gustafsson, 1994).
    """

    error_order: float
    """That of the method."""

    @property
    def tolerances(self) -> ToleranceRule:
        has_atol = bool(self.equations.system.plain.any())
        return ToleranceRule(equations=self.equations, precision=self.precision, follows_sizes=has_atol)

    def start(self, point: Point, duration: Time, scales: AtolScale, context: Context, shared: Shared) -> AdaptiveState:
        sizes = self.equations.tolerance(point.z, point.z, context) / context.rtol
        h = _FIRST_CHANGE / jnp.max(jnp.abs(point.slope) / sizes).astype(jnp.float64)
        h = jnp.where(duration > 0, jnp.minimum(h, duration / _FIRST_STEPS_IN_RUN), h)
        h = jnp.where(jnp.isfinite(h), h, _BLIND_FIRST_STEP)
        h = jnp.maximum(h, _LEAST_FIRST_SHARE * jnp.abs(point.t) + _SHORTEST_FIRST_STEP)
        h = jnp.minimum(h, self._longest_step(context, shared))
        return AdaptiveState(
            step_size=h, start_time=point.t, first_step_size=h, ideal_step_size=jnp.asarray(0.0), scales=scales
        )

    def plan(
        self, state: AdaptiveState, position: Position, target: Time, field: Field, context: Context, shared: Shared
    ) -> StepPlan[AdaptiveState]:
        point = position.point
        end_time, landed = step_towards(target, point.t, state.step_size, reach=state.step_size)
        scales = self.tolerances.grown(state.scales, point.z, context)
        return StepPlan(
            start=position,
            end_time=end_time,
            landed=landed,
            tolerance=self.tolerances.at_start(point.z, scales, context, shared),
            state=state._replace(scales=scales),
        )

    def judge(
        self, position: Position, plan: StepPlan[AdaptiveState], trial: TrialStep, context: Context, shared: Shared
    ) -> StepDecision[AdaptiveState]:
        step = self._step(plan, trial, context, shared)
        squared_error = jnp.sum(jnp.square(trial.error / step.tolerance)) * (1 / len(step.tolerance))
        is_finite = all_finite(trial.z + trial.slope + trial.error)

        h = jnp.abs(step.after.t - step.before.t)
        shortest = _TIME_RESOLUTION * jnp.abs(step.after.t) + _SHORTEST_STEP
        is_shortest = h < 2 * shortest
        is_jump = is_shortest & self._is_gentle(step, h, shared)
        accepted = is_finite & ((squared_error <= 1) | is_jump)

        ideal = h * jnp.where(is_finite, ideal_step_factor(squared_error, self.error_order), 0)
        state = _adapted(plan.state, h, ideal, accepted=accepted, landed=step.landed)
        step_size = greater(lesser(state.step_size, self._longest_step(context, shared)), shortest)
        return StepDecision(
            step=step,
            accepted=accepted,
            stalled=is_shortest & ~accepted,
            fallback=position._replace(steps=position.steps + plan.cost),
            state=state._replace(step_size=step_size),
        )

    def stall_status(self, state: AdaptiveState, point: Point, context: Context, shared: Shared) -> Array:
        system = self.equations.system
        elapsed = point.t - state.start_time
        has_diverged = stalls.is_enormous(system, point, self.precision) | stalls.blows_up(system, point, elapsed)

        # Creeping towards a degenerate equilibrium, a member reaches times too coarse for the steps it began with.
        is_late = _TIME_RESOLUTION * jnp.abs(elapsed) > jnp.minimum(state.first_step_size, 1)
        is_creeping = is_late & ~stalls.is_receding(point)
        return jnp.where(is_creeping, Status.UNDECIDED.value, stalls.diverged_or_failed(has_diverged))

    def _is_gentle(self, step: Step, h: Time, shared: Shared) -> Array:
        """Whether a step's slopes are those of a jump in the field.

        Time's resolution can keep a step across a jump from meeting the tolerance. Unlike the approach to a
        singularity, it shows no steep slope beforehand; and unlike an unstable step, no enormous one afterwards.
        """
        size = self.equations.system.size
        first_weight = (h * jnp.sqrt(shared.rtol)).astype(step.tolerance.dtype)
        last_weight = (h * (_SLOPE_AFTER_JUMP * shared.rtol)).astype(step.tolerance.dtype)
        steepness = jnp.abs(step.before.slope[:size]) * first_weight + jnp.abs(step.after.slope[:size]) * last_weight
        return jnp.all(steepness <= step.tolerance[:size])

    def _longest_step(self, context: Context, shared: Shared) -> Time:
        period = self.equations.system.forcing_period(context.params)
        return jnp.minimum(jnp.minimum(shared.max_dt, _LONGEST_STEP), period / STEPS_PER_FORCING_PERIOD)


def _adapted(state: AdaptiveState, h: Time, ideal: Time, *, accepted: Array, landed: Array) -> AdaptiveState:
    """The state after a step of length `h`, whose error would just have met the tolerance at the length `ideal`."""
    earlier = state.ideal_step_size
    trend = jnp.where(accepted & (ideal < earlier), greater(ideal / earlier, _LEAST_TREND), 1)
    step_size = lesser(greater(_SAFETY * trend * ideal, _LEAST_FACTOR * h), _MOST_FACTOR * h)

    # A step cut short by the target says little about how long the next may be.
    remembered = jnp.where(landed, 0, lesser(ideal, _MOST_REMEMBERED * h))
    return state._replace(
        ideal_step_size=jnp.where(accepted, remembered, earlier),
        step_size=jnp.where(accepted & landed, greater(step_size, state.step_size), step_size),
    )


def ideal_step_factor(squared_error: Array, error_order: float) -> Array:
    """The ideal step as a multiple of the last, error^(-1/order), to within 6%.

    A float's bits, read as an integer, are close to a multiple of its logarithm.
    """
    one = np.float32(1).view(np.int32)
    bounded = jnp.where(squared_error < _LARGEST_SQUARED_ERROR, squared_error, _LARGEST_SQUARED_ERROR)
    logarithm = jax.lax.bitcast_convert_type(bounded.astype(jnp.float32), jnp.int32) - one
    scaled = logarithm.astype(jnp.float32) * (-0.5 / error_order / 2**10) + 1.5 * 2**23
    # Adding 1.5 × 2²³ leaves an integer in the low bits, and the shift drops the others.
    bits = (jax.lax.bitcast_convert_type(scaled, jnp.int32) << 10) + one
    return jax.lax.bitcast_convert_type(bits, jnp.float32).astype(jnp.float64)
