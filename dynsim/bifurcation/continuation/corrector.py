"""The corrector: Newton's method for the point of a branch in a plane, and the tangent there."""

import numpy as np
from scipy.linalg import lapack

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.mesh import adapted
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, Determinant
from dynsim.stability.orbits.shooting import Unconverged

ROUNDING_MARGIN = 16
"""The error of exact equations, as a multiple of the rounding of the state itself."""
_EXACT_TOLERANCE = 1e-11
"""For Newton's last step on exact equations, in arclength: well below the 1e-8 to which special points are located."""
_INTEGRATED_TOLERANCE = 100
"""The same where a solver is involved, as a multiple of `rtol`, since its steps' errors add up along the orbit."""
_STALL_ALLOWANCE = 1e4
"""As a multiple of the tolerance: steps that stop shrinking below this are taken for noise."""
_CONTRACTION = 0.7
"""Each of Newton's steps must be below this share of the last. From a good prediction they shrink much faster."""
_LONGEST_UPDATE = 1.0
"""In arclength. A linearisation says little about what lies more than a scale away."""
_ITERATIONS = 10
"""From a prediction. If these do not suffice, a shorter step along the branch is the cheaper way."""
_ROUGH_ITERATIONS = 60
"""From a rough guess, which may be many of the longest updates away, and has no shorter step to fall back on."""
_BLOCK_SIZE = 64
"""Columns of workspace that LAPACK gets for its blocked algorithms."""


class QRFactors:
    """A square matrix, ready for solving. Elimination with row pivots can fail on an unstable orbit; QR does not.

    Raises `Unconverged` if the matrix is singular or not finite.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._row_sizes = np.abs(matrix).max(axis=1)
        if not (np.isfinite(self._row_sizes) & (self._row_sizes > 0)).all():
            raise Unconverged(np.inf)
        balanced = matrix / self._row_sizes[:, None]
        self._packed, self._reflections, _, _ = lapack.dgeqrf(balanced, lwork=_BLOCK_SIZE * len(matrix))
        self.diagonal = np.diag(self._packed)
        if not self.diagonal.all():
            raise Unconverged(np.inf)

    def solve(self, right: np.ndarray) -> np.ndarray:
        column = (right / self._row_sizes)[:, None]
        rotated, _, _ = lapack.dormqr("L", "T", self._packed, self._reflections, column, _BLOCK_SIZE)
        solution, _ = lapack.dtrtrs(self._packed, rotated)
        return solution[:, 0]

    def last_column_of_inverse(self) -> np.ndarray:
        unit = np.zeros(len(self._row_sizes))
        unit[-1] = 1
        return self.solve(unit)

    def determinant(self) -> Determinant:
        sign_changes = np.count_nonzero(self._reflections) + np.count_nonzero(self.diagonal < 0)
        log_size = np.log(np.abs(self.diagonal) * self._row_sizes).sum()
        return Determinant(sign=(-1.0) ** sign_changes, log_size=float(log_size))


def corrected(
    problem: ContinuationProblem, guess: np.ndarray, normal: np.ndarray, *, rough: bool = False
) -> ContinuationPoint:
    """The branch's point in a plane. Raises `Unconverged`.

    This is a loop of its own, apart from `numerics.newton`, for two reasons. It must contract or give up: an iteration
    that is helped along may end on another branch, whereas a failure only shortens the step. And its last QR factors
    give the tangent and the determinant, which is a test function, at no further cost.

    Args:
        problem: The equations, in their chart.
        guess: A point of the plane, from which Newton's method starts.
        normal: The plane's unit normal. The tangent will lie on its side.
        rough: Whether the guess is no prediction along the branch, so that the first steps need not shrink.
    """
    anchor = problem.chart.anchor.solution
    tolerance = _tolerance(anchor)
    u = guess
    last_size = np.inf
    residual_size = np.inf
    with np.errstate(all="ignore"):
        for _ in range(_ROUGH_ITERATIONS if rough else _ITERATIONS):
            system = problem.chart.system_at(u)
            residual, jacobian = problem.equations(system)
            factors = QRFactors(np.vstack([jacobian, normal]))
            residual_size = float(np.abs(residual).max(initial=0))
            update = factors.solve(-np.append(residual, normal @ (u - guess)))
            size = float(np.linalg.norm(update))

            # Near a branch point, or with a loose solver, noise keeps the last steps from shrinking.
            has_stalled = last_size / 2 < size < _STALL_ALLOWANCE * tolerance
            may_be_noise = residual_size < tolerance or not anchor.is_exact
            if size < tolerance or (has_stalled and may_be_noise):
                return _point(problem, u, system, factors)

            largest_size = np.inf if rough else min(_CONTRACTION * last_size, _LONGEST_UPDATE)
            if not size < largest_size:
                break
            u = u + update / max(size / _LONGEST_UPDATE, 1)
            last_size = size
    raise Unconverged(residual_size)


def anchored(point: ContinuationPoint) -> ContinuationPoint:
    """The same point at the origin of a chart of its own, on a mesh that suits it."""
    system, tangent = adapted(point.system, point.unscaled_tangent)
    chart = LocalChart(system)
    problem = point.problem.in_chart(chart)
    _, jacobian = problem.equations(system)
    moved = _point(problem, chart.origin, system, QRFactors(np.vstack([jacobian, chart.to_vector(tangent)])))
    # A tangent is only roughly the same on another mesh, and where nodes mostly slide it can even point back.
    return moved.reversed() if moved.opposes(point) else moved


def null_vector(problem: ContinuationProblem) -> np.ndarray:
    """The branch's direction at the chart's anchor, with the first parameter rising."""
    with np.errstate(all="ignore"):
        _, jacobian = problem.equations(problem.chart.anchor)
    if not np.isfinite(jacobian).all():
        raise Unconverged(np.inf)
    basis, _ = np.linalg.qr(jacobian.T, mode="complete")
    vector = basis[:, -1]
    return -vector if vector[problem.chart.parameters[0]] < 0 else vector


def _tolerance(solution: Solution) -> float:
    family = solution.family
    if solution.is_exact:
        return max(_EXACT_TOLERANCE, ROUNDING_MARGIN * family.rounding)
    return _INTEGRATED_TOLERANCE * family.settings.rtol


def _point(
    problem: ContinuationProblem, u: np.ndarray, system: DefiningSystem, factors: QRFactors
) -> ContinuationPoint:
    """From the factors of the Jacobian with any last row that is not at right angles to the branch."""
    tangent = factors.last_column_of_inverse()
    length = np.linalg.norm(tangent)
    if not np.isfinite(length):
        raise Unconverged(np.inf)

    determinant = factors.determinant()
    pivots = np.abs(factors.diagonal)
    return ContinuationPoint(
        problem=problem,
        u=u,
        tangent=tangent / length,
        system=system,
        determinant=Determinant(sign=determinant.sign, log_size=determinant.log_size + np.log(length)),
        regularity=pivots.min() / pivots.max(),
    )
