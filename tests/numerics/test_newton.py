from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynsim.numerics.newton import LineSearch, natural_merit, newton, newton_states, residual_merit, truncated_inverse

close = np.testing.assert_allclose
SEEDS = st.integers(0, 1000)


@dataclass
class Problem:
    linearised: Callable

    def inverted(self, matrices):
        return truncated_inverse(matrices, 1e-10)

    def moved(self, x, steps, damping, members):
        return x + damping[:, None] * steps


def scalar(function, derivative):
    return Problem(lambda x, members: (function(x, members), derivative(x)[..., None]))


def linear(matrix, target):
    return Problem(lambda x, members: (x @ matrix.T - target, np.tile(matrix, (len(x), 1, 1))))


def factors(rows, columns, rank, seed):
    """Orthonormal columns on both sides, and singular values between 0.5 and 2."""
    generator = np.random.default_rng(seed)
    left = np.linalg.qr(generator.normal(size=(rows, rank))).Q
    right = np.linalg.qr(generator.normal(size=(columns, rank))).Q
    return left, generator.uniform(0.5, 2, rank), right


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=8))
def test_each_member_gets_its_own_square_root(roots):
    squares = np.square(roots)[:, None]
    problem = scalar(lambda x, members: x**2 - squares[members], lambda x: 2 * x)
    close(newton(problem, 1 + squares, 1e-14, 60).x[:, 0], roots, rtol=1e-11)


@pytest.mark.parametrize("merit", [natural_merit, residual_merit])
@given(start=st.floats(-30, 30))
def test_damping_tames_the_arctangent_whose_full_steps_diverge(merit, start):
    problem = scalar(lambda x, members: np.arctan(x), lambda x: 1 / (1 + x**2))
    states = list(newton_states(problem, np.array([[start]]), 1e-13, 100, LineSearch(merit)))
    assert abs(states[-1].x[0, 0]) < 1e-12
    residuals = np.array([state.residual[0] for state in states])
    assert (np.diff(residuals) <= 0).all()
    assert (np.diff(residuals) < 0).tolist() == [state.improved[0] for state in states[1:]]


@given(st.integers(1, 4), st.integers(0, 3), SEEDS)
def test_more_equations_than_unknowns_give_the_least_squares_solution(unknowns, surplus, seed):
    left, values, right = factors(unknowns + surplus, unknowns, unknowns, seed)
    target = np.arange(unknowns + surplus) + 1.0
    ends = newton(linear(left * values @ right.T, target), np.zeros((1, unknowns)), 1e-12, 5)
    close(ends.x[0], right @ (left.T @ target / values), atol=1e-12)


@given(st.floats(0.2, 5), st.floats(-3, 3))
def test_a_family_of_roots_is_met_at_its_nearest_point(radius, angle):
    circle = Problem(lambda x, members: (np.square(x).sum(axis=1, keepdims=True) - 1, 2 * x[:, None]))
    direction = np.array([[np.cos(angle), np.sin(angle)]])
    close(newton(circle, radius * direction, 1e-14, 40).x, direction, atol=1e-12)


def test_a_member_without_a_root_or_a_value_keeps_its_residual_and_spares_the_others():
    offsets = np.array([[1.0], [np.nan], [-4.0]])
    problem = scalar(lambda x, members: x**2 + offsets[members], lambda x: 2 * x)
    ends = newton(problem, np.full((3, 1), 3.0), 1e-14, 100)
    assert ends.residual[0] >= 1
    assert ends.residual[1] == ends.step[1] == np.inf
    assert ends.x[2, 0] == pytest.approx(2)


@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 2), SEEDS)
def test_the_truncated_inverse_inverts_the_singular_values_that_count(rows, columns, lost, seed):
    left, values, right = factors(rows, columns, max(min(rows, columns) - lost, 1), seed)
    (inverse,) = truncated_inverse((left * values @ right.T)[None], 1e-10)
    close(inverse, right / values @ left.T, atol=1e-12)
