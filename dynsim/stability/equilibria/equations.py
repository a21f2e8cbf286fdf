"""The equations of an equilibrium in ordinary values: solving them, and telling a root from a near miss."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dynsim.core.members import Columns
from dynsim.core.system import System
from dynsim.numerics.newton import Matrices, Rows, newton, truncated_inverse
from dynsim.stability.variational.derivatives import derivatives

_ITERATIONS = 200
"""Enough for a root of multiplicity five, which Newton's method approaches only linearly."""
_PROBE, _FINE_PROBE = 1e-7, 1e-11
_EPSILON = float(np.finfo(float).eps)
LARGEST_RADIUS = 1e-4


class Roots(NamedTuple):
    y: Rows
    radii: Rows
    """How far rounding leaves each coordinate in doubt, relative to its scale."""
    singular: np.ndarray
    """Whether the Jacobian within the face is nearly singular."""

    def rows(self, chosen: np.ndarray) -> "Roots":
        return Roots(*(values[chosen] for values in self))


@dataclass(frozen=True, eq=False)
class EquilibriumEquations:
    """The conditions for standing still at all of `times`, on the face where each state lies.

    A population that is present must have no growth per capita, so that no iterate is drawn to a face.
    """

    system: System
    shared: dict[str, np.ndarray]
    scales: np.ndarray
    """A length for each state: one row for all members, or one for each."""
    times: tuple[float, ...] = (0.0,)
    own: Columns = field(default_factory=dict)
    """The parameters that differ between members."""
    origin: np.ndarray | float = 0.0

    def rows(self, chosen: np.ndarray) -> "EquilibriumEquations":
        """The equations of some members."""
        scales = self.scales[chosen] if self.scales.ndim > 1 else self.scales
        return dataclasses.replace(self, scales=scales, own={name: values[chosen] for name, values in self.own.items()})

    def absent(self, y: Rows) -> np.ndarray:
        return np.array(self.system.logarithmic) & (y == 0)

    def local_scales(self, y: Rows) -> Rows:
        """What a change of each coordinate is measured against: a population by itself, so a missing one by 0."""
        return np.where(self.system.logarithmic, y, self.scales + 1e-3 * np.abs(y - self.origin))

    def jacobians(self, y: Rows) -> Matrices:
        """The derivatives of the model itself, at the first of the times."""
        return derivatives(self.system, self.times[0], y, self.shared, self.own, per_capita=np.zeros(1, bool))[1]

    def residuals(self, y: Rows) -> tuple[Rows, Matrices]:
        """The conditions at each of the times in turn, and their derivatives by the coordinates that may move."""
        system = self.system
        absent = self.absent(y)
        parts = []
        present = np.array(system.logarithmic) & ~absent
        for t in self.times:
            values, jacobians = derivatives(system, t, y, self.shared, self.own, per_capita=present)
            with np.errstate(invalid="ignore"):
                if system.is_map:
                    values = system.shortest(values - np.where(present, 1, y))
                    jacobians = jacobians - np.eye(system.size) * ~present[:, None]
            parts.append((values, np.where(absent[:, None] | absent[..., None], 0, jacobians)))
        return np.concatenate([part[0] for part in parts], axis=1), np.concatenate([part[1] for part in parts], axis=1)

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        chosen = self.rows(members)
        values, jacobians = chosen.residuals(x)
        return values, chosen._pinned(x, jacobians * chosen.local_scales(x)[:, None])

    def _pinned(self, y: Rows, matrices: Matrices) -> Matrices:
        """`matrices` with a 1 on the diagonal for each missing population, which keeps them regular."""
        return matrices + np.eye(*matrices.shape[1:]) * self.absent(y)[:, None]

    def inverted(self, matrices: Matrices) -> Matrices:
        """Rows and columns are scaled to like size first, so that no choice of units makes a matrix singular."""
        rows = _reciprocal(np.abs(matrices).max(axis=2, keepdims=True))
        columns = np.minimum(_reciprocal(np.abs(matrices * rows).max(axis=1, keepdims=True)), 1 / _EPSILON**0.5)
        inverses = truncated_inverse(matrices * rows * columns, 1e-13)
        return columns.transpose(0, 2, 1) * inverses * rows.transpose(0, 2, 1)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        chosen = self.rows(members)
        positive = np.array(self.system.logarithmic)
        excess = np.abs(np.where(positive, 0, steps)).max(axis=1, keepdims=True)
        safe = np.where(positive, np.clip(steps, -0.99, 99), steps / np.maximum(excess, 1))
        trial = x + damping[:, None] * safe * chosen.local_scales(x)
        vanishing = positive & (x > 0) & (trial < 1e-40 * chosen.scales)
        return np.where(vanishing.any(axis=1, keepdims=True), np.nan, trial)

    def solve(self, starts: Rows) -> tuple[np.ndarray, Roots]:
        """Which starts Newton's method takes to a root, and those roots."""
        ends = newton(self, starts, 4 * _EPSILON, _ITERATIONS)
        near = np.flatnonzero(ends.residual < np.inf)
        with np.errstate(all="ignore"):
            is_root, roots = self.rows(near)._examined(ends.x[near])
        return near[is_root], roots.rows(is_root)

    def _examined(self, y: Rows) -> tuple[np.ndarray, Roots]:
        """Compare each residual with the function's own rounding error, which is measured beside the state."""
        (values, jacobians) = self.residuals(y)
        scales = self.local_scales(y)
        directions = np.random.default_rng(0).uniform(0.3, 1, (4, self.system.size))
        directions[1::2] *= -1
        directions[2:, ::2] *= -1

        def misfit(offsets: Rows) -> Rows:
            beside = y + offsets
            there, slopes = self.residuals(beside)
            return np.abs(there - values - np.einsum("mij,mj->mi", jacobians + slopes, beside - y) / 2)

        noise, typical = np.zeros((2, *values.shape))
        for direction in directions:
            noise = np.fmax(noise, misfit(_PROBE * direction * scales))
            typical = np.fmax(typical, np.abs(self.residuals(y + 0.1 * direction * scales)[0]))
        # A jump in the function, or a pole, would otherwise pass for rounding error.
        noise = np.minimum(noise, 1e-9 * typical)
        # So would other roots close by, but their effect fades with the distance and rounding's does not.
        fine = np.fmax.reduce([misfit(_FINE_PROBE * direction * scales) for direction in directions[1:3]])
        is_smooth = (fine < 1e-3 * noise) & (np.abs(values) < 1e-3 * noise) & (noise > 1e3 * _EPSILON * typical)
        resolution = np.einsum("mij,mj->mi", np.abs(jacobians), 1e-14 * scales + 4 * _EPSILON * np.abs(y))
        is_root = (np.abs(values) <= np.minimum(8 * noise + resolution, 1e-6 * typical)).all(axis=1)

        radii = np.zeros_like(y)
        singular = np.zeros(len(y), bool)
        weights = _reciprocal(typical[is_root])
        matrices = (jacobians * scales[:, None])[is_root] * weights[..., None]
        inverses = _floored_inverse(self._pinned(y[is_root], matrices))
        doubts = 30 * (np.where(is_smooth, fine, noise) + np.abs(values))[is_root] * weights
        singular[is_root] = np.abs(inverses).max(axis=(1, 2), initial=0) > 1e4
        radii[is_root] = np.einsum("mij,mj->mi", np.abs(inverses), doubts) + 1e-14
        radii += np.where(self.system.plain, 2 * _EPSILON * np.abs(self.origin) / scales, 0)
        return is_root, Roots(y, radii, singular)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where((values > 1e-300) & (values < np.inf), values, 1)


def _floored_inverse(matrices: Matrices) -> Matrices:
    """Inverses that are huge, where a pseudo-inverse would be zero, in the directions that a matrix loses."""
    inverses = truncated_inverse(matrices, 1e-30)
    lost = np.abs(inverses @ matrices - np.eye(matrices.shape[2])).max(axis=2, initial=0) > 0.1
    return np.where(lost[..., None], 1e30, inverses)
