"""The vector functions against mpmath for accuracy, and against the C library at the extremes."""

import functools
import itertools

import jax
import mpmath
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from vectorised import RUNNABLE_TARGETS, vectorised

from dynsim.core.state_space import exp_of_state
from dynsim.engine.simd.target import Target, host

mpmath.mp.prec = 120
RANDOM = np.random.default_rng(0)


def spread(low, high):
    return RANDOM.uniform(low, high, 700)


def magnitudes(low, high, signed=True):
    return 10 ** spread(low, high) * (RANDOM.choice([-1, 1], 700) if signed else 1)


UNARY = {
    "exp": (np.exp, mpmath.exp, [spread(-745, 709.7), spread(-2, 2), magnitudes(-20, 0)]),
    "exp2": (np.exp2, lambda x: 2**x, [spread(-1070, 1023), spread(-2, 2)]),
    "expm1": (np.expm1, mpmath.expm1, [spread(-50, 709.7), spread(-2, 2), magnitudes(-300, 0)]),
    "log": (np.log, mpmath.log, [magnitudes(-320, 308, False), spread(0.5, 2), 1 + magnitudes(-15, -1)]),
    "log1p": (np.log1p, mpmath.log1p, [magnitudes(0, 308, False), spread(-1, 2), magnitudes(-300, -1)]),
    "sin": (np.sin, mpmath.sin, [spread(-10, 10), magnitudes(-300, 20), np.pi * np.arange(1, 10**6, 1499)]),
    "cos": (np.cos, mpmath.cos, [spread(-10, 10), magnitudes(-3, 20), np.pi * np.arange(0.5, 10**6, 1499)]),
    "tan": (np.tan, mpmath.tan, [spread(-10, 10), magnitudes(-30, 20)]),
    "asin": (np.arcsin, mpmath.asin, [spread(-1, 1), magnitudes(-300, 0), 1 - magnitudes(-15, 0, False)]),
    "acos": (np.arccos, mpmath.acos, [spread(-1, 1), 1 - magnitudes(-15, 0, False)]),
    "atan": (np.arctan, mpmath.atan, [spread(-3, 3), magnitudes(-300, 300)]),
    "sinh": (np.sinh, mpmath.sinh, [spread(-710.4, 710.4), spread(-2, 2), magnitudes(-300, 0)]),
    "cosh": (np.cosh, mpmath.cosh, [spread(-710.4, 710.4), spread(-2, 2)]),
    "tanh": (np.tanh, mpmath.tanh, [spread(-25, 25), spread(-1, 1), magnitudes(-300, 0)]),
    "asinh": (np.arcsinh, mpmath.asinh, [spread(-3, 3), magnitudes(-300, 308)]),
    "acosh": (np.arccosh, mpmath.acosh, [1 + magnitudes(-15, 1, False), magnitudes(0, 308, False)]),
    "atanh": (np.arctanh, mpmath.atanh, [spread(-1, 1), magnitudes(-300, 0)]),
    "logistic": (scipy.special.expit, lambda x: 1 / (1 + mpmath.exp(-x)), [spread(-700, 40), spread(-3, 3)]),
    "cbrt": (np.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), [magnitudes(-320, 308)]),
    "rsqrt": (lambda x: 1 / np.sqrt(x), lambda x: 1 / mpmath.sqrt(x), [magnitudes(-300, 300, False)]),
}
EXACT = {"sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil, "sign": np.sign, "abs": np.abs, "neg": np.negative}
BINARY = {"pow": np.power, "atan2": np.arctan2, "rem": np.fmod, "max": np.maximum, "min": np.minimum}
_SIZES = [
    0,
    5e-324,
    1e-310,
    1e-200,
    0.5,
    1,
    1.5,
    2,
    3,
    709.78,
    709.79,
    710.47,
    710.48,
    746,
    1e15 + 1,
    1e200,
    1.7e308,
    np.inf,
]
EXTREMES = np.array([np.nan, *_SIZES, *np.negative(_SIZES, dtype=float)])


@functools.cache
def compiled(name, arguments=1, target=None):
    run = vectorised(lambda row, _: getattr(lax, name)(*row), arguments, target=target)
    return lambda *columns: run(np.column_stack(columns))[:, 0]


def worst_ulps(got, exact):
    return max(abs(mpmath.mpf(g) - e) / np.spacing(abs(float(e))) for g, e in zip(got, exact, strict=True))


@pytest.mark.parametrize("target", RUNNABLE_TARGETS, ids=lambda target: target.name)
@pytest.mark.parametrize("name", UNARY)
def test_within_four_ulp(name, target):
    _, exact, ranges = UNARY[name]
    x = np.concatenate(ranges)
    assert worst_ulps(compiled(name, 1, target)(x), [exact(mpmath.mpf(value)) for value in x]) <= 4


def test_power_within_four_ulp_even_near_overflow():
    x = np.concatenate([magnitudes(-300, 300, False), spread(0.5, 2), 1 + magnitudes(-12, -1)])
    y = RANDOM.uniform(-700, 700, len(x)) / np.log(x)
    assert worst_ulps(compiled("pow", 2)(x, y), [mpmath.mpf(a) ** b for a, b in zip(x, y, strict=True)]) <= 4


def test_atan2_within_four_ulp():
    y, x = magnitudes(-3, 3), magnitudes(-3, 3)
    assert worst_ulps(compiled("atan2", 2)(y, x), list(map(mpmath.atan2, y, x))) <= 4


@pytest.mark.parametrize("name", [*UNARY, *EXACT])
def test_extremes_of_one_argument(name):
    with np.errstate(all="ignore"):
        expected = (EXACT.get(name) or UNARY[name][0])(EXTREMES)
    np.testing.assert_allclose(compiled(name)(EXTREMES), expected, rtol=1e-15, atol=1e-308 * (name == "logistic"))


@pytest.mark.parametrize("name", BINARY)
def test_extremes_of_two_arguments(name):
    x, y = np.array(list(itertools.product(EXTREMES, repeat=2))).T
    with np.errstate(all="ignore"):
        expected = BINARY[name](x, y)
    np.testing.assert_allclose(compiled(name, 2)(x, y), expected, rtol=1e-15, atol=5e-324)


@given(st.lists(st.tuples(st.floats(), st.floats()), min_size=20, max_size=60))
def test_remainder_is_exact(pairs):
    x, y = np.array(pairs).T
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(compiled("rem", 2)(x, y), np.fmod(x, y))


def test_exact_values_stay_exact():
    assert compiled("exp")([0.0]) == compiled("cos")([0.0]) == compiled("cosh")([0.0]) == 1
    assert compiled("log")([1.0]) == compiled("sin")([0.0]) == 0
    np.testing.assert_array_equal(compiled("pow", 2)([2.0, 10.0, 9.0, -2.0], [10, 5, 0.5, 5]), [1024, 1e5, 3, -32])


def test_float32_rounds_correctly():
    x = spread(-80, 80).astype(np.float32)
    run = vectorised(lambda row, _: jax.numpy.exp(row.astype("float32")), 1)
    np.testing.assert_array_equal(run(x.astype(float))[:, 0], np.exp(x.astype(float)).astype(np.float32))


@pytest.mark.parametrize(("precision", "rational"), [("float64", True), ("float64", False), ("float32", False)])
def test_a_states_exponential_is_as_good_as_its_argument(precision, rational, monkeypatch):
    """Rounding x moves eˣ by up to |x| / 2 of its own last place."""
    monkeypatch.setattr(Target, "divides_fast", rational)
    run = vectorised(lambda row, _: exp_of_state(row.astype(precision)), 1, target=host().for_precision(precision))
    limits = np.finfo(precision)
    x = np.concatenate([spread(np.log(4 * limits.tiny), np.log(limits.max / 4)), spread(-2, 2)]).astype(precision)
    errors = [abs(got / mpmath.exp(float(value)) - 1) for got, value in zip(run(x)[:, 0], x, strict=True)]
    assert (np.array(errors, float) <= (2 + np.abs(x) / 2) * limits.eps).all()
    extremes = run([0, -1e30, -np.inf, -750, 711, 1e30, np.inf, np.nan])[:, 0]
    np.testing.assert_array_equal(extremes, [1, 0, 0, 0, np.inf, np.inf, np.inf, np.nan])
