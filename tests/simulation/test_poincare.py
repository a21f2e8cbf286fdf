import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import STABLE_CYCLES, decay, driven, hopf, logistic, oscillator

import dynsim as ds

QUICK_ON_SIMD = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])

SINE = {"x": 0, "v": 1}


@ds.flow(states=["x"])
def drift(t, y, p):
    return 1.0


@ds.flow(states=["y"], params={"a": -6.0, "b": -2.0, "c": 2.0})
def cubic(t, y, p):
    """The derivative of (t - a)(t - b)(t - c): 3t^2 + 12t - 4 by default."""
    return (t - p.a) * (t - p.b) + (t - p.a) * (t - p.c) + (t - p.b) * (t - p.c)


@QUICK_ON_SIMD
def test_three_crossings_within_one_step(engine):
    result = ds.poincare(cubic, {"y": -120}, ds.Section.level("y", 0, "both"), count=3, t0=-8, t_max=4, engine=engine)
    np.testing.assert_allclose(result.time, [-6, -2, 2], atol=1e-8)
    assert result.found == 3 and result.status == ds.Status.OK


@given(st.floats(-7, 0), st.floats(0.01, 2), st.floats(0.01, 2), st.sampled_from(["up", "down", "both"]))
def test_close_roots_are_all_found(a, first_gap, second_gap, direction):
    roots = a + np.cumsum([0, first_gap, second_gap])
    member = {"y": np.prod(-8 - roots), **dict(zip("abc", roots, strict=True))}
    result = ds.poincare(cubic, member, ds.Section.level("y", 0, direction), t0=-8, t_max=5)
    np.testing.assert_allclose(result.time, roots[{"up": [0, 2], "down": [1], "both": [0, 1, 2]}[direction]], atol=1e-6)


@pytest.mark.parametrize("x", [0.0, 1e-17, -1e-17])
def test_a_start_on_the_section_is_no_crossing(x, engine):
    result = ds.poincare(oscillator, {"x": x, "v": 1}, ds.Section.level("x", 0, "up"), count=3, engine=engine)
    np.testing.assert_allclose(result.time, 2 * np.pi * np.arange(1, 4), rtol=1e-8)
    np.testing.assert_allclose(result.state, [[0, 1]] * 3, atol=1e-7)


def test_crossings_are_as_accurate_as_the_solver():
    result = ds.poincare(oscillator, SINE, ds.Section.level("x", 0.3, "down"), count=5, rtol=1e-13)
    np.testing.assert_allclose(result.time, np.pi - np.arcsin(0.3) + 2 * np.pi * np.arange(5), atol=1e-11)
    np.testing.assert_allclose(result.state, [[0.3, -np.sqrt(0.91)]] * 5, atol=1e-11)


def test_grazing():
    result = ds.poincare(oscillator, SINE, ds.Section.level("x", 1 - 1e-6, "both"), t_max=10)
    half = np.arccos(1 - 1e-6)
    np.testing.assert_allclose(
        result.time, np.pi / 2 + np.array([-half, half, 2 * np.pi - half, 2 * np.pi + half]), atol=1e-4
    )
    assert ds.poincare(oscillator, SINE, ds.Section.level("x", 1 + 1e-6, "both"), t_max=10).found == 0


@pytest.mark.parametrize("t_max", [None, 50.0])
def test_a_section_never_met_ends_undecided(t_max):
    with pytest.warns(ds.DynsimWarning, match="1 undecided"):
        result = ds.poincare(
            ds.models.lorenz, {"x": 1, "y": 1, "z": 1}, ds.Section.level("x", 100), count=2, t_max=t_max
        )
    assert result.found == 0 and result.status == ds.Status.UNDECIDED and result.time.isnull().all()


@QUICK_ON_SIMD
def test_minima_and_maxima_after_a_transient(engine):
    members = ds.grid({"omega": [1, 2], **SINE})
    lows = ds.poincare(oscillator, members, ds.Section.minima("x"), count=2, t0=1, transient=5, engine=engine)
    np.testing.assert_allclose(lows.time - 1, np.pi * np.array([[3.5, 5.5], [1.75, 2.75]]), rtol=1e-8)
    highs = ds.poincare(oscillator, members, ds.Section.maxima("x"), count=1, engine=engine)
    np.testing.assert_allclose(highs.state.sel(variable="x"), [[1], [0.5]], rtol=1e-7)


def test_noise_at_an_equilibrium_makes_no_extrema():
    assert ds.poincare(decay, {"y": 1}, ds.Section.minima("y"), t_max=2000).found == 0


def test_a_section_faster_than_the_state():
    section = ds.Section(lambda t, y, p: jnp.sin(5 * t / p.tau + 1), "both")
    result = ds.poincare(decay, {"y": 0}, section, t_max=100)
    np.testing.assert_allclose(result.time, (np.pi * np.arange(1, 160) - 1) / 5, atol=1e-8)


def test_curved_section_of_straight_motion():
    line = ds.flow(states=["x", "y"])(lambda t, y, p: [1.0, 0.0])
    disc = ds.Section(lambda t, y, p: jnp.hypot(*y) - 1, "both")
    np.testing.assert_allclose(ds.poincare(line, {"x": -500, "y": 0.6}, disc, count=2).time, [499.2, 500.8], rtol=1e-9)


def test_a_narrow_bump_on_straight_motion():
    bump = ds.Section(lambda t, y, p: jnp.exp(-((y - 50) ** 2)) - 0.5, "both")
    result = ds.poincare(drift, ds.sample({"x": (0, 1)}, n=50), bump, t_max=100)
    np.testing.assert_allclose(result.state[..., 0], [50 + np.sqrt(np.log(2)) * np.array([-1, 1])] * 50)


