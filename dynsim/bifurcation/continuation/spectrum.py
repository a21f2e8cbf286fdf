"""The eigenvalues or multipliers at a point of a branch."""

from typing import NamedTuple

import numpy as np

from dynsim.numerics.multipliers import log_eigenvalues


class LinearSpectrum(NamedTuple):
    """An equilibrium's eigenvalues, or the logarithms of an orbit's multipliers. Both grow by their real parts."""

    inner: np.ndarray
    """Within the face, least stable first."""
    outer: np.ndarray
    """Of the missing species; in their order if each grows on its own."""
    noise: float
    """A real part this small has no sure sign."""

    @property
    def values(self) -> np.ndarray:
        return in_order(np.concatenate([self.inner, self.outer]))

    @property
    def unstable(self) -> int:
        """How many directions grow; -1 if none surely does and one might."""
        growth = self.values.real
        count = int(np.count_nonzero(growth > self.noise))
        return count if count or (growth < -self.noise).all() else -1


def leaps(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether some multiplier, given by its logarithm, moves so far near the unit circle that crossings could hide."""

    def squeezed(logs: np.ndarray) -> np.ndarray:
        sizes = np.exp(np.minimum(logs.real, 50))
        return np.sort(sizes * np.cos(logs.imag) / np.hypot(2, sizes))

    return bool((np.abs(squeezed(after) - squeezed(before)) > 0.35).any())


def in_order(values: np.ndarray) -> np.ndarray:
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)


def is_diagonal(matrices: np.ndarray) -> bool:
    return not (matrices * (1 - np.eye(matrices.shape[-1]))).any()


def log_multipliers(factors: np.ndarray) -> np.ndarray:
    """Of the factors' product. It is formed only where that leaves the multipliers near 1 accurate."""
    size = factors.shape[-1]
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        if is_diagonal(factors):
            entries = np.einsum("kii->ki", factors)
            return np.log(np.abs(entries)).sum(axis=0) + 1j * np.pi * (np.count_nonzero(entries < 0, axis=0) % 2)
        product = np.eye(size)
        largest = 1.0
        for factor in factors:
            product = factor @ product
            largest = max(largest, np.abs(product).max())
        if largest < 1e4:
            return np.log(np.linalg.eigvals(product).astype(complex))
    return log_eigenvalues(factors)
