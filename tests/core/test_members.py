import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from systems import decay, driven, lake, oscillator

import dynsim as ds
from dynsim.core.ensemble import Ensemble


def test_grid_has_a_dimension_for_each_axis_in_order():
    tau, y = np.array([1.0, 2.0, 4.0]), np.array([3.0, 5.0])
    result = ds.simulate(decay, ds.grid({"tau": tau, "y": y}), 1.0)
    assert result.state.dims == ("tau", "y", "variable") and result.status.dims == ("tau", "y")
    np.testing.assert_allclose(result.state[..., 0], np.exp(-1 / tau)[:, None] * y, rtol=1e-8)
    np.testing.assert_array_equal(result["tau"], tau)


def test_points_go_row_by_row_and_a_dict_has_no_dimension():
    result = ds.simulate(decay, ds.points({"y": [1, 2], "tau": [1, 2]}), 2.0)
    np.testing.assert_allclose(result.state[:, 0], [np.exp(-2), 2 * np.exp(-1)], rtol=1e-7)
    assert result.status.dims == ("member",) and list(result["tau"]) == [1, 2]
    single = ds.simulate(decay, {"y": 1, "tau": 4}, 2.0)
    assert single.status.dims == () and single.attrs["params"] == '{"tau": 4.0}'
    assert single.state.item() == pytest.approx(np.exp(-0.5))


@ds.flow(states=["a", "b"], params={"rates": [1.0, 1.0]})
def growth(t, y, p):
    return p.rates * y


def test_array_parameters_are_shared_or_vary(engine):
    rates = np.array([[1.0, 2.0], [0.0, -1.0], [0.5, 0.5]])
    varying = ds.simulate(growth, ds.points({"a": 1, "b": 1, "rates": rates}), 1.0, engine=engine)
    np.testing.assert_allclose(varying.state, np.exp(rates), rtol=1e-7)
    with pytest.raises(ds.DynsimError, match="its value or a range"):
        ds.simulate(growth, ds.sample({"a": 1, "b": 1, "rates": (0, 1)}, n=3), 1.0)
    shared = ds.simulate(growth, ds.grid({"a": [1, 2], "b": 1, "rates": rates[0]}), 1.0)
    np.testing.assert_allclose(shared.state, np.exp(rates[0]) * [[1, 1], [2, 1]], rtol=1e-7)


def unpacking(coordinates, p):
    radius, phase = coordinates
    return radius * jnp.sin(phase), radius * p.omega * jnp.cos(phase)


def by_name(c, p):
    return {"v": c.radius * p["omega"] * jnp.cos(c["phase"]), "x": c.radius * jnp.sin(c.phase)}


@pytest.mark.parametrize("chart", [unpacking, by_name])
def test_chart_sees_each_members_parameters(chart):
    members = ds.grid({"radius": [1, 2], "omega": [1, 3, 4], "phase": 0.3}, chart=chart)
    result = ds.simulate(oscillator, members, 1.0)
    np.testing.assert_allclose(result.state.sel(variable="x"), np.outer([1, 2], np.sin([1.3, 3.3, 4.3])), atol=1e-7)


def test_an_unread_axis_is_refused_also_if_the_chart_reads_an_object():
    settings = types.SimpleNamespace(scale=2.0)
    members = ds.grid({"u": [1, 2], "k": [1, 2]}, lambda c, p: (settings.scale * c.u, 1.0))
    with pytest.raises(ds.DynsimError, match="never reads 'k'"):
        ds.simulate(lake, members, 1.0)


def test_a_chart_may_pass_its_coordinates_to_a_compiled_helper():
    helper = jax.jit(lambda coordinates: (3 * coordinates.u, 5.0))
    starts, _ = Ensemble(lake, ds.grid({"u": [1, 2]}, lambda c, p: helper(c))).take(np.arange(2))
    assert starts.tolist() == [[3, 5], [6, 5]]


