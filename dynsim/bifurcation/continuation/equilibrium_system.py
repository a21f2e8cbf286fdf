"""The equations of an unforced flow's equilibrium."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.spectrum import LinearSpectrum, in_order, is_diagonal
from dynsim.core.entries import ParameterEntry
from dynsim.core.params import State
from dynsim.core.system import ParamValues, System
from dynsim.stability.variational.equations import linearised

_EIGENVALUE_NOISE = 1e-12
"""As a share of the largest rate. The Jacobian is exact, so this need only cover rounding and Newton's last step."""


@functools.lru_cache(maxsize=32)
def _compiled(system: System, entries: tuple[ParameterEntry, ...], second_order: bool) -> Callable[..., Array]:
    """Columns: the field, or if `second_order` Jacobian × vector, and its derivatives by the state and parameters."""

    def columns(z: State, values: Array, params: ParamValues, vector: State) -> Array:
        field_and_derivative = linearised(system, entries, params, z)
        # A setting begins with the logarithm of the speed of time, which is no unknown of an equilibrium.
        setting = jnp.append(0.0, values)
        basis = jnp.asarray(np.delete(np.eye(len(z) + len(setting)), len(z), axis=0))
        t = jnp.asarray(0.0)

        def jacobian_times_vector(z: State, setting: Array) -> State:
            _, product = field_and_derivative(t, z, setting, vector, jnp.zeros(len(setting)))
            return product

        def along(state_change: State, setting_change: Array) -> tuple[State, State]:
            if second_order:
                return jax.jvp(jacobian_times_vector, (z, setting), (state_change, setting_change))
            return field_and_derivative(t, z, setting, state_change, setting_change)

        value, derivatives = jax.vmap(along, out_axes=(None, 1))(basis[:, : len(z)], basis[:, len(z) :])
        return jnp.column_stack([value, derivatives])

    return jax.jit(columns)


class EquilibriumSystem(DefiningSystem):
    """The vector field must vanish.

    Attributes:
        jacobian: Of the field by all of the state's coordinates, unscaled.
    """

    def __init__(self, solution: Solution) -> None:
        (z,) = solution.nodes
        self.solution = solution
        self.low = z
        self.high = z
        self._columns = self._derivatives(None)
        self.jacobian = self._columns[:, 1 : 1 + len(z)]

    def at(self, solution: Solution) -> "EquilibriumSystem":
        return EquilibriumSystem(solution)

    def equations(self, chart: LocalChart) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(chart.anchor, EquilibriumSystem)
        columns = self._scaled(chart, self._columns) / chart.anchor.typical_rate
        return columns[:, 0], columns[:, 1:]

    def second_derivative(self, chart: LocalChart, vector: np.ndarray) -> np.ndarray:
        assert isinstance(chart.anchor, EquilibriumSystem)
        (change,) = chart.to_tangent(np.append(vector, np.zeros(len(chart.parameters)))).nodes
        return self._scaled(chart, self._derivatives(change))[:, 1:] / chart.anchor.typical_rate

    @functools.cached_property
    def typical_rate(self) -> float:
        """The largest scaled derivative. Dividing by it makes the equations independent of the unit of time."""
        derivatives = self._scaled(LocalChart(self), self._columns)[:, 1:]
        return float(np.abs(derivatives).max(initial=0)) or 1.0

    @property
    def inner_jacobian(self) -> np.ndarray:
        """Among the states that are present."""
        present = self.solution.present
        return self.jacobian[np.ix_(present, present)]

    @property
    def outer_jacobian(self) -> np.ndarray:
        """Among the missing species, by their sizes."""
        absent = ~self.solution.present
        return self.jacobian[np.ix_(absent, absent)]

    @functools.cached_property
    def spectrum(self) -> LinearSpectrum:
        inner = in_order(np.linalg.eigvals(self.inner_jacobian))
        largest_rate = max(np.abs(inner).max(initial=0), self.typical_rate if self.solution.present.any() else 0)
        return LinearSpectrum(inner=inner, outer=self._invasion_rates(), noise=_EIGENVALUE_NOISE * largest_rate)

    def _invasion_rates(self) -> np.ndarray:
        matrix = self.outer_jacobian
        if not np.isfinite(matrix).all():
            # The others bring a missing species back.
            return np.full(len(matrix), complex(np.inf))
        if is_diagonal(matrix):
            return np.diag(matrix).astype(complex)
        return in_order(np.linalg.eigvals(matrix))

    def _derivatives(self, vector: np.ndarray | None) -> np.ndarray:
        """The columns of `_compiled`, by the parameters' coordinates rather than their values."""
        family = self.solution.family
        x = self.solution.x
        (z,) = self.solution.nodes
        function = _compiled(family.system, family.entries, vector is not None)
        columns = np.array(function(z, family.values(x), family.params(x), z if vector is None else vector))
        columns[:, 1 + len(z) :] *= family.value_derivatives(x)
        return columns

    def _scaled(self, chart: LocalChart, columns: np.ndarray) -> np.ndarray:
        kept = np.concatenate([[True], chart.present, np.ones(len(chart.parameters), bool)])
        return columns[chart.present][:, kept] * np.append(1, chart.scales) / chart.node_scales.T
