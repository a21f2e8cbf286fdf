"""The observer that finds every crossing of a section."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynsim.core.params import State, Time
from dynsim.core.section import Surface
from dynsim.core.status import Status
from dynsim.engine.branchless import choose
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.step import Step
from dynsim.numerics.hermite import Cubic, hermite, interpolation_error_bound
from dynsim.numerics.roots import root

_FEWEST_STEPS = 64
"""Between `begin` and `end`. Simple motion allows huge steps, which a narrow feature of the section could hide in."""
_NEWTON_STEPS = 4
"""On the cubic. It is monotonic there, so each step about doubles the digits of the chord's estimate."""
_TIME_ROUNDING = 1e-14
"""The share of the time by which rounding may have moved it: some tens of its last digits."""
_INDIVISIBLE_SHARE = 1e-13
"""A step shorter than this share of the time is not taken again. Its parts would be lost in that rounding."""
_INDIVISIBLE_STEP = 1e-280
"""The same at the time 0. It lies above the controller's shortest step."""
_REGROWTH = 1.5
"""The factor by which the limit on steps rises again. It is less than the 2 by which an unclear step lowers it."""
_SLOPE_MARGIN = 4
"""In misfits. Each rise between Bernstein coefficients must exceed this for the function to count as monotonic."""
_HEIGHT_MARGIN = 2
"""In misfits. The probes are few, and the cubic's largest error may lie between them."""


class _Height(NamedTuple):
    """The section's function at a point."""

    value: Array
    rate: Array
    """Along the flow."""
    noise: Array
    """How far the solver's error could move it."""

    @property
    def side(self) -> Array:
        """The side of the surface that the point is clearly on, or 0."""
        return jnp.where(jnp.abs(self.value) > self.noise, jnp.sign(self.value), 0.0)


class _CrossingState(NamedTuple):
    height: Array
    rate: Array
    side: Array
    """The side of the surface that the member was last clearly on, or 0 while it has been on neither."""
    unconfirmed: Array
    """1 if a crossing is written but does not count yet."""
    found: Array
    retry_end: Time
    """The end of a step that is being taken again, shorter."""
    longest_step: Time
    waited: Array
    """The steps since the last crossing."""


class _LocatedCrossing(NamedTuple):
    """Where a step meets the surface, if it does."""

    time: Time
    z: State
    is_rough: Array
    """Whether interpolation may have added more error than the solver's own."""


@dataclass(frozen=True)
class Crossings(Observer):
    """Time and state at the crossings of a surface.

    Along each step the section's function is modelled by a Hermite cubic, whose error is estimated from
    the solver's inner stages. Unless its Bernstein coefficients show that the function is monotonic or
    keeps clear of zero, the step is taken again at half the length.
    A step that does cross is retaken to end at the crossing, until interpolation is within the tolerance.

    A crossing counts once the member is further past the surface than the solver's error could take it.
    So a start on the surface is no crossing, and neither is noise around an equilibrium that lies on it.

    It finds these in `context.observed`:
        level: The value of the surface's function on the section.
        direction: 1 for upward crossings, -1 for downward ones, and 0 for both.
        begin: The time from which crossings count.
        end: The time at which to stop, with the `status_at_end`.
        count: The crossings after which to stop.
        patience: The steps without a crossing after which a member is undecided.
    """

    surface: Surface

    def start(self, point: Point, own: None, context: Context) -> _CrossingState:
        tolerance = Equations(self.surface.system).tolerance(point.z, point.z, context)
        height = self._measure(point, tolerance, context)
        zero = jnp.asarray(0.0)
        never = jnp.asarray(jnp.inf)
        return _CrossingState(
            height=height.value,
            rate=height.rate,
            side=height.side,
            unconfirmed=zero,
            found=zero,
            retry_end=never,
            longest_step=never,
            waited=zero,
        )

    def target(self, t: Time, observer_state: _CrossingState, context: Context) -> Time:
        begin = context.observed["begin"]
        end = context.observed["end"]
        longest_step = jnp.minimum(observer_state.longest_step, (end - begin) / _FEWEST_STEPS)
        nearest = jnp.minimum(jnp.minimum(observer_state.retry_end, t + longest_step), end)
        return jnp.where(t < begin, begin, nearest)

    def duration(self, t: Time, observer_state: _CrossingState, context: Context) -> Time:
        return context.observed["end"] - t

    def observe(self, step: Step, observer_state: _CrossingState, context: Context) -> Observation:
        state = observer_state
        h = step.after.t - step.before.t
        is_counting = step.before.t >= context.observed["begin"]
        height = self._measure(step.after, step.tolerance, context)
        heights = hermite(state.height, height.value - state.height, h * state.rate, h * height.rate)
        is_divisible = h > _INDIVISIBLE_SHARE * jnp.abs(step.after.t) + _INDIVISIBLE_STEP
        is_unclear = is_counting & is_divisible & ~self._resolves(step, heights, state.side, height.noise, context)

        passes = is_counting & (state.side * state.height >= 0) & (state.side * height.value < 0)
        crosses = passes & (self._heading(step, state.side) * context.observed["direction"] >= 0)
        crossing = _located(step, heights, height.noise)
        is_inside = (crossing.time > step.before.t) & (crossing.time < step.after.t)
        is_inexact = crosses & crossing.is_rough & is_divisible & ~is_unclear & is_inside

        moved = _moved(state, step, height, is_counting=is_counting, passes=passes, crosses=crosses)
        retried = state._replace(
            retry_end=jnp.where(is_inexact, crossing.time, state.retry_end),
            longest_step=jnp.where(is_unclear, h / 2, state.longest_step),
            waited=state.waited + 1,
        )
        keep = ~(is_unclear | is_inexact)

        is_undefined = is_counting & jnp.isnan(height.value + state.height)
        is_over, status = _outcome(moved, step.after.t, context)
        return Observation(
            observer_state=choose(keep, moved, retried),
            done=is_undefined | (keep & is_over),
            status=jnp.where(is_undefined, Status.FAILED.value, status),
            keep=keep,
            write=keep & crosses,
            slot=state.found,
            record=jnp.append(crossing.time, crossing.z),
        )

    def report(self, point: Point, observer_state: _CrossingState, context: Context) -> dict[str, Array]:
        return {"found": observer_state.found}

    def _height(self, t: Time, z: State, context: Context) -> Array:
        return self.surface.height(t, z, context.params, context.observed["level"]).astype(jnp.float64)

    def _measure(self, point: Point, tolerance: State, context: Context) -> _Height:
        by_time, by_state = jax.jacfwd(self._height, (0, 1))(point.t, point.z, context)
        # A state that is absent, or that stays at a singular point of the function, adds nothing.
        by_state = jnp.where(jnp.isfinite(by_state), by_state, 0)
        rate = by_time + jnp.sum(by_state * point.slope)
        noise = jnp.sum(jnp.abs(by_state) * tolerance) + _TIME_ROUNDING * jnp.abs(point.t * rate)
        return _Height(value=self._height(point.t, point.z, context), rate=rate, noise=noise)

    def _heading(self, step: Step, side: Array) -> Array:
        """1 if a step that leaves this `side` of the surface goes upwards, and -1 if it goes downwards."""
        if self.surface.kind == "angle":
            # An angle's height changes sign the other way in every second turn, so the angle itself decides.
            return jnp.sign(step.after.z - step.before.z)[self.surface.index]
        return -side

    def _resolves(self, step: Step, heights: Cubic[Array], side: Array, noise: Array, context: Context) -> Array:
        """Whether the signs at the two ends tell everything about the crossings between them."""
        t = step.before.t
        h = step.after.t - t
        misfits = [
            jnp.abs(self._height(t + fraction * h, z, context) - heights.at(fraction)) for fraction, z in step.probes
        ]
        misfit = jnp.max(jnp.array(misfits))

        hull = _bernstein_coefficients(heights)
        rises = jnp.diff(hull)
        is_monotonic = (jnp.min(rises) > _SLOPE_MARGIN * misfit) | (jnp.max(rises) < -_SLOPE_MARGIN * misfit)
        depth = jnp.where(side == 0, jnp.max(jnp.abs(hull)), jnp.max(-side * hull))
        keeps_clear = depth + _HEIGHT_MARGIN * misfit <= noise
        return is_monotonic | keeps_clear


