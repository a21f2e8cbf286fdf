"""Equilibria and periodic orbits along one parameter, and the test functions for their bifurcations."""

import numpy as np

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.problem import ContinuationPoint, ContinuationProblem, TestFunction, TestKey
from dynsim.bifurcation.continuation.spectrum import LARGEST_LOG_MULTIPLIER
from dynsim.numerics.multipliers import DOUBTFUL, multipliers_from

_EQUILIBRIUM_SLOPE_NOISE = 1e-11
"""Of the parameter's entry in an equilibrium's unit tangent, which is as accurate as the corrector."""
_ORBIT_SLOPE_NOISE = 10
"""The same for an orbit, as a multiple of its multipliers' noise."""
_LARGEST_SLOPE_NOISE = 1e-7
"""Caps that, so that an orbit with poor multipliers still shows its folds."""

_NEARLY_SINGULAR = 1e-2
"""Of the rate scale. It is loose: an eigenvalue that another meets at 0 is known only to the root of its error."""
_LOCATED_ZERO = 1e-4
"""Of its scale. A test function that is larger at its zero has jumped, as it can where the model has a corner."""
_REAL_MULTIPLIER = 1e-5
"""In radians. A multiplier this near to the real axis is real, within what integration resolves of a double one."""
_REAL_EIGENVALUE = 1e-9
"""The same for an eigenvalue's imaginary part, beside the rate scale. It is tighter, as nothing is integrated."""
_ZERO_EIGENVALUE = 1e-6
"""Of the rate scale. Two eigenvalues this small cross together, as by symmetry, which makes a branch point."""


def rate_scale(system: DefiningSystem) -> float:
    """What an eigenvalue, or a multiplier's logarithm, is small against."""
    if not isinstance(system, EquilibriumSystem):
        return 1.0
    sizes = np.abs(system.spectrum.values)
    largest = sizes[np.isfinite(sizes)].max(initial=0)
    return max(largest, system.typical_rate if system.solution.present.any() else 0.0)


class OneParameterProblem(ContinuationProblem):
    """Branch points and folds come from the bordered Jacobian, and everything else from the spectrum.

    Each growth rate, in their order of size, is a test function. So a Hopf point is where a rate really changes sign,
    which no neutral saddle does, and eigenvalues that cross together by symmetry are seen too.
    """

    def in_chart(self, chart: LocalChart) -> "OneParameterProblem":
        return OneParameterProblem(chart)

    def equations(self, system: DefiningSystem) -> tuple[np.ndarray, np.ndarray]:
        return system.equations(self.chart)

    def test_functions(self, point: ContinuationPoint) -> dict[TestKey, TestFunction]:
        spectrum = point.system.spectrum
        is_equilibrium = point.solution.is_equilibrium
        tests = {("branch", 0): _branch_point_test(point), ("fold", 0): _fold_test(point)}
        if not is_equilibrium:
            tests["period_doubling", 0] = _period_doubling_test(point)

        for name, values in (("inner", spectrum.inner), ("outer", spectrum.outer)):
            for index, value in enumerate(values):
                # A multiplier may be 0, and its logarithm infinite.
                growth = value.real if is_equilibrium or value.real > 0 else np.expm1(value.real)
                is_singular = name == "inner" and value.imag == 0
                tests[name, index] = TestFunction(value=growth, noise=spectrum.noise, singular=is_singular)
        return tests

    def classify(self, key: TestKey, point: ContinuationPoint) -> str | None:
        name, index = key
        spectrum = point.system.spectrum
        scale = rate_scale(self.chart.anchor)
        if name in ("branch", "fold"):
            is_regular = np.abs(spectrum.inner).min(initial=np.inf) > _NEARLY_SINGULAR * scale
            return None if is_regular else _kind_on(point.solution, name)
        if name == "period_doubling":
            return name if abs(point.tests[key].value) < _LOCATED_ZERO else None

        value = spectrum.inner[index] if name == "inner" else spectrum.outer[index]
        if abs(value.real) > _LOCATED_ZERO * scale:
            return None
        is_simple = name == "inner" and np.count_nonzero(np.abs(spectrum.inner) < _ZERO_EIGENVALUE * scale) < 2
        return _oscillatory_kind(point.solution, value, scale) or _kind_on(
            point.solution, "fold" if is_simple else "branch"
        )


def _branch_point_test(point: ContinuationPoint) -> TestFunction:
    """The determinant of the Jacobian bordered by the tangent."""
    # Close to a homoclinic orbit, the parameter moves by less than its own error.
    is_doubtful = point.system.spectrum.noise > DOUBTFUL and not point.solution.is_equilibrium
    return TestFunction(
        value=point.determinant.sign,
        log_factor=point.determinant.log_size,
        noise=np.inf if is_doubtful else 0.0,
        singular=True,
        limits_step=False,
    )


def _fold_test(point: ContinuationPoint) -> TestFunction:
    """The parameter's entry in the tangent."""
    if point.solution.is_equilibrium:
        noise = _EQUILIBRIUM_SLOPE_NOISE
    else:
        noise = min(_ORBIT_SLOPE_NOISE * point.system.spectrum.noise, _LARGEST_SLOPE_NOISE)
    return TestFunction(value=point.tangent[-1], noise=noise, limits_step=False)


def _period_doubling_test(point: ContinuationPoint) -> TestFunction:
    """The product of (multiplier + 1), with each factor bounded."""
    spectrum = point.system.spectrum
    logs = np.minimum(spectrum.inner.real, LARGEST_LOG_MULTIPLIER) + 1j * spectrum.inner.imag
    multipliers = multipliers_from(logs)
    product = np.prod((multipliers + 1) / np.sqrt(1 + np.abs(multipliers) ** 2))
    return TestFunction(value=float(product.real), noise=spectrum.noise, limits_step=False)


def _oscillatory_kind(solution: Solution, value: complex, scale: float) -> str | None:
    """The bifurcation of a neutral eigenvalue, or logarithm of a multiplier, unless that is 0."""
    if solution.is_equilibrium:
        return "hopf" if abs(value.imag) > _REAL_EIGENVALUE * scale else None
    if np.pi - abs(value.imag) < _REAL_MULTIPLIER:
        return "period_doubling"
    return "torus" if abs(value.imag) > _REAL_MULTIPLIER else None


def _kind_on(solution: Solution, kind: str) -> str:
    return f"cycle_{kind}" if solution.is_cycle else kind
