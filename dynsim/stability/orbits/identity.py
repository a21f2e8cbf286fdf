"""Which orbit a closed mesh is: a single point, a shorter orbit gone round several times, or one that is known."""

import math
from collections.abc import Callable

import numpy as np

from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_FINEST_ACCURACY = 1e-9
"""In scales. Newton's method is asked for no more than this, however small `rtol` is."""
_ERROR_GROWTH = 100
"""How many times `rtol` the errors of a segment's many steps may add up to."""
_RESOLUTION = 100
"""States on one orbit count as distinct if they lie this many accuracies apart."""
_UNEVEN_PHASES = np.arange(1, 8) * (np.sqrt(5) - 1) / 2 % 1
"""Shares of a period. Multiples of the golden ratio fall on different states, however often the mesh goes round."""

_MOST_LAPS = 512
"""The most times that an unforced flow's mesh is suspected of going round. Each costs one short trajectory."""
_SMALL_ORBIT = 1e-2
"""In scales. On an orbit of less extent, a return must be nearer in proportion."""
_LEAST_RETURN_SHARE = 1e-2
"""The limit to that, as a share of the resolution. It leaves the accuracy itself."""
_FAST_PHASE_SLACK = 100
"""How much further than the others a node may miss, since in a fast phase a slight shift in time moves it far."""

_SAME_STATE = 1e-6
"""In scales. Refined states this close are one state."""
_SAME_PERIOD = 1e-5
"""The relative difference of periods beyond which two refined orbits need no closer look."""

_SAMPLES_PER_SEGMENT = 24
"""The first look at an orbit. Sampling by segment puts the most samples where the mesh is finest."""
_MOST_PASSAGES = 32
"""The nearest passages that are looked at more closely. An orbit of many laps passes a state once in each."""
_ZOOM = 12
"""The factor by which each closer look refines the spacing of the samples."""
_SPARE_LOOKS = 4
"""Looks beyond those that take a spacing of one scale down to the tolerance. They serve an orbit's fast phases."""


def accuracy_of(propagator: Propagator) -> float:
    """How well, in scales, an orbit can be closed."""
    return max(_FINEST_ACCURACY, _ERROR_GROWTH * propagator.settings.rtol)


def extent(propagator: Propagator, mesh: ShootingMesh) -> float:
    """How far the orbit strays, in scales. If it goes round several times, evenly spaced nodes may all coincide."""
    times = mesh.period * _UNEVEN_PHASES
    if propagator.system.is_map:
        times = np.append(np.floor(times), 1)
    states = np.vstack([mesh.nodes, mesh.states_at(propagator, times)])
    return float(propagator.distance(states, mesh.nodes[0]).max())


def is_point(propagator: Propagator, mesh: ShootingMesh) -> bool:
    """Whether the orbit is an equilibrium or a fixed point in disguise."""
    return extent(propagator, mesh) < _RESOLUTION * accuracy_of(propagator)


def lap_count(propagator: Propagator, mesh: ShootingMesh) -> int:
    """How many times the mesh goes round its orbit. For an unforced flow's equilibrium that is once."""
    size = extent(propagator, mesh)
    resolution = _RESOLUTION * accuracy_of(propagator)
    if propagator.system.is_autonomous_flow:
        if size < resolution:
            return 1
        counts = np.arange(1, _MOST_LAPS + 1)
    else:
        periods = mesh.forcing_periods(propagator)
        counts = np.flatnonzero(periods % np.arange(1, periods + 1) == 0) + 1

    near = resolution * np.clip(size / _SMALL_ORBIT, _LEAST_RETURN_SHARE, 1)
    is_back = propagator.distance(mesh.states_at(propagator, mesh.period / counts), mesh.nodes[0]) < near
    for count in counts[is_back & (counts > 1)][::-1]:
        # The slow part of an orbit stays near any point on it, so the other nodes have to agree as well.
        one_lap_on = mesh.states_at(propagator, (mesh.times + mesh.period / count) % mesh.period)
        misses = propagator.distance(one_lap_on, mesh.nodes)
        if np.median(misses) < near and misses.max() < _FAST_PHASE_SLACK * near:
            return int(count)
    return 1


def same_orbit(propagator: Propagator, known: ShootingMesh, mesh: ShootingMesh) -> bool:
    """Whether two closed meshes are one orbit, whatever their phases."""
    if abs(known.period - mesh.period) > _SAME_PERIOD * mesh.period:
        return False
    if not known.period:
        return bool((propagator.distance(known.nodes, mesh.nodes[0]) < _SAME_STATE).any())
    if not propagator.system.is_autonomous_flow:
        return bool((propagator.distance(known.stroboscopic_states(propagator), mesh.nodes[0]) < _SAME_STATE).any())

    def is_on_known(z: np.ndarray) -> bool:
        def distances_at(times: np.ndarray) -> np.ndarray:
            return propagator.distance(known.states_at(propagator, times % known.period), z)

        return distance_to_orbit(distances_at, known.times, known.durations, _SAME_STATE) < _SAME_STATE

    # The first node is where a step ended, often in a fast phase that evenly spaced times would skip.
    return any(is_on_known(node) for node in mesh.nodes[[0, len(mesh.nodes) // 3, -1]])


def distance_to_orbit(
    distances_at: Callable[[np.ndarray], np.ndarray], node_times: np.ndarray, durations: np.ndarray, tolerance: float
) -> float:
    """The distance from a state to a cycle of an unforced flow, by ever closer looks at the nearest passages.

    Args:
        distances_at: The state's distances from the orbit at some times, which may lie outside the first period.
        node_times: When each of the orbit's segments begins.
        durations: How long each lasts.
        tolerance: The first distance below this is returned, though the least may be smaller still.
    """
    times = (node_times[:, None] + durations[:, None] * np.arange(_SAMPLES_PER_SEGMENT) / _SAMPLES_PER_SEGMENT).ravel()
    spacing = np.repeat(durations / _SAMPLES_PER_SEGMENT, _SAMPLES_PER_SEGMENT)
    reach = np.maximum(spacing, np.roll(spacing, 1))
    window = np.linspace(-1, 1, 2 * _ZOOM + 1)

    for _ in range(_SPARE_LOOKS + math.ceil(-math.log(tolerance, _ZOOM))):
        distances = np.nan_to_num(distances_at(times), nan=np.inf)
        if distances.min() < tolerance:
            break
        # One slow passage on another lap can have many samples that are nearer than any on the right one.
        dips = np.flatnonzero((distances <= np.roll(distances, 1)) & (distances <= np.roll(distances, -1)))
        best = np.sort(dips[np.argsort(distances[dips])[:_MOST_PASSAGES]])
        times = (times[best, None] + reach[best, None] * window).ravel()
        reach = np.repeat(reach[best] / _ZOOM, len(window))
    return float(distances.min())
