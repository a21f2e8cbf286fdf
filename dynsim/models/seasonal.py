"""The prey-predator system of R. Ortega, "Stability of coexistence states in a periodic prey-predator system"."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Values

from dynsim.core.declarations import Period, Ranges
from dynsim.core.errors import DynsimError
from dynsim.core.messages import call_of
from dynsim.core.model import Model, flow
from dynsim.core.params import Params, State, Time
from dynsim.models.coefficients import Affine, Coefficient, affine_parts, as_function
from dynsim.models.formulas import Criterion

_BOX = {"u": (0, 4), "v": (0, 4)}
_ORTEGAS_BOUND = 2.0
"""The constant of his theorem."""
_LARGEST_CONSTANT_RANGE = 1e-12
"""A coefficient that varies by less than this share of its mean is constant but for rounding."""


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
    """Ortega's system, u' = u(a - bu - cv) and v' = v(d + eu - fv), with periodic coefficients of your own.

    Args:
        period: That of the coefficients: a number, or a function of the parameters.
        params: The default values of the parameters that your functions use.
        box: The default region for searches and plots. Without it, u and v range from 0 to 4.
        **coefficients: Any of `a` to `f`, as a JAX function of t, or of (t, p) where `p` has your `params`. One that
            is a number, or is left at its value in `ortega`, is a parameter of the model.

    Returns:
        A flow with the states u and v.

    Example:
        The mean of a is its value in `ortega`, whose equilibrium is (1, 1).

        >>> model = ds.models.ortega_periodic(2 * np.pi, a=lambda t: 1.5 + jnp.sin(t))
        >>> ds.models.averaged_equilibrium(model).round(6).tolist()
        [1.0, 1.0]
    """
    for name in coefficients:
        if name not in ortega.params:
            raise DynsimError(
                f"Ortega's system has the coefficients a to f, and no '{name}'.", remedy="Put your own in `params`."
            )
    given = {**ortega.params, **coefficients}
    functions = [as_function(name, value) for name, value in given.items()]  # type: ignore[arg-type]
    constants = {name: value for name, value in given.items() if not callable(value)}

    def ortega_periodic(t: Time, state: State, p: Params) -> State:
        """Ortega's system with periodic coefficients."""
        return _growth(state, *(function(t, p) for function in functions))

    decorate = flow(["u", "v"], params=constants | dict(params or {}), per_capita=True, period=period, box=box or _BOX)
    return decorate(ortega_periodic)


def averaged_equilibrium(model: Model, **params: Values) -> np.ndarray:
    """Where the growth rates vanish on average. With b, c, e and f constant, it is a coexistence state's mean.

    Args:
        model: One of Ortega's, or any other of two species whose growth per capita is linear in both.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        u and v, along the first axis.

    Example:
        On average, u/2 + v = 3/2 and u - v/2 = 1/2.

        >>> ds.models.averaged_equilibrium(ds.models.ortega_seasonal).round(6).tolist()
        [1.0, 1.0]
    """
    return _equilibrium(_coefficients(model, params))


def ortega_criterion(model: Model, **params: Values) -> Criterion:
    """Ortega's criterion, under which a seasonal system's coexistence state is unique and stable.

    It is T(√(c e E1 E2) + (b E1 + f E2)/2) <= 2, where T is the period and (E1, E2) the averaged equilibrium.

    Args:
        model: As for `averaged_equilibrium`, with only a and d varying.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        The `value` on the left, its `bound` 2, and whether the criterion `holds`. The value is NaN where the averaged
        equilibrium is not positive, and so no coexistence state exists.

    Example:
        By default the value is 3T/2.

        >>> criterion = ds.models.ortega_criterion(ds.models.ortega_seasonal, T=[1, 2])
        >>> criterion.value.round(6).tolist(), criterion.holds.tolist()
        ([1.5, 3.0], [True, False])
    """
    parts = _coefficients(model, params)
    varies = parts.greatest - parts.least > _LARGEST_CONSTANT_RANGE * np.abs(parts.mean)
    if varies[..., 1:].any():
        raise DynsimError(
            f"Ortega's criterion lets only a and d vary with the season, but b, c, e or f of model '{model.name}' "
            "does too.",
            remedy=call_of("floquet") + " gives the stability of its coexistence state.",
        )

    u, v = _equilibrium(parts)
    b = -parts.mean[..., 0, 1]
    c = -parts.mean[..., 0, 2]
    e = parts.mean[..., 1, 1]
    f = -parts.mean[..., 1, 2]
    with np.errstate(invalid="ignore"):
        value = np.where((u > 0) & (v > 0), parts.period * (np.sqrt(c * e * u * v) + (b * u + f * v) / 2), np.nan)
    holds = (value <= _ORTEGAS_BOUND) & (np.min([b, c, e, f], axis=0) > 0)
    return Criterion(value=value[()], bound=_ORTEGAS_BOUND, holds=holds)


def _coefficients(model: Model, params: Mapping[str, Values]) -> Affine:
    expected = "two species whose growth per capita is linear in both, as in ds.models.ortega_seasonal"
    return affine_parts(model, params, expected, per_capita=True)


def _equilibrium(parts: Affine) -> np.ndarray:
    """By Cramer's rule. `uv` is the mean effect of v on the growth of u, and so on."""
    (a, uu, uv), (d, vu, vv) = np.moveaxis(parts.mean, (-2, -1), (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([uv * d - vv * a, vu * a - uu * d]) / (uu * vv - uv * vu)
