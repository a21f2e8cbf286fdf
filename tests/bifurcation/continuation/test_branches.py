import jax
import jax.numpy as jnp
import numpy as np
import pytest
from branching import bautin, cusp, delayed, of_kind, places, radial, reasons, two_circles
from hypothesis import given
from hypothesis import strategies as st
from systems import driven, hopf, lake, logistic, lotka_volterra

import dynsim as ds
from dynsim.bifurcation.continuation import first_point
from dynsim.engine.simd import kernel


@given(st.floats(-3, 0.5), st.integers(-6, 6), st.integers(-3, 3))
def test_folds_are_found_however_close_and_in_any_units(closeness, size, time):
    b, size = 10**closeness, 10.0**size
    model = ds.flow(["x"], params=dict(cusp.params) | {"a": -3.0, "b": b, "size": size, "time": 10.0**time})(
        cusp.function
    )
    branch = ds.continuation(model, [-1.6 * size], "a", (-3, 3))
    fold = (4 * b**3 / 27) ** 0.5
    assert places(branch, "fold") == pytest.approx([-fold, fold], abs=1e-9) and len(branch.special) == 2
    x, is_clear = branch.points[:, 0] / size, branch.unstable >= 0
    np.testing.assert_allclose(branch.params["a"], x**3 - b * x, atol=1e-9)
    np.testing.assert_array_equal(branch.stable[is_clear], 3 * x[is_clear] ** 2 > b)


def test_a_neutral_saddle_is_no_hopf_point():
    saddle = ds.flow(["x", "y"], params={"a": 0.5})(lambda t, s, p: (p.a * s[0] + s[1], s[0]))
    assert not ds.continuation(saddle, [0, 0], "a", (-1, 1)).special


@pytest.mark.parametrize("b", [-0.7, 1.0])
def test_the_lyapunov_coefficient(b):
    """With z = (x + iy)/√2, z' = iz + 2b z|z|²."""
    (point,) = ds.continuation(bautin.with_params(b=b), [0, 0], "a", (-1, 1)).special
    assert (point.kind, point.params["a"], point.lyapunov_coefficient) == (
        "hopf",
        pytest.approx(0),
        pytest.approx(2 * b),
    )


def test_cycles_turn_at_their_fold(engine):
    (point,) = ds.continuation(bautin, [0, 0], "a", (-1, 1)).special
    cycles = ds.continuation(bautin, point, "a", (-1, 1), engine=engine)
    squares = (cycles.points**2).sum(axis=1)
    assert places(cycles, "cycle_fold") == pytest.approx([-0.25], abs=1e-9)
    np.testing.assert_allclose(cycles.params["a"], squares**2 - squares, atol=1e-8)
    np.testing.assert_allclose(cycles.maximum[:, 0], np.sqrt(squares), atol=1e-4)
    np.testing.assert_allclose(cycles.eigenvalues[:, 0], np.exp(4 * np.pi * squares * (1 - 2 * squares)), atol=1e-6)
    assert (squares[cycles.stable] > 0.5).all() and (squares[cycles.unstable > 0] < 0.5).all()


def test_a_cycle_is_followed_back_into_its_hopf_point():
    cycles = ds.continuation(hopf, ds.periodic_orbit(hopf, [0.5, 0]), "mu", (-1, 1))
    assert reasons(cycles) == ["joined another", "left the range"]
    assert places(cycles, "hopf") == pytest.approx([0], abs=1e-9)


@pytest.mark.slow
def test_closed_branches():
    circle = ds.flow(["x"], params={"a": 0.0}, box={"x": (-2, 2)})(lambda t, x, p: 1 - x**2 - p.a**2)
    diagram = ds.bifurcation_diagram(circle, "a", (-2, 2))
    assert [branch.end_reason for branch in diagram.branches] == ["closed"]
    assert places(diagram, "fold") == pytest.approx([-1, 1], abs=1e-9)
    diagram = ds.bifurcation_diagram(radial(lambda r, p: 0.25 - (r - 1) ** 2 - p.a**2, a=0.0), "a", (-1, 1))
    assert [branch.end_reason for branch in diagram.branches if branch.kind == "cycle"] == ["closed"]
    assert places(diagram, "cycle_fold") == pytest.approx([-0.5, 0.5], abs=1e-9)


def test_torus_points():
    branch = ds.continuation(two_circles, ds.periodic_orbit(two_circles, [1, 0, 0, 0]), "a", (0, 1))
    assert places(branch, "torus") == pytest.approx([0.3], abs=1e-8) and len(branch.special) == 1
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


