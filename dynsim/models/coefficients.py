"""Periodic coefficients: taking them from users, and reading them back off a model."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Values
from scipy.integrate import quad_vec

from dynsim.core.errors import DynsimError
from dynsim.core.forcing import check_period
from dynsim.core.model import Model, require_model
from dynsim.core.params import Params, Time
from dynsim.core.system import ParamValues, System
from dynsim.core.tracing.traits import traits_of
from dynsim.models.formulas import broadcast

Coefficient = float | Callable[[Time], ArrayLike] | Callable[[Time, Params], ArrayLike]

_PROBE = (0.7, 1.9)
"""A state at which the model must equal its linearisation at 0. It avoids 0 and 1, where powers agree."""
_AFFINE_TOLERANCE = 1e-12
"""How closely it must, as a share of the terms' size. That allows for rounding only."""
_QUADRATURE_RTOL = 1e-12
"""What the quadrature aims for, so that a mean is as good as a closed form."""
_LARGEST_MEAN_ERROR = 1e-8
"""What it must reach, as a share of the largest mean: the solvers' default `rtol`."""
_MOST_SUBINTERVALS = 2000
"""Of the adaptive quadrature. Each jump takes some forty halvings, so this allows for dozens of them."""
_MOST_FIRST_SUBINTERVALS = 128
"""Starting from many finds narrow pulses."""
_FEWEST_FIRST_SUBINTERVALS = 4
"""For a large batch of parameters, which could not afford that."""
_QUADRATURE_BUDGET = 2**16
"""Between those limits, the first subintervals times the sets of parameters."""


def as_function(name: str, coefficient: Coefficient) -> Callable[[Time, Params], ArrayLike]:
    """A coefficient as a function of (t, p). A number stands for the parameter `name`."""
    if not callable(coefficient):
        return lambda t, p: p[name]
    function: Callable[..., ArrayLike] = coefficient
    if _takes(function, 1):
        return lambda t, p: function(t)
    if _takes(function, 2):
        return function
    raise DynsimError(f"The coefficient `{name}` must be a number, a function of t, or a function of (t, p).")


def _takes(function: Callable[..., ArrayLike], argument_count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(argument_count))
    except (TypeError, ValueError):
        return False
    return True


class Affine(NamedTuple):
    """A planar model's function as c(t) + A(t) y. The arrays hold [c | A], after the axes of the parameters."""

    mean: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    period: np.ndarray
    """0 for a model without forcing."""


class _AffineAtPhase(NamedTuple):
    coefficients: Array
    """[c | A]."""
    is_affine: Array
    period: Array


def affine_parts(model: Model, changes: Mapping[str, Values], expected: str, *, per_capita: bool) -> Affine:
    """A model's coefficients over one period, by adaptive quadrature.

    Args:
        model: A flow with two states, whose function is affine in them.
        changes: Parameters that differ from the model's. Arrays of them broadcast.
        expected: Describes the models that the caller's formula is for, in the error for any other.
        per_capita: Whether the model's function must give growth per capita.
    """
    system = System.of(require_model(model))
    varied = broadcast(model, changes)
    refusal = DynsimError(f"This formula does not fit model '{model.name}'.", remedy=f"It needs {expected}.")
    if system.size != 2 or system.is_map or system.per_capita != per_capita:
        raise refusal
    traits_of(model)  # refuses a forcing that does not repeat

    shape = np.broadcast_shapes(*(values.shape for values in varied.values()))
    rows = {name: values.ravel() for name, values in varied.items()}
    count = int(np.prod(shape))
    at_phase = jax.jit(jax.vmap(functools.partial(_affine_at_phase, model, system), (None, 0), axis_size=count))
    first = at_phase(0.0, rows)
    period = np.asarray(first.period)
    if system.period is not None:
        check_period(system, period)

    # The extremes are those at the phases that the quadrature visits.
    least = np.array(first.coefficients)
    greatest = np.array(first.coefficients)

    def integrand(phase: float) -> np.ndarray:
        found = at_phase(float(phase), rows)
        if not np.asarray(found.is_affine).all():
            raise refusal
        coefficients = np.asarray(found.coefficients)
        np.minimum(least, coefficients, out=least)
        np.maximum(greatest, coefficients, out=greatest)
        return coefficients

    affordable = int(np.clip(_QUADRATURE_BUDGET // count, _FEWEST_FIRST_SUBINTERVALS, _MOST_FIRST_SUBINTERVALS))
    mean = _mean_over_phases(model, integrand, subintervals=1 if system.period is None else affordable)
    return Affine(
        mean=mean.reshape(*shape, 2, 3),
        least=least.reshape(*shape, 2, 3),
        greatest=greatest.reshape(*shape, 2, 3),
        period=period.reshape(shape),
    )


def _affine_at_phase(model: Model, system: System, phase: Array, changes: ParamValues) -> _AffineAtPhase:
    """For one set of parameters, at a share of the period."""
    params = {name: jnp.asarray(value) for name, value in model.params.items()} | dict(changes)
    period = jnp.asarray(0.0) if system.period is None else system.forcing_period(params)
    constant, linear = jax.linearize(lambda y: system.call(phase * period, y, params), jnp.zeros(2))
    matrix = jax.vmap(linear, out_axes=1)(jnp.eye(2))

    probe = jnp.array(_PROBE)
    misfit = jnp.abs(system.call(phase * period, probe, params) - constant - matrix @ probe)
    is_affine = jnp.all(misfit <= _AFFINE_TOLERANCE * (jnp.abs(constant) + jnp.abs(matrix) @ probe))
    return _AffineAtPhase(coefficients=jnp.column_stack([constant, matrix]), is_affine=is_affine, period=period)


def _mean_over_phases(model: Model, integrand: Callable[[float], np.ndarray], *, subintervals: int) -> np.ndarray:
    divisions = np.arange(1, subintervals) / subintervals
    mean, error = quad_vec(
        integrand, 0, 1, epsrel=_QUADRATURE_RTOL, norm="max", points=divisions, limit=_MOST_SUBINTERVALS
    )
    if not error <= _LARGEST_MEAN_ERROR * np.abs(mean).max():
        raise DynsimError(
            f"The coefficients of model '{model.name}' could not be averaged to better than {error:.1g}.",
            remedy="Vary fewer parameters at once, or smooth the coefficients' jumps.",
        )
    return mean
