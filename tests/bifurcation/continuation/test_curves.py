import jax.numpy as jnp
import numpy as np
import pytest
from branching import bautin, cusp, delayed, of_kind, reasons

import dynsim as ds


def test_folds_pass_through_their_cusp():
    fold = ds.continuation(cusp, [1.0], "a", (-1, 1)).special[0]
    curve = ds.bifurcation_curve(cusp, fold, {"a": (-1, 1), "b": (-1, 1.5)})
    np.testing.assert_allclose(27 * curve.params["a"] ** 2, 4 * curve.params["b"] ** 3, atol=1e-8)
    assert [(point.kind, point.place) for point in curve.special] == [
        ("cusp", pytest.approx({"a": 0, "b": 0}, abs=1e-8))
    ]
    assert curve.params["a"][0] * curve.params["a"][-1] < 0


def test_hopf_points_and_folds_meet_at_a_bogdanov_takens_point():
    """Hopf points at a = 0 with b < 0, and folds at 4a = b²."""

    @ds.flow(["x", "y"], params={"a": -0.1, "b": -0.5}, box={"x": (-1, 1), "y": (-1, 1)})
    def normal_form(t, state, p):
        x, y = state
        return y, p.a + p.b * x + x**2 - x * y

    ranges = {"a": (-1, 1), "b": (-1, 1)}
    branch = ds.continuation(normal_form, [-0.15, 0], "a", (-1, 1))
    folds = ds.bifurcation_curve(normal_form, of_kind(branch, "fold")[0], ranges)
    np.testing.assert_allclose(4 * folds.params["a"], folds.params["b"] ** 2, atol=1e-9)
    for start in (*of_kind(branch, "hopf"), *folds.special):
        curve = ds.bifurcation_curve(normal_form, start, ranges)
        assert curve.kind == "hopf" and sorted(reasons(curve)) == ["joined another", "left the range"]
        assert np.abs(curve.params["a"]).max() < 1e-9 and curve.params["b"].max() == pytest.approx(0, abs=1e-8)
        assert [point.kind for point in curve.special] == ["bogdanov_takens"]


@pytest.mark.slow
def test_folds_of_cycles_begin_and_end_at_a_bautin_point():
    ranges = {"a": (-1, 1), "b": (-1, 1.5)}
    (hopf,) = ds.continuation(bautin, [0, 0], "a", (-1, 1)).special
    (point,) = ds.bifurcation_curve(bautin, hopf, ranges).special
    assert (point.kind, point.place) == ("bautin", pytest.approx({"a": 0, "b": 0}, abs=1e-8))
    for start in (point, *of_kind(ds.continuation(bautin, hopf, "a", (-1, 1)), "cycle_fold")):
        curve = ds.bifurcation_curve(bautin, start, ranges)
        np.testing.assert_allclose(4 * curve.params["a"], -(curve.params["b"] ** 2), atol=1e-8)
        assert curve.kind == "cycle_fold" and [point.kind for point in curve.special] == ["bautin"]


@pytest.mark.slow
def test_the_curves_of_a_map():
    model = ds.models.henon.with_params(a=0.2)
    for point in ds.continuation(model, [1.1, 0.3], "a", (-0.2, 1)).special:
        curve = ds.bifurcation_curve(model, point, {"a": (-0.5, 2), "b": (0.05, 0.6)})
        factor = {"fold": -0.25, "period_doubling": 0.75}[curve.kind]
        np.testing.assert_allclose(curve.params["a"], factor * (1 - curve.params["b"]) ** 2, atol=1e-9)
        assert sorted(curve.params["b"][[0, -1]]) == [0.05, 0.6]


def test_the_doublings_of_a_forced_flow():
    """In a frame that turns by half a turn in each period, the rates are a + b² and -1."""

    @ds.flow(["x", "y"], params={"a": -0.5, "b": 0.2}, period=2 * np.pi)
    def twisted(t, state, p):
        along = jnp.array([jnp.cos(t / 2), jnp.sin(t / 2)])
        return (1 + p.a + p.b**2) * along * (along @ state) - state + jnp.array([-state[1], state[0]]) / 2

    (point,) = ds.continuation(twisted, [0, 0], "a", (-0.9, 0.5)).special
    curve = ds.bifurcation_curve(twisted, point, {"a": (-0.9, 0.5), "b": (-0.5, 0.5)})
    assert curve.kind == "period_doubling" and np.ptp(curve.params["b"]) == 1
    np.testing.assert_allclose(curve.params["a"], -(curve.params["b"] ** 2), atol=1e-8)


def test_bad_starts():
    fold = ds.continuation(cusp, [1.0], "a", (-1, 1)).special[0]
    ranges = {"a": (-1, 1), "b": (-1, 2)}
    torus = ds.continuation(delayed, [0.3, 0.3], "r", (1.2, 2.1)).special[0]
    for arguments, message in [
        ((cusp, fold, {"a": (-1, 1)}), "two parameters"),
        ((cusp, [fold], ranges), "one entry"),
        ((cusp.with_params(time=2), fold, ranges), "was found at time"),
        ((cusp, torus, ranges), "torus points cannot"),
    ]:
        with pytest.raises(ds.DynsimError, match=message):
            ds.bifurcation_curve(*arguments)
