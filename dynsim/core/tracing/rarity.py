"""Noticing a model that rounding robs of a rare species' growth."""

import functools

import jax
import numpy as np

from dynsim.core.errors import warn
from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.core.model import Model
from dynsim.core.regions import trial_ranges
from dynsim.core.system import System
from dynsim.core.tracing.inspection import operations, traced

_SHARES = np.array([1e-7, 1e-9, 1e-40])


def warn_of_lost_growth(model: Model) -> None:
    """Warn if a growth rate per capita settles as a population falls, and is another when that is tiny.

    A difference of nearly equal terms does that, unless it is of a form that `cancellation` mends.
    """
    if not model.positive or not operations(traced(model)) & {"exp", "pow", "log", "sqrt", "cos", "cosh"}:
        return
    system = System.of(model)
    low, high = trial_ranges(model)
    states = np.random.default_rng(0).uniform(low, high, (8, 1, 1, system.size))
    scaled = np.diag(system.logarithmic)
    y = states * np.where(scaled, _SHARES[:, None, None], 1)
    values = np.asarray(_compiled(system)(y.reshape(-1, system.size), dict(model.params))).reshape(y.shape)
    with np.errstate(all="ignore"):
        small, smaller, tiny = np.einsum("sxii->xsi", values if model.per_capita else values / y)
        is_lost = (np.abs(smaller - small) < 1e-4 * np.abs(small)) & ~(np.abs(tiny - smaller) < 1e-2 * np.abs(small))
    for name in np.array(model.states)[(is_lost.mean(axis=0) > 0.5) & system.logarithmic][:1]:
        warn(
            f"Rounding changes the growth rate of '{name}' when it is tiny, so results near its extinction are wrong. "
            "Rewrite differences of nearly equal terms: a - a * jnp.exp(-x) as -a * jnp.expm1(-x)."
        )


@functools.lru_cache(maxsize=32)
def _compiled(system: System) -> jax.stages.Wrapped:
    return jax.jit(
        in_safe_batches(jax.vmap(lambda y, params: system.call(jax.numpy.asarray(0.0), y, params), (0, None)))
    )
