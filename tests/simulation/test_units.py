"""Answers depend neither on the states' units nor on their origin."""

import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds

SIZES = [1e-30, 1e-12, 1.0, 1e12]
QUICK_IN_SIMULATE = pytest.mark.parametrize("verb", [ds.simulate, pytest.param(ds.solve, marks=pytest.mark.slow)])


def end_by(verb, model, start, t):
    result = verb(model, start, t)
    return np.asarray(getattr(result, "state", result))


@ds.flow(states=["x", "v", "other"], params={"S": 1.0})
def driven(t, u, p):
    return u[1], -u[0] + p.S * jnp.sin(2 * t), 0.0


@pytest.mark.parametrize("verb", [ds.simulate, ds.solve])
@pytest.mark.parametrize("size", SIZES)
def test_an_oscillator_that_is_driven_from_rest(verb, size):
    end = end_by(verb, driven.with_params(S=size), {"x": 0, "v": 0, "other": 0}, 50.0)
    assert end[0] / size == pytest.approx((2 * np.sin(50) - np.sin(100)) / 3, abs=1e-7)


@pytest.mark.parametrize("verb", [ds.simulate, ds.solve])
@pytest.mark.parametrize("size", [1e-30, 1e-12, 1e-9])
def test_another_states_size_lends_it_no_scale(verb, size):
    end = end_by(verb, driven.with_params(S=size), {"x": 0, "v": 0, "other": 1}, 50.0)
    assert end[0] / size == pytest.approx((2 * np.sin(50) - np.sin(100)) / 3, abs=1e-7)


@ds.flow(states=["x", "v"], params={"S": 1.0})
def switched_on(t, u, p):
    return u[1], -u[0] + jnp.where(t > 5, p.S, 0)


@QUICK_IN_SIMULATE
@pytest.mark.parametrize("size", SIZES[:3])
def test_a_step_input_moves_a_state_off_zero(verb, size):
    end = end_by(verb, switched_on.with_params(S=size), {"x": 0, "v": 0}, 7.0)
    assert end[0] / size == pytest.approx(1 - np.cos(2), rel=1e-6)


@QUICK_IN_SIMULATE
def test_a_state_of_pure_rounding_noise_does_not_set_the_step(verb):
    model = ds.flow(["x", "v", "noise"])(lambda t, u, p: (u[1], 1 - u[0], (u[0] * 0.1) * 3 - u[0] * 0.3))
    result = verb(model, {"x": 0, "v": 0, "noise": 0}, 50.0, max_steps=2000)
    assert np.asarray(getattr(result, "state", result))[0] == pytest.approx(1 - np.cos(50), rel=1e-5)


def circle(centre, radius, **options):
    @ds.flow(states=["x", "y"], params={"mu": 1.0}, **options)
    def model(t, u, p):
        x, y = (u - centre) / radius
        growth = p.mu - x * x - y * y
        return radius * jnp.array([growth * x - y, growth * y + x])

    return model


CENTRE = np.array([1e6, -3e-3])
RADIUS = np.array([1.0, 1e-9])
FAR_CIRCLE = circle(CENTRE, RADIUS)


@pytest.mark.parametrize("verb", [ds.simulate, ds.solve])
def test_a_box_far_from_zero_sets_the_origin(verb):
    model = circle(
        CENTRE, RADIUS, box={n: (c - 2 * r, c + 2 * r) for n, c, r in zip("xy", CENTRE, RADIUS, strict=True)}
    )
    end = end_by(verb, model, dict(zip("xy", CENTRE + RADIUS * [1, 0], strict=True)), 50.0)
    np.testing.assert_allclose((end - CENTRE) / RADIUS, [np.cos(50), np.sin(50)], atol=1e-5)


@pytest.mark.parametrize("sides", [([-2, -0.7, 0.7, 2], [-2, -0.7, 0.7, 2]), ([-2, 0.5, 2], [0]), ([2], [0])])
def test_a_small_cycle_far_away_is_one_attractor(sides):
    members = ds.grid({n: c + r * np.array(s) for n, c, r, s in zip("xy", CENTRE, RADIUS, sides, strict=True)})
    (cycle,) = ds.basins(FAR_CIRCLE, members).attractors
    np.testing.assert_allclose([cycle.period, cycle.exponents[1]], [2 * np.pi, -2], rtol=1e-5)
    np.testing.assert_allclose(ds.scan(FAR_CIRCLE, members).period, 2 * np.pi, rtol=1e-5)


def test_it_is_refined_and_continued():
    orbit = ds.periodic_orbit(FAR_CIRCLE, CENTRE + RADIUS * [1.1, 0])
    np.testing.assert_allclose([orbit.period, orbit.log_multipliers[0]], [2 * np.pi, -4 * np.pi], rtol=1e-5)
    branch = ds.continuation(FAR_CIRCLE, orbit, "mu", (-0.5, 1.5))
    np.testing.assert_allclose((branch.maximum[:, 0] - CENTRE[0]) ** 2, branch.params["mu"], atol=1e-3)
    assert [point.kind for point in branch.special] == ["hopf"]


@pytest.mark.slow
def test_rounding_noise_is_not_a_states_size():
    """Two pendula that turn in phase (Aronson, Doedel and Othmer, 1991). SciPy puts the doubling at 0.17916378."""

    @ds.flow(states=["a", "d", "u", "v"], params={"I": 0.4}, wrap={"a": 2 * np.pi})
    def pair(t, y, p):
        a, d, u, v = y
        return u, v - u, p.I - 0.1 * u - jnp.sin(a) + 0.175 * d, p.I - 0.1 * v - jnp.sin(a + d) - 0.175 * d

    branch = ds.continuation(pair, ds.periodic_orbit(pair, [1.24037, 0, 4.07832, 4.07832]), "I", (0.135, 0.5))
    assert [point.params["I"] for point in branch.special] == pytest.approx([0.17916378], abs=1e-7)
    assert len(branch.points) < 200


@QUICK_IN_SIMULATE
def test_a_state_that_leaves_its_box_for_zero_loses_no_accuracy(verb):
    model = ds.flow(["x"], box={"x": (1000, 1010)})(lambda t, x, p: -x)
    assert end_by(verb, model, {"x": 1005}, 20.0)[0] == pytest.approx(1005 * np.exp(-20), rel=1e-4)
