import jax.numpy as jnp
import numpy as np
import pytest
from systems import ORTEGA_STATES, STIFF, STIFF_CYCLES, hopf, logistic

import dynsim as ds
from dynsim import models

close = np.testing.assert_allclose


@pytest.mark.parametrize(
    ("guess", "invader", "exponent", "means", "share"),
    [
        ([0.38, 0.36, 0], "v2", 0.00695044654072, [0.596742458257, 0.18611886542, 0], 0.72882),
        ([0.40, 0, 0.40], "v1", 0.00529470007564, [0.451202938781, 0, 0.294972889664], 0.57878),
    ],
)
def test_the_boundary_cycles_of_two_predators(guess, invader, exponent, means, share):
    model = models.two_predators
    orbit = ds.periodic_orbit(model, guess)
    level = models.break_even_prey(model)[int(invader == "v1")]
    assert ds.invasion_exponents(model, orbit) == {invader: pytest.approx(exponent, rel=1e-8)}
    close(ds.average(model, orbit), means, rtol=1e-8)
    assert ds.average(model, orbit, lambda t, y, p: y[0] > level) == pytest.approx(share, abs=2e-5)


def test_a_jumping_function_is_averaged_exactly():
    orbit = ds.periodic_orbit(hopf, [0.5, 0])
    close(ds.average(hopf, orbit, lambda t, y, p: (y[0] > 0.25, y[0] ** 2 / p.mu)), [1 / 3, 1 / 2], rtol=1e-8)


@pytest.mark.parametrize("name", ORTEGA_STATES)
def test_ortegas_states_average_to_the_averaged_equilibrium(name):
    model, laps, state, _ = ORTEGA_STATES[name]
    orbit = ds.periodic_orbit(model, state, laps * model.params["T"])
    close(ds.average(model, orbit), [1, 1], rtol=1e-8)


def test_populations_that_underflow_neither_grow_on_average_nor_count_as_missing():
    orbit = ds.periodic_orbit(STIFF, np.exp(STIFF_CYCLES[3][1]))
    close(ds.average(STIFF, orbit, STIFF), 0, atol=1e-9)
    with pytest.raises(ds.DynsimError, match="No species is missing"):
        ds.invasion_exponents(STIFF, orbit)


def test_invasion_at_equilibria():
    origin, first, _, prey = ds.equilibria(models.two_predators)
    assert ds.invasion_exponents(models.two_predators, origin) == pytest.approx({"u": 1.2, "v1": -1, "v2": -0.9})
    assert ds.invasion_exponents(models.two_predators, first) == pytest.approx({"v2": -0.0107014746911})
    close(ds.average(models.two_predators, prey), [1, 0, 0])
    # The Allee model's states are not declared positive.
    assert ds.invasion_exponents(models.allee, ds.equilibria(models.allee)[-1]) == pytest.approx({"y": 0.5})


def test_an_angle_at_zero_is_no_missing_species():
    model = ds.flow(
        ["angle", "n"], positive=["n"], wrap={"angle": 2 * np.pi}, box={"angle": (-np.pi, np.pi), "n": (0, 1)}
    )(lambda t, y, p: (-jnp.sin(y[0]), -2 * y[1]))
    (stable,) = [found for found in ds.equilibria(model) if found.stable]
    assert ds.invasion_exponents(model, stable) == pytest.approx({"n": -2})


def test_invasion_of_a_seasonal_state():
    orbit = ds.periodic_orbit(models.ortega_seasonal, [3, 0])
    assert ds.invasion_exponents(models.ortega_seasonal, orbit) == pytest.approx({"v": -0.5 + 1.5 / 0.5})


def test_maps():
    (cycle,) = ds.attractors(logistic)
    close(ds.average(logistic, cycle), [4.2 / 6.4])
    hosts = ds.discrete(["x", "y"], positive=["y"])(lambda t, s, p: [3.2 * s[0] * (1 - s[0]) - s[1], 2 * s[0] * s[1]])
    exponents = ds.invasion_exponents(hosts, ds.periodic_orbit(hosts, [0.51, 0], 2))
    assert exponents == pytest.approx({"y": np.log(4 * 4.2 / 3.2**2) / 2})


def test_the_stages_of_one_species_invade_together():
    @ds.flow(["food", "young", "adult"], positive=True, box=dict.fromkeys(["food", "young", "adult"], (0, 2)))
    def stages(t, y, p):
        food, young, adult = y
        return jnp.array([food * (1 - food - adult), 4 * food * adult - young, young - adult])

    (resident,) = [found for found in ds.equilibria(stages) if np.allclose(found.state, [1, 0, 0])]
    assert ds.invasion_exponents(stages, resident) == pytest.approx({"young": 1, "adult": 1})


def test_an_orbit_of_other_parameters_or_another_model_is_refused():
    orbit = ds.periodic_orbit(hopf, [0.5, 0])
    focus = ds.equilibria(models.allee)[2]
    for model, given, words in [
        (hopf.with_params(mu=0.251), orbit, "does not follow this orbit"),
        (models.allee.with_params(c=0.501), focus, "does not follow this equilibrium"),
        (models.lorenz, orbit, "has the states"),
        (hopf, [orbit], "Pick one"),
    ]:
        with pytest.raises(ds.DynsimError, match=words):
            ds.average(model, given)


def test_a_brief_pulse_counts_at_a_forced_equilibrium():
    def pulse(t):
        return (t % 1 > 0.5) & (t % 1 < 0.52)

    pulsed = ds.flow(["x"], per_capita=True, period=1, box={"x": (0, 1)})(lambda t, y, p: -1 + 100 * pulse(t) - y)
    (extinct,) = ds.equilibria(pulsed)
    close(ds.invasion_exponents(pulsed, extinct)["x"], 1, atol=1e-6)
    close(ds.average(pulsed, extinct, lambda t, y, p: pulse(t)), 0.02, atol=1e-8)


def test_a_species_that_needs_a_mate_cannot_invade_at_any_rate():
    mating = ds.discrete(["x"], positive=True, box={"x": (0, 3)})(lambda t, x, p: 3 * x**2 / (1 + x**2))
    assert ds.invasion_exponents(mating, ds.equilibria(mating)[0]) == {"x": -np.inf}
