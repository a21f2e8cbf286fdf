"""What people write in models, and its derivative, against JAX's own evaluation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from vectorised import RUNNABLE_TARGETS, flattened, vectorised

from dynsim.engine.ir.graph import Unsupported

KNOTS = np.linspace(-2, 2, 40) ** 3
SHARED = np.concatenate([np.linspace(-1.5, 2, 16), KNOTS])
MATRIX = np.arange(12.0).reshape(3, 4) / 7


def index(x):
    return jnp.floor(2 * x).astype(int)


EXPRESSIONS = {
    "powers": lambda y, p: (
        y**2,
        y**-3,
        jnp.abs(y) ** 1.7,
        jnp.abs(y) ** p[3],
        2.0**y,
        y**3.0,
        jnp.square(y),
        y ** jnp.arange(4),
    ),
    "roots": lambda y, p: (jnp.sqrt(y), jnp.cbrt(y), jnp.hypot(y[0], y[1]), jnp.linalg.norm(y), jnp.reciprocal(y)),
    "logarithms": lambda y, p: (
        jnp.log(y),
        jnp.log10(y),
        jnp.log2(y),
        jnp.log1p(y),
        jnp.logaddexp(y, p[0]),
        jnp.exp2(y),
    ),
    "trigonometry": lambda y, p: (
        jnp.sin(y),
        jnp.cos(y),
        jnp.tan(y),
        jnp.arctan2(y[0], y[1]),
        jnp.arcsin(y),
        jnp.arccos(y),
        jnp.arctan(y),
        jnp.sinc(y),
    ),
    "hyperbolic": lambda y, p: (
        jnp.sinh(y),
        jnp.cosh(y),
        jnp.tanh(y),
        jnp.arcsinh(y),
        jnp.arccosh(y),
        jnp.arctanh(y),
        jnp.expm1(y),
    ),
    "activations": lambda y, p: (
        jax.nn.sigmoid(y),
        jax.nn.softplus(y),
        jax.nn.relu(y),
        jax.nn.softmax(y),
        jax.nn.logsumexp(y),
    ),
    "choices": lambda y, p: (
        jnp.where(y > 0, y, -2 * y),
        jnp.abs(y),
        jnp.sign(y),
        jnp.clip(y, -1, p[12]),
        jnp.heaviside(y, 0.5),
        jnp.copysign(p[0], y),
    ),
    "logic": lambda y, p: (
        ((y > 0) & (y < 1) | ~(y[0] >= y)) * y + jnp.any(y > 2) + jnp.all(y != 0) + jnp.sum(y > 0) + jnp.isnan(y)
    ),
    "piecewise": lambda y, p: (
        jnp.select([y < -1, y < 1], [y, y**2], 3.0),
        jnp.piecewise(y, [y < 0], [jnp.sin, jnp.cos]),
        jnp.nan_to_num(jnp.log(y)),
    ),
    "mod": lambda y, p: (
        y % 0.7,
        jnp.mod(y, -p[15]),
        jnp.fmod(y, 0.3),
        y // 0.7,
        jnp.round(y),
        jnp.trunc(y),
        jnp.ceil(y),
    ),
    "integers": lambda y, p: (
        index(y) // 3,
        index(y) % 3,
        index(y) // index(y[0]),
        index(y) ** 2,
        abs(index(y)) >> 1,
        index(y) << 2,
    ),
    "slices": lambda y, p: (
        y[::-1],
        y[1:3],
        y[::2],
        y[-1],
        y[np.array([3, 0, 0])],
        y.reshape(2, 2).T[0],
        y[None, :, None],
        jnp.split(y, [1]),
    ),
    "run-time indices": lambda y, p: (
        y[index(y[0])],
        p[index(y) + 20],
        jnp.asarray(KNOTS)[index(y)],
        jnp.take(y, index(y)),
        jnp.asarray(MATRIX)[index(y[0]), index(y[1])],
        lax.dynamic_slice(y, [index(y[1])], [2]),
    ),
    "batched indices": lambda y, p: (
        jnp.take_along_axis(jnp.outer(y, y), index(y)[:, None] % 4, 1),
        jnp.outer(y, p[:5])[:, index(y[2])],
        jnp.diag(jnp.outer(y, y)),
    ),
    "updates": lambda y, p: (
        y.at[0].set(1.0),
        jnp.empty(2).at[0].set(y[1]).at[1].set(y[0]),
        y.at[1:3].add(y[:2]),
        y.at[np.array([0, 0])].add(y[2:]),
        y.at[2].multiply(y[0]),
        y.at[-1].max(0.0),
        y.at[1].min(y[0]),
        y.at[::2].subtract(y[1]),
    ),
    "run-time updates": lambda y, p: (
        y.at[index(y[0])].set(y[1]),
        y.at[index(y)].add(y),
        lax.dynamic_update_slice(y, y[:2] ** 2, [index(y[3])]),
        jnp.outer(y, y).at[index(y[0])].set(y),
    ),
    "shapes": lambda y, p: (
        jnp.roll(y, 1),
        jnp.roll(y, -3),
        jnp.roll(y, index(y[0])),
        jnp.pad(y, (1, 2)),
        jnp.pad(y, 1, "edge"),
        jnp.tile(y, 2),
        jnp.repeat(y, 2),
        jnp.stack([y, y], 1),
        jnp.diff(y),
        jnp.diag(y),
        jnp.tril(jnp.outer(y, y)),
    ),
    "sums": lambda y, p: (
        y.sum(),
        y.prod(),
        y.mean(),
        y.max(),
        y.min(),
        y.var(),
        jnp.cumsum(y),
        jnp.cumprod(y),
        jnp.outer(y, y).sum(0),
        y[:0].sum(),
        y[y.argmax()],
        y.argmin(),
    ),
    "products": lambda y, p: (
        MATRIX @ y,
        p[:16].reshape(4, 4) @ y,
        y @ y,
        jnp.einsum("bij,bj->bi", p[:8].reshape(2, 2, 2), y.reshape(2, 2)),
        jnp.cross(y[:3], y[1:]),
        jnp.trace(jnp.outer(y, y)),
        jnp.polyval(p[:4], y),
    ),
    "interp": lambda y, p: (
        jnp.interp(y, KNOTS, np.sin(KNOTS)),
        jnp.interp(y[0], p[16:], p[:40]),
        jnp.interp(y[1], p[:4], y),
        jnp.interp(y[2], jnp.array([0, 1, 2]), jnp.array([1, 5, 2])),
    ),
    "branches": lambda y, p: (
        lax.cond(y[0] > 0, jnp.sqrt, lambda x: -x, y),
        lax.switch(index(y[1]), [jnp.sin, jnp.cos, jnp.exp], y),
    ),
    "fixed loops": lambda y, p: (
        lax.fori_loop(0, 3, lambda i, x: x * y[i] + 1, y),
        lax.scan(lambda c, x: (c * p[0] + x, c), y[0], y, reverse=True),
    ),
    "wrappers": lambda y, p: (
        jax.jit(jnp.sin)(y),
        jax.checkpoint(jnp.cos)(y),
        lax.stop_gradient(y),
        jax.grad(lambda x: jnp.sum(x[1:] * jnp.cos(x[:-1])))(y),
        jax.vmap(lambda x: x * y)(y),
    ),
}


def with_derivative(expression):
    flat = flattened(expression)
    return lambda row, p: jax.jvp(lambda y: flat(y, p), (row[:4],), (row[4:],))


def assert_same_as_jax(function, rows, target=None):
    expected = jax.jit(jax.vmap(flattened(function), (0, None)))(rows, SHARED)
    np.testing.assert_allclose(
        vectorised(function, rows.shape[1], SHARED, target)(rows), expected, rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_derivatives(name):
    assert_same_as_jax(with_derivative(EXPRESSIONS[name]), np.random.default_rng(1).uniform(-3, 3, (61, 8)))


@pytest.mark.parametrize("target", RUNNABLE_TARGETS, ids=lambda target: target.name)
@pytest.mark.parametrize("name", ["choices", "interp", "sums", "mod", "run-time indices"])
def test_values_at_nan_and_infinity(name, target):
    rows = np.random.default_rng(2).choice([np.nan, np.inf, -np.inf, 0.0, 1.0, -2.5], (61, 4))
    assert_same_as_jax(EXPRESSIONS[name], rows, target)


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a - 0.5 * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.sin(a) * jnp.exp(-b * b),
    lambda a, b: jnp.where(a > b + 0.123, a, jnp.tanh(b)),
    lambda a, b: jnp.roll(a, 1) + b[::-1],
    lambda a, b: a.at[1].add(b.sum()),
    lambda a, b: jnp.maximum(a, b + 0.123),
]
LEAVES = [lambda y, p: y, lambda y, p: p[:4], lambda y, p: jnp.arange(4.0) / 3, lambda y, p: jnp.full(4, y[2])]


def combined(operation, left, right):
    return lambda y, p: operation(left(y, p), right(y, p))


@settings(max_examples=15)
@given(
    st.recursive(
        st.sampled_from(LEAVES),
        lambda inner: st.builds(combined, st.sampled_from(OPERATIONS), inner, inner),
        max_leaves=12,
    ),
    st.integers(1, 40),
)
def test_random_expressions(expression, count):
    assert_same_as_jax(with_derivative(expression), np.random.default_rng(count).uniform(-1, 1, (count, 8)))


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda y, p: jnp.sort(y), "'sort'"),
        (lambda y, p: jax.scipy.special.gammaln(y), "'lgamma'"),
        (lambda y, p: lax.while_loop(lambda x: x < 5, lambda x: x + 1, y[0]), "'while'"),
        (lambda y, p: jnp.abs(y + 1j), "complex"),
        (lambda y, p: y.at[0].apply(jnp.sin), "'scatter'"),
    ],
)
def test_anything_else_is_named(function, named):
    with pytest.raises(Unsupported, match=named):
        vectorised(function, 4)
