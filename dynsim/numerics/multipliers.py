"""Floquet multipliers from the factors of a monodromy matrix, without forming their product."""

import itertools

import numpy as np
from jaxtyping import Complex, Float

NEUTRAL = 1e-7
"""A multiplier whose modulus is this close to 1 counts as neutral."""
DOUBTFUL = 1e-3
"""With the trivial multiplier this far from 1, the others give no verdict on stability."""
ERROR_MARGIN = 10
"""The trivial multiplier's error only estimates the others', which are allowed this many times as much."""

_MOST_SWEEPS = 30
"""Of orthogonal iteration. The coupling that is dropped reaches its limit after 20."""
_STRICT_SWEEPS = 5
"""Up to this sweep, only a coupling at the level of rounding is dropped."""
_LEAST_COUPLING = 1e-13
"""That level. Dropping a coupling changes the eigenvalues by about its own share."""
_COUPLING_GROWTH = 3.0
"""Rounding can keep a coupling from vanishing, so each further sweep drops one that is this much larger."""
_GREATEST_COUPLING = 1e-6
"""No larger coupling is ever dropped."""
_SPREAD_PER_BLOCK = 5
"""Log eigenvalues this close may share a block. Its product costs the smaller about two digits."""
_SPREAD_PER_FACTOR = 8
"""The range of log growth that one factor may hold. It costs the least row between three and four digits."""
_MOST_ENTRIES = 2**21
"""Of the factors that are held at once, which is 16 MiB."""


def margin(error: np.ndarray | float) -> np.ndarray:
    """How far a log multiplier must lie from 0 to count, given the multipliers' relative error."""
    return np.maximum(NEUTRAL, ERROR_MARGIN * error)


def log_eigenvalues(
    factors: Float[np.ndarray, "*member factor row column"], resolution: float = 0.0
) -> Complex[np.ndarray, "*member value"]:
    """The logarithms of the eigenvalues of factors[-1] @ ... @ factors[0], largest modulus first.

    Orthogonal iteration round the cycle brings every factor to triangular form, as in the periodic Schur
    decomposition of Bojanczyk, Golub and Van Dooren (1992). Small eigenvalues then come from small diagonal
    entries, and keep their relative accuracy. Eigenvalues of like size stay together in a block.

    Args:
        factors: Square matrices, for one product or for each member's.
        resolution: A direction that one factor shrinks below this share of its norm has the logarithm -inf.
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

        negligible = min(_LEAST_COUPLING * _COUPLING_GROWTH ** max(sweep - _STRICT_SWEEPS, 0), _GREATEST_COUPLING)
        logs[active], settled = _by_blocks(first.transpose(0, 2, 1) @ basis, triangles, negligible)
        going = ~settled | (sweep == 0)
        active = active[going]
        basis = basis[going]
    return np.take_along_axis(logs, np.lexsort((-logs.imag, -logs.real)), axis=-1)


def _by_blocks(rotations: np.ndarray, triangles: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms, and for each member whether all its blocks hold eigenvalues of like size.

    Args:
        rotations: The basis after a sweep, in terms of the one before it.
        triangles: The factors in the bases of that sweep.
        negligible: A rotation splits into blocks where it couples them by less than this.
    """
    count, size = rotations.shape[:2]
    splits = np.ones((count, size + 1), bool)
    for index in range(1, size):
        splits[:, index] = np.abs(rotations[:, index:, :index]).max(axis=(1, 2)) < negligible

    logs = np.empty((count, size), complex)
    settled = np.ones(count, bool)
    for pattern in np.unique(splits, axis=0):
        rows = (splits == pattern).all(axis=1)
        for start, stop in itertools.pairwise(np.flatnonzero(pattern)):
            block = slice(start, stop)
            block_logs = _logs_of_product(rotations[rows, block, block], triangles[rows, :, block, block])
            logs[rows, block] = block_logs
            settled[rows] &= block_logs.real.max(axis=1) <= block_logs.real.min(axis=1) + _SPREAD_PER_BLOCK
    return logs, settled


