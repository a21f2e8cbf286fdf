"""Where a branch runs into another: a cycle shrinks to a point, a species dies out, or a doubled orbit undoubles."""

import contextlib

import numpy as np

from dynsim.bifurcation.continuation.charts import LocalChart
from dynsim.bifurcation.continuation.corrector import corrected, null_vector
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.identity import distances
from dynsim.bifurcation.continuation.mesh import defining_system
from dynsim.bifurcation.continuation.one_parameter import OneParameterProblem
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint, ProblemFactory
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.step import ContinuationStep
from dynsim.bifurcation.continuation.two_parameters import HopfCurveProblem
from dynsim.core.state_space import ABSENT
from dynsim.stability.orbits.shooting import Unconverged

_FURTHEST_BRANCH = 0.1
"""In arclength, the longest step. A branch that is further from the guess is not the one being joined."""
_SEARCH_RADII = (3e-4, 3e-3, 3e-2)
"""Arclengths along the other branch. The search widens by stages, since two zeros in one bracket would cancel."""
_DOUBLING_SEARCH_RADII = (3e-7, 3e-6, 3e-5, *_SEARCH_RADII)
"""The doublings of a cascade crowd together."""

_SMALL_AMPLITUDE = 0.01
"""In scales. The middle of a cycle this small is a good guess at its Hopf point."""
_SMALL_AMPLITUDE_ON_CURVE = 0.1
"""The same on a curve of folds of cycles, whose equations degenerate sooner as the cycle shrinks."""
_LEAST_SHRINKAGE = 3
"""A cycle must have been this many times wider, or one that was just born would be joined to its own Hopf point."""
_NEAR_COLLAPSE = 10
"""In amplitudes. Near a Hopf point the arclength that is left is of the order of the amplitude."""

_STALLED_PARAMETERS = 2e-5
"""Of their ranges, while a logarithm falls by 1. Near a branch point, what is left to go is about as much."""
_DYING_RATE_SHARE = 0.1
"""Of the fastest fall. Species that die together fall at like rates, and the others level off."""
_DYING_DEPTH = 3
"""Of a logarithm below its peak, about a twentieth. A species that is rare all along the branch is not dying."""

_HALF_PERIOD_TOLERANCE = 1e-4
"""In scales. It is loose because a branch point is interpolated, not corrected."""
_CORRECTED_HALF_PERIOD_TOLERANCE = 1e-7
"""The same for a corrected point. It is tight because the two loops of a doubled orbit may lie close together."""
_HALF_TIME_MARGIN = 1e-6
"""Of half the period. A node this near to the half is the first one again."""
_NEAR_DOUBLING_LOG = 3
"""Near its doubling, an orbit taken twice has a multiplier near 1. With no logarithm below this, it is not near."""


def arclength_to_collapse(point: ContinuationPoint) -> float:
    """How far along the branch an unforced flow's cycle would shrink to a point, at the present rate."""
    solution = point.solution
    chart = point.problem.chart
    if not solution.has_free_period:
        return np.inf

    def centred(nodes: np.ndarray) -> np.ndarray:
        return (nodes - nodes.mean(axis=0))[:, chart.present] / chart.node_scales.mean(axis=0)

    offsets = centred(solution.family.system.shortest(solution.nodes - solution.nodes[0]))
    rate = np.sum(offsets * centred(point.unscaled_tangent.nodes))
    return -np.sum(offsets**2) / rate if rate < 0 else np.inf


def collapse_point(point: ContinuationPoint, largest_amplitude: float) -> DetectedPoint | None:
    """The Hopf point, or for a curve of folds the Bautin point, in which a small and shrinking cycle ends.

    Args:
        point: The branch's latest.
        largest_amplitude: Of the cycles on the branch so far.
    """
    cycle = point.system
    solution = point.solution
    is_curve = len(solution.x) > 1
    small = min(_SMALL_AMPLITUDE_ON_CURVE if is_curve else _SMALL_AMPLITUDE, largest_amplitude / _LEAST_SHRINKAGE)
    if not isinstance(cycle, CycleSystem) or not cycle.amplitude < small:
        return None
    if arclength_to_collapse(point) > _NEAR_COLLAPSE * cycle.amplitude:
        return None

    middle = np.where(solution.present, (cycle.low + cycle.high) / 2, ABSENT)
    guess = Solution.equilibrium(solution.family, middle, solution.x)
    if is_curve:
        return _special_point_near(guess, "bautin", HopfCurveProblem)
    return _special_point_near(guess, "hopf")