@pytest.mark.slow
def test_a_rotation_ends_at_a_saddle_node():
    rotor = ds.flow(["x"], params={"a": 2.0}, wrap={"x": 2 * np.pi})(lambda t, x, p: p.a - jnp.sin(x))
    (cycles,) = [branch for branch in ds.bifurcation_diagram(rotor, "a", (0.5, 2)).branches if branch.kind == "cycle"]
    a = cycles.params["a"]
    np.testing.assert_allclose(a, np.hypot(1, 2 * np.pi / cycles.period), atol=1e-8)
    assert cycles.ends[0].reason == "period grew without bound" and a[0] == pytest.approx(1, abs=1e-7)


def test_a_canard_explosion_is_no_homoclinic_orbit():
    @ds.flow(["x", "y"], params={"a": 1.1}, box={"x": (-2.5, 2.5), "y": (-1, 1)})
    def van_der_pol(t, state, p):
        return state[1] - state[0] ** 3 / 3 + state[0], 0.05 * (p.a - state[0])

    (point,) = ds.continuation(van_der_pol, [1.1, -0.65], "a", (0.5, 1.2)).special
    cycles = ds.continuation(van_der_pol, point, "a", (0.5, 1.2))
    assert cycles.ends[1][:2] == ("left the range", {"a": 0.5}) and not of_kind(cycles, "cycle_fold")


def test_the_forcing_period_can_vary():
    branch = ds.continuation(driven, [0.2], "omega", (0.5, 4))
    omega = branch.params["omega"]
    np.testing.assert_allclose(branch.points[:, 0], 1 / (1 + omega**2), atol=1e-9)
    np.testing.assert_allclose(branch.eigenvalues[:, 0], np.exp(-branch.period), atol=1e-8)
    np.testing.assert_allclose(branch.period, 2 * np.pi / omega)


def test_a_flow_that_switches():
    clock = ds.flow(["x", "v"], params={"g": 0.5})(lambda t, s, p: (s[1], jnp.sign(s[1]) - s[0] - p.g * s[1]))
    branch = ds.continuation(clock, ds.periodic_orbit(clock, [2.5, 0.1]), "g", (0.3, 1.5))
    g = branch.params["g"]
    np.testing.assert_allclose(branch.maximum[:, 0], 1 / np.tanh(np.pi * g / np.sqrt(16 - 4 * g**2)), atol=1e-7)


def test_a_species_enters_at_zero_and_a_wide_range_loses_nothing():
    diagram, level = ds.bifurcation_diagram(lake, "K", (0.01, 3)), 0.4 / 0.85
    assert [point.kind for point in diagram.special] == ["branch", "hopf"]
    assert [point.params["K"] for point in diagram.special] == pytest.approx([level, 1 + 2 * level], abs=1e-8)
    assert len(diagram.branches) == 4 and all((branch.minimum >= 0).all() for branch in diagram.branches)


def test_an_entry_of_an_array_varies():
    @ds.flow(["x", "y"], params={"A": [[1, 0.5], [0.5, 1]]}, per_capita=True, box={"x": (0, 2), "y": (0, 2)})
    def rivals(t, n, p):
        return 1 - p.A @ n

    (point,) = ds.bifurcation_diagram(rivals, "A[0,1]", (0, 1.8)).special
    np.testing.assert_allclose(point.params["A"], [[1, 1], [0.5, 1]])
    with pytest.raises(ds.DynsimError, match=r"as in 'A\[0,0\]'"):
        ds.bifurcation_diagram(rivals, "A", (0, 1))


@pytest.mark.parametrize("doublings", [0, 2])
def test_each_branch_comes_once_to_the_stated_depth(doublings):
    diagram = ds.bifurcation_diagram(logistic, "r", (2, 3.568), doublings=doublings)
    periods = [int(branch.period.max()) for branch in diagram.branches if branch.maximum.any()]
    assert sorted(periods) == [1, 2, 4][: doublings + 1]


def test_a_branch_that_fails_keeps_what_it_had():
    root = ds.flow(["x"], params={"a": 1.0})(lambda t, x, p: jnp.sqrt(p.a) - x)
    with pytest.warns(ds.DynsimWarning, match="keeps the points"):
        branch = ds.continuation(root, [1.0], "a", (-1, 2))
    assert reasons(branch) == ["did not converge", "left the range"] and branch.params["a"][0] < 1e-6
    np.testing.assert_allclose(branch.points[:, 0] ** 2, branch.params["a"], atol=1e-9)


