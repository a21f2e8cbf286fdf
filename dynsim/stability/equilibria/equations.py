"""The equations of an equilibrium in ordinary values: solving them, and telling a root from a near miss.

Lengths are in units of `EquilibriumEquations.local_scales`. A residual's *typical* size is the one that it has a little
way from the state, and its *noise* is the function's own rounding error there.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dynsim.core.members import Columns
from dynsim.core.system import System
from dynsim.numerics.newton import Matrices, Rows, newton, truncated_inverse
from dynsim.stability.variational.derivatives import derivatives

_EPSILON = float(np.finfo(float).eps)
_ROUNDING = 4 * _EPSILON
"""A relative change of a coordinate that is only its last few bits."""

_ITERATIONS = 200
"""Enough for a root of multiplicity five, which Newton's method approaches only linearly."""
_DISTANCE_SHARE = 1e-3
"""The share of a state's distance from the origin that is added to its scale, so that far away its steps grow."""
_POPULATION_STEPS = (-0.99, 99)
"""In one step a population may shrink or grow a hundredfold. So it stays positive."""
_VANISHED = 1e-40
"""A population below this share of its scale is heading for a face, which is searched by itself."""
_MOST_COLUMN_SCALING = 1 / _EPSILON**0.5
"""A column that would need a larger factor to match the others may be rounding error, which must not steer a step."""
_STEP_CUTOFF = 1e-13
"""Singular values of the scaled Jacobian below this are rounding error. A step ignores their directions."""

_TYPICAL_DISTANCE = 0.1
"""How far from a state the typical size of its residuals is taken: far beyond rounding, but still nearby."""
_NOISE_DISTANCE = 1e-7
"""How far from it the noise is measured. The trapezoid rule errs by the cube of this, which is far below rounding."""
_FINE_NOISE_DISTANCE = 1e-11
"""The same, for roots that lie closer together than that. It still changes the last five digits of a coordinate."""
_DIRECTION_SIZES = (0.3, 1)
"""The range of the entries of the random directions for those measurements. None is small, so every state moves."""
_MOST_NOISE = 1e-9
"""A share of the typical residual. A jump in the function, or a pole, would otherwise pass for rounding error."""
_FADING = 1e-3
"""What was taken for noise is curvature if less than this share of it is left at the fine distance."""
_LEAST_CURVATURE = 1e3 * _EPSILON
"""A share of the typical residual. Less than this may well be rounding error, even if it seems to fade."""
_NOISE_MARGIN = 8
"""A root's residual may be so many times the noise, of which only a few samples are taken."""
_RESOLUTION = 1e-14
"""No root is located more finely than this. A residual that so short a move could remove counts as zero."""
_MOST_RESIDUAL = 1e-6
"""A share of the typical residual that no root may exceed. At a steep jump the resolution alone would allow more."""

_RADIUS_MARGIN = 30
"""A radius allows for so many times the residual's error, since at a multiple root the linear estimate falls short."""
LARGEST_RADIUS = 1e-4
"""Radii are trusted up to this. At a singular root the linear estimate has no bound."""
_SINGULAR_INVERSE = 1e4
"""With residuals in their typical sizes, a regular Jacobian's inverse is of order 1. Above this it is singular."""
_LEAST_DIVISOR = 1e-300
"""Near the end of a float's range. The reciprocal of a smaller number could overflow."""
_NO_CUTOFF = 1e-30
"""Far below rounding for the singular values of a scaled Jacobian, so that in effect only exact zeros are dropped."""
_LOST_DIRECTION = 0.1
"""An inverse whose product with its matrix misses the identity by this much has lost a direction."""
_UNBOUNDED = 1e30
"""What stands for the infinite entries of an inverse. It is finite so that its product with 0 is not NaN."""


class Roots(NamedTuple):
    """Solutions of `EquilibriumEquations`, in rows."""

    y: Rows
    radii: Rows
    """How far rounding leaves each coordinate in doubt, relative to its scale."""
    singular: np.ndarray
    """Whether the Jacobian within the face is nearly singular."""

    def rows(self, chosen: np.ndarray) -> "Roots":
        """Some of the roots."""
        return Roots(y=self.y[chosen], radii=self.radii[chosen], singular=self.singular[chosen])


