"""Closing many orbits at once by single shooting, each with its own parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.model import Model
from dynsim.core.params import State, Time
from dynsim.core.state_space import is_present
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.numerics.newton import Matrices, Rows, newton, truncated_inverse
from dynsim.stability.variational.frames import Frame, switches
from dynsim.stability.variational.scales import metrics

Reports = dict[str, np.ndarray]

_ITERATIONS = 40
"""Rejected trials included. A guess in reach of an orbit needs far fewer."""
_ERROR_GROWTH = 10
"""The accuracy, in scales, to which an orbit is closed, as a multiple of `rtol`."""
_FINEST_ACCURACY = 1e-12
"""Below this, rounding and not `rtol` limits it."""
_STEP_SLACK = 1e3
"""In accuracies: the step that may be left over. The solver's noise can keep the last steps from shrinking."""
_DEFECT_SLACK = 100
"""In accuracies: the defect that may be left over."""
_RANK_CUTOFF = 100
"""In accuracies. Smaller singular values are the solver's noise, as along a family of neutral orbits."""
_LEAST_TRAVEL = 1e4
"""In accuracies. A state whose speed would carry it less far in a period is an equilibrium."""
_NEUTRAL_DIRECTION = 1e4
"""In accuracies. A direction that one period changes by less does not pin an orbit down."""
_ROUNDING_SHARE = 100
"""A map has no solver's error, so the defect of a true orbit ends at least this many times below the accuracy."""
_SLOWING = 20
"""A flow's orbit that Newton's method has made this many times slower may be shrinking to a focus."""
_LONGEST_STRETCH = 1 / 4
"""The largest relative change of the period in one step. The state moves by at most one scale."""
_PERIOD_RANGE = 4
"""The factor by which the period may differ from the guess before the member counts as lost."""
_HUGE = 1e100
"""Larger entries of a matrix are cut to this, so that its eigenvalues do not overflow."""


class _MonodromyState(NamedTuple):
    end: Time
    first: State
    growth: Array
    triangle: Array
    """The entries above the diagonal."""


@dataclass(frozen=True)
class _MonodromyObserver(Observer):
    """The derivative over each member's own period, as Q exp(growth) T Q0ᵀ with T unit triangular.

    The factors keep a tiny multiplier, which their product would lose.
    """

    frame: Frame

    @property
    def _above_diagonal(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.frame.count, 1)

    def _unit_triangle(self, entries: Array) -> Array:
        return jnp.eye(self.frame.count).at[self._above_diagonal].set(entries)

    def start(self, point: Point, own: Time, context: Context) -> _MonodromyState:
        size = self.frame.count
        return _MonodromyState(
            end=own, first=point.z, growth=jnp.zeros(size), triangle=jnp.eye(size)[self._above_diagonal]
        )

    def target(self, t: Time, observer_state: _MonodromyState, context: Context) -> Time:
        return observer_state.end

    def observe(self, step: Step, observer_state: _MonodromyState, context: Context) -> Observation:
        qr = self.frame.reorthonormalised(step.after, context, final=step.landed)
        growth = observer_state.growth
        rows, columns = self._above_diagonal
        diagonal = jnp.diagonal(qr.triangle)

        # The step's triangle, moved to the right of the growth so far.
        entries = qr.triangle[rows, columns] / diagonal[rows] * jnp.exp(growth[columns] - growth[rows])
        triangle = self._unit_triangle(entries) @ self._unit_triangle(observer_state.triangle)
        later = observer_state._replace(growth=growth + jnp.log(diagonal), triangle=triangle[rows, columns])
        return Observation(later, done=step.landed, after=qr.point)

    def report(self, point: Point, observer_state: _MonodromyState, context: Context) -> dict[str, Array]:
        scales = context.constants.scales
        start, first = self.frame.split(observer_state.first)
        end, last = self.frame.split(point.z)
        first = first / scales
        last = last / scales
        triangle = self._unit_triangle(observer_state.triangle)
        reports = {
            "defect": self.frame.system.shortest(end - start) / scales,
            "matrix": last.T @ (jnp.exp(observer_state.growth)[:, None] * triangle) @ first,
            "growth": observer_state.growth,
            "mixing": triangle @ first @ last.T,
        }
        if not self.frame.along_flow:
            return reports
        slope, _ = self.frame.split(point.slope)
        return reports | {"flow_direction": first[0], "by_stretch": slope / scales * observer_state.end}


