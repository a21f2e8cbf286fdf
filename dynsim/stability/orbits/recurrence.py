"""Guessing a period from where a trajectory comes back to itself."""

from typing import NamedTuple

import numpy as np

from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import StepRecorder
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.numerics.hermite import hermite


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


def paths(
    system: System, settings: Settings, params: dict[str, np.ndarray], z: np.ndarray, skip: int, count: int
) -> list[Path]:
    """Up to `count` points of each trajectory from `z` after `skip` steps: fewer if it ends early."""
    task = Task(
        equations=Equations(system),
        observer=StepRecorder(system),
        settings=settings,
        params=params,
        observed={"skip": skip, "count": count},
        slots=count,
    )
    reports, records, _ = task.collect(Member(np.zeros(len(z)), z))
    kept = (rows[: int(found)] for rows, found in zip(records, reports["found"], strict=True))
    return [Path(rows[:, 0], *np.split(rows[:, 1:], 2, axis=1)) for rows in kept]


def returns(system: System, path: Path, weights: np.ndarray) -> list[Return]:
    """The likeliest periods of a path through its first point, best first. `weights` scale the coordinates."""
    # A path that has flown this far does not return, and its distances would overflow.
    count = int(np.argmax(np.append(np.abs(path.z - path.z[0]).clip(max=1e200) @ weights > 1e50, True)))
    path = Path(*(values[:count] for values in path))
    offsets = system.shortest(path.z - path.z[0]) * weights
    reach = np.maximum.accumulate(np.linalg.norm(offsets, axis=1))
    if system.is_autonomous_flow:
        times, misses, steps = _plane_passages(path, offsets, weights)
    else:
        steps = np.arange(1, len(path.t))
        times = path.t[1:] - path.t[0]
        misses = np.linalg.norm(offsets[1:], axis=1)
    if not len(times):
        return []
    # One point per period may all lie at a fixed point, and then their spread is no yardstick.
    misses = misses / (reach[steps] + 1e-300 if system.is_autonomous_flow else reach[-1] + 1e-3)
    first_close = int(np.argmax(misses <= max(3 * misses.min(), 1e-3)))
    doubled = int(np.abs(times - 2 * times[first_close]).argmin())
    first_best = int(np.argmax(misses <= 3 * misses.min() + 1e-6))
    order = dict.fromkeys([first_close, first_best, doubled, int(np.argmax(misses < 0.5)), 0])
    return [Return(float(times[index]), float(misses[index])) for index in order]


def _plane_passages(path: Path, offsets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """When, how far off, and in which steps the path passes the plane across the flow at its first point."""
    slopes = path.slope * weights
    changes = np.diff(path.z, axis=0) * weights
    heights = offsets[:-1] @ slopes[0]
    steps = np.flatnonzero((heights < 0) & (heights + changes @ slopes[0] >= 0))
    h = np.diff(path.t)[steps, None]
    cubic = hermite(offsets[steps], changes[steps], h * slopes[steps], h * slopes[steps + 1])
    fraction = np.full_like(h, 0.5)
    half = 0.25
    for _ in range(30):
        fraction = fraction - half * np.sign(cubic.at(fraction) @ slopes[0])[:, None]
        half = half / 2
    return path.t[steps] + (fraction * h)[:, 0] - path.t[0], np.linalg.norm(cubic.at(fraction), axis=1), steps
