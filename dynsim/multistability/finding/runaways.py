"""Recognising trajectories that escape while they turn ever faster or ever stiffer.

Their steps shrink as they grow, so no budget takes them to the sizes at which a run stops by itself. Growth alone does
not show an escape, since an attractor may lie far away. So the trajectory's own growth law is used to jump ahead, by
up to nine decades, and at none of those sizes may it shrink.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.members import Columns
from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step

FAR = 8.0
"""In units. A nearer member is not examined."""
_WINDOWS, _LEAST_STEPS = 8, 256
_LEAST_GROWTH, _LEAST_QUICKENING = 1.3, 1.15
"""Factors from the second window to the last: of the size, and of the steps in a unit of time."""
_JUMPS = np.array([3, 10, 30, 1e2, 3e2, 1e3, 1e4, 1e6, 1e9])
"""Shrinking shows only while a run covers some time, so the sizes that a budget could reach are tried closely."""
_JUMPS_NEEDED = 7
"""Beyond these the steps may be too short for the time to resolve, which says nothing either way."""
_MOST_SHRINKAGE = 0.995


class _Window(NamedTuple):
    number: Array
    steps: Array
    began: Time
    sizes: State


@dataclass(frozen=True)
class _Envelopes(Observer):
    """The duration, and each coordinate's largest size, of windows of equally many steps."""

    system: System

    def _sizes(self, z: State, context: Context) -> State:
        return jnp.where(np.array(self.system.logarithmic), z, jnp.abs(z - context.origin))

    def start(self, point: Point, own: None, context: Context) -> _Window:
        return _Window(
            number=jnp.asarray(0.0), steps=jnp.asarray(0.0), began=point.t, sizes=self._sizes(point.z, context)
        )

    def observe(self, step: Step, observer_state: _Window, context: Context) -> Observation:
        now = self._sizes(step.after.z, context)
        sizes = jnp.maximum(observer_state.sizes, now)
        ends = observer_state.steps + 1 >= context.observed
        later = _Window(
            number=observer_state.number + ends,
            steps=jnp.where(ends, 0, observer_state.steps + 1),
            began=jnp.where(ends, step.after.t, observer_state.began),
            sizes=jnp.where(ends, now, sizes),
        )
        done = (later.number >= _WINDOWS) | (step.after.t > FOREVER)
        return Observation(
            later,
            done,
            write=ends,
            slot=observer_state.number,
            record=jnp.append(step.after.t - observer_state.began, sizes),
        )

    def report(self, point: Point, observer_state: _Window, context: Context) -> dict[str, Array]:
        return {"z": point.z, "t": point.t}


class Runaways(NamedTuple):
    """A row for each member."""

    escapes: np.ndarray
    leader: np.ndarray
    """The coordinate that grows fastest."""
    early_size: np.ndarray
    """Its size, in units, a quarter of the way through the run. NaN for a member that blew up by itself."""


@dataclass(frozen=True, eq=False)
class RunawayTest:
    """For a flow. `scales` holds each state's natural length, and for a logarithm a typical population."""

    system: System
    settings: Settings
    params: Columns
    scales: np.ndarray

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """In units, and 0 for an angle."""
        return self._in_units(np.where(self.system.logarithmic, z, np.abs(z - self.settings.origin_of(self.system))))

    def of(self, members: Member, steps: float) -> Runaways:
        """Watch the members for about so many `steps`, and test those that grow and quicken throughout."""
        reports, durations, sizes = self._watched(members, max(steps / _WINDOWS, _LEAST_STEPS))
        growth = np.nan_to_num(np.log(sizes[:, -1] / sizes[:, _WINDOWS // 2 - 1]), posinf=0, neginf=0)
        leader = np.where(sizes[:, -1] > FAR, growth, -np.inf).argmax(axis=1)
        lead = sizes[np.arange(len(sizes)), :, leader]
        grows = (np.diff(lead[:, 1:]) > 0).all(axis=1) & (lead[:, -1] > np.maximum(_LEAST_GROWTH * lead[:, 1], FAR))
        quickens = _LEAST_QUICKENING * durations[:, -1] < durations[:, 1]
        escapes = reports["status"] == Status.DIVERGED
        early = np.where(escapes, np.nan, lead[:, 1])
        if len(rows := np.flatnonzero(grows & quickens & ~escapes)):
            ends = jax.tree.map(lambda values: values[rows], members._replace(t=reports["t"], z=reports["z"]))
            powers = np.clip(growth[rows] / growth[rows, leader[rows], None], 0, 2)
            escapes[rows] = self._never_shrinks(ends, np.where(powers > 0.05, powers, 0), leader[rows], lead[rows, -1])
        return Runaways(escapes=escapes, leader=leader, early_size=early)

    def _never_shrinks(self, members: Member, powers: np.ndarray, leader: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Whether the `leader` holds its size after each jump, in which every coordinate grows by its own power."""
        system = self.system
        origin = self.settings.origin_of(system)
        factors = (_JUMPS[:, None] ** powers[:, None]).reshape(-1, system.size)
        copies = jax.tree.map(lambda values: np.repeat(values, len(_JUMPS), axis=0), members)
        z = np.where(system.logarithmic, copies.z + np.log(factors), origin + (copies.z - origin) * factors)
        t = np.zeros(len(z)) if system.is_autonomous_flow else copies.t
        reports, _, sizes = self._watched(copies._replace(t=t, z=z), _LEAST_STEPS)
        lead = sizes[np.arange(len(z)), :, np.repeat(leader, len(_JUMPS))]
        # A jump lands only near the trajectory, which takes the first windows to settle.
        middle, late = (lead[:, part].max(axis=1) for part in (slice(2, 5), slice(5, None)))
        holds = (late > _MOST_SHRINKAGE * middle) & (late > np.outer(size, np.sqrt(_JUMPS)).ravel())
        holds = (holds | (reports["status"] == Status.DIVERGED)).reshape(-1, len(_JUMPS))
        is_unmeasured = np.isnan(late).reshape(holds.shape)
        return holds[:, :_JUMPS_NEEDED].all(axis=1) & (holds | is_unmeasured).all(axis=1)

    def _watched(self, members: Member, steps: float) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        settings = self.settings.with_steps(4 * _WINDOWS * steps)
        task = Task(
            equations=Equations(self.system),
            observer=_Envelopes(self.system),
            settings=settings,
            params=self.params,
            observed=steps,
            slots=_WINDOWS,
        )
        reports, records, _ = task.collect(members)
        return reports, records[..., 0], self._in_units(records[..., 1:])

    def _in_units(self, sizes: np.ndarray) -> np.ndarray:
        values = np.where(self.system.logarithmic, np.exp(np.minimum(sizes, 700)), sizes)
        return np.where(np.array(self.system.turns) > 0, 0, values / self.scales)
