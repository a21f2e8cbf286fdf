"""Lyapunov exponents."""

import functools

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import COMPETITIONS, STIFF, STIFF_CYCLES, blow_up, clock, decay, driven, hopf, logistic

import dynsim as ds
from dynsim import models

close = np.testing.assert_allclose
LORENZ_START = {"x": 1, "y": 1, "z": 1}
LINEAR = ds.flow(["x", "y", "z"], params={"A": np.eye(3)})(lambda t, y, p: p.A @ y)


@pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])
def test_lorenz(engine):
    result = ds.lyapunov(models.lorenz, LORENZ_START, t=5000, transient=20, engine=engine)
    close(result.exponents, [0.9056, 0, -14.5723], atol=0.01)
    assert result.exponents.sum() == pytest.approx(-41 / 3, abs=1e-6) and result.status == ds.Status.OK


def test_the_error_matches_the_scatter_between_members():
    starts = ds.sample({"x": (1, 2), "y": (1, 2), "z": 20}, n=128)
    result = ds.lyapunov(models.lorenz, starts, t=1000, transient=50, count=1)
    assert result.exponents.shape == (128, 1) and result.exponents.mean() == pytest.approx(0.9056, abs=0.002)
    assert 0.7 < result.error.mean() / result.exponents.std() < 2


def test_henon(engine):
    exponents = ds.lyapunov(models.henon, {"x": 0.1, "y": 0.1}, 200_000, engine=engine).exponents
    assert exponents[0] == pytest.approx(0.42, abs=0.005) and exponents.sum() == pytest.approx(np.log(0.3))


def test_a_contraction_that_underflows():
    contraction = ds.flow(["x", "y"])(lambda t, y, p: -y)
    close(ds.lyapunov(contraction, {"x": 1, "y": 1}, t=10_000, transient=0).exponents, [-1, -1], rtol=1e-7)


@pytest.mark.parametrize("tau", [1e-10, 1e10])
def test_no_time_scale_is_built_in(tau):
    close(ds.lyapunov(decay, {"y": 1, "tau": tau}, 100 * tau).exponents, [-1 / tau], rtol=1e-7)


@given(st.integers(0, 10_000))
def test_a_linear_flow_has_the_real_parts_of_its_eigenvalues(seed):
    matrix = np.random.default_rng(seed).normal(size=(3, 3))
    result = ds.lyapunov(LINEAR.with_params(A=matrix), {"x": 0, "y": 0, "z": 0}, 4000)
    close(result.exponents, np.sort(np.linalg.eigvals(matrix).real)[::-1], atol=2e-3)


def test_the_first_exponents_are_the_largest_whatever_the_order_of_the_states():
    model = LINEAR.with_params(A=np.diag([-3.0, -1, -2]))
    close(ds.lyapunov(model, {"x": 1, "y": 0, "z": 0}, 500, count=2).exponents, [-1, -2], rtol=1e-6)


def test_a_cycle_and_a_forced_flow():
    mu = np.array([0.1, 1, 4])
    close(ds.lyapunov(hopf, ds.grid({"mu": mu, "x": 1, "y": 0}), 1000).exponents, np.outer(mu, [0, -2]), atol=1e-6)
    close(ds.lyapunov(driven, {"x": 0}, 50).exponents, [-1], rtol=1e-7)


def test_forcing_need_not_be_periodic():
    model = ds.flow(["x"])(lambda t, x, p: -x * jnp.sin(t) ** 2 + jnp.cos(2**0.5 * t))
    close(ds.lyapunov(model, {"x": 0}, 100 * np.pi).exponents, [-0.5], rtol=1e-6)


@pytest.mark.slow
def test_states_of_very_different_sizes():
    scale = np.array([1e6, 1, 1e-6])
    scaled = ds.flow(["x", "y", "z"])(lambda t, y, p: scale * models.lorenz(t, y / scale))
    close(ds.lyapunov(scaled, {"x": 1e6, "y": 0, "z": 0}, 5000).exponents, [0.9056, 0, -14.5723], atol=0.01)


X_WINS = COMPETITIONS["x wins"][0]
X_WINS_BY_TOTALS = ds.flow(["x", "y"], positive=True)(lambda t, y, p: y * X_WINS(t, y))


@pytest.mark.parametrize("model", [X_WINS, X_WINS_BY_TOTALS], ids=["per capita", "totals"])
@pytest.mark.parametrize("rival", [0, 1])
def test_a_species_that_dies_out_or_is_missing_counts_by_its_size(model, rival):
    close(ds.lyapunov(model, {"x": 0.1, "y": rival}, 3000).exponents, [-0.5, -1], rtol=1e-6)
    close(ds.lyapunov(model, {"x": 0.1, "y": rival}, 3000, count=1).exponents, [-0.5], rtol=1e-6)


@pytest.mark.slow
def test_a_cycle_whose_populations_underflow():
    period, logs, leading, last = STIFF_CYCLES[3]
    start = dict(zip("xys", np.exp(logs), strict=True))
    exponents = ds.lyapunov(STIFF, start, 16 * period, 8 * period, rtol=1e-11).exponents
    close(exponents * period, [0, np.log(leading), last], atol=1e-3)


