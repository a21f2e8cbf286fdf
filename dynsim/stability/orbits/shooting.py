"""Multiple shooting: the equations of a periodic orbit, and Newton's method for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dynsim.core.state_space import is_present
from dynsim.core.system import System
from dynsim.numerics.newton import LineSearch, Matrices, Rows, newton_states, residual_merit, truncated_inverse
from dynsim.stability.orbits.identity import accuracy_of, extent, lap_count
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_MOST_STEPS = 40
"""Enough for a weak focus, which each step approaches by only a third."""
_TRIALS_IN_A_STEP = 8
_LINE_SEARCH = LineSearch(merit=residual_merit, cut=3, recovery=np.inf, least_damping=4e-4)
"""That many trials, from a full step each time. Deuflhard's test would lose neutral families and weak foci."""
_RANK_CUTOFF = 1e-11
"""Singular values below this share of the largest entry are the solver's noise, as along a family of neutral orbits."""
_LONGEST_STRETCH = 0.3
"""The largest relative change of the period in one step. A node moves by at most one scale."""
_PERIOD_RANGE = 20
"""The factor by which the period may differ from the guess before the iteration counts as lost."""
_NOISE_SHARE = 0.1
"""Defects below this share of the accuracy may be the solver's noise, which no step can reduce."""
_ALL_BUT_CLOSED = (0.01, 10)
"""In accuracies: defects above the noise, and yet so small that the nodes of a true orbit have stopped moving."""
_MOST_FORCED_DRIFT = 0.03
"""In scales: how far the nodes of a forced flow or a map may move while all but closed."""
_MOST_DRIFT_SHARE = 0.3
"""The same for an unforced flow, as a share of the orbit's extent."""
_TINY = 1e-300
"""Keeps a norm of zero from dividing."""


class Unconverged(Exception):
    """Newton's method gave up. `residual` is the largest defect that it left, in scales."""

    def __init__(self, residual: float) -> None:
        super().__init__(residual)
        self.residual = residual


class PhaseCondition(NamedTuple):
    """Equations that keep an unforced flow's nodes from sliding along the orbit: one for each free duration."""

    residual: np.ndarray
    rows: np.ndarray
    """Their derivatives by all unknowns."""


