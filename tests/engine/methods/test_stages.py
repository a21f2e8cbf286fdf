"""The rules that methods and controllers are made of, against algebra."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds
from dynsim.engine.methods.adaptive import ideal_step_factor
from dynsim.engine.methods.base import Point, TrialStep, compensated
from dynsim.engine.methods.controllers import Position, step_towards
from dynsim.engine.methods.diffrax_solvers import terms_for
from dynsim.engine.methods.fixed_steps import fixed_steps
from dynsim.engine.methods.runge_kutta import ExplicitRungeKutta


@pytest.mark.parametrize("order", [2, 5, 8])
def test_the_ideal_step_is_near_a_power_of_the_error(order):
    errors = np.geomspace(1e-12, 1e12, 1001)
    # The factor's own 6%, and that of the squared error's logarithm after its root is taken.
    allowed = 1.062 ** (1 + 0.5 / order) - 1
    np.testing.assert_allclose(ideal_step_factor(errors**2, order), errors ** (-1 / order), rtol=allowed)


@pytest.mark.parametrize(
    ("target", "end", "lands"), [(5.0, 2.0, False), (-5.0, 0.0, False), (2.25, 2.25, True), (1.0, 1.0, True)]
)
def test_a_step_heads_for_its_target_and_lands_within_reach(target, end, lands):
    assert step_towards(target, 1.0, 1.0, reach=1.5) == (end, lands)


def test_compensation_keeps_changes_that_rounding_would_drop():
    z = jnp.ones(1, jnp.float32)
    change = jnp.full_like(z, 2.0**-26)
    compensation = jnp.zeros_like(z)
    for _ in range(8):
        trial = TrialStep(z=z + change, slope=change, error=0 * z, probes=[], change=change)
        trial, compensation = compensated(z, trial, compensation)
        z = trial.z
    assert z.item() == 1 + 2.0**-23


@pytest.mark.parametrize(("count", "expected"), [(3.0, 3), (-2.0, 0)])
def test_a_run_of_steps_multiplies_by_the_stability_function(count, expected):
    point = Point(t=jnp.zeros(()), z=jnp.ones(1), slope=-jnp.ones(1))
    start = Position(point=point, compensation=None, steps=jnp.asarray(10.0))
    method = ExplicitRungeKutta(solver=ds.RK4, error_order=4)
    taken, end = fixed_steps(method, lambda t, z: -z, start, jnp.asarray(1.0), jnp.asarray(count))
    assert taken == end.point.t == end.steps - 10 == expected
    np.testing.assert_allclose([end.point.z, -end.point.slope], (3 / 8) ** expected)


def test_a_solver_with_two_parts_gets_the_field_as_the_implicit_one():
    assert terms_for(diffrax.KenCarp4(), lambda t, z: -z).vf(0.0, jnp.asarray(2.0), None) == (0, -2)
