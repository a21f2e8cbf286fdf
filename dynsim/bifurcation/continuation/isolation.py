"""Telling a branch from a sheet of solutions, as in a model that conserves a quantity.

On a sheet the equations are singular, and whether Newton's method ends anywhere is up to rounding. Their rank is not.
"""

import numpy as np

from dynsim.bifurcation.continuation.problem import ContinuationProblem

_SUSPICIOUS = 1e-4
"""At a guess, a singular value this small beside the largest may be a zero at the solution."""
_EXACT_ZERO, _INTEGRATED_ZERO = 1e-12, 1e3
"""Singular values that count as zero: for exact derivatives, and as a multiple of `rtol` for integrated ones."""
_STRIDE = 2e-2
"""Far enough to leave a branch point, where the equations are singular too."""
_ITERATIONS = 8


def is_on_a_sheet(problem: ContinuationProblem) -> bool:
    """Whether the equations lose rank at the solution nearest to the chart's anchor, and at those on both its sides."""
    solution = problem.chart.anchor.solution
    family = solution.family
    is_exact = solution.is_equilibrium or family.system.is_map
    zero = _EXACT_ZERO + 16 * family.rounding if is_exact else _INTEGRATED_ZERO * family.settings.rtol
    if (found := _singular_solution(problem, problem.chart.origin, zero)) is None:
        return False
    u, null_space = found
    direction = np.random.default_rng(0).uniform(0.5, 1, len(null_space)) @ null_space
    sides = (_singular_solution(problem, u + side * _STRIDE * direction, zero) for side in (1, -1))
    return all(side is not None and np.linalg.norm(side[0] - u) > _STRIDE / 4 for side in sides)


def _singular_solution(
    problem: ContinuationProblem, u: np.ndarray, zero: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """A solution by least-squares steps from `u`, with its null space in rows, if that is more than a tangent."""
    for _ in range(_ITERATIONS):
        residual, matrix = problem.equations(problem.chart.evaluated(u))
        if not matrix.size or not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
            return None
        sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
        left, values, right = np.linalg.svd(matrix / sizes[:, None])
        if values[-1] > _SUSPICIOUS * values[0] and not u.any():
            return None
        # Only the least singular value is left out while it is in doubt, since a stiff model has small ones too.
        rank = min(int(np.count_nonzero(values > zero * values[0])), len(values) - 1)
        change = right[:rank].T @ (left[:, :rank].T @ (residual / sizes) / values[:rank])
        if values[-1] <= zero * values[0] and np.abs(residual / sizes).max() < 1e3 * zero:
            return u, right[rank:]
        if not zero < np.linalg.norm(change) < 1:
            return None
        u = u - change
    return None