class ShootingResult(NamedTuple):
    """Orbits whose multipliers are the eigenvalues of exp(growth) × mixing. Only the `OK` rows mean anything."""

    z: np.ndarray
    period: np.ndarray
    growth: np.ndarray
    mixing: np.ndarray
    trivial_error: np.ndarray
    status: np.ndarray
    choice: EngineChoice


class SingleShooting:
    """The periodic orbits nearest to some members' states.

    Args:
        model: The model.
        settings: The solver's.
        params: The parameters that the members share.
        members: The guessed states, with their own parameters.
        periods: One for each member. An unforced flow's are guesses too.
    """

    def __init__(
        self, model: Model, settings: Settings, params: dict[str, np.ndarray], members: Member, periods: np.ndarray
    ) -> None:
        self.system = System.of(model)
        self.periods = periods
        frame = Frame(
            self.system, count=self.system.size, switching=switches(model), along_flow=self.system.is_autonomous_flow
        )
        self.task = Task(equations=frame, observer=_MonodromyObserver(frame), settings=settings, params=params)
        self.members = members._replace(own=periods, constants=metrics(model, settings, params, members, periods))
        self.accuracy = max(_ERROR_GROWTH * settings.rtol, _FINEST_ACCURACY)

    def closed(self, iterations: int = _ITERATIONS, most_growth: float = np.inf) -> ShootingResult:
        """The orbits that Newton's method reaches.

        Args:
            iterations: The most periods that a member is integrated for.
            most_growth: A member is given up at once if its largest multiplier's modulus starts above this.
        """
        z = np.array(self.members.z)
        periods = self.periods.copy()
        reports, _, choice = self.task.collect(self.members)
        status = reports["status"].astype(np.int8)
        if most_growth < np.inf:
            moduli = np.abs(np.linalg.eigvals(np.nan_to_num(reports["matrix"]).clip(-_HUGE, _HUGE)))
            status[(status == Status.OK) & (moduli.max(axis=1) > most_growth)] = Status.UNDECIDED

        unclosed = np.flatnonzero((status == Status.OK) & reports["defect"].any(axis=1))
        if len(unclosed):
            problem = _SingleShootingProblem(self, unclosed, reports)
            x, solved = problem.solve(iterations)
            status[unclosed[~solved]] = Status.UNDECIDED
            z[unclosed] = x[:, : self.system.size]
            if self.system.is_autonomous_flow:
                periods[unclosed] = x[:, -1]
            for name, values in problem.reports.items():
                reports[name][unclosed] = values
        status[(status == Status.OK) & ~np.isfinite(reports["mixing"]).all(axis=(1, 2))] = Status.FAILED

        result = ShootingResult(
            z=z,
            period=periods,
            growth=reports["growth"],
            mixing=reports["mixing"],
            trivial_error=np.zeros(len(z)),
            status=status,
            choice=choice,
        )
        return self._across_flow(result, reports) if self.system.is_autonomous_flow else result

    def _across_flow(self, result: ShootingResult, reports: Reports) -> ShootingResult:
        """An unforced flow's result, without the trivial multiplier and without equilibria."""
        moves = np.linalg.norm(reports["by_stretch"], axis=1) > _LEAST_TRAVEL * self.accuracy
        status = result.status.copy()
        status[(status == Status.OK) & ~moves] = Status.UNDECIDED
        with np.errstate(all="ignore"):
            carried = np.einsum("mij,mj->mi", reports["matrix"], reports["flow_direction"])
            errors = np.linalg.norm(carried - reports["flow_direction"], axis=1)
        return result._replace(
            growth=result.growth[:, 1:], mixing=result.mixing[:, 1:, 1:], trivial_error=errors, status=status
        )


