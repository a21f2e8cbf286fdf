"""Branch switching: the first point of a new branch, just off the special point at which it is born.

Each function that looks for one raises `Unconverged` if it finds none within the range.
"""

import contextlib
import functools

import numpy as np

from dynsim.bifurcation.continuation.charts import RANGE_LENGTH, DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.corrector import corrected, null_vector
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.first_point import SIDESTEP
from dynsim.bifurcation.continuation.mesh import FIRST_SEGMENTS, defining_system
from dynsim.bifurcation.continuation.normal_forms import critical_eigenvalue
from dynsim.bifurcation.continuation.one_parameter import OneParameterProblem, rate_scale
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint, ProblemFactory
from dynsim.bifurcation.continuation.spectrum import multipliers_jump
from dynsim.bifurcation.continuation.two_parameters import FoldCurveProblem, HopfCurveProblem
from dynsim.stability.orbits.shooting import Unconverged

SWITCHING_KINDS = ("hopf", "branch", "cycle_branch", "period_doubling")
"""The special points at which another branch along the same parameter is born."""

_OFFSET = 2e-3
"""In arclength, from the special point: clear of its singularity, and near enough for the linearisation to hold."""
_BAUTIN_OFFSET = 0.03
"""It is further there, since the fold shows only in terms of fifth order in the amplitude."""
_OFFSET_SHARES = 10.0 ** -np.arange(4)
"""Tried in turn, for a branch that bends away or leaves the range at once."""
_DOUBLING_OFFSETS = _OFFSET * 4.0 ** -np.arange(6)
"""Tried in turn. The doublings of a cascade come closer by about such a factor each time."""
_LONGEST_CORRECTION = 5
"""In offsets. A corrector that goes further has found some other branch."""

_SEGMENT_LOG_GROWTH = 3
"""Of a new cycle's segment. A factor of 20 is within what the mesh allows."""
_LARGEST_LOG_GROWTH = 100
"""Caps the growth that is provided for in each of the first segments, and with it the size of the mesh."""

_NEUTRAL_INVASION = 1e-7
"""Of the rate scale. A missing species that grows or shrinks more slowly is what makes the branch point."""
_RATE_PROBE = 0.1
"""In arclength along the parameter: the longest step, over which the rates become typical."""
_INVADER_LOG_SIZES = np.log(1e-5) * np.arange(1, 4)
"""Beside a typical population, and tried in turn: the invader must be too rare to move the parameter much."""
_ZERO_ENTRY = 1e-9
"""An entry of a unit null vector that is only noise."""
_TINY = 1e-300
"""Keeps a species that is in the mode from underflowing out of it."""


def switch_branch(special: DetectedPoint) -> list[ContinuationPoint]:
    """A point on each half of the branch that is born at one of the `SWITCHING_KINDS`, with its tangent leading away.

    Of the old branch's tangent, only the first node and the parameter are used.
    """
    system = special.system
    if special.kind == "hopf":
        return [_small_cycle(system, OneParameterProblem, _OFFSET)]
    if special.kind == "period_doubling":
        return [_doubled_orbit(system)]
    if (np.abs(system.spectrum.outer) < _NEUTRAL_INVASION * _rate_scale_nearby(system)).any():
        return [_with_invader(system)]

    direction = _crossing_direction(system, special.point.unscaled_tangent)
    halves = []
    for sign in (1, -1):
        with contextlib.suppress(Unconverged):
            halves.append(_point_beside(system.solution, direction.scaled(sign), OneParameterProblem, _OFFSET))
    if not halves:
        raise Unconverged(np.inf)
    return halves


def switch_curve(special: DetectedPoint) -> ContinuationPoint:
    """The fold of cycles beside a Bautin point, or the Hopf point beside a Bogdanov-Takens point."""
    if special.kind == "bautin":
        return _small_cycle(special.system, FoldCurveProblem, _BAUTIN_OFFSET)

    values = special.system.spectrum.inner
    problem = HopfCurveProblem(LocalChart(special.system), values[np.argsort(np.abs(values))[:2]])
    tangent = null_vector(problem)
    for direction in (tangent, -tangent):
        point = corrected(problem, SIDESTEP * direction, direction, rough=True)
        # On the other side lie neutral saddles.
        is_hopf_point = problem.critical_pair(point.system).imag.any()
        if is_hopf_point and special.solution.family.contains(point.solution.x):
            return point
    raise Unconverged(np.inf)


