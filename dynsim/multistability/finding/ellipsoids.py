"""The ellipsoids from which a trap is chosen: level sets of a quadratic Lyapunov function of the linearised map."""

import numpy as np
import scipy.linalg

from dynsim.core.state_space import is_present
from dynsim.stability.variational.propagator import Propagator

_LARGEST = 1.0
"""A trap's longest half-axis, in units, which is the size of the starts or of the attractor."""
_WIDEST = 0.25
"""The geometric mean of the half-axes of a point's trap, in units. One that covered the map would leave the members no
chance to show what it hid."""
_CORE_IN_TOLERANCES = 1e3
"""The least radius that is tested, in units, as a multiple of `rtol`. Below it the solver's errors hide contraction."""
_LEAST_PROGRESS = 0.1
"""The contraction that is asked for, as a share of what the linear map achieves."""
_RARITY = 1e-4
"""A missing species' ceiling, as a share of the squared radius, so that its effect is small beside the radius."""
_RESIDUE_PARTS = 4
"""While a missing species lingers at a radius's ceiling, states within this part of the radius need not contract."""
_LEAST_LEVEL = 1e-30
"""Of a missing species, as a share of the highest. It keeps the ceiling's logarithm finite."""
_LINEAR_PARTS = 100
"""The true map follows the linear one where they differ by less than this part of the contraction that is asked for."""
_SPECIAL_EVERY = 4
"""Every so-manyth sample lies along an axis or an eigenvector. Random ones would miss a large system's slow modes."""
_JITTER = 1e-9
"""The share of a random direction that is added to those, so that none lies exactly in an invariant subspace."""
_MOST_DOUBLINGS = 64
"""Of the terms in the Lyapunov form. Any contraction that floats can tell from 1 has died away within 2⁶⁴ laps."""
_NEGLIGIBLE_POWER = 1e-8
"""A power of the matrix with no larger entry adds only rounding error to the form, which holds its square."""
_HUGE = 1e100
"""Stands for an entry of the form that has overflowed, so that its eigenvalues can still be taken."""


