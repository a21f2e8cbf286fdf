import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import mathieu_a, mathieu_b
from systems import ORTEGA_STATES, VISWANATH, clock, driven, hopf, logistic

import dynsim as ds
from dynsim import models

close = np.testing.assert_allclose
AT_REST = {"y": 0, "v": 0}


@pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])
def test_mathieus_tongues(engine):
    a, q = np.linspace(-2.01, 10, 70), np.linspace(0.05, 5, 40)
    chart = ds.floquet(models.mathieu, ds.grid({"a": a, "q": q, **AT_REST}), engine=engine)
    bounded = sum((mathieu_a(n, q) < a[:, None]) & (a[:, None] < mathieu_b(n + 1, q)) for n in range(5))
    assert (chart.unstable == (bounded == 0)).all() and not chart.stable.any()
    close(chart.log_multipliers.real.sum("multiplier"), 0, atol=1e-8)


def test_mathieus_traces_from_a_start_that_is_not_at_rest():
    members = ds.points({"a": [0.4, 0.7, 1, 1, 2], "q": [0.15, 0.15, 0.15, 0.4, 0.5], "y": 1, "v": 0.5})
    chart = ds.floquet(models.mathieu, members)
    traces = [-0.893575790548, -1.81149355478, -2.05548060477, -2.39296856945, -0.797128628432]
    close(chart.multipliers.sum("multiplier"), traces, atol=1e-8)
    close(chart.state, 0, atol=1e-8)


def test_lyapunovs_constant_is_nearly_reached_by_a_pulse():
    hill = models.hill(lambda t, p: jnp.where(t % 1 < 0.01, p.area / 0.01, 0), 1.0, params={"area": 4.02683655986})
    assert ds.floquet(hill, AT_REST).multipliers.sum() == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize("name", ORTEGA_STATES)
def test_ortegas_states(name):
    model, laps, state, multipliers = ORTEGA_STATES[name]
    result = ds.floquet(model, dict(zip("uv", np.round(state, 2), strict=True)), crossings=laps)
    close([result.state, result.multipliers], [state, multipliers], atol=1e-7)
    assert result.stable == (name != "unstable") and result.unstable == (name == "unstable")


@pytest.mark.slow
def test_ortegas_criterion_is_sufficient_and_not_necessary():
    ranges = {"a1": (0, 1), "d1": (0, 1), "T": (0.5, 3.5)}
    model = models.ortega_seasonal.with_params(a0=1.1, d0=-0.9, b=0.1, f=0.1)
    chart = ds.floquet(model, ds.sample({**ranges, "u": 1, "v": 1}, n=2000))
    holds = models.ortega_criterion(model, **{name: chart[name] for name in ranges}).holds
    assert chart.stable[holds].all() and chart.stable[~holds].any() and chart.unstable.any()
    close(chart.log_multipliers.real.sum("multiplier"), -0.2 * chart["T"], atol=1e-7)
    close(chart.period, chart["T"])


def test_cycles_of_an_unforced_flow_keep_tiny_multipliers():
    mu = np.array([0.01, 0.25, 4, 100])
    chart = ds.floquet(hopf, ds.points({"mu": mu, "x": 1.1 * np.sqrt(mu), "y": 0}))
    close(chart.log_multipliers[:, 0], -4 * np.pi * mu, rtol=1e-7)
    close(chart.period, 2 * np.pi)
    assert chart.stable.all() and (chart.trivial_error < 1e-7).all()


@pytest.mark.parametrize(("x", "y", "period", "multipliers"), VISWANATH)
def test_viswanaths_orbits(x, y, period, multipliers):
    result = ds.floquet(models.lorenz, {"x": round(x, 2), "y": round(y, 2), "z": 27}, round(period, 2))
    close([result.period, *result.multipliers], [period, *multipliers], rtol=1e-6)


@pytest.mark.slow
def test_more_than_two_multipliers():
    rates = np.array([0.5, -3, -200])
    mixing = np.random.default_rng(1).normal(size=(3, 3))
    matrix = mixing @ np.diag(rates) @ np.linalg.inv(mixing)
    model = ds.flow(["x", "y", "z"], period=2 * np.pi)(lambda t, y, p: matrix @ y + jnp.sin(t))
    close(ds.floquet(model, {"x": 0, "y": 0, "z": 0}).log_multipliers, 2 * np.pi * rates, rtol=1e-7)


@pytest.mark.slow
def test_invasion_changes_sign_along_a_boundary_cycle():
    members = ds.grid({"beta2": 8.85660294963 + np.array([-1e-4, 1e-4]), "u": 0.4, "v1": 0.3, "v2": 0})
    chart = ds.floquet(models.two_predators, members, transient=50)
    assert chart.stable.values.tolist() == [True, False] and chart.unstable[1] and not chart.state[:, 2].any()


def test_maps():
    r = np.array([3.1, 1 + 5**0.5, 3.6])
    chart = ds.floquet(logistic, ds.points({"r": r, "x": [0.56, 0.5, 0.41]}), 2)
    close(chart.multipliers[:, 0], 4 + 2 * r - r**2, atol=1e-7)
    assert ds.floquet(models.henon, {"x": 0.6, "y": 0.2}).multipliers.prod() == pytest.approx(-0.3)


@pytest.mark.slow
def test_switching_enters_the_multipliers():
    result = ds.floquet(clock, {"x": 3, "v": 0}, transient=30)
    close(result.multipliers, ds.periodic_orbit(clock, [3, 0]).multipliers, rtol=1e-3)
    assert result.stable


@pytest.mark.parametrize("period", [None, 6.0])
def test_a_member_without_an_orbit_gets_neither_an_iterate_nor_an_equilibrium(period):
    with pytest.warns(ds.DynsimWarning, match="3 undecided"):
        chart = ds.floquet(hopf, ds.grid({"mu": [-0.1, 0.25], "x": [0, 0.5], "y": 0}), period)
    assert chart.period.notnull().values.tolist() == chart.stable.values.tolist() == [[False, False], [False, True]]
    assert chart.multipliers[0].isnull().all() and not chart.unstable.any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": 4.5}, "whole multiple"),
        ({"period": np.pi, "crossings": 2}, "already says"),
        ({"section": ds.Section.maxima("x")}, "Leave `section` out"),
        ({"precision": "float32"}, "float64"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(ds.DynsimError, match=words):
        ds.floquet(driven, {"x": 0}, **options)


def test_a_period_that_only_the_defaults_satisfy_is_refused():
    model = ds.flow(["x"], params={"w": 1.0}, period=2 * np.pi)(lambda t, x, p: jnp.cos(p.w * t) - x)
    with pytest.raises(ds.DynsimError, match="does not repeat"):
        ds.floquet(model, ds.grid({"w": np.linspace(1, 2, 11), "x": 0}))