def defects_of(system: System, nodes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """By how much the end of each segment misses the next node."""
    return system.shortest(ends - np.roll(nodes, -1, axis=0))


def block_matrix(
    by_nodes: Float[np.ndarray, "segment state state"], by_others: Float[np.ndarray, "segment state unknown"]
) -> np.ndarray:
    """The derivative of all segments' ends. Its columns are the nodes in turn, and then the other unknowns.

    Args:
        by_nodes: The derivative of each end by its own node.
        by_others: Its derivative by the other unknowns, such as durations and parameters.
    """
    count, size, others = by_others.shape
    each = np.arange(count)
    diagonal = np.zeros((count, size, count, size))
    diagonal[each, :, each] = by_nodes
    return np.hstack([diagonal.reshape(count * size, count * size), by_others.reshape(count * size, others)])


def defect_jacobian(by_ends: np.ndarray, size: int, *, node_unit: float = 1.0, last_sign: float = 1.0) -> np.ndarray:
    """The derivative of the defects, which count each segment's end less the next node.

    Args:
        by_ends: The `block_matrix`, with its rows and columns scaled.
        size: The unknowns in each node.
        node_unit: The unit of a node as an unknown, in that of the defect at it.
        last_sign: The last end is compared with this multiple of the first node. At -1 the matrix is singular
            where the period doubles.
    """
    matrix = by_ends.copy()
    rows = np.arange(len(matrix))
    matrix[rows, np.roll(rows, -size)] -= node_unit * np.where(rows < len(rows) - size, 1, last_sign)
    return matrix


def shooting_equations(
    defects: np.ndarray, by_ends: np.ndarray, phase: PhaseCondition | None, *, node_unit: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The residual of a periodic orbit's equations, and its derivative.

    Args:
        defects: A row for each segment, scaled like the rows of `by_ends`.
        by_ends: The `block_matrix`, with its rows and columns scaled.
        phase: `None` where a forcing or a map fixes the phase.
        node_unit: The unit of a node as an unknown, in that of the defect at it.
    """
    matrix = defect_jacobian(by_ends, defects.shape[1], node_unit=node_unit)
    if phase is None:
        return defects.ravel(), matrix
    return np.append(defects, phase.residual), np.vstack([matrix, phase.rows])


def closed(propagator: Propagator, guess: ShootingMesh) -> ShootingMesh:
    """The periodic orbit near `guess`, with its least period. It may be a single point. Raises `Unconverged`."""
    mesh = _converge(propagator, guess)
    while True:
        laps = lap_count(propagator, mesh)
        if laps == 1:
            return mesh
        mesh = _converge(propagator, mesh.resampled(propagator, mesh.period / laps))


@dataclass(frozen=True, eq=False)
class _MultipleShootingProblem:
    """Each segment ends at the next node.

    The unknowns are the nodes without their missing species. An unforced flow has one more: the factor by which
    all times of the `guess` are stretched.
    """

    propagator: Propagator
    guess: ShootingMesh

    @property
    def present(self) -> np.ndarray:
        return is_present(self.guess.nodes[0])

    @property
    def node_unknowns(self) -> int:
        return len(self.guess.nodes) * int(self.present.sum())

    @property
    def node_scales(self) -> np.ndarray:
        return np.tile(self.propagator.scales[self.present], len(self.guess.nodes))

    def start(self) -> Rows:
        stretches = [1.0] if self.propagator.system.is_autonomous_flow else []
        return np.append(self.guess.nodes[:, self.present], stretches)[None]

    def mesh(self, x: Rows) -> ShootingMesh:
        nodes = self.guess.nodes.copy()
        nodes[:, self.present] = x[0, : self.node_unknowns].reshape(len(nodes), -1)
        stretch = float(x[0, -1]) if self.propagator.system.is_autonomous_flow else 1.0
        return ShootingMesh(nodes=nodes, times=self.guess.times * stretch, period=self.guess.period * stretch)

    def node_movement(self, before: Rows, after: Rows) -> float:
        """The largest change of a node's coordinate, in scales."""
        return float(np.abs((after - before)[0, : self.node_unknowns] / self.node_scales).max())

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        propagator = self.propagator
        present = self.present
        mesh = self.mesh(x)
        segments = mesh.segments(propagator)
        defects = defects_of(propagator.system, mesh.nodes, segments.ends) / propagator.scales
        if defects[:, ~present].any():  # no step can mend a species that only some nodes have
            defects[:] = np.inf

        by_nodes = propagator.in_scales(segments.matrices)[:, present][:, :, present]
        if propagator.system.is_autonomous_flow:
            by_stretch = (segments.slopes / propagator.scales)[:, present] * mesh.durations[:, None]
            by_ends = block_matrix(by_nodes, by_stretch[..., None])
            phase = _no_common_slide(by_stretch)
        else:
            by_ends = block_matrix(by_nodes, by_nodes[..., :0])
            phase = None
        residual, matrix = shooting_equations(defects[:, present], by_ends, phase)
        return residual[None], matrix[None]

    def inverted(self, matrices: Matrices) -> Matrices:
        """Least-squares steps serve a family of neutral orbits too: they lead to the nearest of them."""
        return truncated_inverse(matrices, _RANK_CUTOFF * (np.abs(matrices).max(initial=0) or 1))

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        nodes, stretches = np.split(x, [self.node_unknowns], axis=1)
        moves, relative_stretches = np.split(steps, [self.node_unknowns], axis=1)
        excess = max(np.abs(moves).max(initial=1), np.abs(relative_stretches).max(initial=0) / _LONGEST_STRETCH)
        shares = damping[:, None] / excess

        stretches = stretches * (1 + shares * relative_stretches)
        in_range = (stretches > 1 / _PERIOD_RANGE) & (stretches < _PERIOD_RANGE)
        return np.hstack([nodes + shares * moves * self.node_scales, np.where(in_range, stretches, np.nan)])


def _no_common_slide(by_stretch: np.ndarray) -> PhaseCondition:
    """Taken together, the nodes do not move along the orbit. The field at a node is that at the end before it."""
    along_orbit = np.roll(by_stretch, 1, axis=0).ravel()
    row = np.append(along_orbit / (np.linalg.norm(along_orbit) + _TINY), 0)
    return PhaseCondition(residual=np.zeros(1), rows=row[None])


def _converge(propagator: Propagator, guess: ShootingMesh) -> ShootingMesh:
    """Newton's method on all nodes at once, and on the period if no forcing fixes it."""
    if not np.isfinite(guess.nodes).all():
        raise Unconverged(np.inf)
    problem = _MultipleShootingProblem(propagator, guess)
    if not problem.present.any():
        return _without_species(propagator, guess)
    accuracy = accuracy_of(propagator)
    least, greatest = accuracy * np.array(_ALL_BUT_CLOSED)

    x = problem.start()
    defect = np.inf
    drift = 0.0
    iterates = 0
    for state in newton_states(problem, x, 0.0, _MOST_STEPS * _TRIALS_IN_A_STEP, _LINE_SEARCH):
        if least < defect < greatest:
            drift += problem.node_movement(x, state.x)
        x = state.x
        defect = float(state.residual[0])

        if defect < accuracy and np.abs(state.correction).max() < accuracy:
            polished = problem.moved(x, state.correction, np.ones(1), np.arange(1))
            return _pinned_down(propagator, problem.mesh(polished), drift)
        if defect < _NOISE_SHARE * accuracy and not state.improved[0]:
            return _pinned_down(propagator, problem.mesh(x), drift)
        iterates += int(state.improved[0])
        if iterates > _MOST_STEPS:
            break
    raise Unconverged(defect)


def _without_species(propagator: Propagator, mesh: ShootingMesh) -> ShootingMesh:
    """A mesh that leaves nothing to solve for, if it is closed as it is."""
    if defects_of(propagator.system, mesh.nodes, mesh.segments(propagator).ends).any():
        raise Unconverged(np.inf)
    return mesh


def _pinned_down(propagator: Propagator, mesh: ShootingMesh, drift: float) -> ShootingMesh:
    """`mesh`, unless its nodes moved far, by `drift` scales, while it was all but closed.

    The defects also vanish on the way to infinity, or to a weak focus. That is returned as the point which it is.
    """
    if not propagator.system.is_autonomous_flow:
        if drift > _MOST_FORCED_DRIFT:
            raise Unconverged(accuracy_of(propagator))
    elif drift and drift > _MOST_DRIFT_SHARE * extent(propagator, mesh):
        return ShootingMesh(nodes=mesh.nodes[:1], times=np.zeros(1), period=0.0)
    return mesh
