"""Closing many orbits at once by single shooting, each with its own parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.model import Model
from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System, is_present
from dynsim.engine.equations import Context
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.numerics.newton import Matrices, Rows, newton, truncated_inverse
from dynsim.stability.variational.frames import Frame, switches
from dynsim.stability.variational.scales import metrics

_ITERATIONS = 40


class _MonodromyState(NamedTuple):
    end: Time
    first: State
    growth: Array
    triangle: Array


@dataclass(frozen=True)
class _MonodromyObserver(Observer):
    """The derivative over each member's own period, as Q exp(growth) T Q0ᵀ with T unit triangular.

    The factors keep a tiny multiplier, which their product would lose.
    """

    frame: Frame

    def start(self, point: Point, own: Time, context: Context) -> _MonodromyState:
        size = self.frame.count
        return _MonodromyState(
            end=own, first=point.z, growth=jnp.zeros(size), triangle=jnp.eye(size)[np.triu_indices(size, 1)]
        )

    def _triangle(self, observer_state: _MonodromyState) -> Array:
        return jnp.eye(self.frame.count).at[np.triu_indices(self.frame.count, 1)].set(observer_state.triangle)

    def target(self, t: Time, observer_state: _MonodromyState, context: Context) -> Time:
        return observer_state.end

    def observe(self, step: Step, observer_state: _MonodromyState, context: Context) -> Observation:
        renewal = self.frame.reorthonormalised(step.after, context, final=step.landed)
        above = np.triu_indices(self.frame.count, 1)
        diagonal = jnp.diagonal(renewal.triangle)
        entries = (
            renewal.triangle[above]
            / diagonal[above[0]]
            * jnp.exp(observer_state.growth[above[1]] - observer_state.growth[above[0]])
        )
        triangle = self._triangle(observer_state._replace(triangle=entries)) @ self._triangle(observer_state)
        later = observer_state._replace(growth=observer_state.growth + jnp.log(diagonal), triangle=triangle[above])
        return Observation(later, done=step.landed, after=renewal.point)

    def report(self, point: Point, observer_state: _MonodromyState, context: Context) -> dict[str, Array]:
        (start, first) = self.frame.split(observer_state.first)
        (end, last) = self.frame.split(point.z)
        scales = context.constants.scales
        first = first / scales
        last = last / scales
        triangle = self._triangle(observer_state)
        reports = {
            "gap": self.frame.system.shortest(end - start) / scales,
            "matrix": last.T @ (jnp.exp(observer_state.growth)[:, None] * triangle) @ first,
            "growth": observer_state.growth,
            "mixing": triangle @ first @ last.T,
        }
        if not self.frame.along_flow:
            return reports
        return reports | {"heading": first[0], "drift": self.frame.split(point.slope)[0] / scales * observer_state.end}


class ShootingResult(NamedTuple):
    """Orbits whose multipliers are the eigenvalues of exp(growth) × mixing. Only the `OK` rows mean anything."""

    z: np.ndarray
    period: np.ndarray
    growth: np.ndarray
    mixing: np.ndarray
    trivial_error: np.ndarray
    status: np.ndarray


class SingleShooting:
    """The periodic orbits nearest to some members' states. An unforced flow's `periods` are guesses too."""

    def __init__(
        self, model: Model, settings: Settings, params: dict[str, np.ndarray], members: Member, periods: np.ndarray
    ) -> None:
        self.system = System.of(model)
        self.periods = periods
        frame = Frame(self.system, self.system.size, switches(model), self.system.is_autonomous_flow)
        self.task = Task(equations=frame, observer=_MonodromyObserver(frame), settings=settings, params=params)
        self.members = members._replace(own=periods, constants=metrics(model, settings, params, members, periods))
        self.accuracy = max(10 * settings.rtol, 1e-12)
        self._reports: dict[str, np.ndarray] = {}

    def closed(self, iterations: int = _ITERATIONS, most_growth: float = np.inf) -> ShootingResult:
        """A member is given up at once if its largest multiplier's modulus starts above `most_growth`."""
        z = np.array(self.members.z)
        periods = self.periods.copy()
        free = self.system.is_autonomous_flow
        reports, _, self.choice = self.task.collect(self.members)
        self._reports = reports
        status = reports["status"].astype(np.int8)
        if most_growth < np.inf:
            moduli = np.abs(np.linalg.eigvals(np.nan_to_num(reports["matrix"]).clip(-1e100, 1e100)))
            status[(status == Status.OK) & (moduli.max(axis=1) > most_growth)] = Status.UNDECIDED
        self._open = np.flatnonzero((status == Status.OK) & reports["gap"].any(axis=1))
        if len(self._open):
            drifts = np.linalg.norm(reports["drift"][self._open], axis=1) if free else None
            self._known = np.column_stack([z[self._open], periods[self._open]])[:, : self.system.size + free]
            x, step, residual = newton(self, self._known.copy(), self.accuracy, iterations)
            # The solver's noise can keep the last steps from shrinking.
            solved = (step < 1e3 * self.accuracy) & (residual < 100 * self.accuracy)
            self._run(x[solved], np.flatnonzero(solved))
            solved &= ~self._fades(residual, drifts)
            status[self._open[~solved]] = Status.UNDECIDED
            z[self._open] = x[:, : self.system.size]
            periods[self._open] = x[:, -1] if free else periods[self._open]
        growth = reports["growth"]
        mixing = reports["mixing"]
        status[(status == Status.OK) & ~np.isfinite(mixing).all(axis=(1, 2))] = Status.FAILED
        if not free:
            return ShootingResult(
                z=z, period=periods, growth=growth, mixing=mixing, trivial_error=np.zeros(len(z)), status=status
            )
        at_rest = ~(np.linalg.norm(reports["drift"], axis=1) > 1e4 * self.accuracy)
        status[(status == Status.OK) & at_rest] = Status.UNDECIDED
        with np.errstate(all="ignore"):
            carried = np.einsum("mij,mj->mi", reports["matrix"], reports["heading"])
            errors = np.linalg.norm(carried - reports["heading"], axis=1)
        return ShootingResult(
            z=z, period=periods, growth=growth[:, 1:], mixing=mixing[:, 1:, 1:], trivial_error=errors, status=status
        )

    def _fades(self, residuals: np.ndarray, drifts: np.ndarray | None) -> np.ndarray:
        """Which open members only seem closed, on their way to a weak focus or to infinity. `drifts` are the first."""
        matrices = np.nan_to_num(self._reports["matrix"][self._open], posinf=0, neginf=0)
        if drifts is None:
            suspect = self.system.is_map & (residuals > self.accuracy / 100)
        else:
            suspect = np.linalg.norm(self._reports["drift"][self._open], axis=1) < drifts / 20
        singular = np.linalg.svd(matrices[suspect] - np.eye(self.system.size), compute_uv=False)
        suspect[suspect] = np.count_nonzero(singular < 1e4 * self.accuracy, axis=1) > (drifts is not None)
        return suspect

    def _run(self, x: Rows, members: np.ndarray) -> None:
        """Bring the reports of some open members up to date with their unknowns `x`."""
        stale = (x != self._known[members]).any(axis=1)
        if stale.any():
            rows = self._open[members[stale]]
            self._known[members] = x
            chosen = jax.tree.map(lambda values: values[rows], self.members)._replace(z=x[stale, : self.system.size])
            chosen = chosen._replace(own=x[stale, -1]) if self.system.is_autonomous_flow else chosen
            for name, values in self.task.collect(chosen)[0].items():
                self._reports[name][rows] = values

    def linearised(self, x: Rows, members: np.ndarray) -> tuple[Rows, Matrices]:
        self._run(x, members)
        reports = {name: values[self._open[members]] for name, values in self._reports.items()}
        size = self.system.size
        present = is_present(x[:, :size])
        gaps = np.where(reports["status"][:, None] == Status.OK, reports["gap"], np.nan)
        matrices = np.where(present[:, None] & present[..., None], reports["matrix"], 0) - np.eye(size)
        if not self.system.is_autonomous_flow:
            return gaps, matrices
        # The last row keeps the start from sliding along the orbit.
        bordered = np.pad(matrices, [(0, 0), (0, 1), (0, 1)])
        bordered[:, :size, size] = reports["drift"]
        bordered[:, size, :size] = reports["heading"]
        return np.pad(gaps, [(0, 0), (0, 1)]), bordered

    def inverted(self, matrices: Matrices) -> Matrices:
        return truncated_inverse(matrices, 100 * self.accuracy)

    def moved(self, x: Rows, steps: Rows, damping: np.ndarray, members: np.ndarray) -> Rows:
        rows = self._open[members]
        size = self.system.size
        excess = np.maximum(np.abs(steps[:, :size]).max(axis=1), 4 * np.abs(steps[:, size:]).sum(axis=1))
        steps = steps * (damping / np.maximum(excess, 1))[:, None]
        trial = x + steps * np.column_stack([self.members.constants.scales[rows], x[:, size:]])
        stretch = trial[:, size:] / self.periods[rows, None]
        return np.where(((stretch < 1 / 4) | (stretch > 4)).any(axis=1, keepdims=True), np.nan, trial)
