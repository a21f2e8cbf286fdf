"""Newton's method for equilibria, and with multiple shooting for periodic orbits."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dynsim.core.system import is_present
from dynsim.stability.variational.propagator import Propagator, Segments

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


class ShootingMesh(NamedTuple):
    """A closed orbit, or a guess at one: the states `nodes` at `times`, which run from 0 to below `period`."""

    nodes: np.ndarray
    times: np.ndarray
    period: float

    @classmethod
    def along(cls, propagator: Propagator, start: np.ndarray, period: float) -> "ShootingMesh":
        """The trajectory from `start`, as a guess."""
        return cls(nodes=start[None], times=np.zeros(1), period=period).resampled(propagator, period)

    @classmethod
    def standing(cls, propagator: Propagator, z: np.ndarray) -> "ShootingMesh":
        """A forced flow or a map at rest. Nothing would limit the steps there, so short segments catch any pulse."""
        period = propagator.traits.period
        count = round(period) if propagator.system.is_map else _STANDING_SEGMENTS
        return cls(nodes=np.tile(z, (count, 1)), times=np.arange(count) * (period / count), period=period)

    @property
    def end_times(self) -> np.ndarray:
        return np.append(self.times[1:], self.period)

    def segments(self, propagator: Propagator) -> Segments:
        return propagator.segments(self.nodes, self.times, self.end_times)

    def at(self, propagator: Propagator, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and slopes at `times`, each integrated from the node before it."""
        before = np.searchsorted(self.times, times, side="right") - 1
        return propagator.advance(self.nodes[before], self.times[before], times)

    def reversed(self) -> "ShootingMesh":
        """The same orbit, from the same start, of the flow that runs the other way."""
        return ShootingMesh(
            nodes=np.roll(self.nodes[::-1], 1, axis=0), times=self.period - self.end_times[::-1], period=self.period
        )

    def resampled(self, propagator: Propagator, period: float) -> "ShootingMesh":
        """Evenly spaced nodes on the first `period` of this trajectory."""
        count = max(_SEGMENTS, int(np.sum(self.times < period)))
        times = np.arange(count) * (period / count)
        times = np.unique(np.floor(times)) if propagator.system.is_map else times
        return ShootingMesh(nodes=self.at(propagator, times)[0], times=times, period=period)


def _accuracy(propagator: Propagator) -> float:
    return max(1e-9, 100 * propagator.settings.rtol)


