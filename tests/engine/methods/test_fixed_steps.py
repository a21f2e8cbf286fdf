"""Steps without error control."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import blow_up, decay, hopf, logistic, oscillator

import dynsim as ds

QUICK_ON_SIMD = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])


@given(st.integers(1, 300), st.floats(0.01, 0.3), st.sampled_from([1, -1]))
def test_fixed_steps_multiply_by_the_stability_function(steps, dt, sign):
    h = sign * dt
    for engine in ("simd", "xla"):
        options = {"dt": dt, "solver": diffrax.Heun(), "engine": engine, "max_steps": steps}
        assert ds.simulate(decay, {"y": 1}, steps * h, **options).state.item() == pytest.approx(
            (1 - h + h**2 / 2) ** steps, rel=1e-11
        )


@pytest.mark.parametrize(
    ("solver", "factor"), [(diffrax.Euler(), lambda h: 1 - h), (diffrax.ImplicitEuler(), lambda h: 1 / (1 + h))]
)
def test_a_step_is_cut_short_at_a_time_that_is_asked_for(solver, factor):
    result = ds.simulate(decay, {"y": 1}, [0, 0.25, 0.45], dt=0.1, solver=solver)
    first = factor(0.1) ** 2 * factor(0.05)
    np.testing.assert_allclose(result.state[:, 0], [1, first, first * factor(0.1) ** 2], rtol=1e-9)
    assert result.attrs["dt"] == 0.1


def test_fixed_steps_agree_with_diffrax_on_the_lorenz_sweep():
    result = ds.simulate(
        ds.models.lorenz, ds.grid({"rho": [21.0], "x": 1, "y": 0, "z": 0}), 1.0, dt=0.05, solver=diffrax.Tsit5()
    )
    term = diffrax.ODETerm(lambda t, y, _: ds.models.lorenz.with_params(rho=21)(t, y))
    expected = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, jnp.array([1.0, 0, 0])).ys
    np.testing.assert_allclose(result.state, expected, rtol=1e-11)


@QUICK_ON_SIMD
def test_rk4_has_its_stability_function_and_an_error_estimate(engine):
    factor = sum((-0.01) ** k / math.factorial(k) for k in range(5))
    fixed = ds.simulate(decay, {"y": 1}, [0, 0.05, 7], dt=0.01, solver=ds.RK4(), engine=engine)
    np.testing.assert_allclose(fixed.state[:, 0], [1, factor**5, factor**700], rtol=1e-12)
    controlled = ds.simulate(hopf, {"x": 0.5, "y": 0}, 3.0, solver=ds.RK4(), engine=engine)
    np.testing.assert_allclose(controlled.state, [0.5 * np.cos(3), 0.5 * np.sin(3)], atol=1e-7)


@QUICK_ON_SIMD
def test_a_member_that_blows_up_does_not_put_the_others_out_of_step(engine):
    y = np.where(np.arange(100) % 7, -1, np.linspace(0.6, 5, 100))
    options = {"dt": 1e-3, "solver": ds.RK4(), "engine": engine}
    with pytest.warns(ds.DynsimWarning, match="15 diverged"):
        result = ds.simulate(blow_up, ds.points({"y": y}), 2.0, **options)
    alone = ds.simulate(blow_up, {"y": -1}, 2.0, **options).state.item()
    assert alone == pytest.approx(-1 / 3, rel=1e-11) and np.ptp(result.state.values[y < 0]) == 0
    assert result.state[1].item() == pytest.approx(alone, rel=1e-14)


def test_crossings_and_exponents_on_fixed_steps():
    crossings = ds.poincare(oscillator, {"x": 1, "v": 0}, ds.Section.level("x", 0), count=2, dt=0.1)
    np.testing.assert_allclose(crossings.time, [1.5 * np.pi, 3.5 * np.pi], rtol=1e-7)
    np.testing.assert_allclose(ds.lyapunov(hopf, {"x": 1, "y": 0}, 500, dt=0.1).exponents, [0, -0.5], atol=1e-4)


def test_fixed_steps_report_a_blow_up():
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        assert np.isnan(ds.simulate(blow_up, {"y": 1}, 2.0, dt=0.01).state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.simulate(decay, {"y": 1}, 1, dt=0), "above zero"),
        (lambda: ds.simulate(decay, {"y": 1}, 1, dt=0.1, rtol=1e-3), "`rtol` would have no effect"),
        (lambda: ds.simulate(decay, {"y": 1}, [1e15, 1e15 + 1], dt=0.01), "too short to move the time"),
        (lambda: ds.simulate(logistic, {"x": 0.1}, 1, dt=1), "is a map"),
        (lambda: ds.attractors(hopf, dt=0.1), "needs error control"),
    ],
)
def test_bad_fixed_steps(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()
