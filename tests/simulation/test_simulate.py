import jax.numpy as jnp
import numpy as np
import pytest
from systems import blow_up, decay, draining, driven, lake, logistic, oscillator, pendulum

import dynsim as ds

QUICK_ON_SIMD = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])


def test_times_start_at_their_first(engine):
    times = np.array([2.0, 2.0, 2.5, 7.0, 7.0 + 1e-13])
    result = ds.simulate(oscillator, ds.grid({"x": 0, "v": [1, 2]}), times, engine=engine)
    assert result.state.dims == ("v", "time", "variable")
    np.testing.assert_allclose(result.state.sel(variable="x"), np.outer([1, 2], np.sin(times - 2)), atol=1e-7)


def test_backwards_and_no_time_at_all():
    assert ds.simulate(decay, {"y": 1}, -2.0).state.item() == pytest.approx(np.exp(2))
    assert ds.simulate(decay, {"y": 3}, 0.0).state.item() == 3
    np.testing.assert_allclose(ds.simulate(decay, {"y": 1}, [1, 0, -1]).state[:, 0], np.exp([0, 1, 2]), rtol=1e-7)


def test_many_times():
    times = np.linspace(0, 50, 5001)
    np.testing.assert_allclose(ds.simulate(oscillator, {"x": 0, "v": 1}, times).state[:, 0], np.sin(times), atol=1e-9)


def test_one_blow_up_among_many_touches_no_other(engine):
    starts = np.full(100_001, -1.0)
    starts[777] = 1
    with pytest.warns(ds.DynsimWarning, match="Of 100,001 members: 1 diverged") as caught:
        result = ds.simulate(blow_up, ds.points({"y": starts}), 2.0, engine=engine)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.status[777] == ds.Status.DIVERGED and np.isnan(result.state[777]).all()
    np.testing.assert_allclose(np.delete(result.state.values, 777), -1 / 3, rtol=1e-7)


@QUICK_ON_SIMD
def test_five_thousand_fast_cycles_finish(engine):
    model = ds.flow(states=["x", "y"])(lambda t, s, p: [s[1] ** 2 - s[0] ** 2 - 256, -2 * s[0] * s[1]])
    # With w = x + iy the system is w' = -w^2 - 256, so w = -16 tan(16 t + c).
    exact = -16 * np.tan(16 * 1000 + np.arctan(-17.6j / 16))
    result = ds.simulate(model, {"x": 0, "y": 17.6}, 1000.0, engine=engine)
    assert result.status == ds.Status.OK
    np.testing.assert_allclose(result.state, [exact.real, exact.imag], atol=1e-3)


@pytest.mark.parametrize("tau", [1e-10, 1.0, 1e10])
@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
@QUICK_ON_SIMD
def test_no_absolute_scale(tau, size, engine):
    result = ds.simulate(decay, {"y": size, "tau": tau}, tau, engine=engine)
    assert result.state.item() / size == pytest.approx(1 / np.e, rel=1e-8)


def test_trial_steps_outside_the_domain_are_rejected(engine):
    assert ds.simulate(draining, {"y": 1}, 1.9, engine=engine).state.item() == pytest.approx(0.0025, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "start", "status"),
    [
        (lambda t, y, p: y, 1.0, ds.Status.DIVERGED),
        (lambda t, y, p: y**3, -1.0, ds.Status.DIVERGED),
        (lambda t, y, p: jnp.exp(y), 0.0, ds.Status.DIVERGED),
        (lambda t, y, p: jnp.sqrt(y), -1.0, ds.Status.FAILED),
        (lambda t, y, p: jnp.sqrt(1 - t), 5.0, ds.Status.FAILED),
        (lambda t, y, p: -1 / y, 1.0, ds.Status.FAILED),
        (lambda t, y, p: 1 / (np.pi - t), 0.0, ds.Status.DIVERGED),
        (lambda t, y, p: jnp.sin(1e6 * t), 0.0, ds.Status.UNDECIDED),
    ],
)
def test_each_kind_of_trouble_has_its_status(function, start, status):
    with pytest.warns(ds.DynsimWarning, match=status.name.lower()):
        result = ds.simulate(ds.flow(states=["y"])(function), {"y": start}, 1000.0, max_steps=100_000)
    assert result.status == status and np.isnan(result.state.item())


def test_creeping_to_rest_never_passes_for_divergence():
    """x' = -x³ goes on until the shortest step that time can resolve is too long to be stable."""
    creeping = ds.flow(states=["x"])(lambda t, x, p: -(x**3))
    with pytest.warns(ds.DynsimWarning):
        result = ds.simulate(creeping, ds.grid({"x": np.linspace(-2, 2, 4000)}), 1e80, max_steps=2000)
    assert not (result.status == ds.Status.DIVERGED).any() and not (np.abs(result.state) > 1e-8).any()


def test_times_reached_before_a_blow_up_are_kept():
    with pytest.warns(ds.DynsimWarning):
        result = ds.simulate(blow_up, {"y": 1}, [0, 0.5, 0.9, 1.5])
    np.testing.assert_allclose(result.state[:, 0], [1, 2, 10, np.nan], rtol=1e-6)


