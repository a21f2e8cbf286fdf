"""The prey-predator system of R. Ortega, "Stability of coexistence states in a periodic prey-predator system"."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Values

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, Period, Ranges, flow
from dynsim.core.params import Params, State, Time
from dynsim.models.coefficients import Affine, Coefficient, affine_parts, as_function
from dynsim.models.formulas import Criterion

_BOX = {"u": (0, 4), "v": (0, 4)}


def _growth(state: State, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike, e: ArrayLike, f: ArrayLike) -> State:
    u, v = state
    return jnp.array([a - b * u - c * v, d + e * u - f * v])


@flow(
    states=["u", "v"], params={"a": 1.5, "b": 0.5, "c": 1.0, "d": -0.5, "e": 1.0, "f": 0.5}, per_capita=True, box=_BOX
)
def ortega(t: Time, state: State, p: Params) -> State:
    """Prey u and predators v that both limit themselves: u' = u(a - bu - cv), v' = v(d + eu - fv)."""
    return _growth(state, p.a, p.b, p.c, p.d, p.e, p.f)


@flow(
    states=["u", "v"],
    params={"a0": 1.5, "a1": 1.0, "d0": -0.5, "d1": 0.5, "b": 0.5, "c": 1.0, "e": 1.0, "f": 0.5, "T": 1.0},
    per_capita=True,
    period=lambda p: p.T,
    box=_BOX,
)
def ortega_seasonal(t: Time, state: State, p: Params) -> State:
    """Ortega's system with a = a0 + a1 sin(2πt/T) and d = d0 + d1 cos(2πt/T)."""
    season = 2 * jnp.pi / p.T * t
    return _growth(state, p.a0 + p.a1 * jnp.sin(season), p.b, p.c, p.d0 + p.d1 * jnp.cos(season), p.e, p.f)


def ortega_periodic(
    period: Period,
    *,
    params: Mapping[str, Values] | None = None,
    box: Ranges | None = None,
    **coefficients: Coefficient,
) -> Model:
    """Ortega's system with any of `a` to `f` a function of t, or of (t, p) where `p` has your `params`.

    A coefficient that is a number, or is left at its value in `ortega`, is a parameter of the model.
    """
    for name in coefficients.keys() - ortega.params.keys():
        raise DynsimError(f"Ortega's system has the coefficients a to f, and no '{name}'. Put your own in `params`.")
    given = {**ortega.params, **coefficients}
    functions = [as_function(name, value) for name, value in given.items()]  # type: ignore[arg-type]
    constants = {name: value for name, value in given.items() if not callable(value)}

    def ortega_periodic(t: Time, state: State, p: Params) -> State:
        """Ortega's system with periodic coefficients."""
        return _growth(state, *(function(t, p) for function in functions))

    options = flow(["u", "v"], params=constants | dict(params or {}), per_capita=True, period=period, box=box or _BOX)
    return options(ortega_periodic)


def averaged_equilibrium(model: Model, **params: Values) -> np.ndarray:
    """(u, v) where the averaged growth rates vanish. With b, c, e and f constant, it is a coexistence state's mean."""
    return _equilibrium(_coefficients(model, params))


def ortega_criterion(model: Model, **params: Values) -> Criterion:
    """T(√(c e E1 E2) + (b E1 + f E2)/2) <= 2, under which the coexistence state is unique and stable.

    (E1, E2) is the averaged equilibrium. The value is NaN where that is not positive, and no such state exists.
    """
    parts = _coefficients(model, params)
    if (parts.greatest - parts.least > 1e-12 * np.abs(parts.mean))[..., 1:].any():
        raise DynsimError(
            f"Ortega's criterion lets only a and d vary with the season, but b, c, e or f of model '{model.name}' "
            "does too. ds.floquet gives the stability of its coexistence state."
        )
    (u, v) = _equilibrium(parts)
    ((b, c), (e, f)) = np.moveaxis(parts.mean[..., 1:] * [[-1, -1], [1, -1]], (-2, -1), (0, 1))
    with np.errstate(invalid="ignore"):
        value = np.where((u > 0) & (v > 0), parts.period * (np.sqrt(c * e * u * v) + (b * u + f * v) / 2), np.nan)
    return Criterion(value=value[()], bound=2.0, holds=(value <= 2) & (np.min([b, c, e, f], axis=0) > 0))


def _coefficients(model: Model, params: Mapping[str, Values]) -> Affine:
    expected = "two species whose growth per capita is linear in both, as in ds.models.ortega_seasonal"
    return affine_parts(model, params, expected, per_capita=True)


def _equilibrium(parts: Affine) -> np.ndarray:
    (a, uu, uv), (d, vu, vv) = np.moveaxis(parts.mean, (-2, -1), (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([uv * d - vv * a, vu * a - uu * d]) / (uu * vv - uv * vu)