class Ellipsoids:
    """Nested ellipsoids around one point of an attractor. A state's radius is that of the ellipsoid through it.

    They span the species that are present, and for a cycle of an autonomous flow only the plane across it. Each has a
    ceiling for the missing species.

    Args:
        propagator: For the model, in units that suit the attractor.
        centre: The point's coordinates.
        matrix: The derivative there of the map over one lap.
        duration: Of a lap: a time that maps the point to itself.
        slope: The field at the point, if it is on a cycle of an autonomous flow.

    Attributes:
        normal: The unit vector along the `slope`, in units.
        basis: Orthonormal columns that span the ellipsoids, in units.
        linear: The map over one lap, in that basis.
        root: Takes offsets in that basis to vectors whose length is their radius.
        contraction: The factor by which the true map must shrink every radius.
    """

    def __init__(
        self,
        propagator: Propagator,
        *,
        centre: np.ndarray,
        matrix: np.ndarray,
        duration: float,
        slope: np.ndarray | None,
    ) -> None:
        self.propagator = propagator
        self.centre = centre
        self.duration = duration
        self.is_present = is_present(centre)
        self._levels = _falling_levels(matrix, self.is_present)

        scales = propagator.scales
        self.normal = None if slope is None else slope / scales / np.linalg.norm(slope / scales)
        self.basis = np.eye(len(centre))[:, self.is_present]
        if self.normal is not None:
            self.basis = self.basis @ scipy.linalg.null_space(self.normal[None, self.is_present])
        among_present = np.where(np.outer(self.is_present, self.is_present), matrix * scales / scales[:, None], 0)
        self.linear = self.basis.T @ among_present @ self.basis

        self.root = self.linear
        self.contraction = 1.0
        if self.linear.size:
            rate = _midway_rate(self.linear)
            sizes, axes = np.linalg.eigh(lyapunov_form(self.linear / rate))
            self.root = (axes * np.sqrt(np.maximum(sizes / max(sizes[0], 1), 1))).T
            self.contraction = 1 - 2 * _LEAST_PROGRESS * (1 - rate)

    @property
    def dimension(self) -> int:
        return len(self.linear)

    @property
    def core(self) -> float:
        """The least radius that is tested."""
        return _CORE_IN_TOLERANCES * self.propagator.settings.rtol

    @property
    def largest(self) -> float:
        """The greatest radius that a trap may have."""
        if self.normal is not None or not self.dimension:
            return _LARGEST
        return min(_LARGEST, _WIDEST * np.exp(-self.log_volume(1.0) / self.dimension))

    def log_volume(self, radius: float) -> float:
        """Up to a constant."""
        return self.dimension * np.log(radius) - np.linalg.slogdet(self.root).logabsdet

    def ceiling(self, radius: np.ndarray | float) -> np.ndarray:
        """For each missing species, the logarithm of a size whose effect is small beside the radius."""
        return np.log(_RARITY * np.square(radius) * self._levels)

    def samples(self, radii: np.ndarray) -> np.ndarray:
        """One state on the ellipsoid of each radius, with the missing species at its ceiling."""
        offsets = radii[:, None] * self._unit_offsets(len(radii))
        z = self.centre + offsets @ self.basis.T * self.propagator.scales
        return np.where(self.is_present, z, self.ceiling(radii[:, None]))

    def radii(self, z: np.ndarray) -> np.ndarray:
        return self._lengths(self._offsets(z))

    def moved_inwards(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether one lap has shrunk each radius, and every missing species."""
        is_missing = ~self.is_present
        # What is left of the missing species, or of the solver's errors, keeps a state from the very centre.
        residue = np.exp(starts[:, is_missing]).max(axis=1, initial=0)
        floor = np.maximum(self.core, residue**0.5 / _RARITY**0.5 / _RESIDUE_PARTS)
        is_closer = self.radii(ends) <= self.contraction * np.maximum(self.radii(starts), floor)
        missing_fall = (ends < starts)[:, is_missing].all(axis=1)
        return is_closer & missing_fall & np.isfinite(ends).all(axis=1)

    def follows_linear_map(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether one lap has taken each state so nearly where the linear map would that later laps will too."""
        offsets = self._offsets(starts)
        misfit = self._lengths(self._offsets(ends) - offsets @ self.linear.T)
        return misfit <= (1 - self.contraction) * self._lengths(offsets) / _LINEAR_PARTS

    def _unit_offsets(self, count: int) -> np.ndarray:
        """Offsets of radius 1 in the basis, most of them in random directions."""
        generator = np.random.default_rng(count)
        directions: np.ndarray = generator.normal(size=(count, self.dimension))
        if not self.dimension:
            return directions

        eigenvectors = np.linalg.eig(self.linear).eigenvectors.real
        special = np.vstack([np.eye(self.dimension), (self.root @ eigenvectors).T])
        replaced = directions[::_SPECIAL_EVERY]
        picked = special[generator.integers(len(special), size=len(replaced))]
        signs = generator.choice([-1, 1], (len(picked), 1))
        directions[::_SPECIAL_EVERY] = picked * signs + _JITTER * replaced

        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.linalg.solve(self.root, directions.T).T

    def _offsets(self, z: np.ndarray) -> np.ndarray:
        """From the centre, in the basis."""
        offsets = self.propagator.system.shortest(np.where(self.is_present, z - self.centre, 0))
        return offsets / self.propagator.scales @ self.basis

    def _lengths(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(offsets @ self.root.T, axis=1)


def _falling_levels(matrix: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """Relative sizes of the missing species that the linear map lowers all at once, though one may feed another."""
    levels = np.ones(len(is_present))
    block = np.abs(matrix[np.ix_(~is_present, ~is_present)])
    if block.size:
        missing = np.linalg.solve(_midway_rate(block) * np.eye(len(block)) - block, np.ones(len(block)))
        levels[~is_present] = np.maximum(missing / missing.max(), _LEAST_LEVEL)
    return levels


def _midway_rate(matrix: np.ndarray) -> float:
    """Asking a linear map for less than its full contraction leaves the rest to the nonlinear terms."""
    return (1 + np.abs(np.linalg.eigvals(matrix)).max()) / 2


def lyapunov_form(matrix: np.ndarray) -> np.ndarray:
    """The sum of (Aᵏ)ᵀ Aᵏ over all k, by doubling. Every term is positive, so no conditioning spoils it."""
    form = np.eye(len(matrix))
    for _ in range(_MOST_DOUBLINGS):
        form = form + matrix.T @ form @ matrix
        matrix = matrix @ matrix
        if not np.abs(matrix).max() > _NEGLIGIBLE_POWER:
            break
    return np.nan_to_num(form, posinf=_HUGE, neginf=-_HUGE)
