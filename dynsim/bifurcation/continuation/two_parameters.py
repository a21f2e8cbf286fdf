"""Bifurcations along two parameters: a solution's equations with one more that keeps it critical."""

from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.corrector import QRFactors
from dynsim.bifurcation.continuation.cycle_system import CycleSystem
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.normal_forms import critical_eigenvalue, first_lyapunov_coefficient
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, TestFunction, TestKey
from dynsim.stability.orbits.shooting import Unconverged

_EXACT_NOISE = 1e-11
"""Of a scaled normal form coefficient of an equilibrium, which is as accurate as the corrector."""
_INTEGRATED_NOISE = 1e-7
"""The same for an orbit, whose second derivatives are integrated at a looser tolerance than the orbit itself."""
_PRODUCT_NOISE = 1e-13
"""Of the product of two scaled eigenvalues. It stays accurate to rounding where they meet, though neither does."""
_ZERO_EIGENVALUE = 1e-6
"""As a share of the critical pair's size: a third eigenvalue this small marks a fold-Hopf point."""


class _SingularityCondition(NamedTuple):
    """The equation that a curve of folds adds, and what its null vectors give besides."""

    value: float
    gradient: np.ndarray
    quadratic_coefficient: float
    """Of the fold's normal form. It vanishes at a cusp."""
    overlap: float
    """The product of the left and the right null vector. It vanishes at a Bogdanov-Takens point."""


