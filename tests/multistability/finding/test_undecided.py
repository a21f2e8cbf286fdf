"""Members that end undecided, more time for them, and attractors that are known beforehand."""

import jax.numpy as jnp
import numpy as np
import pytest
from systems import bistable, blow_up, cubic, hopf, lotka_volterra, pendulum, square, wells

import dynsim as ds
from dynsim.core.messages import OptionName
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason, explained


def test_the_reasons_name_their_options_as_data():
    message = explained({UndecidedReason.SADDLE, UndecidedReason.NEUTRAL, UndecidedReason.DRIFT})
    assert [part.name for part in message.parts if isinstance(part, OptionName)] == ["max_steps", "rtol"]
    assert "neutral" in message and "drifting" not in message


def test_a_half_stable_point_is_no_attractor():
    with pytest.warns(ds.DynsimWarning):
        assert ds.attractors(blow_up, ds.grid({"y": np.linspace(-1, 1, 10)})) == []


def test_neutral_cycles_are_no_attractors_and_the_result_says_so():
    with pytest.warns(ds.DynsimWarning, match="neutral"):
        result = ds.basins(lotka_volterra, square(lotka_volterra, 6, 0.5, 3))
    assert result.attractors == [] and (result.status == ds.Status.UNDECIDED).all() and (result.labels == -1).all()
    assert "no attractors" in str(result) and "neutral" in str(result)


def test_a_heteroclinic_cycle_is_no_attractor():
    """May and Leonard (1975): the cycle of three saddles attracts if the two harms add up to more than 2."""

    @ds.flow(states=["a", "b", "c"], per_capita=True)
    def three(t, n, p):
        return 1 - n - 0.8 * jnp.roll(n, -1) - 1.5 * jnp.roll(n, 1)

    with pytest.warns(ds.DynsimWarning, match="32 undecided.*heteroclinic"):
        assert ds.attractors(three, ds.sample(dict.fromkeys("abc", (0, 1)), n=32)) == []


@pytest.mark.slow
def test_the_point_at_a_hopf_bifurcation_is_not_verified():
    with pytest.warns(ds.DynsimWarning, match="4 undecided.*bifurcation"):
        assert ds.attractors(hopf.with_params(mu=0), square(hopf, 2, 0.5, 1), max_steps=10_000) == []


@pytest.mark.slow
def test_an_angle_that_is_not_declared():
    unwrapped = ds.flow(pendulum.states, params=pendulum.params)(pendulum.function)
    with pytest.warns(ds.DynsimWarning, match="2 undecided.*`wrap`"):
        result = ds.basins(unwrapped, ds.points({"theta": [0.5, 0, 0], "omega": [0, 4, 5]}), max_steps=10_000)
    np.testing.assert_array_equal(result.labels, [0, -1, -1])


@ds.flow(states=["x", "u", "v"])
def bottleneck(t, state, p):
    """x creeps through 0 for a time of π / √1e-5 and ends at 2, while u and v keep the steps short."""
    x, u, v = state
    growth = 1 - u**2 - v**2
    return (1e-5 + x**2) * (1 - x / 2), growth * u - v, growth * v + u


SLOW_STARTS = ds.grid({"x": [-1, -0.5, 1, 3], "u": 1, "v": 0})


@pytest.fixture(scope="module")
def unfinished():
    with pytest.warns(ds.DynsimWarning, match="2 undecided.*resume=result"):
        return ds.basins(bottleneck, SLOW_STARTS, max_steps=500)


def test_resuming_gives_the_undecided_members_more_time(unfinished, tmp_path):
    np.testing.assert_array_equal(unfinished.labels, [-1, -1, 0, 0])
    ds.save(unfinished, tmp_path / "first.nc")
    finished = ds.basins(bottleneck, SLOW_STARTS, resume=ds.load(tmp_path / "first.nc"))
    assert finished.fractions.tolist() == [1] and finished.attrs["max_steps"] == 4000 and not finished.undecided_reason
    np.testing.assert_array_equal(unfinished.labels, [-1, -1, 0, 0])


def test_resuming_keeps_the_labels_that_are_there(unfinished):
    with pytest.warns(ds.DynsimWarning, match="2 undecided"):
        again = ds.basins(bottleneck, SLOW_STARTS, resume=unfinished, max_steps=1)
    np.testing.assert_array_equal(again.labels, unfinished.labels)


@pytest.mark.parametrize(
    ("members", "message"),
    [({"x": [-1, -0.5, 1, 4], "u": 1, "v": 0}, "different members"), ({**SLOW_STARTS.given, "u": 2}, "fixed starts")],
)
def test_resuming_with_other_members_is_refused(unfinished, members, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.basins(bottleneck, ds.grid(members), resume=unfinished)


def test_resuming_at_other_parameters_is_refused():
    with pytest.raises(ds.DynsimError, match="parameters"):
        ds.basins(wells.with_params(low=0.5), {"x": 2}, resume=ds.basins(wells, {"x": 2}))


@pytest.mark.parametrize(
    ("model", "stored"),
    [
        (pendulum, False),
        (cubic, True),
        pytest.param(pendulum, True, marks=pytest.mark.slow),
        pytest.param(cubic, False, marks=pytest.mark.slow),
    ],
)
def test_known_attractors_keep_their_order_and_need_no_pilots(model, stored, tmp_path, monkeypatch):
    members = ds.sample(model.box, n=2000)
    whole = ds.basins(model, members)
    ds.save(whole, tmp_path / "whole.nc")
    known = (ds.load(tmp_path / "whole.nc") if stored else whole).attractors[::-1]
    monkeypatch.delattr(AttractorFinder, "explore")
    again = ds.basins(model, members, attractors=known)
    np.testing.assert_array_equal(again.labels, 1 - whole.labels)
    assert [attractor.number for attractor in again.attractors] == [1, 0]


def test_a_known_attractor_stays_though_unreached_and_new_ones_follow_it():
    upper = ds.equilibria(bistable)[-1]
    assert upper.state[0] > 0
    result = ds.basins(bistable, {"x": -1, "y": 0}, attractors=upper)
    assert result.fractions.tolist() == [0, 1] and result.attractors[1].points[0, 0] < 0


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (lambda: ds.equilibria(bistable), "Attractor 1 of those given is no attractor"),
        (lambda: ds.attractors(bistable) * 2, "Attractor 2 of those given is the same"),
        (lambda: ds.attractors(wells), "has the states x, but"),
        (lambda: ds.attractors(hopf), "is no attractor"),
        (lambda: [[1, 0]], "one is a list"),
    ],
)
def test_what_is_no_attractor_is_refused(known, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.basins(bistable, {"x": 1, "y": 0}, attractors=known())


def test_a_start_on_a_saddle_hides_no_attractor_beside_it():
    threshold = ds.flow(states=["x"], box={"x": (0, 1000)})(lambda t, x, p: x * (1 - x / 1000) * (x - 10) / (x + 10))
    with pytest.warns(ds.DynsimWarning, match="1 undecided"):
        result = ds.basins(threshold, ds.grid({"x": [10, *np.geomspace(0.1, 1000, 100)]}))
    assert result.fractions * 101 == pytest.approx([50, 50])
