"""Floquet multipliers from the factors of a monodromy matrix, without forming their product."""

import itertools

import numpy as np
from jaxtyping import Complex, Float

NEUTRAL = 1e-7
"""A multiplier whose modulus is this close to 1 counts as neutral."""
DOUBTFUL = 1e-3
"""With the trivial multiplier this far from 1, the others give no verdict on stability."""
_MOST_SWEEPS = 30
_SPREAD_PER_FACTOR = 8


def margin(error: np.ndarray | float) -> np.ndarray:
    """How far a log multiplier must lie from 0 to count, given the multipliers' relative error."""
    return np.maximum(NEUTRAL, 10 * error)


def log_eigenvalues(
    factors: Float[np.ndarray, "*member factor row column"], resolution: float = 0.0
) -> Complex[np.ndarray, "*member value"]:
    """The logarithms of the eigenvalues of factors[-1] @ ... @ factors[0], largest modulus first.

    Orthogonal iteration round the cycle brings every factor to triangular form, as in the periodic Schur
    decomposition of Bojanczyk, Golub and Van Dooren (1992). Small eigenvalues then come from small diagonal
    entries, and keep their relative accuracy. Eigenvalues of like size stay together in a block. A direction
    that one factor shrinks by more than `resolution`, relative to its norm, has the logarithm -inf.
    """
    if factors.ndim == 3:
        return log_eigenvalues(factors[None], resolution)[0]
    count = len(factors)
    size = factors.shape[-1]
    logs = np.zeros((count, size), complex)
    active = np.arange(count if size else 0)
    basis = np.broadcast_to(np.eye(size), (count, size, size))
    for sweep in range(_MOST_SWEEPS):
        if not len(active):
            break
        first = basis
        triangles = factors[active]
        for index in range(factors.shape[1]):
            basis, triangles[:, index] = np.linalg.qr(triangles[:, index] @ basis)
        diagonals = np.einsum("mkii->mki", triangles)
        diagonals[np.abs(diagonals) < resolution * np.abs(triangles).max(axis=(2, 3))[..., None]] = 0
        # Rounding can keep the coupling from vanishing. Dropping it changes eigenvalues by about its own share.
        negligible = min(1e-13 * 3.0 ** max(sweep - 5, 0), 1e-6)
        logs[active], settled = _by_blocks(first.transpose(0, 2, 1) @ basis, triangles, negligible)
        going = ~settled | (sweep == 0)
        active = active[going]
        basis = basis[going]
    return _in_order(logs)


def _by_blocks(turns: np.ndarray, triangles: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms, and for each member whether all its blocks hold eigenvalues of like size."""
    count, size = turns.shape[:2]
    splits = np.ones((count, size + 1), bool)
    for index in range(1, size):
        splits[:, index] = np.abs(turns[:, index:, :index]).max(axis=(1, 2)) < negligible
    logs = np.empty((count, size), complex)
    settled = np.ones(count, bool)
    for pattern in np.unique(splits, axis=0):
        rows = (splits == pattern).all(axis=1)
        for a, b in itertools.pairwise(np.flatnonzero(pattern)):
            logs[rows, a:b] = block = _block(turns[rows, a:b, a:b], triangles[rows, :, a:b, a:b])
            settled[rows] &= block.real.max(axis=1) <= block.real.min(axis=1) + 5
    return logs, settled


def _block(turns: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    product = np.eye(turns.shape[1])
    log_scale = np.zeros(len(turns))
    with np.errstate(divide="ignore"):
        for index in range(triangles.shape[1]):
            product = triangles[:, index] @ product
            norms = np.abs(product).max(axis=(1, 2))
            product = product / np.where(norms > 0, norms, 1)[:, None, None]
            log_scale = log_scale + np.log(norms)
        return np.log(np.linalg.eigvals(turns @ product).astype(complex)) + log_scale[:, None]


def _in_order(logs: np.ndarray) -> np.ndarray:
    return np.take_along_axis(logs, np.lexsort((-logs.imag, -logs.real)), axis=-1)


def graded_log_eigenvalues(
    growth: Float[np.ndarray, "member row"], mixing: Float[np.ndarray, "member row column"]
) -> Complex[np.ndarray, "member value"]:
    """`log_eigenvalues` for matrices `mixing`, of determinant ±1, with each row multiplied by exp(growth)."""
    size = growth.shape[1]
    if size < 2:
        return growth + np.log(np.einsum("mii->mi", mixing).astype(complex))
    if size == 2:
        return _planar(growth, mixing)
    logs = np.empty(growth.shape, complex)
    middle = growth.mean(axis=1, keepdims=True)
    pieces = 2 ** np.ceil(np.log2(np.maximum(np.ptp(growth, axis=1) / _SPREAD_PER_FACTOR, 1))).astype(int)
    for number in np.unique(pieces):
        alike = np.flatnonzero(pieces == number)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * number * size**2 // 2**21)):
            factors = np.repeat(
                np.exp((growth - middle)[rows] / number)[:, None, :, None] * np.eye(size), number, axis=1
            )
            factors[:, 0] = factors[:, 0] @ mixing[rows]
            logs[rows] = log_eigenvalues(factors) + middle[rows]
    return logs


def _planar(growth: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The larger eigenvalue from the trace, and the smaller from the determinant."""
    (a, b), (c, d) = mixing.transpose(1, 2, 0)
    top = np.maximum(*growth.T)
    total = np.add(*growth.T)
    reverses = a * d < b * c
    first, second = np.exp(growth.T - top)
    mean = (first * a + second * d) / 2
    square = np.square((first * a - second * d) / 2) + first * second * b * c
    root = np.sqrt(np.abs(square))
    real = square >= 0
    logs = np.empty(growth.shape, complex)
    with np.errstate(divide="ignore"):
        logs.real[:, 0] = np.maximum(np.where(real, top + np.log(np.abs(mean) + root), -np.inf), total / 2)
    logs.real[:, 1] = total - logs.real[:, 0]
    logs.imag[:, 0] = np.arctan2(np.where(real, 0, root), mean)
    logs.imag[:, 1] = np.where(real, np.where(reverses, np.pi - logs.imag[:, 0], logs.imag[:, 0]), -logs.imag[:, 0])
    return logs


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
        values = np.zeros(logs.shape, complex)
        turning = (logs.imag != 0) & (np.abs(logs.imag) != np.pi)
        values.real = np.where(logs.imag == 0, sizes, -sizes)
        values[turning] = np.exp(logs[turning])
        return values
