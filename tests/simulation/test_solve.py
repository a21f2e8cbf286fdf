import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import blow_up, decay, draining, lake, logistic, oscillator

import dynsim as ds


def test_trajectory_from_a_dict_or_a_sequence():
    times = np.linspace(1, 6, 11)
    states = ds.solve(oscillator, {"v": 1, "x": 0}, times)
    assert isinstance(states, jax.Array)
    np.testing.assert_allclose(states, np.column_stack([np.sin(times - 1), np.cos(times - 1)]), atol=1e-7)
    np.testing.assert_array_equal(ds.solve(oscillator, [0, 1], times), states)


def test_under_jit_vmap_and_grad():
    def final(start, tau, end):
        return ds.solve(decay, [start], jnp.array([0, end]), {"tau": tau})[-1, 0]

    tau = np.array([1.0, 2.0])
    by_start, by_tau, by_end = jax.jit(jax.vmap(jax.grad(final, (0, 1, 2)), (None, 0, None)))(3.0, tau, 2.0)
    np.testing.assert_allclose([by_start, by_tau, by_end], np.exp(-2 / tau) * [[1, 1], 6 / tau**2, -3 / tau], rtol=1e-6)


@pytest.mark.slow
def test_a_rejected_step_leaves_no_nan_in_the_gradient():
    value, slope = jax.value_and_grad(lambda k: ds.solve(draining, [1.0], [0, 1.9], {"k": k})[-1, 0])(1.0)
    assert value == pytest.approx(0.0025, rel=1e-6) and slope == pytest.approx(-0.095, rel=1e-6)


@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gradient_of_a_trajectory_that_sits_at_an_equilibrium(solver):
    model = ds.flow(states=["x"], params={"a": 0.0})(lambda t, x, p: p.a - x)
    times = np.array([0, 1, 10, 100])
    slopes = jax.jacrev(lambda a: ds.solve(model, [0], times, {"a": a}, solver=solver)[:, 0])(0.0)
    np.testing.assert_allclose(slopes, 1 - np.exp(-times), atol=1e-6)


@pytest.mark.slow
def test_long_chaos_under_jit_stays_finite():
    final = jax.jit(lambda start: ds.solve(ds.models.lorenz, start, 1000.0))(jnp.ones(3))
    assert 0 < final[2] < 50


def test_differentiating_a_switch_warns():
    model = ds.flow(states=["x"], params={"on": 1.0})(lambda t, x, p: jnp.where(t > p.on, 1.0, 0.0))

    def final(on):
        return ds.solve(model, [0], 3.0, {"on": on})[0]

    assert jax.jit(final)(1.0) == pytest.approx(2)
    with pytest.warns(ds.DynsimWarning, match="moment of switching"):
        jax.eval_shape(jax.grad(final), 1.0)


@pytest.mark.parametrize("tau", [1e-10, 1.0, 1e10])
def test_no_absolute_time_scale(tau):
    assert ds.solve(decay, [1], [0, tau], {"tau": tau})[-1, 0] == pytest.approx(1 / np.e, rel=1e-8)


@pytest.mark.slow
def test_gradient_with_a_species_absent():
    def prey(capacity):
        return ds.solve(lake, {"prey": 1, "predator": 0}, 5.0, {"K": capacity})

    fading = np.exp(-4)
    np.testing.assert_allclose(prey(15.0), [15 / (1 + 14 * fading), 0], rtol=1e-7)
    np.testing.assert_allclose(jax.jacrev(prey)(15.0), [(1 - fading) / (1 + 14 * fading) ** 2, 0], rtol=1e-6)


@pytest.mark.slow
def test_agrees_with_simulate_through_a_deep_crash():
    times = np.linspace(0, 200, 21)
    expected = ds.simulate(lake, {"prey": 5, "predator": 1}, times, rtol=1e-12).state
    np.testing.assert_allclose(ds.solve(lake, [5, 1], times, rtol=1e-10), expected, rtol=1e-6)


def test_backwards_with_an_implicit_solver():
    np.testing.assert_allclose(ds.solve(decay, [1], [0, -1], solver=diffrax.Kvaerno5())[:, 0], [1, np.e], rtol=1e-7)


@pytest.mark.slow
def test_a_start_at_rest_at_zero():
    ramp = ds.flow(states=["y"])(lambda t, y, p: t)
    np.testing.assert_allclose(ds.solve(ramp, [0], [0, 1, 4])[:, 0], [0, 0.5, 8], rtol=1e-8)


def test_map_and_its_gradient():
    np.testing.assert_allclose(ds.solve(logistic, [0.5], [0, 1, 2], {"r": 3})[:, 0], [0.5, 0.75, 0.5625])
    assert jax.grad(lambda r: ds.solve(logistic, [0.5], 1, {"r": r})[0])(3.0) == 0.25


def test_blow_up_gives_nan_and_a_warning():
    with pytest.warns(ds.DynsimWarning, match="NaN from there on"):
        states = ds.solve(blow_up, [1], [0, 0.5, 2])
    np.testing.assert_allclose(states[:, 0], [1, 2, np.nan], rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "params", "message"),
    [
        ([1], None, "one number for each"),
        ([1, -1], None, "positive state"),
        ([1, np.nan], None, "NaN"),
        ({"prey": 1, "predater": 1}, None, "Did you mean 'predator'"),
        ([1, 1], {"k": 1}, "Did you mean 'K'"),
        ([1, 1], {"K": [1, 2]}, "jax.vmap"),
    ],
)
def test_bad_calls(start, params, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.solve(lake, start, [0, 1], params)
