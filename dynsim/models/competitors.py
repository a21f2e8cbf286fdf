"""Species that compete in the manner of Lotka and Volterra."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError
from dynsim.core.messages import call_of
from dynsim.core.model import Model, flow, require_model
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters

_BOX_MARGIN = 1.25
"""A species' box reaches to this multiple of its carrying capacity, so that its equilibrium is inside."""
_TIE = 1e-14
"""A growth rate when rare counts as 0 below this share of its terms, which is their rounding."""


@flow(
    states=["x", "y"],
    params={"eps1": 1.0, "eps2": 0.75, "sigma1": 1.0, "sigma2": 1.0, "alpha1": 1.0, "alpha2": 0.5},
    per_capita=True,
    box={"x": (0, 2.5), "y": (0, 2.5)},
)
def competition(t: Time, state: State, p: Params) -> State:
    """Two species with growth rates eps, self-limitation sigma, and the harm alpha that the other does them."""
    x, y = state
    return jnp.array([p.eps1 - p.sigma1 * x - p.alpha1 * y, p.eps2 - p.sigma2 * y - p.alpha2 * x])


def many_competitors(t: Time, x: State, p: Params) -> State:
    """Competing species x1, x2, ..."""
    return p.eps - p.interactions @ x


def competition_n(eps: ArrayLike, interactions: ArrayLike) -> Model:
    """Any number of competing species, with x_i'/x_i = eps[i] - sum(interactions[i, j] x_j).

    Args:
        eps: Each species' growth rate when all are rare.
        interactions: The harm that species j does to species i. Self-limitation is the diagonal.

    Returns:
        A flow with the states x1, x2, ... and these two parameters.

    Example:
        >>> model = ds.models.competition_n([3, 3], [[2, 1], [1, 2]])
        >>> ds.models.competition_equilibrium(model).round(6).tolist()
        [1.0, 1.0]
    """
    rates = real_array(eps, "`eps`")
    matrix = real_array(interactions, "`interactions`")
    if rates.ndim != 1 or not rates.size or matrix.shape != (rates.size, rates.size):
        raise DynsimError(
            f"`eps` has shape {rates.shape} and `interactions` {matrix.shape}.",
            remedy="Give n growth rates and an n × n matrix.",
        )
    if (np.diag(matrix) <= 0).any():
        raise DynsimError("Each species must limit itself.", remedy="Make the diagonal of `interactions` positive.")

    capacities = np.where(rates > 0, rates / np.diag(matrix), 1)
    box = {f"x{index}": (0, _BOX_MARGIN * capacity) for index, capacity in enumerate(capacities, 1)}
    return flow(list(box), params={"eps": rates, "interactions": matrix}, per_capita=True, box=box)(many_competitors)


def competition_equilibrium(model: Model) -> np.ndarray:
    """Where every competitor's growth rate vanishes. They coexist there only if it is positive.

    Args:
        model: `competition`, or a model from `competition_n`.

    Returns:
        The state.

    Example:
        By default, x + y = 1 and x/2 + y = 3/4.

        >>> ds.models.competition_equilibrium(ds.models.competition).round(6).tolist()
        [0.5, 0.5]
    """
    if require_model(model).params.keys() == {"eps", "interactions"}:
        rates = np.asarray(model.params["eps"])
        matrix = np.asarray(model.params["interactions"])
    else:
        p = parameters(model, competition)
        rates = np.array([p.eps1, p.eps2])
        matrix = np.array([[p.sigma1, p.alpha1], [p.alpha2, p.sigma2]])
    if np.linalg.matrix_rank(matrix) < len(rates):
        raise DynsimError(
            "The interactions are singular, so no single such point exists.",
            remedy=call_of("equilibria") + " finds any line.",
        )
    return np.linalg.solve(matrix, rates)


def competition_outcome(model: Model, **params: ArrayLike) -> np.ndarray:
    """How the competition of two species ends, by which of them can invade the other.

    Args:
        model: `competition`.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        "coexistence", "bistability", "x wins" or "y wins"; or "borderline" where one of them neither grows nor
        declines when rare. For arrays of parameters, an array of those.

    Example:
        By default x can invade, and y can if alpha2 < 3/4.

        >>> ds.models.competition_outcome(ds.models.competition, alpha2=[0.5, 0.75, 1]).tolist()
        ['coexistence', 'borderline', 'x wins']
    """
    p = parameters(model, competition, params)
    is_each_logistic = np.min([p.eps1, p.eps2, p.sigma1, p.sigma2]) > 0
    helps_the_other = np.min([p.alpha1, p.alpha2]) < 0
    if not is_each_logistic or helps_the_other:
        raise DynsimError(
            "The four outcomes are those of competitors.", remedy="Make eps and sigma positive, and no alpha negative."
        )

    # Each one's growth when rare, times the other's sigma.
    x_growth = p.eps1 * p.sigma2 - p.alpha1 * p.eps2
    y_growth = p.eps2 * p.sigma1 - p.alpha2 * p.eps1
    if_x_invades = np.where(y_growth > 0, "coexistence", "x wins")
    if_x_does_not = np.where(y_growth > 0, "y wins", "bistability")
    outcomes = np.where(x_growth > 0, if_x_invades, if_x_does_not)
    is_tied = np.minimum(np.abs(x_growth) / (p.eps1 * p.sigma2), np.abs(y_growth) / (p.eps2 * p.sigma1)) < _TIE
    return np.where(is_tied, "borderline", outcomes)[()]
