"""Traps: ellipsoids around an attractor from which every trajectory converges to it.

A trap is grown from the inside. Its core is so small that the linearised map holds there. Each further shell is added
only if the true map takes its samples inwards, lap after lap, so each radius rests on those below it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dynsim.core.system import System, is_present
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_LARGEST = 1.0
"""A trap's longest half-axis, in units."""
_WIDEST = 0.25
"""The geometric mean of a point's. One that covered the map would leave the members no chance to show what it hid."""
_CORE = 1e3
"""The least radius that is tested, in units, as a multiple of the propagator's `rtol`."""
_MARGIN = 0.8
"""A trap's radius, as a share of the least radius at which a test failed."""
_LAPS = 6
"""A sample in another basin may move inwards at first, but not for long."""
_LEAST_PROGRESS = 0.1
"""The contraction that is asked for, as a share of what the linear map achieves."""
_SAFELY_INSIDE = 1 / 32
"""A sample that has come this near, as a share of its first radius, is left to the tests of the inner shells."""
_SHELL_SAMPLES, _RIM_SAMPLES = 6, 256
"""For each dimension: in each doubling of the radius, and in the last three together."""
_RARITY = 1e-4
"""A missing species' ceiling, as a share of the squared radius."""


class Trap(NamedTuple):
    """The states z with |shape · (z − centre)| < 1 and z < ceiling, in coordinates. `shape` is triangular.

    A cycle of an autonomous flow has a `normal`. Its trap lies in the plane across it, and is tested where
    a trajectory passes through that plane. The ceiling bounds the species that the attractor lacks.
    """

    centre: np.ndarray
    shape: np.ndarray
    ceiling: np.ndarray
    normal: np.ndarray | None
    radius: float = 1.0
    """The longest half-axis, in units."""

    def depth(self, system: System, z: np.ndarray) -> np.ndarray:
        """For each state, the factor by which the trap would have to be scaled to end there."""
        is_bounded = np.isfinite(self.ceiling)
        offsets = system.shortest(np.where(is_bounded, 0, z - self.centre))
        rarity = np.exp(np.minimum((z - self.ceiling) / 2, 100)).max(axis=1)
        return np.maximum(np.linalg.norm(offsets @ self.shape.T, axis=1), rarity)

    def scaled(self, factor: float) -> "Trap":
        return Trap(
            centre=self.centre,
            shape=self.shape / factor,
            ceiling=self.ceiling + 2 * np.log(factor),
            normal=self.normal,
            radius=self.radius * factor,
        )


