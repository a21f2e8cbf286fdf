"""The observer that finds every crossing of a section."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynsim.core.params import State, Time
from dynsim.core.section import Surface
from dynsim.core.status import Status
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.step import Step
from dynsim.numerics.hermite import Cubic, error_shape, hermite
from dynsim.numerics.roots import root

_FEWEST_STEPS = 64
"""Simple motion allows huge steps, which a narrow feature of the section's function could hide in."""


class _CrossingState(NamedTuple):
    height: Array
    rate: Array
    side: Array
    """The side of the surface that the member was last clearly on, or 0 while it has been on neither."""
    due: Array
    """1 if a crossing is written but not yet confirmed."""
    found: Array
    aim: Time
    """The end of a step that is being taken again, shorter."""
    longest: Time
    waited: Array
    """The steps since the last crossing."""


@dataclass(frozen=True)
class Crossings(Observer):
    """Time and state at up to `count` crossings between `begin` and `end`.

    Along each step the section's function is modelled by a Hermite cubic, whose error is estimated from
    the solver's inner stages. Unless its Bernstein coefficients show that the function is monotonic or
    keeps clear of zero, the step is taken again at half the length.
    A step that does cross is retaken to end at the crossing, until interpolation is within the tolerance.

    A crossing counts once the member is further past the surface than the solver's error could take it.
    So a start on the surface is no crossing, and neither is noise around an equilibrium that lies on it.
    """

    surface: Surface

    def _height(self, t: Time, z: State, context: Context) -> Array:
        return self.surface.height(t, z, context.params, context.observed["level"]).astype(jnp.float64)

    def _measure(self, point: Point, tolerance: State, context: Context) -> tuple[Array, Array, Array]:
        """The section's function, its rate along the flow, and how far the solver's error could move it."""
        by_time, by_state = jax.jacfwd(self._height, (0, 1))(point.t, point.z, context)
        # A state that is absent or at rest at a singular point of the function adds nothing.
        by_state = jnp.where(jnp.isfinite(by_state), by_state, 0)
        rate = by_time + jnp.sum(by_state * point.slope)
        noise = jnp.sum(jnp.abs(by_state) * tolerance) + 1e-14 * jnp.abs(point.t * rate)
        return self._height(point.t, point.z, context), rate, noise

    def start(self, point: Point, own: None, context: Context) -> _CrossingState:
        tolerance = Equations(self.surface.system).tolerance(point.z, point.z, context)
        height, rate, noise = self._measure(point, tolerance, context)
        zero = jnp.asarray(0.0)
        never = jnp.asarray(jnp.inf)
        return _CrossingState(
            height=height,
            rate=rate,
            side=_side(height, noise),
            due=zero,
            found=zero,
            aim=never,
            longest=never,
            waited=zero,
        )

    def target(self, t: Time, observer_state: _CrossingState, context: Context) -> Time:
        longest = jnp.minimum(
            observer_state.longest, (context.observed["end"] - context.observed["begin"]) / _FEWEST_STEPS
        )
        nearest = jnp.minimum(jnp.minimum(observer_state.aim, t + longest), context.observed["end"])
        return jnp.where(t < context.observed["begin"], context.observed["begin"], nearest)

    def duration(self, t: Time, observer_state: _CrossingState, context: Context) -> Time:
        return context.observed["end"] - t

    def observe(self, step: Step, observer_state: _CrossingState, context: Context) -> Observation:
        before = step.before
        after = step.after
        wanted = context.observed
        h = after.t - before.t
        counting = before.t >= wanted["begin"]
        height, rate, noise = self._measure(after, step.tolerance, context)
        heights = hermite(observer_state.height, height - observer_state.height, h * observer_state.rate, h * rate)
        divisible = h > 1e-13 * jnp.abs(after.t) + 1e-280
        unclear = counting & divisible & ~self._resolves(step, heights, observer_state.side, noise, context)

        passes = counting & (observer_state.side * observer_state.height >= 0) & (observer_state.side * height < 0)
        # An angle's height changes sign the other way in every second turn, so the angle itself decides.
        heading = (
            jnp.sign(after.z - before.z)[self.surface.index] if self.surface.kind == "angle" else -observer_state.side
        )
        crosses = passes & (heading * wanted["direction"] >= 0)
        fraction = root(heights, 4)
        path = hermite(before.z, after.z - before.z, h * before.slope, h * after.slope)
        rough = jnp.any(_bend(path, fraction) > step.tolerance) | (_bend(heights, fraction) > noise)
        time = before.t + fraction * h
        inexact = crosses & rough & divisible & ~unclear & (time > before.t) & (time < after.t)

        side = jnp.where(counting & (jnp.abs(height) <= noise), observer_state.side, _side(height, noise))
        due = jnp.where(passes, crosses, observer_state.due > 0)
        confirmed = due & (side == -observer_state.side) & (side != 0)
        moved = _CrossingState(
            height=height,
            rate=rate,
            side=side,
            due=(due & (side * height < 0)).astype(float),
            found=observer_state.found + confirmed,
            aim=jnp.where(after.t >= observer_state.aim, jnp.inf, observer_state.aim),
            longest=jnp.maximum(observer_state.longest, 1.5 * h),
            waited=jnp.where(confirmed | ~counting, 0, observer_state.waited + 1),
        )
        retried = observer_state._replace(
            aim=jnp.where(inexact, time, observer_state.aim),
            longest=jnp.where(unclear, h / 2, observer_state.longest),
            waited=observer_state.waited + 1,
        )
        keep = ~(unclear | inexact)
        undefined = counting & jnp.isnan(height + observer_state.height)
        complete = moved.found >= wanted["count"]
        at_end = after.t >= wanted["end"]
        shortfall = jnp.where(at_end, wanted["status_at_end"], Status.UNDECIDED.value)
        return Observation(
            observer_state=jax.tree.map(lambda kept, other: jnp.where(keep, kept, other), moved, retried),
            done=undefined | (keep & (complete | at_end | (moved.waited > wanted["patience"]))),
            status=jnp.where(undefined, Status.FAILED.value, jnp.where(complete, Status.OK.value, shortfall)),
            keep=keep,
            write=keep & crosses,
            slot=observer_state.found,
            record=jnp.append(time, path.at(fraction)),
        )

    def _resolves(self, step: Step, heights: Cubic[Array], side: Array, noise: Array, context: Context) -> Array:
        """Whether the signs at the two ends tell everything about the crossings between them."""
        t = step.before.t
        h = step.after.t - step.before.t
        misfits = [jnp.abs(self._height(t + c * h, z, context) - heights.at(c)) for c, z in step.probes]
        misfit = jnp.max(jnp.array(misfits))
        first = heights.linear / 3
        last = heights.slope(jnp.asarray(1.0)) / 3
        end = heights.at(1.0)
        hull = jnp.array([heights.constant, heights.constant + first, end - last, end])
        rises = jnp.diff(hull)
        monotonic = (jnp.min(rises) > 4 * misfit) | (jnp.max(rises) < -4 * misfit)
        depth = jnp.where(side == 0, jnp.max(jnp.abs(hull)), jnp.max(-side * hull))
        return monotonic | (depth + 2 * misfit <= noise)

    def report(self, point: Point, observer_state: _CrossingState, context: Context) -> dict[str, Array]:
        return {"found": observer_state.found}


def _side(height: Array, noise: Array) -> Array:
    return jnp.where(jnp.abs(height) > noise, jnp.sign(height), 0.0)


def _bend(cubic: Cubic[Array], fraction: Array) -> Array:
    """A generous bound on the cubic's error: its departure from a straight line, which is of lower order."""
    return error_shape(fraction) * (jnp.abs(cubic.quadratic) + jnp.abs(cubic.cubic))
