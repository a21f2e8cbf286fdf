"""Verner's pair, and why it is not the default."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds

QUICK_ON_SIMD = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])


@functools.cache
def trees(order):
    """Rooted trees, each as the sorted tuple of its root's subtrees."""
    if order == 1:
        return {()}
    grafts = (itertools.product(trees(size), trees(order - size)) for size in range(1, order))
    return {tuple(sorted((branch, *rest))) for branch, rest in itertools.chain(*grafts)}


def test_the_weights_meet_butchers_conditions_of_orders_eight_and_seven():
    tableau = ds.Verner8.tableau
    matrix = np.zeros((14, 14))
    for index, row in enumerate(tableau.a_lower, 1):
        matrix[index, :index] = row

    def measures(tree):
        """Its stage weights, order and density."""
        weights = np.ones(14)
        order = 1
        density = 1
        for own, size, product in map(measures, tree):
            weights = weights * (matrix @ own)
            order = order + size
            density = density * product
        return weights, order, density * order

    assert [len(trees(order)) for order in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]
    np.testing.assert_allclose(matrix.sum(axis=1)[1:], tableau.c, atol=1e-13)
    for weights, order, density in (measures(tree) for size in range(1, 9) for tree in trees(size)):
        assert tableau.b_sol @ weights == pytest.approx(1 / density, abs=1e-11)
        assert order == 8 or tableau.b_error @ weights == pytest.approx(0, abs=1e-11)


@QUICK_ON_SIMD
def test_it_solves_the_logistic_equation(engine):
    growth = ds.flow(["x"])(lambda t, x, p: x * (1 - x))
    x = np.linspace(0.01, 2, 20)
    result = ds.simulate(growth, ds.grid({"x": x}), 3.0, solver=ds.Verner8(), engine=engine)
    np.testing.assert_allclose(result.state[:, 0], x / (x + (1 - x) * np.exp(-3)), rtol=1e-8)


@ds.flow(["s", "x"], params={"c": 1.0, "w": 1.0})
def switch(t, y, p):
    return 1.0, jnp.tanh((y[0] - p.c) / p.w)


@pytest.mark.parametrize("width", [0.03, 0.001])
def test_the_default_solver_is_accurate_across_a_steep_switch(width):
    c = np.linspace(1, 4, 200)
    result = ds.simulate(switch.with_params(w=width), ds.grid({"c": c, "s": 0, "x": 0}), 5.0)
    np.testing.assert_allclose(result.state[:, 1], 5 - 2 * c, atol=1e-6)
