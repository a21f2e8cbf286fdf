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


@functools.lru_cache(maxsize=32)
def _compiled(system: System) -> Callable[..., tuple[Array, Array]]:
    """The second derivative along (u, v) and the third along (u, v, w), in ordinary values, for rows of vectors."""

    def forms(y: State, params: ParamValues, u: State, v: State, w: State) -> tuple[State, State]:
        def field(y: State) -> State:
            result = system.call(jnp.asarray(0.0), y, params)
            return jnp.where(np.array(system.logarithmic), result * y, result) if system.per_capita else result

        def second(y: State) -> State:
            return jax.jvp(lambda y: jax.jvp(field, (y,), (u,))[1], (y,), (v,))[1]

        return jax.jvp(second, (y,), (w,))

    return jax.jit(jax.vmap(forms, (None, None, 0, 0, 0)))


def critical_pair(rest: EquilibriumSystem) -> complex:
    """The eigenvalue above the real axis whose direction from 0 is nearest to that of the imaginary axis."""
    values = rest.spectrum.inner[rest.spectrum.inner.imag > 0]
    return complex(values[np.argmin(np.abs(values.real) / np.abs(values))]) if len(values) else complex(np.nan)


def first_lyapunov_coefficient(rest: EquilibriumSystem, eigenvalue: complex) -> float:
    """Negative where the Hopf point is supercritical.

    The formula is Kuznetsov's (Elements of Applied Bifurcation Theory), with its factor 1/2ω, in ordinary values
    and for an eigenvector of length 1.
    """
    family, nodes, _, x = rest.solution
    system = family.system
    present = rest.solution.present
    omega = eigenvalue.imag
    if not omega > 0:
        return np.nan
    y = system.to_values(nodes[0])
    params = family.params(x)
    sizes = np.where(system.logarithmic, y, 1)[present]
    matrix = rest.jacobian[np.ix_(present, present)] * sizes[:, None] / sizes

    def forms(*vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.zeros((3, len(_PARTS), system.size))
        for index, vector in enumerate(vectors):
            rows[index][:, present] = np.array([vector.real, vector.imag])[_PARTS[:, index]]
        second, third = (np.asarray(values)[:, present] for values in _compiled(system)(y, params, *rows))
        return 1j ** _PARTS[:, :2].sum(axis=1) @ second / 2, 1j ** _PARTS.sum(axis=1) @ third

    left, _, right = np.linalg.svd(matrix - eigenvalue * np.eye(len(matrix)))
    q = right[-1].conj()
    p = left[:, -1].conj()
    squared, cubed = forms(q, q, q.conj())
    try:
        mean = np.linalg.solve(matrix, forms(q, q.conj())[0])
        harmonic = np.linalg.solve(2j * omega * np.eye(len(matrix)) - matrix, squared)
    except np.linalg.LinAlgError:
        return np.nan
    return float((p @ (cubed - 2 * forms(q, mean)[0] + forms(q.conj(), harmonic)[0]) / (p @ q)).real / (2 * omega))