def _point_beside(
    solution: Solution, direction: Tangent, make_problem: ProblemFactory, offset: float
) -> ContinuationPoint:
    """The new branch's point that lies `offset` away along `direction`, or less."""
    nodes_square = np.square(direction.nodes / solution.scales()).sum(axis=1).mean()
    parameters_square = np.square(RANGE_LENGTH * direction.x / solution.family.widths).sum()
    length = np.sqrt(nodes_square + parameters_square)

    for distance in offset * _OFFSET_SHARES:
        with contextlib.suppress(Unconverged):
            point = _corrected_across(solution.moved(direction.scaled(distance, length)), direction, make_problem)
            if np.linalg.norm(point.u) < _LONGEST_CORRECTION * offset and solution.family.contains(point.solution.x):
                return point
    raise Unconverged(np.inf)


def _corrected_across(guess: Solution, direction: Tangent, make_problem: ProblemFactory) -> ContinuationPoint:
    """The solution in the plane through `guess` at right angles to `direction`, which the old branch misses."""
    problem = make_problem(LocalChart(defining_system(guess)))
    normal = problem.chart.to_vector(direction)
    return corrected(problem, problem.chart.origin, normal / np.linalg.norm(normal), rough=True)


def _small_cycle(hopf: DefiningSystem, make_problem: ProblemFactory, offset: float) -> ContinuationPoint:
    """From an ellipse in the plane of the Hopf point's critical eigenvector."""
    assert isinstance(hopf, EquilibriumSystem)
    eigenvalue = critical_eigenvalue(hopf)
    if not eigenvalue.imag > 0:
        raise Unconverged(np.inf)
    present = hopf.solution.present
    values, vectors = np.linalg.eig(hopf.inner_jacobian)
    mode = np.zeros(len(present), complex)
    mode[present] = vectors[:, np.abs(values - eigenvalue).argmin()]

    cycle = _as_cycle(hopf, 2 * np.pi / eigenvalue.imag)
    count = len(cycle.nodes)
    circle = np.exp(2j * np.pi * np.arange(count) / count)
    return _point_beside(cycle, Tangent.of_nodes(np.outer(circle, mode).real, cycle), make_problem, offset)


def _as_cycle(equilibrium: EquilibriumSystem, period: float) -> Solution:
    """A cycle of amplitude 0. Directions that grow quickly need short segments from the start."""
    count = FIRST_SEGMENTS
    durations = np.full(count, period / count)
    log_growth = equilibrium.spectrum.inner.real.max() * durations[0]
    if log_growth > _SEGMENT_LOG_GROWTH:
        count *= int(np.ceil(min(log_growth, _LARGEST_LOG_GROWTH) / _SEGMENT_LOG_GROWTH))
        durations = np.full(count, durations.sum() / count)
    solution = equilibrium.solution
    return solution._replace(nodes=np.repeat(solution.nodes, count, axis=0), durations=durations)


def _doubled_orbit(cycle: DefiningSystem) -> ContinuationPoint:
    """From the orbit taken twice, displaced along the mode that comes back reversed."""
    assert isinstance(cycle, CycleSystem)
    chart = LocalChart(cycle)
    solution = cycle.solution
    mode = np.linalg.svd(cycle.flipped(chart)).Vh[-1]
    displacements = chart.to_tangent(np.pad(mode, (0, len(chart.scales) - len(mode)))).nodes
    twice = solution._replace(nodes=np.tile(solution.nodes, (2, 1)), durations=np.tile(solution.durations, 2))
    direction = Tangent.of_nodes(np.vstack([displacements, -displacements]), twice)

    # Further out than the multipliers stay near the parent's squares may lie the next doubling, or another branch.
    log_squares = 2 * cycle.spectrum.inner.real + 2j * cycle.spectrum.inner.imag
    for offset in _DOUBLING_OFFSETS:
        point = _point_beside(twice, direction, OneParameterProblem, offset)
        if not multipliers_jump(log_squares, point.system.spectrum.inner):
            break
    return point


