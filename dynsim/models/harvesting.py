"""Prey with an Allee effect, and predators that are harvested."""

from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, flow
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters


@flow(states=["x", "y"], params={"a": 0.1, "b": 1.5, "c": 0.5, "d": 0.0}, box={"x": (0, 1.2), "y": (0, 0.5)})
def allee(t: Time, state: State, p: Params) -> State:
    """Prey x that decline below the threshold a, and predators y harvested at the rate d."""
    x, y = state
    return jnp.array([x * (x - p.a) * (1 - x) - p.b * x * y, x * y - p.c * y - p.d])


class AxisEquilibria(NamedTuple):
    """(0, 0), (a, 0) and (1, 0). Each has an eigenvalue along the x-axis and then one with the vector (lean, 1)."""

    states: np.ndarray
    eigenvalues: np.ndarray
    leans: np.ndarray


class Coexistence(NamedTuple):
    """An equilibrium with the trace and the determinant of its Jacobian."""

    state: np.ndarray
    trace: np.ndarray
    determinant: np.ndarray


class Thresholds(NamedTuple):
    """The values of c at which the coexistence point turns from a node to a focus, gains stability, and turns back."""

    unstable_focus: float
    hopf: float
    stable_node: float


def allee_axis_equilibria(model: Model) -> AxisEquilibria:
    """The equilibria without predators, at d = 0."""
    p = _unharvested(model, {})
    eigenvalues = np.array([[-p.a, -p.c], [p.a - p.a**2, p.a - p.c], [p.a - 1, 1 - p.c]])
    with np.errstate(divide="ignore"):
        leans = np.array([0, p.a * p.b / (p.c - p.a**2), -p.b / (2 - p.c - p.a)])
    return AxisEquilibria(states=np.array([[0, 0], [p.a, 0], [1, 0]]), eigenvalues=eigenvalues, leans=leans)


def allee_coexistence(model: Model, **params: ArrayLike) -> Coexistence:
    """The fourth equilibrium at d = 0. Its predators are positive for a < c < 1."""
    p = _unharvested(model, params)
    surplus = (p.c - p.a) * (1 - p.c)
    return Coexistence(state=np.array([p.c, surplus / p.b]), trace=p.c * (1 + p.a - 2 * p.c), determinant=p.c * surplus)


def allee_thresholds(model: Model) -> Thresholds:
    """Where the coexistence point changes its kind as c rises, at d = 0."""
    a = float(_unharvested(model, {}).a)
    if not 0 < a < 1:
        raise DynsimError(f"An Allee threshold lies between 0 and the capacity 1, but a is {a:g}. Choose it there.")
    _, lower, upper = np.sort(np.roots([4, -4 * a, (1 + a) * (a - 3), 4 * a]).real)
    return Thresholds(unstable_focus=float(lower), hopf=(1 + a) / 2, stable_node=float(upper))


def _unharvested(model: Model, params: dict[str, ArrayLike]) -> SimpleNamespace:
    p = parameters(model, allee, params)
    if p.d.any():
        raise DynsimError("This formula holds without harvesting, at d = 0. With it, use ds.equilibria.")
    return p
