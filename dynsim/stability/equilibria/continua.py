"""Lines and surfaces of equilibria: telling them from degenerate points, and following them through a region."""

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from dynsim.core.regions import Region
from dynsim.stability.equilibria.equations import EquilibriumEquations

_CELLS = {1: 256, 2: 32, 3: 8}
"""The cells along each side of the region in which a set of each dimension is sampled."""
_JITTER = 3e-3
_MOST_POINTS = 20_000


class Continua:
    """The connected sets of equilibria through some singular roots."""

    def __init__(self, equations: EquilibriumEquations, region: Region, roots: np.ndarray) -> None:
        self.equations = equations
        self.region = region
        self.generator = np.random.default_rng(0)
        _, first, cell_of = np.unique(self._cells(roots, _CELLS[1]), axis=0, return_index=True, return_inverse=True)
        seeds = roots[first]
        dimensions = self._dimensions(roots[first])
        self.isolated = dimensions[cell_of.ravel()] == 0
        """Which of the roots have no others arbitrarily near."""
        clouds = [(d, self._grown(seeds[dimensions == d], d)) for d in np.unique(dimensions[dimensions > 0])]
        self.points = np.concatenate([roots[:0], *(points for _, points in clouds)])
        self.dimensions = np.concatenate([dimensions[:0], *(np.full(len(points), d) for d, points in clouds)])

    def sets(self) -> list[tuple[int, np.ndarray]]:
        """Each set's dimension and points. A line's come in order along it."""
        if not len(self.points):
            return []
        tree = self._tree(self.points)
        near = tree.query_ball_point(tree.data, self._links())
        rows = np.repeat(np.arange(len(near)), [len(others) for others in near])
        columns = np.concatenate(near)
        gaps = np.linalg.norm(
            self.region.system.shortest(self.points[rows] - self.points[columns]) / self.region.widths, axis=1
        )
        graph = coo_array((gaps + 1e-12, (rows, columns)), shape=(len(near),) * 2).tocsr()
        count, labels = csgraph.connected_components(graph, directed=False)
        spanning = csgraph.minimum_spanning_tree(graph)
        found = []
        for label in range(count):
            members = np.flatnonzero(labels == label)
            # Where two lines cross, or a surface meets a face, the dimension comes out wrong.
            dimension = int(np.quantile(self.dimensions[members], 0.8, method="nearest"))
            end = csgraph.breadth_first_order(spanning, members[0], directed=False)[0][-1]
            found.append((dimension, self.points[csgraph.depth_first_order(spanning, end, directed=False)[0]]))
        return found

    def touches(self, y: np.ndarray) -> np.ndarray:
        """Which of the states lie on one of the sets, as far as their points can tell."""
        if not len(self.points) or not len(y):
            return np.zeros(len(y), bool)
        distances, nearest = self._tree(self.points).query(self._shares(y))
        return distances < self._links()[nearest]

    def _links(self) -> np.ndarray:
        """The distance within which each point has its neighbours."""
        diagonals = 2.05 * np.sqrt(self.region.system.size)
        cells = np.array([_CELLS.get(dimension, 4) for dimension in self.dimensions])
        return np.where(self.dimensions > 1, min(diagonals, 5), diagonals) / cells

    def _shares(self, y: np.ndarray) -> np.ndarray:
        return np.clip((self.region.wrapped(y) - self.region.low) / self.region.widths, 0, 1 - 1e-12)

    def _tree(self, y: np.ndarray) -> KDTree:
        return KDTree(self._shares(y), boxsize=np.array(self.region.system.turns) / self.region.widths * (1 + 1e-12))

    def _cells(self, y: np.ndarray, count: int) -> np.ndarray:
        """Each face has cells of its own."""
        return np.where(self.equations.absent(y), -1, np.floor(self._shares(y) * count)).astype(np.int16)

    def _beside(self, y: np.ndarray, distance: float) -> np.ndarray:
        """For each state, the roots that Newton's method reaches from a cloud around it. NaN where it fails."""
        shape = (len(y), 12 + 4 * y.shape[1], y.shape[1])
        starts = (
            y[:, None]
            + distance * self.region.widths * self.generator.uniform(-1, 1, shape) * ~self.equations.absent(y)[:, None]
        )
        starts = np.where(self.region.system.logarithmic, np.abs(starts), starts).reshape(-1, y.shape[1])
        solved, roots = self.equations.solve(starts)
        ends = np.full_like(starts, np.nan)
        ends[solved[roots.singular]] = roots.y[roots.singular]
        return ends.reshape(shape)

    def _dimensions(self, y: np.ndarray) -> np.ndarray:
        """The number of directions in which each root has others beside it."""
        if not len(y):
            return np.zeros(0, int)
        offsets = self.region.system.shortest(self._beside(y, _JITTER) - y[:, None]) / (_JITTER * self.region.widths)
        offsets = np.where((np.abs(offsets) < 10).all(axis=2, keepdims=True), offsets, 0)
        # A few other isolated roots may lie near, but not many at different distances.
        distances = np.sort(np.linalg.norm(offsets, axis=2), axis=1)
        varied = ((np.diff(distances, axis=1) > 0.01) & (distances[:, 1:] > 0.1)).sum(axis=1) >= 5
        spreads = np.linalg.svd(offsets, compute_uv=False) / np.sqrt(offsets.shape[1])
        return np.where(varied, np.maximum((spreads > 0.12).sum(axis=1), 1), 0)

    def _grown(self, seeds: np.ndarray, dimension: int) -> np.ndarray:
        """A point in each cell that the sets through `seeds` cross."""
        count = _CELLS.get(dimension, 4)
        fresh = seeds
        reach = max(2, np.sqrt(2 * seeds.shape[1])) / count  # only part of a random step lies along the set
        kept: dict[bytes, np.ndarray] = {}
        while len(fresh) and len(kept) < _MOST_POINTS:
            cells = map(np.ndarray.tobytes, self._cells(fresh, count))
            new = {cell: point for cell, point in zip(cells, fresh, strict=True) if cell not in kept}
            kept |= new
            if not new or dimension not in _CELLS:
                break
            fresh = self._beside(np.array(list(new.values())), reach).reshape(-1, seeds.shape[1])
            fresh = self.region.wrapped(fresh[self.region.distance(fresh) < 1e-9])
        return np.array(list(kept.values()))
