"""Multistable systems from the literature, with default settings."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import ORTEGA_STATES, square

import dynsim as ds


def test_both_attractors_of_soderbackas_map():
    result = ds.basins(ds.models.soderbacka_map, square(ds.models.soderbacka_map, 1000, -12, 12))
    three, four = result.attractors
    assert (three.period, four.period, result.fractions.sum()) == (3, 4, 1)
    np.testing.assert_allclose(np.sort(three.points[:, 0]), [-11.2194874325, -1.41982603801, 3.464280328])
    np.testing.assert_allclose([three.multipliers[0], four.multipliers[0]], [-0.760218582428, 0.192440483251])


@pytest.mark.slow
def test_the_slow_cycle_on_which_two_predators_coexist():
    result = ds.basins(ds.models.two_predators, square(ds.models.two_predators, 8, 0.05, 1))
    (cycle,) = result.attractors
    assert cycle.period == pytest.approx(24.1725671149, abs=1e-6) and result.fractions[0] == 1 and not cycle.lost
    np.testing.assert_allclose(cycle.multipliers, [0.917648673681, 0.00640524543546], atol=1e-7)


@pytest.mark.slow
def test_the_attractor_of_four_periods_beside_ortegas_state():
    model = ORTEGA_STATES["not global"][0]
    result = ds.basins(model, square(model, 24, 0.1, 3))
    assert result.fractions.sum() == pytest.approx(1)
    by_laps = {round(attractor.period / 1.9): attractor for attractor in result.attractors}
    for _, laps, state, multipliers in (ORTEGA_STATES["not global"], ORTEGA_STATES["beside it"]):
        points = by_laps[laps].points
        assert np.abs(points[:: len(points) // laps] - state).max(axis=1).min() < 1e-6
        np.testing.assert_allclose(by_laps[laps].multipliers, multipliers, atol=1e-6)


@pytest.mark.slow
def test_uedas_five_cycles():
    """Ueda (1980), at k = 0.08 and B = 0.2."""
    ueda = ds.models.duffing.with_params(delta=0.08, alpha=0, beta=1, gamma=0.2, omega=1)
    result = ds.basins(ueda, square(ueda, 60, -1.5, 1.5))
    laps = np.array([attractor.period for attractor in result.attractors]) / (2 * np.pi)
    np.testing.assert_allclose(laps, [1, 1, 2, 2, 3])
    np.testing.assert_allclose([np.prod(a.multipliers) for a in result.attractors], np.exp(-0.16 * np.pi * laps))
    assert (result.status == ds.Status.OK).all()


@pytest.mark.slow
def test_leipnik_and_newtons_two_strange_attractors():
    """Leipnik and Newton (1981) reach them from two starts 0.02 apart."""

    @ds.flow(states=["x", "y", "z"])
    def gyroscope(t, state, p):
        x, y, z = state
        return -0.4 * x + y + 10 * y * z, -x - 0.4 * y + 5 * x * z, 0.175 * z - 5 * x * y

    result = ds.basins(gyroscope, square(gyroscope, 8, -0.5, 0.55))
    assert [attractor.kind for attractor in result.attractors] == ["chaotic"] * 2
    np.testing.assert_allclose([attractor.exponents.sum() for attractor in result.attractors], -0.625, atol=1e-5)
    theirs = ds.basins(gyroscope, ds.grid({"x": 0.349, "y": 0, "z": [-0.16, -0.18]}), attractors=result)
    assert sorted(theirs.labels.values) == [0, 1] and len(theirs.attractors) == 2


@pytest.mark.slow
def test_a_point_a_cycle_and_hidden_chaos():
    """Sprott, Wang and Chen (2013), whose system has one equilibrium, and that a stable one."""

    @ds.flow(states=["x", "y", "z"])
    def hidden(t, state, p):
        x, y, z = state
        return y * z + 0.01, x**2 - y, 1 - 4 * x

    point, cycle, chaos = ds.attractors(hidden, ds.sample({"x": (-1, 1.5), "y": (0, 1.5), "z": (-2, 2)}, n=2000))
    np.testing.assert_allclose(point.points, [[0.25, 0.0625, -0.16]])
    assert (cycle.kind, chaos.kind) == ("cycle", "chaotic")
    np.testing.assert_allclose([cycle.exponents.sum(), chaos.exponents.sum()], -1, atol=1e-5)


@pytest.mark.slow
def test_twisted_states_on_a_ring_of_oscillators():
    """Wiley, Strogatz and Girvan (2006): q twists on a ring of 12 are stable for |q| < 3. One phase is held at 0."""
    names = [f"phase{index}" for index in range(1, 12)]

    @ds.flow(names, wrap=dict.fromkeys(names, 2 * np.pi))
    def ring(t, y, p):
        phases = jnp.append(0.0, y)
        rates = jnp.sin(jnp.roll(phases, 1) - phases) + jnp.sin(jnp.roll(phases, -1) - phases)
        return rates[1:] - rates[0]

    found = ds.attractors(ring, ds.sample(dict.fromkeys(names, (0, 2 * np.pi)), n=10_000))
    twists = np.array([np.angle(np.exp(1j * attractor.points[0, 0])) for attractor in found]) * 6 / np.pi
    np.testing.assert_allclose(np.sort(twists), [-2, -1, 0, 1, 2], atol=1e-8)
    slowest = -2 * np.cos(twists * np.pi / 6) * (1 - np.cos(np.pi / 6))
    np.testing.assert_allclose([attractor.exponents[0] for attractor in found], slowest)


@pytest.mark.slow
def test_the_magnetic_pendulum():
    magnets = np.array([np.cos(angles := np.arange(3) * 2 * np.pi / 3), np.sin(angles)])

    def field(t, y, p=None):
        offsets = y[:2, None] - magnets
        pull = (offsets / ((offsets**2).sum(axis=0) + 0.09) ** 1.5).sum(axis=1)
        return [*y[2:], *(-0.25 * y[:2] - 0.2 * y[2:] - pull)]

    model = ds.flow(["x", "y", "u", "v"])(field)
    result = ds.basins(model, ds.grid({"x": np.linspace(-1.9, 2, 4), "y": np.linspace(-2, 1.8, 4), "u": 0, "v": 0}))
    assert len(result.attractors) == 3
    for (i, j), label in np.ndenumerate(result.labels):
        start = [result.labels.x[i], result.labels.y[j], 0, 0]
        end = solve_ivp(field, (0, 60), start, "DOP853", rtol=1e-10, atol=1e-10).y[:2, -1]
        np.testing.assert_allclose(result.attractors[label].points[0, :2], end, atol=0.05)
