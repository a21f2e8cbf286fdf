"""Equilibria and periodic orbits along one parameter, and the tests for their bifurcations."""

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, Key, TestFunction
from dynsim.numerics.multipliers import DOUBTFUL, multipliers_from

_REAL = 1e-5
"""An eigenvalue or a multiplier's logarithm with a smaller imaginary part, relative to its scale, is real."""


def is_cycle(solution: Solution) -> bool:
    """Whether it is neither an unforced flow's equilibrium nor a map's fixed point."""
    return not solution.is_equilibrium and not (solution.family.system.is_map and len(solution.nodes) == 1)


def rate_scale(evaluated: DefiningSystem) -> float:
    """What an eigenvalue, or a multiplier's logarithm, is small against."""
    if not isinstance(evaluated, EquilibriumSystem):
        return 1.0
    sizes = np.abs(evaluated.spectrum.values)
    return max(sizes[np.isfinite(sizes)].max(initial=0), evaluated.pace * evaluated.solution.present.any())


class Solutions(ContinuationProblem):
    """Branch points and folds come from the equations' own derivative, and everything else from the spectrum.

    The growth rates are watched in their order of size. So a Hopf point is where a rate really changes sign, which
    no neutral saddle does, and eigenvalues that cross together by symmetry are seen too.
    """

    def __init__(self, chart: LocalChart) -> None:
        super().__init__(chart)
        self._size: float | None = None

    def around(self, chart: LocalChart) -> "Solutions":
        return Solutions(chart)

    def equations(self, evaluated: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        return evaluated.equations(self.chart)

    def tests(self, point: ContinuationPoint) -> dict[Key, TestFunction]:
        (inner, outer, noise) = point.evaluated.spectrum
        at_rest = point.solution.is_equilibrium
        (sign, size) = point.determinant
        self._size = size if self._size is None else self._size
        # Close to a homoclinic orbit, the parameter moves by less than its own error.
        doubt = np.inf if noise > DOUBTFUL and not at_rest else 0.0
        tests = {
            ("crossing", 0): TestFunction(
                value=sign * np.exp(np.clip(size - self._size, -300, 300)), noise=doubt, singular=True, steers=False
            ),
            ("turn", 0): TestFunction(point.tangent[-1], 1e-11 if at_rest else min(10 * noise, 1e-7), steers=False),
        }
        if not at_rest:
            values = multipliers_from(np.minimum(inner.real, 50) + 1j * inner.imag)
            flip = float(np.prod((values + 1) / np.sqrt(1 + np.abs(values) ** 2)).real)
            tests["flip", 0] = TestFunction(flip, noise, steers=False)
        for name, values in (("inner", inner), ("outer", outer)):
            for index, value in enumerate(values):
                growth = value.real if at_rest or value.real > 0 else np.expm1(value.real)
                tests[name, index] = TestFunction(growth, noise, singular=name == "inner" and value.imag == 0)
        return tests

    def kind(self, key: Key, point: ContinuationPoint) -> str | None:
        (name, index) = key
        (inner, outer, _) = point.evaluated.spectrum
        solution = point.solution
        scale = rate_scale(self.chart.anchor)
        prefix = "cycle_" * is_cycle(solution)
        if name in ("crossing", "turn"):
            # An eigenvalue that a second one meets at 0 is known only to the root of its error.
            if np.abs(inner).min(initial=np.inf) > 1e-2 * scale:
                return None
            return prefix + ("branch" if name == "crossing" else "fold")
        if name == "flip":
            return "period_doubling" if abs(point.tests[key].value) < 1e-4 else None
        value = (inner if name == "inner" else outer)[index]
        if abs(value.real) > 1e-4 * scale:
            return None  # it jumped, as it can where the model has a corner
        if not solution.is_equilibrium and np.pi - abs(value.imag) < _REAL:
            return "period_doubling"
        if abs(value.imag) > (1e-9 * scale if solution.is_equilibrium else _REAL):
            return "hopf" if solution.is_equilibrium else "torus"
        is_alone = name == "inner" and np.count_nonzero(np.abs(inner) < 1e-6 * scale) < 2
        return prefix + ("fold" if is_alone else "branch")
