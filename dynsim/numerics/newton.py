"""Damped Newton iteration on many independent problems at once."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "member value"]
Matrices = Float[np.ndarray, "member row column"]
_LEAST_DAMPING = 1e-3


class Equation(Protocol):
    """One equation for each member. `members` says which of them the rows of the other arguments belong to."""

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        """The residuals, and their derivatives by steps in natural units."""

    def inverted(self, matrices: Matrices) -> Matrices: ...

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        """`x` after the part `damping` of steps that are first cut to a safe length. NaN gives a member up."""


class Iterates(NamedTuple):
    """Where Newton's method ended, converged or not: the caller judges from the sizes."""

    x: Rows
    step: np.ndarray
    """The length of the step that would have come next."""
    residual: np.ndarray


def newton(equation: Equation, start: Rows, tolerance: float, iterations: int) -> Iterates:
    """Iterate each member until its step is below `tolerance`, or it stops making progress.

    A trial counts as progress if the last inverse maps its residual to a shorter step. That test, Deuflhard's,
    does not depend on the equations' scales.
    """
    x = start.copy()
    active = np.arange(len(start))
    trial = start
    lengths = np.full(len(x), np.inf)
    residuals = np.full(len(x), np.inf)
    damping = np.ones(len(x))
    steps = np.zeros_like(x)
    inverses = None
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            residual, matrices = equation.linearised(trial, active)
            better = np.isfinite(residual).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2))
            if inverses is None:
                inverses = np.zeros((len(x), *matrices.shape[:0:-1]))
            else:
                better &= np.linalg.norm(_applied(inverses[active], residual), axis=1) < lengths[active]
            taken = active[better]
            x[taken] = trial[better]
            residuals[taken] = np.abs(residual[better]).max(axis=1)
            inverses[taken] = equation.inverted(matrices[better])
            steps[taken] = -_applied(inverses[taken], residual[better])
            lengths[taken] = np.linalg.norm(steps[taken], axis=1)
            damping[active] = np.where(better, np.minimum(8 * damping[active], 1), damping[active] / 4)

            going = (lengths[active] > tolerance) & (lengths[active] < np.inf) & (damping[active] > _LEAST_DAMPING)
            active = active[going]
            trial = equation.moved(x[active], steps[active], damping[active], active)
            hopeful = np.isfinite(trial).all(axis=1)
            active = active[hopeful]
            trial = trial[hopeful]
            if not len(active):
                break
    return Iterates(x=x, step=lengths, residual=residuals)


def _applied(matrices: Matrices, vectors: Rows) -> Rows:
    return np.einsum("mij,mj->mi", matrices, vectors)


def truncated_inverse(matrices: Matrices, cutoff: float) -> Matrices:
    """Pseudo-inverses that leave out singular values below `cutoff`. Only the nearly singular pay for an SVD."""
    inverses = np.full((len(matrices), *matrices.shape[:0:-1]), np.inf)
    if matrices.shape[1] == matrices.shape[2]:
        regular = np.linalg.det(matrices) != 0
        inverses[regular] = np.linalg.inv(matrices[regular])
    doubtful = ~(np.abs(inverses).max(axis=(1, 2), initial=0) * cutoff * matrices.shape[2] < 1)
    left, values, right = np.linalg.svd(matrices[doubtful], full_matrices=False)
    reciprocals = (values > cutoff) / np.maximum(values, cutoff)
    inverses[doubtful] = (right.transpose(0, 2, 1) * reciprocals[:, None]) @ left.transpose(0, 2, 1)
    return inverses
