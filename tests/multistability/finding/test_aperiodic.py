"""Tori and chaos."""

import jax.numpy as jnp
import numpy as np
import pytest
from systems import cubic, logistic, lorenz84, square

import dynsim as ds


def kinds(attractors):
    return [attractor.kind for attractor in attractors]


@pytest.mark.slow
def test_henons_attractor_and_the_starts_that_escape(engine):
    with pytest.warns(ds.DynsimWarning, match="diverged"):
        result = ds.basins(ds.models.henon, square(ds.models.henon, 200, -2, 2), engine=engine)
    (chaos,) = result.attractors
    assert (chaos.kind, chaos.period, chaos.multipliers) == ("chaotic", None, None)
    assert result.fractions[0] == pytest.approx(0.425, abs=0.05)
    assert chaos.exponents[0] == pytest.approx(0.42, abs=0.005) and chaos.exponents.sum() == pytest.approx(np.log(0.3))
    x, y = np.meshgrid(result.labels.x, result.labels.y, indexing="ij")
    with np.errstate(all="ignore"):
        for _ in range(200):
            x, y = 1 - 1.4 * x**2 + y, 0.3 * x
    np.testing.assert_array_equal(result.status, np.where(np.abs(x) < 2, ds.Status.OK, ds.Status.DIVERGED))


def lorenz84_map(size=1.0, time=1.0):
    members = ds.sample({"x": (-3 * size, 3 * size), "y": (-3, 3), "z": (-3, 3)}, n=4000)
    return ds.basins(lorenz84.with_params(size=size, time=time), members)


@pytest.fixture(scope="module")
def three():
    return lorenz84_map()


@pytest.mark.slow
def test_an_equilibrium_a_cycle_and_chaos_side_by_side(three):
    assert kinds(three.attractors) == ["equilibrium", "cycle", "chaotic"]
    np.testing.assert_allclose(three.fractions, [0.65, 0.18, 0.18], atol=0.03)
    assert (three.status == ds.Status.OK).all()
    starts = ds.points({"x": [0, 2, -2], "y": [1.5, 1, 1], "z": [1, 0, 0]})
    found = ds.basins(lorenz84, starts)
    assert kinds(found.attractors) == kinds(three.attractors)
    np.testing.assert_array_equal(found.labels, [0, 1, 2])


@pytest.mark.parametrize(("size", "time"), [(1e6, 1.0), (1.0, 1e-3)])
@pytest.mark.slow
def test_rescaling_changes_no_attractor_and_no_label_away_from_the_boundaries(three, size, time):
    scaled = lorenz84_map(size, time)
    assert kinds(scaled.attractors) == kinds(three.attractors)
    np.testing.assert_allclose(scaled.attractors[0].points / [size, 1, 1], three.attractors[0].points, rtol=1e-8)
    assert scaled.attractors[1].period / time == pytest.approx(three.attractors[1].period, rel=1e-8)
    np.testing.assert_allclose(scaled.attractors[2].exponents * time, three.attractors[2].exponents, atol=0.01)
    # A start is away from the boundaries if its neighbours share its fate.
    starts = np.array([three.labels[name] for name in "xyz"])
    moved = starts[:, None] + 1e-4 * np.random.default_rng(0).normal(size=(3, 12, 4000))
    beside = ds.basins(lorenz84, ds.points(dict(zip("xyz", moved.reshape(3, -1), strict=True))), attractors=three)
    inside = (beside.labels.values.reshape(12, -1) == three.labels.values).all(axis=0)
    assert inside.mean() > 0.7
    np.testing.assert_array_equal(scaled.labels.values[inside], three.labels.values[inside])


@pytest.mark.slow
def test_lorenzs_two_wings_are_one_attractor():
    (chaos,) = ds.attractors(ds.models.lorenz)
    np.testing.assert_allclose(chaos.exponents, [0.9056, 0, -14.5723], atol=0.02)
    assert 0.4 < np.mean(chaos.points[:, 0] > 0) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "chaos"), [(22.0, []), (23.0, []), (24.3, ["chaotic"])])
def test_transient_chaos_is_no_attractor(rho, chaos):
    """Yorke and Yorke (1979): the chaotic set attracts from 24.06 on, and the equilibria up to 24.74."""
    model = ds.models.lorenz.with_params(rho=rho)
    found = ds.attractors(model, ds.sample(model.box, n=500), max_steps=2**20 if rho == 23 else None)
    assert kinds(found) == ["equilibrium", "equilibrium", *chaos]


def test_a_transient_longer_than_the_budget_is_undecided():
    """Just beyond r = 4, a share of about √(r - 4) / π leaves at every iterate."""
    with pytest.warns(ds.DynsimWarning, match="undecided.*chaotic transient"):
        assert ds.attractors(logistic.with_params(r=4 + 1e-9)) == []


@pytest.mark.parametrize("r", [2.5, 2.597])
def test_mirror_images_are_kept_apart_even_when_they_nearly_touch(r):
    result = ds.basins(cubic.with_params(r=r), square(cubic, 1000, -1.5, 1.5))
    assert kinds(result.attractors) == ["chaotic"] * 2
    assert result.attractors[0].points.max() < 0 < result.attractors[1].points.min()
    np.testing.assert_array_equal(result.labels, result.labels.x > 0)


@pytest.mark.parametrize("r", [2.5981, 2.75])
def test_mirror_images_that_have_merged_are_one(r):
    (chaos,) = ds.attractors(cubic.with_params(r=r))
    assert chaos.points.min() < -1 and chaos.points.max() > 1


