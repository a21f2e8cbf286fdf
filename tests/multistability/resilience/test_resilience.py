import jax.numpy as jnp
import numpy as np
import pytest
from systems import COMPETITIONS, bistable, newton, pendulum, square, wells

import dynsim as ds


@ds.flow(states=["x", "y"], params={"repulsion": 0.5}, box={"x": (-3, 3), "y": (-3, 3)})
def rings(t, state, p):
    """A stable origin, an unstable circle of radius 1 with the exponent `repulsion`, and a stable one of radius 2.5."""
    x, y = state
    growth = -p.repulsion * (x**2 + y**2 - 1) * (x**2 + y**2 - 6.25) / 10.5
    return growth * x - y, growth * y + x


@ds.flow(states=["x"], params={"k": 1.0}, box={"x": (-0.5, 0.5)})
def well(t, x, p):
    """Stable at 0, with escape beyond 1 / √k."""
    return p.k * x**3 - x


def test_newtons_three_basins_are_wada():
    result = ds.wada(newton)
    assert result.is_wada and result.basins == 3 and result.share == 1


def test_three_basins_that_meet_in_pairs_are_not():
    stripes = ds.flow(["x", "y"], box={"x": (-4, 4), "y": (-1, 1)})(lambda t, s, p: [-jnp.sin(2 * s[0]), -s[1]])
    result = ds.wada(stripes)
    assert not result.is_wada and result.basins == 3 and (result.basins_met == 2).all()
    np.testing.assert_allclose(np.abs(result.state.sel(variable="x")), np.pi / 2, atol=1e-6)


def test_two_basins_are_not_wada():
    assert not ds.wada(bistable).is_wada


def test_populations_keep_their_signs_on_the_boundary():
    """The prey dies out or coexists. A predator that rounding took below 0 would make a third basin."""
    result = ds.wada(ds.models.allee.with_params(c=0.7), ds.grid({"x": [0.05, 0.8], "y": 0.1}))
    assert result.basins == 2 and not result.is_wada


@pytest.mark.slow
def test_the_wada_basins_of_a_forced_pendulum():
    """Kennedy and Yorke's pendulum, at the forcing for which Daza and others (2015) find three Wada basins."""
    model = ds.models.driven_pendulum.with_params(damping=0.2, amplitude=1.66, frequency=1)
    result = ds.wada(model, ds.sample({"theta": (-np.pi, np.pi), "omega": (-2, 4)}, n=2000))
    assert result.is_wada and result.basins == 3


def test_the_smallest_shock_from_a_root_of_newtons_map():
    roots = ds.attractors(newton)
    result = ds.smallest_shock(newton, roots)
    np.testing.assert_allclose(result["size"], 0.622, atol=5e-4)
    x, y = (result.state + result.shock).values.T
    np.testing.assert_array_equal(ds.basins(newton, ds.points({"x": x, "y": y}), attractors=roots).labels, result.into)
    assert (result.into != [0, 1, 2]).all()


def test_shocks_to_a_point_and_to_a_cycle():
    result = ds.smallest_shock(rings, ds.attractors(rings))
    np.testing.assert_allclose(result["size"], [1, 1.5], rtol=1e-4)
    np.testing.assert_array_equal(result.into, [1, 0])
    np.testing.assert_allclose(np.hypot(*(result.state + result.shock).values.T), 1, rtol=1e-4)


@pytest.mark.parametrize(("scales", "size"), [({"x": 4}, 0.25), ({"x": 0, "y": 0.1}, 10)])
def test_scales_weigh_the_states(scales, size):
    origin = ds.attractors(rings)[0]
    result = ds.smallest_shock(rings, origin, scales=scales)
    assert result["size"].item() == pytest.approx(size, rel=1e-3) and result.into.item() == -1


@pytest.mark.slow
def test_the_nearest_point_of_a_plane_in_eight_dimensions():
    names = list("abcdefgh")

    @ds.flow(names, box=dict.fromkeys(names, (-2, 2)))
    def tilted(t, y, p):
        height = y.sum() / np.sqrt(8)
        return (2 * height - height**3) / np.sqrt(8) - y

    np.testing.assert_allclose(ds.smallest_shock(tilted, ds.attractors(tilted))["size"], 1, rtol=1e-3)


def test_a_shock_to_escape_and_none_at_all():
    result = ds.smallest_shock(well, ds.attractors(well))
    assert result.escapes.item() and result["size"].item() == pytest.approx(1, rel=1e-4)
    assert ds.smallest_shock(well.with_params(k=0), ds.attractors(well))["size"].item() == np.inf


