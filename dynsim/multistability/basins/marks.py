"""Where an attractor lies in the plane of a basin picture."""

import numpy as np
from scipy.spatial.distance import cdist

from dynsim.core.ensemble import Ensemble
from dynsim.core.state_space import is_present
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.numerics.newton import Matrices, Rows, newton
from dynsim.stability.orbits.mesh import ShootingMesh

_MOST_TURNS = 16
"""The copies of an attractor that are marked along an angle's axis, lest a very long axis be filled with them."""
_ROUNDING = 1e-9
"""As a share of an axis or of a turn: what lies no further beyond its end is still on it."""
_COARSE_POINTS = 2048
"""Random points of the chart. Newton's method starts from the nearest to each state."""
_STARTS = 256
"""About so many of the attractor's states are tried, which is several for each passage of even a long cycle."""
_FAR = 1e9
"""Stands for a coordinate that is not finite, so that such a point is never the nearest."""
_DIFFERENCE = 1e-7
"""As a share of an axis: the step of the chart's forward differences, near the square root of the rounding error."""
_LONGEST_MOVE = 0.25
"""As a share of an axis: one step of Newton's method at most, since a chart may be undefined beyond its axes."""
_SLIDES_IN_A_PERIOD = 64
"""One step slides along a cycle by at most this part of its period, so that each start keeps to a passage near it."""
_RANK_CUTOFF = 1e-8
"""The relative size below which a singular value is left out. Forward differences resolve nothing smaller."""
_STEP_TOLERANCE = 1e-10
"""As a share of an axis: far below what a picture shows, and above the errors of the integration."""
_ITERATIONS = 16
"""Four steps cross a whole axis. The rest are for convergence and for rejected trials."""
_ON_CHART = 1e-6
"""In units. A least-squares solution that misses by more is only a near approach."""
_SAME_MARK = 1e-5
"""As a share of an axis: solutions that are closer are one, reached from two starts."""


def marks(ensemble: Ensemble, verified: VerifiedAttractor) -> np.ndarray:
    """The attractor's points along the first two varying axes, one in each row.

    Axes that are states show the attractor's projection, and for a forced flow its states at whole periods.
    A chart's axes show the points at which the attractor meets the charted surface.
    """
    axes = ensemble.varying[:2]
    if ensemble.chart is None:
        return _projection(ensemble, verified.snapshots(), axes)
    if not 0 < len(ensemble.varying) <= 2:
        return np.empty((0, len(axes)))
    return _on_chart(ensemble, verified)


def _projection(ensemble: Ensemble, points: np.ndarray, axes: list[str]) -> np.ndarray:
    """An angle is marked once in each turn that its axis covers."""
    shown = points[:, [ensemble.system.states.index(name) for name in axes]]
    for column, name in enumerate(axes):
        turn = ensemble.model.wrap.get(name)
        if not turn:
            continue
        low = ensemble.members.given[name].min()
        high = ensemble.members.given[name].max()
        shown[:, column] = low + (shown[:, column] - low) % turn
        turns = np.clip(np.ceil((high - low) / turn - _ROUNDING), 1, _MOST_TURNS)
        along_axis = np.eye(len(axes))[column]
        shown = np.vstack([shown + shift * along_axis for shift in np.arange(turns) * turn])
    return shown


def _on_chart(ensemble: Ensemble, verified: VerifiedAttractor) -> np.ndarray:
    equation = _ChartEquation(ensemble, verified)
    iterates = newton(equation, equation.guesses(), _STEP_TOLERANCE, _ITERATIONS)
    converged = np.flatnonzero(iterates.residual < _ON_CHART)
    if not converged.size:
        return np.empty((0, len(ensemble.varying)))

    x = iterates.x[converged]
    shares = x[:, :-1]
    misses = equation.misses(x, converged)
    is_within_axes = (np.abs(shares - 0.5) <= 0.5 + _ROUNDING).all(axis=1)
    is_mark = is_within_axes & (misses < _ON_CHART)
    return equation.axis_values(_distinct(shares[is_mark], misses[is_mark]))


