"""The observer that stops a member once it repeats itself, or stands still."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer, Step, choose
from dynsim.engine.methods.method import Point
from dynsim.engine.observers import FOREVER

_NEAR, _ROUGH = 0.4, 0.01
"""As shares of a lap's extent: the widest miss that counts as a return, and what interpolation may add to one."""


class Recurrence(IntEnum):
    MOVING = 0
    RETURNED = 1
    STILL = 2


class RecurrenceCriteria(NamedTuple):
    """What one member is to be watched for."""

    tolerance: ArrayLike
    """How near a return has to be, as a share of the lap's extent; and how still is still, in units."""
    window: ArrayLike
    """The steps for which the first anchor waits."""
    miss: ArrayLike
    """That of a return before the start. A member needs two near returns in a row."""
    budget: ArrayLike = 0.0
    """The steps after which it stops in any case."""


class _Lap(NamedTuple):
    """The way since the anchor."""

    anchor: Point
    steps: Array
    extent: Array
    tops: State
    sums: State
    squares: State


class _RecurrenceState(NamedTuple):
    wish: RecurrenceCriteria
    lap: _Lap
    aim: Time
    """For a forced system the number of the next period; otherwise the end of a step that is being retaken."""
    steps: Array
    outcome: Array
    period: Time


@dataclass(frozen=True)
class RecurrenceDetector(Observer):
    """Each state is compared with an anchor: an earlier state, which moves on after ever longer windows (Brent, 1980).

    An unforced flow returns through the plane across the flow at the anchor, so no section has to be chosen. The
    anchor also moves to any return that is clearly nearer than the last. A species that stays rare and falls is
    left out of the comparison. It is given the coordinates' `weights`, the logarithms below which a species is
    `rare`, and the sizes that mean `escape`.
    """

    system: System

    def _fresh(self, point: Point) -> _Lap:
        zero = jnp.asarray(0.0)
        return _Lap(
            anchor=point,
            steps=zero,
            extent=zero,
            tops=point.z,
            sums=jnp.zeros_like(point.z),
            squares=jnp.zeros_like(point.z),
        )

    def start(self, point: Point, own: RecurrenceCriteria, context: Context) -> _RecurrenceState:
        zero = jnp.asarray(0.0)
        aim = jnp.asarray(jnp.inf if self.system.is_autonomous_flow else 1.0)
        return _RecurrenceState(wish=own, lap=self._fresh(point), aim=aim, steps=zero, outcome=zero, period=zero)

    def target(self, t: Time, observer_state: _RecurrenceState, context: Context) -> Time:
        return (
            observer_state.aim
            if self.system.is_autonomous_flow
            else observer_state.aim * self.system.forcing_period(context.params)
        )

    def observe(self, step: Step, observer_state: _RecurrenceState, context: Context) -> Observation:
        (wish, lap) = observer_state[:2]
        after = step.after
        is_flow = self.system.is_autonomous_flow
        rare = np.array(self.system.logarithmic) & (jnp.maximum(lap.tops, after.z) < context.observed["rare"])
        weights = jnp.where(rare & (after.z <= lap.anchor.z), 0, context.observed["weights"])
        offset = self.system.shortest(after.z - lap.anchor.z)
        longer = self._extended(lap, step, jnp.max(jnp.abs(offset) * weights), context.origin)
        scale = jnp.minimum(longer.extent, 1) if is_flow else jnp.asarray(1.0)
        if is_flow:
            arrives, miss, late, retry = self._passage(step, observer_state, offset, weights, scale)
        else:
            arrives = step.landed
            miss = jnp.max(jnp.abs(offset) * weights)
            late = jnp.asarray(0.0)
            retry = jnp.asarray(jnp.inf)
        miss = miss / scale
        keep = retry == jnp.inf
        may_stop = step.landed | is_flow

        tolerance = jnp.asarray(wish.tolerance)
        last = jnp.asarray(wish.miss)
        returned = step.landed & (miss < tolerance) & (last < 5 * tolerance) & (miss <= last + tolerance / 4)
        improves = arrives & (miss < _NEAR) & (miss < 0.8 * last)
        expires = may_stop & (longer.steps >= wish.window)
        still = is_flow & ((expires & (longer.extent < tolerance)) | (after.t > FOREVER))
        escaped = self.system.has_escaped(after.z, context.origin, context.observed["escape"])
        done = keep & (returned | still | escaped | (may_stop & (observer_state.steps >= wish.budget)))

        moved = _RecurrenceState(
            wish=RecurrenceCriteria(
                tolerance=tolerance,
                window=jnp.where(expires & ~improves, 1.5 * wish.window, wish.window),
                miss=jnp.where(improves, miss, jnp.where(expires, jnp.inf, wish.miss)),
                budget=wish.budget,
            ),
            lap=choose((improves | expires) & ~done, self._fresh(after), longer),
            aim=jnp.where(step.landed, jnp.inf, observer_state.aim) if is_flow else observer_state.aim + step.landed,
            steps=observer_state.steps + 1,
            outcome=jnp.where(still, Recurrence.STILL.value, returned * float(Recurrence.RETURNED)),
            period=after.t - lap.anchor.t - late,
        )
        status = jnp.where(escaped, Status.DIVERGED.value, Status.OK.value)
        return Observation(
            observer_state=choose(keep, moved, observer_state._replace(aim=retry)) if is_flow else moved,
            done=done,
            status=status,
            keep=keep,
        )

    def _extended(self, lap: _Lap, step: Step, distance: Array, origin: State) -> _Lap:
        """The sums are integrals of the coordinates and their squares, by the cubic through the step's ends."""
        before = step.before
        after = step.after
        h = step.after.t - step.before.t
        first = self.system.shortest(before.z - origin)
        last = self.system.shortest(after.z - origin)
        sums = h / 2 * (first + last + h / 6 * (before.slope - after.slope))
        squares = h / 2 * (first**2 + last**2 + h / 3 * (first * before.slope - last * after.slope))
        extent = jnp.maximum(lap.extent, distance)
        tops = jnp.maximum(lap.tops, after.z)
        return _Lap(
            anchor=lap.anchor,
            steps=lap.steps + 1,
            extent=extent,
            tops=tops,
            sums=lap.sums + sums,
            squares=lap.squares + squares,
        )

    def _passage(
        self, step: Step, observer_state: _RecurrenceState, offset: State, weights: State, scale: Array
    ) -> tuple[Array, ...]:
        """Whether the step ends at the anchor's plane, by how much it misses the anchor, and how late it is.

        The last is where to end the step if it should be taken again, to land on that plane.
        """
        before = step.before
        after = step.after
        normal = observer_state.lap.anchor.slope * weights**2
        h = after.t - before.t
        crossing = step.plane_crossing(offset, normal, iterations=1)
        fraction = crossing.fraction
        rough = crossing.offset
        passes = crossing.is_upward & (observer_state.lap.steps > 1) & (observer_state.aim == jnp.inf)
        late = h * crossing.end_height / crossing.end_rate
        miss = jnp.max(jnp.abs(jnp.where(step.landed, offset - late * after.slope, rough)) * weights)
        is_near = passes & (miss < (_ROUGH + 5 * observer_state.wish.tolerance) * scale) & (fraction > 1e-9)
        return step.landed | passes, miss, late, jnp.where(is_near, before.t + fraction * h, jnp.inf)

    def report(self, point: Point, observer_state: _RecurrenceState, context: Context) -> dict[str, Array]:
        lap = observer_state.lap
        duration = point.t - observer_state.lap.anchor.t
        rare = np.array(self.system.logarithmic) & (lap.tops < context.observed["rare"])
        return {
            "z": point.z,
            "slope": point.slope,
            "outcome": observer_state.outcome,
            "period": observer_state.period,
            "extent": lap.extent,
            "dying": rare & (point.z <= lap.anchor.z),
            "mean": lap.sums / duration,
            "square": lap.squares / duration,
            "window": jnp.asarray(observer_state.wish.window),
            "lap_steps": lap.steps,
        }
