"""What the bulk verbs share: feeding an ensemble to the engine, and labelling what comes back."""

import numpy as np
import xarray as xr

from dynsim.core.checks import real_array
from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.status import Status, status_attributes
from dynsim.core.system import System
from dynsim.engine.job import Member


def members_at(ensemble: Ensemble, indices: slice | np.ndarray, t0: float = 0.0) -> Member:
    """Some of the ensemble's members, as the engine takes them."""
    chosen = np.arange(indices.start, indices.stop) if isinstance(indices, slice) else indices
    starts, params = ensemble.take(chosen)
    return Member(np.full(len(chosen), t0), ensemble.system.to_coordinates(starts), params)


def without_overflow(values: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Members' values and statuses, with a logarithm too large for its value to be a float counted as diverged."""
    overflowed = values == np.inf
    diverged = overflowed.reshape(len(values), -1).any(axis=1)
    return np.where(overflowed, np.nan, values), np.where(diverged, Status.DIVERGED, status)


def labelled(ensemble: Ensemble, values: np.ndarray, *further: str) -> xr.Variable:
    """An array with a row for each member, given the ensemble's dimensions and then the `further` ones."""
    return xr.Variable((*ensemble.sizes, *further), values.reshape(ensemble.shape + values.shape[1:]))


def labelled_status(ensemble: Ensemble, status: np.ndarray) -> xr.Variable:
    variable = labelled(ensemble, status)
    variable.attrs = status_attributes()
    return variable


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
    return times
