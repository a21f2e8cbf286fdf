"""A model's function and its Jacobian on many rows of states, in ordinary values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.batches import STATE_KEY, TIME_KEY, Batched, batched, in_blocks
from dynsim.core.members import Columns
from dynsim.core.system import ParamValues, System

_NUDGE = 1e-150
"""An exact zero is evaluated here, which gives the limit of a term like 0/0 and the derivative of one like |x| x."""
_NUDGE_EFFECT = _NUDGE**0.47
"""Anything smaller at such a state is the nudge's own doing, even through a square root, and stands for 0."""


@functools.lru_cache(maxsize=32)
def _compiled(system: System) -> Batched:
    """The function and its Jacobian, of values that hold the state and the time beside the parameters."""

    def value_and_jacobian(values: ParamValues) -> Array:
        value, derivative = jax.linearize(lambda y: system.call(values[TIME_KEY], y, values), values[STATE_KEY])
        return jnp.column_stack([value, jax.vmap(derivative, out_axes=1)(jnp.eye(system.size))])

    return batched(value_and_jacobian)


def derivatives(
    system: System, t: float, y: np.ndarray, shared: dict[str, np.ndarray], own: Columns, *, per_capita: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rates, or a map's next states, and their Jacobians.

    Args:
        system: The equations.
        t: The time.
        y: A state in each row.
        shared: The parameters that all rows have.
        own: Those that differ between the rows.
        per_capita: Which entries are wanted divided by their own state. It broadcasts against `y`.
    """
    if not len(y):
        return y.copy(), np.empty((0, system.size, system.size))
    nudged = np.where(y == 0, _NUDGE, y)
    both = in_blocks(_compiled(system), {STATE_KEY: nudged} | own, shared | {TIME_KEY: np.float64(t)}, len(y))
    values = both[..., 0]
    jacobians = both[..., 1:]

    written_per_capita = np.array(system.logarithmic) & system.per_capita
    with np.errstate(all="ignore"):
        # Multiplying by the state to the power -1, 0 or 1 turns what was written into what is wanted.
        powers = np.broadcast_to(1.0 * written_per_capita - per_capita, y.shape)
        if powers.any():
            factors = np.select([powers > 0, powers < 0], [nudged, 1 / nudged], 1)
            values = values * factors
            jacobians = jacobians * factors[..., None]
            np.einsum("mii->mi", jacobians)[:] += np.where(powers != 0, powers * values / nudged, 0)

        on_zero = (y == 0).any(axis=1, keepdims=True)
        values[on_zero & (np.abs(values) < _NUDGE_EFFECT)] = 0
        jacobians[on_zero[..., None] & (np.abs(jacobians) < _NUDGE_EFFECT)] = 0
    return values, jacobians
