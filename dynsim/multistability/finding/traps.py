"""Traps: ellipsoids around an attractor from which every trajectory converges to it.

A trap is grown from the inside. Its core is so small that the linearised map holds there. Each further shell is added
only if the true map takes its samples inwards, lap after lap, so each radius rests on those below it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dynsim.core.system import System
from dynsim.multistability.finding.ellipsoids import Ellipsoids
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_MARGIN = 0.8
"""A trap's radius, as a share of the least radius at which a test failed. The samples may have missed a lesser one."""
_LAPS = 6
"""That each sample is followed for. One in another basin may move inwards at first, but not for long."""
_SAFELY_INSIDE = 1 / 32
"""A sample that has come this near, as a share of its first radius, is left to the tests of the inner shells."""
_SHELL_SAMPLES = 6
"""For each dimension, in each doubling of the radius. They only have to find where the rim is."""
_RIM_SAMPLES = 256
"""For each dimension, in the rim. That holds most of the volume, and so decides most labels."""
_RIM_RATIO = 8
"""Of the rim's outer radius to its inner one: the last three doublings."""
_ROUGH_SAMPLES = 64
"""At each node of a cycle, for one lap. They only rank the nodes."""
_LEAST_ROUGH_RADIUS = 100
"""As a multiple of the core. A node whose trap would be smaller is of no interest to the ranking."""
_MOST_RADIANS = 200
"""The longest lap at an equilibrium, in times of its fastest mode, since the cost of a test grows with that."""
_MOST_CORRECTIONS = 5
"""Newton steps on the time at which a sample comes back to a cycle's plane. One that needs more fails its test."""
_LONGEST_CORRECTION = 1 / 8
"""As a share of the period, so that a step does not jump to another passage through the plane."""
_SETTLED_CORRECTION = 1e-4
"""As a share of the period. The sample is then in the plane to second order in this, since the step is still made."""
_MOST_LOG_DEPTH = 100
"""Keeps the depth of a state far above a ceiling from overflowing."""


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
        has_ceiling = np.isfinite(self.ceiling)
        offsets = system.shortest(np.where(has_ceiling, 0, z - self.centre))
        by_ellipsoid = np.linalg.norm(offsets @ self.shape.T, axis=1)
        by_ceiling = np.exp(np.minimum((z - self.ceiling) / 2, _MOST_LOG_DEPTH)).max(axis=1)
        return np.maximum(by_ellipsoid, by_ceiling)

    def scaled(self, factor: float) -> "Trap":
        """The trap with its radius multiplied by `factor`. Its ceiling goes with the square of that."""
        return Trap(
            centre=self.centre,
            shape=self.shape / factor,
            ceiling=self.ceiling + 2 * np.log(factor),
            normal=self.normal,
            radius=self.radius * factor,
        )


def equilibrium_trap(propagator: Propagator, z: np.ndarray, jacobian: np.ndarray, smallest: float) -> Trap | None:
    """A trap for a stable equilibrium of an autonomous flow, or `None` if none is large enough.

    Args:
        propagator: For the model, in units that suit the equilibrium.
        z: Its coordinates.
        jacobian: Of the field there.
        smallest: The least radius that is of use, in units.
    """
    scales = propagator.scales
    scaled = jacobian * scales / scales[:, None]
    eigenvalues = np.linalg.eigvals(scaled)
    # Long enough for the slowest mode to shrink, unless that would take the fastest through many turns.
    duration = min(-1 / eigenvalues.real.max(), _MOST_RADIANS / np.abs(eigenvalues).max())
    matrix = scipy.linalg.expm(duration * scaled) * scales[:, None] / scales

    ellipsoids = Ellipsoids(propagator, centre=z, matrix=matrix, duration=duration, slope=None)
    return _grown(ellipsoids, ellipsoids.largest, smallest)


def cycle_trap(propagator: Propagator, mesh: ShootingMesh, smallest: float) -> Trap | None:
    """A trap for a stable periodic orbit, at the node that allows the largest, or `None` if none is large enough.

    Args:
        propagator: For the model, in units that suit the orbit.
        mesh: The orbit. That of a map or a forced flow has its trap at the first node, which belongs to t = 0.
        smallest: The least radius that is of use, in units.
    """
    is_autonomous = propagator.system.is_autonomous_flow
    nodes = mesh.nodes if is_autonomous else mesh.nodes[:1]
    laps = propagator.segments(nodes, 0.0, mesh.period)
    at_nodes = [
        Ellipsoids(propagator, centre=node, matrix=matrix, duration=mesh.period, slope=slope if is_autonomous else None)
        for node, slope, matrix in zip(nodes, laps.slopes, laps.matrices, strict=True)
        if np.isfinite(matrix).all()
    ]

    limits = _rough_radii(at_nodes) if len(at_nodes) > 1 else [ellipsoids.largest for ellipsoids in at_nodes]
    largest_first = sorted(range(len(at_nodes)), key=lambda index: -at_nodes[index].log_volume(limits[index]))
    for index in largest_first:
        trap = _grown(at_nodes[index], limits[index], smallest)
        if trap is not None:
            return trap
    return None


