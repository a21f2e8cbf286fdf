"""Checks on the times that go into a simulation, and on the values that come out."""

import dataclasses

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.tracing.probes import Span
from dynsim.core.tracing.zeros import upstream_of
from dynsim.engine.settings import SteppedOptions

_MOST_ITERATES = 2**53
"""The time is a float64, to which adding 1 does nothing from here on."""


def without_overflow(values: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Members' values and statuses, with a logarithm too large for its value to be a float counted as diverged."""
    overflowed = values == np.inf
    if not overflowed.any():
        return values, status
    diverged = overflowed.any(axis=tuple(range(1, values.ndim)))
    return np.where(overflowed, np.nan, values), np.where(diverged, Status.DIVERGED, status)


def guarded(ensemble: Ensemble, span: Span, options: SteppedOptions) -> Ensemble:
    """The ensemble with its states' signs kept, and their sizes apart.

    Args:
        ensemble: As the user gave it.
        span: The times between which it will run.
        options: The verb's. Whoever fixes the steps gets the method on the equations as written.
    """
    if options.get("dt") is not None:
        return ensemble
    starts, params = ensemble.take(ensemble.some(1))
    upstream = upstream_of(ensemble.model, starts, params, span)
    ensemble = ensemble.keeping_signs(span, "trajectories")
    if not upstream:
        return ensemble
    return ensemble.with_model(dataclasses.replace(ensemble.model, upstream=upstream))


def span_of(times: np.ndarray) -> Span:
    """The first and the last time. A single time is the end of a run from 0."""
    start = float(times[0]) if times.ndim else 0.0
    return start, float(times.flat[-1])


def checked_times(system: System, t: object, what: str) -> np.ndarray:
    """An end time, or times that run one way.

    Args:
        system: For a map, the times count iterates.
        t: What the user gave.
        what: The argument's name in errors.
    """
    times = real_array(t, what)
    if times.ndim > 1 or times.size == 0:
        raise DynsimError(what + f" must be an end time or a list of times, but has shape {times.shape}.")

    intervals = np.diff(times) if times.ndim else times
    goes_backwards = (intervals < 0).any()
    if goes_backwards and (intervals > 0).any():
        raise DynsimError(what + " goes both forwards and backwards.", remedy="Sort it; its first entry is the start.")
    if not system.is_map:
        return times

    if goes_backwards or (times != np.round(times)).any():
        raise DynsimError(
            Message(system.owner, " is a map, so ", what, " counts iterates."),
            remedy="Give whole numbers that do not fall.",
        )
    iterates = np.abs(times).max()
    if iterates >= _MOST_ITERATES:
        excess = f" asks for {iterates:.3g} iterates, which cannot be counted and would take years."
        raise DynsimError(
            Message(system.owner, " is a map, and ", what, excess),
            remedy=Message("Ask for fewer, or find the long-run behaviour with ", call_of("attractors"), "."),
        )
    return times
