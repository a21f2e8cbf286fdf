"""The observer that stops a member once it repeats itself, or stands still."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.branchless import choose
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.step import Step
from dynsim.stability.extinction import NOT_RISING, Extremes, is_dying

_WIDEST_RETURN = 0.4
"""As a share of a lap's extent. A passage that misses the anchor by more is on another part of the orbit."""
_INTERPOLATION_ERROR = 0.01
"""As a share of a lap's extent: what interpolation within a step may add to a miss."""
_EARLIER_MISS = 5
"""In tolerances. The return before the last must have been this near, so that a lone lucky one stops no member."""
_MISS_GROWTH = 1 / 4
"""In tolerances: the noise by which the last miss may exceed that one. Misses that grow faster belong to a saddle."""
_IMPROVEMENT = 0.8
"""A return whose miss is below this share of the last one's is clearly nearer, and becomes the anchor."""
_WINDOW_GROWTH = 1.5
"""The factor by which each anchor waits longer than one that saw no nearer return, until a period fits."""
_LEAST_RETAKEN = 1e-9
"""The share of a step below which it is not taken again, since time might not advance."""


class Recurrence(IntEnum):
    """Why a member stopped. One that is still `MOVING` has used its budget."""

    MOVING = 0
    RETURNED = 1
    STILL = 2


class RecurrenceCriteria(NamedTuple):
    """When one member is to stop."""

    tolerance: ArrayLike
    """How near a return has to be, as a share of the lap's extent; and how still is still, in scales."""
    window: ArrayLike
    """The steps for which the anchor waits."""
    miss: ArrayLike
    """That of the last return, or of one before the start. A member needs two near returns in a row."""
    budget: ArrayLike
    """The steps after which it stops in any case."""


class _Lap(NamedTuple):
    """The way since the anchor."""

    anchor: Point
    steps: Array
    extent: Array
    highest: State
    sums: State
    squares: State


class _RecurrenceState(NamedTuple):
    criteria: RecurrenceCriteria
    lap: _Lap
    target: Time
    """For a forced system the number of the next period; otherwise the end of a step that is being retaken."""
    steps: Array
    outcome: Array
    period: Time


class _AnchorPassage(NamedTuple):
    """How a step relates to the place where returns are measured: the anchor's plane, or a whole period."""

    arrives: Array
    miss: Array
    """The distance from the anchor there, as a share of the lap's extent."""
    lateness: Time
    """By how much the step's end is past it."""
    retake_until: Time
    """Where the step should end if it is to be taken again, to land on the plane. Otherwise infinite."""


@dataclass(frozen=True)
class RecurrenceDetector(Observer):
    """Each state is compared with an anchor: an earlier state, which moves on after ever longer windows (Brent, 1980).

    An unforced flow returns through the plane across the flow at the anchor, so no section has to be chosen. The
    anchor also moves to any return that is clearly nearer than the last. A species that stays rare and falls is
    left out of the comparison. It is given the coordinates' `weights`, the logarithms below which a species is
    `rare`, and the sizes that mean `escape`.
    """

    system: System

    def start(self, point: Point, own: RecurrenceCriteria, context: Context) -> _RecurrenceState:
        zero = jnp.asarray(0.0)
        target = jnp.asarray(jnp.inf if self.system.is_autonomous_flow else 1.0)
        return _RecurrenceState(
            criteria=own, lap=_lap_from(point), target=target, steps=zero, outcome=zero, period=zero
        )

    def target(self, t: Time, observer_state: _RecurrenceState, context: Context) -> Time:
        if self.system.is_autonomous_flow:
            return observer_state.target
        return observer_state.target * self.system.forcing_period(context.params)

    def observe(self, step: Step, observer_state: _RecurrenceState, context: Context) -> Observation:
        criteria = observer_state.criteria
        lap = observer_state.lap
        after = step.after
        is_flow = self.system.is_autonomous_flow

        is_ignored = self._is_dying(lap.anchor, after, jnp.maximum(lap.highest, after.z), context)
        weights = jnp.where(is_ignored, 0, context.observed["weights"])
        offset = self.system.shortest(after.z - lap.anchor.z)
        distance = jnp.max(jnp.abs(offset) * weights)
        longer = self._extended(lap, step, distance, context.origin)
        if is_flow:
            passage = _plane_passage(step, observer_state, offset, weights, scale=jnp.minimum(longer.extent, 1))
        else:
            passage = _period_passage(step, distance)
        keep = passage.retake_until == jnp.inf

        may_stop = step.landed | is_flow
        returned = step.landed & _is_second_near_return(passage.miss, criteria)
        improves = passage.arrives & (passage.miss < _WIDEST_RETURN) & (passage.miss < _IMPROVEMENT * criteria.miss)
        expires = may_stop & (longer.steps >= criteria.window)
        still = is_flow & ((expires & (longer.extent < criteria.tolerance)) | (after.t > FOREVER))
        escaped = self.system.has_escaped(after.z, context.origin, context.observed["escape"])
        is_spent = may_stop & (observer_state.steps >= criteria.budget)
        done = keep & (returned | still | escaped | is_spent)

        later = _RecurrenceState(
            criteria=_for_next_anchor(criteria, passage.miss, improves=improves, expires=expires),
            lap=choose((improves | expires) & ~done, _lap_from(after), longer),
            target=self._next_target(step, observer_state.target),
            steps=observer_state.steps + 1,
            outcome=jnp.where(still, Recurrence.STILL.value, returned * float(Recurrence.RETURNED)),
            period=after.t - lap.anchor.t - passage.lateness,
        )
        if is_flow:
            later = choose(keep, later, observer_state._replace(target=passage.retake_until))
        status = jnp.where(escaped, Status.DIVERGED.value, Status.OK.value)
        return Observation(observer_state=later, done=done, status=status, keep=keep)

    def report(self, point: Point, observer_state: _RecurrenceState, context: Context) -> dict[str, Array]:
        lap = observer_state.lap
        duration = point.t - lap.anchor.t
        return {
            "z": point.z,
            "slope": point.slope,
            "outcome": observer_state.outcome,
            "period": observer_state.period,
            "extent": lap.extent,
            "dying": self._is_dying(lap.anchor, point, lap.highest, context),
            "mean": lap.sums / duration,
            "square": lap.squares / duration,
            "window": jnp.asarray(observer_state.criteria.window),
            "lap_steps": lap.steps,
        }

    def _is_dying(self, anchor: Point, point: Point, highest: State, context: Context) -> Array:
        """The species that have stayed rare throughout the lap, and are no commoner than at its anchor."""
        early = Extremes(lowest=anchor.z, highest=anchor.z)
        late = Extremes(lowest=point.z, highest=point.z)
        return is_dying(self.system, early, late, NOT_RISING) & (highest < context.observed["rare"])

    def _next_target(self, step: Step, target: Time) -> Time:
        if self.system.is_autonomous_flow:
            return jnp.where(step.landed, jnp.inf, target)
        return target + step.landed

    def _extended(self, lap: _Lap, step: Step, distance: Array, origin: State) -> _Lap:
        """The sums are integrals of the coordinates and their squares, by the cubic through the step's ends."""
        before = step.before
        after = step.after
        h = after.t - before.t
        first = self.system.shortest(before.z - origin)
        last = self.system.shortest(after.z - origin)
        sums = h / 2 * (first + last + h / 6 * (before.slope - after.slope))
        squares = h / 2 * (first**2 + last**2 + h / 3 * (first * before.slope - last * after.slope))
        return _Lap(
            anchor=lap.anchor,
            steps=lap.steps + 1,
            extent=jnp.maximum(lap.extent, distance),
            highest=jnp.maximum(lap.highest, after.z),
            sums=lap.sums + sums,
            squares=lap.squares + squares,
        )


