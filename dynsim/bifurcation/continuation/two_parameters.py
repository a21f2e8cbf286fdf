"""Bifurcations along two parameters: a solution's equations with one more that keeps it critical."""

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.normal_forms import critical_pair, first_lyapunov_coefficient
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, Factors, Key, TestFunction
from dynsim.stability.orbits.shooting import Unconverged


class Folds(ContinuationProblem):
    """The last entry g of the solution of a bordered system vanishes where a square matrix is singular.

    This is the minimally augmented system of Griewank and Reddien (1984).
    """

    def __init__(self, chart: LocalChart) -> None:
        super().__init__(chart)
        square = self._square(chart.anchor, chart.anchor.equations(chart)[1])
        if not square.size or not np.isfinite(square).all():
            raise Unconverged(np.inf)
        left, _, right = np.linalg.svd(square)
        self._borders = left[:, -1], right[-1]
        self._seen: dict[DefiningSystem, tuple[float, float]] = {}

    def around(self, chart: LocalChart) -> "Folds":
        return type(self)(chart)

    def _square(self, evaluated: DefiningSystem, matrix: np.ndarray) -> np.ndarray:
        return matrix[:, : len(matrix)]

    def equations(self, evaluated: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        residual, matrix = evaluated.equations(self.chart)
        bordered = np.block([[self._square(evaluated, matrix), self._borders[0][:, None]], [self._borders[1], 0]])
        (*right, g) = Factors(bordered).last_column()
        (*left, _) = Factors(bordered.T).last_column()
        gradient = -np.array(left) @ evaluated.second_derivative(self.chart, np.array(right))
        self._seen[evaluated] = float(gradient[: len(right)] @ right), float(np.dot(left, right))
        return np.append(residual, g), np.vstack([matrix, gradient])

    def tests(self, point: ContinuationPoint) -> dict[Key, TestFunction]:
        if point.evaluated not in self._seen:
            self.equations(point.evaluated)
        curvature, overlap = self._seen[point.evaluated]
        if point.solution.is_equilibrium:
            return {("cusp", 0): TestFunction(curvature, 1e-11), ("bogdanov_takens", 0): TestFunction(overlap, 1e-11)}
        return {("cusp", 0): TestFunction(curvature, 1e-7, singular=True)}

    def kind(self, key: Key, point: ContinuationPoint) -> str:
        return key[0]


class Doublings(Folds):
    def _square(self, evaluated: DefiningSystem, matrix: np.ndarray) -> np.ndarray:
        assert isinstance(evaluated, CycleSystem)
        return evaluated.flipped(self.chart)

    def tests(self, point: ContinuationPoint) -> dict[Key, TestFunction]:
        return {}


class HopfPoints(ContinuationProblem):
    """The sum of a pair of eigenvalues vanishes. It is smooth where the pair turns real, at a Bogdanov-Takens point."""

    def __init__(self, chart: LocalChart, pair: np.ndarray | None = None) -> None:
        super().__init__(chart)
        assert isinstance(chart.anchor, EquilibriumSystem)
        critical = critical_pair(chart.anchor)
        self._pace = chart.anchor.pace
        self._pair = np.array([critical, critical.conjugate()]) if pair is None else pair
        self._pair = self.pair(chart.anchor)

    def around(self, chart: LocalChart) -> "HopfPoints":
        return HopfPoints(chart, self._pair)

    def pair(self, evaluated: DefiningSystem) -> np.ndarray:
        """The two eigenvalues that continue those at the anchor."""
        values = evaluated.spectrum.inner
        misses = np.abs(values - self._pair[0])[:, None] + np.abs(values - self._pair[1])
        misses[np.eye(len(values), dtype=bool) | (np.abs(values.imag[:, None] + values.imag) > 0)] = np.inf
        return values[list(np.unravel_index(misses.argmin(), misses.shape))]

    def equations(self, evaluated: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        residual, matrix = evaluated.equations(self.chart)
        if not np.isfinite(matrix).all():
            raise Unconverged(np.inf)
        pair = self.pair(evaluated) / self._pace
        square = matrix[:, : len(matrix)]
        total = pair.sum().real
        product = pair.prod().real
        left, _, right = np.linalg.svd(square @ square - total * square + product * np.eye(len(square)))
        duals = np.linalg.pinv(left[:, -2:].T @ right[-2:].T) @ left[:, -2:].T
        gradient = sum(
            dual @ evaluated.second_derivative(self.chart, vector)
            for dual, vector in zip(duals, right[-2:], strict=True)
        )
        return np.append(residual, total), np.vstack([matrix, gradient])

    def tests(self, point: ContinuationPoint) -> dict[Key, TestFunction]:
        assert isinstance(point.evaluated, EquilibriumSystem)
        pair = self.pair(point.evaluated)
        product = float(pair.prod().real) / self._pace**2
        omega = float(pair.imag.max())
        coefficient = first_lyapunov_coefficient(point.evaluated, complex(pair[pair.imag.argmax()]))
        # In these units it is of order 1, and stays finite as the frequency falls to 0.
        family = point.solution.family
        sizes = np.where(family.system.logarithmic, family.system.to_values(self.chart.anchor.low), family.scales)
        scaled = coefficient * (omega / self._pace) ** 3 * sizes[self.chart.present].max() ** 2
        return {
            ("bogdanov_takens", 0): TestFunction(product, 1e-13),
            ("bautin", 0): TestFunction(scaled, 1e-11 * (omega / self._pace) ** 2),
        }

    def kind(self, key: Key, point: ContinuationPoint) -> str | None:
        if key[0] == "bogdanov_takens":
            return key[0]
        # The coefficient also changes sign through infinity, where a third eigenvalue passes 0.
        values = point.evaluated.spectrum.inner
        return key[0] if np.abs(values).min() > 1e-6 * np.abs(self.pair(point.evaluated)).max() else None
