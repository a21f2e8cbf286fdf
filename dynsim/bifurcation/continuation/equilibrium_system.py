"""The equations of an unforced flow's equilibrium."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.bifurcation.continuation.charts import DefiningSystem, LocalChart
from dynsim.bifurcation.continuation.family import Solution
from dynsim.bifurcation.continuation.sensitivity import linearised
from dynsim.bifurcation.continuation.spectrum import LinearSpectrum, in_order, is_diagonal
from dynsim.core.entries import ParameterEntry
from dynsim.core.params import State
from dynsim.core.system import ParamValues, System


@functools.lru_cache(maxsize=32)
def _compiled(system: System, entries: tuple[ParameterEntry, ...], mixed: bool) -> Callable[..., Array]:
    """Columns: the field and its derivatives by the state and the knobs; or, if `mixed`, those of Jacobian × vector."""

    def columns(z: State, values: Array, params: ParamValues, vector: State) -> Array:
        both = linearised(system, entries, params, z)
        setting = jnp.append(0.0, values)
        basis = jnp.asarray(np.delete(np.eye(len(z) + len(setting)), len(z), axis=0))
        t = jnp.asarray(0.0)

        def along(tangent: State, turn: Array) -> tuple[State, State]:
            if not mixed:
                return both(t, z, setting, tangent, turn)
            still = jnp.zeros(len(setting))
            return jax.jvp(lambda z, setting: both(t, z, setting, vector, still)[1], (z, setting), (tangent, turn))

        value, changes = jax.vmap(along, out_axes=(None, 1))(basis[:, : len(z)], basis[:, len(z) :])
        return jnp.column_stack([value, changes])

    return jax.jit(columns)


class EquilibriumSystem(DefiningSystem):
    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.low = solution.nodes[0]
        self.high = solution.nodes[0]
        self._columns = self._derivatives(None)
        self.jacobian = self._columns[:, 1 : 1 + len(self.low)]

    def at(self, solution: Solution) -> "EquilibriumSystem":
        return EquilibriumSystem(solution)

    def _derivatives(self, vector: np.ndarray | None) -> np.ndarray:
        family, (z,), _, x = self.solution
        function = _compiled(family.system, family.entries, vector is not None)
        columns = np.array(function(z, family.values(x), family.params(x), z if vector is None else vector))
        columns[:, 1 + len(z) :] *= family.gearing(x)
        return columns

    def _scaled(self, chart: LocalChart, columns: np.ndarray) -> np.ndarray:
        kept = np.concatenate([[True], chart.present, np.ones(len(chart.parameters), bool)])
        return columns[chart.present][:, kept] * np.append(1, chart.scales) / chart.node_scales.T

    @functools.cached_property
    def pace(self) -> float:
        """A typical rate, which makes the equations independent of the unit of time."""
        return float(np.abs(self._scaled(LocalChart(self), self._columns)[:, 1:]).max(initial=0)) or 1.0

    def equations(self, chart: LocalChart) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(chart.anchor, EquilibriumSystem)
        both = self._scaled(chart, self._columns) / chart.anchor.pace
        return both[:, 0], both[:, 1:]

    def second_derivative(self, chart: LocalChart, vector: np.ndarray) -> np.ndarray:
        assert isinstance(chart.anchor, EquilibriumSystem)
        change = chart.heading(np.append(vector, np.zeros(len(chart.parameters)))).nodes[0]
        return self._scaled(chart, self._derivatives(change))[:, 1:] / chart.anchor.pace

    @functools.cached_property
    def spectrum(self) -> LinearSpectrum:
        present = self.solution.present
        inner, outer = (self.jacobian[np.ix_(chosen, chosen)] for chosen in (present, ~present))
        if not np.isfinite(outer).all():
            outer = np.diag(np.full(len(outer), np.inf))  # the others bring a missing species back
        missing = (
            np.diag(outer).astype(complex) if is_diagonal(np.nan_to_num(outer)) else in_order(np.linalg.eigvals(outer))
        )
        values = in_order(np.linalg.eigvals(inner))
        return LinearSpectrum(
            inner=values,
            outer=missing,
            noise=1e-12 * max(np.abs(values).max(initial=0), self.pace if present.any() else 0),
        )