def _distinct(shares: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Each solution once, from the start that has come nearest to it."""
    is_same = np.abs(shares[:, None] - shares).max(axis=2) < _SAME_MARK
    is_repeat = np.tril(is_same, -1).any(axis=1)
    best = [np.where(copies, misses, np.inf).argmin() for copies in is_same[~is_repeat]]
    return shares[np.array(best, int)]


class _ChartEquation:
    """chart(point) = state for some of an attractor's states, in the least-squares sense, as a problem for `newton`.

    The unknowns are the point, as shares of the chart's axes, and then the state's phase on a cycle, in slides. A cycle
    meets a surface of fewer dimensions only at some phases, so there the state slides along it. Otherwise it stays.
    """

    def __init__(self, ensemble: Ensemble, verified: VerifiedAttractor) -> None:
        self.ensemble = ensemble
        self.system = ensemble.system
        self.propagator = verified.propagator
        axes = [ensemble.members.given[name] for name in ensemble.varying]
        self.low = np.array([values.min() for values in axes])
        high = np.array([values.max() for values in axes])
        self.span = np.where(high > self.low, high - self.low, 1.0)

        z = self.system.to_coordinates(verified.snapshots())
        stride = max(len(z) // _STARTS, 1)
        self.z = _finite(z[::stride])
        self.phases = np.linspace(0, _SLIDES_IN_A_PERIOD, len(z), endpoint=False)[::stride]
        limit = verified.limit
        may_slide = self.system.is_autonomous_flow and self.system.size > len(axes)
        self.cycle = limit if may_slide and isinstance(limit, ShootingMesh) and limit.period else None

    def axis_values(self, shares: np.ndarray) -> np.ndarray:
        return self.low + self.span * shares

    def guesses(self) -> Rows:
        """For each state, the nearest of some random points of the chart, and its own phase."""
        scales = self.propagator.scales
        coarse = np.random.default_rng(0).uniform(size=(_COARSE_POINTS, len(self.span)))
        surface = _finite(self._charted(coarse))
        distances = cdist(self.system.embedded(self.z, scales), self.system.embedded(surface, scales))
        return np.column_stack([coarse[distances.argmin(axis=1)], self.phases])

    def misses(self, x: Rows, members: np.ndarray) -> np.ndarray:
        """In units. Unlike the residuals, these count a species that the attractor lacks and the chart has."""
        z, _ = self._states(x, members)
        return self.propagator.distance(z, self._charted(x[:, :-1]))

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        scales = self.propagator.scales
        z, by_phase = self._states(x, members)
        shares = x[:, :-1]
        nudged = [shares + _DIFFERENCE * direction for direction in np.eye(len(self.span))]
        here, *beside = self._charted(np.vstack([shares, *nudged])).reshape(-1, *z.shape)

        residuals = np.where(is_present(z), self.system.shortest(here - z), 0) / scales
        columns = [(there - here) / _DIFFERENCE for there in beside]
        jacobians = np.stack([*columns, -by_phase], axis=-1) / scales[:, None]
        return residuals, np.nan_to_num(jacobians, posinf=0, neginf=0)

    def inverted(self, matrices: Matrices) -> Matrices:
        return np.linalg.pinv(matrices, rcond=_RANK_CUTOFF)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        longest = np.append(np.full(len(self.span), _LONGEST_MOVE), 1)
        excess = np.maximum(1, np.abs(steps / longest).max(axis=1))
        return x + (damping / excess)[:, None] * steps

    def _charted(self, shares: np.ndarray) -> np.ndarray:
        columns = dict(zip(self.ensemble.varying, self.axis_values(shares).T, strict=True))
        with np.errstate(invalid="ignore"):
            return self.system.to_coordinates(self.ensemble.charted(columns, len(shares)))

    def _states(self, x: Rows, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The attractor's states at the phases in `x`, and their derivatives by the phase."""
        if self.cycle is None:
            z = self.z[members]
            return z, np.zeros_like(z)
        slide = self.cycle.period / _SLIDES_IN_A_PERIOD
        z, slopes = self.cycle.at(self.propagator, x[:, -1] * slide % self.cycle.period)
        return z, slopes * slide


def _finite(z: np.ndarray) -> np.ndarray:
    return np.nan_to_num(z, nan=_FAR, posinf=_FAR, neginf=-_FAR)