def refine_equilibrium(propagator: Propagator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The equilibrium of an autonomous flow that Newton's method reaches from `z`, and its Jacobian."""
    present = is_present(z)
    scales = propagator.scales
    z = z.copy()
    for _ in range(2 * _MOST_ITERATIONS):
        (rate,), (jacobian,) = propagator.linearise(z[None])
        if not (np.isfinite(rate).all() and np.isfinite(jacobian).all()):
            return None
        scaled = (jacobian * scales / scales[:, None])[np.ix_(present, present)]
        residual = (rate / scales)[present]
        change = np.linalg.lstsq(scaled, -residual, rcond=1e-14)[0] if present.any() else residual
        size = np.abs(change).max(initial=0)
        z[present] += change * scales[present] / max(1, size)
        rounding = 4 * np.finfo(float).eps * np.abs(z / scales)[present].max(initial=0)
        if size < 1e-11 * max(1, np.abs((z - propagator.origin) / scales)[present].max(initial=0)) + rounding:
            # A singular Jacobian also gives no change where the field is not zero.
            solved = np.abs(residual).max(initial=0) <= 1e-9 * np.abs(scaled).max(initial=0) * max(1, size * 1e11)
            return (z, propagator.linearise(z[None])[1][0]) if solved else None
    return None


def closed(propagator: Propagator, guess: ShootingMesh) -> ShootingMesh:
    """The periodic orbit near `guess`, with its least period. It may be a single point. Raises `Unconverged`."""
    mesh = _converge(propagator, guess)
    while not (propagator.system.is_autonomous_flow and is_point(propagator, mesh)):
        if (divisor := _divisor(propagator, mesh)) == 1:
            break
        mesh = _converge(propagator, mesh.resampled(propagator, mesh.period / divisor))
    return mesh


def is_point(propagator: Propagator, mesh: ShootingMesh) -> bool:
    """Whether the loop is an equilibrium or a fixed point in disguise."""
    return _extent(propagator, mesh) < 100 * _accuracy(propagator)


def _extent(propagator: Propagator, mesh: ShootingMesh) -> float:
    """How far the loop strays. If it goes round several times, evenly spaced nodes may all coincide."""
    uneven = mesh.period * (np.arange(1, 8) * (np.sqrt(5) - 1) / 2 % 1)
    if propagator.system.is_map:
        uneven = np.append(np.floor(uneven), 1)
    return float(propagator.distance(np.vstack([mesh.nodes, mesh.at(propagator, uneven)[0]]), mesh.nodes[0]).max())


def _divisor(propagator: Propagator, mesh: ShootingMesh) -> int:
    """How many times the loop goes round its orbit."""
    if propagator.system.is_autonomous_flow:
        divisors = np.arange(1, _LARGEST_DIVISOR + 1)
    else:
        periods = round(mesh.period / propagator.traits.period)
        divisors = np.flatnonzero(periods % np.arange(1, periods + 1) == 0) + 1
    states, _ = mesh.at(propagator, mesh.period / divisors)
    near = 100 * _accuracy(propagator) * np.clip(100 * _extent(propagator, mesh), 1e-2, 1)
    for divisor in divisors[(propagator.distance(states, mesh.nodes[0]) < near) & (divisors > 1)][::-1]:
        # The slow part of an orbit stays near any point on it, so the other nodes have to agree as well.
        misses = propagator.distance(
            mesh.at(propagator, (mesh.times + mesh.period / divisor) % mesh.period)[0], mesh.nodes
        )
        if np.median(misses) < near and misses.max() < 100 * near:
            return int(divisor)
    return 1


def _converge(propagator: Propagator, mesh: ShootingMesh) -> ShootingMesh:
    """Damped Newton iteration on all nodes at once, and on the period if no forcing fixes it."""
    if not np.isfinite(mesh.nodes).all():
        raise Unconverged(np.inf)
    present = is_present(mesh.nodes[0])
    accuracy = _accuracy(propagator)
    first_period = mesh.period
    segments = mesh.segments(propagator)
    gaps = _gaps(propagator, mesh, segments)
    slack = 0.0
    for _ in range(_MOST_ITERATIONS):
        if not (np.isfinite(gaps).all() and np.isfinite(segments.matrices[:, present][:, :, present]).all()):
            break
        moves, stretch = _newton_step(propagator, mesh, segments, gaps, present)
        size = max(np.abs(moves).max(), abs(stretch))
        if size < accuracy and np.abs(gaps).max() < accuracy:
            return _pinned_down(propagator, _moved(propagator, mesh, moves, stretch), slack)
        damping = min(1.0, 1 / (size + 1e-300), 0.3 / (abs(stretch) + 1e-300))
        for _ in range(8):
            trial = _moved(propagator, mesh, damping * moves, damping * stretch)
            trial_legs = trial.segments(propagator)
            trial_gaps = _gaps(propagator, trial, trial_legs)
            if np.linalg.norm(trial_gaps.clip(-1e100, 1e100)) < np.linalg.norm(gaps):
                break
            if np.abs(gaps).max() < accuracy / 10:  # closed to within the solver's noise
                return _pinned_down(propagator, mesh, slack)
            damping /= 3
        else:
            break
        slack += damping * np.abs(moves).max() * (accuracy / 100 < np.abs(gaps).max() < 10 * accuracy)
        mesh = trial
        segments = trial_legs
        gaps = trial_gaps
        if not first_period / 20 < mesh.period < 20 * first_period:
            break
    raise Unconverged(float(np.nan_to_num(np.abs(gaps).max(), nan=np.inf)))


def _pinned_down(propagator: Propagator, mesh: ShootingMesh, slack: float) -> ShootingMesh:
    """`mesh`, unless it moved far, by `slack`, while it was all but closed.

    The gaps also vanish on the way to infinity, or to a weak focus. That is returned as the point which it is.
    """
    if not propagator.system.is_autonomous_flow and slack > 0.03:
        raise Unconverged(_accuracy(propagator))
    if propagator.system.is_autonomous_flow and slack and slack > 0.3 * _extent(propagator, mesh):
        return ShootingMesh(nodes=mesh.nodes[:1], times=np.zeros(1), period=0.0)
    return mesh


def _gaps(propagator: Propagator, mesh: ShootingMesh, segments: Segments) -> np.ndarray:
    return propagator.system.shortest(segments.ends - np.roll(mesh.nodes, -1, axis=0)) / propagator.scales


def _moved(propagator: Propagator, mesh: ShootingMesh, moves: np.ndarray, stretch: float) -> ShootingMesh:
    return ShootingMesh(
        nodes=mesh.nodes + moves * propagator.scales,
        times=mesh.times * (1 + stretch),
        period=mesh.period * (1 + stretch),
    )


def _newton_step(
    propagator: Propagator, mesh: ShootingMesh, segments: Segments, gaps: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, float]:
    """The change of the nodes, in units, and the relative change of the period.

    A least-squares solution serves a family of neutral orbits too: it moves to the nearest of them.
    """
    moves = np.zeros_like(gaps)
    scales = propagator.scales[present]
    if not present.any():
        return moves, 0.0
    blocks = segments.matrices[:, present][:, :, present] * scales / scales[:, None]
    matrix = scipy.linalg.block_diag(*blocks) - np.roll(np.eye(blocks.shape[0] * len(scales)), len(scales), axis=1)
    residual = gaps[:, present].ravel()
    if propagator.system.is_autonomous_flow:
        drifts = segments.slopes[:, present] / scales * (mesh.end_times - mesh.times)[:, None]
        # The phase condition: taken together, the nodes do not slide along the orbit.
        phase = np.roll(drifts, 1, axis=0).ravel()
        phase = phase / (np.linalg.norm(phase) + 1e-300)
        matrix = np.block([[matrix, drifts.reshape(-1, 1)], [phase, 0]])
        residual = np.append(residual, 0)
    change = scipy.linalg.lstsq(matrix, -residual, cond=1e-11, lapack_driver="gelsy")[0]
    moves[:, present] = change[: len(blocks) * len(scales)].reshape(len(blocks), -1)
    return moves, float(change[-1]) if propagator.system.is_autonomous_flow else 0.0


def same_orbit(propagator: Propagator, known: ShootingMesh, mesh: ShootingMesh) -> bool:
    """Whether two converged loops are one orbit, whatever their phases."""
    if abs(known.period - mesh.period) > 1e-5 * mesh.period:
        return False
    # The first node is where a step ended, often in a fast phase that evenly spaced times would skip.
    phases = [0, len(mesh.nodes) // 3, -1] if mesh.period and propagator.system.is_autonomous_flow else [0]
    return any(_passes_through(propagator, known, node) for node in mesh.nodes[phases])


def _passes_through(propagator: Propagator, mesh: ShootingMesh, z: np.ndarray) -> bool:
    """Whether `z` is on the loop: at any phase, or for a forced system at a whole forcing period."""
    system = propagator.system
    forcing = propagator.traits.period
    if not mesh.period:
        nearest = mesh.nodes
    elif not system.is_autonomous_flow:
        nearest, _ = mesh.at(propagator, np.arange(round(mesh.period / forcing)) * forcing)
    else:
        times = np.linspace(0, mesh.period, 256, endpoint=False)
        times = times[np.argsort(propagator.distance(mesh.at(propagator, times)[0], z))[:16]]
        for _ in range(8):
            nearest, slopes = mesh.at(propagator, times % mesh.period)
            if (propagator.distance(nearest, z) < _SAME).any():
                break
            offsets = system.shortest(z - nearest) / propagator.scales
            slopes = slopes / propagator.scales
            shifts = (offsets * slopes).sum(axis=1) / (np.square(slopes).sum(axis=1) + 1e-300)
            times = times + np.clip(np.nan_to_num(shifts), -mesh.period / 256, mesh.period / 256)
    return bool((propagator.distance(nearest, z) < _SAME).any())
