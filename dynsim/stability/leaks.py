"""Looking for the way out of a chaotic set that may be only a transient.

Near a crisis, trajectories leave through a hole so small that no run of practical length meets it: Lorenz's take
millions of time units at ρ = 24. The hole lies where the set comes nearest to the attractor that it leads to. So the
nearest passage of a long run is taken, and its start is moved, by tiny amounts, to bring it ever nearer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.members import Columns
from dynsim.core.params import State, Time
from dynsim.core.system import ABSENT, System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observer, Sight, Step
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.steppers import Point

_E_FOLDS = 4.0
"""The growth of a small error within one window, in powers of e."""
_LEADS = np.array([2, 3, 3])
"""For each search, the windows between the start that is moved and the nearest passage. Each has its own passage."""
_WINDOWS_FOR_A_SEARCH, _TRIAL = 128, 6
"""In windows: the run in which one search looks for its passage, and a trial."""
_ROUNDS, _TRIALS = 20, 12
_FIRST_MOVE, _NARROWING = 2e-5, 2.5
"""The first move as a share of the set's extent, and what each round divides it by."""
_STEPS_IN_A_WINDOW = 4096


class _Aim(NamedTuple):
    goal: ArrayLike
    window: ArrayLike


class _Watch(NamedTuple):
    aim: _Aim
    number: Array
    nearness: Array


@dataclass(frozen=True)
class _Nearness(Observer):
    """For each window, the state at its end and the integral of the inverse fourth power of the distance to a goal.

    Unlike the least distance, that is smooth, and also rewards a trajectory for lingering.
    """

    system: System

    def start(self, point: Point, own: _Aim, context: Context) -> _Watch:
        return _Watch(own, jnp.asarray(0.0), jnp.asarray(0.0))

    def target(self, t: Time, watch: _Watch, context: Context) -> Time:
        return (watch.number + 1) * watch.aim.window

    def observe(self, step: Step, watch: _Watch, context: Context) -> Sight:
        h = step.after.t - step.before.t
        first, first_rate = self._integrand(step.before, watch.aim.goal, context)
        last, last_rate = self._integrand(step.after, watch.aim.goal, context)
        nearness = watch.nearness + h / 2 * (first + last + h / 6 * (first_rate - last_rate))
        later = _Watch(watch.aim, watch.number + step.landed, jnp.where(step.landed, 0, nearness))
        done = later.number >= context.observed["windows"]
        return Sight(later, done, write=step.landed, slot=watch.number, record=jnp.append(nearness, step.after.z))

    def _integrand(self, point: Point, goal: ArrayLike, context: Context) -> tuple[Array, Array]:
        """With its rate of change. Populations are compared by their values, since the goal may lack one."""

        def power(z: State) -> Array:
            offset = self.system.shortest(self.system.decode(z) - self.system.decode(jnp.asarray(goal, z.dtype)))
            return 1 / jnp.square(jnp.sum(jnp.square(offset / context.observed["units"])) + 1e-12)

        return jax.jvp(power, (point.z,), (point.slope,))


def likeliest_exits(
    system: System,
    settings: Settings,
    shared: Columns,
    members: Member,
    goals: np.ndarray,
    exponents: np.ndarray,
    periods: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """For each member on a chaotic set, where the few trajectories that come nearest to its goal have got to.

    They start within a ten-thousandth of the set's extent from it. The result has the axes (member, search, state), and
    is NaN where a run failed.

    Args:
        system: The equations.
        settings: For the solver.
        shared: The parameters that all members have.
        members: A state on each set at t = 0, with its own parameters.
        goals: For each, a state on another attractor.
        exponents: Each set's largest Lyapunov exponent.
        periods: Each member's forcing period, or infinity.
        units: A length for each state, in ordinary values.
    """
    window = _E_FOLDS / exponents
    window = np.where(np.isfinite(periods), np.ceil(window / periods) * periods, window)
    members = members._replace(own=_Aim(goals, window))
    each = np.arange(len(goals) * len(_LEADS))

    def run(members: Member, windows: int) -> tuple[np.ndarray, np.ndarray]:
        observed = {"windows": windows, "units": units}
        budget = settings.with_steps(windows * _STEPS_IN_A_WINDOW)
        records = Task(Equations(system), _Nearness(system), budget, shared, observed, windows).collect(members)[1]
        return np.nan_to_num(records[..., 0]), records[..., 1:]

    nearness, states = (
        values.reshape(len(each), _WINDOWS_FOR_A_SEARCH, -1)
        for values in run(members, len(_LEADS) * _WINDOWS_FOR_A_SEARCH)
    )
    skipped = _LEADS.max() + 1
    passage = nearness[:, skipped:, 0].argmax(axis=1) + skipped
    start = states[each, passage - np.tile(_LEADS, len(goals))]
    offsets = system.shortest(states - states[:, :1])
    extents = np.where(start > ABSENT / 2, np.ptp(np.nan_to_num(offsets), axis=1), 0)
    copies = jax.tree.map(lambda values: np.repeat(values, len(_LEADS) * _TRIALS, axis=0), members)
    generator = np.random.default_rng(0)
    for number in range(_ROUNDS):
        # Pairs of opposite moves of falling lengths, and one trial that stays.
        lengths = _FIRST_MOVE / _NARROWING**number * np.append(0, -np.geomspace(1, 0.05, _TRIALS - 1))
        moves = (lengths * (-1) ** np.arange(_TRIALS))[:, None] * generator.choice([-1, 1], system.size)
        trials = start[:, None] + moves * extents[:, None]
        nearness, states = run(copies._replace(z=trials.reshape(-1, system.size)), _TRIAL)
        best = nearness.sum(axis=1).reshape(-1, _TRIALS).argmax(axis=1)
        start = trials[each, best]
    return states[each * _TRIALS + best, -1].reshape(len(goals), len(_LEADS), system.size)
