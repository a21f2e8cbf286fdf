"""What users' own observers rely on, and the signs by which a stalled member is judged."""

import jax.numpy as jnp
import numpy as np
import pytest
from systems import decay

from dynsim.core.system import System
from dynsim.engine import stalls
from dynsim.engine.job import Sight
from dynsim.engine.methods.base import Point

SYSTEM = System.of(decay)


def test_a_sight_keeps_the_name_of_its_state():
    sight = Sight(watch=3, done=False)
    assert sight.watch == sight.observer_state == 3


def point_at(y, slope):
    return Point(t=jnp.zeros(()), z=jnp.array([y]), slope=jnp.array([slope]))


@pytest.mark.parametrize(
    ("y", "slope", "elapsed", "expected"),
    [(1e15, 1e30, 1.0, True), (np.exp(100), np.exp(100), 100.0, False), (1e-15, -1e15, 1.0, False)],
    ids=["y' = y² at its pole", "y' = y", "y' = -1/y at the edge of its domain"],
)
def test_only_a_pole_is_a_blow_up(y, slope, elapsed, expected):
    assert stalls.blows_up(SYSTEM, point_at(y, slope), elapsed) == expected


def test_what_is_enormous_depends_on_the_precision():
    """The fourth power of 1e10 overflows in float32 only."""
    point = point_at(1e10, 0.0)
    assert stalls.is_enormous(SYSTEM, point, "float32") and not stalls.is_enormous(SYSTEM, point, "float64")
