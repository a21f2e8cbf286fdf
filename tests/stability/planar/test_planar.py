"""Manifolds, nullclines and portraits."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree
from systems import COMPETITIONS

import dynsim as ds
from dynsim import models

close = np.testing.assert_allclose
SQUARE = {"x": (-1, 1), "y": (-1, 1)}


def filled(curves):
    points = np.reshape(curves.values, (-1, 2))
    return points[~np.isnan(points[:, 0])].T


def saddle_of(model):
    return next(found for found in ds.equilibria(model) if found.kind == "saddle")


def test_a_flow_with_a_parabola_for_a_manifold():
    model = ds.flow(["x", "y"], box=SQUARE)(lambda t, s, p: [-s[0], s[1] + s[0] ** 2])
    result = ds.manifolds(model, saddle_of(model))
    x, y = filled(result.stable)
    across, up = filled(result.unstable)
    close(y, -(x**2) / 3, atol=1e-6)
    close(across, 0, atol=1e-9)
    assert min(x.max(), -x.min(), up.max(), -up.min()) >= 1 and np.diff(np.sort(x)).max() < 0.01


@ds.discrete(["x", "y"], params={"sign": 1.0}, box=SQUARE)
def parabolic(t, state, p):
    x, y = state
    return p.sign * x / 2, 2 * y - 1.75 * x**2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_map_with_a_parabola_for_a_manifold(sign):
    model = parabolic.with_params(sign=sign)
    result = ds.manifolds(model, saddle_of(model))
    x, y = filled(result.stable)
    across, up = filled(result.unstable)
    close([*(y - x**2), *across], 0, atol=1e-9)
    assert min(x.max(), -x.min(), up.max(), -up.min()) > 0.99 and np.diff(np.sort(x)).max() < 0.01


def test_a_forced_flow_at_whole_periods():
    @ds.flow(["x", "y"], box=SQUARE, period=2.0)
    def swaying(t, state, p):
        x = state[0] - 0.3 * jnp.cos(jnp.pi * t)
        y = state[1]
        return -x - 0.3 * jnp.pi * jnp.sin(jnp.pi * t), y + x**2

    result = ds.manifolds(swaying, ds.periodic_orbit(swaying, [0.3, 0]))
    x, y = filled(result.stable)
    across, _ = filled(result.unstable)
    close([*(y + (x - 0.3) ** 2 / 3), *(across - 0.3)], 0, atol=1e-8)
    assert np.ptp(x) >= 2


@pytest.mark.slow
def test_each_point_of_a_cycle_has_its_branches_and_the_map_permutes_them():
    orbit = ds.periodic_orbit(models.henon, [-0.48, 0.29], 2)
    short, long = (ds.manifolds(models.henon, orbit, length=length) for length in (0.03, 1))
    close(short.saddle, np.repeat(orbit.points, 2, axis=0))
    for name in ("stable", "unstable"):
        close(short[name][:, 0], short.saddle, atol=1e-4)
        images = np.transpose(models.henon(0, filled(short[name])))
        assert KDTree(filled(long[name]).T).query(images)[0].max() < 0.006


def test_the_pendulums_separatrix_keeps_its_energy_and_breaks_at_the_turn():
    model = models.pendulum.with_params(damping=0, torque=0)
    result = ds.manifolds(model, saddle_of(model), length=1)
    theta, omega = filled(result.unstable)
    close(omega**2 / 2 - np.cos(theta), 1, atol=1e-5)
    assert np.abs(theta).max() <= np.pi + 1e-6 and np.nanmax(np.abs(result.unstable.diff("point"))) < 0.1


def test_the_separatrix_of_competition_divides_the_basins():
    model = COMPETITIONS["bistability"][0]
    x, y = filled(ds.manifolds(model, saddle_of(model)).stable)[:, ::40]
    for factor, winner in ((0.999, [1, 0]), (1.001, [0, 2])):
        ends = ds.simulate(model, ds.points({"x": x, "y": y * factor}), 500).state
        close(ends, np.broadcast_to(winner, ends.shape), atol=1e-6)


@pytest.mark.slow
def test_no_branch_leaves_a_face_for_negative_populations():
    result = ds.manifolds(models.rosenzweig_macarthur, ds.equilibria(models.rosenzweig_macarthur)[-1])
    assert result.unstable.notnull().any(("point", "variable")).sum() == 1 and not filled(result.stable)[1].any()


def test_nullclines_include_the_axes():
    curves = ds.nullclines(models.allee).curves
    for name, factors in {"x": lambda x, y: [x, (x - 0.1) * (1 - x) - 1.5 * y], "y": lambda x, y: [y, x - 0.5]}.items():
        on = np.abs(factors(*filled(curves.sel(nullcline=name)))) < 1e-12
        assert on.any(axis=0).all() and (on.sum(axis=1) > 50).all()


def test_a_pole_is_no_nullcline_and_a_rate_may_have_none():
    model = ds.flow(["x", "y"], box=SQUARE)(lambda t, s, p: [s[1] / (s[0] - 0.3) - 1, 1.0])
    curves = ds.nullclines(model).curves
    x, y = filled(curves[0])
    close(y, x - 0.3, atol=1e-9)
    assert np.ptp(x) > 1.6 and curves[1].isnull().all()


def test_a_portrait_of_the_allee_model():
    portrait = ds.portrait(models.allee)
    assert [found.kind for found in portrait.equilibria] == ["node", "saddle", "focus", "saddle"]
    (cycle,) = portrait.cycles
    close([cycle.period, cycle.multipliers[0]], [26.2091619415, 0.206278948424], rtol=1e-8)
    assert len(portrait.manifolds) == 2 and "4 equilibria and 1 isolated cycle" in repr(portrait)


def test_mistakes():
    for call, words in [
        (lambda: ds.portrait(models.lorenz), "works in the plane"),
        (lambda: ds.nullclines(models.duffing), "forced"),
        (lambda: ds.manifolds(models.allee, ds.equilibria(models.allee)[0]), "Only a saddle"),
    ]:
        with pytest.raises(ds.DynsimError, match=words):
            call()


def test_a_branch_that_slows_down_is_followed_to_its_end():
    crawling = ds.discrete(["x", "y"])(lambda t, s, p: [s[0] + 0.01 * jnp.tanh(200 * s[0]), s[1] / 2])
    (saddle,) = ds.equilibria(crawling, SQUARE)
    assert np.nanmax(ds.manifolds(crawling, saddle, SQUARE).unstable[..., 0]) >= 1
    stiff = ds.flow(["x", "y"])(lambda t, s, p: [s[0], -1e4 * (s[1] - s[0] ** 2 / 2)])
    (saddle,) = ds.equilibria(stiff, SQUARE)
    assert np.nanmax(ds.manifolds(stiff, saddle, SQUARE).unstable[..., 0]) >= 1
