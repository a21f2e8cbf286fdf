"""Looking for the way out of a chaotic set that may be only a transient.

Near a crisis, trajectories leave through a hole so small that no run of practical length meets it: Lorenz's take
millions of time units at ρ = 24. The hole lies where the set comes nearest to the attractor that it leads to. So the
nearest passage of a long run is taken, and its start is moved, by tiny amounts, to bring it ever nearer.
"""

import operator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.members import Columns
from dynsim.core.params import State, Time
from dynsim.core.state_space import is_present
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step

_E_FOLDS = 4.0
"""The growth of a small error within one window, in powers of e."""
_WINDOWS_IN_A_TRIAL = 6
"""Enough to reach the passage from the longest lead, and to get away from the set afterwards."""
_FIRST_MOVE = 2e-5
"""As a share of the set's extent. All moves together stay below a ten-thousandth of it."""
_NARROWING = 2.5
"""What each round divides the moves by."""
_SHORTEST_MOVE = 0.05
"""Of a round's trials, as a share of the longest."""
_MOST_STEPS_IN_A_WINDOW = 2**16
"""Only a bound on the cost. A window that needs more is not recorded."""
_SOFTENING = 1e-12
"""Added to the squared distance, in scales, so that the integrand stays finite at the goal itself."""


class _Effort(NamedTuple):
    """How thoroughly one chaotic set is searched."""

    leads: tuple[int, ...]
    """For each search, the windows between the start that is moved and the nearest passage."""
    looking: int
    """The windows in which one search looks for its passage."""
    rounds: int
    trials: int
    """In each round."""

    @property
    def windows(self) -> int:
        return len(self.leads) * (self.looking + self.rounds * self.trials * _WINDOWS_IN_A_TRIAL)


_EFFORTS = (
    _Effort(leads=(2, 3, 3), looking=128, rounds=20, trials=12),
    _Effort(leads=(2,), looking=48, rounds=8, trials=7),
)
"""Weak chaos takes many steps for each window, and may afford only the second."""


class _LeakTarget(NamedTuple):
    goal: ArrayLike
    """A state on the other attractor."""
    window: ArrayLike
    """A window's length in time."""


class _NearnessState(NamedTuple):
    target: _LeakTarget
    windows: Array
    """Those that are complete."""
    nearness: Array
    """The integral so far in the present window."""
    steps: Array


@dataclass(frozen=True)
class _Nearness(Observer):
    """For each window, the state at its end and the integral of the inverse fourth power of the distance to a goal.

    Unlike the least distance, that is smooth, and also rewards a trajectory for lingering.
    """

    system: System

    def start(self, point: Point, own: _LeakTarget, context: Context) -> _NearnessState:
        zero = jnp.asarray(0.0)
        return _NearnessState(target=own, windows=zero, nearness=zero, steps=zero)

    def target(self, t: Time, observer_state: _NearnessState, context: Context) -> Time:
        return (observer_state.windows + 1) * observer_state.target.window

    def observe(self, step: Step, observer_state: _NearnessState, context: Context) -> Observation:
        h = step.after.t - step.before.t
        first, first_rate = self._integrand(step.before, observer_state.target.goal, context)
        last, last_rate = self._integrand(step.after, observer_state.target.goal, context)
        # The trapezoidal rule with Euler and Maclaurin's first correction.
        nearness = observer_state.nearness + h / 2 * (first + last + h / 6 * (first_rate - last_rate))
        later = observer_state._replace(
            windows=observer_state.windows + step.landed,
            nearness=jnp.where(step.landed, 0, nearness),
            steps=observer_state.steps + 1,
        )
        return Observation(
            observer_state=later,
            done=later.windows >= context.observed["windows"],
            write=step.landed,
            slot=observer_state.windows,
            record=jnp.append(nearness, step.after.z),
        )

    def report(self, point: Point, observer_state: _NearnessState, context: Context) -> dict[str, Array]:
        return {"steps": observer_state.steps}

    def _integrand(self, point: Point, goal: ArrayLike, context: Context) -> tuple[Array, Array]:
        """With its rate of change. Populations are compared by their values, since the goal may lack one."""
        system = self.system

        def power(z: State) -> Array:
            offset = system.shortest(system.decode(z) - system.decode(jnp.asarray(goal, z.dtype)))
            squared_distance = jnp.sum(jnp.square(offset / context.observed["scales"]))
            return 1 / jnp.square(squared_distance + _SOFTENING)

        return jax.jvp(power, (point.z,), (point.slope,))


