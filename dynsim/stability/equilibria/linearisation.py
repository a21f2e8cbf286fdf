"""What the Jacobian at an equilibrium says, and how far rounding lets it be believed."""

from typing import Literal, NamedTuple

import numpy as np

from dynsim.stability.equilibria.equations import LARGEST_RADIUS, EquilibriumEquations, Roots

Kind = Literal["node", "focus", "saddle", "centre", "non-hyperbolic", "singular", "line", "surface"]

_LEAST_RADIUS = 1e-13
"""In local scales. A root is moved at least so far to find its eigenvalues' errors, so that the move is not lost."""
_MOVE_SIZES = (0.5, 1)
"""The range of the random shares of its radius by which each coordinate is moved. None is small."""
_ENTRY_ERROR = 1e-13
"""The relative error allowed for in a Jacobian's entries: a few hundred roundings."""
_GROWTH_MARGIN = 2
"""A growth rate has a sign if it is so many times its change, of which only two samples are taken."""
_FREQUENCY_MARGIN = 4
"""The same for an imaginary part. It is wider, since rounding can split a double real eigenvalue into a pair."""
_OWN_ERROR = 1e-12
"""The least error of a growth rate, as a share of its eigenvalue's modulus, lest a centre pass for a focus."""
_SHARED_ERROR = 1e-15
"""The same as a share of the largest modulus, whose rounding error reaches all eigenvalues."""

_NEAR = 1e-11
"""In local scales, the distance over which a continuous Jacobian hardly changes. It is still well above rounding."""
_MIDDLING = 1e-7
"""The distance over which it must change at least twice as much. At a kink it changes by the same over both."""
_FAR = 0.1
"""The distance over which its change gives a size to compare with, where the Jacobian itself is zero."""
_NEGLIGIBLE_CHANGE = 1e-7
"""A share of that size or of the Jacobian's. A smaller change may be rounding error, and shows no kink."""
_DIRECTION_SIZES = (0.3, 1)
"""The range of the entries of the random direction in which those are measured. None is small, so every state moves."""

_TIE_DECIMALS = 12
"""An eigenvector's entries that agree to so many decimals are equally large, so rounding does not choose its sign."""


class Eigensystems(NamedTuple):
    """The eigenvalues of some equilibria, with a row for each."""

    values: np.ndarray
    """Least stable first. They are NaN where the model has no derivative."""
    signs: np.ndarray
    """1 for a growing direction, -1 for a shrinking one, and 0 within the eigenvalue's error of neither."""
    is_complex: np.ndarray
    """Which are complex by more than their error."""
    jacobians: np.ndarray


def spectra(equations: EquilibriumEquations, roots: Roots) -> Eigensystems:
    """The eigenvalues at roots of an unforced flow or map. Their errors are their changes within the roots' radii."""
    is_map = equations.system.is_map
    jacobians = equations.jacobians(roots.y)
    smooth = _is_smooth(equations, roots.y, jacobians)
    values = _sorted_eigenvalues(jacobians, smooth, is_map)
    growth = _growth(values, is_map)

    reach = np.clip(roots.radii, _LEAST_RADIUS, LARGEST_RADIUS) * equations.local_scales(roots.y)
    # A coordinate that is exactly 0 is taken at its word unless the root is degenerate.
    reach *= roots.singular[:, None] | (roots.y != 0)
    generator = np.random.default_rng(0)
    direction = generator.uniform(*_MOVE_SIZES, values.shape[1])
    entries = generator.uniform(-1, 1, jacobians.shape[1:])

    changes = np.zeros(values.shape)
    is_complex = values.imag != 0
    for sign in (1, -1):
        nearby = equations.jacobians(roots.y + sign * direction * reach) * (1 + _ENTRY_ERROR * sign * entries)
        others = _sorted_eigenvalues(nearby, smooth, is_map)
        changes = np.fmax(changes, np.abs(_growth(others, is_map) - growth))
        frequency_changes = np.nan_to_num(np.abs(np.abs(others.imag) - np.abs(values.imag)))
        is_complex &= np.abs(values.imag) > _FREQUENCY_MARGIN * frequency_changes

    moduli = np.abs(values)
    errors = _GROWTH_MARGIN * changes + _OWN_ERROR * moduli + _SHARED_ERROR * moduli.max(axis=1, keepdims=True)
    signs = np.where(np.abs(growth) > errors, np.sign(growth), 0)
    return Eigensystems(values=values, signs=signs, is_complex=is_complex, jacobians=jacobians)


