"""Adding steps up: with compensation in float32, and many at a time where they are fixed and nobody watches."""

import jax
import jax.numpy as jnp
from jax import Array

from dynsim.core.params import State, Time
from dynsim.core.system import Field
from dynsim.engine.methods.method import Method, Point, TrialStep

LONGEST_STRIDE = 256


def compensated(before: State, attempt: TrialStep, compensation: State | None) -> tuple[TrialStep, State | None]:
    """Kahan's summation. The `compensation` is what rounding has left out of the states so far."""
    if compensation is None or attempt.change is None:
        return attempt, compensation
    before = before[: len(compensation)]
    change = attempt.change[: len(compensation)] + compensation
    after = before + change
    return attempt._replace(z=jnp.append(after, attempt.z[len(compensation) :])), change - (after - before)


def stride(
    method: Method, field: Field, point: Point, compensation: State | None, h: Time, count: Array
) -> tuple[Array, Point, State | None]:
    """How many steps were taken, at most `count`, and where they lead. A simple step costs less than its bookkeeping.

    The `simd` engine knows the loop by the name of its function. It takes the same number of steps in every lane: the
    least that any wants, among those that want some.
    """

    def one_more(state: tuple[Array, Time, State, State | None]) -> tuple[Array, Time, State, State | None]:
        taken, t, z, compensation = state
        attempt, compensation = compensated(
            z, method.attempt(field, Point(t=t, z=z, slope=field(t, z)), h, z), compensation
        )
        return taken + 1, t + h, attempt.z, compensation

    @jax.jit
    def repeated_steps() -> tuple[Array, Time, State, State | None]:
        return jax.lax.while_loop(
            lambda state: state[0] < count, one_more, (jnp.zeros(()), point.t, point.z, compensation)
        )

    taken, t, z, left_out = repeated_steps()
    moved = taken, Point(t=t, z=z, slope=field(t, z)), left_out
    return jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), moved, (0.0, point, compensation))