class _ResidualSizes(NamedTuple):
    """What the residuals at some states are compared with, entry by entry."""

    typical: Rows
    noise: Rows
    rounding: Rows
    """The noise, without what is only the curvature from other roots close by."""


@dataclass(frozen=True, eq=False)
class EquilibriumEquations:
    """The conditions for standing still at all of `times`, on the face where each state lies.

    A population that is present must have no growth per capita, so that no iterate is drawn to a face. `linearised`,
    `inverted` and `moved` make it a problem for `newton`.
    """

    system: System
    shared: dict[str, np.ndarray]
    """The parameters that all members have."""
    scales: np.ndarray
    """A length for each state: one row for all members, or one for each."""
    times: tuple[float, ...] = (0.0,)
    own: Columns = field(default_factory=dict)
    """The parameters that differ between members."""
    origin: np.ndarray | float = 0.0
    """What the states' sizes are measured from."""

    def rows(self, chosen: np.ndarray) -> "EquilibriumEquations":
        """The equations of some members."""
        scales = self.scales[chosen] if self.scales.ndim > 1 else self.scales
        return dataclasses.replace(self, scales=scales, own={name: values[chosen] for name, values in self.own.items()})

    def absent(self, y: Rows) -> np.ndarray:
        """Which populations are missing."""
        return np.array(self.system.logarithmic) & (y == 0)

    def local_scales(self, y: Rows) -> Rows:
        """What a change of each coordinate is measured against: a population by itself, so a missing one by 0."""
        return np.where(self.system.logarithmic, y, self.scales + _DISTANCE_SHARE * np.abs(y - self.origin))

    def jacobians(self, y: Rows) -> Matrices:
        """The derivatives of the model itself, at the first of the times."""
        _, jacobians = derivatives(self.system, self.times[0], y, self.shared, self.own, per_capita=np.zeros(1, bool))
        return jacobians

    def residuals(self, y: Rows) -> tuple[Rows, Matrices]:
        """The conditions at each of the times in turn, and their derivatives by the coordinates that may move."""
        system = self.system
        absent = self.absent(y)
        present = np.array(system.logarithmic) & ~absent
        all_values = []
        all_jacobians = []
        for t in self.times:
            values, jacobians = derivatives(system, t, y, self.shared, self.own, per_capita=present)
            if system.is_map:
                with np.errstate(invalid="ignore"):
                    values = system.shortest(values - np.where(present, 1, y))
                    jacobians = jacobians - np.eye(system.size) * ~present[:, None]
            all_values.append(values)
            all_jacobians.append(np.where(absent[:, None] | absent[..., None], 0, jacobians))
        return np.concatenate(all_values, axis=1), np.concatenate(all_jacobians, axis=1)

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        """The residuals of the `members` at `x`, and their derivatives by steps in local scales."""
        chosen = self.rows(members)
        values, jacobians = chosen.residuals(x)
        return values, chosen._pinned(x, jacobians * chosen.local_scales(x)[:, None])

    def inverted(self, matrices: Matrices) -> Matrices:
        """Pseudo-inverses. Rows and columns are scaled alike first, so no choice of units makes a matrix singular."""
        rows = _reciprocal(np.abs(matrices).max(axis=2, keepdims=True))
        columns = np.minimum(_reciprocal(np.abs(matrices * rows).max(axis=1, keepdims=True)), _MOST_COLUMN_SCALING)
        inverses = truncated_inverse(matrices * rows * columns, _STEP_CUTOFF)
        return columns.transpose(0, 2, 1) * inverses * rows.transpose(0, 2, 1)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        """The states after damped steps of one scale at most. NaN where a population is vanishing."""
        chosen = self.rows(members)
        positive = np.array(self.system.logarithmic)
        longest = np.abs(np.where(positive, 0, steps)).max(axis=1, keepdims=True)
        limited = np.where(positive, np.clip(steps, *_POPULATION_STEPS), steps / np.maximum(longest, 1))
        trial = x + damping[:, None] * limited * chosen.local_scales(x)
        vanishing = positive & (x > 0) & (trial < _VANISHED * chosen.scales)
        return np.where(vanishing.any(axis=1, keepdims=True), np.nan, trial)

    def solve(self, starts: Rows) -> tuple[np.ndarray, Roots]:
        """The indices of the starts that Newton's method takes to a root, and those roots."""
        ends = newton(self, starts, _ROUNDING, _ITERATIONS)
        finite = np.flatnonzero(ends.residual < np.inf)
        with np.errstate(all="ignore"):
            is_root, roots = self.rows(finite)._examined(ends.x[finite])
        return finite[is_root], roots.rows(is_root)

    def _pinned(self, y: Rows, matrices: Matrices) -> Matrices:
        """`matrices` with a 1 on the diagonal for each missing population, which keeps them regular."""
        return matrices + np.eye(*matrices.shape[1:]) * self.absent(y)[:, None]

    def _examined(self, y: Rows) -> tuple[np.ndarray, Roots]:
        """Which states have residuals within the function's own rounding error, and all the states as `Roots`."""
        values, jacobians = self.residuals(y)
        scales = self.local_scales(y)
        sizes = self._residual_sizes(y, values, jacobians)
        resolution = _products(np.abs(jacobians), _RESOLUTION * scales + _ROUNDING * np.abs(y))
        allowed = np.minimum(_NOISE_MARGIN * sizes.noise + resolution, _MOST_RESIDUAL * sizes.typical)
        is_root = (np.abs(values) <= allowed).all(axis=1)

        weights = _reciprocal(sizes.typical[is_root])
        matrices = (jacobians * scales[:, None])[is_root] * weights[..., None]
        sensitivities = np.abs(_floored_inverse(self._pinned(y[is_root], matrices)))
        singular = np.zeros(len(y), bool)
        singular[is_root] = sensitivities.max(axis=(1, 2), initial=0) > _SINGULAR_INVERSE

        errors = _RADIUS_MARGIN * (sizes.rounding + np.abs(values))[is_root] * weights
        radii = np.zeros_like(y)
        radii[is_root] = _products(sensitivities, errors) + _RESOLUTION
        radii += np.where(self.system.plain, 2 * _EPSILON * np.abs(self.origin) / scales, 0)
        return is_root, Roots(y=y, radii=radii, singular=singular)

    def _residual_sizes(self, y: Rows, values: Rows, jacobians: Matrices) -> _ResidualSizes:
        """Measured beside the states `y`, whose residuals are `values`."""
        scales = self.local_scales(y)
        directions = np.random.default_rng(0).uniform(*_DIRECTION_SIZES, (4, self.system.size))
        directions[1::2] *= -1
        directions[2:, ::2] *= -1

        def misfit(offsets: Rows) -> Rows:
            """How far the change of the residuals is from what the trapezoid rule makes of their derivatives."""
            beside = y + offsets
            there, slopes = self.residuals(beside)
            return np.abs(there - values - _products(jacobians + slopes, beside - y) / 2)

        noise = np.zeros(values.shape)
        typical = np.zeros(values.shape)
        for direction in directions:
            noise = np.fmax(noise, misfit(_NOISE_DISTANCE * direction * scales))
            away, _ = self.residuals(y + _TYPICAL_DISTANCE * direction * scales)
            typical = np.fmax(typical, np.abs(away))
        noise = np.minimum(noise, _MOST_NOISE * typical)

        # Other roots close by look like noise too, but their effect fades with the distance and rounding's does not.
        fine = np.fmax.reduce([misfit(_FINE_NOISE_DISTANCE * direction * scales) for direction in directions[1:3]])
        fades = (fine < _FADING * noise) & (np.abs(values) < _FADING * noise)
        is_curvature = fades & (noise > _LEAST_CURVATURE * typical)
        return _ResidualSizes(typical=typical, noise=noise, rounding=np.where(is_curvature, fine, noise))


def _products(matrices: Matrices, vectors: Rows) -> Rows:
    return np.einsum("mij,mj->mi", matrices, vectors)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, or 1 where they are of no use as a scale."""
    return 1 / np.where((values > _LEAST_DIVISOR) & (values < np.inf), values, 1)


def _floored_inverse(matrices: Matrices) -> Matrices:
    """Inverses that are huge, where a pseudo-inverse would be zero, in the directions that a matrix loses."""
    inverses = truncated_inverse(matrices, _NO_CUTOFF)
    lost = np.abs(inverses @ matrices - np.eye(matrices.shape[2])).max(axis=2, initial=0) > _LOST_DIRECTION
    return np.where(lost[..., None], _UNBOUNDED, inverses)
