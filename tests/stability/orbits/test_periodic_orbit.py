import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from systems import (
    ORTEGA_STATES,
    SADDLE_CYCLES,
    STABLE_CYCLES,
    STIFF,
    STIFF_CYCLES,
    VISWANATH,
    bistable,
    clock,
    driven,
    hopf,
    lake,
    logistic,
    lotka_volterra,
    pendulum,
)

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
@pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])
def test_hopf_normal_form(mu, engine):
    orbit = ds.periodic_orbit(hopf.with_params(mu=mu), [1.1 * np.sqrt(mu), 0], engine=engine)
    assert orbit.period == pytest.approx(2 * np.pi, rel=1e-9) and orbit.trivial_error < 1e-8
    np.testing.assert_allclose(orbit.multipliers, [np.exp(-4 * np.pi * mu)], rtol=1e-7)
    np.testing.assert_allclose(np.hypot(*orbit.points.T), np.sqrt(mu), rtol=1e-8)


@pytest.mark.parametrize("laps", [2, 3, 6, 12, 24])
def test_a_guess_that_goes_round_several_times_gives_the_least_period(laps):
    assert ds.periodic_orbit(hopf, [0.5, 0], laps * 6.3).period == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("positive", [True, False])
def test_a_cycle_that_crawls_past_saddles(positive):
    model = ds.flow(lake.states, params=lake.params, positive=positive)(lake.function)
    orbit = ds.periodic_orbit(model, {"prey": 5, "predator": 1})
    assert orbit.period == pytest.approx(83.582660, abs=1e-6)
    assert orbit.log_multipliers[0] == pytest.approx(-15.60478, abs=1e-5)
    assert orbit.points[:, 0].min() == pytest.approx(2.886e-16, rel=1e-3, abs=0)


@pytest.mark.parametrize(("x", "y", "period", "multipliers"), VISWANATH)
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
    x = (np.sqrt(0.49 + 5.6) - 0.7) / 2.8
    np.testing.assert_allclose(ds.periodic_orbit(ds.models.henon, [0.63, 0.19]).points, [[x, 0.3 * x]])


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


@pytest.mark.parametrize("minima", STIFF_CYCLES)
def test_cycles_whose_populations_underflow(minima):
    period, logs, leading, last = STIFF_CYCLES[minima]
    orbit = ds.periodic_orbit(STIFF, np.exp(np.round(logs, 2)))
    assert orbit.period == pytest.approx(period, abs=1e-6) and orbit.stable and f"exp({last:.7g})" in repr(orbit)
    assert orbit.multipliers[0] == pytest.approx(leading, abs=1e-7)
    assert orbit.log_multipliers[1].real == pytest.approx(last, abs=1e-4)
    # The points are over a unit of time apart, and the minima sharp.
    least = {3: [-1081.639, -1322.256, -946.880], 4: [-1127.220, -1375.562, -984.957]}[minima]
    np.testing.assert_allclose(orbit.log_points.min(axis=0), least, atol=1)


@pytest.mark.parametrize("name", ORTEGA_STATES)
def test_ortegas_states(name):
    model, laps, state, multipliers = ORTEGA_STATES[name]
    orbit = ds.periodic_orbit(model, np.round(state, 2), laps * model.params["T"])
    np.testing.assert_allclose([orbit.points[0], orbit.multipliers], [state, multipliers], atol=1e-7)
    assert orbit.period == pytest.approx(laps * model.params["T"])


@pytest.mark.parametrize(
    ("c", "y", "period", "multiplier"),
    [
        (0.549, 0.154, 18.9275011409, 0.979373312204),
        (0.54, 0.193, 19.8892025589, 0.801446657236),
        (0.52, 0.230, 22.5133652913, 0.460430361481),
        (0.51, 0.243, 24.1823079673, 0.321526125896),
        (0.446598621386, 0.295, 90.5064174118, 8.3721972371e-09),
        (0.445608621386, 0.296, 173.296416732, 3.43487439266e-19),
    ],
)
def test_the_allee_cycle_from_its_hopf_point_to_its_heteroclinic_loop(c, y, period, multiplier):
    orbit = ds.periodic_orbit(ds.models.allee.with_params(c=c), [c, y])
    np.testing.assert_allclose([orbit.period, orbit.multipliers[0]], [period, multiplier], rtol=1e-6)


