"""Where a branch runs into another: a cycle shrinks to a point, a species dies out, or a doubled orbit undoubles."""

import contextlib

import numpy as np

from dynsim.bifurcation.continuation.charts import LocalChart
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.identity import distances
from dynsim.bifurcation.continuation.mesh import evaluated
from dynsim.bifurcation.continuation.one_parameter import Solutions
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, corrected, null_vector
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.step import ContinuationStep, DetectedPoint
from dynsim.bifurcation.continuation.two_parameters import HopfPoints
from dynsim.core.system import ABSENT
from dynsim.stability.orbits.shooting import Unconverged


def _special_near(
    guess: Solution, kind: str, problem_for: type[ContinuationProblem] = Solutions
) -> DetectedPoint | None:
    """The nearest special point of a kind on the branch through `guess`, if it is close."""
    # The doublings of a cascade crowd together.
    reaches = (3e-7, 3e-6, 3e-5) * (kind == "period_doubling") + (3e-4, 3e-3, 3e-2)
    with contextlib.suppress(Unconverged):
        problem = problem_for(LocalChart(evaluated(guess)))
        middle = corrected(problem, problem.chart.origin, null_vector(problem), rough=True)
        for reach in reaches if np.linalg.norm(middle.u) < 0.1 else ():
            ends = (corrected(problem, middle.u + side * middle.tangent, middle.tangent) for side in (-reach, reach))
            if events := [
                event
                for event in ContinuationStep(next(ends), next(ends), middle.tangent).events()
                if kind in event.kind
            ]:
                return min(events, key=lambda event: np.linalg.norm(event.point.u - middle.u))
    return None


def way_to_collapse(point: ContinuationPoint) -> float:
    """How far along the branch an unforced flow's cycle would shrink to a point, at the present rate."""
    solution = point.solution
    chart = point.problem.chart
    if not solution.has_free_period:
        return np.inf
    nodes = solution.family.system.shortest(solution.nodes - solution.nodes[0])
    offsets, changes = (
        (z - z.mean(axis=0))[:, chart.present] / chart.node_scales.mean(axis=0) for z in (nodes, point.heading.nodes)
    )
    rate = np.sum(offsets * changes)
    return -np.sum(offsets**2) / rate if rate < 0 else np.inf


def collapse(point: ContinuationPoint, widest: float) -> DetectedPoint | None:
    """The Hopf point, or for a curve of folds the Bautin point, in which a small and shrinking cycle ends."""
    is_curve = len(point.solution.x) > 1
    cycle = point.evaluated
    solution = point.solution
    if not isinstance(cycle, CycleSystem) or not cycle.amplitude < min(0.1 if is_curve else 0.01, widest / 3):
        return None
    if way_to_collapse(point) > 10 * cycle.amplitude:
        return None
    centre = Solution.at_rest(
        solution.family, np.where(solution.present, (cycle.low + cycle.high) / 2, ABSENT), solution.x
    )
    return _special_near(centre, "bautin", HopfPoints) if is_curve else _special_near(centre, "hopf")


def dying(point: ContinuationPoint, tops: np.ndarray) -> np.ndarray:
    """Which species are far below their `tops`, and fall on while the parameters have all but stopped."""
    solution = point.solution
    heading = point.heading
    high = point.evaluated.high
    rates = np.take_along_axis(heading.nodes, solution.nodes.argmax(axis=0)[None], axis=0)[0]
    rates = np.where(solution.family.system.logarithmic, rates, 0)
    is_stopped = np.abs(heading.x / solution.family.widths).max() < -2e-5 * rates.min()
    return is_stopped & (rates < 0.1 * rates.min()) & (high < tops - 3)


def extinction(point: ContinuationPoint, lost: np.ndarray) -> DetectedPoint | None:
    """The branch point on the face without the `lost` species."""
    return _special_near(point.solution._replace(nodes=np.where(lost, ABSENT, point.solution.nodes)), "branch")


def halved(solution: Solution, tolerance: float = 1e-4) -> Solution | None:
    """The orbit of half the period, if this one goes round it twice."""
    half = solution.durations.sum() / 2
    if solution.is_equilibrium or not (solution.has_free_period or round(2 * half) % 2 == 0):
        return None
    later = states_at(solution, (solution.times + half) % (2 * half))
    if not distances(solution, later, solution.family.own_coordinates(solution.nodes)).max() < tolerance:
        return None
    kept = solution.times < half * (1 - 1e-6)
    return solution._replace(nodes=solution.nodes[kept], durations=np.diff(solution.times[kept], append=half))


def slips_to_half(first: ContinuationPoint, last: ContinuationPoint) -> bool:
    """Whether a step has jumped from a doubled orbit to its parent taken twice, which no test function would show."""
    logs = last.evaluated.spectrum.inner
    if last.solution.is_equilibrium or len(last.solution.x) > 1 or not (np.abs(logs) < 3).any():
        return False
    return halved(last.solution, 1e-7) is not None and halved(first.solution, 1e-7) is None


def undoubling(half: Solution) -> DetectedPoint | None:
    return _special_near(half, "period_doubling")
