"""Verner's pair, and when it is the default."""

import functools
import itertools

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds
from dynsim.engine.verner import Verner8


@functools.cache
def trees(order):
    """Rooted trees, each as the sorted tuple of its root's subtrees."""
    if order == 1:
        return {()}
    grafts = (itertools.product(trees(size), trees(order - size)) for size in range(1, order))
    return {tuple(sorted((branch, *rest))) for branch, rest in itertools.chain(*grafts)}


def test_the_weights_meet_butchers_conditions_of_orders_eight_and_seven():
    tableau, matrix = Verner8.tableau, np.zeros((14, 14))
    for index, row in enumerate(tableau.a_lower, 1):
        matrix[index, :index] = row

    def measures(tree):
        """Its stage weights, order and density."""
        weights, order, density = np.ones(14), 1, 1
        for own, size, product in map(measures, tree):
            weights, order, density = weights * (matrix @ own), order + size, density * product
        return weights, order, density * order

    assert [len(trees(order)) for order in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]
    np.testing.assert_allclose(matrix.sum(axis=1)[1:], tableau.c, atol=1e-13)
    for weights, order, density in (measures(tree) for size in range(1, 9) for tree in trees(size)):
        assert tableau.b_sol @ weights == pytest.approx(1 / density, abs=1e-11)
        assert order == 8 or tableau.b_error @ weights == pytest.approx(0, abs=1e-11)


@pytest.mark.parametrize(
    ("rate", "options", "solver"),
    [
        (lambda t, y: -y, {}, "Verner8"),
        (lambda t, y: -y, {"solver": diffrax.Dopri8()}, "Dopri8"),
        (lambda t, y: -y, {"rtol": 1e-12}, "Dopri8"),
        (lambda t, y: -y, {"precision": "float32"}, "Dopri8"),
        (lambda t, y: -y, {"dt": 0.1}, "Dopri8"),
        (lambda t, y: -2 * t * y, {}, "Dopri8"),
        (lambda t, y: -jnp.abs(y), {}, "Dopri8"),
        (lambda t, y: jnp.where(y > 0, -y, 1), {}, "Dopri8"),
    ],
)
def test_it_is_the_default_only_for_smooth_unforced_flows_far_from_rounding(rate, options, solver):
    result = ds.simulate(ds.flow(["x"])(lambda t, y, p: rate(t, y)), {"x": 1.0}, 1.0, **options)
    assert result.attrs["solver"] == solver
    assert result.state.item() == pytest.approx(np.exp(-1), rel=1e-5 if "precision" in options else 1e-8)
