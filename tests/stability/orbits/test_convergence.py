"""From how far Newton's method reaches an equilibrium, and that it closes no orbit where there is none."""

import numpy as np
import pytest

import dynsim as ds
from dynsim.stability.orbits.equilibrium_refinement import refine_equilibrium
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.shooting import Unconverged, closed
from dynsim.stability.variational.propagator import Propagator


def propagator_of(model, scales):
    return Propagator(model, refinement_settings("test", model, {}), np.array(scales, float))


def test_every_start_in_lorenzs_box_reaches_one_of_the_three_equilibria():
    propagator, side = propagator_of(ds.models.lorenz, [20, 20, 40]), np.sqrt(72)
    equilibria = np.array([[0, 0, 0], [side, side, 27], [-side, -side, 27]])
    starts = np.random.default_rng(0).uniform([-20, -20, 0], [20, 20, 40], (40, 3))
    for start in [[-3.88, 12.38, 31.74], *starts]:
        state, _ = refine_equilibrium(propagator, np.array(start))
        assert np.abs(equilibria - state).max(axis=1).min() < 1e-9


def test_a_map_that_creeps_for_ever_has_no_fixed_point():
    creeping = ds.discrete(["x"])(lambda t, x, p: x + 1 / (1 + x**2) ** 3)
    with pytest.raises(Unconverged):
        closed(propagator_of(creeping, [1]), ShootingMesh(nodes=np.array([[50.0]]), times=np.zeros(1), period=1.0))
