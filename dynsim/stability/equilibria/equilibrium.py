"""An equilibrium as users get it, and what its Jacobian says."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.equations import LARGEST_RADIUS, EquilibriumEquations, Roots
from dynsim.stability.wording import format_numbers, format_state

Kind = Literal["node", "focus", "saddle", "centre", "non-hyperbolic", "singular", "line", "surface"]


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A state that stays where it is, or a connected set of such states."""

    states: tuple[str, ...]
    state: np.ndarray
    """For a line or a surface, a point near its middle, to which the eigenvalues belong."""
    eigenvalues: np.ndarray
    """The Jacobian's, least stable first. For a map or a forced flow, the multipliers over one period."""
    eigenvectors: np.ndarray
    """In columns of length 1, in ordinary values."""
    kind: Kind
    stable: bool | None
    """`None` where the linearisation does not decide."""
    points: np.ndarray
    """`state` as one row, or states spread over the line or surface."""
    attrs: dict[str, str | float] = field(default_factory=dict)
    """The model, its parameters and the box."""

    @property
    def period(self) -> None:
        """An equilibrium has none, as for an attractor."""

    def __repr__(self) -> str:
        if self.kind in ("line", "surface"):
            spans = zip(self.states, self.points.min(axis=0), self.points.max(axis=0), strict=True)
            extent = ", ".join(
                f"{name} = {low:.6g}"
                if np.isclose(low, high, atol=0)
                else f"{name} from {_rough(low, high - low)} to {_rough(high, high - low)}"
                for name, low, high in spans
            )
            return f"{self.kind} of equilibria with {extent}"
        facts = (
            "no Jacobian" if self.kind == "singular" else f"{_spectrum_name(self)} {format_numbers(self.eigenvalues)}"
        )
        return f"{title(self)} at {format_state(self.states, self.state)}; {facts}"


def _spectrum_name(equilibrium: Equilibrium) -> str:
    return "eigenvalues" if model_options(equilibrium.attrs).get("period") is None else "multipliers"


def _rough(value: float, span: float) -> str:
    return f"{round(value, 1 - math.floor(math.log10(span / 1.5))) + 0.0:g}"


def title(equilibrium: Equilibrium) -> str:
    """The kind, with the stability where the kind does not imply it."""
    if equilibrium.kind in ("node", "focus"):
        return f"{'stable' if equilibrium.stable else 'unstable'} {equilibrium.kind}"
    if equilibrium.kind == "non-hyperbolic" and equilibrium.stable is False:
        return "unstable non-hyperbolic point"
    endings = {"non-hyperbolic": " point", "singular": " point", "line": " of equilibria", "surface": " of equilibria"}
    return equilibrium.kind + endings.get(equilibrium.kind, "")


class Eigensystems(NamedTuple):
    """Eigenvalues in rows, least stable first. They are NaN where the model has no derivative."""

    values: np.ndarray
    signs: np.ndarray
    """1 for a growing direction, -1 for a shrinking one, and 0 within the eigenvalue's error of neither."""
    turning: np.ndarray
    """Which are complex by more than their error."""
    jacobians: np.ndarray


def spectra(equations: EquilibriumEquations, roots: Roots) -> Eigensystems:
    """The eigenvalues at roots of an unforced flow or map. Their errors are their changes within the roots' radii."""
    is_map = equations.system.is_map
    jacobians = equations.jacobians(roots.y)
    generator = np.random.default_rng(0)
    smooth = _is_smooth(equations, roots.y, jacobians)
    reach = np.clip(roots.radii, 1e-13, LARGEST_RADIUS) * equations.local_scales(roots.y)
    # A coordinate that is exactly 0 is taken at its word unless the root is degenerate.
    reach *= roots.singular[:, None] | (roots.y != 0)
    values = _sorted_eigenvalues(jacobians, smooth, is_map)
    errors = np.zeros(values.shape)
    turning = values.imag != 0
    direction = generator.uniform(0.5, 1, values.shape[1])
    entries = generator.uniform(-1, 1, jacobians.shape[1:])
    for sign in (1, -1):
        nearby = equations.jacobians(roots.y + sign * direction * reach) * (1 + 1e-13 * sign * entries)
        others = _sorted_eigenvalues(nearby, smooth, is_map)
        errors = np.fmax(errors, np.abs(_growth(others, is_map) - _growth(values, is_map)))
        turning &= np.abs(values.imag) > 4 * np.nan_to_num(np.abs(np.abs(others.imag) - np.abs(values.imag)))
    growth = _growth(values, is_map)
    sizes = np.abs(values)
    errors = 2 * errors + 1e-12 * sizes + 1e-15 * sizes.max(axis=1, keepdims=True)
    return Eigensystems(
        values=values, signs=np.where(np.abs(growth) > errors, np.sign(growth), 0), turning=turning, jacobians=jacobians
    )


def _growth(values: np.ndarray, is_map: bool) -> np.ndarray:
    return np.abs(values) - 1 if is_map else values.real


def stability_order(values: np.ndarray, is_map: bool) -> np.ndarray:
    return np.lexsort((-values.imag, -_growth(values, is_map)))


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
    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    direction = np.random.default_rng(0).uniform(0.3, 1, y.shape[1]) * (-1) ** np.arange(y.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        for signed in (direction, -direction):
            offset = np.where(absent, np.abs(signed), signed) * lengths
            changes = (equations.jacobians(y + distance * offset) - jacobians for distance in (1e-11, 1e-7, 0.1))
            # Some entries are NaN where the offset leaves the model's domain.
            near, middling, far = (
                np.fmax.reduce(np.abs(change * scales[:, None] / scales[..., None]), axis=(1, 2)) for change in changes
            )
            size = np.abs(jacobians * scales[:, None] / scales[..., None]).max(axis=(1, 2))
            smooth &= ~(near > np.maximum(middling / 2, 1e-7 * np.fmax(size, far)))
    return smooth


def classified(signs: np.ndarray, turning: np.ndarray) -> tuple[Kind, bool | None]:
    """The kind and the stability of one equilibrium, from its row of a `Eigensystems`."""
    if (signs == 0).any():
        return "centre" if (turning & (signs == 0)).all() else "non-hyperbolic", False if (signs > 0).any() else None
    if np.ptp(signs):
        return "saddle", False
    return "focus" if turning.any() else "node", bool(signs[0] < 0)


def unit_eigenvectors(matrix: np.ndarray, is_map: bool) -> np.ndarray:
    """Eigenvectors in the order of `Eigensystems`, each with its largest entry real and positive."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, complex(np.nan, 0))
    values, vectors = np.linalg.eig(matrix)
    vectors = vectors[:, stability_order(values, is_map)].astype(complex)
    largest = vectors[np.abs(vectors).round(12).argmax(axis=0), np.arange(len(values))]
    return vectors * (np.abs(largest) / largest) + 0.0