@pytest.mark.parametrize(
    ("model", "saddle", "exponents"),
    [
        (bistable, [0, 0], (7 + np.array([1, -1]) * np.sqrt(129)) / 2),
        pytest.param(
            COMPETITIONS["bistability"][0],
            [0.5, 0.5],
            (-5 + np.array([1, -1]) * np.sqrt(57)) / 16,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            pendulum,
            [5 * np.pi / 6, 0],
            -0.05 + np.array([1, -1]) * np.sqrt(0.0025 + np.sqrt(0.75)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_edge_state_that_is_a_saddle(model, saddle, exponents):
    edge = ds.edge_state(model, *ds.attractors(model))
    assert edge.attrs["kind"] == "equilibrium" and np.isnan(edge.period)
    np.testing.assert_allclose(edge.state, [saddle], atol=1e-9)
    np.testing.assert_allclose(edge.exponents, exponents)


@pytest.mark.parametrize("repulsion", [0.5, 12])
def test_an_edge_state_that_is_a_cycle(repulsion):
    model = rings.with_params(repulsion=repulsion)
    edge = ds.edge_state(model, *ds.attractors(model))
    assert edge.attrs["kind"] == "cycle" and edge.period.item() == pytest.approx(2 * np.pi)
    np.testing.assert_allclose(np.hypot(*edge.state.values.T), 1)
    np.testing.assert_allclose(edge.exponents, [repulsion, 0], atol=1e-8)


@pytest.mark.slow
def test_an_edge_state_that_is_chaotic():
    driven = ds.discrete(["x", "y"], box={"x": (0, 1), "y": (-1, 1)})(
        lambda t, s, p: [3.9 * s[0] * (1 - s[0]), jnp.tanh(2 * s[1])]
    )
    with pytest.warns(ds.DynsimWarning, match="may be chaotic"):
        edge = ds.edge_state(driven, *ds.attractors(driven))
    assert edge.attrs["kind"] == "aperiodic" and np.abs(edge.state.sel(variable="y")).max() < 1e-2


def test_tipping_probabilities_are_the_overlaps_of_the_basins():
    members = ds.grid({"x": np.arange(-2.995, 3, 0.01)})
    before, after = (ds.basins(wells.with_params(low=low), members) for low in (0, 0.6))
    result = ds.tipping_probabilities(before, after)
    np.testing.assert_allclose(result.probability, [[1, 0], [0.2, 0.8]])
    assert result.members.values.tolist() == [300, 300] and not (result.diverged + result.undecided).any()


def test_tipping_into_escape():
    members = ds.grid({"x": [0.5, 2, 3, 1]})
    with pytest.warns(ds.DynsimWarning):
        result = ds.tipping_probabilities(ds.basins(well.with_params(k=0), members), ds.basins(well, members))
    assert [result[name].item() for name in ("probability", "diverged", "undecided")] == [0.25, 0.5, 0.25]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.wada(wells, square(wells, 9, 1, 2)), "no boundary"),
        (lambda: ds.smallest_shock(wells, []), "needs attractors"),
        (lambda: ds.smallest_shock(wells, ds.attractors(wells), scales={"z": 1}), "no state 'z'"),
        (lambda: ds.smallest_shock(wells, ds.attractors(wells), scales={"x": 0}), "nor all 0"),
        (lambda: ds.edge_state(wells, *ds.attractors(wells)[:1] * 2), "the same"),
        (lambda: ds.tipping_probabilities(wells, wells), "two results of ds.basins"),
        (lambda: ds.tipping_probabilities(*(ds.basins(wells, square(wells, n, 1, 2)) for n in (2, 3))), "different"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()


@pytest.mark.slow
def test_edge_state_far_from_zero():
    kelvin = ds.flow(states=["T"], box={"T": (287.7, 288.3)})(lambda t, y, p: (y - 288) * (1 - 100 * (y - 288) ** 2))
    edge = ds.edge_state(kelvin, *ds.attractors(kelvin))
    assert edge.attrs["kind"] == "equilibrium" and edge.state.item() == pytest.approx(288, abs=1e-9)


def test_equal_coordinates_on_other_charts_are_other_members():
    model = ds.flow(states=["x"], params={"K": 1.0})(lambda t, x, p: x * (x - 0.5) * (1 - x / p.K))
    shares = {"share": np.linspace(0.005, 0.995, 100)}
    scaled, mirrored = ds.grid(shares, lambda c, p: [c.share * p.K]), ds.grid(shares, lambda c, p: [1 - c.share])
    before = ds.basins(model, scaled)
    with pytest.raises(ds.DynsimError, match="different starts"):
        ds.tipping_probabilities(before, ds.basins(model.with_params(K=2), scaled))
    with pytest.raises(ds.DynsimError, match="different starts"):
        ds.basins(model, mirrored, resume=before)
