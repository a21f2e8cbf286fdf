"""What an analysis of long-run behaviour needs to know about a model."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dynsim.core.ensemble import Ensemble, check_period
from dynsim.core.errors import DynsimError
from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.core.model import Model
from dynsim.core.regions import trial_ranges
from dynsim.core.system import System
from dynsim.core.tracing.inspection import may_jump, reads_time, traced


class Traits(NamedTuple):
    period: float
    """The forcing period: 1 for an unforced map, infinite for an unforced flow."""
    may_jump: bool
    """Whether the function has operations that could make it discontinuous."""


def traits_of(model: Model) -> Traits:
    """The traits of a model whose long-run behaviour is asked for. One that has none is refused."""
    system = System.of(model)
    jaxpr = traced(model)
    period = float(system.forcing_period({name: jnp.asarray(value) for name, value in model.params.items()}))
    if model.period is not None:
        check_period(system, np.array([period]))
        if model.is_map and period != round(period):
            raise DynsimError(f"{system.owner} is a map, so its period must be a whole number, not {period:g}.")
    if reads_time(jaxpr) and not _repeats(model, system, None if model.period is None else period):
        if model.period is None:
            raise DynsimError(
                f"{system.owner} depends on the time t, but has no `period`. Give the period of its forcing, "
                "as in @ds.flow(..., period=2 * np.pi). If it has none, use ds.simulate."
            )
        raise DynsimError(
            f"{system.owner} does not repeat itself after its `period`, {period:.12g}. Correct the period."
        )
    for name, turn in model.wrap.items() if not model.is_map else ():
        if not _repeats(
            model, system, None if model.period is None else period, turn * (np.array(model.states) == name)
        ):
            raise DynsimError(
                f"{system.owner} does not repeat itself when '{name}' grows by {turn:.12g}. Correct its `wrap`."
            )
    return Traits(period, may_jump(jaxpr))


def check_members(ensemble: Ensemble) -> None:
    """Refuse a wrong `period` or `wrap`. The defaults may hide one, so a few members' parameters are tried."""
    indices = np.unique((np.array([0.382, 0.999999]) * ensemble.count).astype(int))
    params = ensemble.take(indices)[1]
    for row in range(len(indices)):
        traits_of(ensemble.model.with_params(**{name: values[row] for name, values in params.items()}))


def _repeats(model: Model, system: System, period: float | None, shift: np.ndarray | float = 0.0) -> bool:
    """Whether the function is the same one `period` later, or without one at any other time, and `shift` away."""
    generator = np.random.default_rng(0)
    low, high = trial_ranges(model)
    states = generator.uniform(low, high, (256, system.size))
    times = generator.uniform(0, 3 * period, 256) if period else 10 ** generator.uniform(-6, 6, 256)
    times = np.floor(times) if model.is_map else times
    evaluate = _batched_function(system)
    params = dict(model.params)
    now = np.asarray(evaluate(times, states, params))
    later = np.asarray(evaluate(times + period if period else 0 * times, states + shift, params))
    finite = np.isfinite(now) & np.isfinite(later)
    now = np.where(finite, now, 0)
    later = np.where(finite, later, 0)
    return bool((np.abs(now - later) <= 1e-6 * np.abs(now).mean(axis=0)).all())


@functools.lru_cache(maxsize=32)
def _batched_function(system: System) -> jax.stages.Wrapped:
    return jax.jit(in_safe_batches(jax.vmap(system.call, (0, 0, None))))
