"""Newton's method from all over a region, in rounds, and the sifting of the roots that it reaches."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, call_of
from dynsim.core.regions import Region
from dynsim.stability.equilibria.equations import LARGEST_RADIUS, EquilibriumEquations, Roots

_FIRST_STARTS = 2048
"""The scattered starts of the first two rounds, which leave room in one block for others. Later rounds double them."""
_ROUNDS = 8
"""The budget of rounds. The last has 64 times the starts of the first."""
_MOST_FACE_STATES = 16
"""The most populations that may be missing. They make 65,536 faces, and each one more doubles the work."""
_MEAN_FACE_STARTS = 8
"""A round has at least so many starts for each face, on average."""
_FEWEST_FACE_STARTS = 2
"""Every face gets so many of them."""
_MOST_FACE_DOUBLINGS = 4
"""A face's share of the others doubles with each dimension up to this one, so that the largest do not take all."""
_NEIGHBOURS = 3
"""The nearest roots, between which and each root a start is put."""
_DISTANCES = np.geomspace(0.1, 1e-11, 41)
"""Of further starts from a known root, in widths of the box: four in each decade, down to where roots are merged."""
_MOST_SURROUNDED = 256
"""The budget of roots that get those starts in one round. Each takes 82."""
_MOST_DEGENERATE = 32
"""More distinct singular roots than this are taken for points of a continuum, which would never stop coming."""

_MOST_ZERO_ERROR = 1e-7
"""In local scales. A coordinate within its radius of 0 is set to 0, but a singular root's radius counts only so far."""
_GHOST_SIZE = 1e-6
"""A population below this share of the box's width may be the remains of an approach to a face."""
_GHOST_RADIUS = 0.5
"""It is, if it is in doubt by more than this share of itself."""
_RADIUS_MARGIN = 8
"""Roots are one if they are within so many radii, since each is in doubt and the radius is an estimate."""
_RESOLUTION = 1e-11
"""Roots closer than this are always one. It is in widths of the box, or for a population relative to itself."""
_DISTANCE_SHARE = 1e-3
"""The reach of a root grows by this share for each such unit from the origin, as its rounding error does."""
_LEAST_POPULATION = 1e-300
"""What stands for a missing population, so that it has a logarithm."""
EDGE_ROUNDING = 1e-9
"""A root that lies less than this share of a width outside the region is on its edge, up to rounding."""


def all_roots(equations: EquilibriumEquations, region: Region) -> Roots:
    """The distinct regular roots in the region, followed by the singular ones as they came."""
    faces = _faces(region)
    known = np.empty((0, region.system.size))
    regular = Roots(y=known, radii=known, singular=np.zeros(0, bool))
    singular = regular
    for number in range(_ROUNDS):
        _, roots = equations.solve(_starts(region, faces, known, number))
        roots = roots._replace(y=_tidied(equations, region, roots)).rows(region.distance(roots.y) < EDGE_ROUNDING)
        regular = distinct(region, joined(regular, roots.rows(~roots.singular)))
        singular = joined(singular, roots.rows(roots.singular))

        # Roots that crowd together are nearly singular. So are those of a line, of which there is no end.
        degenerate = distinct(region, singular).y
        found = regular.y if len(degenerate) > _MOST_DEGENERATE else np.vstack([regular.y, degenerate])
        if number > 0 and len(found) <= len(known):
            break
        known = found
    else:
        warn("The search was still finding equilibria when it ended, so some are missing.", "Search smaller boxes.")
    return joined(regular, singular)


def joined(first: Roots, second: Roots) -> Roots:
    """The rows of the first, followed by those of the second."""
    return Roots(
        y=np.concatenate([first.y, second.y]),
        radii=np.concatenate([first.radii, second.radii]),
        singular=np.concatenate([first.singular, second.singular]),
    )


def are_ghosts(equations: EquilibriumEquations, roots: Roots) -> np.ndarray:
    """Which roots have a population that cannot be told from zero. The face has the same root."""
    tiny = np.array(equations.system.logarithmic) & (roots.y > 0) & (roots.y < _GHOST_SIZE * equations.scales)
    return (tiny & (roots.radii > _GHOST_RADIUS)).any(axis=1)


