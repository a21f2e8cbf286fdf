import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from systems import SADDLE_CYCLES, STABLE_CYCLES, bistable, driven, hopf, lake, logistic, lotka_volterra, pendulum

import dynsim as ds


@pytest.mark.parametrize(("period", "logs", "multipliers"), [*STABLE_CYCLES.values(), *SADDLE_CYCLES.values()])
@pytest.mark.parametrize("with_period", [True, False])
def test_soderbackas_orbits(period, logs, multipliers, with_period):
    guess = [*np.exp(np.round(logs, 3)), 0.2]
    orbit = ds.periodic_orbit(ds.models.soderbacka, guess, round(period, 1) if with_period else None)
    assert orbit.period == pytest.approx(period, abs=1e-8)
    np.testing.assert_allclose(orbit.multipliers, multipliers, atol=1e-7)
    assert orbit.stable == (abs(multipliers[0]) < 1)


def test_monodromy_is_the_derivative_of_the_flow_in_ordinary_values():
    model = ds.models.soderbacka
    orbit = ds.periodic_orbit(model, {"x": 0.94, "y": 0.15, "s": 0.2})

    def flow(start):
        def field(t, state):
            x, y, s = state
            return state * [(s - 0.3) / (s + 1), (s - 0.2) / (s + 0.0155), 1 - s - x / (s + 1) - y / (s + 0.0155)]

        return solve_ivp(field, (0, orbit.period), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]

    start = orbit.points[0]
    np.testing.assert_allclose(flow(start), start, rtol=1e-8)
    columns = [(flow(start + nudge) - flow(start - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(orbit.monodromy, np.transpose(columns), atol=1e-6)


@pytest.mark.parametrize("mu", [0.01, 0.25, 4.0])
def test_hopf_normal_form(mu, engine):
    orbit = ds.periodic_orbit(hopf.with_params(mu=mu), [1.1 * np.sqrt(mu), 0], engine=engine)
    assert orbit.period == pytest.approx(2 * np.pi, rel=1e-9) and orbit.trivial_error < 1e-8
    np.testing.assert_allclose(orbit.multipliers, [np.exp(-4 * np.pi * mu)], rtol=1e-7)
    np.testing.assert_allclose(np.hypot(*orbit.points.T), np.sqrt(mu), rtol=1e-8)


@pytest.mark.parametrize("laps", [2, 3, 6, 12, 24])
def test_a_guess_that_goes_round_several_times_gives_the_least_period(laps):
    assert ds.periodic_orbit(hopf, [0.5, 0], laps * 6.3).period == pytest.approx(2 * np.pi)


def test_a_cycle_that_crawls_past_saddles():
    orbit = ds.periodic_orbit(lake, {"prey": 5, "predator": 1})
    assert orbit.period == pytest.approx(83.582660, abs=1e-6)
    assert orbit.log_multipliers[0] == pytest.approx(-15.60478, abs=1e-5)
    assert orbit.points[:, 0].min() == pytest.approx(2.886e-16, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("x", "y", "period", "multipliers"),
    [
        (-13.763610682134, -19.578751942452, 1.558652210716, [4.712947273, 1.190005e-10]),
        (-11.998523280062, -15.684254096883, 3.023583703434, [16.11365889, 7.026748e-20]),
    ],
)
def test_viswanaths_unstable_lorenz_orbits(x, y, period, multipliers):
    orbit = ds.periodic_orbit(ds.models.lorenz, [round(x, 2), round(y, 2), 27], round(period, 2))
    assert orbit.period == pytest.approx(period, abs=1e-9) and not orbit.stable
    np.testing.assert_allclose(orbit.multipliers, multipliers, rtol=1e-6)


def test_a_neutral_cycle_is_not_stable():
    orbit = ds.periodic_orbit(lotka_volterra, [2, 1])
    assert not orbit.stable and "Neutral" in repr(orbit)
    np.testing.assert_allclose(orbit.multipliers, [1], atol=1e-8)


def test_a_rotation_closes_after_one_turn():
    orbit = ds.periodic_orbit(pendulum, [0, 5])
    assert orbit.points[:, 1].mean() * orbit.period == pytest.approx(2 * np.pi)
    assert orbit.log_multipliers[0] == pytest.approx(-0.1 * orbit.period)
    assert np.abs(orbit.points[:, 0]).max() <= np.pi


def test_a_missing_species_multiplier_is_its_growth_when_rare():
    @ds.flow(states=["x", "y", "n"], positive=["n"])
    def invaded(t, state, p):
        x, y, n = state
        growth = 1 - x**2 - y**2
        return [growth * x - y + n, growth * y + x, n * (x**2 - 0.4)]

    orbit = ds.periodic_orbit(invaded, [1.1, 0, 0])
    np.testing.assert_allclose(orbit.log_multipliers, [0.2 * np.pi, -4 * np.pi], rtol=1e-8)
    assert (orbit.points[:, 2] == 0).all() and orbit.monodromy[2, 2] == pytest.approx(np.exp(0.2 * np.pi))


def test_switching_enters_the_multiplier():
    @ds.flow(states=["x", "v"])
    def clock(t, y, p):
        return [y[1], -y[0] - 0.2 * y[1] + jnp.where(y[1] > 0, 0.5, -0.5) - jnp.where(y[0] > 0, 0.3, -0.3)]

    def next_amplitude(x):
        """Half a swing, from rest at -x, in two smooth pieces."""
        state = [-x, 0]
        for force, event in ((0.8, lambda t, y: y[0]), (0.2, lambda t, y: y[1])):
            event.terminal = True
            field = lambda t, y, force=force: [y[1], -y[0] - 0.2 * y[1] + force]  # noqa: E731
            state = solve_ivp(field, (0, 10), state, "DOP853", events=event, rtol=1e-12, atol=1e-12).y[:, -1]
        return state[0]

    orbit = ds.periodic_orbit(clock, [3, 0])
    amplitude = orbit.points[:, 0].max()
    slope = (next_amplitude(amplitude + 1e-3) - next_amplitude(amplitude - 1e-3)) / 2e-3
    assert orbit.multipliers[0] == pytest.approx(slope**2, rel=1e-4) and orbit.trivial_error < 1e-4


def test_forced_flow_keeps_all_its_multipliers():
    orbit = ds.periodic_orbit(driven, [0.9])
    assert orbit.period == pytest.approx(np.pi)
    np.testing.assert_allclose(orbit.multipliers, [np.exp(-np.pi)], rtol=1e-9)
    np.testing.assert_allclose(
        orbit.points[:, 0], (np.cos(2 * orbit.times) + 2 * np.sin(2 * orbit.times)) / 5, atol=1e-10
    )


def test_a_forced_orbit_guessed_twelve_times_too_long():
    assert ds.periodic_orbit(driven, [0.9], 12 * np.pi).period == pytest.approx(np.pi)


def test_the_fixed_point_beside_the_guess_in_a_chaotic_map():
    henon = ds.discrete(states=["x", "y"])(lambda t, s, p: [1 - 1.4 * s[0] ** 2 + s[1], 0.3 * s[0]])
    x = (np.sqrt(0.49 + 5.6) - 0.7) / 2.8
    np.testing.assert_allclose(ds.periodic_orbit(henon, [0.63, 0.19]).points, [[x, 0.3 * x]])


def test_a_strongly_repelling_cycle():
    repelling = ds.flow(states=["x", "y"], params={"mu": 4.0})(lambda t, y, p: -hopf(t, y, p))
    assert ds.periodic_orbit(repelling, [2.01, 0], 6.3).log_multipliers[0] == pytest.approx(16 * np.pi)


def test_rotor_with_one_state_has_no_multipliers():
    rotor = ds.flow(states=["theta"], wrap={"theta": 2 * np.pi})(lambda t, y, p: 2 - jnp.sin(y))
    orbit = ds.periodic_orbit(rotor, [0])
    assert orbit.period == pytest.approx(quad(lambda x: 1 / (2 - np.sin(x)), 0, 2 * np.pi)[0])
    assert orbit.multipliers.size == 0 and orbit.stable


@pytest.mark.parametrize(("r", "period"), [(3.2, None), (3.2, 4), (3.2, 48), (3.9, 2)])
def test_two_cycle_of_the_logistic_map(r, period):
    exact = (r + 1 + np.array([-1, 1]) * np.sqrt((r - 3) * (r + 1))) / (2 * r)
    orbit = ds.periodic_orbit(logistic.with_params(r=r), [exact[0] + 0.01], period)
    assert orbit.period == 2
    np.testing.assert_allclose(np.sort(orbit.points[:, 0]), exact)
    np.testing.assert_allclose(orbit.multipliers, [4 + 2 * r - r**2])


@pytest.mark.parametrize(
    ("model", "guess"), [(bistable, [0.8, 0.3]), (hopf.with_params(mu=-0.1), [0.1, 0]), (hopf, [0, 0])]
)
@pytest.mark.parametrize("period", [None, 6.0])
def test_an_equilibrium_is_never_returned(model, guess, period):
    with pytest.raises(ds.DynsimError, match="periodic orbit"):
        ds.periodic_orbit(model, guess, period)


def test_a_forced_period_must_be_a_multiple():
    with pytest.raises(ds.DynsimError, match="whole multiple"):
        ds.periodic_orbit(driven, [0], 4.5)
