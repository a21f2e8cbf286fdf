"""Following members all the way onto an equilibrium or a periodic orbit, with no assumption about its surroundings."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.members import Columns
from dynsim.core.params import Time
from dynsim.core.state_space import is_present
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step

_NEAR = 0.1
"""In scales. A passage that the interpolant puts this near to the goal is located by a step of its own."""
_LEAST_FRACTION = 1e-9
"""Of a step. An earlier passage is the one that the step before landed on."""
_CROSSING_ITERATIONS = 2
"""Newton steps on the interpolant. They only place the end of the step that is retaken."""
_ATTEMPTS_PER_STEP = 4
"""The engine's budget for each step of a goal's. Rejected steps and retaken ones count only there."""
_SPARE_ATTEMPTS = 1000
"""On top of those, for the steps that finish a forcing period."""


class Goal(NamedTuple):
    """Where one member is to arrive. On the host, each field has a row for each member."""

    z: ArrayLike
    """A state on the attractor; for a forced model, at t = 0."""
    slope: ArrayLike
    """The field there, if it is on a cycle of an unforced flow, and otherwise 0."""
    scales: ArrayLike
    reach: ArrayLike
    """The distance, in scales, within which the member has arrived."""
    rare: ArrayLike
    """For each species that `z` lacks, the logarithm that it must fall below."""
    steps: ArrayLike
    """The budget."""


class _ArrivalState(NamedTuple):
    goal: Goal
    aim: Time
    """For a forced system the number of the next period; otherwise the end of a step that is being retaken."""
    steps: Array
    first_miss: Array
    """The first distance that is measured as the last will be: for a cycle, in its plane."""
    miss: Array
    """The least distance so far."""


@dataclass(frozen=True)
class Arrival(Observer):
    """Stops a member at its goal. A cycle's is looked for in the plane across the flow."""

    system: System

    def start(self, point: Point, own: Goal, context: Context) -> _ArrivalState:
        aim = jnp.inf if self.system.is_autonomous_flow else 1.0
        return _ArrivalState(
            goal=own,
            aim=jnp.asarray(aim),
            steps=jnp.asarray(0.0),
            first_miss=jnp.asarray(jnp.inf),
            miss=jnp.asarray(jnp.inf),
        )

    def target(self, t: Time, observer_state: _ArrivalState, context: Context) -> Time:
        if self.system.is_autonomous_flow:
            return observer_state.aim
        return observer_state.aim * self.system.forcing_period(context.params)

    def observe(self, step: Step, observer_state: _ArrivalState, context: Context) -> Observation:
        goal = observer_state.goal
        is_flow = self.system.is_autonomous_flow
        present = is_present(jnp.asarray(goal.z))
        weights = jnp.where(present, 1 / jnp.asarray(goal.scales), 0)
        offset = self.system.shortest(jnp.where(present, step.after.z - goal.z, 0))
        if is_flow:
            offset, retry = self._at_plane(step, observer_state, offset, weights)
            pending = jnp.where(step.landed, jnp.inf, observer_state.aim)
            aim = jnp.where(retry < jnp.inf, retry, pending)
        else:
            retry = jnp.asarray(jnp.inf)
            aim = observer_state.aim + step.landed
        keep = retry == jnp.inf
        may_stop = (step.landed | is_flow) & keep

        miss = jnp.max(jnp.abs(offset) * weights)
        if any(self.system.logarithmic):
            excess = jnp.max(jnp.where(present, -jnp.inf, step.after.z - goal.rare))
            miss = jnp.maximum(miss, goal.reach * jnp.exp(excess))
        miss = jnp.where(may_stop, miss, jnp.inf)

        is_comparable = step.landed | jnp.all(jnp.asarray(goal.slope) == 0)
        is_first = (observer_state.first_miss == jnp.inf) & is_comparable
        later = _ArrivalState(
            goal=goal,
            aim=aim,
            steps=observer_state.steps + 1,
            first_miss=jnp.where(is_first, miss, observer_state.first_miss),
            miss=jnp.minimum(observer_state.miss, miss),
        )

        arrived = miss < goal.reach
        is_spent = may_stop & ((observer_state.steps >= goal.steps) | (step.after.t > FOREVER))
        status = jnp.where(arrived, Status.OK.value, Status.UNDECIDED.value)
        return Observation(observer_state=later, done=arrived | is_spent, status=status, keep=keep)

    def _at_plane(self, step: Step, observer_state: _ArrivalState, offset: Array, weights: Array) -> tuple[Array, Time]:
        """The offset within the plane if the step ends there, and where to end the step if it should be retaken."""
        normal = jnp.asarray(observer_state.goal.slope) * weights**2
        h = step.after.t - step.before.t
        crossing = step.plane_crossing(offset, normal, iterations=_CROSSING_ITERATIONS)
        passes = crossing.is_upward & (observer_state.aim == jnp.inf) & (crossing.fraction > _LEAST_FRACTION)
        is_near = passes & (jnp.max(jnp.abs(crossing.offset) * weights) < _NEAR)

        overshoot = h * crossing.end_height / crossing.end_rate
        in_plane = jnp.where(step.landed & (crossing.end_rate > 0), offset - overshoot * step.after.slope, offset)
        return in_plane, jnp.where(is_near, step.before.t + crossing.fraction * h, jnp.inf)

    def report(self, point: Point, observer_state: _ArrivalState, context: Context) -> dict[str, Array]:
        return {"z": point.z, "t": point.t, "first_miss": observer_state.first_miss, "miss": observer_state.miss}


class Arrivals(NamedTuple):
    """A row for each member. The status is OK for those that arrived."""

    status: np.ndarray
    z: np.ndarray
    t: np.ndarray
    first_miss: np.ndarray
    miss: np.ndarray


def arrivals(
    system: System, settings: Settings, shared: Columns, z: np.ndarray, goals: Goal, own: Columns | None = None
) -> Arrivals:
    """Run members until they arrive at their goals, or have spent their steps.

    Args:
        system: The equations.
        settings: The solver's. The goals set the budget.
        shared: The parameters that all members have.
        z: Their starts, at t = 0.
        goals: Where each is to arrive.
        own: The parameters that differ between them.
    """
    settings = settings.with_steps(_ATTEMPTS_PER_STEP * float(np.max(goals.steps)) + _SPARE_ATTEMPTS)
    task = Task(equations=Equations(system), observer=Arrival(system), settings=settings, params=shared)
    reports, _, _ = task.collect(Member(t=np.zeros(len(z)), z=z, params=own, own=goals))
    return Arrivals(**{name: reports[name] for name in Arrivals._fields})
