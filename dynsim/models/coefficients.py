"""Periodic coefficients: taking them from users, and reading them back off a model."""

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

from dynsim.core.ensemble import check_period
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, require_model
from dynsim.core.params import Params, Time
from dynsim.core.system import ParamValues, System
from dynsim.core.tracing.traits import traits_of
from dynsim.models.formulas import broadcast

Coefficient = float | Callable[[Time], ArrayLike] | Callable[[Time, Params], ArrayLike]


def as_function(name: str, coefficient: Coefficient) -> Callable[[Time, Params], ArrayLike]:
    """A coefficient as a function of (t, p). A number stands for the parameter `name`."""
    if not callable(coefficient):
        return lambda t, p: p[name]
    function: Callable[..., ArrayLike] = coefficient
    for arguments in (1, 2):
        try:
            inspect.signature(function).bind(*range(arguments))
        except (TypeError, ValueError):
            continue
        return function if arguments == 2 else lambda t, p: function(t)
    raise DynsimError(f"The coefficient `{name}` must be a number, a function of t, or a function of (t, p).")


class Affine(NamedTuple):
    """A planar model's function as c(t) + A(t) y. The arrays hold [c | A], after the axes of the parameters."""

    mean: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    period: np.ndarray
    """0 for a model without forcing."""


def affine_parts(model: Model, changes: Mapping[str, Values], expected: str, *, per_capita: bool) -> Affine:
    """The coefficients over one period, by adaptive quadrature. `expected` describes the models that have them."""
    system = System.of(require_model(model))
    varied = broadcast(model, changes)
    refusal = DynsimError(f"This formula does not fit model '{model.name}'. It needs {expected}.")
    if system.size != 2 or system.is_map or system.per_capita != per_capita:
        raise refusal
    traits_of(model)
    shape = np.broadcast_shapes(*(values.shape for values in varied.values()))
    rows = {name: values.ravel() for name, values in varied.items()}
    count = int(np.prod(shape))

    def parts(phase: Array, own: ParamValues, _: Array) -> tuple[Array, Array, Array]:
        params = {name: jnp.asarray(value) for name, value in model.params.items()} | dict(own)
        period = jnp.asarray(0.0) if system.period is None else system.forcing_period(params)
        constant, slope = jax.linearize(lambda y: system.call(phase * period, y, params), jnp.zeros(2))
        matrix = jax.vmap(slope, out_axes=1)(jnp.eye(2))
        probe = jnp.array([0.7, 1.9])
        misfit = jnp.abs(system.call(phase * period, probe, params) - constant - matrix @ probe)
        is_affine = jnp.all(misfit <= 1e-12 * (jnp.abs(constant) + jnp.abs(matrix) @ probe))
        return jnp.column_stack([constant, matrix]), is_affine, period

    evaluate = jax.jit(jax.vmap(parts, (None, 0, 0)))
    members = np.arange(count)
    first, _, period = map(np.asarray, evaluate(0.0, rows, members))
    if system.period is not None:
        check_period(system, period)
    least = first.copy()
    greatest = first.copy()

    def integrand(phase: float) -> np.ndarray:
        values, is_affine, _ = map(np.asarray, evaluate(float(phase), rows, members))
        if not is_affine.all():
            raise refusal
        np.minimum(least, values, out=least)
        np.maximum(greatest, values, out=greatest)
        return values

    # Starting from many pieces finds narrow pulses. A large batch could not afford that.
    pieces = 1 if system.period is None else int(np.clip(2**16 // count, 4, 128))
    mean, error = quad_vec(integrand, 0, 1, epsrel=1e-12, norm="max", points=np.arange(1, pieces) / pieces, limit=2000)
    if not error <= 1e-8 * np.abs(mean).max():
        raise DynsimError(
            f"The coefficients of model '{model.name}' could not be averaged to better than {error:.1g}. "
            "Vary fewer parameters at once, or smooth the coefficients' jumps."
        )
    mean, least, greatest = (values.reshape(*shape, 2, 3) for values in (mean, least, greatest))
    return Affine(mean=mean, least=least, greatest=greatest, period=period.reshape(shape))
