"""Systems that every textbook has."""

import jax.numpy as jnp
import numpy as np

from dynsim.core.model import discrete, flow
from dynsim.core.params import Params, State, Time


@flow(
    states=["x", "y", "z"],
    params={"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
    box={"x": (-20, 20), "y": (-30, 30), "z": (0, 50)},
)
def lorenz(t: Time, state: State, p: Params) -> State:
    """Convection in a layer of fluid heated from below.

    E. N. Lorenz, "Deterministic nonperiodic flow", Journal of the Atmospheric Sciences 20 (1963).
    """
    x, y, z = state
    return jnp.array([p.sigma * (y - x), x * (p.rho - z) - y, x * y - p.beta * z])


@flow(
    states=["prey", "predator"],
    params={"alpha": 1.0, "beta": 1.0, "gamma": 1.0, "delta": 1.0},
    per_capita=True,
    box={"prey": (0, 4), "predator": (0, 4)},
    aliases={"prey": "hare", "predator": "lynx"},
)
def lotka_volterra(t: Time, state: State, p: Params) -> State:
    """Prey and predators without self-limitation, whose every orbit is a neutral cycle."""
    prey, predator = state
    return jnp.array([p.alpha - p.beta * predator, p.delta * prey - p.gamma])


@flow(
    states=["prey", "predator"],
    params={"r": 0.8, "K": 3.0, "a": 2.5, "h": 0.4, "e": 0.5, "m": 0.4},
    per_capita=True,
    box={"prey": (0, 4), "predator": (0, 2)},
    aliases={"prey": "hare", "predator": "lynx"},
)
def rosenzweig_macarthur(t: Time, state: State, p: Params) -> State:
    """Logistic prey, and predators with the attack rate a, handling time h, yield e and death rate m."""
    prey, predator = state
    attacks = p.a / (1 + p.a * p.h * prey)
    return jnp.array([p.r * (1 - prey / p.K) - attacks * predator, p.e * attacks * prey - p.m])


@flow(
    states=["x", "v"],
    params={"delta": 0.15, "alpha": -1.0, "beta": 1.0, "gamma": 0.2, "omega": 1.0},
    period=lambda p: 2 * jnp.pi / p.omega,
    box={"x": (-2.2, 2.2), "v": (-2.2, 2.2)},
)
def duffing(t: Time, state: State, p: Params) -> State:
    """Duffing's oscillator, x'' + delta x' + alpha x + beta x³ = gamma cos(omega t), with v = x'."""
    x, v = state
    return jnp.array([v, p.gamma * jnp.cos(p.omega * t) - p.delta * v - p.alpha * x - p.beta * x**3])


@flow(
    states=["theta", "omega"],
    params={"damping": 0.1, "torque": 0.5},
    wrap={"theta": 2 * np.pi},
    box={"theta": (-np.pi, np.pi), "omega": (-10, 10)},
)
def pendulum(t: Time, state: State, p: Params) -> State:
    """A damped pendulum driven by a constant torque; by default it can both rest and rotate."""
    theta, omega = state
    return jnp.array([omega, p.torque - p.damping * omega - jnp.sin(theta)])


@flow(
    states=["theta", "omega"],
    params={"damping": 0.5, "amplitude": 1.2, "frequency": 2 / 3},
    wrap={"theta": 2 * np.pi},
    period=lambda p: 2 * jnp.pi / p.frequency,
    box={"theta": (-np.pi, np.pi), "omega": (-3, 3)},
)
def driven_pendulum(t: Time, state: State, p: Params) -> State:
    """A damped pendulum driven by a periodic torque; chaotic by default."""
    theta, omega = state
    return jnp.array([omega, p.amplitude * jnp.cos(p.frequency * t) - p.damping * omega - jnp.sin(theta)])


@discrete(states=["x", "y"], params={"a": 1.4, "b": 0.3}, box={"x": (-2, 2), "y": (-2, 2)})
def henon(t: Time, state: State, p: Params) -> State:
    """Hénon's quadratic map of the plane; chaotic by default."""
    x, y = state
    return jnp.array([1 - p.a * x**2 + y, p.b * x])
