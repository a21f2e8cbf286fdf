"""Checks on the times that go into a simulation, and on the values that come out."""

import dataclasses

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.tracing.zeros import Span, upstream_of
from dynsim.engine.settings import SteppedOptions


def without_overflow(values: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Members' values and statuses, with a logarithm too large for its value to be a float counted as diverged."""
    if not (overflowed := values == np.inf).any():
        return values, status
    diverged = overflowed.any(axis=tuple(range(1, values.ndim)))
    return np.where(overflowed, np.nan, values), np.where(diverged, Status.DIVERGED, status)


def guarded(ensemble: Ensemble, span: Span, options: SteppedOptions) -> Ensemble:
    """The ensemble with its states' signs kept, and their sizes apart.

    Whoever fixes the steps gets the method on the equations as written.
    """
    if options.get("dt") is not None:
        return ensemble
    upstream = upstream_of(ensemble.model, *ensemble.take(ensemble.some(1)), span)
    ensemble = ensemble.keeping_signs(span, "trajectories")
    return ensemble.with_model(dataclasses.replace(ensemble.model, upstream=upstream)) if upstream else ensemble


def span_of(times: np.ndarray) -> Span:
    """A single time is the end of a run from 0."""
    return float(times[0]) if times.ndim else 0.0, float(times.flat[-1])


def checked_times(system: System, t: object, what: str) -> np.ndarray:
    """An end time, or times that run one way. For a map they count iterates."""
    times = real_array(t, what)
    if times.ndim > 1 or times.size == 0:
        raise DynsimError(f"{what} must be an end time or a list of times, but has shape {times.shape}.")
    gaps = np.diff(times) if times.ndim else times
    if (gaps > 0).any() and (gaps < 0).any():
        raise DynsimError(f"{what} goes both forwards and backwards. Sort it; its first entry is the start.")
    if system.is_map and ((gaps < 0).any() or (times != np.round(times)).any()):
        raise DynsimError(f"{system.owner} is a map, so {what} counts iterates. Give whole numbers that do not fall.")
    if system.is_map and np.abs(times).max() >= 2**53:
        raise DynsimError(
            f"{system.owner} is a map, and {what} asks for {np.abs(times).max():.3g} iterates, which cannot be counted "
            "and would take years. Ask for fewer, or find the long-run behaviour with ds.attractors."
        )
    return times
