"""Fixed steps, and float32."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import blow_up, decay, hopf, logistic, oscillator

import dynsim as ds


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


def test_rk4_has_its_stability_function_and_an_error_estimate(engine):
    factor = sum((-0.01) ** k / math.factorial(k) for k in range(5))
    fixed = ds.simulate(decay, {"y": 1}, [0, 0.05, 7], dt=0.01, solver=ds.RK4(), engine=engine)
    np.testing.assert_allclose(fixed.state[:, 0], [1, factor**5, factor**700], rtol=1e-12)
    controlled = ds.simulate(hopf, {"x": 0.5, "y": 0}, 3.0, solver=ds.RK4(), engine=engine)
    np.testing.assert_allclose(controlled.state, [0.5 * np.cos(3), 0.5 * np.sin(3)], atol=1e-7)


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


def test_float32_time_does_not_stall(engine):
    """In float32, 2²⁴ + 0.25 is 2²⁴."""
    clock = ds.flow(["y"])(lambda t, y, p: jnp.cos(t))
    times = 2.0**24 + np.array([0, 10])
    for options in ({"dt": 0.25}, {"max_dt": 0.25}):
        result = ds.simulate(clock, {"y": 0}, times, precision="float32", engine=engine, **options)
        assert result.state[-1].item() == pytest.approx(np.diff(np.sin(times)).item(), abs=1e-5)


def test_float32_keeps_a_change_too_slow_for_its_resolution(engine):
    """Each step moves the logarithm, about 20.7, by a quarter of its spacing."""
    fading = ds.flow(["n"], positive=True)(lambda t, n, p: -1e-3 * n)
    result = ds.simulate(fading, {"n": 1e9}, 50, dt=5e-4, solver=diffrax.Heun(), precision="float32", engine=engine)
    assert result.state.item() == pytest.approx(1e9 * np.exp(-0.05), rel=1e-5)


def test_float32_with_an_angle_tells_divergence_from_failure():
    growing = ds.flow(["a", "n"], positive=["n"], wrap={"a": 2 * np.pi})(
        lambda t, y, p: (1, 1 + y[1] * (2 + jnp.cos(y[0])))
    )
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        ds.simulate(growing, {"a": 0, "n": 1}, 200, precision="float32")


def test_float32_angles_keep_turning(engine):
    """θ' = a + sin θ goes round once in 2π/√(a² - 1), also after a hundred million radians."""
    adler = ds.flow(["theta"], wrap={"theta": 2 * np.pi})(lambda t, y, p: 2 + jnp.sin(y))
    result = ds.simulate(adler, {"theta": 1e8}, 20 * np.pi / np.sqrt(3), precision="float32", engine=engine)
    assert result.state.item() - 1e8 == pytest.approx(20 * np.pi, abs=1e-3)


def test_float32_attractors_are_verified_in_float64():
    result = ds.basins(hopf, ds.sample(hopf.box, n=100), precision="float32")
    (cycle,) = result.attractors
    assert result.attrs["precision"] == "float32" and cycle.period == pytest.approx(2 * np.pi, rel=1e-10)
    assert cycle.multipliers == pytest.approx([np.exp(-np.pi)], rel=1e-9)