def distinct(region: Region, roots: Roots) -> Roots:
    """One root of each cluster, the surest. A root joins a cluster that lies within its own radius."""
    system = region.system
    roots = roots.rows(np.argsort(roots.radii.max(axis=1, initial=0), kind="stable"))
    logarithms = np.log(np.maximum(np.abs(roots.y), _LEAST_POPULATION))
    coordinates = np.where(system.logarithmic, logarithms, roots.y - region.origin)
    places = system.embedded(coordinates, system.scales(region.widths, trusted=True))
    radii = roots.radii.max(axis=1, initial=0)
    reach = np.clip(_RADIUS_MARGIN * radii, _RESOLUTION, _RADIUS_MARGIN * LARGEST_RADIUS)
    reach *= 1 + _DISTANCE_SHARE * np.abs(places).max(axis=1, initial=0)

    # Most starts reach the very same few roots. Dropping those copies first keeps the loop short.
    _, firsts = np.unique(np.round(places * (1 / _RESOLUTION)), axis=0, return_index=True)
    candidates = np.sort(firsts)
    tree = KDTree(places[candidates])
    kept = np.zeros(len(candidates), bool)
    for number, index in enumerate(candidates):
        within_reach = tree.query_ball_point(places[index], reach[index], p=np.inf)
        kept[number] = not kept[within_reach].any()
    return roots.rows(candidates[kept])


def _faces(region: Region) -> np.ndarray:
    """Every set of populations that can be missing, as rows of flags."""
    free = np.flatnonzero(region.reaches_zero)
    if len(free) > _MOST_FACE_STATES:
        raise DynsimError(
            f"With {len(free)} populations that can be zero, the box has too many faces to search.",
            remedy=Message(
                f"Start the ranges of all but {_MOST_FACE_STATES} above 0, or use ",
                call_of("eigenvalues"),
                " on chosen faces.",
            ),
        )
    faces = np.zeros((2 ** len(free), region.system.size), bool)
    faces[:, free] = list(itertools.product([False, True], repeat=len(free)))
    return faces


def _starts(region: Region, faces: np.ndarray, known: np.ndarray, number: int) -> np.ndarray:
    """The starts of the round with this `number`: all over the faces, and between and around the `known` roots."""
    count = max(_FIRST_STARTS << max(number - 1, 0), _MEAN_FACE_STARTS * len(faces))
    scattered = np.where(_shared_out(faces, count), 0, region.scattered(count, number))
    return np.vstack([scattered, _midpoints(known, region), _around(known[:_MOST_SURROUNDED], region, number)])


def _shared_out(faces: np.ndarray, count: int) -> np.ndarray:
    """A face for each of `count` starts: a few for each face, and more for those with more dimensions."""
    weights = 2.0 ** np.minimum((~faces).sum(axis=1), _MOST_FACE_DOUBLINGS)
    spare = count - _FEWEST_FACE_STARTS * len(faces)
    edges = np.cumsum(_FEWEST_FACE_STARTS + weights / weights.sum() * spare)
    return faces[np.minimum(np.searchsorted(edges, np.arange(count) + 0.5), len(faces) - 1)]


def _midpoints(y: np.ndarray, region: Region) -> np.ndarray:
    """Starts between neighbouring roots, where a third may hide with a tiny basin."""
    if len(y) < 2:
        return y[:0]
    shares = y / region.widths
    ranks = list(range(2, min(len(y), 1 + _NEIGHBOURS) + 1))  # the nearest of all is the root itself
    _, nearest = KDTree(shares).query(shares, k=ranks)
    return ((y[:, None] + y[nearest]) / 2).reshape(-1, y.shape[1])


def _around(y: np.ndarray, region: Region, seed: int) -> np.ndarray:
    """Starts at ever smaller distances from roots, and on their faces. From afar, a cluster of roots looks like one."""
    offsets = np.random.default_rng(seed).normal(size=(len(y), len(_DISTANCES), y.shape[1])) * _DISTANCES[:, None]
    lengths = np.where(region.system.logarithmic, y, region.widths)[:, None]
    starts = np.concatenate([y[:, None] + side * offsets * lengths for side in (1, -1)]).reshape(-1, y.shape[1])
    return np.where(region.system.logarithmic, np.abs(starts), starts)


def _tidied(equations: EquilibriumEquations, region: Region, roots: Roots) -> np.ndarray:
    """The roots with angles in the region's turn, and with 0 for what is left of a coordinate that is zero."""
    y = region.wrapped(roots.y)
    errors = np.minimum(roots.radii, _MOST_ZERO_ERROR) * equations.local_scales(y)
    return np.where(~np.array(region.system.logarithmic) & (np.abs(y) <= errors), 0, y)