@dataclass(frozen=True, eq=False)
class LeakSearch:
    """`shared` has the parameters of all members, and `scales` a length for each state in ordinary values."""

    system: System
    settings: Settings
    shared: Columns
    scales: np.ndarray

    def exits(
        self, members: Member, goals: np.ndarray, exponents: np.ndarray, periods: np.ndarray, budget: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the trajectories that come nearest to the goals have got to, and the member that each belongs to.

        They start within a ten-thousandth of their set's extent from it.

        Args:
            members: A state on each chaotic set at t = 0, with its own parameters.
            goals: For each, a state on another attractor.
            exponents: Each set's largest Lyapunov exponent.
            periods: Each member's forcing period, or infinity.
            budget: The steps that one member may cost.
        """
        window = _E_FOLDS / exponents
        window = np.where(np.isfinite(periods), np.ceil(window / periods) * periods, window)
        members = members._replace(own=_LeakTarget(goal=goals, window=window))
        steps_per_window = self._task(1).collect(members).reports["steps"]

        waiting = np.ones(len(goals), bool)
        states = [np.zeros((0, self.system.size))]
        owners = [np.zeros(0, int)]
        for effort in _EFFORTS:
            rows = np.flatnonzero(waiting & (steps_per_window * effort.windows <= budget))
            if len(rows):
                states.append(self._nearest(jax.tree.map(operator.itemgetter(rows), members), effort))
                owners.append(np.repeat(rows, len(effort.leads)))
                waiting[rows] = False
        ends = np.concatenate(states)
        is_finite = np.isfinite(ends).all(axis=1)
        return ends[is_finite], np.concatenate(owners)[is_finite]

    def _nearest(self, members: Member, effort: _Effort) -> np.ndarray:
        """The end of each search's best trial."""
        starts, extents = self._before_the_nearest_passages(members, effort)
        searches = np.arange(len(starts))
        copies = jax.tree.map(lambda values: np.repeat(values, len(effort.leads) * effort.trials, axis=0), members)
        # One trial stays, and the others move each way in turn, by falling lengths.
        lengths = np.append(0, np.geomspace(1, _SHORTEST_MOVE, effort.trials - 1)) * (-1) ** np.arange(effort.trials)
        generator = np.random.default_rng(0)
        task = self._task(_WINDOWS_IN_A_TRIAL)
        for number in range(effort.rounds):
            direction = generator.choice([-1, 1], self.system.size)
            moves = _FIRST_MOVE / _NARROWING**number * np.outer(lengths, direction)
            trials = starts[:, None] + moves * extents[:, None]
            records = task.collect(copies._replace(z=trials.reshape(-1, self.system.size))).records
            nearness = np.nan_to_num(records[..., 0]).sum(axis=1)
            best = nearness.reshape(-1, effort.trials).argmax(axis=1)
            starts = trials[searches, best]
        return records[searches * effort.trials + best, -1, 1:]

    def _before_the_nearest_passages(self, members: Member, effort: _Effort) -> tuple[np.ndarray, np.ndarray]:
        """For each search, the state its lead before the nearest passage of a long run, and that run's extent."""
        count = len(np.asarray(members.t))
        searches = np.arange(count * len(effort.leads))
        records = self._task(len(effort.leads) * effort.looking).collect(members).records
        records = records.reshape(len(searches), effort.looking, -1)
        nearness = np.nan_to_num(records[..., 0])
        states = records[..., 1:]

        skipped = max(effort.leads) + 1
        passages = nearness[:, skipped:].argmax(axis=1) + skipped
        starts = states[searches, passages - np.tile(effort.leads, count)]
        offsets = np.nan_to_num(self.system.shortest(states - states[:, :1]))
        return starts, np.where(is_present(starts), np.ptp(offsets, axis=1), 0)

    def _task(self, windows: int) -> Task:
        return Task(
            equations=Equations(self.system),
            observer=_Nearness(self.system),
            settings=self.settings.with_steps(windows * _MOST_STEPS_IN_A_WINDOW),
            params=self.shared,
            observed={"windows": windows, "scales": self.scales},
            slots=windows,
        )