class _SingleShootingProblem:
    """Some members' trajectories end where they start. The unknowns are the state and an unforced flow's period.

    It keeps the `reports` of each member's latest integration, so that none is made twice.
    """

    def __init__(self, shooting: SingleShooting, rows: np.ndarray, reports: Reports) -> None:
        self.system = shooting.system
        self.task = shooting.task
        self.accuracy = shooting.accuracy
        self.members = _selected(shooting.members, rows)
        self.reports = {name: values[rows] for name, values in reports.items()}
        self.start = np.array(self.members.z, float)
        if self.system.is_autonomous_flow:
            self.start = np.column_stack([self.start, self.members.own])
        self._reported_at = self.start.copy()

    def solve(self, iterations: int) -> tuple[Rows, np.ndarray]:
        """The last iterates, and which of them are orbits. The `reports` of those are then up to date."""
        first_travel = self._travel()
        ends = newton(self, self.start, self.accuracy, iterations)
        solved = (ends.step < _STEP_SLACK * self.accuracy) & (ends.residual < _DEFECT_SLACK * self.accuracy)
        self._update_reports(ends.x[solved], np.flatnonzero(solved))
        return ends.x, solved & ~self._only_fades(ends.residual, first_travel)

    def _travel(self) -> np.ndarray:
        """How far, in scales, each member's speed would carry it in a period. It is 0 unless that period is free."""
        if not self.system.is_autonomous_flow:
            return np.zeros(len(self.start))
        return np.linalg.norm(self.reports["by_stretch"], axis=1)

    def _only_fades(self, defects: np.ndarray, first_travel: np.ndarray) -> np.ndarray:
        """Which members only seem closed, on their way to a weak focus or to infinity."""
        if self.system.is_autonomous_flow:
            fades = self._travel() < first_travel / _SLOWING
        else:
            fades = self.system.is_map & (defects > self.accuracy / _ROUNDING_SHARE)

        matrices = np.nan_to_num(self.reports["matrix"][fades], posinf=0, neginf=0)
        singular_values = np.linalg.svd(matrices - np.eye(self.system.size), compute_uv=False)
        neutral = np.count_nonzero(singular_values < _NEUTRAL_DIRECTION * self.accuracy, axis=1)
        trivial = int(self.system.is_autonomous_flow)
        fades[fades] = neutral > trivial
        return fades

    def _update_reports(self, x: Rows, members: np.ndarray) -> None:
        stale = (x != self._reported_at[members]).any(axis=1)
        if not stale.any():
            return
        self._reported_at[members] = x
        chosen = _selected(self.members, members[stale])._replace(z=x[stale, : self.system.size])
        if self.system.is_autonomous_flow:
            chosen = chosen._replace(own=x[stale, -1])
        reports, _, _ = self.task.collect(chosen)
        for name, values in reports.items():
            self.reports[name][members[stale]] = values

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        self._update_reports(x, members)
        reports = {name: values[members] for name, values in self.reports.items()}
        size = self.system.size
        present = is_present(x[:, :size])
        defects = np.where(reports["status"][:, None] == Status.OK, reports["defect"], np.nan)
        matrices = np.where(present[:, None] & present[..., None], reports["matrix"], 0) - np.eye(size)
        if not self.system.is_autonomous_flow:
            return defects, matrices

        # The last row is the phase condition, which keeps the start from sliding along the orbit.
        bordered = np.pad(matrices, [(0, 0), (0, 1), (0, 1)])
        bordered[:, :size, size] = reports["by_stretch"]
        bordered[:, size, :size] = reports["flow_direction"]
        return np.pad(defects, [(0, 0), (0, 1)]), bordered

    def inverted(self, matrices: Matrices) -> Matrices:
        return truncated_inverse(matrices, _RANK_CUTOFF * self.accuracy)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        size = self.system.size
        longest_move = np.abs(steps[:, :size]).max(axis=1)
        excess = np.maximum(longest_move, np.abs(steps[:, size:]).sum(axis=1) / _LONGEST_STRETCH)
        steps = steps * (damping / np.maximum(excess, 1))[:, None]
        trial = x + steps * np.column_stack([self.members.constants.scales[members], x[:, size:]])

        stretch = trial[:, size:] / self.start[members, size:]
        is_lost = ((stretch < 1 / _PERIOD_RANGE) | (stretch > _PERIOD_RANGE)).any(axis=1, keepdims=True)
        return np.where(is_lost, np.nan, trial)


def _selected(members: Member, rows: np.ndarray) -> Member:
    return jax.tree.map(lambda values: values[rows], members)
