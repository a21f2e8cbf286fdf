"""A bulk job: a stepper and an observer joined into pure functions that advance one member."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import Field
from dynsim.engine.equations import NOISE, AtolScale, Context, Equations, greater, lesser
from dynsim.engine.methods.controllers import EPSILON, StepSizeController
from dynsim.engine.methods.fixed_steps import LONGEST_STRIDE, compensated, stride
from dynsim.engine.methods.method import ExplicitRungeKutta, Method, Point, TrialStep
from dynsim.engine.step import Step

_STALLED = -1.0


class Observation(NamedTuple):
    """What an observer makes of a step."""

    observer_state: PyTree
    done: ArrayLike
    status: ArrayLike = Status.OK.value
    keep: ArrayLike = True
    """False takes the step back, to approach something inside it with a nearer target."""
    write: ArrayLike = False
    slot: ArrayLike = 0.0
    record: Array | None = None
    after: Point | None = None
    """Where to go on from in place of the step's end, as when tangents are renormalised."""


Sight = Observation
"""Another name for `Observation`, which existing observers import."""


class Observer(ABC):
    """What a job records, and when a member is done. Its state for one member is the `observer_state`."""

    needs_only_targets: ClassVar[bool] = False
    """Whether it may be shown only some steps, as long as those that end at its target are among them."""

    @abstractmethod
    def start(self, point: Point, own: PyTree, context: Context) -> PyTree:
        """The first watch, from the member's `own` inputs."""

    def target(self, t: Time, observer_state: PyTree, context: Context) -> Time:
        """The time that the next step must not pass. One in the past integrates backwards."""
        return jnp.asarray(jnp.inf)

    def duration(self, t: Time, observer_state: PyTree, context: Context) -> Time:
        """The length of the run if it is known, to keep the first step well within it."""
        return jnp.abs(self.target(t, observer_state, context) - t)

    @abstractmethod
    def observe(self, step: Step, observer_state: PyTree, context: Context) -> Observation: ...

    def report(self, point: Point, observer_state: PyTree, context: Context) -> dict[str, Array]:
        """The member's results, beside its status and its records."""
        return {}


class Member(NamedTuple):
    """What differs between members. On the host, each array has a leading member axis."""

    t: ArrayLike
    z: ArrayLike
    params: PyTree = None
    own: PyTree = None
    constants: PyTree = None


class Shared(NamedTuple):
    """What is the same for all members."""

    params: PyTree
    rtol: ArrayLike
    atol: ArrayLike
    atol_is_default: ArrayLike
    origin: ArrayLike
    max_steps: ArrayLike
    max_dt: ArrayLike
    observed: PyTree


