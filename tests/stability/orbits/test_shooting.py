import numpy as np
import pytest
from systems import hopf, lotka_volterra

from dynsim.core.state_space import ABSENT
from dynsim.stability.orbits.equilibrium_refinement import refine_equilibrium
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.identity import distance_to_orbit, lap_count, same_orbit
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.recurrence import Path, returns
from dynsim.stability.orbits.shooting import (
    PhaseCondition,
    Unconverged,
    block_matrix,
    closed,
    defect_jacobian,
    shooting_equations,
)
from dynsim.stability.variational.propagator import Propagator

close = np.testing.assert_allclose


def propagator_of(model):
    return Propagator(model, refinement_settings("test", model, {}), np.ones(2))


def on_circle(angles, radius=1.0):
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def circle(phase=0.0, laps=1, radius=1.0):
    times = laps * np.linspace(0, 2 * np.pi, 12, endpoint=False)
    return ShootingMesh(nodes=on_circle(phase + times, radius), times=times, period=2 * np.pi * laps)


@pytest.fixture(scope="module")
def unit_cycle():
    return propagator_of(hopf.with_params(mu=1.0))


def test_the_equations_of_three_segments_with_a_free_period():
    by_ends = block_matrix(np.reshape([2.0, 3, 4], (3, 1, 1)), np.reshape([5.0, 6, 7], (3, 1, 1)))
    phase = PhaseCondition(residual=np.array([0.4]), rows=np.array([[8, 9, 10, 0]]))
    residual, matrix = shooting_equations(np.array([[0.1], [0.2], [0.3]]), by_ends, phase)
    assert residual.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert matrix.tolist() == [[2, -1, 0, 5], [0, 3, -1, 6], [-1, 0, 4, 7], [8, 9, 10, 0]]


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("count", [1, 3])
def test_the_determinant_is_that_of_the_monodromy_matrix_less_the_sign(count, sign):
    factors = np.random.default_rng(0).normal(size=(count, 2, 2))
    monodromy = np.linalg.multi_dot([np.eye(2), *factors[::-1]])
    matrix = defect_jacobian(block_matrix(factors, factors[..., :0]), 2, last_sign=sign)
    assert np.linalg.det(matrix) == pytest.approx(np.linalg.det(monodromy - sign * np.eye(2)))


def test_the_distance_to_a_circle_is_the_difference_of_the_radii():
    mesh = circle()

    def distance(radius):
        def distances_at(times):
            return np.linalg.norm(on_circle(times) - on_circle([1.234], radius), axis=1)

        return distance_to_orbit(distances_at, mesh.times, mesh.durations, 1e-6)

    assert distance(1.0) < 1e-6
    assert distance(1.001) == pytest.approx(0.001, rel=1e-9)


def test_an_orbit_is_the_same_at_any_phase_and_not_the_one_beside_it(unit_cycle):
    assert same_orbit(unit_cycle, circle(), circle(phase=1.234))
    assert not same_orbit(unit_cycle, circle(), circle(phase=1.234, radius=1.00001))


@pytest.mark.parametrize("laps", [1, 5, 12])
def test_laps_are_counted_even_if_all_nodes_coincide(unit_cycle, laps):
    assert lap_count(unit_cycle, circle(laps=laps)) == laps


def test_a_path_round_a_circle_returns_after_one_turn(unit_cycle):
    t = np.arange(0, 8, 0.1)
    path = Path(t=t, z=on_circle(t), slope=on_circle(t + np.pi / 2))
    (found,) = returns(unit_cycle.system, path, np.ones(2))
    assert found.time == pytest.approx(2 * np.pi, abs=1e-6)
    assert found.miss < 1e-6


def test_an_equilibrium_comes_with_its_jacobian(unit_cycle):
    z, jacobian = refine_equilibrium(unit_cycle, np.array([0.2, -0.1]))
    close(z, 0, atol=1e-15)
    close(jacobian, [[1, -1], [1, 1]])


def test_missing_species_stay_missing():
    propagator = propagator_of(lotka_volterra)
    nobody = np.full(2, ABSENT)
    z, _ = refine_equilibrium(propagator, nobody)
    assert (z == ABSENT).all()
    # Prey alone grow at a constant rate, so the Jacobian vanishes and the field does not.
    assert refine_equilibrium(propagator, np.array([0.0, ABSENT])) is None
    assert (closed(propagator, ShootingMesh.along(propagator, nobody, 1.0)).nodes == ABSENT).all()
    with pytest.raises(Unconverged):
        closed(propagator, ShootingMesh(nodes=np.array([nobody, [0, 0]]), times=np.arange(2.0), period=2.0))


def test_rough_guesses_reach_a_family_of_neutral_cycles():
    propagator = propagator_of(lotka_volterra)
    for period in np.linspace(6.3, 7.0, 8):
        mesh = closed(propagator, ShootingMesh.along(propagator, np.log([2.0, 1.0]), period))
        conserved = (np.exp(mesh.nodes) - mesh.nodes).sum(axis=1)
        assert np.ptp(conserved) < 1e-9
        assert mesh.period > 2 * np.pi
