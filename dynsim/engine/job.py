"""A bulk job: equations, a method, a controller and an observer, joined into pure functions that advance one member."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import Field
from dynsim.engine.branchless import choose
from dynsim.engine.equations import AtolScale, Context, Equations, Shared
from dynsim.engine.methods.adaptive import AdaptiveController
from dynsim.engine.methods.base import Method, Point, TrialStep, compensated
from dynsim.engine.methods.controllers import ControllerState, Position, StepDecision, StepPlan, StepSizeController
from dynsim.engine.methods.fixed_steps import FixedStepController, MapController, RepeatedStepController
from dynsim.engine.methods.runge_kutta import ExplicitRungeKutta
from dynsim.engine.step import Step

_STALLED = -1.0
"""Stands for the status of a member that can take no further step. `Job.finish` finds out which it is, just once."""
_UNDERFLOW_POWER = 0.4
"""Below this power of the smallest float, a state is near the floor of its tolerance, which is at the power 0.5."""


class Observation(NamedTuple):
    """What an observer makes of a step."""

    observer_state: PyTree
    done: ArrayLike
    status: ArrayLike = Status.OK.value
    """The member's, if it is done."""
    keep: ArrayLike = True
    """False takes the step back, to approach something inside it with a nearer target."""
    write: ArrayLike = False
    """Whether to write the `record` into the member's `slot` of that number."""
    slot: ArrayLike = 0.0
    record: Array | None = None
    after: Point | None = None
    """Where to go on from in place of the step's end, as when tangents are renormalised."""


class Sight(Observation):
    """An `Observation` for users' observers that know it by this name, and their state as `watch`."""

    def __new__(cls, watch: PyTree, *fields: PyTree, **named_fields: PyTree) -> Self:
        return super().__new__(cls, watch, *fields, **named_fields)

    @property
    def watch(self) -> PyTree:
        return self.observer_state


class Observer(ABC):
    """What a job records, and when a member is done.

    An observer is a frozen dataclass whose fields are compiled in. Numbers that may change come through
    `context.observed`. Its methods are pure functions, traced for one member, whose state is a tree of arrays.
    """

    needs_only_targets: ClassVar[bool] = False
    """Whether it may be shown only some steps, as long as those that end at its target are among them."""

    @abstractmethod
    def start(self, point: Point, own: PyTree, context: Context) -> PyTree:
        """The first observer state, from the member's `own` inputs."""

    def target(self, t: Time, observer_state: PyTree, context: Context) -> Time:
        """The time that the next step must not pass. One in the past integrates backwards."""
        return jnp.asarray(jnp.inf)

    def duration(self, t: Time, observer_state: PyTree, context: Context) -> Time:
        """The length of the run if it is known, to keep the first step well within it."""
        return jnp.abs(self.target(t, observer_state, context) - t)

    @abstractmethod
    def observe(self, step: Step, observer_state: PyTree, context: Context) -> Observation:
        """Look at a step. The result is ignored if the controller has rejected it."""

    def report(self, point: Point, observer_state: PyTree, context: Context) -> dict[str, Array]:
        """The member's results, beside its status and its records."""
        return {}


class Member(NamedTuple):
    """What differs between members. On the host, each array has a leading member axis."""

    t: ArrayLike
    z: ArrayLike
    params: PyTree = None
    """Those that replace the shared parameters."""
    own: PyTree = None
    """For `Observer.start`."""
    constants: PyTree = None
    """For the equations, through their `Context`."""


class Carry(NamedTuple):
    """Everything about a member that passes from one step to the next. Each stage of a step has its own part."""

    position: Position
    controller_state: ControllerState
    observer_state: PyTree
    status: Array
    params: PyTree
    constants: PyTree

    @property
    def point(self) -> Point:
        return self.position.point


