"""Two predators with saturating appetites on one logistic prey, in dimensional and in scaled form."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError
from dynsim.core.model import Frozen, Model, flow, require_model
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters, quotient


@flow(
    states=["u", "v1", "v2"],
    params={"rho": 1.2, "beta1": 15.6, "beta2": 8.925, "alpha1": 13.0, "alpha2": 7.436, "delta": 0.9},
    per_capita=True,
    box={"u": (0, 1.2), "v1": (0, 0.6), "v2": (0, 0.6)},
)
def two_predators(t: Time, state: State, p: Params) -> State:
    """Predators v1 and v2 on the prey u, scaled; at the default parameters they coexist on a cycle."""
    u, v1, v2 = state
    first = p.beta1 / (1 + p.alpha1 * u)
    second = p.beta2 / (1 + p.alpha2 * u)
    return jnp.array([p.rho * (1 - u) - first * v1 - second * v2, first * u - 1, second * u - p.delta])


@flow(
    states=["H", "P1", "P2"],
    params={
        **{"r": 1.2, "K": 1.0, "a1": 15.6, "a2": 8.925, "T1": 13 / 15.6, "T2": 7.436 / 8.925},
        **{"gamma1": 1.0, "gamma2": 1.0, "d1": 1.0, "d2": 0.9},
    },
    per_capita=True,
    box={"H": (0, 1.2), "P1": (0, 0.6), "P2": (0, 0.6)},
)
def two_predators_dimensional(t: Time, state: State, p: Params) -> State:
    """Predators P1 and P2 on the prey H, with attack rates a, handling times T, yields gamma and death rates d."""
    H, P1, P2 = state
    first = p.a1 / (1 + p.a1 * p.T1 * H)
    second = p.a2 / (1 + p.a2 * p.T2 * H)
    prey = p.r * (1 - H / p.K) - first * P1 - second * P2
    return jnp.array([prey, p.gamma1 * first * H - p.d1, p.gamma2 * second * H - p.d2])


class Scaling(NamedTuple):
    """A converted model. Dimensional states are the scaled ones times `states`, and likewise for `time`."""

    model: Model
    states: np.ndarray
    time: float


def scale_two_predators(model: Model) -> Scaling:
    """`two_predators` with the dynamics of a `two_predators_dimensional`."""
    p = parameters(model, two_predators_dimensional)
    states, time = _units(p.K, p.d1, p.gamma1, p.gamma2)
    scaled = two_predators.with_params(
        rho=p.r * time,
        beta1=p.gamma1 * p.a1 * p.K * time,
        beta2=p.gamma2 * p.a2 * p.K * time,
        alpha1=p.a1 * p.T1 * p.K,
        alpha2=p.a2 * p.T2 * p.K,
        delta=p.d2 * time,
    )
    return Scaling(model=scaled, states=states, time=time)


def unscale_two_predators(model: Model, K: float, d1: float, gamma1: float = 1.0, gamma2: float = 1.0) -> Scaling:
    """`two_predators_dimensional` with the dynamics of a `two_predators`, given the four values that scaling hides."""
    p = parameters(model, two_predators)
    (states, time) = _units(K, d1, gamma1, gamma2)
    if min(p.beta1, p.beta2) <= 0:
        raise DynsimError("A predator that never attacks has no handling time. Make beta1 and beta2 positive.")
    a1 = p.beta1 * d1 / states[1]
    a2 = p.beta2 * d1 / states[2]
    rates = {"r": p.rho * d1, "d1": d1, "d2": p.delta * d1, "a1": a1, "a2": a2}
    dimensional = two_predators_dimensional.with_params(
        K=K, T1=p.alpha1 / (a1 * K), T2=p.alpha2 / (a2 * K), gamma1=gamma1, gamma2=gamma2, **rates
    )
    box = {
        name: (0.0, high * float(unit)) for (name, (_, high)), unit in zip(dimensional.box.items(), states, strict=True)
    }
    return Scaling(model=dataclasses.replace(dimensional, box=Frozen(box)), states=states, time=time)


def _units(K: float, d1: float, gamma1: float, gamma2: float) -> tuple[np.ndarray, float]:
    for name, value in {"K": K, "d1": d1, "gamma1": gamma1, "gamma2": gamma2}.items():
        real_number(value, f"`{name}`", positive=True)
    return K * np.array([1, gamma1, gamma2]), float(1 / d1)


def break_even_prey(model: Model, **params: ArrayLike) -> np.ndarray:
    """The prey level at which each predator just holds its own, in either form of the model. Infinite if none."""
    if "K" in require_model(model).params:
        p = parameters(model, two_predators_dimensional, params)
        first = p.a1 * (p.gamma1 - p.d1 * p.T1)
        second = p.a2 * (p.gamma2 - p.d2 * p.T2)
        return np.array([quotient(p.d1, first), quotient(p.d2, second)])
    p = parameters(model, two_predators, params)
    return np.array(
        [quotient(np.ones_like(p.delta), p.beta1 - p.alpha1), quotient(p.delta, p.beta2 - p.alpha2 * p.delta)]
    )


def hopf_thresholds(model: Model, **params: ArrayLike) -> np.ndarray:
    """The beta1 and the beta2 above which each predator, alone with the prey, cycles. Infinite for alpha <= 1."""
    p = parameters(model, two_predators, params)
    alpha = np.array([p.alpha1, p.alpha2])
    deaths = np.array([np.ones_like(p.delta), p.delta])
    return quotient(deaths * alpha * (alpha + 1), alpha - 1)


def two_predators_equilibria(model: Model) -> np.ndarray:
    """E0, E1 and E2 in rows: the prey alone, and with either predator. NaN for a predator that cannot live on it."""
    p = parameters(model, two_predators)
    levels = break_even_prey(model)
    points = np.array([[1.0, 0, 0], [np.nan] * 3, [np.nan] * 3])
    for index, (u, alpha, beta) in enumerate(zip(levels, (p.alpha1, p.alpha2), (p.beta1, p.beta2), strict=True), 1):
        if u <= 1:
            points[index] = u, 0, 0
            points[index, index] = p.rho / beta * (1 - u) * (1 + alpha * u)
    return points
