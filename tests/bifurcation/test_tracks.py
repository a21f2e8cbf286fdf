"""Attractors that are tracked along a parameter."""

import numpy as np
import pytest
from branching import cusp
from systems import logistic

import dynsim as ds


def test_tracked_attractors_keep_their_identity():
    a, starts = np.linspace(-0.6, 0.6, 7), np.linspace(-2, 2, 400)
    tracks = ds.track_attractors(cusp, "a", a, ds.grid({"x": starts}))
    assert tracks.birth.values.tolist() == ["", "fold"] and tracks.death.values.tolist() == ["fold", ""]
    assert [tracks.dies[0], tracks.born[1]] == pytest.approx([2 / 27**0.5, -2 / 27**0.5], abs=1e-8)
    for index in (2, 3, 4):
        boundary = np.sort(np.roots([-1, 0, 1, a[index]]))[1]
        assert tracks.fraction[index, 0] == np.mean(starts < boundary)
    assert tracks.fraction[-1, 0].isnull() and tracks.fraction[-1, 1] == 1


@pytest.mark.slow
def test_tracks_through_doublings_and_chaos():
    tracks = ds.track_attractors(logistic, "r", [2.8, 3.2, 3.3, 3.7, 3.71])
    assert tracks.kind.values.tolist() == ["equilibrium", "cycle", "chaotic"]
    assert tracks.dies[:2].values == pytest.approx([3, 1 + 6**0.5], abs=1e-8) and tracks.birth[2] == "unlocated"
    assert (tracks.fraction[3:, 2] == 1).all()


def test_a_tracked_value_on_a_branch_point():
    pitchfork = ds.flow(["x"], params={"mu": 0.0}, box={"x": (-2, 2)})(lambda t, y, p: p.mu * y - y**3)
    members = ds.grid({"x": np.linspace(-2, 2, 8)})
    with pytest.warns(ds.DynsimWarning, match=r"Of 40 members: 8 undecided \([^;]*;[^;]*;[^;]*$"):
        result = ds.track_attractors(pitchfork, "mu", [-1, -0.5, 0, 0.5, 1], members)
    assert result.birth.values.tolist() == ["", "branch", "branch"]
    np.testing.assert_allclose([result.dies[0], *result.born[1:]], 0, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.track_attractors(logistic, "r", [3.2]), "at least two"),
        (lambda: ds.track_attractors(logistic, "r", [3.1, 3.2], {"r": 3, "x": 0.2}), "to be tracked"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()