class _Tester:
    """Tests ellipsoids around one point of an attractor, which a time `duration` maps to itself.

    The ellipsoids are level sets of the quadratic Lyapunov function of the linearised map. A state's radius is that of
    the ellipsoid through it.
    """

    def __init__(
        self, propagator: Propagator, centre: np.ndarray, matrix: np.ndarray, duration: float, slope: np.ndarray | None
    ) -> None:
        self.propagator = propagator
        self.centre = centre
        self.duration = duration
        self.present = is_present(centre)
        scales = propagator.scales
        self.basis = np.eye(len(centre))[:, self.present]
        self.normal = None if slope is None else slope / scales / np.linalg.norm(slope / scales)
        if self.normal is not None:
            self.basis = self.basis @ scipy.linalg.null_space(self.normal[None, self.present])
        self.linear = (
            self.basis.T
            @ np.where(np.outer(self.present, self.present), matrix * scales / scales[:, None], 0)
            @ self.basis
        )
        # Levels of the missing species that the linear map lowers all at once, though one may feed another.
        block = np.abs(matrix[np.ix_(~self.present, ~self.present)])
        self.levels = np.ones(len(centre))
        if block.size:
            levels = np.linalg.solve(_midway_rate(block) * np.eye(len(block)) - block, np.ones(len(block)))
            self.levels[~self.present] = np.maximum(levels / levels.max(), 1e-30)
        self.root = self.linear
        self.contraction = 1.0
        """The factor by which the true map must shrink every radius."""
        if self.linear.size:
            rate = _midway_rate(self.linear)
            sizes, axes = np.linalg.eigh(_lyapunov_form(self.linear / rate))
            self.root = (axes * np.sqrt(np.maximum(sizes / max(sizes[0], 1), 1))).T
            self.contraction = 1 - 2 * _LEAST_PROGRESS * (1 - rate)

    @property
    def core(self) -> float:
        return _CORE * self.propagator.settings.rtol

    @property
    def largest(self) -> float:
        if self.normal is not None or not len(self.root):
            return _LARGEST
        return min(_LARGEST, _WIDEST * np.exp(-self.volume(1.0) / len(self.root)))

    def starts(self, radii: np.ndarray) -> np.ndarray:
        """One state on the ellipsoid of each radius."""
        samples = len(radii)
        dimension = len(self.linear)
        generator = np.random.default_rng(samples)
        directions: np.ndarray = generator.normal(size=(samples, dimension))
        if dimension:
            # Random directions alone would miss the slow ones of a large system.
            special = np.vstack([np.eye(dimension), (self.root @ np.linalg.eig(self.linear)[1].real).T])
            picked = special[generator.integers(len(special), size=len(directions[::4]))]
            directions[::4] = picked * generator.choice([-1, 1], (len(picked), 1)) + 1e-9 * directions[::4]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            directions = np.linalg.solve(self.root, directions.T).T
        starts = self.centre + radii[:, None] * directions @ self.basis.T * self.propagator.scales
        return np.where(self.present, starts, self._ceiling(radii[:, None]))

    def _offsets(self, z: np.ndarray) -> np.ndarray:
        """From the centre, in the basis."""
        offsets = self.propagator.system.shortest(np.where(self.present, z - self.centre, 0))
        return offsets / self.propagator.scales @ self.basis

    def _radii(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(offsets @ self.root.T, axis=1)

    def moved_inwards(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether one lap has shrunk each radius, and every missing species."""
        before, after = (self._radii(self._offsets(z)) for z in (starts, ends))
        # What is left of the missing species, or of the solver's errors, keeps a state from the very centre.
        floor = np.maximum(self.core, np.exp(starts[:, ~self.present]).max(axis=1, initial=0) ** 0.5 / _RARITY**0.5 / 4)
        is_closer = after <= self.contraction * np.maximum(before, floor)
        return is_closer & (ends < starts)[:, ~self.present].all(axis=1) & np.isfinite(ends).all(axis=1)

    def _follows_linear_map(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        offsets = self._offsets(starts)
        misfit = self._radii(self._offsets(ends) - offsets @ self.linear.T)
        return misfit <= (1 - self.contraction) * self._radii(offsets) / 100

    def least_failure(self, radii: np.ndarray) -> float:
        """The least of the radii whose sample does not keep moving inwards, or infinity."""
        z = self.starts(radii)
        least = np.inf
        for _ in range(_LAPS):
            ends = _images([self], z)
            least = min(least, radii[~self.moved_inwards(z, ends)].min(initial=np.inf))
            is_outside = self._radii(self._offsets(ends)) > np.maximum(_SAFELY_INSIDE * radii, self.core)
            is_open = (radii < least) & is_outside & ~self._follows_linear_map(z, ends)
            z = ends[is_open]
            radii = radii[is_open]
            if not len(z):
                break
        return float(least)

    def _ceiling(self, radius: np.ndarray | float) -> np.ndarray:
        """A level of the missing species whose effect is small beside the radius."""
        return np.log(_RARITY * np.square(radius) * self.levels)

    def volume(self, radius: float) -> float:
        """The logarithm of the ellipsoid's volume, up to a constant."""
        return len(self.root) * np.log(radius) - np.linalg.slogdet(self.root)[1]

    def grown(self, limit: float, smallest: float) -> Trap | None:
        """The largest trap up to the radius `limit` all of whose shells pass, unless that is below `smallest`."""
        dimension = max(2, len(self.linear))
        shells = int(np.log2(max(limit / self.core, 2)))
        radius = min(limit, self.least_failure(np.geomspace(self.core, limit, _SHELL_SAMPLES * dimension * shells)))
        # The rim holds most of the volume. Where it fails far inside, what is left has a new rim.
        while radius > max(smallest, 8 * self.core):
            failure = self.least_failure(np.geomspace(radius / 8, radius, _RIM_SAMPLES * dimension))
            if failure > radius / 2:
                return self._trap(_MARGIN * min(failure, radius))
            radius = failure
        return None

    def _trap(self, radius: float) -> Trap:
        scales = self.propagator.scales
        shape = np.zeros((len(self.centre),) * 2)
        shape[: len(self.root)] = self.root @ self.basis.T / radius
        if self.normal is not None:
            shape[-1] = self.normal / radius
        return Trap(
            centre=np.where(self.present, self.centre, 0),
            shape=np.linalg.qr(shape / scales).R,
            ceiling=np.where(self.present, np.inf, self._ceiling(radius)),
            normal=None if self.normal is None else self.normal / scales,
            radius=radius,
        )


def _rough_radii(testers: list[_Tester]) -> list[float]:
    """For testers of one cycle, the least radius at which one lap from a few samples fails. That ranks them."""
    radii = np.geomspace(100 * testers[0].core, testers[0].largest, 64)
    starts = [tester.starts(radii) for tester in testers]
    ends = np.split(_images(testers, np.vstack(starts)), len(testers))
    failures = (~tester.moved_inwards(*pair) for tester, *pair in zip(testers, starts, ends, strict=True))
    return [float(radii[failed].min(initial=radii[-1])) for failed in failures]


def _images(testers: list[_Tester], starts: np.ndarray) -> np.ndarray:
    """Where each tester's share of the starts is after its duration, or where it passes its plane nearest to then."""
    propagator = testers[0].propagator
    duration = testers[0].duration
    present = testers[0].present
    ends, slopes = propagator.advance(starts, 0.0, duration)
    if testers[0].normal is None:
        return ends
    centres, normals = np.repeat([(t.centre, t.normal) for t in testers], len(starts) // len(testers), 0).swapaxes(0, 1)
    normals = normals / propagator.scales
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


def _lyapunov_form(matrix: np.ndarray) -> np.ndarray:
    """The sum of (Aᵏ)ᵀ Aᵏ over all k, by doubling. Every term is positive, so no conditioning spoils it."""
    form = np.eye(len(matrix))
    for _ in range(64):
        form = form + matrix.T @ form @ matrix
        matrix = matrix @ matrix
        if not np.abs(matrix).max() > 1e-8:
            break
    return np.nan_to_num(form, posinf=1e100, neginf=-1e100)


def equilibrium_trap(propagator: Propagator, z: np.ndarray, jacobian: np.ndarray, smallest: float) -> Trap | None:
    """A trap for a stable equilibrium of an autonomous flow, or `None` if none above the `smallest` radius passes."""
    scales = propagator.scales
    scaled = jacobian * scales / scales[:, None]
    eigenvalues = np.linalg.eigvals(scaled)
    # Long enough for the slowest mode to shrink, unless that would take the fastest through many turns.
    duration = min(-1 / eigenvalues.real.max(), 200 / np.abs(eigenvalues).max())
    matrix = scipy.linalg.expm(duration * scaled) * scales[:, None] / scales
    tester = _Tester(propagator, z, matrix, duration, None)
    return tester.grown(tester.largest, smallest)


def loop_trap(propagator: Propagator, mesh: ShootingMesh, smallest: float) -> Trap | None:
    """A trap for a stable periodic orbit, at the node that allows the largest."""
    autonomous = propagator.system.is_autonomous_flow
    nodes = mesh.nodes if autonomous else mesh.nodes[:1]
    segments = propagator.segments(nodes, 0.0, mesh.period)
    testers = [
        _Tester(propagator, node, matrix, mesh.period, slope if autonomous else None)
        for node, slope, matrix in zip(nodes, segments.slopes, segments.matrices, strict=True)
        if np.isfinite(matrix).all()
    ]
    radii = _rough_radii(testers) if len(testers) > 1 else [tester.largest for tester in testers]
    for tester, radius in sorted(zip(testers, radii, strict=True), key=lambda pair: -pair[0].volume(pair[1])):
        if (trap := tester.grown(radius, smallest)) is not None:
            return trap
    return None