def _grown(ellipsoids: Ellipsoids, limit: float, smallest: float) -> Trap | None:
    """The largest trap up to the radius `limit` all of whose shells pass, unless that is below `smallest`."""
    dimension = max(2, ellipsoids.dimension)
    core = ellipsoids.core
    doublings = int(np.log2(max(limit / core, 2)))
    shells = np.geomspace(core, limit, _SHELL_SAMPLES * dimension * doublings)
    radius = min(limit, _least_failure(ellipsoids, shells))

    # Where the rim fails far inside, what is left has a new rim.
    while radius > max(smallest, _RIM_RATIO * core):
        rim = np.geomspace(radius / _RIM_RATIO, radius, _RIM_SAMPLES * dimension)
        failure = _least_failure(ellipsoids, rim)
        if failure > radius / 2:
            return _trap(ellipsoids, _MARGIN * min(failure, radius))
        radius = failure
    return None


def _least_failure(ellipsoids: Ellipsoids, radii: np.ndarray) -> float:
    """The least of the radii whose sample does not keep moving inwards, or infinity."""
    z = ellipsoids.samples(radii)
    least = np.inf
    for _ in range(_LAPS):
        ends = _after_one_lap([ellipsoids], z)
        has_failed = ~ellipsoids.moved_inwards(z, ends)
        least = min(least, radii[has_failed].min(initial=np.inf))

        is_outside = ellipsoids.radii(ends) > np.maximum(_SAFELY_INSIDE * radii, ellipsoids.core)
        is_in_doubt = (radii < least) & is_outside & ~ellipsoids.follows_linear_map(z, ends)
        z = ends[is_in_doubt]
        radii = radii[is_in_doubt]
        if not len(z):
            break
    return float(least)


def _trap(ellipsoids: Ellipsoids, radius: float) -> Trap:
    scales = ellipsoids.propagator.scales
    normal = ellipsoids.normal
    size = len(ellipsoids.centre)
    shape = np.zeros((size, size))
    shape[: ellipsoids.dimension] = ellipsoids.root @ ellipsoids.basis.T / radius
    if normal is not None:
        shape[-1] = normal / radius
    return Trap(
        centre=np.where(ellipsoids.is_present, ellipsoids.centre, 0),
        shape=np.linalg.qr(shape / scales).R,
        ceiling=np.where(ellipsoids.is_present, np.inf, ellipsoids.ceiling(radius)),
        normal=None if normal is None else normal / scales,
        radius=radius,
    )


def _rough_radii(at_nodes: list[Ellipsoids]) -> list[float]:
    """For each node of one cycle, the least radius at which one lap from a few samples fails."""
    radii = np.geomspace(_LEAST_ROUGH_RADIUS * at_nodes[0].core, at_nodes[0].largest, _ROUGH_SAMPLES)
    all_starts = [ellipsoids.samples(radii) for ellipsoids in at_nodes]
    all_ends = np.split(_after_one_lap(at_nodes, np.vstack(all_starts)), len(at_nodes))
    least = []
    for ellipsoids, starts, ends in zip(at_nodes, all_starts, all_ends, strict=True):
        has_failed = ~ellipsoids.moved_inwards(starts, ends)
        least.append(float(radii[has_failed].min(initial=radii[-1])))
    return least


def _after_one_lap(at_nodes: list[Ellipsoids], starts: np.ndarray) -> np.ndarray:
    """Where the starts are after a lap, or pass their node's plane nearest to then. NaN for one that does not.

    Each node has an equal share of the starts, in order.
    """
    first = at_nodes[0]
    propagator = first.propagator
    ends, slopes = propagator.advance(starts, 0.0, first.duration)
    if first.normal is None:
        return ends

    each = len(starts) // len(at_nodes)
    centres = np.repeat([ellipsoids.centre for ellipsoids in at_nodes], each, axis=0)
    normals = np.array([ellipsoids.normal for ellipsoids in at_nodes]).repeat(each, axis=0) / propagator.scales
    longest = _LONGEST_CORRECTION * first.duration
    settled = _SETTLED_CORRECTION * first.duration
    for _ in range(_MOST_CORRECTIONS):
        with np.errstate(all="ignore"):
            offsets = propagator.system.shortest(np.where(first.is_present, ends - centres, 0))
            delays = np.clip(-np.vecdot(offsets, normals) / np.vecdot(slopes, normals), -longest, longest)
        ends, slopes = propagator.advance(ends, 0.0, np.nan_to_num(delays))
        if not (np.abs(delays) > settled).any():
            break
    has_returned = (np.abs(delays) < settled) & (np.vecdot(slopes, normals) > 0)
    return np.where(has_returned[:, None], ends, np.nan)
