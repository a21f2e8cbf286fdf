"""The test functions find each kind of special point, and no false ones."""

import numpy as np
import pytest
from branching import bautin, cusp, delayed, places, two_circles
from hypothesis import given
from hypothesis import strategies as st

import dynsim as ds

CUSP_WITHOUT_BOX = ds.flow(["x"], params=dict(cusp.params))(cusp.function)


@given(st.floats(-3, 0.5), st.integers(-6, 6), st.integers(-3, 3))
def test_folds_are_found_however_close_and_in_any_units(closeness, size, time):
    b = 10**closeness
    size = 10.0**size
    model = CUSP_WITHOUT_BOX.with_params(a=-3.0, b=b, size=size, time=10.0**time)
    branch = ds.continuation(model, [-1.6 * size], "a", (-3, 3))
    fold = (4 * b**3 / 27) ** 0.5
    assert places(branch, "fold") == pytest.approx([-fold, fold], abs=1e-9) and len(branch.special) == 2
    x = branch.points[:, 0] / size
    is_clear = branch.unstable >= 0
    np.testing.assert_allclose(branch.params["a"], x**3 - b * x, atol=1e-9)
    np.testing.assert_array_equal(branch.stable[is_clear], 3 * x[is_clear] ** 2 > b)


def test_a_neutral_saddle_is_no_hopf_point():
    saddle = ds.flow(["x", "y"], params={"a": 0.5})(lambda t, s, p: (p.a * s[0] + s[1], s[0]))
    assert not ds.continuation(saddle, [0, 0], "a", (-1, 1)).special


@pytest.mark.parametrize("b", [-0.7, 1.0])
def test_the_lyapunov_coefficient(b):
    """With z = (x + iy)/√2, z' = iz + 2b z|z|²."""
    (point,) = ds.continuation(bautin.with_params(b=b), [0, 0], "a", (-1, 1)).special
    assert point.kind == "hopf"
    assert point.params["a"] == pytest.approx(0)
    assert point.lyapunov_coefficient == pytest.approx(2 * b)


def test_a_double_hopf_point_has_no_criticality():
    @ds.flow(list("xyuv"), params={"mu": -0.5})
    def twins(t, state, p):
        x, y, u, v = state
        rate = p.mu - state @ state
        return rate * x - y, rate * y + x, rate * u - 2.3 * v, rate * v + 2.3 * u

    (point,) = ds.continuation(twins, np.zeros(4), "mu", (-1, 1)).special
    assert point.kind == "hopf" and np.isnan(point.lyapunov_coefficient) and "degenerate" in repr(point)


@pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])
def test_cycles_turn_at_their_fold(engine):
    (point,) = ds.continuation(bautin, [0, 0], "a", (-1, 1)).special
    cycles = ds.continuation(bautin, point, "a", (-1, 1), engine=engine)
    squares = (cycles.points**2).sum(axis=1)
    assert places(cycles, "cycle_fold") == pytest.approx([-0.25], abs=1e-9)
    np.testing.assert_allclose(cycles.params["a"], squares**2 - squares, atol=1e-8)
    np.testing.assert_allclose(cycles.maximum[:, 0], np.sqrt(squares), atol=1e-4)
    np.testing.assert_allclose(cycles.eigenvalues[:, 0], np.exp(4 * np.pi * squares * (1 - 2 * squares)), atol=1e-6)
    assert (squares[cycles.stable] > 0.5).all() and (squares[cycles.unstable > 0] < 0.5).all()


@pytest.mark.slow
def test_the_torus_point_of_a_cycle():
    branch = ds.continuation(two_circles, ds.periodic_orbit(two_circles, [1, 0, 0, 0]), "a", (0, 1))
    assert places(branch, "torus") == pytest.approx([0.3], abs=1e-8) and len(branch.special) == 1


def test_the_torus_point_of_a_map():
    assert places(ds.continuation(delayed, [0.3, 0.3], "r", (1.2, 2.1)), "torus") == pytest.approx([2], abs=1e-9)


@pytest.mark.slow
def test_a_pitchfork_of_cycles():
    @ds.flow(["x", "y", "z"], params={"a": 0.0})
    def splitting(t, state, p):
        x, y, z = state
        growth = 1 - x**2 - y**2
        return growth * x - y, growth * y + x, z * (2 * p.a * x**2 - 0.5 - z**2)

    (point,) = ds.continuation(splitting, ds.periodic_orbit(splitting, [1, 0, 0]), "a", (0, 1)).special
    assert (point.kind, point.params["a"]) == ("cycle_branch", pytest.approx(0.5, abs=1e-8))
    halves = ds.continuation(splitting, point, "a", (0, 1))
    assert halves.points[0, 2] * halves.points[-1, 2] < 0 and (halves.unstable < 1).all()
