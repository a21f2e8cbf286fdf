"""Two predators with saturating appetites on one logistic prey, in dimensional and in scaled form."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_number
from dynsim.core.errors import DynsimError
from dynsim.core.frozen import Frozen
from dynsim.core.model import Model, flow, require_model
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
    first, second = p.beta1 / (1 + p.alpha1 * u), p.beta2 / (1 + p.alpha2 * u)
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
    first, second = p.a1 / (1 + p.a1 * p.T1 * H), p.a2 / (1 + p.a2 * p.T2 * H)
    prey = p.r * (1 - H / p.K) - first * P1 - second * P2
    return jnp.array([prey, p.gamma1 * first * H - p.d1, p.gamma2 * second * H - p.d2])


class Scaling(NamedTuple):
    """One form of the model of two predators, made from the other.

    Attributes:
        model: The converted model.
        states: The dimensional states are the scaled ones times these.
        time: The dimensional time is the scaled one times this.
    """

    model: Model
    states: np.ndarray
    time: float


def scale_two_predators(model: Model) -> Scaling:
    """The scaled form of the model of two predators, with the same dynamics as a dimensional one.

    Args:
        model: `two_predators_dimensional`.

    Returns:
        The `model`, which is `two_predators`; and the factors `states` and `time` from its scales to dimensional ones.

    Example:
        The unit of time is 1/d1, so rho = r/d1.

        >>> scaling = ds.models.scale_two_predators(ds.models.two_predators_dimensional.with_params(r=3, d1=2))
        >>> scaling.time, float(scaling.model.params["rho"])
        (0.5, 1.5)
    """
    p = parameters(model, two_predators_dimensional)
    states, time = _scales(p.K, p.d1, p.gamma1, p.gamma2)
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
    """A dimensional form of the model of two predators, given the four values that scaling hides.

    Args:
        model: `two_predators`.
        K: The prey's carrying capacity.
        d1: The first predator's death rate.
        gamma1: The first predator's yield.
        gamma2: The second predator's yield.

    Returns:
        The `model`, which is `two_predators_dimensional`; and the factors `states` and `time` from the scaled
        quantities to its own.

    Example:
        The prey's growth rate is r = rho d1.

        >>> scaling = ds.models.unscale_two_predators(ds.models.two_predators, K=10, d1=0.5)
        >>> scaling.time, float(scaling.model.params["r"])
        (2.0, 0.6)
    """
    p = parameters(model, two_predators)
    states, time = _scales(K, d1, gamma1, gamma2)
    if min(p.beta1, p.beta2) <= 0:
        raise DynsimError(
            "A predator that never attacks has no handling time.", remedy="Make beta1 and beta2 positive."
        )

    a1 = p.beta1 * d1 / states[1]
    a2 = p.beta2 * d1 / states[2]
    dimensional = two_predators_dimensional.with_params(
        r=p.rho * d1,
        K=K,
        a1=a1,
        a2=a2,
        T1=p.alpha1 / (a1 * K),
        T2=p.alpha2 / (a2 * K),
        gamma1=gamma1,
        gamma2=gamma2,
        d1=d1,
        d2=p.delta * d1,
    )

    box = {}
    for name, scale in zip(dimensional.states, states.tolist(), strict=True):
        _, high = dimensional.box[name]
        box[name] = (0.0, high * scale)
    return Scaling(model=dataclasses.replace(dimensional, box=Frozen(box)), states=states, time=time)


def _scales(K: float, d1: float, gamma1: float, gamma2: float) -> tuple[np.ndarray, float]:
    """Of the states, and of time."""
    for name, value in {"K": K, "d1": d1, "gamma1": gamma1, "gamma2": gamma2}.items():
        real_number(value, f"`{name}`", positive=True)
    return K * np.array([1, gamma1, gamma2]), float(1 / d1)


def break_even_prey(model: Model, **params: ArrayLike) -> np.ndarray:
    """The prey level at which each of two predators just holds its own.

    Args:
        model: `two_predators` or `two_predators_dimensional`.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        The two levels, along the first axis. One is infinite for a predator that declines at any level.

    Example:
        They are 1/(beta1 - alpha1) and delta/(beta2 - alpha2 delta).

        >>> ds.models.break_even_prey(ds.models.two_predators, beta1=15, beta2=5).tolist()
        [0.5, inf]
    """
    if "K" in require_model(model).params:
        p = parameters(model, two_predators_dimensional, params)
        first = p.a1 * (p.gamma1 - p.d1 * p.T1)
        second = p.a2 * (p.gamma2 - p.d2 * p.T2)
        return np.array([quotient(p.d1, first), quotient(p.d2, second)])
    p = parameters(model, two_predators, params)
    first = p.beta1 - p.alpha1
    second = p.beta2 - p.alpha2 * p.delta
    return np.array([quotient(np.ones_like(p.delta), first), quotient(p.delta, second)])


def hopf_thresholds(model: Model, **params: ArrayLike) -> np.ndarray:
    """The beta above which each of two predators, alone with the prey, cycles.

    Args:
        model: `two_predators`.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        The thresholds of beta1 and beta2, along the first axis. One is infinite where its alpha is 1 or less.

    Example:
        Each is alpha (alpha + 1)/(alpha - 1), times the death rate 1 or delta.

        >>> ds.models.hopf_thresholds(ds.models.two_predators, alpha1=3, alpha2=3, delta=0.5).tolist()
        [6.0, 3.0]
    """
    p = parameters(model, two_predators, params)
    alpha = np.array([p.alpha1, p.alpha2])
    deaths = np.array([np.ones_like(p.delta), p.delta])
    return quotient(deaths * alpha * (alpha + 1), alpha - 1)


def two_predators_equilibria(model: Model) -> np.ndarray:
    """The equilibria of the prey alone, and with either of two predators.

    Args:
        model: `two_predators`.

    Returns:
        The states E0, E1 and E2, in rows. A row is NaN for a predator that cannot live on the prey.

    Example:
        E1 has u = 1/(beta1 - alpha1) and v1 = rho (1 - u)(1 + alpha1 u)/beta1.

        >>> model = ds.models.two_predators.with_params(beta1=15)
        >>> ds.models.two_predators_equilibria(model)[1].round(6).tolist()
        [0.5, 0.3, 0.0]
    """
    p = parameters(model, two_predators)
    levels = break_even_prey(model)
    alphas = (p.alpha1, p.alpha2)
    betas = (p.beta1, p.beta2)

    points = np.full((3, 3), np.nan)
    points[0] = [1, 0, 0]
    for predator, (u, alpha, beta) in enumerate(zip(levels, alphas, betas, strict=True), 1):
        if u <= 1:
            points[predator] = [u, 0, 0]
            points[predator, predator] = p.rho / beta * (1 - u) * (1 + alpha * u)
    return points