@dataclass(frozen=True)
class Job:
    """Everything that is compiled. Equal jobs share their code."""

    equations: Equations
    method: Method
    observer: Observer
    precision: str
    fixed: bool = False
    """Whether every step has the length `max_dt`, except where the observer cuts it short."""

    @property
    def controller(self) -> StepSizeController:
        if self.equations.system.is_map:
            return MapController(self.equations, self.precision)
        if not self.fixed:
            return AdaptiveController(self.equations, self.precision, error_order=self.method.error_order)
        if self.observer.needs_only_targets and isinstance(self.method, ExplicitRungeKutta):
            return RepeatedStepController(self.equations, self.precision, method=self.method)
        return FixedStepController(self.equations, self.precision)

    def start(self, member: Member, shared: Shared) -> Carry:
        """A member before its first step."""
        t = jnp.asarray(member.t)
        z = jnp.asarray(member.z, self._state_type)
        scales = self.controller.tolerances.start(z, member.constants, shared)
        context = self._context(member, scales, shared)

        z = self.equations.begin(t, z, context)
        point = self.method.first_point(self._field(z, context), t, z)
        compensation = self.method.first_compensation(z[: self.equations.system.size])
        observer_state = self.observer.start(point, member.own, context)
        duration = self.observer.duration(t, observer_state, context)
        return Carry(
            position=Position(point=point, compensation=compensation, steps=jnp.asarray(0.0)),
            controller_state=self.controller.start(point, duration, scales, context, shared),
            observer_state=observer_state,
            status=jnp.asarray(0.0),
            params=member.params,
            constants=member.constants,
        )

    def step(self, carry: Carry, shared: Shared) -> tuple[Carry, Observation]:
        """Attempt one step. The observation's `done` and `write` are final: they allow for rejection and budgets."""
        context = self._context(carry, carry.controller_state.scales, shared)
        target = self.observer.target(carry.point.t, carry.observer_state, context)
        field = self.method.for_stages(self._field(carry.point.z, context))

        plan = self.controller.plan(carry.controller_state, carry.position, target, field, context, shared)
        trial, compensation = self._attempt(field, plan)
        decision = self.controller.judge(carry.position, plan, trial, context, shared)
        # A stage that changes an accepted step, as an event would, belongs here: it maps a decision to a decision.
        observation = self.observer.observe(decision.step, carry.observer_state, context)
        return _concluded(carry, decision, observation, compensation, shared)

    def finish(self, carry: Carry, shared: Shared) -> dict[str, Array]:
        """The status and the observer's report of a member that is done."""
        context = self._context(carry, carry.controller_state.scales, shared)
        stall_status = self.controller.stall_status(carry.controller_state, carry.point, context, shared)
        status = jnp.where(carry.status == _STALLED, stall_status, carry.status)
        return {"status": status, **self.observer.report(carry.point, carry.observer_state, context)}

    def _attempt(self, field: Field, plan: StepPlan) -> tuple[TrialStep, State | None]:
        """The method's stage: the planned step, and the compensation at its end."""
        point = plan.start.point
        trial = self.method.attempt(field, point, plan.end_time - point.t, plan.tolerance)
        trial, compensation = compensated(point.z, trial, plan.start.compensation)
        return self._on_the_same_side(point.z, trial), compensation

    def _on_the_same_side(self, before: State, trial: TrialStep) -> TrialStep:
        """Relative control ends near underflow, where a state that cannot cross 0 might. It is reflected back."""
        system = self.equations.system
        if not any(system.relative):
            return trial
        relative = np.pad(system.relative, (0, len(before) - system.size))
        # Its rate is proportional to it, and nothing else feels it at that size.
        is_tiny = jnp.abs(trial.z) < jnp.finfo(self.precision).tiny ** _UNDERFLOW_POWER
        must_keep_sign = relative & is_tiny & (before != 0)
        has_crossed = (trial.z < 0) != (before < 0)
        signs = jnp.where(must_keep_sign & has_crossed, -1, 1).astype(trial.z.dtype)
        return trial._replace(z=signs * trial.z, slope=signs * trial.slope)

    def _context(self, member: Member | Carry, scales: AtolScale, shared: Shared) -> Context:
        """A member's values in the job's precision. The observer's arguments hold times, and so stay in float64."""
        context = Context(
            params={**shared.params, **(member.params or {})},
            rtol=jnp.asarray(shared.rtol),
            atol=jnp.asarray(shared.atol) * scales.limit,
            origin=jnp.asarray(shared.origin),
            observed=None,
            constants=member.constants,
        )
        rounded = jax.tree.map(lambda value: value.astype(self.precision), context)
        return rounded._replace(observed=shared.observed)

    @property
    def _state_type(self) -> str:
        """An angle that keeps turning would soon outgrow float32's resolution, so its steps add up in float64."""
        system = self.equations.system
        return "float64" if any(system.turns) and not system.is_map else self.precision

    def _field(self, start: State, context: Context) -> Field:
        """The equations, evaluated in the job's precision whatever the type of the states."""
        if self._state_type == self.precision:
            return self.equations.field(start, context)
        system = self.equations.system
        rounded = self.equations.field(start.astype(self.precision), context)

        def evaluate(t: Time, z: State) -> State:
            near_zero = jnp.append(system.shortest(z[: system.size]), z[system.size :])
            return rounded(t, near_zero.astype(self.precision)).astype(z.dtype)

        return evaluate


def _concluded(
    carry: Carry, decision: StepDecision, observation: Observation, compensation: State | None, shared: Shared
) -> tuple[Carry, Observation]:
    """The member after a step. It moves only if the controller accepts the step and the observer keeps it."""
    accepted = decision.accepted
    fallback = decision.fallback
    is_finished = accepted & observation.done
    unfinished_status = jnp.where(decision.stalled, _STALLED, Status.UNDECIDED.value)
    status = jnp.where(is_finished, observation.status, unfinished_status)

    moves = accepted & observation.keep
    position = Position(
        point=choose(moves, observation.after or decision.step.after, fallback.point),
        compensation=choose(moves, compensation, fallback.compensation),
        steps=fallback.steps,
    )
    following = carry._replace(
        position=position,
        controller_state=decision.state,
        observer_state=choose(accepted, observation.observer_state, carry.observer_state),
        status=status.astype(jnp.float64),
    )
    done = is_finished | decision.stalled | (position.steps >= shared.max_steps)
    return following, observation._replace(done=done, write=accepted & observation.write)
