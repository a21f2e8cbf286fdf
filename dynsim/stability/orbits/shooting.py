"""Newton's method for equilibria, and with multiple shooting for periodic orbits."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dynsim.core.system import ABSENT
from dynsim.stability.variational.propagator import Legs, Propagator

_SEGMENTS = 12
_MOST_ITERATIONS = 40
_LARGEST_DIVISOR = 512
_STANDING_SEGMENTS = 256
_SAME = 1e-6
"""Refined states this close, in units, are one state."""


class Unconverged(Exception):
    """Newton's method gave up. `residual` is the largest gap that it left, in natural units."""

    def __init__(self, residual: float) -> None:
        super().__init__(residual)
        self.residual = residual


class Loop(NamedTuple):
    """A closed orbit, or a guess at one: the states `nodes` at `times`, which run from 0 to below `period`."""

    nodes: np.ndarray
    times: np.ndarray
    period: float

    @classmethod
    def along(cls, propagator: Propagator, start: np.ndarray, period: float) -> "Loop":
        """The trajectory from `start`, as a guess."""
        return cls(start[None], np.zeros(1), period).resampled(propagator, period)

    @classmethod
    def standing(cls, propagator: Propagator, z: np.ndarray) -> "Loop":
        """A forced flow or a map at rest. Nothing would limit the steps there, so short segments catch any pulse."""
        period = propagator.traits.period
        count = round(period) if propagator.system.is_map else _STANDING_SEGMENTS
        return cls(np.tile(z, (count, 1)), np.arange(count) * (period / count), period)

    @property
    def end_times(self) -> np.ndarray:
        return np.append(self.times[1:], self.period)

    def legs(self, propagator: Propagator) -> Legs:
        return propagator.legs(self.nodes, self.times, self.end_times)

    def at(self, propagator: Propagator, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and slopes at `times`, each integrated from the node before it."""
        before = np.searchsorted(self.times, times, side="right") - 1
        return propagator.advance(self.nodes[before], self.times[before], times)

    def reversed(self) -> "Loop":
        """The same orbit, from the same start, of the flow that runs the other way."""
        return Loop(np.roll(self.nodes[::-1], 1, axis=0), self.period - self.end_times[::-1], self.period)

    def resampled(self, propagator: Propagator, period: float) -> "Loop":
        """Evenly spaced nodes on the first `period` of this trajectory."""
        count = max(_SEGMENTS, int(np.sum(self.times < period)))
        times = np.arange(count) * (period / count)
        times = np.unique(np.floor(times)) if propagator.system.is_map else times
        return Loop(self.at(propagator, times)[0], times, period)


def _accuracy(propagator: Propagator) -> float:
    return max(1e-9, 100 * propagator.settings.rtol)


def refine_equilibrium(propagator: Propagator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The equilibrium of an autonomous flow that Newton's method reaches from `z`, and its Jacobian."""
    present, units = z > ABSENT / 2, propagator.units
    z = z.copy()
    for _ in range(2 * _MOST_ITERATIONS):
        (rate,), (jacobian,) = propagator.linearise(z[None])
        if not (np.isfinite(rate).all() and np.isfinite(jacobian).all()):
            return None
        scaled = (jacobian * units / units[:, None])[np.ix_(present, present)]
        residual = (rate / units)[present]
        change = np.linalg.lstsq(scaled, -residual, rcond=1e-14)[0] if present.any() else residual
        size = np.abs(change).max(initial=0)
        z[present] += change * units[present] / max(1, size)
        rounding = 4 * np.finfo(float).eps * np.abs(z / units)[present].max(initial=0)
        if size < 1e-11 * max(1, np.abs((z - propagator.origin) / units)[present].max(initial=0)) + rounding:
            # A singular Jacobian also gives no change where the field is not zero.
            solved = np.abs(residual).max(initial=0) <= 1e-9 * np.abs(scaled).max(initial=0) * max(1, size * 1e11)
            return (z, propagator.linearise(z[None])[1][0]) if solved else None
    return None


def closed(propagator: Propagator, guess: Loop) -> Loop:
    """The periodic orbit near `guess`, with its least period. It may be a single point. Raises `Unconverged`."""
    loop = _converge(propagator, guess)
    while not (propagator.system.is_autonomous_flow and is_point(propagator, loop)):
        if (divisor := _divisor(propagator, loop)) == 1:
            break
        loop = _converge(propagator, loop.resampled(propagator, loop.period / divisor))
    return loop


def is_point(propagator: Propagator, loop: Loop) -> bool:
    """Whether the loop is an equilibrium or a fixed point in disguise."""
    return _extent(propagator, loop) < 100 * _accuracy(propagator)


def _extent(propagator: Propagator, loop: Loop) -> float:
    """How far the loop strays. If it goes round several times, evenly spaced nodes may all coincide."""
    uneven = loop.period * (np.arange(1, 8) * (np.sqrt(5) - 1) / 2 % 1)
    if propagator.system.is_map:
        uneven = np.append(np.floor(uneven), 1)
    return float(propagator.distance(np.vstack([loop.nodes, loop.at(propagator, uneven)[0]]), loop.nodes[0]).max())


def _divisor(propagator: Propagator, loop: Loop) -> int:
    """How many times the loop goes round its orbit."""
    if propagator.system.is_autonomous_flow:
        divisors = np.arange(1, _LARGEST_DIVISOR + 1)
    else:
        periods = round(loop.period / propagator.traits.period)
        divisors = np.flatnonzero(periods % np.arange(1, periods + 1) == 0) + 1
    states, _ = loop.at(propagator, loop.period / divisors)
    near = 100 * _accuracy(propagator) * np.clip(100 * _extent(propagator, loop), 1e-2, 1)
    for divisor in divisors[(propagator.distance(states, loop.nodes[0]) < near) & (divisors > 1)][::-1]:
        # The slow part of an orbit stays near any point on it, so the other nodes have to agree as well.
        misses = propagator.distance(
            loop.at(propagator, (loop.times + loop.period / divisor) % loop.period)[0], loop.nodes
        )
        if np.median(misses) < near and misses.max() < 100 * near:
            return int(divisor)
    return 1


def _converge(propagator: Propagator, loop: Loop) -> Loop:
    """Damped Newton iteration on all nodes at once, and on the period if no forcing fixes it."""
    if not np.isfinite(loop.nodes).all():
        raise Unconverged(np.inf)
    present, accuracy, first_period = loop.nodes[0] > ABSENT / 2, _accuracy(propagator), loop.period
    legs = loop.legs(propagator)
    gaps, slack = _gaps(propagator, loop, legs), 0.0
    for _ in range(_MOST_ITERATIONS):
        if not (np.isfinite(gaps).all() and np.isfinite(legs.matrices[:, present][:, :, present]).all()):
            break
        moves, stretch = _newton_step(propagator, loop, legs, gaps, present)
        size = max(np.abs(moves).max(), abs(stretch))
        if size < accuracy and np.abs(gaps).max() < accuracy:
            return _pinned_down(propagator, _moved(propagator, loop, moves, stretch), slack)
        damping = min(1.0, 1 / (size + 1e-300), 0.3 / (abs(stretch) + 1e-300))
        for _ in range(8):
            trial = _moved(propagator, loop, damping * moves, damping * stretch)
            trial_legs = trial.legs(propagator)
            trial_gaps = _gaps(propagator, trial, trial_legs)
            if np.linalg.norm(trial_gaps.clip(-1e100, 1e100)) < np.linalg.norm(gaps):
                break
            if np.abs(gaps).max() < accuracy / 10:  # closed to within the solver's noise
                return _pinned_down(propagator, loop, slack)
            damping /= 3
        else:
            break
        slack += damping * np.abs(moves).max() * (accuracy / 100 < np.abs(gaps).max() < 10 * accuracy)
        loop, legs, gaps = trial, trial_legs, trial_gaps
        if not first_period / 20 < loop.period < 20 * first_period:
            break
    raise Unconverged(float(np.nan_to_num(np.abs(gaps).max(), nan=np.inf)))


def _pinned_down(propagator: Propagator, loop: Loop, slack: float) -> Loop:
    """`loop`, unless it moved far, by `slack`, while it was all but closed.

    The gaps also vanish on the way to infinity, or to a weak focus. That is returned as the point which it is.
    """
    if not propagator.system.is_autonomous_flow and slack > 0.03:
        raise Unconverged(_accuracy(propagator))
    if propagator.system.is_autonomous_flow and slack and slack > 0.3 * _extent(propagator, loop):
        return Loop(loop.nodes[:1], np.zeros(1), 0.0)
    return loop


def _gaps(propagator: Propagator, loop: Loop, legs: Legs) -> np.ndarray:
    return propagator.system.shortest(legs.ends - np.roll(loop.nodes, -1, axis=0)) / propagator.units


def _moved(propagator: Propagator, loop: Loop, moves: np.ndarray, stretch: float) -> Loop:
    return Loop(loop.nodes + moves * propagator.units, loop.times * (1 + stretch), loop.period * (1 + stretch))


def _newton_step(
    propagator: Propagator, loop: Loop, legs: Legs, gaps: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, float]:
    """The change of the nodes, in units, and the relative change of the period.

    A least-squares solution serves a family of neutral orbits too: it moves to the nearest of them.
    """
    moves, units = np.zeros_like(gaps), propagator.units[present]
    if not present.any():
        return moves, 0.0
    blocks = legs.matrices[:, present][:, :, present] * units / units[:, None]
    matrix = scipy.linalg.block_diag(*blocks) - np.roll(np.eye(blocks.shape[0] * len(units)), len(units), axis=1)
    residual = gaps[:, present].ravel()
    if propagator.system.is_autonomous_flow:
        drifts = legs.slopes[:, present] / units * (loop.end_times - loop.times)[:, None]
        # The phase condition: taken together, the nodes do not slide along the orbit.
        phase = np.roll(drifts, 1, axis=0).ravel()
        phase = phase / (np.linalg.norm(phase) + 1e-300)
        matrix = np.block([[matrix, drifts.reshape(-1, 1)], [phase, 0]])
        residual = np.append(residual, 0)
    change = scipy.linalg.lstsq(matrix, -residual, cond=1e-11, lapack_driver="gelsy")[0]
    moves[:, present] = change[: len(blocks) * len(units)].reshape(len(blocks), -1)
    return moves, float(change[-1]) if propagator.system.is_autonomous_flow else 0.0


def same_orbit(propagator: Propagator, known: Loop, loop: Loop) -> bool:
    """Whether two converged loops are one orbit, whatever their phases."""
    if abs(known.period - loop.period) > 1e-5 * loop.period:
        return False
    # The first node is where a step ended, often in a fast phase that evenly spaced times would skip.
    phases = [0, len(loop.nodes) // 3, -1] if loop.period and propagator.system.is_autonomous_flow else [0]
    return any(_passes_through(propagator, known, node) for node in loop.nodes[phases])


def _passes_through(propagator: Propagator, loop: Loop, z: np.ndarray) -> bool:
    """Whether `z` is on the loop: at any phase, or for a forced system at a whole forcing period."""
    system, forcing = propagator.system, propagator.traits.period
    if not loop.period:
        nearest = loop.nodes
    elif not system.is_autonomous_flow:
        nearest, _ = loop.at(propagator, np.arange(round(loop.period / forcing)) * forcing)
    else:
        times = np.linspace(0, loop.period, 256, endpoint=False)
        times = times[np.argsort(propagator.distance(loop.at(propagator, times)[0], z))[:16]]
        for _ in range(8):
            nearest, slopes = loop.at(propagator, times % loop.period)
            if (propagator.distance(nearest, z) < _SAME).any():
                break
            offsets, slopes = system.shortest(z - nearest) / propagator.units, slopes / propagator.units
            shifts = (offsets * slopes).sum(axis=1) / (np.square(slopes).sum(axis=1) + 1e-300)
            times = times + np.clip(np.nan_to_num(shifts), -loop.period / 256, loop.period / 256)
    return bool((propagator.distance(nearest, z) < _SAME).any())
