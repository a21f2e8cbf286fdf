"""Models and known values that several test modules use."""

import jax.numpy as jnp
import numpy as np

import dynsim as ds


@ds.flow(
    states=["prey", "predator"], params={"r": 0.8, "K": 15.0}, positive=True, box={"prey": (0, 18), "predator": (0, 18)}
)
def lake(t, y, p):
    prey, predator = y
    eaten = prey * predator / (prey + 1)
    return jnp.array([p.r * prey * (1 - prey / p.K) - 2.5 * eaten, 1.25 * eaten - 0.4 * predator])


@ds.flow(states=["y"], params={"tau": 1.0})
def decay(t, y, p):
    return -y / p.tau


@ds.flow(states=["x", "v"], params={"omega": 1.0})
def oscillator(t, y, p):
    return y[1], -(p.omega**2) * y[0]


@ds.flow(states=["y"])
def blow_up(t, y, p):
    return y**2


@ds.flow(states=["y"], params={"k": 1.0})
def draining(t, y, p):
    return -p.k * jnp.sqrt(y)


@ds.flow(states=["x", "y"], params={"mu": 0.25}, box={"x": (-2, 2), "y": (-2, 2)})
def hopf(t, state, p):
    """r' = r(mu - r^2), theta' = 1."""
    x, y = state
    growth = p.mu - x**2 - y**2
    return [growth * x - y, growth * y + x]


@ds.flow(states=["x", "y"], box={"x": (-2, 2), "y": (-2, 2)})
def bistable(t, state, p):
    x, y = state
    return [10 * (x - x**3 - y), x - 3 * y]


@ds.flow(states=["hare", "lynx"], per_capita=True, box={"hare": (0.5, 3), "lynx": (0.5, 3)})
def lotka_volterra(t, y, p):
    return [1 - y[1], y[0] - 1]


@ds.flow(
    states=["theta", "omega"],
    params={"drive": 0.5},
    wrap={"theta": 2 * np.pi},
    box={"theta": (-np.pi, np.pi), "omega": (-10, 10)},
)
def pendulum(t, y, p):
    return [y[1], -0.1 * y[1] + p.drive - jnp.sin(y[0])]


@ds.flow(states=["x"], params={"omega": 2.0}, period=lambda p: 2 * jnp.pi / p.omega, box={"x": (-1, 1)})
def driven(t, y, p):
    """Its one orbit is (cos wt + w sin wt)/(1 + w^2)."""
    return -y + jnp.cos(p.omega * t)


@ds.discrete(states=["x"], params={"r": 3.2}, box={"x": (0.01, 0.99)})
def logistic(t, x, p):
    return p.r * x * (1 - x)


# Söderbacka's orbits by their number of prey minima: the period, (ln x, ln y) where s falls through 0.2, and
# the multipliers. Computed with SciPy's DOP853 at tight tolerance.
STABLE_CYCLES = {
    1: (
        14.034435455,
        (-0.0595138654736, -1.91060828053),
        [-0.559927270573 + 0.347415983745j, -0.559927270573 - 0.347415983745j],
    ),
    3: (
        41.1658016328,
        (0.0945102506536, -3.70716429333),
        [-0.214549891896 + 0.271583043992j, -0.214549891896 - 0.271583043992j],
    ),
    4: (
        55.0926534401,
        (-0.171605302897, -2.89881063355),
        [-0.203067750251 + 0.158255871828j, -0.203067750251 - 0.158255871828j],
    ),
    5: (67.4106156729, (0.0886343147527, -8.91886018674), [-0.743556529204, -0.0560007184635]),
}
SADDLE_CYCLES = {
    3: (41.5817782445, (-0.307450633087, -1.68833071754), [2.2600059669, 0.0459608266251]),
    4: (55.1604729246, (-0.427320297537, -1.00494258345), [2.38526381491, 0.0256424578856]),
    5: (67.2341980573, (0.0817556843167, -7.95429163472), [7.12222081795, 0.00910573856441]),
}