def test_a_solver_without_inner_stages_misses_nothing():
    wave = ds.Section(lambda t, y, p: jnp.cos(y) + 0.9, "both")
    result = ds.poincare(drift, {"x": 0}, wave, count=40, solver=diffrax.Heun())
    np.testing.assert_allclose(result.time[::2], np.arccos(-0.9) + 2 * np.pi * np.arange(20), rtol=1e-7)


def test_an_angle_crosses_once_in_each_turn():
    rotor = ds.flow(states=["theta"], params={"speed": 1.0}, wrap={"theta": 2 * np.pi})(lambda t, y, p: p.speed)
    result = ds.poincare(rotor, ds.grid({"theta": 0, "speed": [1, -1]}), ds.Section.level("theta", 1, "up"), t_max=300)
    np.testing.assert_array_equal(result.found, [48, 0])
    np.testing.assert_allclose(result.time[0], 1 + 2 * np.pi * np.arange(48), rtol=1e-8)
    np.testing.assert_allclose(result.state[0], 1, rtol=1e-7)


def test_level_of_a_positive_state_on_a_known_cycle():
    period, logs, _ = STABLE_CYCLES[3]
    start = {"x": np.exp(logs[0]), "y": np.exp(logs[1]), "s": 0.2}
    result = ds.poincare(ds.models.soderbacka, start, ds.Section.level("s", 0.2, "down"), count=3, log=True, rtol=1e-11)
    assert result.time[-1] == pytest.approx(period, abs=1e-7)
    np.testing.assert_allclose(result.state[-1], [*logs, np.log(0.2)], atol=1e-7)


@QUICK_ON_SIMD
def test_forced_models_are_strobed_at_each_members_own_period(engine):
    omega = np.array([1.0, 3.0])
    result = ds.poincare(driven, ds.grid({"omega": omega, "x": 0}), count=2, transient=8 * np.pi, engine=engine)
    np.testing.assert_allclose(result.time, 8 * np.pi + np.outer(2 * np.pi / omega, [1, 2]))
    np.testing.assert_allclose(result.state[..., 0], np.outer(1 / (1 + omega**2), [1, 1]), rtol=1e-7)
    assert ds.poincare(driven, {"x": 0}, t_max=3 * np.pi).found == 3


def test_a_state_beyond_a_float_has_diverged():
    growth = ds.flow(states=["n"], per_capita=True, period=500)(lambda t, y, p: 1.0)
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        np.testing.assert_allclose(ds.poincare(growth, {"n": 1}, count=2).state[:, 0], [np.exp(500), np.nan])


@pytest.mark.slow
def test_with_an_implicit_solver():
    result = ds.poincare(oscillator, SINE, ds.Section.level("x", 0, "both"), count=2, solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(result.time, [np.pi, 2 * np.pi], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.Section.level("x", 0, "upward"), "Did you mean 'up'"),
        (lambda: ds.poincare(oscillator, SINE, ds.Section.minima("X"), count=1), "Did you mean 'x'"),
        (lambda: ds.poincare(oscillator, SINE, ds.Section.minima("x")), "when to stop"),
        (lambda: ds.poincare(oscillator, SINE, count=1), "needs a section"),
        (lambda: ds.poincare(oscillator, SINE, ds.Section(lambda t, y, p: y), count=1), "one real number"),
        (lambda: ds.poincare(oscillator, SINE, ds.Section(lambda t, y, p: y[0] > 0), count=1), "changes sign"),
        (lambda: ds.poincare(oscillator, SINE, ds.Section.minima("x"), transient=5, t_max=4), "Raise it"),
        (lambda: ds.poincare(oscillator, SINE, ds.Section.minima("x"), count=10**14), "memory"),
        (lambda: ds.poincare(logistic, {"x": 0.5}, ds.Section.minima("x"), count=1), "is a map"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()


def test_an_orbit_gives_each_crossing_of_one_period_once():
    """The cycle is the circle of radius √μ, run through in 2π, and this one begins on the section."""
    model = hopf.with_params(mu=4.0)
    orbit = ds.periodic_orbit(model, [2.0, 0.0])
    result = ds.poincare(model, orbit, ds.Section.level(model.states[1], orbit.points[0, 1], "both"))
    np.testing.assert_allclose(result.state[:, 0], [2, -2], atol=1e-6)
    np.testing.assert_allclose(result.time, [0, np.pi], atol=1e-6)
    for wrong, options, message in (
        (model.with_params(mu=1.0), {}, "does not close"),
        (model, {"count": 2}, "Leave out"),
    ):
        with pytest.raises(ds.DynsimError, match=message):
            ds.poincare(wrong, orbit, ds.Section.maxima(model.states[0]), **options)


def test_a_forced_orbit_is_seen_at_whole_periods():
    """Ortega's 2T orbit, against SciPy's DOP853."""
    model = ds.models.ortega_seasonal.with_params(a0=1.1, a1=0.8, d0=-0.9, d1=0, b=0.1, f=0.1, T=np.pi)
    result = ds.poincare(model, ds.periodic_orbit(model, [0.836, 0.443], period=2 * np.pi))
    np.testing.assert_allclose(result.time, [0, np.pi], atol=1e-9)
    np.testing.assert_allclose(result.state, [[0.835900582, 0.443058695], [0.239290382, 1.25121599]], atol=1e-7)
