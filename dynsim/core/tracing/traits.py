"""What an analysis of long-run behaviour needs to know about a model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dynsim.core.batches import vectorised_function
from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.forcing import check_period
from dynsim.core.messages import Message, call_of
from dynsim.core.model import Model
from dynsim.core.regions import trial_ranges
from dynsim.core.system import System
from dynsim.core.tracing.inspection import may_jump, reads_time, traced

_CHECKED_MEMBERS = np.array([0.382, 0.999999])
"""As shares of the way through an ensemble: its end, and a golden section, which avoids a grid's middle and corners."""
_TRIALS = 256
"""The states and times at which a function must repeat itself. A pulse of a hundredth of the period is likely met."""
_TRIED_PERIODS = 3
"""The times span so many periods, since a forcing may repeat itself at first and not later."""
_TRIED_DECADES = (-6, 6)
"""Without a period the unit of time is unknown, so the times spread over these powers of ten."""
_REPEAT_TOLERANCE = 1e-6
"""A share of a rate's mean size. It allows for rounding, also that of a period or a turn typed as a decimal."""


class Traits(NamedTuple):
    """What the searches for orbits and attractors must allow for."""

    period: float
    """The forcing period: 1 for an unforced map, infinite for an unforced flow."""
    may_jump: bool
    """Whether the function has operations that could make it discontinuous."""


def traits_of(model: Model) -> Traits:
    """The traits of a model whose long-run behaviour is asked for. One that has none is refused."""
    system = System.of(model)
    jaxpr = traced(model)
    period = float(system.forcing_period({name: jnp.asarray(value) for name, value in model.params.items()}))
    declared = None if model.period is None else period
    if declared is not None:
        check_period(system, np.array([period]))
        if model.is_map and period != round(period):
            raise DynsimError(f"{system.owner} is a map, so its period must be a whole number, not {period:g}.")

    if reads_time(jaxpr):
        _check_forcing(model, system, declared)
    if not model.is_map:
        _check_angles(model, system, declared)
    return Traits(period=period, may_jump=may_jump(jaxpr))


def check_members(ensemble: Ensemble) -> None:
    """Refuse a wrong `period` or `wrap`. The defaults may hide one, so a few members' parameters are tried."""
    indices = np.unique((_CHECKED_MEMBERS * ensemble.count).astype(int))
    _, params = ensemble.take(indices)
    for row in range(len(indices)):
        traits_of(ensemble.model.with_params(**{name: values[row] for name, values in params.items()}))


def _check_forcing(model: Model, system: System, period: float | None) -> None:
    if _repeats(model, system, period):
        return
    if period is None:
        raise DynsimError(
            f"{system.owner} depends on the time t, but has no `period`.",
            remedy=Message(
                "Give the period of its forcing, as in @ds.flow(..., period=2 * np.pi). If it has none, use ",
                call_of("simulate"),
                ".",
            ),
        )
    raise DynsimError(
        f"{system.owner} does not repeat itself after its `period`, {period:.12g}.", remedy="Correct the period."
    )


def _check_angles(model: Model, system: System, period: float | None) -> None:
    for name, turn in model.wrap.items():
        if not _repeats(model, system, period, shift=turn * (np.array(model.states) == name)):
            raise DynsimError(
                f"{system.owner} does not repeat itself when '{name}' grows by {turn:.12g}.",
                remedy="Correct its `wrap`.",
            )


def _repeats(model: Model, system: System, period: float | None, shift: np.ndarray | float = 0.0) -> bool:
    """Whether the function is the same one `period` later, or without one at any other time, and `shift` away."""
    generator = np.random.default_rng(0)
    low, high = trial_ranges(model)
    states = generator.uniform(low, high, (_TRIALS, system.size))
    if period:
        times = generator.uniform(0, _TRIED_PERIODS * period, _TRIALS)
    else:
        times = 10 ** generator.uniform(*_TRIED_DECADES, _TRIALS)
    if model.is_map:
        times = np.floor(times)
    other_times = times + period if period else np.zeros(_TRIALS)

    evaluate = vectorised_function(system)
    params = dict(model.params)
    rates = np.asarray(evaluate(times, states, params))
    other_rates = np.asarray(evaluate(other_times, states + shift, params))
    finite = np.isfinite(rates) & np.isfinite(other_rates)
    rates = np.where(finite, rates, 0)
    other_rates = np.where(finite, other_rates, 0)
    return bool((np.abs(rates - other_rates) <= _REPEAT_TOLERANCE * np.abs(rates).mean(axis=0)).all())
