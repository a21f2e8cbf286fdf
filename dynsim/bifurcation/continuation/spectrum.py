"""The eigenvalues or multipliers at a point of a branch."""

from typing import NamedTuple

import numpy as np

from dynsim.numerics.multipliers import log_eigenvalues

LARGEST_LOG_MULTIPLIER = 50
"""A multiplier is capped here before it is squared or multiplied by others, which could overflow."""
_LARGEST_MOVE = 0.35
"""Of a multiplier's real part, mapped into (-1, 1). The crossings at -1 and 1 lie about 0.9 apart there."""
_LARGEST_PRODUCT = 1e4
"""A product of matrices with larger entries loses too many digits of the eigenvalues near 1."""


class LinearSpectrum(NamedTuple):
    """An equilibrium's eigenvalues, or the logarithms of an orbit's multipliers. Both grow by their real parts."""

    inner: np.ndarray
    """Within the face on which the missing species are zero, least stable first."""
    outer: np.ndarray
    """Of the missing species; in their order if each grows on its own."""
    noise: float
    """A real part this small has no sure sign."""

    @property
    def values(self) -> np.ndarray:
        """All of them, least stable first."""
        return in_order(np.concatenate([self.inner, self.outer]))

    @property
    def unstable(self) -> int:
        """How many directions grow; -1 if none surely does and one might."""
        growth = self.values.real
        count = int(np.count_nonzero(growth > self.noise))
        return count if count or (growth < -self.noise).all() else -1


def multipliers_jump(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether some multiplier, given by its logarithm, moves so far near the unit circle that crossings could hide."""
    moves = np.abs(_bounded_real_parts(after) - _bounded_real_parts(before))
    return bool((moves > _LARGEST_MOVE).any())


def _bounded_real_parts(logs: np.ndarray) -> np.ndarray:
    """Of the multipliers, sorted, and mapped into (-1, 1) so that moves far from the unit circle count for little."""
    sizes = np.exp(np.minimum(logs.real, LARGEST_LOG_MULTIPLIER))
    return np.sort(sizes * np.cos(logs.imag) / np.hypot(2, sizes))


def in_order(values: np.ndarray) -> np.ndarray:
    """By falling real parts, and then by falling imaginary parts."""
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)


def is_diagonal(matrices: np.ndarray) -> bool:
    return not (matrices * (1 - np.eye(matrices.shape[-1]))).any()


def log_multipliers(factors: np.ndarray) -> np.ndarray:
    """Of the factors' product. It is formed only where that leaves the multipliers near 1 accurate."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        if is_diagonal(factors):
            entries = np.einsum("kii->ki", factors)
            is_negative = np.count_nonzero(entries < 0, axis=0) % 2
            return np.log(np.abs(entries)).sum(axis=0) + 1j * np.pi * is_negative

        product = np.eye(factors.shape[-1])
        largest = 1.0
        for factor in factors:
            product = factor @ product
            largest = max(largest, np.abs(product).max())
        if largest < _LARGEST_PRODUCT:
            return np.log(np.linalg.eigvals(product).astype(complex))
    return log_eigenvalues(factors)
