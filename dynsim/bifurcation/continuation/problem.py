"""What the continuation loop needs from a problem, and a point of that problem's branch."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution, Tangent

TestKey = tuple[str, int]
"""A test function's name, and its index among those of that name."""

_LEAST_INVARIANT_CHANGE = 1e-6
"""A smaller change of the parameters and the period, along a tangent of length 1, may be noise."""
_OPPOSITE_COSINE = -0.5
"""Two tangents at one solution should be parallel or opposite. An angle below 120° is no evidence of the latter."""


class TestFunction(NamedTuple):
    """The value at one point of a function that changes sign at a special point."""

    value: float
    noise: float
    """A value this small has no sure sign."""
    singular: bool = False
    """Whether the equations lose rank at its zero, so that Newton's method must keep its distance."""
    limits_step: bool = True
    """Whether steps shorten as it nears zero, lest they jump over two zeros."""
    log_factor: float = 0.0
    """The logarithm of a positive factor that is kept out of `value`, since it could overflow."""

    @property
    def has_sure_sign(self) -> bool:
        return abs(self.value) > self.noise


class Determinant(NamedTuple):
    sign: float
    log_size: float


class ContinuationProblem(ABC):
    """Equations with one unknown to spare, in a chart, and the test functions of their special points."""

    def __init__(self, chart: LocalChart) -> None:
        self.chart = chart

    @abstractmethod
    def equations(self, system: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its Jacobian."""

    @abstractmethod
    def test_functions(self, point: "ContinuationPoint") -> dict[TestKey, TestFunction]:
        """Where several vanish together, the first of them names the point."""

    @abstractmethod
    def classify(self, key: TestKey, point: "ContinuationPoint") -> str | None:
        """The kind of special point at a zero of a test function, or `None` if it turns out to be none."""

    @abstractmethod
    def in_chart(self, chart: LocalChart) -> "ContinuationProblem":
        """The same problem in a chart nearby."""


ProblemFactory = Callable[[LocalChart], ContinuationProblem]


@dataclass(eq=False)
class ContinuationPoint:
    """A solution on a branch."""

    problem: ContinuationProblem
    u: np.ndarray
    """Its coordinates in the problem's chart."""
    tangent: np.ndarray
    """The branch's direction in that chart."""
    system: DefiningSystem
    determinant: Determinant
    """Of the Jacobian with the tangent as a last row."""
    regularity: float
    """The ratio of that matrix's least pivot to its greatest: near 0 where branches cross, or on a continuum."""

    @classmethod
    def singular(
        cls, problem: ContinuationProblem, u: np.ndarray, tangent: np.ndarray, system: DefiningSystem
    ) -> "ContinuationPoint":
        """A point at which the Jacobian may have lost rank, so that the tangent must come from elsewhere."""
        determinant = Determinant(sign=0.0, log_size=0.0)
        return cls(problem=problem, u=u, tangent=tangent, system=system, determinant=determinant, regularity=0.0)

    @functools.cached_property
    def tests(self) -> dict[TestKey, TestFunction]:
        return self.problem.test_functions(self)

    @property
    def solution(self) -> Solution:
        return self.system.solution

    @property
    def unscaled_tangent(self) -> Tangent:
        """The tangent as a change of the solution, which means the same in any chart on this mesh."""
        return self.problem.chart.to_tangent(self.tangent)

    def reversed(self) -> "ContinuationPoint":
        determinant = self.determinant._replace(sign=-self.determinant.sign)
        return dataclasses.replace(self, tangent=-self.tangent, determinant=determinant)

    def opposes(self, other: "ContinuationPoint") -> bool:
        """Whether the tangents at one solution point opposite ways, judged by what no mesh or phase changes."""
        change = self._invariant_change()
        other_change = other._invariant_change()
        length = np.linalg.norm(change)
        other_length = np.linalg.norm(other_change)
        is_clear = min(length, other_length) > _LEAST_INVARIANT_CHANGE
        return bool(is_clear and change @ other_change < _OPPOSITE_COSINE * length * other_length)

    def _invariant_change(self) -> np.ndarray:
        """How the parameters and the logarithm of the period change along the tangent."""
        solution = self.solution
        tangent = self.unscaled_tangent
        log_period = np.average(tangent.log_durations, weights=solution.durations) if solution.has_free_period else 0.0
        return np.append(tangent.x / solution.family.widths, log_period)


class DetectedPoint(NamedTuple):
    """A point of a branch, with what the test functions made of it."""

    point: ContinuationPoint
    kind: str = ""
    """Of the special point. It is empty for an ordinary one."""

    @property
    def system(self) -> DefiningSystem:
        return self.point.system

    @property
    def solution(self) -> Solution:
        return self.point.solution