def test_switching_enters_the_exponents():
    orbit = ds.periodic_orbit(clock, [3, 0])
    exponents = ds.lyapunov(clock, {"x": 3, "v": 0}, 160 * orbit.period, 200).exponents
    close(exponents, [0, orbit.log_multipliers[0].real / orbit.period], atol=1e-4)


def test_a_relay_oscillators_jumps_change_its_contraction():
    """Each crossing of x = 0 scales areas by the ratio of the normal speeds, which no Jacobian shows."""
    relay = ds.flow(["x", "y"])(lambda t, s, p: [s[1] + 0.3 * jnp.sign(s[0]) - 0.5 * s[0], -s[0]])
    orbit = ds.periodic_orbit(relay, [0.01, 1])
    height = orbit.points[:, 1].max()
    expected = -0.5 + 2 * np.log((height + 0.3) / (height - 0.3)) / orbit.period
    close(ds.lyapunov(relay, {"x": 0.5, "y": 1}, 160 * orbit.period, 200).exponents, [0, expected], atol=2e-3)


def test_maps_that_lose_a_direction():
    assert ds.lyapunov(logistic.with_params(r=2), {"x": 0.5}, 100).exponents == -np.inf
    assert ds.lyapunov(models.henon.with_params(b=0), {"x": 0.1, "y": 0}, 1000).exponents[1] == -np.inf
    # A tangent that the critical point wipes out during the transient grows again.
    close(ds.lyapunov(logistic.with_params(r=3.2), {"x": 0.5}, 1000).exponents, [np.log(0.16) / 2])


@pytest.mark.slow
def test_implicit_solver_and_float32():
    close(ds.lyapunov(decay, {"y": 1}, 10, solver=diffrax.Kvaerno3(), rtol=1e-7).exponents, [-1], rtol=1e-5)
    close(ds.lyapunov(hopf, {"x": 1, "y": 0}, 1000, precision="float32").exponents, [0, -0.5], atol=1e-4)


def test_a_member_that_diverges_has_no_exponents_and_leaves_the_others_alone():
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        result = ds.lyapunov(blow_up, ds.points({"y": [1, -1]}), 9, 0)
    close(result.exponents[:, 0], [np.nan, -2 * np.log(10) / 9], rtol=1e-6)
    assert result.exponents[1] == ds.lyapunov(blow_up, {"y": -1}, 9, 0).exponents


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (decay, {}, "needs the time"),
        (decay, {"t": -1}, "above zero"),
        (decay, {"t": 1, "transient": -1}, "0 or more"),
        (decay, {"t": 1, "count": 2}, "Lower `count`"),
        (logistic, {"t": 1.5}, "counts iterates"),
    ],
)
def test_mistakes(model, options, words):
    with pytest.raises(ds.DynsimError, match=words):
        ds.lyapunov(model, dict.fromkeys(model.states, 0.3), **options)


@functools.cache
def clock_exponents(jump):
    model = ds.flow(["x", "v"])(lambda t, y, p: [y[1], -y[0] - 0.2 * y[1] + 0.5 * jump(y[1]) - 0.3 * jump(y[0])])
    return ds.lyapunov(model, {"x": 1.0, "v": 1.0}, 500).exponents


@pytest.mark.parametrize("sign", [lambda v: v / jnp.abs(v), lambda v: v / jnp.sqrt(v * v), lambda v: abs(v) / v])
def test_a_jump_may_be_written_as_a_quotient(sign):
    # The jump with v adds to the divergence, -0.2, which is all that the variational equations see.
    close(clock_exponents(sign), clock_exponents(jnp.sign), atol=1e-3)


@pytest.mark.slow
def test_a_fast_state_does_not_hide_the_jump_of_a_slow_one():
    @ds.flow(["x", "turn"], period=2 * np.pi, wrap={"turn": 1.0})
    def with_a_rotor(t, y, p):
        return [-0.1 * y[0] + 0.03 * jnp.sign(y[0]) + 0.3 * jnp.cos(t), 3000.0]

    alone = ds.flow(["x"], period=2 * np.pi)(lambda t, y, p: with_a_rotor.function(t, y, p)[0])
    expected = ds.periodic_orbit(alone, [0.0]).log_multipliers[0].real / (2 * np.pi)
    exponents = ds.lyapunov(with_a_rotor, {"x": 0.01, "turn": 0}, 100 * np.pi, 100 * np.pi).exponents
    close(exponents, [0, expected], atol=2e-3)


def test_a_species_that_a_map_rounds_to_zero_has_its_rate_of_decline():
    @ds.discrete(["host", "wasp"], positive=True)
    def parasitoid(t, y, p):
        spared = jnp.exp(-y[1])
        return [y[0] * jnp.exp(0.5 * (1 - y[0])) * spared, 0.4 * y[0] * (1 - spared)]

    close(ds.lyapunov(parasitoid, {"host": 1, "wasp": 0.1}, 2000).exponents, np.log([0.5, 0.4]), atol=1e-3)


def test_a_slow_decline_under_large_swings():
    swings = ds.flow(["x"], per_capita=True, period=2 * np.pi)(lambda t, y, p: -0.01 + 3 * jnp.sin(t))
    close(ds.lyapunov(swings, {"x": 1}, 60 * np.pi, 0).exponents, [-0.01], atol=1e-6)