class Carry(NamedTuple):
    point: Point
    h: Time
    t0: Time
    h0: Time
    steps: Array
    status: Array
    ideal: Time
    """The step that would just have met the tolerance, judged from the last one accepted.

    On fixed steps, 1 once they are to be taken singly.
    """
    scales: AtolScale
    params: PyTree
    constants: PyTree
    observer_state: PyTree
    compensation: State | None
    """In float32, what rounding has left out of the states. Without it, a slow change would be lost step by step."""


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
    def _control(self) -> StepSizeController:
        return StepSizeController(self.equations, self.method.error_order)

    @property
    def _state_type(self) -> str:
        """An angle that keeps turning would soon outgrow float32's resolution, so its steps add up in float64."""
        system = self.equations.system
        return "float64" if any(system.turns) and not system.is_map else self.precision

    def _field(self, start: State, context: Context) -> Field:
        if self._state_type == self.precision:
            return self.equations.field(start, context)
        system = self.equations.system
        rounded = self.equations.field(start.astype(self.precision), context)

        def evaluate(t: Time, z: State) -> State:
            near = jnp.append(system.shortest(z[: system.size]), z[system.size :])
            return rounded(t, near.astype(self.precision)).astype(z.dtype)

        return evaluate

    def start(self, member: Member, shared: Shared) -> Carry:
        system = self.equations.system
        t = jnp.asarray(member.t)
        z = jnp.asarray(member.z, self._state_type)
        scales = self._first_scales(z, member, shared)
        context = self._context(member, scales.limit, shared)
        z = self.equations.begin(t, z, context)
        slope = jnp.zeros_like(z) if system.is_map else self._field(z, context)(t, z)
        point = Point(t, z, slope)
        observer_state = self.observer.start(point, member.own, context)
        if system.is_map or self.fixed:
            h = jnp.asarray(shared.max_dt if self.fixed else 1.0)
        else:
            h = self._control.first_step(point, self.observer.duration(t, observer_state, context), context, shared)
        zero = jnp.asarray(0.0)
        compensation = jnp.zeros_like(z[: system.size]) if z.dtype == jnp.float32 and not system.is_map else None
        return Carry(
            point=point,
            h=h,
            t0=t,
            h0=h,
            steps=zero,
            status=zero,
            ideal=zero,
            scales=scales,
            params=member.params,
            constants=member.constants,
            observer_state=observer_state,
            compensation=compensation,
        )

    def step(self, carry: Carry, shared: Shared) -> tuple[Carry, Observation]:
        """Attempt one step. The sight's `done` and `write` are final: they allow for rejection and budgets."""
        point = carry.point
        context = self._context(carry, carry.scales.limit, shared)
        target = self.observer.target(point.t, carry.observer_state, context)
        field = self._field(point.z, context)
        field = field if self.equations.system.is_map else _shared_by_stages(field)
        first = carry
        (carry, pausing) = self._hurried(carry, target, field, shared)
        point = carry.point
        remaining = target - carry.point.t
        # Rounding in the sum of fixed steps must not leave a sliver before the target.
        landed = jnp.abs(remaining) <= (1.0001 * carry.h if self.fixed else carry.h)
        t = jnp.where(landed, target, point.t + jnp.where(remaining < 0, -carry.h, carry.h))
        t = t if pausing is None else jnp.where(pausing, point.t, t)
        h = t - point.t

        scales = self._grown(carry.scales, point.z, context)
        rough = self._context(carry, jnp.where(scales.reached > 0, scales.reached, scales.limit), shared)
        attempt = self.method.attempt(field, point, h, self.equations.tolerance(point.z, point.z, rough))
        attempt, compensation = compensated(point.z, attempt, carry.compensation)
        attempt = self._on_the_same_side(point.z, attempt)
        tolerance = self._tolerance(point.z, attempt.z, scales, context, shared)
        error = jnp.sum(jnp.square(attempt.error / tolerance)) * (1 / len(tolerance))
        # One test of a sum is cheaper than many, and fails otherwise only at the very end of a float's range.
        finite = jnp.isfinite(jnp.sum(attempt.z + attempt.slope + (0 if self.fixed else attempt.error)))
        step = Step(
            before=point,
            after=Point(t=t, z=attempt.z, slope=attempt.slope),
            probes=attempt.probes,
            tolerance=tolerance,
            landed=landed,
        )
        if self.equations.system.is_map or self.fixed:
            accepted = finite
            following = carry.h
            ideal = carry.ideal
            stalled = ~finite
        else:
            accepted, following, ideal, stalled = self._control.judged(carry, step, error, finite, context, shared)

        if carry is not first:  # take back a run of steps that went wrong, and go on singly to find where
            again = stalled & (carry.steps > first.steps)
            carry = choose(stalled, first, carry)
            stalled = stalled & ~again
            ideal = jnp.where(again, 1.0, ideal)
            point = carry.point

        sight = self.observer.observe(step, carry.observer_state, context)
        finished = accepted & sight.done
        steps = carry.steps + (1 if pausing is None else ~pausing)
        status = jnp.where(finished, sight.status, jnp.where(stalled, _STALLED, Status.UNDECIDED.value))
        moved = carry._replace(
            point=choose(accepted & sight.keep, sight.after or step.after, point),
            observer_state=choose(accepted, sight.observer_state, carry.observer_state),
            compensation=choose(accepted & sight.keep, compensation, carry.compensation),
            h=following,
            ideal=ideal,
            scales=scales,
            steps=steps,
            status=status.astype(jnp.float64),
        )
        done = finished | stalled | (steps >= shared.max_steps)
        return moved, sight._replace(done=done, write=accepted & sight.write)

    def _hurried(self, carry: Carry, target: Time, field: Field, shared: Shared) -> tuple[Carry, Array | None]:
        """The carry after some of the fixed steps before the one that reaches the target, and whether more remain.

        How many are taken at once depends on the other lanes. All go through this same code, so the result does not.
        """
        if not (self.fixed and self.observer.needs_only_targets and isinstance(self.method, ExplicitRungeKutta)):
            return carry, None
        h = jnp.asarray(shared.max_dt)  # the same in every lane, which is quicker, so only for runs forwards
        room = lesser(jnp.ceil((target - carry.point.t) / h - 1.001), shared.max_steps - carry.steps - 1)
        room = jnp.where(carry.ideal > 0, 0, room)
        taken, point, compensation = stride(
            self.method, field, carry.point, carry.compensation, h, lesser(room, LONGEST_STRIDE)
        )
        return carry._replace(point=point, compensation=compensation, steps=carry.steps + taken), room > taken

    def finish(self, carry: Carry, shared: Shared) -> dict[str, Array]:
        context = self._context(carry, carry.scales.limit, shared)
        trouble = jnp.where(self._runs_away(carry, context), Status.DIVERGED.value, Status.FAILED.value)
        if not (self.equations.system.is_map or self.fixed):
            # Creeping towards a degenerate equilibrium, a member reaches times too coarse for the steps it began with.
            is_late = 4 * EPSILON * jnp.abs(carry.point.t - carry.t0) > jnp.minimum(carry.h0, 1)
            is_far = jnp.any((jnp.abs(carry.point.z) > 1) & (carry.point.z * carry.point.slope > 0))
            trouble = jnp.where(is_late & ~is_far, Status.UNDECIDED.value, trouble)
        status = jnp.where(carry.status == _STALLED, trouble, carry.status)
        return {"status": status, **self.observer.report(carry.point, carry.observer_state, context)}

    def _context(self, own: Member | Carry, scale: Array, shared: Shared) -> Context:
        params = {**shared.params, **(own.params or {})}
        values = (params, shared.rtol, shared.atol * scale, shared.origin, own.constants)
        params, rtol, atol, origin, constants = jax.tree.map(lambda value: value.astype(self.precision), values)
        return Context(
            params=params, rtol=rtol, atol=atol, origin=origin, observed=shared.observed, constants=constants
        )

    @property
    def _follows_sizes(self) -> bool:
        """Whether any step's acceptance can depend on `atol`."""
        system = self.equations.system
        return bool(system.plain.any()) and not (system.is_map or self.fixed)

    def _first_scales(self, z: State, member: Member, shared: Shared) -> AtolScale:
        """An `atol` that the user gave applies as it stands."""
        default = self.equations.first_scales(z, jnp.asarray(shared.origin), member.constants)
        is_default = jnp.asarray(shared.atol_is_default) > 0
        reached, limit = (jnp.where(is_default, value, 1.0).astype(self.precision) for value in default)
        return AtolScale(reached if self._follows_sizes else jnp.ones((), self.precision), limit)

    def _on_the_same_side(self, before: State, attempt: TrialStep) -> TrialStep:
        """Relative control ends near underflow, where a state that cannot cross 0 might. It is reflected back."""
        system = self.equations.system
        if not any(system.relative):
            return attempt
        relative = np.pad(system.relative, (0, len(before) - system.size))
        # Its rate is proportional to it, and nothing else feels it at that size.
        is_tiny = jnp.abs(attempt.z) < jnp.finfo(self.precision).tiny ** 0.4
        signs = jnp.where(relative & is_tiny & (before != 0) & ((attempt.z < 0) != (before < 0)), -1, 1).astype(
            attempt.z.dtype
        )
        return attempt._replace(z=signs * attempt.z, slope=signs * attempt.slope)

    def _grown(self, scales: AtolScale, z: State, context: Context) -> AtolScale:
        if not self._follows_sizes:
            return scales
        sizes = self.equations.sizes(z, context.origin).astype(self.precision)
        return scales._replace(reached=lesser(greater(scales.reached, sizes), scales.limit))

    def _tolerance(self, before: State, after: State, scales: AtolScale, context: Context, shared: Shared) -> State:
        """A state that holds nothing but the others' rounding errors must not set the step."""
        if not self._follows_sizes:
            return self.equations.tolerance(before, after, context)
        total = self.equations.system.upstream_totals(self.equations.sizes(after, context.origin)).astype(
            self.precision
        )
        atol = jnp.asarray(shared.atol, self.precision)
        share = NOISE * jnp.finfo(self.precision).eps * jnp.asarray(shared.atol_is_default, self.precision)
        noise = lesser(share * total, jnp.min(atol) * jnp.max(scales.limit))
        return self.equations.tolerance(before, after, context._replace(atol=atol * scales.reached + noise))

    def _runs_away(self, carry: Carry, context: Context) -> Array:
        """Whether a member that stalled was leaving for infinity, and not just the model's domain."""
        system = self.equations.system
        z = carry.point.z[: system.size]
        slope = carry.point.slope[: system.size]
        logs = np.array(system.logarithmic)
        huge = float(jnp.finfo(self.precision).max) ** 0.25
        enormous = jnp.any(jnp.where(logs, z > np.log(huge), jnp.abs(z) > huge))
        if self.fixed:
            # A step too long for the model overflows within itself, from a state that is merely large.
            return enormous | jnp.any(
                (jnp.abs(slope * carry.h) > 10 * jnp.where(logs, 1, jnp.abs(z))) & (jnp.abs(z) > 1)
            )
        if system.is_map:
            following = self.equations.field(carry.point.z, context)(carry.point.t, carry.point.z)
            return enormous | jnp.any(jnp.isinf(following))
        # Just before a blow-up, the state grows by its own size in a vanishing part of the time elapsed.
        elapsed = carry.point.t - carry.t0
        rate = slope * elapsed / jnp.where(logs, 1, z)
        return enormous | jnp.any((rate > 1e10) & (jnp.where(logs, z, jnp.abs(z)) > 1))


def _shared_by_stages(field: Field) -> Field:
    """The field, traced once. The `simd` engine knows it by its name, and compiles it once too."""

    @jax.jit
    def stage_rate(t: Time, z: State) -> State:
        return field(t, z)

    return stage_rate


def choose(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old).astype(old.dtype), chosen, other)