def _lap_from(anchor: Point) -> _Lap:
    zero = jnp.asarray(0.0)
    zeros = jnp.zeros_like(anchor.z)
    return _Lap(anchor=anchor, steps=zero, extent=zero, highest=anchor.z, sums=zeros, squares=zeros)


def _period_passage(step: Step, distance: Array) -> _AnchorPassage:
    """One state in each period shows no extent, so the miss stays in scales."""
    return _AnchorPassage(
        arrives=step.landed, miss=distance, lateness=jnp.asarray(0.0), retake_until=jnp.asarray(jnp.inf)
    )


def _plane_passage(
    step: Step, observer_state: _RecurrenceState, offset: State, weights: State, *, scale: Array
) -> _AnchorPassage:
    """A near passage within the step has it retaken, and is then measured at its end with the solver's accuracy."""
    lap = observer_state.lap
    h = step.after.t - step.before.t
    crossing = step.plane_crossing(offset, lap.anchor.slope * weights**2, iterations=1)
    is_first_try = observer_state.target == jnp.inf
    passes = crossing.is_upward & (lap.steps > 1) & is_first_try

    lateness = h * crossing.end_height / crossing.end_rate
    on_plane = jnp.where(step.landed, offset - lateness * step.after.slope, crossing.offset)
    miss = jnp.max(jnp.abs(on_plane) * weights)
    reach = (_INTERPOLATION_ERROR + _EARLIER_MISS * observer_state.criteria.tolerance) * scale
    is_retaken = passes & (miss < reach) & (crossing.fraction > _LEAST_RETAKEN)
    return _AnchorPassage(
        arrives=step.landed | passes,
        miss=miss / scale,
        lateness=lateness,
        retake_until=jnp.where(is_retaken, step.before.t + crossing.fraction * h, jnp.inf),
    )


def _is_second_near_return(miss: Array, criteria: RecurrenceCriteria) -> Array:
    tolerance = jnp.asarray(criteria.tolerance)
    last = jnp.asarray(criteria.miss)
    return (miss < tolerance) & (last < _EARLIER_MISS * tolerance) & (miss <= last + _MISS_GROWTH * tolerance)


def _for_next_anchor(
    criteria: RecurrenceCriteria, miss: Array, *, improves: Array, expires: Array
) -> RecurrenceCriteria:
    """An anchor that moves to a return remembers its miss. One whose window has expired starts afresh."""
    remembered = jnp.where(expires, jnp.inf, criteria.miss)
    return criteria._replace(
        window=jnp.where(expires & ~improves, _WINDOW_GROWTH * criteria.window, criteria.window),
        miss=jnp.where(improves, miss, remembered),
    )
