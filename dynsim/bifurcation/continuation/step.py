"""One step along a branch, and the zeros of functions within it."""

import bisect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dynsim.bifurcation.continuation.problem import ContinuationPoint, corrected
from dynsim.numerics.hermite import hermite
from dynsim.stability.orbits.shooting import Unconverged

Measure = Callable[[ContinuationPoint], float]
_GUARD = 1e-4
"""How near to a branch point Newton's method goes."""


class DetectedPoint(NamedTuple):
    point: ContinuationPoint
    kind: str


class ContinuationStep:
    """The piece of a branch between two points of one chart. A point's place is its height along `normal`."""

    def __init__(self, first: ContinuationPoint, last: ContinuationPoint, normal: np.ndarray) -> None:
        self.problem = first.problem
        self.normal = normal
        self.first = first
        self.last = last
        self._points = [first, last]

    def place(self, point: ContinuationPoint) -> float:
        return float(self.normal @ point.u)

    def events(self) -> list[DetectedPoint]:
        """The special points, in their order. Raises `Unconverged` if the step turns out to hide a jump."""
        found: list[DetectedPoint] = []
        guarded: list[tuple[float, float]] = []
        for key in self.first.tests:
            clear = [point for point in self._points if point.tests[key].is_clear]
            for a, b in itertools.pairwise(clear):
                if a.tests[key].value * b.tests[key].value > 0 or (self.place(a), self.place(b)) in guarded:
                    continue

                def measure(point: ContinuationPoint, key: tuple[str, int] = key) -> float:
                    return point.tests[key].value

                rise = abs(measure(b) - measure(a)) / (self.place(b) - self.place(a))
                within = (event.point for event in found if self.place(a) <= self.place(event.point) <= self.place(b))
                if any(abs(measure(point)) <= max(point.tests[key].noise, 1e-7 * rise) for point in within):
                    continue
                if a.tests[key].singular and b.tests[key].singular:
                    point, bracket = self._guarded_zero(measure, a, b)
                    guarded.append(bracket)
                else:
                    point = self.zero(measure, a, b)
                if kind := self.problem.kind(key, point):
                    found.append(DetectedPoint(point, kind))
        return sorted(found, key=lambda event: self.place(event.point))

    def zero(self, measure: Measure, a: ContinuationPoint, b: ContinuationPoint) -> ContinuationPoint:
        """The point between two at which `measure` vanishes."""
        seen = {self.place(a): a, self.place(b): b}

        def value(place: float) -> float:
            if place not in seen:
                seen[place] = self._at(place)
            if np.isnan(result := measure(seen[place])):
                raise Unconverged(np.inf)
            return result

        return seen[brentq(value, self.place(a), self.place(b), xtol=1e-12, maxiter=60, disp=False)]

    def _guess(self, place: float) -> np.ndarray:
        index = min(max(bisect.bisect(self._points, place, key=self.place), 1), len(self._points) - 1)
        a, b = self._points[index - 1 : index + 1]
        width = self.place(b) - self.place(a)
        slopes = (width * point.tangent / (self.normal @ point.tangent) for point in (a, b))
        return hermite(a.u, b.u - a.u, *slopes).at((place - self.place(a)) / (width or 1))

    def _at(self, place: float) -> ContinuationPoint:
        point = corrected(self.problem, self._guess(place), self.normal)
        if point.tangent @ self.normal < 0.7:
            raise Unconverged(np.inf)
        bisect.insort(self._points, point, key=self.place)
        return point

    def _guarded_zero(
        self, measure: Measure, a: ContinuationPoint, b: ContinuationPoint
    ) -> tuple[ContinuationPoint, tuple[float, float]]:
        """Close in on a singular point from both sides, and interpolate. Also returns the last bracket."""
        guard = min(_GUARD, (self.place(self.last) - self.place(self.first)) / 50)
        used = [a, b]
        for _ in range(40):
            (low, high) = (self.place(point) for point in (a, b))
            place = self._interpolated_zero(measure, used, a, b)
            if high - low < 4 * guard:
                break
            reach = max((high - low) / 30, guard)
            for side in (place - reach, place + reach):
                if self.place(a) + guard / 2 < side < self.place(b) - guard / 2:
                    used.append(point := self._at(side))
                    a, b = (point, b) if measure(point) * measure(a) > 0 else (a, point)
        if np.linalg.norm(b.u - a.u) > 1.5 * (high - low) or a.tangent @ b.tangent < 0.99:
            raise Unconverged(np.inf)
        u = self._guess(place)
        evaluated = self.problem.chart.evaluated(self._guess(place))
        tangent = (a.tangent * (high - place) + b.tangent * (place - low)) / (high - low)
        return ContinuationPoint(
            problem=self.problem,
            u=u,
            tangent=tangent / np.linalg.norm(tangent),
            evaluated=evaluated,
            determinant=(0.0, 0.0),
            regularity=0.0,
        ), (
            low,
            high,
        )

    def _interpolated_zero(
        self, measure: Measure, used: list[ContinuationPoint], a: ContinuationPoint, b: ContinuationPoint
    ) -> float:
        low = self.place(a)
        high = self.place(b)
        others = sorted(set(used) - {a, b}, key=lambda point: abs(self.place(point) - (low + high) / 2))[:2]
        places, values = zip(*((self.place(point), measure(point)) for point in (a, b, *others)), strict=True)
        polynomial = np.polynomial.Polynomial.fit(places, values, len(places) - 1)
        if polynomial(low) * polynomial(high) >= 0:
            return (low + high) / 2
        return float(brentq(polynomial, low, high, xtol=1e-15))
