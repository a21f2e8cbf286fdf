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


def _competition(*values):
    return ds.models.competition.with_params(**dict(zip(ds.models.competition.params, values, strict=True)))


# For each outcome of competition: a model, and where the starts (1, 0.1) and (0.1, 1) end.
COMPETITIONS = {
    "coexistence": (_competition(1, 0.75, 1, 1, 1, 0.5), [[0.5, 0.5], [0.5, 0.5]]),
    "bistability": (_competition(1, 0.5, 1, 0.25, 1, 0.75), [[1, 0], [0, 2]]),
    "x wins": (_competition(1, 0.5, 1, 1, 0.5, 1), [[1, 0], [1, 0]]),
    "y wins": (_competition(0.5, 1, 1, 1, 1, 0.5), [[0, 1], [0, 1]]),
}

# Two of Viswanath's orbits of the Lorenz system: x and y at z = 27, the period, and the multipliers.
VISWANATH = [
    (-13.763610682134, -19.578751942452, 1.558652210716, [4.712947273, 1.190005e-10]),
    (-11.998523280062, -15.684254096883, 3.023583703434, [16.11365889, 7.026748e-20]),
]

# Söderbacka's example whose populations underflow: the period, a point in logarithms, the leading multiplier
# (to 1e-7), and the logarithm of the other's modulus, which comes from Liouville's formula.
STIFF = ds.models.soderbacka.with_params(a1=0.08798, a2=0.001038, lambda1=0.1, lambda2=0.0014532)
STIFF_CYCLES = {
    3: (2760.98430272, [-0.143355194167, -1.30721885986, -6.53398725762], 0.00299222, -1564.42519628),
    4: (3678.63073811, [-0.551068624586, -0.326971237746, -6.53398725762], -0.30712722, -2090.99819526),
}


def _with_conjugate(value):
    return [value, np.conj(value)]


_RESONANT = ds.models.ortega_seasonal.with_params(a0=1.1, a1=0.8, d0=-0.9, d1=0, b=0.1, f=0.1, T=np.pi)
_WEAK = ds.models.ortega_seasonal.with_params(a0=1.005, a1=1, d0=-0.995, d1=0, b=0.005, f=0.005, T=1.9)
# Periodic states of Ortega's system: the model, the forcing periods in one of theirs, the state at t = 0, and the
# multipliers.
ORTEGA_STATES = {
    "criterion holds": (
        ds.models.ortega_seasonal,
        1,
        [0.856421121262, 1.00193551936],
        _with_conjugate(0.32759783268 + 0.510449900769j),
    ),
    "criterion violated": (
        _RESONANT.with_params(a1=0.5),
        1,
        [0.701805325439, 0.973450806487],
        [-0.967445149629, -0.551440142416],
    ),
    "unstable": (_RESONANT, 1, [0.556847856317, 0.954670652823], [-1.12996966001, -0.472126031318]),
    "doubled": (_RESONANT, 2, [0.835900581647, 0.443058695323], _with_conjugate(0.411262860379 + 0.339812305559j)),
    "not global": (_WEAK, 1, [0.698267152248, 0.997185776616], _with_conjugate(-0.32776683 + 0.93474503j)),
    "beside it": (_WEAK, 4, [0.276571620749, 0.153493490145], _with_conjugate(-0.37004926 + 0.88875179j)),
}


@ds.flow(states=["x", "v"])
def clock(t, y, p):
    """An oscillator whose force jumps with the signs of both states."""
    return [y[1], -y[0] - 0.2 * y[1] + jnp.where(y[1] > 0, 0.5, -0.5) - jnp.where(y[0] > 0, 0.3, -0.3)]


def square(model, size, low, high):
    return ds.grid({name: np.linspace(low, high, size) for name in model.states})


@ds.discrete(states=["x", "y"], box={"x": (-1, 1), "y": (-1, 1)})
def newton(t, state, p):
    """Newton's method for z³ = 1."""
    x, y = state
    fourth = (x**2 + y**2) ** 2
    return (2 * x + (x**2 - y**2) / fourth) / 3, (2 * y - 2 * x * y / fourth) / 3


@ds.flow(states=["x", "y", "z"], params={"size": 1.0, "time": 1.0})
def lorenz84(t, state, p):
    """An equilibrium, a cycle and chaos side by side. `size` is the unit of x, and `time` that of t."""
    units, a, b, f, g = jnp.array([p.size, 1, 1]), 0.255, 4, 6.886, 1.347
    x, y, z = state / units
    return jnp.array([a * (f - x) - y**2 - z**2, x * y - y - b * x * z + g, b * x * y + x * z - z]) * units / p.time


@ds.discrete(states=["x"], params={"r": 2.58}, box={"x": (-1.5, 1.5)})
def cubic(t, x, p):
    """Two mirror-image chaotic attractors, which merge at r = √27 / 2 = 2.598."""
    return p.r * x - x**3


@ds.flow(states=["x"], params={"low": 0.0}, box={"x": (-3, 3)})
def wells(t, x, p):
    """Stable at -2 and 1, with the boundary at `low`."""
    return -(x + 2) * (x - p.low) * (x - 1)
