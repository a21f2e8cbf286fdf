"""Steps without error control: of one length, or a map's iterates. Those that no observer needs go many at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynsim.core.compiler_names import REPEATED_STEPS, jit_as
from dynsim.core.params import State, Time
from dynsim.core.system import Field
from dynsim.engine import stalls
from dynsim.engine.branchless import choose, lesser
from dynsim.engine.equations import AtolScale, Context, Shared
from dynsim.engine.methods.base import Method, Point, TrialStep, compensated
from dynsim.engine.methods.controllers import (
    Position,
    StepDecision,
    StepPlan,
    StepSizeController,
    all_finite,
    step_towards,
)
from dynsim.engine.tolerances import ToleranceRule

_REACH = 1.0001
"""In steps. A target this near is landed on, so that rounding in the sum of the steps leaves no sliver before it."""
_LEFT_FOR_LANDING = 1.001
"""In steps. A run of steps ends once the target is this near. It exceeds `_REACH`, so no run holds the last step."""
_LONGEST_RUN = 256
"""The most steps in a run. It thins out the bookkeeping, and bounds the wait for a stop and the work of a retry."""


class FixedStepState(NamedTuple):
    """What a member on fixed steps keeps. Their length is the same for all members."""

    single_steps: Array
    """1 once a run of steps has failed, to find which step did, and 0 before."""
    scales: AtolScale


@dataclass(frozen=True)
class FixedStepController(StepSizeController[FixedStepState]):
    """Every step has the length `max_dt`, unless the target cuts it short. One that is not finite stalls the member."""

    @property
    def tolerances(self) -> ToleranceRule:
        return ToleranceRule(equations=self.equations, precision=self.precision, follows_sizes=False)

    def start(
        self, point: Point, duration: Time, scales: AtolScale, context: Context, shared: Shared
    ) -> FixedStepState:
        return FixedStepState(single_steps=jnp.asarray(0.0), scales=scales)

    def plan(
        self, state: FixedStepState, position: Position, target: Time, field: Field, context: Context, shared: Shared
    ) -> StepPlan[FixedStepState]:
        point = position.point
        end_time, landed = self._step_towards(target, point.t, shared)
        tolerance = self.tolerances.at_start(point.z, state.scales, context, shared)
        return StepPlan(start=position, end_time=end_time, landed=landed, tolerance=tolerance, state=state)

    def judge(
        self, position: Position, plan: StepPlan[FixedStepState], trial: TrialStep, context: Context, shared: Shared
    ) -> StepDecision[FixedStepState]:
        is_finite = all_finite(trial.z + trial.slope)
        return StepDecision(
            step=self._step(plan, trial, context, shared),
            accepted=is_finite,
            stalled=~is_finite,
            fallback=position._replace(steps=position.steps + plan.cost),
            state=plan.state,
        )

    def stall_status(self, state: FixedStepState, point: Point, context: Context, shared: Shared) -> Array:
        is_enormous = stalls.is_enormous(self.equations.system, point, self.precision)
        return stalls.diverged_or_failed(is_enormous | self._overflows(point, context, shared))

    def _step_towards(self, target: Time, t: Time, shared: Shared) -> tuple[Time, Array]:
        step_size = jnp.asarray(shared.max_dt)
        return step_towards(target, t, step_size, reach=_REACH * step_size)

    def _overflows(self, point: Point, context: Context, shared: Shared) -> Array:
        return stalls.overflows_within_step(self.equations.system, point, jnp.asarray(shared.max_dt))


@dataclass(frozen=True)
class MapController(FixedStepController):
    """A map's steps have the length 1, and add up exactly."""

    def _step_towards(self, target: Time, t: Time, shared: Shared) -> tuple[Time, Array]:
        one = jnp.ones_like(t)
        return step_towards(target, t, one, reach=one)

    def _overflows(self, point: Point, context: Context, shared: Shared) -> Array:
        image = self.equations.field(point.z, context)(point.t, point.z)
        return jnp.any(jnp.isinf(image))


@dataclass(frozen=True)
class RepeatedStepController(FixedStepController):
    """Takes a run of fixed steps itself before each that it plans, since a simple step costs less than its bookkeeping.

    The observer sees only the planned steps. The length of a run depends on the other lanes, but every step before the
    last goes through the same code, so the result does not.
    """

    method: Method

    def plan(
        self, state: FixedStepState, position: Position, target: Time, field: Field, context: Context, shared: Shared
    ) -> StepPlan[FixedStepState]:
        h = jnp.asarray(shared.max_dt)  # the same in every lane, which is quicker, so only for runs forwards
        before_target = jnp.ceil((target - position.point.t) / h - _LEFT_FOR_LANDING)
        wanted = lesser(before_target, shared.max_steps - position.steps - 1)
        wanted = jnp.where(state.single_steps > 0, 0, wanted)
        taken, ahead = fixed_steps(self.method, field, position, h, lesser(wanted, _LONGEST_RUN))

        # While steps are left for a further run, the planned one has no length and is not counted.
        is_pausing = wanted > taken
        plan = super().plan(state, ahead, target, field, context, shared)
        return plan._replace(end_time=jnp.where(is_pausing, ahead.point.t, plan.end_time), cost=~is_pausing)

    def judge(
        self, position: Position, plan: StepPlan[FixedStepState], trial: TrialStep, context: Context, shared: Shared
    ) -> StepDecision[FixedStepState]:
        decision = super().judge(position, plan, trial, context, shared)

        # A run that went wrong is taken back, and the member goes on singly to find where.
        has_run_failed = decision.stalled & (plan.start.steps > position.steps)
        fallback = choose(decision.stalled, position, plan.start)
        return decision._replace(
            stalled=decision.stalled & ~has_run_failed,
            fallback=fallback._replace(steps=fallback.steps + plan.cost),
            state=plan.state._replace(single_steps=jnp.where(has_run_failed, 1.0, plan.state.single_steps)),
        )


class _RunOfSteps(NamedTuple):
    taken: Array
    t: Time
    z: State
    compensation: State | None


def fixed_steps(method: Method, field: Field, start: Position, h: Time, count: Array) -> tuple[Array, Position]:
    """Take steps without judging them: how many were taken, and where they lead.

    The loop has the form that `REPEATED_STEPS` lays down. The `simd` engine takes the same number of steps in every
    lane: the least that any wants, among those that want some.

    Args:
        method: One that needs no tolerance.
        field: The equations.
        start: Where the member is.
        h: The length of each step.
        count: The most steps to take. It may be 0 or negative.
    """

    def one_more(run: _RunOfSteps) -> _RunOfSteps:
        point = Point(t=run.t, z=run.z, slope=field(run.t, run.z))
        trial = method.attempt(field, point, h, tolerance=run.z)
        trial, compensation = compensated(run.z, trial, run.compensation)
        return _RunOfSteps(taken=run.taken + 1, t=run.t + h, z=trial.z, compensation=compensation)

    @jit_as(REPEATED_STEPS)
    def repeated_steps() -> _RunOfSteps:
        first = _RunOfSteps(taken=jnp.zeros(()), t=start.point.t, z=start.point.z, compensation=start.compensation)
        return jax.lax.while_loop(lambda run: run.taken < count, one_more, first)

    run = repeated_steps()
    end = Point(t=run.t, z=run.z, slope=field(run.t, run.z))

    # A lane that wanted no steps has been carried along by the others.
    has_moved = count > 0
    taken = jnp.where(has_moved, run.taken, 0.0)
    return taken, Position(
        point=choose(has_moved, end, start.point),
        compensation=choose(has_moved, run.compensation, start.compensation),
        steps=start.steps + taken,
    )
