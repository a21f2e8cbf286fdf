"""Lines and surfaces of equilibria: telling them from degenerate points, and following them through a region."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph, csr_array
from scipy.spatial import KDTree

from dynsim.core.regions import Region
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.equilibria.roots import EDGE_ROUNDING

_CELLS = {1: 256, 2: 32, 3: 8}
"""The cells along each side of the region, by a set's dimension. A flat set then has at most about 1000 points."""
_FEWEST_CELLS = 4
"""The same for a set of more dimensions. That is not followed, but only thinned out."""
_MOST_POINTS = 20_000
"""The budget of points for the sets of one dimension."""
_FEWEST_STARTS = 12
"""The starts around each root from which its neighbours are sought, so that some lie on every side."""
_STARTS_PER_STATE = 4
"""The further starts for each state, since they have more sides to cover."""
_LEAST_STEP = 2
"""How far those starts reach when a set is followed, in cells: past the root's own, from anywhere within it."""

_JITTER = 3e-3
"""How far they reach when a root's dimension is measured, in widths: within a line's cell, where a set is flat."""
_FURTHEST_NEIGHBOUR = 10
"""In jitters. A start that ends further away has left for another root."""
_NEAREST_NEIGHBOUR = 0.1
"""In jitters. One that ends nearer has come back to the same root, which if degenerate is not found exactly."""
_DISTINCT_DISTANCES = 0.01
"""In jitters. Neighbours whose distances differ by less may be the same root."""
_FEWEST_NEIGHBOURS = 5
"""A few other isolated roots may lie near a root, but not so many at different distances."""
_LEAST_SPREAD = 0.12
"""In jitters, the least spread of the neighbours in a direction along the set. The starts' own is 0.58."""
_DIMENSION_QUANTILE = 0.8
"""Of its points' dimensions, which a set takes. Where lines cross, or a surface meets a face, some come out wrong."""

_LINK_DIAGONALS = 2.05
"""Points in cells that touch are within two diagonals of a cell, and are linked. The excess allows for rounding."""
_LONGEST_SURFACE_LINK = 5
"""In cells. A surface's are coarse, so with many states two diagonals would link sets across the region."""
_SLIVER = 1e-12
"""In widths. It keeps points strictly inside a periodic `KDTree`, and links above 0, which would mean none."""