def _logs_of_product(rotations: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The log eigenvalues of one block. Its product is rescaled after each factor, so that it cannot overflow."""
    product = np.eye(rotations.shape[1])
    log_scale = np.zeros(len(rotations))
    with np.errstate(divide="ignore"):
        for index in range(triangles.shape[1]):
            product = triangles[:, index] @ product
            norms = np.abs(product).max(axis=(1, 2))
            product = product / np.where(norms > 0, norms, 1)[:, None, None]
            log_scale = log_scale + np.log(norms)
        return np.log(np.linalg.eigvals(rotations @ product).astype(complex)) + log_scale[:, None]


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
    centred = growth - middle
    # Powers of two leave few different counts, and the members of each are treated together.
    least_counts = np.maximum(np.ptp(growth, axis=1) / _SPREAD_PER_FACTOR, 1)
    factor_counts = 2 ** np.ceil(np.log2(least_counts)).astype(int)
    for count in np.unique(factor_counts):
        alike = np.flatnonzero(factor_counts == count)
        batches = min(len(alike), 1 + len(alike) * count * size**2 // _MOST_ENTRIES)
        for rows in np.array_split(alike, batches):
            diagonal = np.exp(centred[rows] / count)[:, None, :, None] * np.eye(size)
            factors = np.repeat(diagonal, count, axis=1)
            factors[:, 0] = factors[:, 0] @ mixing[rows]
            logs[rows] = log_eigenvalues(factors) + middle[rows]
    return logs


def _planar(growth: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The larger eigenvalue from the trace, and the smaller from the determinant."""
    (a, b), (c, d) = mixing.transpose(1, 2, 0)
    log_scale = np.maximum(*growth.T)
    log_determinant = np.add(*growth.T)
    first, second = np.exp(growth.T - log_scale)
    half_trace = (first * a + second * d) / 2
    discriminant = np.square((first * a - second * d) / 2) + first * second * b * c
    root = np.sqrt(np.abs(discriminant))
    is_real = discriminant >= 0

    logs = np.empty(growth.shape, complex)
    with np.errstate(divide="ignore"):
        larger = np.where(is_real, log_scale + np.log(np.abs(half_trace) + root), -np.inf)
    logs.real[:, 0] = np.maximum(larger, log_determinant / 2)
    logs.real[:, 1] = log_determinant - logs.real[:, 0]

    angle = np.arctan2(np.where(is_real, 0, root), half_trace)
    signs_differ = a * d < b * c
    other_real_angle = np.where(signs_differ, np.pi - angle, angle)
    logs.imag[:, 0] = angle
    logs.imag[:, 1] = np.where(is_real, other_real_angle, -angle)
    return logs


def across_flow(matrices: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, float]:
    """The segments' matrices on the planes across the flow, and how far the trivial multiplier is from 1.

    Args:
        matrices: The derivative of each segment's end by its start.
        slopes: The field at the end of each segment, which is the start of the next.
    """
    bases = np.linalg.qr(slopes[:, :, None], mode="complete").Q
    aligned = bases.transpose(0, 2, 1) @ matrices @ np.roll(bases, 1, axis=0)
    with np.errstate(divide="ignore", over="ignore"):
        log_trivial = np.log(np.abs(aligned[:, 0, 0])).sum()
        return aligned[:, 1:, 1:], float(abs(np.expm1(log_trivial)))


def multipliers_from(logs: np.ndarray) -> np.ndarray:
    """The multipliers, with no imaginary rounding error on the real ones."""
    values = np.zeros(logs.shape, complex)
    is_complex = (logs.imag != 0) & (np.abs(logs.imag) != np.pi)
    with np.errstate(over="ignore", invalid="ignore"):
        moduli = np.exp(logs.real)
        values.real = np.where(logs.imag == 0, moduli, -moduli)
        values[is_complex] = np.exp(logs[is_complex])
    return values
