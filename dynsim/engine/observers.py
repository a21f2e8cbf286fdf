"""The observers that record states: at the end, at given times, once per period, or after every step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.step import Step

Watch = dict[str, Array]
FOREVER = 1e90
"""Only a member at rest gets this far, on steps that grow without bound."""


@dataclass(frozen=True)
class Final(Observer):
    """The state and its slope at each member's own end time."""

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
    """The state at the first `count` of `times`. Steps end on them, so no interpolation adds error."""

    needs_only_targets = True

    def start(self, point: Point, own: None, context: Context) -> Array:
        return jnp.asarray(0.0)

    def target(self, t: Time, observer_state: Array, context: Context) -> Time:
        return (
            context.observed["times"].at[observer_state.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False)
        )

    def duration(self, t: Time, observer_state: Array, context: Context) -> Time:
        return jnp.abs(context.observed["times"][-1] - t)

    def observe(self, step: Step, observer_state: Array, context: Context) -> Observation:
        taken = observer_state + step.landed
        done = taken >= context.observed["count"]
        return Observation(taken, done, write=step.landed, slot=observer_state, record=step.after.z)


@dataclass(frozen=True)
class Strobe(Observer):
    """Time and state at whole forcing periods from the start: `count` of them, after `begin` and up to `end`."""

    system: System

    def start(self, point: Point, own: None, context: Context) -> Watch:
        skipped = (context.observed["begin"] - point.t) / self.system.forcing_period(context.params)
        return {"origin": point.t, "first": jnp.floor(skipped + 1e-9) + 1, "found": jnp.asarray(0.0)}

    def _flash(self, observer_state: Watch, context: Context) -> tuple[Time, Array]:
        """The time of the next record, and whether it is still wanted."""
        period = self.system.forcing_period(context.params)
        time = observer_state["origin"] + (observer_state["first"] + observer_state["found"]) * period
        return time, time <= context.observed["end"] + 1e-9 * period

    def target(self, t: Time, observer_state: Watch, context: Context) -> Time:
        time, wanted = self._flash(observer_state, context)
        return jnp.where(wanted, time, t)

    def observe(self, step: Step, observer_state: Watch, context: Context) -> Observation:
        _, wanted = self._flash(observer_state, context)
        found = observer_state["found"] + (step.landed & wanted)
        status = jnp.where(wanted, Status.OK.value, context.observed["status_at_end"])
        done = ~wanted | (found >= context.observed["count"])
        record = jnp.append(step.after.t, step.after.z)
        return Observation(
            observer_state=observer_state | {"found": found},
            done=done,
            status=status,
            keep=True,
            write=step.landed & wanted,
            slot=observer_state["found"],
            record=record,
        )

    def report(self, point: Point, observer_state: Watch, context: Context) -> dict[str, Array]:
        return {"found": observer_state["found"]}


@dataclass(frozen=True)
class StepRecorder(Observer):
    """Time, state and slope at `count` step ends, after `skip` steps. Counting steps needs no time scale.

    A forced system is recorded only at whole periods.
    """

    system: System

    def start(self, point: Point, own: None, context: Context) -> Watch:
        zero = jnp.asarray(0.0)
        return {
            "steps": zero,
            "found": zero,
            "periods": jnp.round(point.t / self.system.forcing_period(context.params)),
        }

    def target(self, t: Time, observer_state: Watch, context: Context) -> Time:
        return (observer_state["periods"] + 1) * self.system.forcing_period(context.params)

    def observe(self, step: Step, observer_state: Watch, context: Context) -> Observation:
        due = (observer_state["steps"] >= context.observed["skip"]) | (step.after.t > FOREVER / 1e10)
        write = due & (step.landed | self.system.is_autonomous_flow)
        later = {
            "steps": observer_state["steps"] + 1,
            "found": observer_state["found"] + write,
            "periods": observer_state["periods"] + step.landed,
        }
        record = jnp.concatenate([step.after.t[None], step.after.z, step.after.slope])
        done = (later["found"] >= context.observed["count"]) | (step.after.t > FOREVER)
        return Observation(later, done, write=write, slot=observer_state["found"], record=record)

    def report(self, point: Point, observer_state: Watch, context: Context) -> dict[str, Array]:
        return {"found": observer_state["found"]}
