"""Quotients that are 0/0 at one point have their limit there, and their derivatives."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import exprel

import dynsim as ds
from dynsim.core.system import System

FORMS = {
    "textbook": (lambda v, m, k: 0.1 * (v + 40) / (1 - m.exp(-(v + 40) / 10)), -40),
    "of 1952": (lambda v, m, k: 0.01 * (10 - v) / (m.exp((10 - v) / 10) - 1), 10),
    "multiplied out": (lambda v, m, k: (2.5 - 0.1 * v) / (m.exp(2.5 - 0.1 * v) - 1), 25),
    "half multiplied out": (lambda v, m, k: (0.01 * v + 0.55) / (1 - m.exp(-(v + 55) / 10)), -55),
    "with parameters": (lambda v, m, k: k * (v - k) / (1 - m.exp((k - v) / (2 * k))), 3),
    "numerator last": (lambda v, m, k: 0.32 / (1 - m.exp(-0.25 * (v + 54))) * (v + 54), -54),
    "Goldman's current": (lambda v, m, k: k * v * (2 - 5 * m.exp(-v / 13)) / (1 - m.exp(-v / 13)), 0),
    "upside down": (lambda v, m, k: (1 - m.exp(-k * v)) / v, 0),
    "expm1": (lambda v, m, k: v / m.expm1(v), 0),
    "a power": (lambda v, m, k: v / (2**v - 1), 0),
    "sinc squared": (lambda v, m, k: m.sin(k * v) ** 2 / v**2, 0),
    "versine": (lambda v, m, k: (1 - m.cos(v)) / v**2, 0),
    "sinh": (lambda v, m, k: (v - 1) / m.sinh(v - 1), 1),
    "tanh": (lambda v, m, k: m.tanh(k * v) / v, 0),
    "logarithm": (lambda v, m, k: m.log(1 + v / k) / v, 0),
}


def mended(form):
    system = System.of(ds.flow(["v"], params={"k": 3.0})(lambda t, y, p: form(y[0], jnp, p.k)))
    return lambda v: system.call(0.0, jnp.array([v]), {"k": 3.0})[0]


@pytest.mark.parametrize("name", FORMS)
def test_the_value_and_two_derivatives_are_accurate_at_and_near_the_point(name):
    (form, point), function = FORMS[name], mended(FORMS[name][0])
    derivatives = jax.jit(lambda v: (function(v), jax.grad(function)(v), jax.jacfwd(jax.grad(function))(v)))
    for offset in (0, 1e-13, -1e-8, 1e-4, -0.009, 0.03, 0.33, -1.7):
        with mpmath.workdps(120):
            place = mpmath.mpf(point + offset) + (offset == 0 or abs(offset) < 1e-6) * mpmath.mpf("1e-30")
            exact = [
                mpmath.diff(lambda v: _in_decimals(form, v), place, order, h=mpmath.mpf("1e-35")) for order in range(3)
            ]
        np.testing.assert_allclose(derivatives(point + offset + 0.0), np.array(exact, float), rtol=1e-9, atol=1e-11)


class _Decimal(mpmath.mpf):
    """Takes a float that it meets for the decimal that was typed, so that 0.1 × 25 is 2.5."""

    def _with(operation):
        def method(self, other):
            other = mpmath.mpf(repr(other)) if isinstance(other, float) else mpmath.mpf(other)
            return _Decimal(operation(mpmath.mpf(self), other))

        return method

    __mul__ = __rmul__ = _with(lambda a, b: a * b)
    __add__ = __radd__ = _with(lambda a, b: a + b)
    __rsub__ = _with(lambda a, b: b - a)


def _in_decimals(form, v):
    return mpmath.mpf(form(_Decimal(v), mpmath, 3))


@settings(max_examples=8)
@given(st.floats(-3, 3).filter(lambda v: abs(v) > 0.2), st.integers(0, 2**20))
def test_away_from_the_point_no_random_expression_changes(v, seed):
    def form(v, m, k):
        generator = np.random.default_rng(seed)
        pool = [v, k, v + 4, 0.5 * v]
        for _ in range(8):
            a, b = (pool[index] for index in generator.integers(len(pool), size=2))
            options = (
                a * b,
                a / (b * b + 1),
                a - 2 * b,
                a / (1 - m.exp(-v / k)),
                m.sin(0.1 * a) / v,
                m.tanh(a) * b / a,
            )
            pool.append(options[generator.integers(len(options))])
        return sum(pool)

    with np.errstate(all="ignore"):
        expected = form(np.float64(v), np, 3.0)
    if np.isfinite(expected):
        assert jax.jit(mended(form))(v) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_sigmoid_that_overflows_beside_the_quotient_does_no_harm():
    form = mended(lambda v, m, k: (1 + 2 / (1 + m.exp(v / 0.01))) * v / (1 - m.exp(-v)))
    np.testing.assert_allclose([form(10.0), form(0.0)], [1 / exprel(-10), 2], rtol=1e-13)


def test_a_true_pole_stays_one():
    assert np.isinf(mended(lambda v, m, k: (v + 41) / (1 - m.exp(-(v + 40) / 10)))(-40.0))


def test_vectors_and_jitted_helpers_are_mended_too():
    helper = jax.jit(lambda v, slope: v / (1 - jnp.exp(-v / slope)))
    system = System.of(ds.flow(["a", "b"], params={"k": 3.0})(lambda t, y, p: helper(y, p.k)))
    np.testing.assert_allclose(system.call(0.0, jnp.array([0.0, 1.0]), {"k": 3.0}), 3 / exprel(-np.array([0, 1]) / 3))


def _neuron(y, current, m, opening):
    V, M, h, n = y
    am, bm = opening(V, 0.1, 40), 4 * m.exp(-(V + 65) / 18)
    ah, bh = 0.07 * m.exp(-(V + 65) / 20), 1 / (1 + m.exp(-(V + 35) / 10))
    an, bn = opening(V, 0.01, 55), 0.125 * m.exp(-(V + 65) / 80)
    dV = current - 120 * M**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.4)
    return dV, am * (1 - M) - bm * M, ah * (1 - h) - bh * h, an * (1 - n) - bn * n


@ds.flow(states=["V", "m", "h", "n"], params={"I": 0.0})
def hodgkin_huxley(t, y, p):
    return _neuron(y, p.I, jnp, lambda V, rate, shift: rate * (V + shift) / (1 - jnp.exp(-(V + shift) / 10)))


@pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_neuron_that_starts_on_the_points(engine):
    def field(t, y):
        return _neuron(y, 0, np, lambda V, rate, shift: 10 * rate / exprel(-(V + shift) / 10))

    result = ds.simulate(hodgkin_huxley, ds.grid({"V": [-55, -40], "m": 0.05, "h": 0.6, "n": 0.32}), 5.0, engine=engine)
    exact = [
        solve_ivp(field, (0, 5), [V, 0.05, 0.6, 0.32], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1] for V in (-55, -40)
    ]
    np.testing.assert_allclose(result.state, exact, rtol=1e-6)


@pytest.mark.slow
def test_the_neurons_cycles_pass_their_three_folds():
    """Rinzel and Miller (1980)."""
    rest = ds.continuation(hodgkin_huxley, [-65, 0.053, 0.596, 0.318], "I", (0, 200))
    cycles = ds.continuation(hodgkin_huxley, rest.special[0], "I", (0, 200))
    folds = [point.params["I"] for point in cycles.special if point.kind == "cycle_fold"]
    np.testing.assert_allclose([*folds, cycles.ends[1].params["I"]], [7.846, 7.922, 6.264, 154.526], atol=1e-3)


LEAVES_ITS_DOMAIN = ds.flow(["x", "y"])(lambda t, u, p: (-1.0, jnp.sqrt(u[0] - 2) - u[1]))


@pytest.mark.parametrize(
    ("verb", "place"),
    [
        (lambda model, start: ds.simulate(model, start, 5.0), "t = 1, "),
        (lambda model, start: ds.lyapunov(model, start, 5.0), "t = 1, "),
        (ds.basins, "t = 1, "),
        (ds.scan, "t = 1, "),
    ],
)
def test_a_nan_is_traced_to_its_state_and_place(verb, place):
    with pytest.warns(ds.DynsimWarning, match=f"rate of 'y' to be NaN just beyond {place}x = 2, y = "):
        verb(LEAVES_ITS_DOMAIN, {"x": 3, "y": 0})


def test_a_maps_nan_is_traced_too():
    model = ds.discrete(["x"], params={"k": 0.0})(lambda t, x, p: jnp.log(x) + p.k)
    with pytest.warns(ds.DynsimWarning, match="next value of 'x' to be NaN at t = 1, x = -0.693147, k = 0"):
        ds.simulate(model, ds.grid({"k": [3, 0], "x": 0.5}), 9)
