"""Species that compete in the manner of Lotka and Volterra."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model, flow, require_model
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters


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
    """Any number of species with x_i'/x_i = eps[i] - sum(interactions[i, j] x_j). Self-limitation is the diagonal."""
    rates = real_array(eps, option("eps"))
    matrix = real_array(interactions, option("interactions"))
    if rates.ndim != 1 or not rates.size or matrix.shape != 2 * rates.shape:
        raise DynsimError(
            f"`eps` has shape {rates.shape} and `interactions` {matrix.shape}. Give n growth rates and an n × n matrix."
        )
    if (np.diag(matrix) <= 0).any():
        raise DynsimError("Each species must limit itself. Make the diagonal of `interactions` positive.")
    capacities = np.where(rates > 0, rates / np.diag(matrix), 1)
    box = {f"x{index}": (0, 1.25 * capacity) for index, capacity in enumerate(capacities, 1)}
    return flow(list(box), params={"eps": rates, "interactions": matrix}, per_capita=True, box=box)(many_competitors)


def competition_equilibrium(model: Model) -> np.ndarray:
    """Where every growth rate vanishes, for two species or for n. They coexist there only if it is positive."""
    if require_model(model).params.keys() == {"eps", "interactions"}:
        rates = np.asarray(model.params["eps"])
        matrix = np.asarray(model.params["interactions"])
    else:
        p = parameters(model, competition)
        rates = np.array([p.eps1, p.eps2])
        matrix = np.array([[p.sigma1, p.alpha1], [p.alpha2, p.sigma2]])
    if np.linalg.matrix_rank(matrix) < len(rates):
        raise DynsimError(
            "The interactions are singular, so no single such point exists. ds.equilibria finds any line."
        )
    return np.linalg.solve(matrix, rates)


def competition_outcome(model: Model, **params: ArrayLike) -> np.ndarray:
    """One of "coexistence", "bistability", "x wins" and "y wins", by which species can invade the other.

    It is "borderline" where one of them neither grows nor declines when rare.
    """
    p = parameters(model, competition, params)
    if min(p.eps1.min(), p.eps2.min(), p.sigma1.min(), p.sigma2.min()) <= 0 or min(p.alpha1.min(), p.alpha2.min()) < 0:
        raise DynsimError(
            "The four outcomes are those of competitors. Make eps and sigma positive, and no alpha negative."
        )
    x_invades = p.eps1 * p.sigma2 - p.alpha1 * p.eps2
    y_invades = p.eps2 * p.sigma1 - p.alpha2 * p.eps1
    outcomes = np.array([["bistability", "y wins"], ["x wins", "coexistence"]])[
        1 * (x_invades > 0), 1 * (y_invades > 0)
    ]
    tied = np.minimum(np.abs(x_invades) / (p.eps1 * p.sigma2), np.abs(y_invades) / (p.eps2 * p.sigma1)) < 1e-14
    return np.where(tied, "borderline", outcomes)[()]
