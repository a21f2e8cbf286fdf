"""Images and preimages of points, under a map or under a forced flow's stroboscopic map."""

from dataclasses import dataclass

import numpy as np

from dynsim.core.regions import Region
from dynsim.core.system import System
from dynsim.numerics.newton import Matrices, Rows, newton, truncated_inverse
from dynsim.stability.variational.derivatives import derivatives
from dynsim.stability.variational.propagator import Propagator

_FARTHEST_FOR_FLOWS = 3
"""In widths outside the box, in case a branch comes back. Further out, a flow gets ever faster and costlier."""
_FARTHEST_FOR_MAPS = 1e12
"""The same for a map's preimages. They cost the same anywhere, so this only keeps them from overflowing."""

_NEWTON_TOLERANCE = 1e-13
"""In widths of the box. It is near rounding, since each further preimage magnifies the error."""
_NEWTON_ITERATIONS = 30
"""The guess is the saddle, which may be far from the preimage."""
_LARGEST_RESIDUAL = 1e-9
"""In widths of the box, or as a share of a larger target. A point that maps no nearer is no preimage."""
_SINGULAR_SHARE = 1e-13
"""A singular value below this share of the largest is rounding noise, as on a fold of the map."""


@dataclass(frozen=True)
class Images:
    """Where points beside a saddle's first state go, forwards or backwards.

    Attributes:
        propagator: That of the model.
        region: Points that go too far from it are given up.
        saddle: Its states, iterate by iterate. A forced flow's iterate is one period.
        direction: 1 for images and -1 for preimages.
        per_level: The iterates that take a branch of the saddle's manifold to itself.
        lead: The iterates before the first level, which lead to another of the saddle's states.
    """

    propagator: Propagator
    region: Region
    saddle: np.ndarray
    direction: int
    per_level: int
    lead: int

    def __call__(self, points: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Each of the points after its own number of levels, or NaN if it is lost."""
        system = self.region.system
        iterates = self.lead + self.per_level * levels
        if system.is_map and self.direction > 0:
            ends, _ = self.propagator.advance(system.to_coordinates(points), 0.0, iterates)
            return system.to_values(ends)

        points = points.copy()
        farthest = _FARTHEST_FOR_MAPS if system.is_map else _FARTHEST_FOR_FLOWS
        for done in range(iterates.max()):
            is_due = iterates > done
            is_going = is_due & (self.region.distance(points) < farthest)
            points[is_due & ~is_going] = np.nan
            if not is_going.any():
                break
            going = points[is_going]
            points[is_going] = self._preimages(going, done) if system.is_map else self._one_period_on(going)
        return points

    def _one_period_on(self, points: np.ndarray) -> np.ndarray:
        system = self.region.system
        end_time = self.direction * self.propagator.traits.period
        ends, _ = self.propagator.advance(system.to_coordinates(points), 0.0, end_time)
        return system.to_values(system.wrapped(ends))

    def _preimages(self, points: np.ndarray, done: int) -> np.ndarray:
        """Of points that have been taken `done` iterates back already."""
        t = (-1 - done) % len(self.saddle)
        problem = Preimages(
            system=self.region.system, params=self.propagator.params, scales=self.region.widths, t=t, targets=points
        )
        return problem.near(self.saddle[t])


@dataclass(frozen=True)
class Preimages:
    """The states that a map sends to `targets` at the time `t`, as a problem for Newton's method."""

    system: System
    params: dict[str, np.ndarray]
    scales: np.ndarray
    t: float
    targets: Rows

    def near(self, guess: np.ndarray) -> Rows:
        """A preimage of each target, or NaN. Of several, Newton's method takes one near the guess."""
        ends = newton(self, np.tile(guess, (len(self.targets), 1)), _NEWTON_TOLERANCE, _NEWTON_ITERATIONS)
        sizes = 1 + np.abs(self.targets / self.scales).max(axis=1)
        is_reached = ends.residual <= _LARGEST_RESIDUAL * sizes
        is_negative_population = np.array(self.system.logarithmic) & (ends.x < 0)
        return np.where(is_reached[:, None] & ~is_negative_population, ends.x, np.nan)

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        values, jacobians = derivatives(self.system, self.t, x, self.params, {}, per_capita=np.zeros(1, bool))
        residuals = self.system.shortest(values - self.targets[members]) / self.scales
        return residuals, jacobians * self.scales / self.scales[:, None]

    def inverted(self, matrices: Matrices) -> Matrices:
        return truncated_inverse(matrices, _SINGULAR_SHARE)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        return x + damping[:, None] * steps * self.scales