def _crossing_direction(system: DefiningSystem, old: Tangent) -> Tangent:
    """The direction in the plane of the two branches' tangents that is at right angles to the `old` one."""
    chart = LocalChart(system)
    solution = system.solution
    scales = solution.scales()[0]
    _, jacobian = system.equations(chart)
    null_space = np.linalg.svd(jacobian).Vh[-2:]

    def projected(tangent: Tangent) -> np.ndarray:
        """What a tangent does to the first node and the parameter, apart from sliding along the orbit."""
        move = tangent.nodes[0] / scales
        if isinstance(system, CycleSystem) and solution.has_free_period:
            flow = system.segments.slopes[-1] / scales
            move = move - flow * (flow @ move) / (flow @ flow)
        return np.append(move, RANGE_LENGTH * tangent.x / solution.family.widths)

    basis = np.column_stack([projected(chart.to_tangent(vector)) for vector in null_space])
    weights, *_ = np.linalg.lstsq(basis, projected(old))
    return chart.to_tangent(weights[1] * null_space[0] - weights[0] * null_space[1])


def _rate_scale_nearby(system: DefiningSystem) -> float:
    """A little way along the parameter, since all rates may vanish at the point itself."""
    if not system.solution.is_equilibrium:
        return 1.0
    chart = LocalChart(system)
    return rate_scale(chart.system_at(_RATE_PROBE * chart.along_parameter(0)))


def _with_invader(system: DefiningSystem) -> ContinuationPoint:
    """With a little of the missing species whose growth when rare vanishes here."""
    solution = system.solution
    absent = ~solution.present
    profile = _invasion_profile(system)
    invading = np.zeros(len(absent), bool)
    invading[absent] = np.isfinite(profile).all(axis=0)
    if not invading.any():
        raise Unconverged(np.inf)

    log_shares = np.zeros_like(solution.nodes)
    log_shares[:, invading] = (profile - profile.max())[:, invading[absent]]
    direction = Tangent.of_nodes(invading + np.zeros_like(solution.nodes), solution)
    for log_size in _INVADER_LOG_SIZES:
        nodes = np.where(invading, log_shares + log_size + solution.family.typical_log_sizes, solution.nodes)
        with contextlib.suppress(Unconverged):
            point = _corrected_across(solution._replace(nodes=nodes), direction, OneParameterProblem)
            if abs(point.u[-1]) < _OFFSET and solution.family.contains(point.solution.x):
                return point
    raise Unconverged(np.inf)


def _invasion_profile(system: DefiningSystem) -> np.ndarray:
    """The logarithms of the missing species' sizes at each node, in the mode that neither grows nor shrinks."""
    identity = np.eye(len(system.spectrum.outer))
    if isinstance(system, CycleSystem):
        factors = system.outer_factors
        mode = _positive_null_vector(functools.reduce(np.matmul, factors[::-1]) - identity)
    else:
        assert isinstance(system, EquilibriumSystem)
        factors = identity[None]
        mode = _positive_null_vector(system.outer_jacobian)

    rows = []
    log_size = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for factor in factors:
            rows.append(np.log(mode) + log_size)
            mode = np.maximum(factor @ mode, _TINY * (mode > 0))
            log_size = log_size + np.log(mode.max())
            mode = mode / mode.max()
    return np.array(rows)


def _positive_null_vector(matrix: np.ndarray) -> np.ndarray:
    """Raises `Unconverged` if its entries differ in sign, since no population is negative."""
    if not np.isfinite(matrix).all():
        raise Unconverged(np.inf)
    vector = np.linalg.svd(matrix).Vh[-1]
    sign = np.sign(vector[np.abs(vector).argmax()])
    vector = np.where(np.abs(vector) > _ZERO_ENTRY, vector * sign, 0)
    if (vector < 0).any():
        raise Unconverged(np.inf)
    return vector
