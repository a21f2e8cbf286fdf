"""Adding steps up: with compensation in float32, and many at a time where they are fixed and nobody watches."""

import jax
import jax.numpy as jnp
from jax import Array

from dynsim.core.params import State, Time
from dynsim.core.system import Field
from dynsim.engine.methods.method import Attempt, Point, Stepper

LONGEST_STRIDE = 256


def compensated(before: State, attempt: Attempt, residue: State | None) -> tuple[Attempt, State | None]:
    """Kahan's summation. The `residue` is what rounding has left out of the states so far."""
    if residue is None or attempt.change is None:
        return attempt, residue
    before, change = before[: len(residue)], attempt.change[: len(residue)] + residue
    after = before + change
    return attempt._replace(z=jnp.append(after, attempt.z[len(residue) :])), change - (after - before)


def stride(
    stepper: Stepper, field: Field, point: Point, residue: State | None, h: Time, count: Array
) -> tuple[Array, Point, State | None]:
    """How many steps were taken, at most `count`, and where they lead. A simple step costs less than its bookkeeping.

    The `simd` engine knows the loop by the name of its function. It takes the same number of steps in every lane: the
    least that any wants, among those that want some.
    """

    def one_more(state: tuple[Array, Time, State, State | None]) -> tuple[Array, Time, State, State | None]:
        taken, t, z, residue = state
        attempt, residue = compensated(z, stepper.attempt(field, Point(t, z, field(t, z)), h, z), residue)
        return taken + 1, t + h, attempt.z, residue

    @jax.jit
    def repeated_steps() -> tuple[Array, Time, State, State | None]:
        return jax.lax.while_loop(lambda state: state[0] < count, one_more, (jnp.zeros(()), point.t, point.z, residue))

    taken, t, z, left_out = repeated_steps()
    moved = taken, Point(t, z, field(t, z)), left_out
    return jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), moved, (0.0, point, residue))
