"""Systems that every textbook has."""

import jax.numpy as jnp

from dynsim.core.model import flow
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
