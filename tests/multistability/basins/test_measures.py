import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from systems import bistable, newton, square, wells

import dynsim as ds
from dynsim.multistability.basins import measures


@ds.discrete(states=["theta", "x"], wrap={"theta": 2 * np.pi})
def grebogi(t, y, p):
    theta, x = y
    return theta + 1.32 * jnp.sin(2 * theta) - 0.9 * jnp.sin(4 * theta) - x * jnp.sin(theta), -0.3 * jnp.cos(theta)


@pytest.mark.slow
def test_the_fractal_boundary_of_grebogis_map():
    def mapped(size):
        return ds.basins(
            grebogi, ds.grid({"theta": np.linspace(0, 2 * np.pi, size), "x": np.linspace(-0.5, 0.5, size)})
        )

    basin, boundary = mapped(300).entropy(box=6)
    assert 0.40 <= basin <= 0.42 and 0.60 <= boundary <= 0.61

    def ends_at_zero(theta, x):
        for _ in range(150):
            theta, x = (
                theta + 1.32 * np.sin(2 * theta) - 0.9 * np.sin(4 * theta) - x * np.sin(theta),
                -0.3 * np.cos(theta),
            )
        return np.cos(theta) > 0

    # Attractors.jl accepts 0.2 to 0.3. Pairs of starts without any grid, over six decades, give 0.195.
    theta, x = np.random.default_rng(0).uniform([0, -0.5], [2 * np.pi, 0.5], (60_000, 2)).T
    fates = ends_at_zero(theta, x)
    far, near = (np.mean(ends_at_zero(theta + gap, x) != fates) for gap in (1e-2, 1e-8))
    exponent, error = mapped(1000).uncertainty()
    assert abs(exponent - np.log10(far / near) / 6) < error < 0.02 and round(exponent, 1) == 0.2


def test_the_uncertainty_exponent_of_newtons_map():
    assert 0.55 <= ds.basins(newton, square(newton, 500, -1, 1)).uncertainty().exponent <= 0.65


def test_a_smooth_boundary():
    result = ds.basins(bistable, square(bistable, 200, -2, 2))
    exponent, error = result.uncertainty()
    assert abs(exponent - 1) < 2 * error < 0.1 and result.entropy().boundary < np.log(2)


def test_escape_counts_as_a_basin_whose_boundary_is_a_cantor_set():
    """The tent of slope 3 keeps the middle-thirds set. Its first gap leads to a fixed point, and the rest escapes."""

    @ds.discrete(states=["x"])
    def tent(t, x, p):
        return jnp.where(x > 1.25, 1 + x / 2, 3 * jnp.minimum(x, 1 - x))

    with pytest.warns(ds.DynsimWarning, match="diverged"):
        exponent, error = ds.basins(tent, square(tent, 100_000, 0.001, 0.999)).uncertainty()
    # The share of differing pairs wobbles with the period log 3, and the error has to own up to that.
    assert abs(exponent - (1 - np.log(2) / np.log(3))) < error < 0.05


def test_intervals_and_the_largest_basin_missed():
    result = ds.basins(wells, ds.sample({"x": (-1, 3)}, n=1000))
    for count, interval in zip(np.bincount(result.labels), result.intervals(0.9), strict=True):
        np.testing.assert_allclose(interval, stats.binomtest(count, 1000).proportion_ci(0.9))
    assert result.largest_missed(0.99) == pytest.approx(1 - 0.01 ** (1 / 1000))


def test_undecided_members_widen_the_intervals_upwards():
    with pytest.warns(ds.DynsimWarning, match="100 undecided"):
        result = ds.basins(wells, ds.points({"x": np.repeat([-1, 0, 2], [300, 100, 600])}))
    low, high = (stats.binomtest(count, 1000).proportion_ci() for count in (300, 400))
    np.testing.assert_allclose(result.intervals()[0], [low.low, high.high])
    assert 0.1 < result.largest_missed() < 0.12


@given(arrays(int, st.tuples(st.integers(3, 10), st.integers(3, 10)), elements=st.integers(-1, 3)), st.integers(2, 3))
def test_entropy_is_the_mean_over_boxes(fates, box):
    corners = np.ndindex(*(side // box for side in fates.shape))
    boxes = [fates[i * box : (i + 1) * box, j * box : (j + 1) * box] for i, j in corners]
    each = [stats.entropy(np.bincount(cells[cells >= 0])) for cells in boxes if (cells >= 0).any()]
    expected = [np.mean(values) if values else np.nan for values in (each, [value for value in each if value > 0])]
    np.testing.assert_allclose(measures.entropy(fates, box), expected)


def test_the_order_of_an_axis_does_not_matter():
    result, order = ds.basins(newton, square(newton, 40, -1, 1)), np.random.default_rng(0).permutation(40)
    shuffled = dataclasses.replace(result, labels=result.labels[order], status=result.status[order])
    assert shuffled.entropy() == result.entropy() and shuffled.uncertainty() == result.uncertainty()


def test_one_basin_has_no_boundary():
    result = ds.basins(wells, square(wells, 50, 1, 2))
    np.testing.assert_array_equal([*result.entropy(), *result.uncertainty()], [0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("members", "measure", "message"),
    [
        (ds.sample({"x": (1, 2)}, n=50), lambda result: result.entropy(), "on a ds.grid"),
        (square(wells, 8, 1, 2), lambda result: result.entropy(9), "shortest side, 8"),
        (square(wells, 8, 1, 2), lambda result: result.uncertainty(), "32 cells or more"),
        (ds.grid({"x": np.arange(1, 50) ** 0.5}), lambda result: result.uncertainty(), "even spacing"),
        ({"x": 1}, lambda result: result.intervals(95), "such as 0.95"),
    ],
)
def test_measures_that_do_not_apply(members, measure, message):
    with pytest.raises(ds.DynsimError, match=message):
        measure(ds.basins(wells, members))