def test_an_axis_with_a_states_name_gives_the_state_that_a_chart_leaves_out():
    ensemble = Ensemble(lake, ds.grid({"u": [1, 2], "predator": 5}, lambda c, p: {"prey": 3 * c.u}))
    starts, _ = ensemble.take(np.arange(2))
    assert starts.tolist() == [[3, 5], [6, 5]]


@given(st.integers(0, 2**63), st.lists(st.integers(0, 10**12 - 1), min_size=2, max_size=20, unique=True))
def test_a_sampled_member_depends_only_on_seed_and_index(seed, indices):
    ensemble = Ensemble(lake, ds.sample({"prey": (1, 2), "predator": (3, 5)}, n=10**12, seed=seed))
    together = ensemble.take(np.array(indices))[0]
    np.testing.assert_array_equal(together, [ensemble.take(np.array([index]))[0][0] for index in indices])
    assert ((together > [1, 3]) & (together < [2, 5])).all() and len(np.unique(together)) == together.size


def test_samples_are_uniform_and_independent():
    def draw(seed):
        return Ensemble(lake, ds.sample({"prey": (0, 1), "predator": (0, 1)}, 20_000, seed)).take(np.arange(20_000))[0]

    columns = np.hstack([draw(0), draw(1)]).T
    assert min(scipy.stats.kstest(column, "uniform").pvalue for column in columns) > 1e-3
    assert np.abs(np.corrcoef(columns) - np.eye(4)).max() < 4 / np.sqrt(20_000)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (lambda: {"pray": 1, "predator": 1}, "no state or parameter 'pray'. Did you mean 'prey'"),
        (lambda: {"prey": 1}, "needs a start for 'predator'"),
        (lambda: {"prey": [1, 2], "predator": 1}, "ds.grid"),
        (lambda: {"prey": np.nan, "predator": 1}, "'prey' contains NaN"),
        (lambda: {"prey": np.inf, "predator": 1}, "infinity"),
        (lambda: {"prey": "1", "predator": 1}, "real numbers"),
        (lambda: [1, 1], "must be a dict"),
        (lambda: ds.grid({"prey": [1, -2], "predator": 1}), "prey = -2, but 'prey' is a positive state"),
        (lambda: ds.sample({"prey": (-1e-9, 1), "predator": 1}, n=3), "positive state"),
        (lambda: ds.grid({"prey": [], "predator": 1}), "axis 'prey' is empty"),
        (lambda: ds.grid({"prey": [[1, 2]], "predator": 1}), r"shape \(1, 2\)"),
        (lambda: ds.points({"prey": [1, 2], "predator": [1, 2, 3]}), "equally many"),
        (lambda: ds.sample({"prey": (2, 1), "predator": 1}, n=3), "low < high"),
        (lambda: ds.sample({"prey": (1, 2), "predator": 1}, n=0), "at least 1"),
        (lambda: ds.sample({"prey": (1, 2), "predator": 1}, n=10**15), "would take .* of memory"),
        (lambda: ds.grid(dict.fromkeys(["prey", "predator", "K", "r"], np.ones(10**5))), "would take .* of memory"),
        (lambda: ds.grid({"u": [1, -1]}, lambda c, p: (jnp.sqrt(c.u), 1)), "chart gives prey = nan at u = -1"),
        (lambda: ds.grid({"u": [1, 2]}, lambda c, p: (c.u,)), "The chart returns 1 value"),
        (lambda: ds.grid({"u": [1], "k": [1, 2]}, lambda c, p: (c.u, 1)), "never reads 'k'.*Did you mean 'K'"),
        (lambda: ds.grid({"time": [1, 2]}, lambda c, p: (c.time, 1)), "Results use the name 'time'"),
    ],
)
def test_bad_members(members, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.simulate(lake, members(), 1.0)


def test_every_members_forcing_period_is_checked():
    with pytest.raises(ds.DynsimError, match="forcing period"):
        ds.simulate(driven, ds.grid({"x": 0, "omega": [1, 0]}), 1.0)
