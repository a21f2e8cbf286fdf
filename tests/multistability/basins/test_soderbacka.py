"""The four-attractor basin map."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import STABLE_CYCLES

import dynsim as ds

MINIMA = np.array(list(STABLE_CYCLES))


def plane(size):
    axes = {"v": np.linspace(-10, 0, size), "u": np.linspace(-5, -1.3, size)}
    return ds.grid(axes, chart=ds.models.soderbacka.plane.chart)


@pytest.fixture(scope="module")
def result():
    return ds.basins(ds.models.soderbacka, plane(256))


def assert_the_four_cycles(attractors):
    assert [attractor.kind for attractor in attractors] == ["cycle"] * 4
    for attractor, (period, _, multipliers) in zip(attractors, STABLE_CYCLES.values(), strict=True):
        assert attractor.period == pytest.approx(period, abs=1e-6)
        np.testing.assert_allclose(attractor.multipliers, multipliers, atol=1e-6)
        np.testing.assert_allclose(attractor.exponents, [0, *np.log(np.abs(multipliers)) / period], atol=1e-6)


def test_cycles_and_shares(result):
    assert_the_four_cycles(result.attractors)
    np.testing.assert_allclose(result.fractions, [0.4967, 0.2873, 0.0483, 0.1677], atol=3e-4)
    assert (result.status == ds.Status.OK).all() and result.labels.dims == ("v", "u")


def test_agreement_with_the_reference_map(result, reference_dir):
    (path,) = [*reference_dir.glob("soderbacka_basins.npz"), *reference_dir.glob("reference/soderbacka_basins.npz")]
    assert np.mean(MINIMA[result.labels] == np.load(path)["labels"]) >= 0.9995


def test_marks_are_the_cycles_own_points(result):
    def field(t, z):
        x, y, s = np.exp(z)
        return [(s - 0.3) / (s + 1), (s - 0.2) / (s + 0.0155), 1 - s - x / (s + 1) - y / (s + 0.0155)]

    for (period, logs, _), marks in zip(STABLE_CYCLES.values(), result.marks, strict=True):
        start, turning = [*logs, np.log(0.2)], lambda t, z: field(t, z)[2]
        (z,) = solve_ivp(field, (0, period), start, "DOP853", events=turning, rtol=1e-11, atol=1e-11).y_events
        v, u = z[:, 1] - z[:, 0], z[:, 2]
        expected = np.column_stack([v, u])[(v > -10) & (v < 0) & (u > -5) & (u < -1.3)]
        np.testing.assert_allclose(marks[marks[:, 1].argsort()], expected[expected[:, 1].argsort()], atol=1e-5)


@pytest.mark.slow
def test_a_users_own_version_gives_the_same_map():
    @ds.flow(states=["prey", "first", "second"], positive=True)
    def mine(t, state, p):
        s, x, y = state
        return (1 - s - x / (s + 1) - y / (s + 0.0155)) * s, (s - 0.3) / (s + 1) * x, (s - 0.2) / (s + 0.0155) * y

    def chart(coordinates, p):
        v, u = coordinates
        s = jnp.exp(u)
        x = (1 - s) / (1 / (s + 1) + jnp.exp(v) / (s + 0.0155))
        return s, x, x * jnp.exp(v)

    own = ds.basins(mine, ds.grid(plane(48).given, chart))
    assert_the_four_cycles(own.attractors)
    assert np.mean(own.labels == ds.basins(ds.models.soderbacka, plane(48)).labels) > 0.999


@pytest.mark.slow
def test_attractors_from_the_box_alone():
    assert_the_four_cycles(ds.attractors(ds.models.soderbacka))


@pytest.mark.slow
def test_on_xla(result):
    other = ds.basins(ds.models.soderbacka, plane(256), engine="xla")
    assert_the_four_cycles(other.attractors)
    assert np.mean(other.labels == result.labels) >= 0.9995


@pytest.mark.slow
def test_traps_mislabel_nothing():
    """At a tight tolerance, labels equal those from integrating for a very long time with no trap."""
    members = ds.sample({"x": (0, 2), "y": (0, 1), "s": (0, 1)}, n=20_000)
    trapped = ds.basins(ds.models.soderbacka, members, rtol=1e-13)
    final = ds.poincare(
        ds.models.soderbacka, members, ds.Section.level("s", 0.2, "down"), count=5, transient=4000, log=True, rtol=1e-13
    )
    anchors = np.array([logs for _, logs, _ in STABLE_CYCLES.values()])
    distances = np.abs(final.state.values[:, :, None, :2] - anchors).max(axis=3).min(axis=1)
    np.testing.assert_array_equal(trapped.labels, distances.argmin(axis=1))
