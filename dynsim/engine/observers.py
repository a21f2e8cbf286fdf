"""The observers that record states: at the end, at given times, once per period, or after every step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.job import Observer, Sight, Step
from dynsim.engine.methods.method import Point

Watch = dict[str, Array]
FOREVER = 1e90
"""Only a member at rest gets this far, on steps that grow without bound."""


@dataclass(frozen=True)
class Final(Observer):
    """The state and its slope at each member's own end time."""

    needs_only_targets = True

    def start(self, point: Point, own: Time, context: Context) -> Time:
        return own

    def target(self, t: Time, watch: Time, context: Context) -> Time:
        return watch

    def observe(self, step: Step, watch: Time, context: Context) -> Sight:
        return Sight(watch, done=step.landed)

    def report(self, point: Point, watch: Time, context: Context) -> dict[str, Array]:
        return {"z": point.z, "slope": point.slope}


@dataclass(frozen=True)
class Samples(Observer):
    """The state at the first `count` of `times`. Steps end on them, so no interpolation adds error."""

    needs_only_targets = True

    def start(self, point: Point, own: None, context: Context) -> Array:
        return jnp.asarray(0.0)

    def target(self, t: Time, watch: Array, context: Context) -> Time:
        return context.observed["times"].at[watch.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False)

    def duration(self, t: Time, watch: Array, context: Context) -> Time:
        return jnp.abs(context.observed["times"][-1] - t)

    def observe(self, step: Step, watch: Array, context: Context) -> Sight:
        taken = watch + step.landed
        done = taken >= context.observed["count"]
        return Sight(taken, done, write=step.landed, slot=watch, record=step.after.z)


@dataclass(frozen=True)
class Strobe(Observer):
    """Time and state at whole forcing periods from the start: `count` of them, after `begin` and up to `end`."""

    system: System

    def start(self, point: Point, own: None, context: Context) -> Watch:
        skipped = (context.observed["begin"] - point.t) / self.system.forcing_period(context.params)
        return {"origin": point.t, "first": jnp.floor(skipped + 1e-9) + 1, "found": jnp.asarray(0.0)}

    def _flash(self, watch: Watch, context: Context) -> tuple[Time, Array]:
        """The time of the next record, and whether it is still wanted."""
        period = self.system.forcing_period(context.params)
        time = watch["origin"] + (watch["first"] + watch["found"]) * period
        return time, time <= context.observed["end"] + 1e-9 * period

    def target(self, t: Time, watch: Watch, context: Context) -> Time:
        time, wanted = self._flash(watch, context)
        return jnp.where(wanted, time, t)

    def observe(self, step: Step, watch: Watch, context: Context) -> Sight:
        _, wanted = self._flash(watch, context)
        found = watch["found"] + (step.landed & wanted)
        status = jnp.where(wanted, Status.OK.value, context.observed["status_at_end"])
        done = ~wanted | (found >= context.observed["count"])
        record = jnp.append(step.after.t, step.after.z)
        return Sight(watch | {"found": found}, done, status, True, step.landed & wanted, watch["found"], record)

    def report(self, point: Point, watch: Watch, context: Context) -> dict[str, Array]:
        return {"found": watch["found"]}


@dataclass(frozen=True)
class Trail(Observer):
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

    def target(self, t: Time, watch: Watch, context: Context) -> Time:
        return (watch["periods"] + 1) * self.system.forcing_period(context.params)

    def observe(self, step: Step, watch: Watch, context: Context) -> Sight:
        due = (watch["steps"] >= context.observed["skip"]) | (step.after.t > FOREVER / 1e10)
        write = due & (step.landed | self.system.is_autonomous_flow)
        later = {
            "steps": watch["steps"] + 1,
            "found": watch["found"] + write,
            "periods": watch["periods"] + step.landed,
        }
        record = jnp.concatenate([step.after.t[None], step.after.z, step.after.slope])
        done = (later["found"] >= context.observed["count"]) | (step.after.t > FOREVER)
        return Sight(later, done, write=write, slot=watch["found"], record=record)

    def report(self, point: Point, watch: Watch, context: Context) -> dict[str, Array]:
        return {"found": watch["found"]}
