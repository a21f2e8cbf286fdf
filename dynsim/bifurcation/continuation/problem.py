"""What the continuation loop needs from a problem, and Newton's method for a point of its branch."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.mesh import remeshed
from dynsim.stability.orbits.shooting import Unconverged

Key = tuple[str, int]
_LEAST_COURSE = 1e-6
"""A smaller change of the knobs and the period, along a tangent of length 1, may be noise."""


class TestFunction(NamedTuple):
    """A function that changes sign at a special point."""

    value: float
    noise: float
    """A value this small has no sure sign."""
    singular: bool = False
    """Whether the equations lose rank at its zero, so that Newton's method must keep its distance."""
    steers: bool = True
    """Whether steps shorten as it nears zero, lest they jump over two zeros."""

    @property
    def is_clear(self) -> bool:
        return abs(self.value) > self.noise


class ContinuationProblem(ABC):
    """Equations with one unknown to spare, in a chart, and the test functions of their special points."""

    def __init__(self, chart: LocalChart) -> None:
        self.chart = chart

    @abstractmethod
    def equations(self, evaluated: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its derivative."""

    @abstractmethod
    def tests(self, point: "ContinuationPoint") -> dict[Key, TestFunction]:
        """Where several vanish together, the first of them names the point."""

    @abstractmethod
    def kind(self, key: Key, point: "ContinuationPoint") -> str | None:
        """The special point at a zero of a test, or `None` if it turns out to be none."""

    @abstractmethod
    def around(self, chart: LocalChart) -> "ContinuationProblem":
        """The same problem in a chart nearby."""


@dataclass(eq=False)
class ContinuationPoint:
    """A solution on a branch."""

    problem: ContinuationProblem
    u: np.ndarray
    tangent: np.ndarray
    evaluated: DefiningSystem
    determinant: tuple[float, float]
    """The sign and the logarithm of that of the equations' derivative with the tangent as a last row."""
    regularity: float
    """Near 0 where branches cross, or the solution is one of a continuum."""

    @functools.cached_property
    def tests(self) -> dict[Key, TestFunction]:
        return self.problem.tests(self)

    @property
    def solution(self) -> Solution:
        return self.evaluated.solution

    @property
    def heading(self) -> Tangent:
        return self.problem.chart.heading(self.tangent)

    def reversed(self) -> "ContinuationPoint":
        sign, size = self.determinant
        return ContinuationPoint(
            problem=self.problem,
            u=self.u,
            tangent=-self.tangent,
            evaluated=self.evaluated,
            determinant=(-sign, size),
            regularity=self.regularity,
        )

    def anchored(self) -> "ContinuationPoint":
        """The same point at the origin of a chart of its own, on a mesh that suits it."""
        evaluated, heading = remeshed(self.evaluated, self.heading)
        problem = self.problem.around(LocalChart(evaluated))
        point = uncorrected(problem, problem.chart.origin, problem.chart.vector(heading))
        # A heading is only roughly the same on another mesh, and where nodes mostly slide it can even point back.
        return point.reversed() if point.opposes(self) else point

    def opposes(self, other: "ContinuationPoint") -> bool:
        """Whether the tangents at one solution point opposite ways, judged by what no mesh or phase changes."""
        own = self._course()
        others = other._course()
        lengths = np.linalg.norm(own), np.linalg.norm(others)
        return bool(min(lengths) > _LEAST_COURSE and own @ others < -0.5 * lengths[0] * lengths[1])

    def _course(self) -> np.ndarray:
        """How the knobs and the logarithm of the period change along the tangent."""
        solution = self.solution
        heading = self.heading
        stretch = np.average(heading.stretches, weights=solution.durations) if solution.has_free_period else 0.0
        return np.append(heading.x / solution.family.widths, stretch)


class Factors:
    """A square matrix, ready for solving. Elimination with row pivots can fail on an unstable orbit; QR does not."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._rows = np.abs(matrix).max(axis=1)
        if not (np.isfinite(self._rows) & (self._rows > 0)).all():
            raise Unconverged(np.inf)
        self._packed, self._reflections, _, _ = lapack.dgeqrf(matrix / self._rows[:, None], lwork=64 * len(matrix))
        self.diagonal = np.diag(self._packed)
        if not self.diagonal.all():
            raise Unconverged(np.inf)

    def solve(self, right: np.ndarray) -> np.ndarray:
        turned = lapack.dormqr("L", "T", self._packed, self._reflections, (right / self._rows)[:, None], 64)[0]
        return lapack.dtrtrs(self._packed, turned)[0][:, 0]

    def last_column(self) -> np.ndarray:
        """Of the inverse."""
        return self.solve(np.eye(1, len(self._rows), len(self._rows) - 1)[0])

    def determinant(self) -> tuple[float, float]:
        flips = np.count_nonzero(self._reflections) + np.count_nonzero(self.diagonal < 0)
        return (-1.0) ** flips, float(np.log(np.abs(self.diagonal) * self._rows).sum())


def _point(
    problem: ContinuationProblem, u: np.ndarray, evaluated: DefiningSystem, factors: Factors
) -> ContinuationPoint:
    tangent = factors.last_column()
    (sign, size) = factors.determinant()
    pivots = np.abs(factors.diagonal)
    if not np.isfinite(length := np.linalg.norm(tangent)):
        raise Unconverged(np.inf)
    return ContinuationPoint(
        problem=problem,
        u=u,
        tangent=tangent / length,
        evaluated=evaluated,
        determinant=(sign, size + np.log(length)),
        regularity=pivots.min() / pivots.max(),
    )


def uncorrected(problem: ContinuationProblem, u: np.ndarray, normal: np.ndarray) -> ContinuationPoint:
    """The point `u`, known to be on the branch, with the tangent on the side of `normal`."""
    evaluated = problem.chart.evaluated(u)
    return _point(problem, u, evaluated, Factors(np.vstack([problem.equations(evaluated)[1], normal])))


def corrected(
    problem: ContinuationProblem, guess: np.ndarray, normal: np.ndarray, *, rough: bool = False
) -> ContinuationPoint:
    """The branch's point in the plane through `guess` across `normal`. Raises `Unconverged`.

    Unless the guess is `rough`, Newton's steps must shrink from the start: a slow iteration may end on another branch.
    """
    family = problem.chart.anchor.solution.family
    is_exact = problem.chart.anchor.solution.is_equilibrium or family.system.is_map
    accuracy = max(1e-11, 16 * family.rounding) if is_exact else 100 * family.settings.rtol
    u = guess
    last = np.inf
    gap = np.inf
    with np.errstate(all="ignore"):
        for _ in range(60 if rough else 10):
            evaluated = problem.chart.evaluated(u)
            residual, matrix = problem.equations(evaluated)
            factors = Factors(np.vstack([matrix, normal]))
            gap = float(np.abs(residual).max(initial=0))
            change = factors.solve(-np.append(residual, normal @ (u - guess)))
            size = float(np.linalg.norm(change))
            # Near a branch point, or with a loose solver, noise keeps the last steps from shrinking.
            if size < accuracy or (last / 2 < size < 1e4 * accuracy and (gap < accuracy or not is_exact)):
                return _point(problem, u, evaluated, factors)
            if not size < (np.inf if rough else min(0.7 * last, 1.0)):
                break
            u = u + change / max(size, 1)
            last = size
    raise Unconverged(gap)


def null_vector(problem: ContinuationProblem) -> np.ndarray:
    """The branch's direction at the chart's anchor, with the first knob rising."""
    with np.errstate(all="ignore"):
        matrix = problem.equations(problem.chart.anchor)[1]
    if not np.isfinite(matrix).all():
        raise Unconverged(np.inf)
    vector = np.linalg.qr(matrix.T, mode="complete")[0][:, -1]
    return -vector if vector[problem.chart.parameters[0]] < 0 else vector