def test_the_cycle_of_the_model_maps_flow():
    model = ds.models.soderbacka.with_params(a1=0.1, a2=0.012, lambda1=0.1, lambda2=0.016)
    orbit = ds.periodic_orbit(model, np.exp([-0.56, -0.37, -4.14]))
    expected = [162.933533315, np.log(0.246714065), -72.7519990353]
    np.testing.assert_allclose([orbit.period, *orbit.log_multipliers.real], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("points", "multiplier"),
    [
        ([-11.2194874325, -1.41982603801, 3.464280328], -0.760218582428),
        ([-9.74643370965, 0.052089177771, -3.10164943021, 5.61160903227], 0.192440483251),
    ],
)
def test_the_cycles_of_the_model_map(points, multiplier):
    orbit = ds.periodic_orbit(ds.models.soderbacka_map, np.round(points, 1)[:, None])
    np.testing.assert_allclose([*orbit.points[:, 0], *orbit.multipliers], [*points, multiplier], rtol=1e-8)


@ds.flow(states=["x", "y", "z"], params={"rate": 5.0})
def ridge(t, state, p):
    """The unit circle, which repels at `rate` in the plane and attracts as fast across it."""
    x, y, z = state
    growth = p.rate / 2 * (x**2 + y**2 - 1)
    return [growth * x - y, growth * y + x, -p.rate * z + (x**2 + y**2 - 1)]


def test_an_orbit_that_no_trajectory_follows_in_either_direction():
    phases = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    rough = {"x": 1.02 * np.cos(phases), "y": 0.97 * np.sin(phases), "z": 0.1 + 0 * phases}
    orbit = ds.periodic_orbit(ridge, rough, 6)
    np.testing.assert_allclose(orbit.log_multipliers, [10 * np.pi, -10 * np.pi], rtol=1e-8)
    np.testing.assert_allclose(ds.periodic_orbit(ridge.with_params(rate=20), orbit).log_multipliers[0], 40 * np.pi)
    with pytest.raises(ds.DynsimError, match="needs the `period`"):
        ds.periodic_orbit(ridge, rough)


def test_a_long_orbit_of_a_chaotic_map():
    exact = np.sin([np.pi * (2**n * 3**200 % (2**101 - 1)) / (2**101 - 1) for n in range(101)]) ** 2
    orbit = ds.periodic_orbit(logistic.with_params(r=4), exact.round(6)[:, None])
    np.testing.assert_allclose(orbit.points[:, 0], exact, atol=1e-10)
    assert orbit.log_multipliers[0].real == pytest.approx(101 * np.log(2))


def test_a_repelling_cycle_beside_the_guess_is_preferred_to_the_attractor_beyond():
    @ds.flow(states=["x", "y"])
    def rings(t, state, p):
        growth = (state @ state - 1) * (4 - state @ state)
        return growth * state + jnp.array([-state[1], state[0]])

    assert ds.periodic_orbit(rings, [1.05, 0]).log_multipliers[0] == pytest.approx(12 * np.pi)


def test_newtons_last_iterate_is_never_the_answer():
    drifting = ds.discrete(states=["x"])(lambda t, x, p: x + 0.25 + x**2)
    # The least defect is 0.25, and the first iterate sets the size 2.25.
    with pytest.raises(ds.DynsimError, match=r"residual of 0\.11.*Start nearer"):
        ds.periodic_orbit(drifting, [1.0], 1)


def test_a_large_trivial_error_withholds_the_verdict():
    orbit = dataclasses.replace(ds.periodic_orbit(hopf, [0.5, 0]), trivial_error=0.02)
    assert orbit.stable is None and "no verdict" in repr(orbit)


WEAK_FOCUS = ds.flow(["x", "v"])(lambda t, y, p: [y[1], -y[0] - y[1] ** 3])
RUNAWAY = ds.discrete(["x"])(lambda t, x, p: x + jnp.exp(-x))


@pytest.mark.parametrize(("model", "start", "period"), [(WEAK_FOCUS, [0.5, 0], 6.3), (RUNAWAY, [1.0], 1)])
def test_defects_that_only_fade_close_no_orbit(model, start, period):
    with pytest.raises(ds.DynsimError, match="No periodic orbit"):
        ds.periodic_orbit(model, start, period)
    with pytest.warns(ds.DynsimWarning, match="1 undecided"):
        ds.floquet(model, dict(zip(model.states, start, strict=True)), period)


def test_a_guess_that_goes_round_67_times():
    assert ds.periodic_orbit(hopf, [0.5, 0], 67 * 2 * np.pi).period == pytest.approx(2 * np.pi)


@pytest.mark.slow
def test_a_switching_orbit_far_from_the_origin():
    shifted = ds.flow(["x", "v"])(lambda t, y, p: clock.function(t, y - jnp.array([1000.0, 0]), p))
    near = ds.periodic_orbit(clock, [2, 1])
    far = ds.periodic_orbit(shifted, near.points[100] + [1000, 0], near.period)
    np.testing.assert_allclose(far.multipliers, near.multipliers, rtol=1e-3)
