"""The observers that record states: at the end, at given times, once per period, or after every step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.step import Step

FOREVER = 1e90
"""A time that only a member at an equilibrium reaches, on steps that grow without bound."""
_NEARLY_FOREVER = FOREVER / 1e10
"""Steps grow at most tenfold, so from this time a member at an equilibrium has some ten left to be recorded at."""
_PERIOD_ROUNDING = 1e-9
"""In forcing periods. A time this near a whole period counts as that period, since both are rounded."""


@dataclass(frozen=True)
class Final(Observer):
    """The state and its slope at each member's own end time, which is also the observer state."""

    needs_only_targets = True

    def start(self, point: Point, own: Time, context: Context) -> Time:
        return own

    def target(self, t: Time, observer_state: Time, context: Context) -> Time:
        return observer_state

    def observe(self, step: Step, observer_state: Time, context: Context) -> Observation:
        return Observation(observer_state, done=step.landed)

    def report(self, point: Point, observer_state: Time, context: Context) -> dict[str, Array]:
        return {"z": point.z, "slope": point.slope}


@dataclass(frozen=True)
class Samples(Observer):
    """The state at the first `count` of `times`. Steps end on them, so no interpolation adds error.

    The observer state is the number of samples taken.
    """

    needs_only_targets = True

    def start(self, point: Point, own: None, context: Context) -> Array:
        return jnp.asarray(0.0)

    def target(self, t: Time, observer_state: Array, context: Context) -> Time:
        index = observer_state.astype(jnp.int32)
        return context.observed["times"].at[index].get(mode="clip", wrap_negative_indices=False)

    def duration(self, t: Time, observer_state: Array, context: Context) -> Time:
        return jnp.abs(context.observed["times"][-1] - t)

    def observe(self, step: Step, observer_state: Array, context: Context) -> Observation:
        taken = observer_state + step.landed
        done = taken >= context.observed["count"]
        return Observation(taken, done=done, write=step.landed, slot=observer_state, record=step.after.z)


class _StrobeState(NamedTuple):
    skipped_periods: Array
    """Those from the start to the first record."""
    found: Array
    start_time: Time


@dataclass(frozen=True)
class Strobe(Observer):
    """Time and state at whole forcing periods from the start: `count` of them, after `begin` and up to `end`.

    A member that reaches `end` first gets the `status_at_end`.
    """

    system: System

    def start(self, point: Point, own: None, context: Context) -> _StrobeState:
        transient = (context.observed["begin"] - point.t) / self.system.forcing_period(context.params)
        skipped_periods = jnp.floor(transient + _PERIOD_ROUNDING) + 1
        return _StrobeState(skipped_periods=skipped_periods, found=jnp.asarray(0.0), start_time=point.t)

    def _next_record(self, observer_state: _StrobeState, context: Context) -> tuple[Time, Array]:
        """Its time, and whether it is still wanted."""
        period = self.system.forcing_period(context.params)
        time = observer_state.start_time + (observer_state.skipped_periods + observer_state.found) * period
        return time, time <= context.observed["end"] + _PERIOD_ROUNDING * period

    def target(self, t: Time, observer_state: _StrobeState, context: Context) -> Time:
        time, is_wanted = self._next_record(observer_state, context)
        return jnp.where(is_wanted, time, t)

    def observe(self, step: Step, observer_state: _StrobeState, context: Context) -> Observation:
        _, is_wanted = self._next_record(observer_state, context)
        write = step.landed & is_wanted
        found = observer_state.found + write
        return Observation(
            observer_state=observer_state._replace(found=found),
            done=~is_wanted | (found >= context.observed["count"]),
            status=jnp.where(is_wanted, Status.OK.value, context.observed["status_at_end"]),
            write=write,
            slot=observer_state.found,
            record=jnp.append(step.after.t, step.after.z),
        )

    def report(self, point: Point, observer_state: _StrobeState, context: Context) -> dict[str, Array]:
        return {"found": observer_state.found}


class _StepRecorderState(NamedTuple):
    found: Array
    periods: Array
    """The whole forcing periods since the time 0."""
    steps: Array


@dataclass(frozen=True)
class StepRecorder(Observer):
    """Time, state and slope at `count` step ends, after `skip` steps. Counting steps needs no time scale.

    A forced system is recorded only at whole periods.
    """

    system: System

    def start(self, point: Point, own: None, context: Context) -> _StepRecorderState:
        zero = jnp.asarray(0.0)
        periods = jnp.round(point.t / self.system.forcing_period(context.params))
        return _StepRecorderState(found=zero, periods=periods, steps=zero)

    def target(self, t: Time, observer_state: _StepRecorderState, context: Context) -> Time:
        return (observer_state.periods + 1) * self.system.forcing_period(context.params)

    def observe(self, step: Step, observer_state: _StepRecorderState, context: Context) -> Observation:
        after = step.after
        is_recording = (observer_state.steps >= context.observed["skip"]) | (after.t > _NEARLY_FOREVER)
        write = is_recording & (step.landed | self.system.is_autonomous_flow)
        later = _StepRecorderState(
            found=observer_state.found + write,
            periods=observer_state.periods + step.landed,
            steps=observer_state.steps + 1,
        )
        return Observation(
            observer_state=later,
            done=(later.found >= context.observed["count"]) | (after.t > FOREVER),
            write=write,
            slot=observer_state.found,
            record=jnp.concatenate([after.t[None], after.z, after.slope]),
        )

    def report(self, point: Point, observer_state: _StepRecorderState, context: Context) -> dict[str, Array]:
        return {"found": observer_state.found}
