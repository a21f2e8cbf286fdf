"""The corrector and its linear algebra, against algebra."""

import numpy as np
import pytest
from branching import cusp

from dynsim.bifurcation.continuation.charts import LocalChart
from dynsim.bifurcation.continuation.corrector import QRFactors, corrected
from dynsim.bifurcation.continuation.mesh import defining_system
from dynsim.bifurcation.continuation.one_parameter import OneParameterProblem
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.starts import solution_of
from dynsim.stability.orbits.given import refinement_settings
from dynsim.stability.orbits.shooting import Unconverged


def problem_at(x):
    """Along `a` from 0, where the equilibria satisfy a = x³ - x."""
    parameter = ContinuationParameter.of(cusp, "a", (-10, 10))
    solution = solution_of(cusp, [x], (parameter,), refinement_settings("continuation", cusp, {}), {})
    return OneParameterProblem(LocalChart(defining_system(solution)))


def test_the_factors_solve_and_give_the_determinant():
    factors = QRFactors(np.array([[1.0, 2.0], [3e8, 4e8]]))
    np.testing.assert_allclose(factors.solve(np.array([5.0, 11e8])), [1, 2])
    np.testing.assert_allclose(factors.last_column_of_inverse(), [1e-8, -0.5e-8])
    assert factors.determinant() == pytest.approx((-1, np.log(2e8)))


@pytest.mark.parametrize("row", [[0.0, 0.0], [1.0, np.nan]])
def test_a_matrix_that_cannot_be_solved_is_a_failure_to_converge(row):
    with pytest.raises(Unconverged):
        QRFactors(np.array([[1.0, 2.0], row]))


def test_the_corrector_stays_in_its_plane_and_gives_the_tangent():
    problem = problem_at(1.05)
    point = corrected(problem, problem.chart.origin, problem.chart.along_parameter(0))
    assert point.solution.x == pytest.approx([0], abs=1e-14)
    assert point.solution.nodes.item() == pytest.approx(1, abs=1e-10)
    tangent = point.unscaled_tangent
    assert tangent.x.item() > 0
    assert tangent.x.item() / tangent.nodes.item() == pytest.approx(2)


def test_only_a_rough_guess_may_be_far_from_the_branch():
    """At x = 0.6 the slope is small, and Newton's first step goes to x = 5.4."""
    problem = problem_at(0.6)
    plane = (problem.chart.origin, problem.chart.along_parameter(0))
    with pytest.raises(Unconverged):
        corrected(problem, *plane)
    assert corrected(problem, *plane, rough=True).solution.nodes.item() == pytest.approx(1)
