"""Whether a piece of trajectory lies on the same set as a long reference trajectory."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dynsim.core.system import System, is_present

Pieces = Float[np.ndarray, "piece point state"]
RARE = -30.0
"""The logarithm below which a species that the set lacks counts as missing."""
_TESTED, _LANDMARKS = 15, 64


class MembershipTest:
    """A piece is like the reference if it lies on it, and also spreads over it as the reference's own pieces do.

    Lying on it is measured against the spread of the nearest reference points, direction by direction. That
    tells apart two sheets which are much closer together than the points within each.
    """

    def __init__(self, system: System, z: Float[np.ndarray, "point state"], scales: np.ndarray, noise: float) -> None:
        """`noise` is the error of a state, in units."""
        self.system = system
        self.z = z
        self.scales = scales
        self.present = is_present(z[0])
        self.length = int(np.clip(len(z) // 16, 64, 512))
        """The points in a piece."""
        spread = self._embedded(z).std(axis=0)
        self._scales = np.maximum(spread, 1e-3 * spread.max() + noise)
        self._floor = noise / self._scales
        self._points = self._embedded(z) / self._scales
        self.neighbours = 2 * len(spread) + 8
        self._tree = KDTree(self._points)
        generator = np.random.default_rng(0)
        self._landmarks = self._points[generator.choice(len(z), _LANDMARKS, replace=False)]
        own = self._offsets(self._points[generator.choice(len(z), 256, replace=False)], skip=1)
        self._farthest = 3 * max(float(np.median(own)), 1)
        gaps = self._gaps(self._points[: len(z) // self.length * self.length].reshape(-1, self.length, len(spread)))
        usual = np.median(gaps)
        self._widest = usual + np.clip(8 * np.median(np.abs(gaps - usual)), 0.1 * usual, 0.6 * usual)

    def holds(self, pieces: Pieces) -> Bool[np.ndarray, " piece"]:
        """Which pieces, each of `length` points, are like the reference."""
        ends = pieces[:, -1]
        like = np.isfinite(ends).all(axis=1) & np.where(self.present, is_present(ends), ends < RARE).all(axis=1)
        points = self._embedded(pieces[like].reshape(-1, self.system.size)) / self._scales
        points = points.reshape(-1, pieces.shape[1], len(self._scales))
        covers = self._gaps(points) <= self._widest
        like[like] = covers
        like[like] = self._lie_on(points[covers])
        return like

    def contains(self, z: Float[np.ndarray, "point state"]) -> bool:
        """Whether most of these states lie on the reference, however little of it they cover."""
        return bool(self._lie_on((self._embedded(z) / self._scales)[None])[0])

    def _embedded(self, z: np.ndarray) -> np.ndarray:
        return self.system.embedded(np.where(self.present, z, 0), self.scales)

    def _lie_on(self, points: np.ndarray) -> np.ndarray:
        tested = points[:, np.linspace(0, points.shape[1] - 1, _TESTED).astype(int)]
        offsets = self._offsets(tested.reshape(-1, points.shape[2])).reshape(-1, _TESTED)
        return np.median(offsets, axis=1) <= self._farthest

    def _offsets(self, points: np.ndarray, skip: int = 0) -> np.ndarray:
        """Each point's Mahalanobis distance from its neighbours, per dimension."""
        near = self._points[self._tree.query(points, self.neighbours + skip, eps=0.5, workers=-1)[1][:, skip:]]
        centres = near.mean(axis=1)
        near -= centres[:, None]
        forms = near.transpose(0, 2, 1) @ near / self.neighbours
        floors = 1e-5 * np.einsum("mii->m", forms)[:, None] + np.square(self._floor)
        np.einsum("mii->mi", forms)[...] += floors
        offsets = points - centres
        return np.sqrt(np.mean(offsets * np.linalg.solve(forms, offsets[..., None])[..., 0], axis=1))

    def _gaps(self, pieces: np.ndarray) -> np.ndarray:
        """How far each piece stays from the landmarks that it serves worst."""
        distances = np.array([cdist(self._landmarks, piece).min(axis=1) for piece in pieces]).reshape(-1, _LANDMARKS)
        return np.sort(distances, axis=1)[:, _LANDMARKS // 2 : -2].mean(axis=1)
