"""Why a member can take no further step: it was leaving for infinity, or only the model's domain.

Each controller stalls in its own way, and picks the signs that apply to it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.methods.base import Point

_ENORMOUS_POWER = 0.25
"""A state beyond this power of the largest float is enormous: a term of the fourth degree overflows there."""
_OVERFLOWING_CHANGE = 10
"""In units of a state's own size. A step that would change it by more is far too long for the model."""
_BLOW_UP_GROWTH = 1e10
"""A relative rate of growth times the time elapsed. Exponential growth overflows before this reaches 1500."""


def diverged_or_failed(has_diverged: Array) -> Array:
    """The status of a member that has stalled."""
    return jnp.where(has_diverged, Status.DIVERGED.value, Status.FAILED.value)


def is_enormous(system: System, point: Point, precision: str) -> Array:
    """Whether some state is so large that the model's arithmetic may have overflowed."""
    z = point.z[: system.size]
    enormous = float(jnp.finfo(precision).max) ** _ENORMOUS_POWER
    return jnp.any(jnp.where(np.array(system.logarithmic), z > np.log(enormous), jnp.abs(z) > enormous))


def overflows_within_step(system: System, point: Point, step_size: Time) -> Array:
    """Whether a fixed step is so long that it overflows within itself, from a state that is merely large."""
    z = point.z[: system.size]
    change = jnp.abs(point.slope[: system.size] * step_size)
    size = jnp.where(np.array(system.logarithmic), 1, jnp.abs(z))
    return jnp.any((change > _OVERFLOWING_CHANGE * size) & (jnp.abs(z) > 1))


def blows_up(system: System, point: Point, elapsed: Time) -> Array:
    """Whether a large state grows by its own size in a vanishing part of the time elapsed, as just before a pole."""
    z = point.z[: system.size]
    logarithmic = np.array(system.logarithmic)
    growth = point.slope[: system.size] * elapsed / jnp.where(logarithmic, 1, z)
    is_large = jnp.where(logarithmic, z, jnp.abs(z)) > 1
    return jnp.any((growth > _BLOW_UP_GROWTH) & is_large)


def is_receding(point: Point) -> Array:
    """Whether some large coordinate is moving away from 0."""
    return jnp.any((jnp.abs(point.z) > 1) & (point.z * point.slope > 0))
