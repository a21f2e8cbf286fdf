import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dynsim.numerics.multipliers import graded_log_eigenvalues, log_eigenvalues, multipliers_from


def disguised(triangles, seed):
    """Factors whose product is similar to that of `triangles`."""
    bases = np.linalg.qr(np.random.default_rng(seed).normal(size=triangles.shape))[0]
    return np.roll(bases, -1, axis=0) @ triangles @ bases.transpose(0, 2, 1)


@given(st.lists(st.integers(-8, 4), min_size=1, max_size=5, unique=True), st.integers(1, 200), st.integers(0, 1000))
def test_eigenvalues_of_any_size_keep_their_relative_accuracy(rates, count, seed):
    size = len(rates)
    coupling = np.triu(np.random.default_rng(seed).uniform(-1, 1, (count, size, size)), 1)
    triangles = np.exp(sorted(rates, reverse=True))[:, None] * (np.eye(size) + coupling)
    logs = log_eigenvalues(disguised(triangles, seed))
    np.testing.assert_allclose(logs, count * np.sort(rates)[::-1], atol=1e-7)


def test_complex_pair_beside_a_tiny_negative_eigenvalue():
    turn = np.array([[np.cos(0.01), -np.sin(0.01), 1], [np.sin(0.01), np.cos(0.01), 1], [0, 0, -0.1]])
    multipliers = multipliers_from(log_eigenvalues(disguised(np.tile(turn, (101, 1, 1)), 0)))
    np.testing.assert_allclose(multipliers, [np.exp(1.01j), np.exp(-1.01j), -1e-101], rtol=1e-10)
    assert multipliers[2].imag == 0


@given(st.lists(st.integers(-40, 5), min_size=1, max_size=4, unique=True), st.integers(0, 1000))
def test_a_graded_triangle_has_its_growth_as_log_eigenvalues(rates, seed):
    growth = 3.0 * np.sort(rates)[::-1]
    size = len(growth)
    mixing = np.eye(size) + np.triu(np.random.default_rng(seed).uniform(-1, 1, (size, size)), 1)
    np.testing.assert_allclose(graded_log_eigenvalues(growth[None], mixing[None])[0], growth, atol=1e-9)