class Continuum(NamedTuple):
    """A connected set of equilibria."""

    dimension: int
    points: np.ndarray
    """States spread over it, in rows. A line's come in order along it."""

    @property
    def middle(self) -> np.ndarray:
        return self.points[len(self.points) // 2]


class Continua:
    """The connected sets of equilibria through some singular roots.

    Attributes:
        isolated: Which of the roots have no others arbitrarily near.
        points: States on the sets, one in each cell that they cross.
        dimensions: The dimension of the set at each of those.
    """

    def __init__(self, equations: EquilibriumEquations, region: Region, roots: np.ndarray) -> None:
        self._equations = equations
        self._region = region
        self._generator = np.random.default_rng(0)

        _, first, cell_of = np.unique(self._cells(roots, _CELLS[1]), axis=0, return_index=True, return_inverse=True)
        seeds = roots[first]
        seed_dimensions = self._dimensions_at(seeds)
        self.isolated = seed_dimensions[cell_of.ravel()] == 0

        self.points = roots[:0]
        self.dimensions = seed_dimensions[:0]
        for dimension in np.unique(seed_dimensions[seed_dimensions > 0]):
            points = self._followed(seeds[seed_dimensions == dimension], dimension)
            self.points = np.concatenate([self.points, points])
            self.dimensions = np.append(self.dimensions, np.full(len(points), dimension))

    def sets(self) -> list[Continuum]:
        """The points, grouped into connected sets."""
        if not len(self.points):
            return []
        graph = self._graph()
        count, labels = csgraph.connected_components(graph, directed=False)
        spanning = csgraph.minimum_spanning_tree(graph)

        found = []
        for label in range(count):
            members = np.flatnonzero(labels == label)
            dimension = int(np.quantile(self.dimensions[members], _DIMENSION_QUANTILE, method="nearest"))
            # The point that is furthest from any one is an end.
            outwards, _ = csgraph.breadth_first_order(spanning, members[0], directed=False)
            along, _ = csgraph.depth_first_order(spanning, outwards[-1], directed=False)
            found.append(Continuum(dimension=dimension, points=self.points[along]))
        return found

    def touches(self, y: np.ndarray) -> np.ndarray:
        """Which of the states lie on one of the sets, as far as their points can tell."""
        if not len(self.points) or not len(y):
            return np.zeros(len(y), bool)
        distances, nearest = self._tree().query(self._shares(y))
        return distances < self._link_lengths()[nearest]

    def _graph(self) -> csr_array:
        """The distances between neighbouring points, in widths."""
        tree = self._tree()
        neighbours = tree.query_ball_point(tree.data, self._link_lengths())
        count = len(neighbours)
        rows = np.repeat(np.arange(count), [len(others) for others in neighbours])
        columns = np.concatenate(neighbours)
        offsets = self._region.system.shortest(self.points[rows] - self.points[columns])
        distances = np.linalg.norm(offsets / self._region.widths, axis=1)
        return coo_array((distances + _SLIVER, (rows, columns)), shape=(count, count)).tocsr()

    def _link_lengths(self) -> np.ndarray:
        """The distance within which each point has its neighbours, in widths."""
        diagonals = _LINK_DIAGONALS * np.sqrt(self._region.system.size)
        cells = np.array([_CELLS.get(dimension, _FEWEST_CELLS) for dimension in self.dimensions])
        return np.where(self.dimensions > 1, min(diagonals, _LONGEST_SURFACE_LINK), diagonals) / cells

    def _shares(self, y: np.ndarray) -> np.ndarray:
        """The states as shares of the way across the region."""
        region = self._region
        return np.clip((region.wrapped(y) - region.low) / region.widths, 0, 1 - _SLIVER)

    def _tree(self) -> KDTree:
        turns = np.array(self._region.system.turns) / self._region.widths
        return KDTree(self._shares(self.points), boxsize=turns * (1 + _SLIVER))

    def _cells(self, y: np.ndarray, count: int) -> np.ndarray:
        """The states' cells, of which there are `count` along each side. Each face has cells of its own."""
        return np.where(self._equations.absent(y), -1, np.floor(self._shares(y) * count)).astype(np.int16)

    def _neighbours(self, y: np.ndarray, distance: float) -> np.ndarray:
        """For each state, the singular roots reached from random starts within `distance` on its face, or else NaN."""
        count, size = y.shape
        shape = (count, _FEWEST_STARTS + _STARTS_PER_STATE * size, size)
        offsets = distance * self._region.widths * self._generator.uniform(-1, 1, shape)
        starts = y[:, None] + offsets * ~self._equations.absent(y)[:, None]
        starts = np.where(self._region.system.logarithmic, np.abs(starts), starts).reshape(-1, size)

        solved, roots = self._equations.solve(starts)
        ends = np.full_like(starts, np.nan)
        ends[solved[roots.singular]] = roots.y[roots.singular]
        return ends.reshape(shape)

    def _dimensions_at(self, y: np.ndarray) -> np.ndarray:
        """The number of directions in which each root has others beside it."""
        if not len(y):
            return np.zeros(0, int)
        offsets = self._region.system.shortest(self._neighbours(y, _JITTER) - y[:, None])
        offsets = offsets / (_JITTER * self._region.widths)
        offsets = np.where((np.abs(offsets) < _FURTHEST_NEIGHBOUR).all(axis=2, keepdims=True), offsets, 0)

        distances = np.sort(np.linalg.norm(offsets, axis=2), axis=1)
        is_another = (np.diff(distances, axis=1) > _DISTINCT_DISTANCES) & (distances[:, 1:] > _NEAREST_NEIGHBOUR)
        on_a_set = is_another.sum(axis=1) >= _FEWEST_NEIGHBOURS
        spreads = np.linalg.svd(offsets, compute_uv=False) / np.sqrt(offsets.shape[1])
        return np.where(on_a_set, np.maximum((spreads > _LEAST_SPREAD).sum(axis=1), 1), 0)

    def _followed(self, seeds: np.ndarray, dimension: int) -> np.ndarray:
        """A point in each cell that the sets through `seeds` cross."""
        size = seeds.shape[1]
        count = _CELLS.get(dimension, _FEWEST_CELLS)
        reach = max(_LEAST_STEP, np.sqrt(2 * size)) / count  # only part of a random step lies along the set
        front = seeds
        kept: dict[bytes, np.ndarray] = {}
        while len(front) and len(kept) < _MOST_POINTS:
            cells = map(np.ndarray.tobytes, self._cells(front, count))
            new = {cell: point for cell, point in zip(cells, front, strict=True) if cell not in kept}
            kept |= new
            if not new or dimension not in _CELLS:
                break
            reached = self._neighbours(np.array(list(new.values())), reach).reshape(-1, size)
            front = self._region.wrapped(reached[self._region.distance(reached) < EDGE_ROUNDING])
        return np.array(list(kept.values()))
