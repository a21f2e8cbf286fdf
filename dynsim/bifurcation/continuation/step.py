"""One step along a branch, and the location of the zeros of test functions within it."""

import bisect
import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from dynsim.bifurcation.continuation.corrector import corrected
from dynsim.bifurcation.continuation.problem import ContinuationPoint, DetectedPoint, TestKey
from dynsim.numerics.hermite import hermite
from dynsim.stability.orbits.shooting import Unconverged

PointFunction = Callable[[ContinuationPoint], float]
Bracket = tuple[float, float]

_ZERO_TOLERANCE = 1e-12
"""In arclength: below the corrector's own tolerance, so that bracketing adds no error."""
_ZERO_ITERATIONS = 60
"""Bisection alone would take the longest step to that tolerance in under 40."""
_SAME_ZERO = 1e-7
"""In arclength. Test functions whose zeros are this close have found one special point."""
_LEAST_ALIGNMENT = 0.7
"""The cosine of 45°. A point whose tangent is further from the step's direction lies on another branch."""
_LARGEST_LOG_FACTOR = 300
"""Keeps the product of two test functions' values within the range of floats."""

_SINGULAR_DISTANCE = 1e-4
"""In arclength: how near to a branch point Newton's method goes. Any nearer, it could end on either branch."""
_SINGULAR_DISTANCES_PER_STEP = 50
"""In a short step that distance shrinks, so that there is still room to close in."""
_FINAL_BRACKET = 4
"""In such distances. A narrower bracket has no room for a new point on each side of the zero."""
_BRACKET_SHRINKAGE = 30
"""The next two points lie this many times nearer to the interpolated zero than the bracket is wide."""
_BRACKETING_ROUNDS = 40
"""Far more than a smooth function needs. It bounds the work on one that jumps."""
_LONGEST_CHORD = 1.5
"""As a multiple of the final bracket's width. Ends that are further apart lie on different branches."""
_BRACKET_ALIGNMENT = 0.99
"""So do ends whose tangents have a smaller cosine, since one branch is nearly straight over so short a way."""
_POLYNOMIAL_TOLERANCE = 1e-15
"""In arclength. The interpolant is cheap, so its root is found to rounding."""


