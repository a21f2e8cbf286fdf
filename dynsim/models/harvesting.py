"""Prey with an Allee effect, and predators that are harvested."""

from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.errors import DynsimError
from dynsim.core.messages import call_of
from dynsim.core.model import Model, flow
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters


@flow(states=["x", "y"], params={"a": 0.1, "b": 1.5, "c": 0.5, "d": 0.0}, box={"x": (0, 1.2), "y": (0, 0.5)})
def allee(t: Time, state: State, p: Params) -> State:
    """Prey x that decline below the threshold a, and predators y harvested at the rate d."""
    x, y = state
    return jnp.array([x * (x - p.a) * (1 - x) - p.b * x * y, x * y - p.c * y - p.d])


class AxisEquilibria(NamedTuple):
    """The equilibria of `allee` without predators.

    Attributes:
        states: (0, 0), (a, 0) and (1, 0), in rows.
        eigenvalues: For each, the one along the x-axis and then the other.
        leans: For each, the other eigenvector is (lean, 1).
    """

    states: np.ndarray
    eigenvalues: np.ndarray
    leans: np.ndarray


class Coexistence(NamedTuple):
    """The equilibrium of `allee` that has both species.

    Attributes:
        state: (x, y).
        trace: Of its Jacobian.
        determinant: Of its Jacobian.
    """

    state: np.ndarray
    trace: np.ndarray
    determinant: np.ndarray


class Thresholds(NamedTuple):
    """The values of c at which the coexistence point of `allee` changes its kind.

    Attributes:
        unstable_focus: Where it turns from an unstable node to a focus.
        hopf: Where it gains stability.
        stable_node: Where it turns back into a node.
    """

    unstable_focus: float
    hopf: float
    stable_node: float


def allee_axis_equilibria(model: Model) -> AxisEquilibria:
    """The equilibria of `allee` without predators, with their eigenvalues and eigenvectors.

    Args:
        model: `allee`, at d = 0.

    Returns:
        The `states` (0, 0), (a, 0) and (1, 0) in rows; their `eigenvalues`, first the one along the x-axis; and their
        `leans`, such that the other eigenvector is (lean, 1).

    Example:
        At (1, 0) the eigenvalues are a - 1 and 1 - c.

        >>> ds.models.allee_axis_equilibria(ds.models.allee).eigenvalues[2].round(6).tolist()
        [-0.9, 0.5]
    """
    p = _unharvested(model, {})
    eigenvalues = np.array([[-p.a, -p.c], [p.a - p.a**2, p.a - p.c], [p.a - 1, 1 - p.c]])
    with np.errstate(divide="ignore"):
        leans = np.array([0, p.a * p.b / (p.c - p.a**2), -p.b / (2 - p.c - p.a)])
    return AxisEquilibria(states=np.array([[0, 0], [p.a, 0], [1, 0]]), eigenvalues=eigenvalues, leans=leans)


def allee_coexistence(model: Model, **params: ArrayLike) -> Coexistence:
    """The equilibrium of `allee` that has both species. Its predators are positive for a < c < 1.

    Args:
        model: `allee`, at d = 0.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        The `state` (c, (c - a)(1 - c)/b), and the `trace` and the `determinant` of its Jacobian.

    Example:
        >>> ds.models.allee_coexistence(ds.models.allee, b=1).state.round(6).tolist()
        [0.5, 0.2]
    """
    p = _unharvested(model, params)
    surplus = (p.c - p.a) * (1 - p.c)
    return Coexistence(state=np.array([p.c, surplus / p.b]), trace=p.c * (1 + p.a - 2 * p.c), determinant=p.c * surplus)


def allee_thresholds(model: Model) -> Thresholds:
    """Where the coexistence point of `allee` changes its kind as c rises.

    Args:
        model: `allee`, at d = 0 and with 0 < a < 1.

    Returns:
        The values of c at which it becomes an `unstable_focus`, has its `hopf` bifurcation, and becomes a
        `stable_node`.

    Example:
        The trace vanishes at c = (1 + a)/2.

        >>> round(ds.models.allee_thresholds(ds.models.allee).hopf, 6)
        0.55
    """
    a = float(_unharvested(model, {}).a)
    if not 0 < a < 1:
        raise DynsimError(
            f"An Allee threshold lies between 0 and the capacity 1, but a is {a:g}.", remedy="Choose it there."
        )
    # Where trace² = 4 determinant. The cubic's third root is negative.
    _, lower, upper = np.sort(np.roots([4, -4 * a, (1 + a) * (a - 3), 4 * a]).real)
    return Thresholds(unstable_focus=float(lower), hopf=(1 + a) / 2, stable_node=float(upper))


def _unharvested(model: Model, params: dict[str, ArrayLike]) -> SimpleNamespace:
    p = parameters(model, allee, params)
    if p.d.any():
        raise DynsimError(
            "This formula holds without harvesting, at d = 0.", remedy="With it, use " + call_of("equilibria") + "."
        )
    return p
