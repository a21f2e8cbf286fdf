"""Traps: ellipsoids around an attractor from which every trajectory converges to it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dynsim.core.system import ABSENT
from dynsim.stability.shooting import Loop
from dynsim.stability.variational import Propagator

_SMALLEST, _LARGEST = 1e-7, 1.0
"""The range of radii that are tested, in units."""
_MARGIN = 0.8
"""A trap's radius, as a share of the least radius at which a test failed."""


class Trap(NamedTuple):
    """The states z with |shape · (z − centre)| < 1 and z < ceiling, in coordinates. `shape` is triangular.

    A cycle of an autonomous flow has a `normal`. Its trap lies in the plane across it, and is tested where
    a trajectory passes through that plane. The ceiling bounds the species that the attractor lacks.
    """

    centre: np.ndarray
    shape: np.ndarray
    ceiling: np.ndarray
    normal: np.ndarray | None


class _Tester:
    """Tests ellipsoids around one point of an attractor, which a time `duration` maps to itself.

    The ellipsoids are level sets of the quadratic Lyapunov function of the linearised map. One is safe if
    the true map lowers that function everywhere inside it, which is checked on a sample.
    """

    def __init__(
        self, propagator: Propagator, centre: np.ndarray, matrix: np.ndarray, duration: float, slope: np.ndarray | None
    ) -> None:
        self.propagator, self.centre, self.duration = propagator, centre, duration
        self.present, units = centre > ABSENT / 2, propagator.units
        self.basis = np.eye(len(centre))[:, self.present]
        self.normal = None if slope is None else slope / units / np.linalg.norm(slope / units)
        if self.normal is not None:
            self.basis = self.basis @ scipy.linalg.null_space(self.normal[None, self.present])
        self.linear = (
            self.basis.T
            @ np.where(np.outer(self.present, self.present), matrix * units / units[:, None], 0)
            @ self.basis
        )
        # Levels of the missing species that the linear map lowers all at once, though one may feed another.
        block, self.levels = np.abs(matrix[np.ix_(~self.present, ~self.present)]), np.ones(len(centre))
        if block.size:
            levels = np.linalg.solve(_midway_rate(block) * np.eye(len(block)) - block, np.ones(len(block)))
            self.levels[~self.present] = np.maximum(levels / levels.max(), 1e-30)
        self.root = self.linear
        if self.linear.size:
            form = scipy.linalg.solve_discrete_lyapunov(
                self.linear.T / _midway_rate(self.linear), np.eye(len(self.linear))
            )
            sizes, axes = np.linalg.eigh(form)
            self.root = (axes * np.sqrt(np.maximum(sizes / sizes[0], 1))).T

    def starts(self, radii: np.ndarray) -> np.ndarray:
        """One state on the ellipsoid of each radius."""
        samples, dimension = len(radii), len(self.linear)
        generator = np.random.default_rng(samples)
        directions: np.ndarray = generator.normal(size=(samples, dimension))
        if dimension:
            # Random directions alone would miss the slow ones of a large system.
            special = np.vstack([np.eye(dimension), (self.root @ np.linalg.eig(self.linear)[1].real).T])
            picked = special[generator.integers(len(special), size=len(directions[::4]))]
            directions[::4] = picked * generator.choice([-1, 1], (len(picked), 1)) + 1e-9 * directions[::4]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            directions = np.linalg.solve(self.root, directions.T).T
        starts = self.centre + radii[:, None] * directions @ self.basis.T * self.propagator.units
        return np.where(self.present, starts, self._ceiling(radii[:, None]))

    def passed(self, radii: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            offsets = self.propagator.system.shortest(np.where(self.present, ends - self.centre, 0))
            closer = np.linalg.norm(offsets / self.propagator.units @ self.basis @ self.root.T, axis=1) < radii
        return closer & (ends < starts)[:, ~self.present].all(axis=1) & np.isfinite(ends).all(axis=1)

    def _ceiling(self, radius: np.ndarray | float) -> np.ndarray:
        """A level of the missing species whose effect is small beside the radius."""
        return np.log(1e-4 * np.square(radius) * self.levels)

    def volume(self, radius: float) -> float:
        """The logarithm of the ellipsoid's volume, up to a constant."""
        return len(self.root) * np.log(radius) - np.linalg.slogdet(self.root)[1]

    def trap(self, rough_radius: float) -> Trap | None:
        """The largest safe trap, from a dense sample just inside a first estimate."""
        if rough_radius <= 2 * _SMALLEST:
            return None
        samples = 256 * max(2, len(self.linear))
        radius = _MARGIN * _safe_radii([self], samples, rough_radius / 8, rough_radius)[0]
        if radius <= rough_radius / 8:
            return self.trap(radius)
        units, shape = self.propagator.units, np.zeros((len(self.centre),) * 2)
        shape[: len(self.root)] = self.root @ self.basis.T / radius
        if self.normal is not None:
            shape[-1] = self.normal / radius
        return Trap(
            centre=np.where(self.present, self.centre, 0),
            shape=np.linalg.qr(shape / units).R,
            ceiling=np.where(self.present, np.inf, self._ceiling(radius)),
            normal=None if self.normal is None else self.normal / units,
        )


def _safe_radii(testers: list[_Tester], samples: int, low: float = _SMALLEST, high: float = _LARGEST) -> list[float]:
    """For testers of one attractor, the least radius between `low` and `high` at which a sample fails, or `high`."""
    radii = np.geomspace(low, high, samples)
    starts = [tester.starts(radii) for tester in testers]
    ends = np.split(_images(testers, np.vstack(starts)), len(testers))
    return [
        float(radii[~t.passed(radii, *pair)].min(initial=high)) for t, *pair in zip(testers, starts, ends, strict=True)
    ]


def _images(testers: list[_Tester], starts: np.ndarray) -> np.ndarray:
    """Where each tester's share of the starts is after its duration, or where it passes its plane nearest to then."""
    propagator, duration, present = testers[0].propagator, testers[0].duration, testers[0].present
    ends, slopes = propagator.advance(starts, 0.0, duration)
    if testers[0].normal is None:
        return ends
    centres, normals = np.repeat([(t.centre, t.normal) for t in testers], len(starts) // len(testers), 0).swapaxes(0, 1)
    normals = normals / propagator.units
    for _ in range(5):
        with np.errstate(all="ignore"):
            heights = np.vecdot(propagator.system.shortest(np.where(present, ends - centres, 0)), normals)
            delays = np.clip(-heights / np.vecdot(slopes, normals), -duration / 8, duration / 8)
        ends, slopes = propagator.advance(ends, 0.0, np.nan_to_num(delays))
        if not (np.abs(delays) > 1e-4 * duration).any():
            break
    return np.where(((np.abs(delays) < 1e-4 * duration) & (np.vecdot(slopes, normals) > 0))[:, None], ends, np.nan)


def _midway_rate(matrix: np.ndarray) -> float:
    """Asking a linear map for less than its full contraction leaves the rest to the nonlinear terms."""
    return (1 + np.abs(np.linalg.eigvals(matrix)).max()) / 2


def equilibrium_trap(propagator: Propagator, z: np.ndarray, jacobian: np.ndarray) -> Trap | None:
    """A trap for a stable equilibrium of an autonomous flow, or `None` if none passes the test."""
    eigenvalues = np.linalg.eigvals(jacobian)
    # Long enough for the slowest mode to shrink, unless that would take the fastest through many turns.
    duration = min(-1 / eigenvalues.real.max(), 200 / np.abs(eigenvalues).max())
    tester = _Tester(propagator, z, scipy.linalg.expm(duration * jacobian), duration, None)
    return tester.trap(_safe_radii([tester], 256)[0])


def loop_trap(propagator: Propagator, loop: Loop) -> Trap | None:
    """A trap for a stable periodic orbit, at the node that allows the largest."""
    autonomous = propagator.system.is_autonomous_flow
    nodes = loop.nodes if autonomous else loop.nodes[:1]
    legs = propagator.legs(nodes, 0.0, loop.period)
    testers = [
        _Tester(propagator, node, matrix, loop.period, slope if autonomous else None)
        for node, slope, matrix in zip(nodes, legs.slopes, legs.matrices, strict=True)
        if np.isfinite(matrix).all()
    ]
    radii = _safe_radii(testers, 64) if testers else []
    for tester, radius in sorted(zip(testers, radii, strict=True), key=lambda pair: -pair[0].volume(pair[1])):
        if (trap := tester.trap(radius)) is not None:
            return trap
    return None
