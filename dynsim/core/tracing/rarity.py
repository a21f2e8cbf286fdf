"""Noticing a model that rounding robs of a rare species' growth."""

import numpy as np

from dynsim.core.batches import vectorised_function
from dynsim.core.errors import warn
from dynsim.core.model import Model
from dynsim.core.regions import trial_ranges
from dynsim.core.system import System
from dynsim.core.tracing.inspection import operations, traced

_CANCELLING = {"exp", "pow", "log", "sqrt", "cos", "cosh"}
"""Primitives that can hide a tiny population beside a constant, as exp(-x) does beside 1."""
_SHARES = np.array([1e-7, 1e-9, 1e-40])
"""A population is tried at these shares of an ordinary size. 1 + x still shows the first two, but not the last."""
_TRIALS = 8
"""The ordinary states that are tried. Most must show the loss, so that a chance zero of a rate does not count."""
_SETTLED = 1e-4
"""A growth rate has reached its limit if it changes by less than this share between the first two sizes."""
_LOST = 1e-2
"""It is lost if it then changes by this share or more, far beyond what was left to settle."""


def warn_of_lost_growth(model: Model) -> None:
    """Warn if a growth rate per capita settles as a population falls, and is another when that is tiny.

    A difference of nearly equal terms does that, unless it is of a form that `Cancellation` mends.
    """
    if not model.positive or not operations(traced(model)) & _CANCELLING:
        return
    system = System.of(model)
    with np.errstate(all="ignore"):
        small, smaller, tiny = _growth_when_rare(model, system)
        has_settled = np.abs(smaller - small) < _SETTLED * np.abs(small)
        stays = np.abs(tiny - smaller) < _LOST * np.abs(small)

    is_mostly_lost = (has_settled & ~stays).mean(axis=0) > 0.5
    names = np.array(model.states)[is_mostly_lost & system.logarithmic]
    if len(names):
        warn(
            f"Rounding changes the growth rate of '{names[0]}' when it is tiny, so results near its extinction are "
            "wrong.",
            "Rewrite differences of nearly equal terms: a - a * jnp.exp(-x) as -a * jnp.expm1(-x).",
        )


def _growth_when_rare(model: Model, system: System) -> np.ndarray:
    """Each population's growth per capita when it alone is rare, by share, trial and state."""
    low, high = trial_ranges(model)
    ordinary = np.random.default_rng(0).uniform(low, high, (_TRIALS, 1, 1, system.size))
    y = ordinary * np.where(np.diag(system.logarithmic), _SHARES[:, None, None], 1)
    rows = y.reshape(-1, system.size)
    values = np.asarray(vectorised_function(system)(np.zeros(len(rows)), rows, dict(model.params))).reshape(y.shape)
    return np.einsum("tsii->sti", values if model.per_capita else values / y)