def test_another_branch_compiles_nothing(monkeypatch, caplog):
    def run(b, limits):
        model = bautin.with_params(b=b)
        return ds.continuation(model, ds.continuation(model, [0, 0], "a", limits).special[0], "a", limits)

    run(-1.0, (-0.1, 0.6))
    monkeypatch.setattr(kernel, "machine_code", None)
    with jax.log_compiles():
        assert len(run(1.5, (-1, 2)).points) > 30
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((hopf, [0, 0], "nu", (0, 1)), "no parameter 'nu'"),
        ((hopf, [0, 0], "mu", (1, 2)), "outside the range"),
        ((hopf, [0, 0], "mu", (1, 0)), "range of 'mu'"),
        ((hopf, [0], "mu", (0, 1)), "The start"),
        ((ds.flow(["x"], params={"a": 1.0})(lambda t, x, p: p.a + x**2), [1], "a", (0.5, 2)), "found no solution"),
        (
            (ds.flow(["x", "y"], params={"a": 1.0})(lambda t, s, p: (s[::-1] - s) * p.a), [1, 1], "a", (0.5, 2)),
            "conserv",
        ),
    ],
)
def test_bad_starts(arguments, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.continuation(*arguments)


NEUTRAL = ds.flow(lotka_volterra.states, params={"a": 1.0}, per_capita=True)(lambda t, y, p: [p.a - y[1], y[0] - 1])


@pytest.mark.parametrize("x", [2, np.nextafter(2, 3), np.nextafter(2, 1), 1.1, 3, 12])
def test_a_family_of_neutral_cycles_is_refused(x, monkeypatch):
    """By the equations' rank, before any Newton iteration could end one way or the other."""
    monkeypatch.delattr(first_point, "corrected")
    with pytest.raises(ds.DynsimError, match="continuum"):
        ds.continuation(NEUTRAL, ds.periodic_orbit(NEUTRAL, [x, 1]), "a", (0.5, 2))


def test_each_passage_of_a_value_has_one_row():
    branch = ds.continuation(logistic.with_params(r=2.5), [0.6], "r", (1.5, 3.5), at=[2, 2, 2.5, 3, 3.5])
    assert [np.count_nonzero(branch.params["r"] == r) for r in (2, 2.5, 3, 3.5)] == [1, 1, 1, 1]


def test_a_double_hopf_point_has_no_criticality():
    @ds.flow(list("xyuv"), params={"mu": -0.5})
    def twins(t, state, p):
        x, y, u, v = state
        rate = p.mu - state @ state
        return rate * x - y, rate * y + x, rate * u - 2.3 * v, rate * v + 2.3 * u

    (point,) = ds.continuation(twins, np.zeros(4), "mu", (-1, 1)).special
    assert point.kind == "hopf" and np.isnan(point.lyapunov_coefficient) and "degenerate" in repr(point)


@pytest.mark.slow
def test_a_food_chain_has_each_doubled_cycle_once():
    """Hastings and Powell (1991). The laps of its doubled cycles lie close together where they are slow."""

    @ds.flow(list("xyz"), params={"b1": 2.1}, per_capita=True, box={"x": (0, 1), "y": (0, 0.5), "z": (0, 12)})
    def chain(t, state, p):
        x, y, z = state
        first, second = 5 / (1 + p.b1 * x), 0.1 / (1 + 2 * y)
        return 1 - x - first * y, first * x - second * z - 0.4, second * y - 0.01

    diagram = ds.bifurcation_diagram(chain, "b1", (2.0, 2.5))
    keys = [
        sorted((round(end.params["b1"], 5), round(b.period[i], 1)) for end, i in zip(b.ends, (0, -1), strict=True))
        for b in diagram.branches
        if b.kind == "cycle"
    ]
    assert len(keys) > 2 and all(keys.count(key) == 1 for key in keys)
    # No doubling is stepped over: along a narrow window's cascade, the gaps shrink by nearly Feigenbaum's 4.669.
    doublings = [point.params["b1"] for point in diagram.special if point.kind == "period_doubling"]
    gaps = np.diff(sorted(b1 for b1 in doublings if 2.46 < b1 < 2.47))
    assert len(gaps) == 3 and gaps[1:] / gaps[:-1] == pytest.approx(4.669, rel=0.1)
