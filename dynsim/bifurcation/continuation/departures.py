"""The first point of a branch: near a guess, or just off the special point at which the branch is born."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.isolation import is_on_a_sheet
from dynsim.bifurcation.continuation.mesh import evaluated, remeshed
from dynsim.bifurcation.continuation.normal_forms import critical_pair
from dynsim.bifurcation.continuation.one_parameter import Solutions, rate_scale
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, corrected, null_vector
from dynsim.bifurcation.continuation.sensitivity import states_at
from dynsim.bifurcation.continuation.spectrum import leaps
from dynsim.bifurcation.continuation.two_parameters import HopfPoints
from dynsim.stability.orbits.shooting import Unconverged

Maker = Callable[[LocalChart], ContinuationProblem]
SWITCHES = ("hopf", "branch", "cycle_branch", "period_doubling")
_OFFSET, _NUDGE, _SINGULAR = 2e-3, 7e-4, 1e-10


class NotIsolated(Unconverged):
    """The solution is one of a continuum at the same parameters."""


def orbit_through(start: Solution) -> Solution:
    """Nodes along the trajectory from a single one, whose duration is the whole period."""
    total = start.durations[0]
    system = start.family.system
    count = 8 if system.is_autonomous_flow else round(total) * (1 if system.is_map else 4)
    return start._replace(
        nodes=states_at(start, np.arange(count) * total / count), durations=np.full(count, total / count)
    )


def meshed(solution: Solution) -> DefiningSystem:
    return remeshed(evaluated(solution), Tangent.of_nodes(0 * solution.nodes, solution))[0]


def first_point(guess: Solution, make: Maker = Solutions) -> ContinuationPoint:
    """The branch's point at `guess`, or just beside it if that is a special point. Raises `Unconverged`."""
    problem = make(LocalChart(meshed(guess)))
    failure = Unconverged(np.inf)
    found = list[ContinuationPoint]()
    if is_on_a_sheet(problem):
        raise NotIsolated(0.0)
    for start, normal in _beside(problem):
        try:
            point = corrected(problem, start, normal, rough=True)
        except Unconverged as trouble:
            failure = trouble
            continue
        if point.regularity < _SINGULAR:
            failure = NotIsolated(0.0)
        elif guess.family.holds(point.solution.x) and (not found or np.linalg.norm(point.u - found[0].u) < 0.1):
            found.append(point)
            if all(test.is_clear for test in point.tests.values()):
                break
    if not found:
        if np.abs(problem.equations(problem.chart.anchor)[0]).max(initial=0) < 1e-8:
            raise NotIsolated(0.0)
        raise failure
    return min(found, key=lambda point: sum(not test.is_clear for test in point.tests.values()))


