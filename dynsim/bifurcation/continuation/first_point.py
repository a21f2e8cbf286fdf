"""The first point of a branch near a guess, and telling a branch from a continuum, as when a quantity is conserved.

On a continuum the equations are singular, and whether Newton's method ends anywhere is up to rounding. Their rank is
not, so that is tested first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import LocalChart
from dynsim.bifurcation.continuation.corrector import ROUNDING_MARGIN, corrected, null_vector
from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.mesh import adapted, defining_system
from dynsim.bifurcation.continuation.one_parameter import OneParameterProblem
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, ProblemFactory
from dynsim.stability.orbits.shooting import Unconverged

SIDESTEP = 7e-4
"""In arclength, from a special point: enough for sure signs of the test functions, and less than the first step."""
_SINGULAR = 1e-10
"""A point whose `regularity` is lower has no tangent of its own."""
_SAME_BRANCH = 0.1
"""In arclength, the longest step. A retry that ends further from the first success may be on another branch."""
_SOLVED_RESIDUAL = 1e-8
"""A guess with a smaller one is a solution, so if Newton's method fails there, the equations are singular."""
_NEAR_RESIDUAL = 1e-5
"""A guess with a smaller one is near enough to the branch for its null vector to be the tangent."""
_FOLD_SLOPE = 1e-3
"""Of the parameter by the arclength. With less, the branch is at a fold, and may miss a plane of fixed parameter."""

_SUSPICIOUS = 1e-4
"""At a guess, a singular value this small beside the largest may be a zero at the solution."""
_EXACT_ZERO = 1e-12
"""A singular value of exact derivatives, beside the largest, that is only rounding."""
_INTEGRATED_ZERO = 1e3
"""The same for integrated derivatives, as a multiple of `rtol`."""
_RESIDUAL_ALLOWANCE = 1e3
"""As a multiple of those zeros. Steps that leave out a direction cannot remove the noise along it."""
_PROBE_DISTANCE = 2e-2
"""In arclength: far enough to leave a branch point, where the equations are singular too."""
_LEAST_PROBE_DISTANCE = _PROBE_DISTANCE / 4
"""A probe that ends nearer has slid back to the singular point that it left."""
_LONGEST_UPDATE = 1.0
"""In arclength. A longer least-squares step has left the solutions near the guess."""
_ITERATIONS = 8
"""Of least-squares steps, which converge quadratically on a continuum."""
_TINY = 1e-300
"""Lets a row of zeros be scaled."""


class NotIsolated(Unconverged):
    """The solution is one of a continuum at the same parameters."""


class _SearchPlane(NamedTuple):
    """Where the corrector looks for the branch."""

    guess: np.ndarray
    normal: np.ndarray


class _SingularSolution(NamedTuple):
    u: np.ndarray
    null_space: np.ndarray
    """In rows."""


def first_point(guess: Solution, make_problem: ProblemFactory = OneParameterProblem) -> ContinuationPoint:
    """The branch's point at `guess`, or just beside it if that is a special point.

    Raises `Unconverged`, which is `NotIsolated` on a continuum.

    Args:
        guess: On any mesh.
        make_problem: The equations of the branch, from a chart.
    """
    system, _ = adapted(defining_system(guess), Tangent.of_nodes(np.zeros_like(guess.nodes), guess))
    problem = make_problem(LocalChart(system))
    if _is_on_continuum(problem):
        raise NotIsolated(0.0)

    failure = Unconverged(np.inf)
    found: list[ContinuationPoint] = []
    for plane in _planes(problem):
        try:
            point = corrected(problem, plane.guess, plane.normal, rough=True)
        except Unconverged as trouble:
            failure = trouble
            continue
        is_same_branch = not found or np.linalg.norm(point.u - found[0].u) < _SAME_BRANCH
        if point.regularity < _SINGULAR:
            failure = NotIsolated(0.0)
        elif guess.family.contains(point.solution.x) and is_same_branch:
            found.append(point)
            if not _unsure_signs(point):
                break

    if found:
        return min(found, key=_unsure_signs)
    raise NotIsolated(0.0) if _anchor_residual(problem) < _SOLVED_RESIDUAL else failure


def _unsure_signs(point: ContinuationPoint) -> int:
    return sum(not test.has_sure_sign for test in point.tests.values())


def _anchor_residual(problem: ContinuationProblem) -> float:
    residual, _ = problem.equations(problem.chart.anchor)
    return np.abs(residual).max(initial=0)


def _planes(problem: ContinuationProblem) -> Iterator[_SearchPlane]:
    """Through the anchor, and then a little to either side, along the branch and along the first parameter."""
    tangent = null_vector(problem)
    along_parameter = problem.chart.along_parameter(0)
    is_at_fold = _anchor_residual(problem) < _NEAR_RESIDUAL and tangent @ along_parameter < _FOLD_SLOPE
    is_curve = len(problem.chart.parameters) > 1
    normals = [tangent, along_parameter] if is_curve or is_at_fold else [along_parameter, tangent]

    yield _SearchPlane(guess=problem.chart.origin, normal=normals[0])
    for normal in normals:
        yield _SearchPlane(guess=SIDESTEP * normal, normal=normal)
        yield _SearchPlane(guess=-SIDESTEP * normal, normal=normal)


def _is_on_continuum(problem: ContinuationProblem) -> bool:
    """Whether the equations lose rank at the solution nearest to the chart's anchor, and at those on both its sides."""
    anchor = problem.chart.anchor.solution
    if anchor.is_exact:
        zero = _EXACT_ZERO + ROUNDING_MARGIN * anchor.family.rounding
    else:
        zero = _INTEGRATED_ZERO * anchor.family.settings.rtol
    middle = _singular_solution(problem, problem.chart.origin, zero)
    if middle is None:
        return False

    # A general mixture of the null vectors lies along none of the branches that may cross here.
    direction = np.random.default_rng(0).uniform(0.5, 1, len(middle.null_space)) @ middle.null_space
    for side in (1, -1):
        probe = _singular_solution(problem, middle.u + side * _PROBE_DISTANCE * direction, zero)
        if probe is None or not np.linalg.norm(probe.u - middle.u) > _LEAST_PROBE_DISTANCE:
            return False
    return True


def _singular_solution(problem: ContinuationProblem, u: np.ndarray, zero: float) -> _SingularSolution | None:
    """A solution by least-squares steps from `u`, if a singular value there is at most `zero` times the largest."""
    for _ in range(_ITERATIONS):
        residual, jacobian = problem.equations(problem.chart.system_at(u))
        is_finite = np.isfinite(jacobian).all() and np.isfinite(residual).all()
        if not jacobian.size or not is_finite:
            return None
        row_sizes = np.maximum(np.abs(jacobian).max(axis=1), _TINY)
        residual = residual / row_sizes
        left, values, right = np.linalg.svd(jacobian / row_sizes[:, None])
        if values[-1] > _SUSPICIOUS * values[0] and not u.any():
            return None

        # Only the least singular value is left out while it is in doubt, since a stiff model has small ones too.
        rank = min(int(np.count_nonzero(values > zero * values[0])), len(values) - 1)
        if values[-1] <= zero * values[0] and np.abs(residual).max() < _RESIDUAL_ALLOWANCE * zero:
            return _SingularSolution(u=u, null_space=right[rank:])
        update = right[:rank].T @ (left[:, :rank].T @ residual / values[:rank])
        if not zero < np.linalg.norm(update) < _LONGEST_UPDATE:
            return None
        u = u - update
    return None
