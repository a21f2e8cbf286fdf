"""Growing one branch of a saddle's manifold, as a trajectory of a flow or by iterating a map.

Lengths and distances are in widths of the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.core.errors import warn
from dynsim.core.messages import Message, either, option
from dynsim.core.regions import Region
from dynsim.core.system import System
from dynsim.stability.orbits.recurrence import Path, paths
from dynsim.stability.variational.propagator import Propagator

_SPACING = 1 / 400
"""The longest chord between a curve's points: a pixel or two of an ordinary picture."""
_ON_EDGE = 1e-9
"""A point this near the box is inside, as a branch along its edge is up to rounding."""
_STANDSTILL = 1e-12
"""A shorter chord is rounding noise at an equilibrium."""
_ENOUGH_LENGTH = 0.99
"""The share of the wanted length that completes a branch. The last chord may have been cut off."""
_NEGLIGIBLE_GROWTH = 1e-4
"""A branch has ended if its last quarter adds less than this share to its length."""

_RECORDED_STEPS = (8192, 131_072)
"""Of a flow's branch. The larger budget is spent only on one that the smaller leaves incomplete."""
_ATTEMPTS_PER_STEP = 4
"""The attempts allowed for each recorded step, since some are rejected."""
_NEAR_BOX = 0.1
"""A step with an end this near the box may pass through it, and so is divided."""
_MOST_PIECES = 200
"""Of one step. At `_SPACING` they cover half the box."""

_LOG_STRETCH_TO_BOX = 16
"""A stretch of e^16, or 9e6, takes a branch from its offset at the saddle to beyond the size of the box."""
_FURTHER_LEVELS = (24, 192, 1536)
"""The levels after that. Each budget is spent only on a branch that the one before leaves incomplete."""
_FIRST_POINTS_PER_LEVEL = 32
"""Before any chord is halved. They must be enough not to miss a whole fold."""
_MOST_FIRST_POINTS = 2048
"""The same for all levels together, since most of a long budget may lie beyond the wanted length."""
_MOST_POINTS = 100_000
"""Of one branch. A tangle would otherwise be refined without end."""
_FAR_AWAY = 100
"""A chord this far from the box is never halved."""
_FINEST_PARAMETER_STEP = 1e-11
"""In levels. A chord that is still long at this step is a jump, and the curve is broken there."""

_UNFINISHED = Message("A branch of a manifold moves so slowly that it ends before its ", option("length"), ".")


def trimmed(region: Region, points: np.ndarray, length: float) -> np.ndarray:
    """The first `length` of a curve inside the region, with one point beyond each exit and none at a standstill."""
    is_inside = _is_inside(region, points)
    is_or_adjoins_inside = np.convolve(is_inside, [1, 1, 1])[1:-1] > 0
    points = np.where(is_or_adjoins_inside[:, None], points, np.nan)

    travelled = np.append(0, np.cumsum(_chords_inside(region, points, is_inside)))
    has_moved = np.append(True, ~(_chords(region, points) < _STANDSTILL))
    return points[has_moved & (travelled <= length)]


def _is_complete(region: Region, points: np.ndarray, last_quarter: int, length: float) -> bool:
    """Whether a branch is long enough, or from the point `last_quarter` on is outside the region or stands still."""
    chords = _chords_inside(region, points, _is_inside(region, points))
    total = chords.sum()
    return bool(total >= _ENOUGH_LENGTH * length or chords[last_quarter:].sum() <= _NEGLIGIBLE_GROWTH * total)


def _is_inside(region: Region, points: np.ndarray) -> np.ndarray:
    return region.distance(points) < _ON_EDGE