def classified(signs: np.ndarray, is_complex: np.ndarray) -> tuple[Kind, bool | None]:
    """The kind of one equilibrium and whether it is stable, from its rows of `Eigensystems`."""
    neutral = signs == 0
    grows = bool((signs > 0).any())
    if neutral.any():
        kind: Kind = "centre" if (is_complex & neutral).all() else "non-hyperbolic"
        return kind, False if grows else None
    if grows and (signs < 0).any():
        return "saddle", False
    kind = "focus" if is_complex.any() else "node"
    return kind, not grows


def stability_order(values: np.ndarray, is_map: bool) -> np.ndarray:
    """The indices that sort eigenvalues with the least stable first, and of a pair the upper one first."""
    return np.lexsort((-values.imag, -_growth(values, is_map)))


def unit_eigenvectors(matrix: np.ndarray, is_map: bool) -> np.ndarray:
    """Eigenvectors in the order of `Eigensystems`, each with its largest entry real and positive."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, complex(np.nan, 0))
    values, vectors = np.linalg.eig(matrix)
    vectors = vectors[:, stability_order(values, is_map)].astype(complex)
    largest = vectors[np.abs(vectors).round(_TIE_DECIMALS).argmax(axis=0), np.arange(len(values))]
    return vectors * (np.abs(largest) / largest) + 0.0  # the sum turns -0.0 into 0.0


def _growth(values: np.ndarray, is_map: bool) -> np.ndarray:
    """How far eigenvalues lie on the unstable side of neutral."""
    return np.abs(values) - 1 if is_map else values.real


def _sorted_eigenvalues(jacobians: np.ndarray, wanted: np.ndarray, is_map: bool) -> np.ndarray:
    values = np.full(jacobians.shape[:2], complex(np.nan, 0))
    usable = wanted & np.isfinite(jacobians).all(axis=(1, 2))
    values[usable] = np.linalg.eigvals(jacobians[usable])
    return np.take_along_axis(values, stability_order(values, is_map), axis=1)


def _is_smooth(equations: EquilibriumEquations, y: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Whether the Jacobian is continuous at `y`: its change must shrink with the distance."""
    absent = equations.absent(y)
    scales = np.broadcast_to(equations.scales, y.shape)
    lengths = np.where(absent, scales, equations.local_scales(y))
    direction = np.random.default_rng(0).uniform(*_DIRECTION_SIZES, y.shape[1]) * (-1) ** np.arange(y.shape[1])

    def scaled_entries(matrices: np.ndarray) -> np.ndarray:
        return np.abs(matrices * scales[:, None] / scales[..., None])

    def change(offset: np.ndarray) -> np.ndarray:
        # Some entries are NaN where the offset leaves the model's domain.
        return np.fmax.reduce(scaled_entries(equations.jacobians(y + offset) - jacobians), axis=(1, 2))

    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    with np.errstate(invalid="ignore", over="ignore"):
        size = scaled_entries(jacobians).max(axis=(1, 2))
        for signed in (direction, -direction):
            offset = np.where(absent, np.abs(signed), signed) * lengths
            negligible = _NEGLIGIBLE_CHANGE * np.fmax(size, change(_FAR * offset))
            has_kink = change(_NEAR * offset) > np.maximum(change(_MIDDLING * offset) / 2, negligible)
            smooth &= ~has_kink
    return smooth
