"""The tracks of attractors as a dataset."""

import numpy as np
import xarray as xr

from dynsim.bifurcation.track_linking import TrackLinker
from dynsim.bifurcation.tracks import Change, Track
from dynsim.core.status import Status
from dynsim.multistability.basins.measures import intervals

_NUMBERS = ("fraction", "low", "high", "period", "exponent")
_RANGES = ("minimum", "maximum")
_LIFE = ("kind", "born", "dies", "birth", "death")
RESULT_NAMES = frozenset({"attractor", "variable", *_NUMBERS, *_RANGES, *_LIFE, "diverged", "undecided"})
"""The dataset's own names, which the parameter's must differ from."""
_CONFIDENCE = 0.95
"""Of the intervals of the fractions: the default of `Basins.intervals`."""


def track_dataset(linker: TrackLinker, axis: np.ndarray, members: int) -> xr.Dataset:
    """The result of `track_attractors`, without its attributes.

    Args:
        linker: Has been given every value.
        axis: The parameter's values.
        members: The number of starts at each.
    """
    name = linker.family.parameters[0].label
    tracks = linker.tracks
    statuses = np.array([at_value.statuses for at_value in linker.at_values])
    unknown = statuses[:, Status.UNDECIDED] + statuses[:, Status.FAILED]
    values = _along_tracks(linker, unknown, members)
    births = [_birth(track, axis) for track in tracks]
    deaths = [_death(track, axis) for track in tracks]

    return xr.Dataset(
        {
            **{key: ((name, "attractor"), values[key]) for key in _NUMBERS},
            **{key: ((name, "attractor", "variable"), values[key]) for key in _RANGES},
            "kind": ("attractor", np.array([track.kind for track in tracks], object)),
            "birth": ("attractor", np.array([birth.cause for birth in births], object)),
            "death": ("attractor", np.array([death.cause for death in deaths], object)),
            "born": ("attractor", np.array([birth.value for birth in births], float)),
            "dies": ("attractor", np.array([death.value for death in deaths], float)),
            "diverged": (name, statuses[:, Status.DIVERGED] / members),
            "undecided": (name, unknown / members),
        },
        coords={name: axis, "attractor": np.arange(len(tracks)), "variable": list(linker.family.system.states)},
    )


def _along_tracks(linker: TrackLinker, unknown: np.ndarray, members: int) -> dict[str, np.ndarray]:
    """The variables with an entry for each value and track. `unknown` counts the undecided and the failed members."""
    shape = (len(linker.at_values), len(linker.tracks))
    values = {key: np.full(shape, np.nan) for key in _NUMBERS}
    values |= {key: np.full((*shape, linker.family.system.size), np.nan) for key in _RANGES}
    for column, track in enumerate(linker.tracks):
        for index in _alive(track):
            count = 0
            if index in track.found:
                _, label = track.found[index]
                count = linker.at_values[index].counts[label]
            low, high = intervals(np.array([count]), unknown[index], members, _CONFIDENCE).ravel()
            period, exponent, (minimum, maximum) = track.summary(index)

            values["fraction"][index, column] = count / members
            values["low"][index, column] = low
            values["high"][index, column] = high
            values["period"][index, column] = period
            values["exponent"][index, column] = exponent
            values["minimum"][index, column] = minimum
            values["maximum"][index, column] = maximum
    return values


def _alive(track: Track) -> set[int]:
    """The positions among the values at which the attractor exists."""
    return track.found.keys() | track.continued.keys()


def _birth(track: Track, axis: np.ndarray) -> Change:
    located, _ = track.changes
    first = min(_alive(track))
    return located or _unlocated(axis, first, first - 1)


def _death(track: Track, axis: np.ndarray) -> Change:
    _, located = track.changes
    last = max(_alive(track))
    return located or _unlocated(axis, last, last + 1)


def _unlocated(axis: np.ndarray, index: int, beyond: int) -> Change:
    """A change midway between two positions, or none if the second is off the axis."""
    if not 0 <= beyond < len(axis):
        return Change(value=np.nan, cause="")
    return Change(value=(axis[index] + axis[beyond]) / 2, cause="unlocated")