def _bernstein_coefficients(cubic: Cubic[Array]) -> Array:
    """Within the step, the cubic lies between the least and the greatest of them."""
    first_rise = cubic.linear / 3
    last_rise = cubic.slope(jnp.asarray(1.0)) / 3
    end = cubic.at(1.0)
    return jnp.array([cubic.constant, cubic.constant + first_rise, end - last_rise, end])


def _located(step: Step, heights: Cubic[Array], noise: Array) -> _LocatedCrossing:
    before = step.before
    after = step.after
    h = after.t - before.t
    fraction = root(heights, _NEWTON_STEPS)
    path = hermite(before.z, after.z - before.z, h * before.slope, h * after.slope)
    is_state_rough = jnp.any(interpolation_error_bound(path, fraction) > step.tolerance)
    is_height_rough = interpolation_error_bound(heights, fraction) > noise
    return _LocatedCrossing(
        time=before.t + fraction * h, z=path.at(fraction), is_rough=is_state_rough | is_height_rough
    )


def _moved(
    state: _CrossingState, step: Step, height: _Height, *, is_counting: Array, passes: Array, crosses: Array
) -> _CrossingState:
    """The state at the end of a step that is kept. One that `passes` the surface in the wanted direction `crosses`."""
    is_in_noise = is_counting & (jnp.abs(height.value) <= height.noise)
    side = jnp.where(is_in_noise, state.side, height.side)
    is_written = jnp.where(passes, crosses, state.unconfirmed > 0)
    is_confirmed = is_written & (side == -state.side) & (side != 0)
    return _CrossingState(
        height=height.value,
        rate=height.rate,
        side=side,
        unconfirmed=(is_written & (side * height.value < 0)).astype(float),
        found=state.found + is_confirmed,
        retry_end=jnp.where(step.after.t >= state.retry_end, jnp.inf, state.retry_end),
        longest_step=jnp.maximum(state.longest_step, _REGROWTH * (step.after.t - step.before.t)),
        waited=jnp.where(is_confirmed | ~is_counting, 0, state.waited + 1),
    )


def _outcome(state: _CrossingState, t: Time, context: Context) -> tuple[Array, Array]:
    """Whether a member in this state is done, and its status if so."""
    is_complete = state.found >= context.observed["count"]
    is_at_end = t >= context.observed["end"]
    has_given_up = state.waited > context.observed["patience"]
    incomplete_status = jnp.where(is_at_end, context.observed["status_at_end"], Status.UNDECIDED.value)
    return is_complete | is_at_end | has_given_up, jnp.where(is_complete, Status.OK.value, incomplete_status)
