"""Guessing a period from where a trajectory comes back to itself."""

from typing import NamedTuple

import numpy as np

from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import StepRecorder
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.numerics.roots import plane_crossing

_FARTHEST = 1e50
"""In scales. A path that has flown this far does not return, and its distances would soon overflow."""
_HUGE = 1e200
"""Larger differences are cut to this, so that weighting them cannot overflow."""
_LEAST_SPREAD = 1e-3
"""In scales. One point per period may all lie at a fixed point, and then their spread is no yardstick."""
_TINY = 1e-300
"""Keeps a distance of zero from dividing."""
_NEARLY_BEST = 3
"""A return that misses by at most this many times the least miss is as good, and the earliest is preferred."""
_CLOSE_MISS = 1e-3
"""A return that misses by less is close enough for Newton's method, however much better a later one is."""
_NEGLIGIBLE_MISS = 1e-6
"""Misses that differ by less are told apart only by the interpolant's error."""
_ROUGH_MISS = 0.5
"""A return that misses by less has at least come most of the way back."""
_CROSSING_ITERATIONS = 4
"""Newton steps on a step's cubic. From the chord, they leave far less error than the cubic has."""


class Path(NamedTuple):
    """The recorded steps of one member."""

    t: np.ndarray
    z: np.ndarray
    slope: np.ndarray

    def reversed(self) -> "Path":
        return Path(t=-self.t[::-1], z=self.z[::-1], slope=-self.slope[::-1])


class Return(NamedTuple):
    time: float
    miss: float
    """The distance from the first point, as a share of the farthest that the path had gone."""


class _Passages(NamedTuple):
    """Where a path could close."""

    times: np.ndarray
    """Since its first point."""
    distances: np.ndarray
    """From that point."""
    steps: np.ndarray
    """The number of the point before each."""


def paths(
    system: System, settings: Settings, params: dict[str, np.ndarray], z: np.ndarray, skip: int, count: int
) -> list[Path]:
    """The ends of the steps along some trajectories.

    Args:
        system: The equations.
        settings: The solver's.
        params: The parameters, which all trajectories share.
        z: A start at t = 0 in each row.
        skip: The steps that pass before the first point.
        count: The most points. A trajectory that ends early has fewer.
    """
    task = Task(
        equations=Equations(system),
        observer=StepRecorder(system),
        settings=settings,
        params=params,
        observed={"skip": skip, "count": count},
        slots=count,
    )
    reports, records, _ = task.collect(Member(t=np.zeros(len(z)), z=z))
    kept = [rows[: int(found)] for rows, found in zip(records, reports["found"], strict=True)]
    slopes_begin = 1 + system.size
    return [Path(t=rows[:, 0], z=rows[:, 1:slopes_begin], slope=rows[:, slopes_begin:]) for rows in kept]


def returns(system: System, path: Path, weights: np.ndarray) -> list[Return]:
    """The likeliest periods of a path through its first point, best first.

    Args:
        system: The equations.
        path: The trajectory.
        weights: The reciprocal of each coordinate's scale, or 0 for one that does not count.
    """
    path = _before_flight(path, weights)
    offsets = system.shortest(path.z - path.z[0]) * weights
    distances = np.linalg.norm(offsets, axis=1)
    farthest = np.maximum.accumulate(distances)
    if system.is_autonomous_flow:
        passages = _plane_passages(path, offsets, weights)
        times = passages.times
        misses = passages.distances / (farthest[passages.steps] + _TINY)
    else:
        times = path.t[1:] - path.t[0]
        misses = distances[1:] / (farthest[-1] + _LEAST_SPREAD)
    if not len(times):
        return []

    first_close = int(np.argmax(misses <= max(_NEARLY_BEST * misses.min(), _CLOSE_MISS)))
    first_best = int(np.argmax(misses <= _NEARLY_BEST * misses.min() + _NEGLIGIBLE_MISS))
    doubled = int(np.abs(times - 2 * times[first_close]).argmin())
    first_rough = int(np.argmax(misses < _ROUGH_MISS))
    order = dict.fromkeys([first_close, first_best, doubled, first_rough, 0])
    return [Return(time=float(times[index]), miss=float(misses[index])) for index in order]


def _before_flight(path: Path, weights: np.ndarray) -> Path:
    """The part of a path before it has gone too far to return."""
    has_flown = np.abs(path.z - path.z[0]).clip(max=_HUGE) @ weights > _FARTHEST
    count = int(np.argmax(np.append(has_flown, True)))
    return Path(t=path.t[:count], z=path.z[:count], slope=path.slope[:count])


def _plane_passages(path: Path, offsets: np.ndarray, weights: np.ndarray) -> _Passages:
    """Where the path passes the plane across the flow at its first point, in the direction of that flow."""
    slopes = path.slope * weights
    normal = slopes[0]
    changes = np.diff(path.z, axis=0) * weights
    heights = offsets[:-1] @ normal
    steps = np.flatnonzero((heights < 0) & (heights + changes @ normal >= 0))

    h = np.diff(path.t)[steps]
    crossing = plane_crossing(
        offset=(offsets[steps] + changes[steps]).T,
        change=changes[steps].T,
        first_slope=h * slopes[steps].T,
        last_slope=h * slopes[steps + 1].T,
        normal=normal[:, None],
        iterations=_CROSSING_ITERATIONS,
    )
    return _Passages(
        times=path.t[steps] + crossing.fraction * h - path.t[0],
        distances=np.linalg.norm(crossing.offset, axis=0),
        steps=steps,
    )
