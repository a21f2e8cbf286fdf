"""The verbs on generated models whose answers are known by construction: right, or else openly unsure."""

import generated
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


def marked(family):
    return pytest.param(family, marks=pytest.mark.slow if family in ("cycles", "forced") else [])


@pytest.mark.parametrize("verb", ["basins", "attractors", "scan", "equilibria"])
@pytest.mark.parametrize("family", [marked(family) for family in generated.FAMILIES])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_no_answer_is_wrong_or_missing(family, verb, seed):
    assert generated.judged(verb, generated.case(family, seed), seed) == ("right", "")


@pytest.mark.parametrize("family", [pytest.param("wells", marks=pytest.mark.slow), "map"])
def test_a_diagram_has_each_branch_once(family):
    assert generated.judged("bifurcation_diagram", generated.case(family, 2), 2) == ("right", "")


@pytest.mark.parametrize("seed", [108, 125, 129])
def test_a_map_is_made_again_if_steps_jump_a_well(seed):
    assert generated.judged("basins", generated.case("pocket", seed, closest=0), seed).word != "wrong"


@pytest.mark.parametrize("seed", [158, 160])
def test_a_cycle_that_is_thin_in_the_scans_units_keeps_its_least_period(seed):
    assert generated.judged("scan", generated.case("cycles", seed), seed) == ("right", "")


@pytest.mark.slow
@pytest.mark.parametrize("family", generated.FAMILIES)
def test_a_thousand_models_of_all_families_together(family):
    faults, total = generated.tally(range(167), [family])
    print(family, total, "calls", faults)
    assert not {key: verdict for key, verdict in faults.items() if verdict.word == "wrong"}
    assert len(faults) <= 0.02 * total
