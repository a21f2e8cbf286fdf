"""Two predators that compete for one prey."""

import jax.numpy as jnp

from dynsim.core.model import flow
from dynsim.core.params import Params, State, Time


def _steady_prey(coordinates: Params, p: Params) -> State:
    """The surface s' = 0, charted by v = ln(y/x) and u = ln s."""
    ratio, s = jnp.exp(coordinates.v), jnp.exp(coordinates.u)
    x = (1 - s) / (1 / (s + p.a1) + ratio / (s + p.a2))
    return jnp.array([x, x * ratio, s])


@flow(
    states=["x", "y", "s"],
    params={"a1": 1.0, "a2": 0.0155, "lambda1": 0.3, "lambda2": 0.2, "m1": 1.0, "m2": 1.0},
    per_capita=True,
    box={"x": (0, 2), "y": (0, 1), "s": (0, 1)},
    plane=({"v": (-10, 0), "u": (-5, -1.3)}, _steady_prey),
)
def soderbacka(t: Time, state: State, p: Params) -> State:
    """Predators x and y on the prey s; four cycles coexist at the default parameters.

    G. J. Söderbacka, "Model map and multistability for a two predator–one prey system", Differential
    Equations and Control Processes, no. 1 (2023).
    """
    x, y, s = state
    first, second = 1 / (s + p.a1), 1 / (s + p.a2)
    return jnp.array([p.m1 * (s - p.lambda1) * first, p.m2 * (s - p.lambda2) * second, 1 - s - x * first - y * second])
