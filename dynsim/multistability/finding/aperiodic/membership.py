"""Whether a piece of trajectory lies on the same set as a long reference trajectory."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dynsim.core.state_space import is_present
from dynsim.core.system import System

Pieces = Float[np.ndarray, "piece point state"]
RARE = -30.0
"""The logarithm below which a species that the set lacks counts as missing."""
_PIECES_IN_THE_REFERENCE = 16
"""Enough to show how well a true piece usually covers the set."""
_PIECE_LENGTHS = (64, 512)
"""In points: enough to go round the set, and few enough to be cheap."""
_THINNEST = 1e-3
"""A coordinate counts as at least this share as wide as the widest, lest its noise be magnified."""
_FURTHER_NEIGHBOURS = 8
"""Beyond two for each dimension, so that their covariance has full rank."""
_NEIGHBOUR_SLACK = 0.5
"""The neighbours may be further than the true nearest by this share, which makes the search much quicker."""
_FLATTEST = 1e-5
"""The share of the neighbours' whole variance that every direction is given, so that the form can be inverted."""
_TESTED_POINTS = 15
"""Of each piece. Their median offset is judged."""
_CALIBRATING_POINTS = 256
"""Of the reference, whose offsets from the rest of it say what is usual."""
_OFFSET_MARGIN = 3
"""A piece may lie this many times as far off as the reference's own points."""
_LANDMARKS = 64
"""Points of the reference that a piece has to come near."""
_WORSE_SERVED = slice(_LANDMARKS // 2, -2)
"""The half of the landmarks that a piece misses most, without two that may lie where the set is seldom visited."""
_COVERAGE_DEVIATIONS = 8
"""A piece may miss the landmarks by so many median deviations more than is usual."""
_COVERAGE_MARGINS = (0.1, 0.6)
"""But by at least and at most these shares more."""


class MembershipTest:
    """A piece is like the reference if it lies on it, and also spreads over it as the reference's own pieces do.

    Lying on it is measured against the spread of the nearest reference points, direction by direction. That
    tells apart two sheets which are much closer together than the points within each.

    Args:
        system: The equations.
        z: The reference trajectory.
        scales: A natural length for each coordinate.
        noise: The error of a state, in scales.
    """

    def __init__(self, system: System, z: Float[np.ndarray, "point state"], scales: np.ndarray, noise: float) -> None:
        self.system = system
        self.z = z
        self.scales = scales
        self.present = is_present(z[0])
        self.length = int(np.clip(len(z) // _PIECES_IN_THE_REFERENCE, *_PIECE_LENGTHS))
        """The points in a piece."""

        spread = self._embedded(z).std(axis=0)
        self._widths = np.maximum(spread, _THINNEST * spread.max() + noise)
        self._noise = noise / self._widths
        self._points = self._standardised(z)
        self.neighbours = 2 * len(spread) + _FURTHER_NEIGHBOURS
        self._tree = KDTree(self._points)

        generator = np.random.default_rng(0)
        self._landmarks = self._points[generator.choice(len(z), _LANDMARKS, replace=False)]
        calibrating = self._points[generator.choice(len(z), _CALIBRATING_POINTS, replace=False)]
        usual_offset = float(np.median(self._offsets(calibrating, skip=1)))
        self._largest_offset = _OFFSET_MARGIN * max(usual_offset, 1)
        self._largest_miss = self._allowed_miss()

    def holds(self, pieces: Pieces) -> Bool[np.ndarray, " piece"]:
        """Which pieces, each of `length` points, are like the reference."""
        ends = pieces[:, -1]
        has_same_species = np.where(self.present, is_present(ends), ends < RARE).all(axis=1)
        candidates = np.flatnonzero(np.isfinite(ends).all(axis=1) & has_same_species)
        points = self._standardised(pieces[candidates].reshape(-1, self.system.size))
        points = points.reshape(-1, pieces.shape[1], len(self._widths))

        covers = self._misses(points) <= self._largest_miss
        is_like = np.zeros(len(pieces), bool)
        is_like[candidates[covers]] = self._lie_on(points[covers])
        return is_like

    def contains(self, z: Float[np.ndarray, "point state"]) -> bool:
        """Whether most of these states lie on the reference, however little of it they cover."""
        (lies_on,) = self._lie_on(self._standardised(z)[None])
        return bool(lies_on)

    def _embedded(self, z: np.ndarray) -> np.ndarray:
        return self.system.embedded(np.where(self.present, z, 0), self.scales)

    def _standardised(self, z: np.ndarray) -> np.ndarray:
        return self._embedded(z) / self._widths

    def _lie_on(self, points: np.ndarray) -> np.ndarray:
        tested = points[:, np.linspace(0, points.shape[1] - 1, _TESTED_POINTS).astype(int)]
        offsets = self._offsets(tested.reshape(-1, points.shape[2])).reshape(-1, _TESTED_POINTS)
        return np.median(offsets, axis=1) <= self._largest_offset

    def _offsets(self, points: np.ndarray, skip: int = 0) -> np.ndarray:
        """Each point's Mahalanobis distance from its neighbours, per dimension. The `skip` nearest are left out."""
        _, indices = self._tree.query(points, self.neighbours + skip, eps=_NEIGHBOUR_SLACK, workers=-1)
        near = self._points[indices[:, skip:]]
        centres = near.mean(axis=1)
        near -= centres[:, None]
        covariances = near.transpose(0, 2, 1) @ near / self.neighbours
        floors = _FLATTEST * np.einsum("mii->m", covariances)[:, None] + np.square(self._noise)
        diagonals = np.einsum("mii->mi", covariances)
        diagonals += floors

        offsets = points - centres
        whitened = np.linalg.solve(covariances, offsets[..., None])[..., 0]
        return np.sqrt(np.mean(offsets * whitened, axis=1))

    def _allowed_miss(self) -> float:
        """From the misses of the reference's own pieces."""
        count = len(self._points) // self.length
        misses = self._misses(self._points[: count * self.length].reshape(count, self.length, -1))
        usual = np.median(misses)
        deviation = np.median(np.abs(misses - usual))
        least, greatest = _COVERAGE_MARGINS
        return float(usual + np.clip(_COVERAGE_DEVIATIONS * deviation, least * usual, greatest * usual))

    def _misses(self, pieces: np.ndarray) -> np.ndarray:
        """How far each piece stays from the landmarks that it serves worst."""
        distances = np.array([cdist(self._landmarks, piece).min(axis=1) for piece in pieces]).reshape(-1, _LANDMARKS)
        return np.sort(distances, axis=1)[:, _WORSE_SERVED].mean(axis=1)
