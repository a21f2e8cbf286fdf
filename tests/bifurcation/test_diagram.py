"""Whole diagrams have each branch once."""

import numpy as np
import pytest
from systems import lake, logistic

import dynsim as ds
from dynsim.bifurcation.continuation import collection


@pytest.mark.slow
def test_a_species_enters_at_zero_and_a_wide_range_loses_nothing():
    diagram = ds.bifurcation_diagram(lake, "K", (0.01, 3))
    level = 0.4 / 0.85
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


@pytest.mark.slow
def test_a_food_chain_has_each_doubled_cycle_once():
    """Hastings and Powell (1991). The laps of its doubled cycles lie close together where they are slow."""

    @ds.flow(list("xyz"), params={"b1": 2.1}, per_capita=True, box={"x": (0, 1), "y": (0, 0.5), "z": (0, 12)})
    def chain(t, state, p):
        x, y, z = state
        first = 5 / (1 + p.b1 * x)
        second = 0.1 / (1 + 2 * y)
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


def test_a_full_diagram_says_so(monkeypatch):
    monkeypatch.setattr(collection, "MOST_BRANCHES", 2)
    with pytest.warns(ds.DynsimWarning, match="Narrow the range, or lower `doublings` or `crossings`"):
        assert len(ds.bifurcation_diagram(logistic, "r", (2, 3.568)).branches) == 2