class FoldCurveProblem(ContinuationProblem):
    """The last entry g of the solution of a bordered system vanishes where a square matrix is singular.

    This is the minimally augmented system of Griewank and Reddien (1984).
    """

    def __init__(self, chart: LocalChart) -> None:
        super().__init__(chart)
        _, jacobian = chart.anchor.equations(chart)
        matrix = self._singular_matrix(chart.anchor, jacobian)
        if not matrix.size or not np.isfinite(matrix).all():
            raise Unconverged(np.inf)
        left, _, right = np.linalg.svd(matrix)
        self._border_column = left[:, -1]
        self._border_row = right[-1]
        # A cache: the test functions need the corrector's last second derivative, which costs an integration.
        self._conditions: dict[DefiningSystem, _SingularityCondition] = {}

    def in_chart(self, chart: LocalChart) -> "FoldCurveProblem":
        return type(self)(chart)

    def equations(self, system: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = system.equations(self.chart)
        if system not in self._conditions:
            self._conditions[system] = self._condition(system, jacobian)
        condition = self._conditions[system]
        return np.append(residual, condition.value), np.vstack([jacobian, condition.gradient])

    def test_functions(self, point: ContinuationPoint) -> dict[TestKey, TestFunction]:
        condition = self._conditions.get(point.system)
        if condition is None:
            _, jacobian = point.system.equations(self.chart)
            condition = self._condition(point.system, jacobian)

        if not point.solution.is_equilibrium:
            cusp = TestFunction(value=condition.quadratic_coefficient, noise=_INTEGRATED_NOISE, singular=True)
            return {("cusp", 0): cusp}
        return {
            ("cusp", 0): TestFunction(value=condition.quadratic_coefficient, noise=_EXACT_NOISE),
            ("bogdanov_takens", 0): TestFunction(value=condition.overlap, noise=_EXACT_NOISE),
        }

    def classify(self, key: TestKey, point: ContinuationPoint) -> str:
        name, _ = key
        return name

    def _singular_matrix(self, system: DefiningSystem, jacobian: np.ndarray) -> np.ndarray:
        """The square matrix that is singular along the curve."""
        return jacobian[:, : len(jacobian)]

    def _condition(self, system: DefiningSystem, jacobian: np.ndarray) -> _SingularityCondition:
        matrix = self._singular_matrix(system, jacobian)
        bordered = np.block([[matrix, self._border_column[:, None]], [self._border_row, 0]])
        solution = QRFactors(bordered).last_column_of_inverse()
        right = solution[:-1]
        left = QRFactors(bordered.T).last_column_of_inverse()[:-1]

        gradient = -left @ system.second_derivative(self.chart, right)
        return _SingularityCondition(
            value=solution[-1],
            gradient=gradient,
            quadratic_coefficient=float(gradient[: len(right)] @ right),
            overlap=float(left @ right),
        )


class DoublingCurveProblem(FoldCurveProblem):
    """The same, for the matrix of the linearised orbit whose displacement comes back reversed."""

    def test_functions(self, point: ContinuationPoint) -> dict[TestKey, TestFunction]:
        return {}

    def _singular_matrix(self, system: DefiningSystem, jacobian: np.ndarray) -> np.ndarray:
        assert isinstance(system, CycleSystem)
        return system.flipped(self.chart)


class HopfCurveProblem(ContinuationProblem):
    """The sum of a pair of eigenvalues vanishes. It is smooth where the pair turns real, at a Bogdanov-Takens point.

    Args:
        chart: Its anchor is an equilibrium.
        pair: Roughly the two eigenvalues there. The default is the complex pair nearest to the imaginary axis.
    """

    def __init__(self, chart: LocalChart, pair: np.ndarray | None = None) -> None:
        super().__init__(chart)
        assert isinstance(chart.anchor, EquilibriumSystem)
        if pair is None:
            critical = critical_eigenvalue(chart.anchor)
            pair = np.array([critical, critical.conjugate()])
        self._typical_rate = chart.anchor.typical_rate
        self._anchor_pair = _nearest_pair(chart.anchor.spectrum.inner, pair)

    def in_chart(self, chart: LocalChart) -> "HopfCurveProblem":
        return HopfCurveProblem(chart, self._anchor_pair)

    def critical_pair(self, system: DefiningSystem) -> np.ndarray:
        """The two eigenvalues that continue those at the anchor."""
        return _nearest_pair(system.spectrum.inner, self._anchor_pair)

    def equations(self, system: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = system.equations(self.chart)
        if not np.isfinite(jacobian).all():
            raise Unconverged(np.inf)
        pair = self.critical_pair(system) / self._typical_rate
        total = pair.sum().real
        product = pair.prod().real

        # The pair's invariant plane is the null space of its characteristic polynomial in the matrix.
        matrix = jacobian[:, : len(jacobian)]
        left, _, right = np.linalg.svd(matrix @ matrix - total * matrix + product * np.eye(len(matrix)))
        basis = right[-2:]
        dual_basis = np.linalg.pinv(left[:, -2:].T @ basis.T) @ left[:, -2:].T

        # The sum is the trace within that plane.
        gradient = sum(
            dual @ system.second_derivative(self.chart, vector) for dual, vector in zip(dual_basis, basis, strict=True)
        )
        return np.append(residual, total), np.vstack([jacobian, gradient])

    def test_functions(self, point: ContinuationPoint) -> dict[TestKey, TestFunction]:
        assert isinstance(point.system, EquilibriumSystem)
        family = point.solution.family
        pair = self.critical_pair(point.system)
        product = float(pair.prod().real) / self._typical_rate**2
        frequency = float(pair.imag.max()) / self._typical_rate

        coefficient = first_lyapunov_coefficient(point.system, complex(pair[pair.imag.argmax()]))
        # In these units it is of order 1, and stays finite as the frequency falls to 0.
        sizes = np.where(family.system.logarithmic, family.system.to_values(self.chart.anchor.low), family.scales)
        scaled_coefficient = coefficient * frequency**3 * sizes[self.chart.present].max() ** 2
        return {
            ("bogdanov_takens", 0): TestFunction(value=product, noise=_PRODUCT_NOISE),
            ("bautin", 0): TestFunction(value=scaled_coefficient, noise=_EXACT_NOISE * frequency**2),
        }

    def classify(self, key: TestKey, point: ContinuationPoint) -> str | None:
        name, _ = key
        if name == "bogdanov_takens":
            return name
        # The coefficient also changes sign through infinity, where a third eigenvalue passes 0.
        smallest = np.abs(point.system.spectrum.inner).min()
        return name if smallest > _ZERO_EIGENVALUE * np.abs(self.critical_pair(point.system)).max() else None


def _nearest_pair(values: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """The two of the `values`, both real or else conjugate, that are nearest to `pair`."""
    first, second = pair
    distances = np.abs(values - first)[:, None] + np.abs(values - second)
    has_complex_sum = np.abs(values.imag[:, None] + values.imag) > 0
    distances[np.eye(len(values), dtype=bool) | has_complex_sum] = np.inf
    return values[list(np.unravel_index(distances.argmin(), distances.shape))]