class ContinuationStep:
    """The piece of a branch between two points of one chart.

    Args:
        first: Where it begins.
        last: Where it ends.
        normal: A unit vector roughly along the branch. A point's height along it is its pseudo-arclength.
        reference: A point nearby, at which the test functions' factors count as 1. The default is `first`.
    """

    def __init__(
        self,
        first: ContinuationPoint,
        last: ContinuationPoint,
        normal: np.ndarray,
        reference: ContinuationPoint | None = None,
    ) -> None:
        self.problem = first.problem
        self.first = first
        self.last = last
        self.normal = normal
        self._reference = reference or first
        # Every point that has been computed, in order. Each one improves the guesses at the next.
        self._points = [first, last]

    def arclength(self, point: ContinuationPoint) -> float:
        return float(self.normal @ point.u)

    def special_points(self) -> list[DetectedPoint]:
        """In their order. Raises `Unconverged` if the step turns out to hide a jump to another branch."""
        found: list[DetectedPoint] = []
        singular_brackets: list[Bracket] = []
        for key in self.first.tests:
            test = functools.partial(self._test_value, key)
            for a, b in self._sign_changes(key):
                bracket = (self.arclength(a), self.arclength(b))
                if bracket in singular_brackets or self._is_among(found, key, a, b):
                    continue
                if a.tests[key].singular and b.tests[key].singular:
                    point, bracket = self._singular_zero(test, a, b)
                    singular_brackets.append(bracket)
                else:
                    point = self.zero(test, a, b)
                kind = self.problem.classify(key, point)
                if kind:
                    found.append(DetectedPoint(point, kind))
        return self.in_order(found)

    def in_order(self, points: list[DetectedPoint]) -> list[DetectedPoint]:
        return sorted(points, key=lambda detected: self.arclength(detected.point))

    def zero(self, function: PointFunction, a: ContinuationPoint, b: ContinuationPoint) -> ContinuationPoint:
        """The point between two at which `function` vanishes, by Brent's method. Raises `Unconverged`."""
        low = self.arclength(a)
        high = self.arclength(b)
        points = {low: a, high: b}

        def value_at(arclength: float) -> float:
            if arclength not in points:
                points[arclength] = self._add_point(arclength)
            value = function(points[arclength])
            if np.isnan(value):
                raise Unconverged(np.inf)
            return value

        return points[brentq(value_at, low, high, xtol=_ZERO_TOLERANCE, maxiter=_ZERO_ITERATIONS, disp=False)]

    def _test_value(self, key: TestKey, point: ContinuationPoint) -> float:
        test = point.tests[key]
        log_factor = test.log_factor - self._reference.tests[key].log_factor
        return test.value * np.exp(np.clip(log_factor, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))

    def _sign_changes(self, key: TestKey) -> list[tuple[ContinuationPoint, ContinuationPoint]]:
        """The neighbours, among the points so far, between which a test function surely changes sign."""
        sure = [point for point in self._points if point.tests[key].has_sure_sign]
        return [(a, b) for a, b in itertools.pairwise(sure) if not a.tests[key].value * b.tests[key].value > 0]

    def _is_among(self, found: list[DetectedPoint], key: TestKey, a: ContinuationPoint, b: ContinuationPoint) -> bool:
        """Whether the test function's zero between `a` and `b` is a special point that another has found."""
        low = self.arclength(a)
        high = self.arclength(b)
        slope = abs(self._test_value(key, b) - self._test_value(key, a)) / (high - low)
        return any(
            abs(self._test_value(key, point)) <= max(point.tests[key].noise, _SAME_ZERO * slope)
            for point, _ in found
            if low <= self.arclength(point) <= high
        )

    def _interpolated(self, arclength: float) -> np.ndarray:
        """Coordinates on the cubic through the two nearest points."""
        following = bisect.bisect(self._points, arclength, key=self.arclength)
        following = min(max(following, 1), len(self._points) - 1)
        a = self._points[following - 1]
        b = self._points[following]

        width = self.arclength(b) - self.arclength(a)
        first_slope = width * a.tangent / (self.normal @ a.tangent)
        last_slope = width * b.tangent / (self.normal @ b.tangent)
        cubic = hermite(a.u, b.u - a.u, first_slope, last_slope)
        return cubic.at((arclength - self.arclength(a)) / (width or 1))

    def _add_point(self, arclength: float) -> ContinuationPoint:
        point = corrected(self.problem, self._interpolated(arclength), self.normal)
        if point.tangent @ self.normal < _LEAST_ALIGNMENT:
            raise Unconverged(np.inf)
        bisect.insort(self._points, point, key=self.arclength)
        return point

    def _singular_zero(
        self, function: PointFunction, a: ContinuationPoint, b: ContinuationPoint
    ) -> tuple[ContinuationPoint, Bracket]:
        """Close in on a singular point from both sides, and interpolate. Also returns the last bracket."""
        step_length = self.arclength(self.last) - self.arclength(self.first)
        distance = min(_SINGULAR_DISTANCE, step_length / _SINGULAR_DISTANCES_PER_STEP)
        used = [a, b]
        for _ in range(_BRACKETING_ROUNDS):
            low = self.arclength(a)
            high = self.arclength(b)
            zero = self._polynomial_zero(function, used, a, b)
            if high - low < _FINAL_BRACKET * distance:
                break
            offset = max((high - low) / _BRACKET_SHRINKAGE, distance)
            for beside in (zero - offset, zero + offset):
                if not self.arclength(a) + distance / 2 < beside < self.arclength(b) - distance / 2:
                    continue
                point = self._add_point(beside)
                used.append(point)
                if function(point) * function(a) > 0:
                    a = point
                else:
                    b = point

        if np.linalg.norm(b.u - a.u) > _LONGEST_CHORD * (high - low) or a.tangent @ b.tangent < _BRACKET_ALIGNMENT:
            raise Unconverged(np.inf)
        u = self._interpolated(zero)
        tangent = (a.tangent * (high - zero) + b.tangent * (zero - low)) / (high - low)
        system = self.problem.chart.system_at(u)
        return ContinuationPoint.singular(self.problem, u, tangent / np.linalg.norm(tangent), system), (low, high)

    def _polynomial_zero(
        self, function: PointFunction, used: list[ContinuationPoint], a: ContinuationPoint, b: ContinuationPoint
    ) -> float:
        """The arclength between `a` and `b` at which the cubic through them and the two nearest others vanishes."""
        low = self.arclength(a)
        high = self.arclength(b)
        middle = (low + high) / 2
        others = sorted(set(used) - {a, b}, key=lambda point: abs(self.arclength(point) - middle))
        points = [a, b, *others[:2]]

        arclengths = [self.arclength(point) for point in points]
        values = [function(point) for point in points]
        polynomial = np.polynomial.Polynomial.fit(arclengths, values, len(points) - 1)
        if polynomial(low) * polynomial(high) >= 0:
            return middle
        return float(brentq(polynomial, low, high, xtol=_POLYNOMIAL_TOLERANCE))
