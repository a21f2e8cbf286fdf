"""Bifurcations from AUTO-07p's demos and from the catalogue's papers, with default settings."""

import jax.numpy as jnp
import numpy as np
import pytest
from branching import of_kind, places, reasons
from systems import ORTEGA_STATES, STABLE_CYCLES

import dynsim as ds


def harvested(t, state, p):
    x, y = state
    return 3 * x * (1 - x) - x * y - p.p * (1 - jnp.exp(-5 * x)), -y + 3 * x * y


@ds.flow(["u", "v"], params={"D": 0.0, "beta": 2.0}, box={"u": (0, 1), "v": (0, 8)})
def reactor(t, state, p):
    u, v = state
    reaction = p.D * (1 - u) * jnp.exp(v)
    return reaction - u, 14 * reaction - v - p.beta * v


@pytest.mark.parametrize("positive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_predator_prey_diagram(positive):
    model = ds.flow(["x", "y"], params={"p": 0.0}, positive=positive, box={"x": (0, 1.2), "y": (0, 3)})(harvested)
    diagram = ds.bifurcation_diagram(model, "p", (0, 1))
    assert places(diagram, "branch") == pytest.approx([0.6, 0.8219043454], abs=1e-9)
    assert places(diagram, "fold") == pytest.approx([0.8329293222], abs=1e-9)
    assert places(diagram, "hopf") == pytest.approx([0.6715938475], abs=1e-9)
    assert [branch.kind for branch in diagram.branches].count("cycle") == 1 and len(diagram.branches) == 4
    cycles = ds.continuation(model, of_kind(diagram, "hopf")[0], "p", (0, 1), at=[0.699324])
    assert cycles.period[cycles.params["p"] == 0.699324] == pytest.approx([16.7572], rel=1e-4)
    assert reasons(cycles) == ["joined another", "period grew without bound"]


def test_the_reactor_and_its_cusp():
    branch = ds.continuation(reactor, [0, 0], "D", (0, 0.2))
    assert places(branch, "fold") == pytest.approx([0.08893185, 0.1057390], rel=1e-6)
    assert places(branch, "hopf") == pytest.approx([0.1308998], rel=1e-4)
    curve = ds.bifurcation_curve(reactor, of_kind(branch, "fold")[0], {"D": (0, 0.2), "beta": (1, 3)})
    (cusp,) = of_kind(curve, "cusp")
    assert cusp.place == pytest.approx({"D": np.exp(-2), "beta": 2.5}, abs=1e-8)


@pytest.mark.slow
def test_lorenz():
    diagram = ds.bifurcation_diagram(ds.models.lorenz, "rho", (0, 30))
    assert places(diagram, "branch") == pytest.approx([1], abs=1e-8)
    assert places(diagram, "hopf") == pytest.approx([470 / 19] * 2, abs=1e-8)
    assert all(point.lyapunov_coefficient > 0 for point in of_kind(diagram, "hopf")) and len(diagram.special) == 3
    limits = [end for branch in diagram.branches for end in branch.ends if end.reason == "period grew without bound"]
    assert [end.params["rho"] for end in limits] == pytest.approx([13.9266] * 2, abs=1e-4)


@pytest.mark.slow
def test_lorenz_doublings():
    model = ds.models.lorenz.with_params(rho=280)
    start = ds.attractors(model)[0]
    for value in (229.407, 218.210, 215.966):
        branch = ds.continuation(model, start, "rho", (200, 280))
        start = max(of_kind(branch, "period_doubling"), key=lambda point: point.period)
        assert start.params["rho"] == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize("positive", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_discrete_predator_prey_model(positive):
    @ds.discrete(["x", "y"], params={"p": 0.5}, positive=positive, box={"x": (0, 1), "y": (0, 10)})
    def model(t, state, p):
        x, y = state
        return p.p * x * (1 - x) - 0.2 * x * y, 0.9 * y + 0.2 * x * y

    diagram = ds.bifurcation_diagram(model, "p", (0.5, 3.56))
    assert places(diagram, "branch") == pytest.approx([1, 2], abs=1e-8)
    doublings = [point.params["p"] for point in of_kind(diagram, "period_doubling") if not point.state[1]]
    assert doublings == pytest.approx([3, 1 + 6**0.5, 3.544090359552], abs=1e-8)


@pytest.mark.slow
def test_the_allee_model():
    model = ds.models.allee
    diagram = ds.bifurcation_diagram(model, "c", (0.05, 1.1))
    (hopf,) = of_kind(diagram, "hopf")
    (cycles,) = [branch for branch in diagram.branches if branch.kind == "cycle"]
    found = hopf.params["c"], hopf.period, hopf.lyapunov_coefficient
    assert found == pytest.approx([0.55, 18.8272118664, -2.57506891913], abs=1e-8)
    assert cycles.ends[1].reason == "period grew without bound"
    assert cycles.ends[1].params["c"] == pytest.approx(0.445598621386, abs=1e-8)
    curve = ds.bifurcation_curve(model, hopf, {"c": (0.05, 1.1), "d": (-0.05, 0.1)})
    ends = sorted((point.params["c"], point.params["d"]) for point in of_kind(curve, "bogdanov_takens"))
    np.testing.assert_allclose(
        ends, [(0.368557854473, -0.00927410262639), (0.428727964695, 0.0350633152664)], atol=1e-8
    )


INTERVALS = {
    3: [("cycle_fold", 0.767222331322), ("cycle_fold", 1.37743353622)],
    4: [("period_doubling", 0.975517158917), ("cycle_fold", 1.02409562235)],
    5: [("cycle_fold", 0.967677924061), ("period_doubling", 1.01635477311)],
}


@pytest.mark.parametrize("minima", [pytest.param(3, marks=pytest.mark.slow), 4, 5])
def test_the_stable_intervals_of_soderbackas_cycles(minima):
    model = ds.models.soderbacka
    period, point, _ = STABLE_CYCLES[minima]
    branch = ds.continuation(model, ds.periodic_orbit(model, [*np.exp(point), 0.2], period), "a1", (0.7, 1.5))
    for kind, value in INTERVALS[minima]:
        assert pytest.approx(value, abs=1e-8) in places(branch, kind)
    (_, low), (_, high) = INTERVALS[minima]
    values = branch.params["a1"][branch.stable & (np.abs(branch.params["a1"] - 1) < 0.1 + (minima == 3))]
    assert len(values) and (low < values).all() and (values < high).all()


@pytest.mark.slow
def test_a_scan_seeds_soderbackas_closed_branches():
    diagram = ds.bifurcation_diagram(ds.models.soderbacka, "a1", (0.7, 1.5), doublings=0, crossings=5)
    for kind, value in (end for ends in INTERVALS.values() for end in ends):
        assert places(diagram, kind).count(pytest.approx(value, abs=1e-8)) == 1


@pytest.mark.slow
def test_the_two_predators_coexist_between_two_branch_points():
    diagram = ds.bifurcation_diagram(ds.models.two_predators, "beta2", (8.8, 9.05))
    (both,) = [branch for branch in diagram.branches if branch.kind == "cycle" and branch.maximum.max(axis=0).all()]
    assert sorted(end.params["beta2"] for end in both.ends) == pytest.approx([8.85660294963, 8.98227553818], abs=1e-7)
    assert reasons(both) == ["joined another"] * 2 and both.stable.any() and (both.unstable < 1).all()


def test_ortegas_state_doubles():
    model, _, state, _ = ORTEGA_STATES["criterion violated"]
    branch = ds.continuation(model, state, "a1", (0.1, 0.9))
    assert places(branch, "period_doubling") == pytest.approx([0.561813804894], abs=1e-8)
    doubled = ds.continuation(model, branch.special[0], "a1", (0.1, 0.9), at=[0.8])
    (strobe,) = doubled.strobe[doubled.params["a1"] == 0.8]
    assert np.abs(strobe - ORTEGA_STATES["doubled"][2]).max(axis=1).min() < 1e-8
