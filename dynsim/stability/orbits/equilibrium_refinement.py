"""Newton's method for one equilibrium of an autonomous flow, in coordinates and on the face where its guess lies."""

from dataclasses import dataclass

import numpy as np

from dynsim.core.state_space import is_present
from dynsim.numerics.newton import NO_SEARCH, Matrices, Rows, newton_states
from dynsim.stability.variational.propagator import Propagator

_MOST_EVALUATIONS = 80
"""Enough for a triple root, which each step approaches by only a third."""
_RANK_CUTOFF = 1e-14
"""Singular values below this share of the largest are rounding errors, as along a line of equilibria."""
_STEP_TOLERANCE = 1e-11
"""In scales, or as a share of the state's distance from the origin if that is more. The step itself is still taken."""
_ROUNDING = 4 * float(np.finfo(float).eps)
"""The relative change of a coordinate that is lost in its last digits."""
_STALL_SLACK = 100
"""How many tolerances long the step may be where rounding in an ill-conditioned field stops all progress."""
_RESIDUAL_TOLERANCE = 1e-9
"""In scales: the displacement whose effect on the field, by the Jacobian's largest entry, may be left over."""


@dataclass(frozen=True, eq=False)
class _EquilibriumProblem:
    """The field vanishes. The unknowns are the coordinates that are present in `guess`."""

    propagator: Propagator
    guess: np.ndarray

    @property
    def present(self) -> np.ndarray:
        return is_present(self.guess)

    def state(self, unknowns: np.ndarray) -> np.ndarray:
        z = self.guess.copy()
        z[self.present] = unknowns
        return z

    def tolerance(self, unknowns: np.ndarray) -> float:
        """The step that ends the iteration, in scales."""
        scales = self.propagator.scales[self.present]
        distance = np.abs((unknowns - self.propagator.origin[self.present]) / scales).max(initial=1)
        return float(_STEP_TOLERANCE * distance + _ROUNDING * np.abs(unknowns / scales).max(initial=0))

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        present = self.present
        rates, jacobians = self.propagator.linearise(self.state(x[0])[None])
        residuals = (rates / self.propagator.scales)[:, present]
        return residuals, self.propagator.in_scales(jacobians)[:, present][:, :, present]

    def inverted(self, matrices: Matrices) -> Matrices:
        return np.linalg.pinv(matrices, _RANK_CUTOFF)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        excess = np.abs(steps).max(axis=1, keepdims=True, initial=1)
        return x + damping[:, None] * steps * self.propagator.scales[self.present] / excess


def refine_equilibrium(propagator: Propagator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The equilibrium of an autonomous flow that Newton's method reaches from `z`, and its Jacobian."""
    problem = _EquilibriumProblem(propagator, z)
    present = problem.present
    # The steps are capped at one scale. A line search on top of that would stall between the equilibria.
    for state in newton_states(problem, z[None, present], 0.0, _MOST_EVALUATIONS, NO_SEARCH):
        step = np.abs(state.correction).max(initial=0)
        tolerance = problem.tolerance(state.x[0])
        if step < tolerance:
            break
    if not (np.isfinite(state.residual[0]) and step < _STALL_SLACK * tolerance):
        return None

    refined = problem.state(state.x[0] + state.correction[0] * propagator.scales[present])
    (rate,), (jacobian,) = propagator.linearise(refined[None])
    if not (np.isfinite(rate).all() and np.isfinite(jacobian).all()):
        return None

    # A singular Jacobian also gives no step where the field is not zero.
    largest_entry = np.abs(propagator.in_scales(jacobian)[np.ix_(present, present)]).max(initial=0)
    is_solved = state.residual[0] <= _RESIDUAL_TOLERANCE * largest_entry * max(1, step / _STEP_TOLERANCE)
    return (refined, jacobian) if is_solved else None