def dying_species(point: ContinuationPoint, log_peaks: np.ndarray) -> np.ndarray:
    """Which species are far below their peaks on the branch, and fall on while the parameters have all but stopped.

    This reads the branch's tangent. The tests for extinction along a trajectory compare times, and do not apply.
    """
    solution = point.solution
    tangent = point.unscaled_tangent
    highest_nodes = solution.nodes.argmax(axis=0)
    rates = tangent.nodes[highest_nodes, np.arange(len(highest_nodes))]
    rates = np.where(solution.family.system.logarithmic, rates, 0)

    has_stalled = np.abs(tangent.x / solution.family.widths).max() < -_STALLED_PARAMETERS * rates.min()
    is_falling = rates < _DYING_RATE_SHARE * rates.min()
    is_deep = point.system.high < log_peaks - _DYING_DEPTH
    return has_stalled & is_falling & is_deep


def extinction_point(point: ContinuationPoint, dying: np.ndarray) -> DetectedPoint | None:
    """The branch point on the face without the `dying` species."""
    on_face = point.solution._replace(nodes=np.where(dying, ABSENT, point.solution.nodes))
    return _special_point_near(on_face, "branch")


def half_period_orbit(solution: Solution, tolerance: float = _HALF_PERIOD_TOLERANCE) -> Solution | None:
    """The orbit of half the period, if this one goes round it twice, to within `tolerance` in scales."""
    half = solution.durations.sum() / 2
    can_halve = solution.has_free_period or round(2 * half) % 2 == 0
    if solution.is_equilibrium or not can_halve:
        return None

    later = states_at(solution, (solution.times + half) % (2 * half))
    if not distances(solution, later, solution.family.own_coordinates(solution.nodes)).max() < tolerance:
        return None
    kept = solution.times < half * (1 - _HALF_TIME_MARGIN)
    return solution._replace(nodes=solution.nodes[kept], durations=np.diff(solution.times[kept], append=half))


def jumps_to_half_period(first: ContinuationPoint, last: ContinuationPoint) -> bool:
    """Whether a step has jumped from a doubled orbit to its parent taken twice, which no test function would show."""
    may_be_near_doubling = (np.abs(last.system.spectrum.inner) < _NEAR_DOUBLING_LOG).any()
    if last.solution.is_equilibrium or len(last.solution.x) > 1 or not may_be_near_doubling:
        return False

    def goes_round_twice(point: ContinuationPoint) -> bool:
        return half_period_orbit(point.solution, _CORRECTED_HALF_PERIOD_TOLERANCE) is not None

    return goes_round_twice(last) and not goes_round_twice(first)


def doubling_point(parent: Solution) -> DetectedPoint | None:
    """The period doubling on the branch through `parent`, from which the doubled orbit came."""
    return _special_point_near(parent, "period_doubling")


def _special_point_near(
    guess: Solution, kind: str, make_problem: ProblemFactory = OneParameterProblem
) -> DetectedPoint | None:
    """The nearest special point of a kind on the branch through `guess`, if it is close.

    The kind "branch" stands for "cycle_branch" too.
    """
    with contextlib.suppress(Unconverged):
        problem = make_problem(LocalChart(defining_system(guess)))
        middle = corrected(problem, problem.chart.origin, null_vector(problem), rough=True)
        if not np.linalg.norm(middle.u) < _FURTHEST_BRANCH:
            return None

        reference = None
        for radius in _DOUBLING_SEARCH_RADII if kind == "period_doubling" else _SEARCH_RADII:
            before = corrected(problem, middle.u - radius * middle.tangent, middle.tangent)
            after = corrected(problem, middle.u + radius * middle.tangent, middle.tangent)
            reference = reference or before
            step = ContinuationStep(before, after, middle.tangent, reference)
            found = [special for special in step.special_points() if kind in special.kind]
            if found:
                return min(found, key=lambda special: np.linalg.norm(special.point.u - middle.u))
    return None
