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
from dynsim.core.system import System, is_present
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step

_E_FOLDS = 4.0
"""The growth of a small error within one window, in powers of e."""
_TRIAL = 6
"""The windows in a trial."""
_FIRST_MOVE, _NARROWING = 2e-5, 2.5
"""The first move as a share of the set's extent, and what each round divides it by."""
_MOST_STEPS_IN_A_WINDOW = 2**16


class _Effort(NamedTuple):
    leads: tuple[int, ...]
    """For each search, the windows between the start that is moved and the nearest passage."""
    looking: int
    """The windows in which one search looks for its passage."""
    rounds: int
    trials: int

    @property
    def windows(self) -> int:
        return len(self.leads) * (self.looking + self.rounds * self.trials * _TRIAL)


_EFFORTS = (
    _Effort(leads=(2, 3, 3), looking=128, rounds=20, trials=12),
    _Effort(leads=(2,), looking=48, rounds=8, trials=7),
)
"""Weak chaos takes many steps for each window, and may afford only the second."""


class _Aim(NamedTuple):
    goal: ArrayLike
    window: ArrayLike


class _LeakState(NamedTuple):
    aim: _Aim
    number: Array
    nearness: Array
    steps: Array


@dataclass(frozen=True)
class _Nearness(Observer):
    """For each window, the state at its end and the integral of the inverse fourth power of the distance to a goal.

    Unlike the least distance, that is smooth, and also rewards a trajectory for lingering.
    """

    system: System

    def start(self, point: Point, own: _Aim, context: Context) -> _LeakState:
        return _LeakState(aim=own, number=jnp.asarray(0.0), nearness=jnp.asarray(0.0), steps=jnp.asarray(0.0))

    def target(self, t: Time, observer_state: _LeakState, context: Context) -> Time:
        return (observer_state.number + 1) * observer_state.aim.window

    def observe(self, step: Step, observer_state: _LeakState, context: Context) -> Observation:
        h = step.after.t - step.before.t
        first, first_rate = self._integrand(step.before, observer_state.aim.goal, context)
        last, last_rate = self._integrand(step.after, observer_state.aim.goal, context)
        nearness = observer_state.nearness + h / 2 * (first + last + h / 6 * (first_rate - last_rate))
        later = _LeakState(
            aim=observer_state.aim,
            number=observer_state.number + step.landed,
            nearness=jnp.where(step.landed, 0, nearness),
            steps=observer_state.steps + 1,
        )
        done = later.number >= context.observed["windows"]
        return Observation(
            later, done, write=step.landed, slot=observer_state.number, record=jnp.append(nearness, step.after.z)
        )

    def report(self, point: Point, observer_state: _LeakState, context: Context) -> dict[str, Array]:
        return {"steps": observer_state.steps}

    def _integrand(self, point: Point, goal: ArrayLike, context: Context) -> tuple[Array, Array]:
        """With its rate of change. Populations are compared by their values, since the goal may lack one."""

        def power(z: State) -> Array:
            offset = self.system.shortest(self.system.decode(z) - self.system.decode(jnp.asarray(goal, z.dtype)))
            return 1 / jnp.square(jnp.sum(jnp.square(offset / context.observed["units"])) + 1e-12)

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
        members = members._replace(own=_Aim(goals, window))
        steps = self._task(1).collect(members)[0]["steps"]
        waiting = np.ones(len(goals), bool)
        states = [np.zeros((0, self.system.size))]
        owners = [np.zeros(0, int)]
        for effort in _EFFORTS:
            if len(rows := np.flatnonzero(waiting & (steps * effort.windows <= budget))):
                states.append(self._nearest(jax.tree.map(operator.itemgetter(rows), members), effort))
                owners.append(np.repeat(rows, len(effort.leads)))
                waiting[rows] = False
        ends = np.concatenate(states)
        is_finite = np.isfinite(ends).all(axis=1)
        return ends[is_finite], np.concatenate(owners)[is_finite]

    def _nearest(self, members: Member, effort: _Effort) -> np.ndarray:
        """The end of each search's best trial."""
        system = self.system
        searches = len(effort.leads)
        count = len(np.asarray(members.t))
        each = np.arange(count * searches)
        records = self._task(searches * effort.looking).collect(members)[1].reshape(len(each), effort.looking, -1)
        nearness = np.nan_to_num(records[..., 0])
        states = records[..., 1:]
        skipped = max(effort.leads) + 1
        passage = nearness[:, skipped:].argmax(axis=1) + skipped
        start = states[each, passage - np.tile(effort.leads, count)]
        offsets = system.shortest(states - states[:, :1])
        extents = np.where(is_present(start), np.ptp(np.nan_to_num(offsets), axis=1), 0)

        copies = jax.tree.map(lambda values: np.repeat(values, searches * effort.trials, axis=0), members)
        # One trial stays, and the others move each way in turn, by falling lengths.
        lengths = np.append(0, np.geomspace(1, 0.05, effort.trials - 1)) * (-1) ** np.arange(effort.trials)
        generator = np.random.default_rng(0)
        for number in range(effort.rounds):
            moves = _FIRST_MOVE / _NARROWING**number * np.outer(lengths, generator.choice([-1, 1], system.size))
            trials = start[:, None] + moves * extents[:, None]
            records = self._task(_TRIAL).collect(copies._replace(z=trials.reshape(-1, system.size)))[1]
            best = np.nan_to_num(records[..., 0]).sum(axis=1).reshape(-1, effort.trials).argmax(axis=1)
            start = trials[each, best]
        return records[each * effort.trials + best, -1, 1:]

    def _task(self, windows: int) -> Task:
        settings = self.settings.with_steps(windows * _MOST_STEPS_IN_A_WINDOW)
        observed = {"windows": windows, "units": self.scales}
        return Task(
            equations=Equations(self.system),
            observer=_Nearness(self.system),
            settings=settings,
            params=self.shared,
            observed=observed,
            slots=windows,
        )