def test_a_periodic_window_within_chaos():
    (cycle,) = ds.attractors(cubic.with_params(r=2.7))
    assert cycle.kind == "cycle"


@pytest.mark.parametrize("r", [3.58, 3.6, 3.853, 4.0])
def test_bands_of_chaos_are_one_attractor(r):
    (chaos,) = ds.attractors(logistic.with_params(r=r))
    assert chaos.kind == "chaotic" and chaos.points.max() == pytest.approx(r / 4, abs=1e-4)
    assert r < 4 or chaos.exponents[0] == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.slow
def test_two_chaotic_sheets_a_thousandth_apart():
    @ds.discrete(states=["x", "y"])
    def sheets(t, state, p):
        x, y = state
        gap = y - x
        return (after := 3.9 * x * (1 - x)), after + 5e-4 * jnp.tanh(gap / 1e-4)

    result = ds.basins(sheets, ds.sample({"x": (0, 1), "y": (0, 1)}, n=2000))
    sides = np.array([np.sign(np.diff(attractor.points).mean()) for attractor in result.attractors])
    assert kinds(result.attractors) == ["chaotic"] * 2
    np.testing.assert_array_equal(sides[result.labels], np.sign(result.labels.y - result.labels.x))


@pytest.mark.slow
def test_a_torus_beside_an_equilibrium_and_two_cycles():
    """Two oscillators, each of which rests if it starts within the radius 1, and otherwise turns at the radius 2."""

    @ds.flow(states=["a", "b", "c", "d"])
    def pair(t, state, p):
        x, y, speed = state[::2], state[1::2], jnp.array([1, np.sqrt(2) + 1 / np.e])
        growth = -(x**2 + y**2 - 1) * (x**2 + y**2 - 4) / 24
        return jnp.stack([growth * x - speed * y, growth * y + speed * x], axis=1).ravel()

    result = ds.basins(pair, ds.sample(dict.fromkeys("abcd", (-1.5, 1.5)), n=2000))
    assert kinds(result.attractors) == ["equilibrium", "cycle", "cycle", "torus"]
    np.testing.assert_allclose(result.attractors[3].exponents, [0, 0, -1, -1], atol=1e-3)
    a, b, c, d = (result.labels[name] for name in "abcd")
    np.testing.assert_array_equal(result.labels, 2 * (np.hypot(a, b) > 1) + (np.hypot(c, d) > 1))


def test_an_invariant_circle_of_a_map():
    @ds.discrete(states=["theta", "r"], wrap={"theta": 1}, box={"r": (-2, 2)})
    def turning(t, y, p):
        return y[0] + (np.sqrt(5) - 1) / 2, y[1] / 2 + jnp.cos(2 * np.pi * y[0])

    (circle,) = ds.attractors(turning)
    assert circle.kind == "torus"
    np.testing.assert_allclose(circle.exponents, [0, -np.log(2)], atol=1e-3)
    theta, r = circle.points.T
    np.testing.assert_allclose(
        r, np.real(np.exp(2j * np.pi * theta) / (np.exp(1j * np.pi * (5**0.5 - 1)) - 0.5)), atol=1e-7
    )


@pytest.mark.slow
def test_chaos_in_a_forced_flow_with_an_angle():
    (chaos,) = ds.attractors(ds.models.driven_pendulum, ds.sample({"theta": (-3, 3), "omega": (-2, 2)}, n=300))
    assert chaos.kind == "chaotic" and chaos.exponents.sum() == pytest.approx(-0.5, abs=1e-5)
    assert np.ptp(chaos.points[:, 0]) <= 2 * np.pi


@pytest.mark.slow
def test_chaos_in_a_flow_that_switches():
    """Sprott's (2000) jerk equation with a sign, whose divergence is -1/2.

    The exponents are those of its exact piecewise linear solution, with a saltation matrix at each switch.
    """
    jerk = ds.flow(states=["x", "v", "a"])(lambda t, y, p: [y[1], y[2], -0.5 * y[2] - y[1] - y[0] + jnp.sign(y[0])])
    (chaos,) = ds.attractors(jerk, ds.grid({"x": 0.01, "v": np.linspace(0.99, 1.01, 8), "a": 0}))
    np.testing.assert_allclose(chaos.exponents, [0.164, 0, -0.664], atol=0.01)


@pytest.mark.slow
def test_chaos_in_twenty_dimensions():
    """Lorenz's ring of 1996, whose divergence is -20."""
    names = [f"x{index}" for index in range(20)]
    ring = ds.flow(names)(lambda t, x, p: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)
    result = ds.basins(ring, ds.sample(dict.fromkeys(names, (-5, 5)), n=300))
    assert kinds(result.attractors) == ["chaotic"] and result.fractions[0] == 1
    assert result.attractors[0].exponents.sum() == pytest.approx(-20, abs=1e-3)


@pytest.mark.slow
def test_chaos_that_conserves_area_is_no_attractor():
    @ds.discrete(states=["theta", "action"], wrap=dict.fromkeys(["theta", "action"], 2 * np.pi))
    def standard(t, y, p):
        action = y[1] + 1.5 * jnp.sin(y[0])
        return y[0] + action, action

    with pytest.warns(ds.DynsimWarning, match="neutral"):
        assert ds.attractors(standard, ds.sample(dict.fromkeys(standard.states, (0, 6)), n=64)) == []