def _chords(region: Region, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(region.system.shortest(np.diff(points, axis=0)) / region.widths, axis=1)


def _chords_inside(region: Region, points: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """The chords' lengths, with 0 for those that have an end outside."""
    return np.nan_to_num(_chords(region, points)) * (is_inside[1:] & is_inside[:-1])


def by_integration(
    region: Region, propagator: Propagator, system: System, start: np.ndarray, *, direction: int, length: float
) -> np.ndarray:
    """The branch of an unforced flow, as a trajectory.

    Args:
        region: Where the branch is wanted.
        propagator: That of the flow itself.
        system: The flow, reversed for a stable branch.
        start: A state on the branch, beside the saddle.
        direction: 1 for an unstable branch and -1 for a stable one.
        length: How much of it is wanted.
    """
    z = system.to_coordinates(start)[None]
    for steps in _RECORDED_STEPS:
        settings = propagator.settings.with_steps(_ATTEMPTS_PER_STEP * steps)
        (path,) = paths(system, settings, propagator.params, z, 0, steps)
        has_ended = len(path.t) < steps
        if has_ended or _is_complete(region, system.to_values(path.z), 3 * steps // 4, length):
            break
    else:
        implicit = either(python="solver=diffrax.Kvaerno5()", shell="--solver Kvaerno5")
        warn(_UNFINISHED, Message("If the model is stiff, try ", implicit, "."))
    return _subdivided(region, propagator, path, direction)


def _subdivided(region: Region, propagator: Propagator, path: Path, direction: int) -> np.ndarray:
    """A trajectory in ordinary values, with points inside its long steps."""
    system = region.system
    ends = system.to_values(path.z)
    chords = np.linalg.norm(np.diff(ends, axis=0) / region.widths, axis=1)
    is_near = np.minimum(region.distance(ends[:-1]), region.distance(ends[1:])) < _NEAR_BOX
    pieces = np.where(is_near, np.ceil(np.clip(chords / _SPACING, 1, _MOST_PIECES)), 1).astype(int)

    steps = np.repeat(np.arange(len(pieces)), pieces)
    first_pieces = np.cumsum(pieces) - pieces
    fractions = (np.arange(len(steps)) - first_pieces[steps]) / pieces[steps]
    z, _ = propagator.advance(path.z[steps], 0.0, direction * fractions * np.diff(path.t)[steps])
    return np.vstack([system.to_values(z), ends[-1:]])


class _ResolvedBranch(NamedTuple):
    parameters: np.ndarray
    points: np.ndarray
    breaks: np.ndarray
    """The indices of the points before which the curve is broken."""


def by_iteration(
    region: Region,
    images: Callable[[np.ndarray, np.ndarray], np.ndarray],
    saddle: np.ndarray,
    offset: np.ndarray,
    *,
    log_stretch: float,
    length: float,
) -> np.ndarray:
    """The branch of a map, as the images of a fundamental domain. A level is the iterates that map it to itself.

    The point with the parameter n + f is the image, after n levels, of the one at exp((f - 1) × log_stretch) offsets
    from the saddle. So no point is interpolated, and chords are halved in the parameter.

    Args:
        region: Where the branch is wanted.
        images: Of rows of points, each after its own number of levels.
        saddle: Where the branch begins.
        offset: A tiny step along it.
        log_stretch: The logarithm of the factor by which each level stretches it there.
        length: How much of it is wanted.
    """

    def at(parameters: np.ndarray) -> np.ndarray:
        levels, fractions = np.divmod(parameters, 1)
        # The first level ends at the offset. Beginning there, a long one would leave the range that is straight.
        points = saddle + np.exp((fractions[:, None] - 1) * log_stretch) * offset
        return images(points, levels.astype(int))

    for further in _FURTHER_LEVELS:
        levels = int(np.ceil(_LOG_STRETCH_TO_BOX / log_stretch) + further)
        branch = _resolved(region, at, levels, length)
        last_quarter = int(np.searchsorted(branch.parameters, levels - further / 4))
        if len(branch.points) > _MOST_POINTS // 2 or _is_complete(region, branch.points, last_quarter, length):
            break
    else:
        warn(_UNFINISHED)
    return np.insert(branch.points, branch.breaks, np.nan, axis=0)


def _resolved(region: Region, at: Callable[[np.ndarray], np.ndarray], levels: int, length: float) -> _ResolvedBranch:
    """A branch over so many levels, with its long chords halved until none is left."""
    parameters = np.linspace(0, levels, min(_FIRST_POINTS_PER_LEVEL * levels, _MOST_FIRST_POINTS), endpoint=False)
    points = at(parameters)
    while True:
        distances = region.distance(points)
        chords = _chords(region, points)
        nearer = np.fmin(distances[1:], distances[:-1])
        farther = np.maximum(distances[1:], distances[:-1])
        is_coarse = (nearer < _FAR_AWAY) & ~(chords <= _SPACING + nearer / 2)

        # A chord is shorter than its arc, so nothing that is wanted is cut off.
        count = np.searchsorted(np.cumsum(np.where(farther == 0, chords, 0)), length) + 1
        parameters = parameters[: count + 1]
        points = points[: count + 1]
        is_coarse = is_coarse[:count]

        halved = np.flatnonzero(is_coarse & (np.diff(parameters) > _FINEST_PARAMETER_STEP))
        if not len(halved) or len(points) + len(halved) > _MOST_POINTS:
            return _ResolvedBranch(parameters=parameters, points=points, breaks=np.flatnonzero(is_coarse) + 1)
        middles = (parameters[halved] + parameters[halved + 1]) / 2
        parameters = np.insert(parameters, halved + 1, middles)
        points = np.insert(points, halved + 1, at(middles), axis=0)
