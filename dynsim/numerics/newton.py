"""Damped Newton iteration on many independent problems at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "member value"]
Matrices = Float[np.ndarray, "member row column"]
Merit = Callable[[Matrices, Rows], np.ndarray]
"""What a trial must lower to count as progress, from the inverses at the last iterates and some residuals."""


class Equation(Protocol):
    """One system of equations for each member. It may have more equations than unknowns.

    `members` says which of them the rows of the other arguments belong to.
    """

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        """The residuals, and their derivatives by steps in natural units."""

    def inverted(self, matrices: Matrices) -> Matrices:
        """The derivatives' inverses. Pseudo-inverses give least-squares steps."""

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        """`x` after the part `damping` of steps that are first cut to a safe length. NaN gives a member up."""


class Iterates(NamedTuple):
    """Where Newton's method ended, converged or not: the caller judges from the sizes."""

    x: Rows
    step: np.ndarray
    """The length of the step that would have come next."""
    residual: np.ndarray
    """The largest residual, which is infinite if not even the start had a finite one."""


class NewtonState(NamedTuple):
    """Each member's best iterate so far."""

    x: Rows
    correction: Rows
    """The full step from there, in natural units."""
    step: np.ndarray
    """Its length."""
    residual: np.ndarray
    """The largest residual."""
    improved: np.ndarray
    """Whether the latest trial was accepted."""


def natural_merit(inverses: Matrices, residuals: Rows) -> np.ndarray:
    """The length of the step that the residuals call for. This test, Deuflhard's, needs no scales for the equations."""
    return np.linalg.norm(_applied(inverses, residuals), axis=1)


def residual_merit(inverses: Matrices, residuals: Rows) -> np.ndarray:
    """The residuals' norm, for equations that are scaled alike. No nearly singular derivative can mislead it."""
    return np.linalg.norm(residuals, axis=1)


class LineSearch(NamedTuple):
    """Which trials count as progress, and how the share of the step that is tried follows from that."""

    merit: Merit | None
    """`None` accepts every finite trial."""
    cut: float = 4
    """The factor by which a trial that makes no progress shortens the next."""
    recovery: float = 8
    """The factor by which progress lengthens it again. It exceeds the cut, so that full steps soon return."""
    least_damping: float = 1e-3
    """A member has stalled if this share of its step makes no progress, which is five cuts from a full one."""


NATURAL_SEARCH = LineSearch(merit=natural_merit)
NO_SEARCH = LineSearch(merit=None)


def newton(equation: Equation, start: Rows, tolerance: float, iterations: int) -> Iterates:
    """Iterate each member until its step is below `tolerance`, or it stops making progress.

    Args:
        equation: The members' equations.
        start: A row of unknowns for each member.
        tolerance: The length of a step, in natural units, that is not worth taking.
        iterations: The most evaluations of the equations, rejected trials included.
    """
    last = _unevaluated(start)
    for state in newton_states(equation, start, tolerance, iterations):
        last = state
    return Iterates(x=last.x, step=last.step, residual=last.residual)


def newton_states(
    equation: Equation, start: Rows, tolerance: float, iterations: int, search: LineSearch = NATURAL_SEARCH
) -> Iterator[NewtonState]:
    """The state of `newton` after each evaluation, for a caller with its own rule for stopping, or its own search."""
    state = _unevaluated(start)
    active = np.arange(len(start))
    damping = np.ones(len(start))
    merits = np.full(len(start), np.inf)
    trial = start
    inverses = None
    for _ in range(iterations):
        with np.errstate(all="ignore"):
            residuals, matrices = equation.linearised(trial, active)
            better = np.isfinite(residuals).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2))
            if inverses is None:
                inverses = np.zeros(_transposed_shape(matrices))
            elif search.merit is not None:
                better &= search.merit(inverses[active], residuals) < merits[active]
            taken = active[better]
            inverses[taken] = equation.inverted(matrices[better])
            renewed = inverses[taken]
            if search.merit is not None:
                merits[taken] = search.merit(renewed, residuals[better])
            state = _accepted(state, taken, trial[better], residuals[better], renewed)
        yield state

        recovered = np.minimum(search.recovery * damping[active], 1)
        damping[active] = np.where(better, recovered, damping[active] / search.cut)
        going = (state.step > tolerance) & (state.step < np.inf) & (damping > search.least_damping)
        active = active[going[active]]
        with np.errstate(all="ignore"):
            trial = equation.moved(state.x[active], state.correction[active], damping[active], active)
        hopeful = np.isfinite(trial).all(axis=1)
        active = active[hopeful]
        trial = trial[hopeful]
        if not len(active):
            return


def _unevaluated(start: Rows) -> NewtonState:
    return NewtonState(
        x=start.copy(),
        correction=np.zeros_like(start),
        step=np.full(len(start), np.inf),
        residual=np.full(len(start), np.inf),
        improved=np.zeros(len(start), bool),
    )


def _accepted(state: NewtonState, members: np.ndarray, x: Rows, residuals: Rows, inverses: Matrices) -> NewtonState:
    """`state` with some members moved to `x`, where they have these residuals and inverses."""
    later = NewtonState(*(values.copy() for values in state))
    later.x[members] = x
    later.correction[members] = -_applied(inverses, residuals)
    later.step[members] = np.linalg.norm(later.correction[members], axis=1)
    later.residual[members] = np.abs(residuals).max(axis=1, initial=0)
    later.improved[:] = False
    later.improved[members] = True
    return later


def _applied(matrices: Matrices, vectors: Rows) -> Rows:
    return np.einsum("mij,mj->mi", matrices, vectors)


def _transposed_shape(matrices: Matrices) -> tuple[int, int, int]:
    count, rows, columns = matrices.shape
    return count, columns, rows


def truncated_inverse(matrices: Matrices, cutoff: float) -> Matrices:
    """Pseudo-inverses that leave out singular values below `cutoff`. Only the nearly singular pay for an SVD."""
    _, rows, columns = matrices.shape
    inverses = np.full(_transposed_shape(matrices), np.inf)
    if rows == columns:
        regular = np.linalg.det(matrices) != 0
        inverses[regular] = np.linalg.inv(matrices[regular])

    # An inverse's norm is at most its largest entry times its size.
    doubtful = ~(np.abs(inverses).max(axis=(1, 2), initial=0) * cutoff * columns < 1)
    left, values, right = np.linalg.svd(matrices[doubtful], full_matrices=False)
    reciprocals = (values > cutoff) / np.maximum(values, cutoff)
    inverses[doubtful] = (right.transpose(0, 2, 1) * reciprocals[:, None]) @ left.transpose(0, 2, 1)
    return inverses
