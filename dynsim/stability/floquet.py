"""Floquet multipliers from the matrices of an orbit's segments, without forming their product."""

import itertools

import numpy as np
from jaxtyping import Complex, Float

_MOST_SWEEPS = 30


def log_eigenvalues(
    factors: Float[np.ndarray, "factor row column"], resolution: float = 0.0
) -> Complex[np.ndarray, " value"]:
    """The logarithms of the eigenvalues of factors[-1] @ ... @ factors[0], largest modulus first.

    Orthogonal iteration round the cycle brings every factor to triangular form, as in the periodic Schur
    decomposition of Bojanczyk, Golub and Van Dooren (1992). Small eigenvalues then come from small diagonal
    entries, and keep their relative accuracy. Eigenvalues of like size stay together in a block. A direction
    that one factor shrinks by more than `resolution`, relative to its norm, has the logarithm -inf.
    """
    size = factors.shape[1]
    basis, logs = np.eye(size), np.zeros(0, complex)
    for sweep in range(_MOST_SWEEPS if size else 0):
        first, triangles = basis, np.empty_like(factors)
        for index, factor in enumerate(factors):
            basis, triangles[index] = np.linalg.qr(factor @ basis)
        diagonals = np.einsum("kii->ki", triangles)
        diagonals[np.abs(diagonals) < resolution * np.abs(triangles).max(axis=(1, 2))[:, None]] = 0
        turn = first.T @ basis
        # Rounding can keep the coupling from vanishing. Dropping it changes eigenvalues by about its own share.
        negligible = min(1e-13 * 3.0 ** max(sweep - 5, 0), 1e-6)
        edges = [0, *(i for i in range(1, size) if np.abs(turn[i:, :i]).max() < negligible), size]
        blocks = [_block(turn[a:b, a:b], triangles[:, a:b, a:b]) for a, b in itertools.pairwise(edges)]
        logs = np.concatenate(blocks)
        if sweep and all(block.real.max() <= block.real.min() + 5 for block in blocks):
            break
    return logs[np.lexsort((-logs.imag, -logs.real))]


def _block(turn: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    product, log_scale = np.eye(len(turn)), 0.0
    for triangle in triangles:
        product = triangle @ product
        norm = np.abs(product).max()
        if norm == 0:
            return np.full(len(turn), -np.inf, complex)
        product, log_scale = product / norm, log_scale + np.log(norm)
    with np.errstate(divide="ignore"):
        return np.log(np.linalg.eigvals(turn @ product).astype(complex)) + log_scale


def across_flow(matrices: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, float]:
    """The segments' matrices on the planes across the flow, and how far the trivial multiplier is from 1.

    `slopes` is the field at the end of each segment, which is the start of the next.
    """
    ends = np.linalg.qr(slopes[:, :, None], mode="complete")[0]
    turned = ends.transpose(0, 2, 1) @ matrices @ np.roll(ends, 1, axis=0)
    with np.errstate(divide="ignore", over="ignore"):
        return turned[:, 1:, 1:], float(abs(np.expm1(np.log(np.abs(turned[:, 0, 0])).sum())))


def multipliers_from(logs: np.ndarray) -> np.ndarray:
    """The multipliers, with no imaginary rounding error on the real ones."""
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.exp(logs.real)
        real = (logs.imag == 0) | (np.abs(logs.imag) == np.pi)
        return np.where(real, sizes * np.cos(logs.imag), sizes * np.exp(1j * logs.imag))