def _beside(problem: ContinuationProblem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Guesses and normals: the anchor, and then a little to either side, along the branch and along the knob."""
    tangent = null_vector(problem)
    parameter = problem.chart.along_parameter(0)
    is_near = np.abs(problem.equations(problem.chart.anchor)[0]).max(initial=0) < 1e-5
    normal = tangent if len(problem.chart.parameters) > 1 or (is_near and tangent @ parameter < 1e-3) else parameter
    yield problem.chart.origin, normal
    for direction in (parameter, tangent) if normal is parameter else (tangent, parameter):
        yield from ((side * _NUDGE * direction, direction) for side in (1, -1))


def leave(special: DefiningSystem, kind: str, heading: Tangent) -> list[ContinuationPoint]:
    """A point on each half of the branch that is born at `special`, heading away. `heading` is the old branch's.

    Only the first of its nodes is used. Raises `Unconverged` if no half is found.
    """
    if kind == "hopf":
        return [off_hopf_point(special, Solutions, _OFFSET)]
    if kind == "period_doubling":
        return [_doubled(special)]
    if (np.abs(special.spectrum.outer) < 1e-7 * _typical_rate(special)).any():
        return [_invaded(special)]
    halves = []
    direction = _other_direction(special, heading)
    for sign in (1, -1):
        with contextlib.suppress(Unconverged):
            halves.append(_off(special.solution, Tangent(*(sign * part for part in direction)), Solutions, _OFFSET))
    if not halves:
        raise Unconverged(np.inf)
    return halves


def _typical_rate(special: DefiningSystem) -> float:
    """The scale of the rates a little way along the knob, since all of them may vanish at the point itself."""
    chart = LocalChart(special)
    return rate_scale(chart.evaluated(0.1 * chart.along_parameter(0))) if special.solution.is_equilibrium else 1.0


def _off(solution: Solution, direction: Tangent, make: Maker, offset: float) -> ContinuationPoint:
    """The solution that lies `offset` away, or less, across the plane at right angles to `direction`."""
    family, nodes, durations, x = solution
    length = np.sqrt(
        np.square(direction.nodes / solution.scales()).sum(axis=1).mean()
        + np.square(5 * direction.x / family.widths).sum()
    )
    for size in offset * 10.0 ** -np.arange(4):
        moves, stretches, turns = (part * size / length for part in direction)
        with contextlib.suppress(Unconverged):
            problem = make(
                LocalChart(
                    evaluated(
                        Solution(
                            family=family, nodes=nodes + moves, durations=durations * np.exp(stretches), x=x + turns
                        )
                    )
                )
            )
            normal = problem.chart.vector(direction)
            point = corrected(problem, problem.chart.origin, normal / np.linalg.norm(normal), rough=True)
            if np.linalg.norm(point.u) < 5 * offset and family.holds(point.solution.x):
                return point
    raise Unconverged(np.inf)


def off_hopf_point(rest: DefiningSystem, make: Maker, offset: float) -> ContinuationPoint:
    assert isinstance(rest, EquilibriumSystem)
    eigenvalue = critical_pair(rest)
    present = rest.solution.present
    count = 8
    if not eigenvalue.imag > 0:
        raise Unconverged(np.inf)
    values, vectors = np.linalg.eig(rest.jacobian[np.ix_(present, present)])
    mode = np.zeros(len(present), complex)
    mode[present] = vectors[:, np.abs(values - eigenvalue).argmin()]
    durations = np.full(count, 2 * np.pi / eigenvalue.imag / count)
    still = rest.solution._replace(nodes=np.repeat(rest.solution.nodes, count, axis=0), durations=durations)
    # Directions that grow quickly need short segments from the start.
    if (growth := rest.spectrum.inner.real.max() * durations[0]) > 3:
        count *= int(np.ceil(min(growth, 100) / 3))
        still = still._replace(nodes=still.nodes[[0] * count], durations=np.full(count, still.period / count))
    circle = np.exp(2j * np.pi * np.arange(count) / count)
    return _off(still, Tangent.of_nodes(np.outer(circle, mode).real, still), make, offset)


def off_double_zero(rest: DefiningSystem) -> ContinuationPoint:
    """The Hopf point beside a Bogdanov-Takens point. On its other side lie neutral saddles."""
    values = rest.spectrum.inner
    problem = HopfPoints(LocalChart(rest), values[np.argsort(np.abs(values))[:2]])
    for tangent in (null_vector(problem), -null_vector(problem)):
        point = corrected(problem, _NUDGE * tangent, tangent, rough=True)
        if problem.pair(point.evaluated).imag.any() and rest.solution.family.holds(point.solution.x):
            return point
    raise Unconverged(np.inf)


def _doubled(cycle: DefiningSystem) -> ContinuationPoint:
    assert isinstance(cycle, CycleSystem)
    chart = LocalChart(cycle)
    solution = cycle.solution
    mode = np.linalg.svd(cycle.flipped(chart))[2][-1]
    nodes = chart.heading(np.pad(mode, (0, len(chart.scales) - len(mode)))).nodes
    twice = solution._replace(nodes=np.tile(solution.nodes, (2, 1)), durations=np.tile(solution.durations, 2))
    direction = Tangent.of_nodes(np.vstack([nodes, -nodes]), twice)
    squares = 2 * cycle.spectrum.inner.real + 2j * cycle.spectrum.inner.imag
    # Further out than the multipliers stay near the parent's squares may lie the next doubling, or another branch.
    for offset in _OFFSET * 4.0 ** -np.arange(6):
        point = _off(twice, direction, Solutions, offset)
        if not leaps(squares, point.evaluated.spectrum.inner):
            break
    return point


def _other_direction(special: DefiningSystem, old: Tangent) -> Tangent:
    """The direction in the plane of the two branches' tangents that is at right angles to the old one."""
    chart = LocalChart(special)
    solution = special.solution
    plane = np.linalg.svd(special.equations(chart)[1])[2][-2:]

    def seen(heading: Tangent) -> np.ndarray:
        """What a heading does to the first node and the knob, apart from sliding along the orbit."""
        move = heading.nodes[0] / solution.scales()[0]
        if isinstance(special, CycleSystem) and solution.has_free_period:
            flow = special.pieces.slopes[-1] / solution.scales()[0]
            move = move - flow * (flow @ move) / (flow @ flow)
        return np.append(move, 5 * heading.x / solution.family.widths)

    a, b = np.linalg.lstsq(np.column_stack([seen(chart.heading(row)) for row in plane]), seen(old))[0]
    return chart.heading(b * plane[0] - a * plane[1])


def _invaded(special: DefiningSystem) -> ContinuationPoint:
    """A little of the missing species whose growth when rare vanishes here."""
    solution = special.solution
    absent = ~special.solution.present
    profile = _rare_profile(special)
    entering = np.zeros(len(absent), bool)
    entering[absent] = np.isfinite(profile).all(axis=0)
    shape = np.zeros_like(solution.nodes)
    shape[:, entering] = (profile - profile.max())[:, entering[absent]]
    for level in np.log(1e-5) * np.arange(1, 4) if entering.any() else ():
        guess = solution._replace(
            nodes=np.where(entering, shape + level + solution.family.typical_log_sizes, solution.nodes)
        )
        with contextlib.suppress(Unconverged):
            problem = Solutions(LocalChart(evaluated(guess)))
            normal = problem.chart.vector(Tangent.of_nodes(entering + 0 * shape, guess))
            point = corrected(problem, problem.chart.origin, normal / np.linalg.norm(normal), rough=True)
            if abs(point.u[-1]) < _OFFSET and solution.family.holds(point.solution.x):
                return point
    raise Unconverged(np.inf)


def _rare_profile(special: DefiningSystem) -> np.ndarray:
    """The logarithms of the missing species' sizes at each node, in the mode that neither grows nor shrinks."""
    absent = ~special.solution.present
    if isinstance(special, CycleSystem):
        factors = special.outer_factors
        matrix = functools.reduce(np.matmul, factors[::-1]) - np.eye(absent.sum())
    else:
        assert isinstance(special, EquilibriumSystem)
        factors = np.eye(absent.sum())[None]
        matrix = special.jacobian[np.ix_(absent, absent)]
    if not np.isfinite(matrix).all():
        raise Unconverged(np.inf)
    mode = np.linalg.svd(matrix)[2][-1]
    mode = np.where(np.abs(mode) > 1e-9, mode * np.sign(mode[np.abs(mode).argmax()]), 0)
    if (mode < 0).any():
        raise Unconverged(np.inf)
    rows = []
    level = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for factor in factors:
            rows.append(np.log(mode) + level)
            mode = np.maximum(factor @ mode, 1e-300 * (mode > 0))
            mode, level = mode / mode.max(), level + np.log(mode.max())
    return np.array(rows)
