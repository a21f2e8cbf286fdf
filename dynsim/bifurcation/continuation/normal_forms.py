"""The first Lyapunov coefficient of a Hopf point."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.bifurcation.continuation.equilibrium_system import EquilibriumSystem
from dynsim.core.params import State
from dynsim.core.system import ParamValues, System

_PARTS = np.array(list(itertools.product([0, 1], repeat=3)))
"""Each choice of the real part (0) or the imaginary part (1) of three vectors."""


def critical_eigenvalue(equilibrium: EquilibriumSystem) -> complex:
    """The eigenvalue above the real axis whose direction from 0 is nearest to that of the imaginary axis, or NaN."""
    values = equilibrium.spectrum.inner
    upper = values[values.imag > 0]
    if not len(upper):
        return complex(np.nan)
    return complex(upper[np.argmin(np.abs(upper.real) / np.abs(upper))])


def first_lyapunov_coefficient(equilibrium: EquilibriumSystem, eigenvalue: complex) -> float:
    """Negative where the Hopf point is supercritical, and NaN where it is not defined.

    The formula is Kuznetsov's (Elements of Applied Bifurcation Theory), with its factor 1/2ω, in ordinary values
    and for an eigenvector of length 1.

    Args:
        equilibrium: The Hopf point.
        eigenvalue: Its iω.
    """
    omega = eigenvalue.imag
    if not omega > 0:
        return np.nan
    expansion = _TaylorExpansion(equilibrium)
    matrix = expansion.jacobian
    identity = np.eye(len(matrix))

    left, _, right = np.linalg.svd(matrix - eigenvalue * identity)
    q = right[-1].conj()
    p = left[:, -1].conj()
    squared, cubed = expansion.forms(q, q, q.conj())
    try:
        mean = np.linalg.solve(matrix, expansion.bilinear(q, q.conj()))
        second_harmonic = np.linalg.solve(2j * omega * identity - matrix, squared)
    except np.linalg.LinAlgError:
        return np.nan

    resonant_terms = cubed - 2 * expansion.bilinear(q, mean) + expansion.bilinear(q.conj(), second_harmonic)
    return float((p @ resonant_terms / (p @ q)).real / (2 * omega))


class _TaylorExpansion:
    """Kuznetsov's A, B and C: the field's derivatives at an equilibrium, among the present states' ordinary values."""

    def __init__(self, equilibrium: EquilibriumSystem) -> None:
        solution = equilibrium.solution
        self._system = solution.family.system
        self._present = solution.present
        self._state = self._system.to_values(solution.nodes[0])
        self._params = solution.family.params(solution.x)
        sizes = np.where(self._system.logarithmic, self._state, 1)[self._present]
        self.jacobian = equilibrium.inner_jacobian * sizes[:, None] / sizes

    def forms(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B(u, v) and C(u, v, w). The model takes real numbers, so they are summed over the vectors' parts."""
        rows = np.zeros((3, len(_PARTS), self._system.size))
        for index, vector in enumerate((u, v, w)):
            rows[index][:, self._present] = np.array([vector.real, vector.imag])[_PARTS[:, index]]
        second, third = _compiled(self._system)(self._state, self._params, *rows)

        # Each choice of two parts comes twice among those of three.
        bilinear = 1j ** _PARTS[:, :2].sum(axis=1) @ np.asarray(second)[:, self._present] / 2
        trilinear = 1j ** _PARTS.sum(axis=1) @ np.asarray(third)[:, self._present]
        return bilinear, trilinear

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        bilinear, _ = self.forms(u, v, np.zeros_like(u))
        return bilinear


@functools.lru_cache(maxsize=32)
def _compiled(system: System) -> Callable[..., tuple[Array, Array]]:
    """The second derivative along (u, v) and the third along (u, v, w), in ordinary values, for rows of vectors."""

    def derivatives(y: State, params: ParamValues, u: State, v: State, w: State) -> tuple[State, State]:
        def field(y: State) -> State:
            result = system.call(jnp.asarray(0.0), y, params)
            return jnp.where(np.array(system.logarithmic), result * y, result) if system.per_capita else result

        second = _derivative_along(_derivative_along(field, u), v)
        return jax.jvp(second, (y,), (w,))

    return jax.jit(jax.vmap(derivatives, (None, None, 0, 0, 0)))


def _derivative_along(function: Callable[[State], State], direction: State) -> Callable[[State], State]:
    def derivative(y: State) -> State:
        _, change = jax.jvp(function, (y,), (direction,))
        return change

    return derivative