@QUICK_ON_SIMD
def test_zero_stays_zero(engine):
    result = ds.simulate(lake, ds.points({"prey": [0, 1], "predator": [2, 0]}), 5.0, engine=engine)
    np.testing.assert_allclose(result.state, [[0, 2 * np.exp(-2)], [15 / (1 + 14 * np.exp(-4)), 0]], rtol=1e-7)


def test_zero_that_the_model_would_leave_is_pointed_out():
    immigration = ds.flow(states=["n"], positive=True)(lambda t, y, p: 1 - y)
    with pytest.warns(ds.DynsimWarning, match="'n' starts at 0"):
        assert ds.simulate(immigration, {"n": 0}, 1.0).state.item() == 0


@pytest.mark.parametrize("per_capita", [True, False])
@QUICK_ON_SIMD
def test_a_population_returns_from_below_the_smallest_float(per_capita, engine):
    def crash(t, y, p):
        return [(2 * t - 2) * 1300 * (1 if per_capita else y[0]), -1.0]

    model = ds.flow(states=["n", "clock"], positive=["n"], per_capita=per_capita)(crash)
    logs = ds.simulate(model, {"n": 1, "clock": 0}, [0, 1, 2], log=True, engine=engine).state
    np.testing.assert_allclose(logs, [[0, 0], [-1300, -1], [0, -2]], atol=1e-7)


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-6), ("float32", 1e-2)])
def test_tiny_states_keep_their_ratio(precision, error):
    chain = ds.flow(states=["a", "b"], positive=True)(lambda t, y, p: [-y[0], y[0] - 3 * y[1]])
    logs = ds.simulate(chain, {"a": 1, "b": 0.5}, 900.0, log=True, precision=precision).state
    np.testing.assert_allclose(logs, [-900, -900 + np.log(0.5)], atol=error)


def test_time_stays_accurate_in_float32():
    def orbit(t):
        return (np.cos(t) + np.sin(t)) / 2

    result = ds.simulate(driven, {"x": orbit(1e8), "omega": 1}, [1e8, 1e8 + 30], precision="float32")
    assert result.state[-1].item() == pytest.approx(orbit(1e8 + 30), abs=1e-4)


@ds.flow(states=["x", "z"], params={"on": 0.0, "height": 0.0})
def switched(t, y, p):
    return jnp.where(t > p.on, p.height, 0) - y[0], -y[1]


@pytest.mark.parametrize(("on", "height", "other"), [(3600, 1e4, 0), (100, 1, 1e-6), (10, 1, 1e-9)])
def test_a_step_input_beyond_the_resolution_of_time(on, height, other):
    result = ds.simulate(switched, {"x": 0, "z": other, "on": on, "height": height}, on + 1.0)
    assert result.state[0] == pytest.approx(height * (1 - 1 / np.e), rel=1e-6)


def test_growth_beyond_a_float_diverges_unless_logarithms_are_asked_for():
    growth = ds.flow(states=["n"], per_capita=True)(lambda t, y, p: [1.0])
    assert ds.simulate(growth, {"n": 1}, 1000.0, log=True).state.item() == pytest.approx(1000)
    assert ds.simulate(growth, {"n": 0}, 1000.0, log=True).state.item() == -np.inf
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        ds.simulate(growth, {"n": 1}, 1000.0)


def test_an_angle_is_as_accurate_after_many_turns():
    near, far = (ds.simulate(pendulum, {"theta": 1 + 2 * np.pi * n, "omega": 3}, 20.0).state.values for n in (0, 10**4))
    np.testing.assert_allclose(far - [2 * np.pi * 10**4, 0], near, atol=1e-7)


def test_max_dt_catches_a_pulse():
    pulse = ds.flow(states=["y"])(lambda t, y, p: jnp.exp(-((100 * (t - 71)) ** 2)))
    assert ds.simulate(pulse, {"y": 0}, 100.0, max_dt=0.02).state.item() == pytest.approx(np.sqrt(np.pi) / 100)


def test_maps(engine):
    result = ds.simulate(logistic, ds.grid({"x": [0.1, 0.3], "r": 4}), [0, 1, 5], engine=engine)
    exact = np.sin(np.outer(np.arcsin(np.sqrt([0.1, 0.3])), [1, 2, 32])) ** 2
    np.testing.assert_allclose(result.state[..., 0], exact, rtol=1e-12)
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        ds.simulate(logistic, {"x": 2}, 100, engine=engine)


def test_map_options():
    @ds.discrete(states=["n", "angle"], positive=["n"], per_capita=True, wrap={"angle": 1.0})
    def shrinking(t, y, p):
        return jnp.exp(-t), y[1] + 0.3

    final = ds.simulate(shrinking, {"n": 1, "angle": 0.05}, 101, log=True).state
    np.testing.assert_allclose(final, [-5050, 0.35], rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "t", "message"),
    [
        (decay, [0, 2, 1], "Sort it"),
        (decay, [], "shape"),
        (decay, np.nan, "NaN"),
        (logistic, 1.5, "whole numbers"),
        (logistic, -1, "whole"),
    ],
)
def test_bad_times(model, t, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.simulate(model, {model.states[0]: 0.5}, t)
