"""Growing one branch of a saddle's manifold, as a trajectory of a flow or by iterating a map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynsim.core.errors import warn
from dynsim.core.regions import Region
from dynsim.core.system import System
from dynsim.numerics.newton import Matrices, Rows, newton, truncated_inverse
from dynsim.stability.orbits.recurrence import Path
from dynsim.stability.variational.derivatives import derivatives
from dynsim.stability.variational.propagator import Propagator

_SPACING = 1 / 400
"""The longest gap between a curve's points, in widths of the box."""
_MOST_POINTS = 100_000
_FURTHER_LEVELS = (24, 192, 1536)
UNFINISHED = "A branch of a manifold moves so slowly that it ends before its `length`."


def along_path(propagator: Propagator, region: Region, path: Path, way: int) -> np.ndarray:
    """A trajectory in ordinary values, with its steps divided. The path of a reversed flow has the `way` -1."""
    system = region.system
    ends = system.to_values(path.z)
    gaps = np.linalg.norm(np.diff(ends, axis=0) / region.widths, axis=1)
    near = np.minimum(region.distance(ends[:-1]), region.distance(ends[1:])) < 0.1
    pieces = np.where(near, np.ceil(np.clip(gaps / _SPACING, 1, 200)), 1).astype(int)
    steps = np.repeat(np.arange(len(pieces)), pieces)
    fractions = (np.arange(len(steps)) - (np.cumsum(pieces) - pieces)[steps]) / pieces[steps]
    z = propagator.advance(path.z[steps], 0.0, way * fractions * np.diff(path.t)[steps])[0]
    return np.vstack([system.to_values(z), ends[-1:]])


def trimmed(region: Region, points: np.ndarray, length: float) -> np.ndarray:
    """The first `length` of a curve inside the region, with one point beyond each exit and none at rest."""
    inside = region.distance(points) < 1e-9
    points = np.where(np.convolve(inside, [1, 1, 1])[1:-1, None] > 0, points, np.nan)
    travelled = np.append(0, np.cumsum(np.nan_to_num(_gaps(region, points)) * (inside[1:] & inside[:-1])))
    moved = np.append(True, ~(_gaps(region, points) < 1e-12))
    return points[moved & (travelled <= length)]


def is_complete(region: Region, points: np.ndarray, late: int, length: float) -> bool:
    """Whether a branch is long enough, or from the point `late` on is outside the region or at rest."""
    inside = region.distance(points) < 1e-9
    gaps = np.nan_to_num(_gaps(region, points)) * (inside[1:] & inside[:-1])
    return bool(gaps.sum() >= 0.99 * length or gaps[late:].sum() <= 1e-4 * gaps.sum())


def _gaps(region: Region, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(region.system.shortest(np.diff(points, axis=0)) / region.widths, axis=1)


def by_iteration(
    region: Region,
    image: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    offset: np.ndarray,
    log_stretch: float,
    length: float,
) -> np.ndarray:
    """The branch that leaves `start` along the tiny `offset`, where each level stretches it by exp(`log_stretch`).

    `image(points, levels)` iterates. The point with the parameter n + f is the image, after n levels, of the
    one at exp(f × log_stretch) offsets. So no point is interpolated, and gaps are halved in the parameter.
    """

    def at(parameters: np.ndarray) -> np.ndarray:
        levels, fractions = np.divmod(parameters, 1)
        # A long first level would start beyond the range in which the manifold is straight.
        points = start + np.exp((fractions[:, None] - 1) * log_stretch) * offset
        return image(points, levels.astype(int))

    for further in _FURTHER_LEVELS:
        levels = int(np.ceil(16 / log_stretch) + further)
        parameters, points, breaks = _resolved(region, at, levels, length)
        if len(points) > _MOST_POINTS // 2 or is_complete(
            region, points, int(np.searchsorted(parameters, levels - further / 4)), length
        ):
            break
    else:
        warn(UNFINISHED)
    return np.insert(points, breaks, np.nan, axis=0)


def _resolved(
    region: Region, at: Callable[[np.ndarray], np.ndarray], levels: int, length: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters and points of a branch over so many levels, and the places where it is broken."""
    parameters = np.linspace(0, levels, min(32 * levels, 2048), endpoint=False)
    points = at(parameters)
    while True:
        distances = region.distance(points)
        gaps = _gaps(region, points)
        nearer = np.fmin(distances[1:], distances[:-1])
        farther = np.maximum(distances[1:], distances[:-1])
        # A chord is shorter than its arc, so nothing that is wanted is cut off.
        count = np.searchsorted(np.cumsum(np.where(farther == 0, gaps, 0)), length) + 1
        coarse = (nearer < 100) & ~(gaps <= _SPACING + nearer / 2)
        parameters = parameters[: count + 1]
        points = points[: count + 1]
        coarse = coarse[:count]
        divided = np.flatnonzero(coarse & (np.diff(parameters) > 1e-11))
        if not len(divided) or len(points) + len(divided) > _MOST_POINTS:
            return parameters, points, np.flatnonzero(coarse) + 1
        middles = (parameters[divided] + parameters[divided + 1]) / 2
        parameters = np.insert(parameters, divided + 1, middles)
        points = np.insert(points, divided + 1, at(middles), axis=0)


@dataclass(frozen=True)
class Preimages:
    """The states that a map sends to `targets` at the time `t`. Of several, Newton's method takes a near one."""

    system: System
    params: dict[str, np.ndarray]
    scales: np.ndarray
    t: float
    targets: Rows

    def near(self, guess: np.ndarray) -> Rows:
        ends = newton(self, np.tile(guess, (len(self.targets), 1)), 1e-13, 30)
        reached = ends.residual <= 1e-9 * (1 + np.abs(self.targets / self.scales).max(axis=1))
        return np.where(reached[:, None] & ~(np.array(self.system.logarithmic) & (ends.x < 0)), ends.x, np.nan)

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        values, jacobians = derivatives(self.system, self.t, x, self.params, {}, per_capita=np.zeros(1, bool))
        return self.system.shortest(
            values - self.targets[members]
        ) / self.scales, jacobians * self.scales / self.scales[:, None]

    def inverted(self, matrices: Matrices) -> Matrices:
        return truncated_inverse(matrices, 1e-13)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        return x + damping[:, None] * steps * self.scales
