"""The rule for chaos, tori and neutral orbits: on made-up evidence, and as `scan` and `attractors` apply it."""

import numpy as np
import pytest
from branching import delayed
from systems import logistic, lorenz84, lotka_volterra

import dynsim as ds
from dynsim.core.system import System
from dynsim.multistability.finding.aperiodic import sampler
from dynsim.multistability.finding.classification import (
    SWING_OF_ENDS,
    SWING_OF_MEANS,
    Classification,
    Evidence,
    classify,
    may_be_torus,
)

FLOW = System.of(lorenz84)
MAP = System.of(delayed)
ROTATIONS = System.of(ds.discrete(["a", "b"], wrap={"a": 1, "b": 1})(lambda t, y, p: y + 0.1))


def steady(totals, *, runs=1, windows=8, swing=SWING_OF_MEANS, drift=0.0):
    """Tangents that grow by `totals` at an even pace, alike in all runs."""
    growth = np.tile(np.array(totals) / windows, (1, runs, windows, 1))
    return Evidence(growth=growth, swing=swing, drift=np.array([drift]))


def verdict(system, evidence):
    return Classification(classify(system, evidence).item()).name


@pytest.mark.parametrize("budget", [{}, {"runs": 16, "windows": 16, "swing": SWING_OF_ENDS}])
@pytest.mark.parametrize(
    ("system", "totals", "expected"),
    [
        (FLOW, [50, 0, -500], "CHAOTIC"),
        (FLOW, [7], "CHAOTIC"),
        (MAP, [50, -np.inf], "CHAOTIC"),
        (FLOW, [0, 0, -500], "TORUS"),
        (MAP, [0, -7], "TORUS"),
        (ROTATIONS, [0, 0], "TORUS"),
        (FLOW, [0, -50, -500], "PERIODIC"),
        (MAP, [-np.inf, -np.inf], "PERIODIC"),
        (MAP, [0, 0], "NEUTRAL"),
        (FLOW, [50, 0, -50], "NEUTRAL"),
        (ROTATIONS, [50, -50], "NEUTRAL"),
        (FLOW, [5, 0, -500], "INCONCLUSIVE"),
        (FLOW, [0, 0, -5], "INCONCLUSIVE"),
        (FLOW, [0], "INCONCLUSIVE"),
        (MAP, [np.nan, np.nan], "UNMEASURED"),
    ],
)
def test_the_signs_of_the_exponents_give_the_kind(system, totals, expected, budget):
    assert verdict(system, steady(totals, **budget)) == expected


@pytest.mark.parametrize(
    ("windows", "expected"), [([6, 7], "TRANSIENT"), ([7], "TRANSIENT"), ([2, 3], "TRANSIENT"), ([3], "CHAOTIC")]
)
def test_chaotic_growth_may_pause_only_briefly_and_must_last(windows, expected):
    evidence = steady([80])
    evidence.growth[:, :, windows] = 0
    assert verdict(FLOW, evidence) == expected


def test_a_torus_may_drift_less_than_chaos():
    assert verdict(MAP, steady([50], drift=0.1)) == "CHAOTIC"
    assert verdict(MAP, steady([50], drift=1.0)) == "DRIFTING"
    assert verdict(MAP, steady([0, -50], drift=0.1)) == "DRIFTING"
    assert may_be_torus(steady([0])) and not may_be_torus(steady([0], drift=0.1)) and not may_be_torus(steady([1]))


@pytest.mark.parametrize(("mean", "expected"), [(10, "TORUS"), (16, "CHAOTIC")])
def test_growth_must_stand_out_from_the_scatter_between_runs(mean, expected):
    """Sixteen runs that scatter by 10 have the standard error 2.5, so the margin is 4 + 4 × 2.5."""
    evidence = steady([mean, -500], runs=16, swing=SWING_OF_ENDS)
    evidence.growth[0, :, 0, 0] += np.resize([10, -10], 16)
    assert verdict(MAP, evidence) == expected


def test_one_run_that_loses_a_tangent_does_not_pass_for_conserved_volume():
    evidence = steady([50, -500], runs=16, swing=SWING_OF_ENDS)
    evidence.growth[0, 0, 0, 1] = -np.inf
    assert verdict(MAP, evidence) == "CHAOTIC"


def test_orbits_are_judged_each_by_itself():
    growth = np.concatenate([steady(totals).growth for totals in ([50, -500], [0, -500], [np.nan, np.nan])])
    verdicts = classify(MAP, Evidence(growth=growth, swing=SWING_OF_MEANS, drift=np.zeros(3)))
    assert verdicts.tolist() == [Classification.CHAOTIC, Classification.TORUS, Classification.UNMEASURED]


def test_inconclusive_exponents_are_measured_again_for_longer(monkeypatch):
    """The usual runs are cut to 112 iterates, in which a tangent across this circle shrinks by only e^-5."""
    whole = sampler.Sampler.spectrum
    verdicts = []

    def short(self, z, *, length=1):
        spectrum = whole(self, z, length=length * 6.9 * 18 / self.horizon)
        verdicts.append(spectrum.classification.name)
        return spectrum

    @ds.discrete(["theta", "r"], wrap={"theta": 1}, box={"r": (-1, 1)})
    def circle(t, y, p):
        return y[0] + (np.sqrt(5) - 1) / 2, 1 + (y[1] - 1) * np.exp(-5 / 112)

    monkeypatch.setattr(sampler.Sampler, "spectrum", short)
    (torus,) = ds.attractors(circle, {"theta": 0.1, "r": 0.5})
    assert verdicts == ["INCONCLUSIVE", "TORUS"] and torus.kind == "torus"


@pytest.mark.filterwarnings("ignore::dynsim.DynsimWarning")
@pytest.mark.parametrize(
    ("model", "start", "expected"),
    [
        pytest.param(delayed.with_params(r=2.1), [0.4, 0.4], "torus", id="a torus"),
        pytest.param(ds.models.lorenz, [1, 1, 1], "chaotic", id="chaos in a flow", marks=pytest.mark.slow),
        pytest.param(logistic.with_params(r=3.9), [0.3], "chaotic", id="chaos in a map"),
        pytest.param(logistic.with_params(r=3.57), [0.3], "chaotic", id="weak chaos"),
        pytest.param(logistic.with_params(r=3.83), [0.3], "cycle", id="transient chaos in a map"),
        pytest.param(
            ds.models.lorenz.with_params(rho=22),
            [1, 1, 20],
            "equilibrium",
            id="transient chaos in a flow",
            marks=pytest.mark.slow,
        ),
        pytest.param(lotka_volterra, [2, 1], "undecided", id="a neutral orbit", marks=pytest.mark.slow),
    ],
)
def test_a_scan_and_the_search_for_attractors_agree(model, start, expected):
    member = dict(zip(model.states, start, strict=True))
    found = {attractor.kind for attractor in ds.attractors(model, member)} or {"undecided"}
    assert found == {expected}
    assert ds.scan(model, member).kind == expected


def test_chaos_with_long_laminar_phases_is_an_attractor():
    """The orbit of period three is born at r = 1 + √8, so just before that there is nothing to leave for."""
    (attractor,) = ds.attractors(logistic.with_params(r=1 + np.sqrt(8) - 1e-10), {"x": 0.3})
    assert attractor.kind == "chaotic"
