"""Newton's method for equilibria, and with multiple shooting for periodic orbits."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dynsim.core.system import ABSENT
from dynsim.stability.variational import Legs, Propagator

_SEGMENTS = 12
_MOST_ITERATIONS = 40
_LARGEST_DIVISOR = 64


class Loop(NamedTuple):
    """A closed orbit, or a guess at one: the states `nodes` at `times`, which run from 0 to below `period`."""

    nodes: np.ndarray
    times: np.ndarray
    period: float

    @property
    def end_times(self) -> np.ndarray:
        return np.append(self.times[1:], self.period)

    def legs(self, propagator: Propagator) -> Legs:
        return propagator.legs(self.nodes, self.times, self.end_times)

    def at(self, propagator: Propagator, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and slopes at `times`, each integrated from the node before it."""
        before = np.searchsorted(self.times, times, side="right") - 1
        return propagator.advance(self.nodes[before], self.times[before], times)

    def resampled(self, propagator: Propagator, period: float) -> "Loop":
        """Evenly spaced nodes on the first `period` of this trajectory."""
        times = np.arange(_SEGMENTS) * (period / _SEGMENTS)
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
        if size < 1e-11 * max(1, np.abs(z / units)[present].max(initial=0)):
            # A singular Jacobian also gives no change where the field is not zero.
            solved = np.abs(residual).max(initial=0) <= 1e-9 * np.abs(scaled).max(initial=0) * max(1, size * 1e11)
            return (z, propagator.linearise(z[None])[1][0]) if solved else None
    return None


def refine_loop(propagator: Propagator, start: np.ndarray, period: float, *, backwards: bool = False) -> Loop | None:
    """The periodic orbit near the trajectory from `start`, with its least period. It may be a single point.

    A repelling orbit of a flow is better approached by the trajectory that runs `backwards` from `start`.
    """
    guess = Loop(start[None], np.zeros(1), period).resampled(propagator, period)
    if backwards:
        guess = guess._replace(nodes=propagator.advance(np.tile(start, (_SEGMENTS, 1)), period, guess.times)[0])
    loop = _converge(propagator, guess)
    while loop is not None and (divisor := _divisor(propagator, loop)) > 1:
        if propagator.system.is_autonomous_flow and is_point(propagator, loop):
            break
        shorter = _converge(propagator, loop.resampled(propagator, loop.period / divisor))
        if shorter is None:
            break
        loop = shorter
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
    # The slow part of an orbit stays near any point on it, so a second phase has to agree as well.
    middle = len(loop.times) // 2
    shifted, _ = loop.at(propagator, (loop.times[middle] + loop.period / divisors) % loop.period)
    misses = np.maximum(propagator.distance(states, loop.nodes[0]), propagator.distance(shifted, loop.nodes[middle]))
    extent = np.clip(100 * _extent(propagator, loop), 1e-2, 1)
    return int(divisors[misses < 100 * _accuracy(propagator) * extent].max(initial=1))


def _converge(propagator: Propagator, loop: Loop) -> Loop | None:
    """Damped Newton iteration on all nodes at once, and on the period if no forcing fixes it."""
    if not np.isfinite(loop.nodes).all():
        return None
    present, accuracy, first_period = loop.nodes[0] > ABSENT / 2, _accuracy(propagator), loop.period
    legs = loop.legs(propagator)
    gaps = _gaps(propagator, loop, legs)
    for _ in range(_MOST_ITERATIONS):
        if not (np.isfinite(gaps).all() and np.isfinite(legs.matrices[:, present][:, :, present]).all()):
            return None
        moves, stretch = _newton_step(propagator, loop, legs, gaps, present)
        size = max(np.abs(moves).max(), abs(stretch))
        if size < accuracy and np.abs(gaps).max() < accuracy:
            return _moved(propagator, loop, moves, stretch)
        damping = min(1.0, 1 / (size + 1e-300), 0.3 / (abs(stretch) + 1e-300))
        for _ in range(8):
            trial = _moved(propagator, loop, damping * moves, damping * stretch)
            trial_legs = trial.legs(propagator)
            trial_gaps = _gaps(propagator, trial, trial_legs)
            if np.linalg.norm(trial_gaps) < np.linalg.norm(gaps):
                break
            if np.abs(gaps).max() < accuracy / 10:  # closed to within the solver's noise
                return loop
            damping /= 3
        else:
            return None
        loop, legs, gaps = trial, trial_legs, trial_gaps
        if not first_period / 20 < loop.period < 20 * first_period:
            return None
    return None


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
