from collections import Counter

import numpy as np
import pytest
from systems import ORTEGA_STATES, SADDLE_CYCLES, STABLE_CYCLES, VISWANATH, bistable, hopf, lotka_volterra

import dynsim as ds
from dynsim import models

close = np.testing.assert_allclose


def counts(orbits):
    return Counter(orbit.attrs["crossings"] for orbit in orbits)


@pytest.mark.slow
def test_soderbackas_seven_orbits_without_a_guess():
    orbits = ds.periodic_orbits(models.soderbacka, ds.Section.level("s", 0.2, "down"), 4)
    for period, _, multipliers in [*STABLE_CYCLES.values(), *SADDLE_CYCLES.values()]:
        (orbit,) = [orbit for orbit in orbits if abs(orbit.period - period) < 1e-6]
        close(orbit.multipliers, multipliers, atol=1e-6)
        assert orbit.attrs["crossings"] == min(round(period / 14), 4)


@pytest.mark.slow
def test_both_boundary_cycles_and_the_interior_one():
    orbits = ds.periodic_orbits(models.two_predators)
    close([orbit.period for orbit in orbits], [17.2971282741, 24.1725671149, 31.0534485921], atol=1e-6)
    expected = [[1.09590784984, 0.341822874012], [0.917648673681, 0.00640524543546], [1.24089802889, 1.61755196131e-05]]
    close([orbit.multipliers for orbit in orbits], expected, rtol=1e-6)


@pytest.mark.slow
def test_lorenz_has_one_orbit_for_each_sequence_of_wings():
    orbits = ds.periodic_orbits(models.lorenz, ds.Section.level("z", 27, "down"), 5)
    assert counts(orbits) == {2: 1, 3: 2, 4: 3, 5: 6}
    assert all(any(abs(orbit.period - known[2]) < 1e-8 for orbit in orbits) for known in VISWANATH)


def test_the_full_logistic_map_has_every_necklace():
    model = ds.discrete(["x"], box={"x": (0, 1)})(lambda t, x, p: 4 * x * (1 - x))
    orbits = ds.periodic_orbits(model, crossings=7)
    assert counts(orbits) == {1: 2, 2: 1, 3: 2, 4: 3, 5: 6, 6: 9, 7: 18}
    close([abs(orbit.multipliers[0]) for orbit in orbits[2:]], [2.0**orbit.period for orbit in orbits[2:]])


def test_ortegas_states_and_the_one_without_predators():
    model, _, state, _ = ORTEGA_STATES["unstable"]
    orbits = ds.periodic_orbits(model, crossings=2, box={"u": (0, 20)})
    assert [(orbit.attrs["crossings"], orbit.stable) for orbit in orbits] == [(1, False)] * 3 + [(2, True)]
    origin, coexistence, prey_alone, _ = orbits
    close([origin.points[0], coexistence.points[0]], [[0, 0], state], atol=1e-8)
    close(prey_alone.points.mean(axis=0), [11, 0])


def test_nested_cycles_of_which_one_repels_strongly():
    @ds.flow(["x", "y"], box={"x": (-3, 3), "y": (-3, 3)})
    def rings(t, state, p):
        x, y = state
        square = x**2 + y**2
        growth = 4 * (square - 1) * (4 - square) / (1 + square)
        return growth * x - y, growth * y + x

    inner, outer = sorted(ds.periodic_orbits(rings), key=lambda orbit: orbit.points.max())
    close([inner.log_multipliers[0], outer.log_multipliers[0]], [24 * np.pi, -38.4 * np.pi], rtol=1e-7)
    assert len(ds.periodic_orbits(rings, box={"x": (1.5, 3)})) == 1


@pytest.mark.slow
def test_a_rotation():
    (orbit,) = ds.periodic_orbits(models.pendulum)
    assert orbit.log_multipliers[0] == pytest.approx(-0.1 * orbit.period)


def test_no_orbit_and_no_isolated_orbit():
    assert ds.periodic_orbits(bistable) == []
    with pytest.warns(ds.DynsimWarning, match="family"):
        assert ds.periodic_orbits(lotka_volterra) == []


@pytest.mark.slow
def test_the_default_section_moves_on_where_its_species_is_missing():
    @ds.flow(["idle", "prey", "predator"], per_capita=True, box=dict.fromkeys(["idle", "prey", "predator"], (0, 5)))
    def with_an_idler(t, y, p):
        return [-1.0, 0.8 * (1 - y[1] / 3) - 2.5 * y[2] / (y[1] + 1), 1.25 * y[1] / (y[1] + 1) - 0.4]

    (orbit,) = ds.periodic_orbits(with_an_idler)
    assert orbit.stable and not orbit.points[:, 0].any() and orbit.attrs["section"] == "maxima of prey"


def test_a_section_that_is_never_crossed_is_pointed_out():
    with pytest.warns(ds.DynsimWarning, match="No trajectory came back"):
        assert ds.periodic_orbits(hopf, ds.Section.level("x", 1e6), box={"x": (-0.4, 0.4), "y": (-0.2, 0.2)}) == []
