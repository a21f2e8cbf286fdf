"""What a step-size controller does: it plans each step, judges it, and says why a member has stalled."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.params import State, Time
from dynsim.core.system import Field
from dynsim.engine.equations import AtolScale, Context, Equations, Shared
from dynsim.engine.methods.base import Point, TrialStep
from dynsim.engine.step import Step
from dynsim.engine.tolerances import ToleranceRule


class ControllerState(Protocol):
    """What a controller keeps for one member. It is a tree of arrays."""

    @property
    def scales(self) -> AtolScale: ...


StateT = TypeVar("StateT", bound=ControllerState)


class Position(NamedTuple):
    """How far a member has come."""

    point: Point
    compensation: State | None
    """The method's state: what rounding has left out of the point."""
    steps: Array
    """The steps attempted, including those that were rejected or taken back."""


class StepPlan(NamedTuple, Generic[StateT]):
    """The step that the method is to attempt."""

    start: Position
    end_time: Time
    landed: Array
    """Whether it ends exactly at the observer's target."""
    tolerance: State
    """The error allowed, as far as the start can tell."""
    state: StateT
    cost: ArrayLike = 1
    """What it adds to the count of steps."""


class StepDecision(NamedTuple, Generic[StateT]):
    """What a controller makes of a trial step."""

    step: Step
    accepted: Array
    stalled: Array
    """Whether the step was rejected, and no other can do better."""
    fallback: Position
    """Where the member is if it does not move to the step's end. The step is counted either way."""
    state: StateT


@dataclass(frozen=True)
class StepSizeController(ABC, Generic[StateT]):
    """Chooses a member's steps. All its methods are pure functions, traced for one member.

    Attributes:
        equations: What is integrated.
        precision: That of the job.
    """

    equations: Equations
    precision: str

    @property
    @abstractmethod
    def tolerances(self) -> ToleranceRule:
        """The error allowed in a step. Observers and implicit methods need it even where no error is controlled."""

    @abstractmethod
    def start(self, point: Point, duration: Time, scales: AtolScale, context: Context, shared: Shared) -> StateT:
        """A member's first state.

        Args:
            point: Its start.
            duration: The length of its run. It may be infinite or 0.
            scales: From `tolerances.start`.
            context: Its own values.
            shared: The values of all members.
        """

    @abstractmethod
    def plan(
        self, state: StateT, position: Position, target: Time, field: Field, context: Context, shared: Shared
    ) -> StepPlan[StateT]:
        """The next step.

        Args:
            state: From `start`, or from the last decision.
            position: Where the member is.
            target: The time that the step must not pass. One in the past integrates backwards.
            field: The equations, for a controller that takes some steps itself before the planned one.
            context: The member's own values.
            shared: The values of all members.
        """

    @abstractmethod
    def judge(
        self, position: Position, plan: StepPlan[StateT], trial: TrialStep, context: Context, shared: Shared
    ) -> StepDecision[StateT]:
        """Accept or reject a step. One that is not finite is never accepted.

        Args:
            position: What `plan` was given.
            plan: What it returned.
            trial: What the method made of that.
            context: The member's own values.
            shared: The values of all members.
        """

    @abstractmethod
    def stall_status(self, state: StateT, point: Point, context: Context, shared: Shared) -> Array:
        """The `Status` of a member if it has stalled.

        Args:
            state: From the last decision.
            point: The last that it reached.
            context: Its own values.
            shared: The values of all members.
        """

    def _step(self, plan: StepPlan[StateT], trial: TrialStep, context: Context, shared: Shared) -> Step:
        before = plan.start.point
        return Step(
            before=before,
            after=Point(t=plan.end_time, z=trial.z, slope=trial.slope),
            probes=trial.probes,
            tolerance=self.tolerances.of_step(before.z, trial.z, plan.state.scales, context, shared),
            landed=plan.landed,
        )


def step_towards(target: Time, t: Time, step_size: Time, reach: Time) -> tuple[Time, Array]:
    """The end of a step, and whether that is the target.

    Args:
        target: The time to head for, forwards or backwards.
        t: The step's start.
        step_size: Its length, unless it lands on the target.
        reach: It lands if the target is no further away than this.
    """
    remaining = target - t
    landed = jnp.abs(remaining) <= reach
    return jnp.where(landed, target, t + jnp.where(remaining < 0, -step_size, step_size)), landed


def all_finite(total: State) -> Array:
    """One test of a sum is cheaper than many, and fails otherwise only at the very end of a float's range."""
    return jnp.isfinite(jnp.sum(total))
