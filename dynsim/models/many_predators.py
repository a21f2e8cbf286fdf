"""Söderbacka's system of predators that compete for one prey."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, flow, require_model
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters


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


def many_predators(t: Time, state: State, p: Params) -> State:
    """Söderbacka's system with the predators x1, x2, ... on the prey s."""
    x, s = state[:-1], state[-1]
    appetites = 1 / (s + p.a)
    return jnp.append(p.m * (s - p.lambdas) * appetites, 1 - s - jnp.sum(x * appetites))


def soderbacka_n(a: ArrayLike, lambdas: ArrayLike, m: ArrayLike = 1.0) -> Model:
    """Söderbacka's system for any number of predators. Each argument has an entry for each, or one number for all.

    Args:
        a: The prey level at which a predator eats at half its greatest rate.
        lambdas: The prey level at which it just holds its own.
        m: Scales its rate of growth, which is m (s - lambda)/(s + a).

    Returns:
        A flow with the states x1, x2, ... and s, and these three parameters.

    Example:
        >>> model = ds.models.soderbacka_n([1, 0.5, 0.1], [0.3, 0.2, 0.1])
        >>> model.states
        ('x1', 'x2', 'x3', 's')
        >>> ds.models.absorbing_set(model).q.round(6).tolist()  # 1 + a + m (1 - lambda)
        [2.7, 2.3, 2.0]
    """
    given = {"a": real_array(a, "`a`"), "lambdas": real_array(lambdas, "`lambdas`"), "m": real_array(m, "`m`")}
    shapes = {values.shape for values in given.values() if values.ndim} or {(1,)}
    shape = shapes.pop()
    is_one_list = not shapes and len(shape) == 1 and shape != (0,)
    if not is_one_list:
        raise DynsimError("Give `a`, `lambdas` and `m` one entry for each predator, or one number for all of them.")

    params = {name: np.broadcast_to(values, shape) for name, values in given.items()}
    heights = np.maximum(_weights(**params), 1)
    box = {f"x{index}": (0, height) for index, height in enumerate(heights, 1)} | {"s": (0, 1)}
    return flow(list(box), params=params, per_capita=True, box=box)(many_predators)


class AbsorbingSet(NamedTuple):
    """The set V < 1, where V = s + sum(x / q). Every solution with a predator enters it and stays.

    Attributes:
        q: For each predator, 1 + a + m (1 - lambda).
    """

    q: np.ndarray

    def level(self, states: ArrayLike) -> np.ndarray:
        """V at a state, or at each row of states."""
        values = real_array(states, "`states`")
        if values.shape[-1:] != (len(self.q) + 1,):
            raise DynsimError(
                f"`states` has shape {values.shape}.", remedy=f"Give rows of {len(self.q)} predators and the prey."
            )
        return values @ np.append(1 / self.q, 1)


def absorbing_set(model: Model) -> AbsorbingSet:
    """A set that every solution of Söderbacka's system enters and stays in, if it has a predator.

    Args:
        model: `soderbacka`, or a model from `soderbacka_n`.

    Returns:
        The set V < 1, where V = s + sum(x / q). It has each predator's `q` = 1 + a + m (1 - lambda), and its
        `level(states)` gives V.

    Example:
        >>> region = ds.models.absorbing_set(ds.models.soderbacka)
        >>> region.q.round(6).tolist()
        [2.7, 1.8155]
        >>> round(float(region.level([1.35, 0, 0.25])), 6)
        0.75
    """
    if require_model(model).params.keys() == {"a", "lambdas", "m"}:
        q = _weights(**model.params)
    else:
        p = parameters(model, soderbacka)
        q = _weights([p.a1, p.a2], [p.lambda1, p.lambda2], [p.m1, p.m2])
    if (q <= 0).any():
        raise DynsimError(
            f"The absorbing set needs every q = 1 + a + m(1 - lambda) above 0, but one is {q.min():g}.",
            remedy="That predator starves at any prey level: lower its lambda.",
        )
    return AbsorbingSet(q)


def _weights(a: ArrayLike, lambdas: ArrayLike, m: ArrayLike) -> np.ndarray:
    """Each predator's q."""
    return 1 + np.asarray(a) + np.asarray(m) * (1 - np.asarray(lambdas))
