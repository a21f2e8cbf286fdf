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
from jaxtyping import Float

from dynsim.core.members import Columns
from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step

FAR = 8.0
"""In scales. A nearer member is not examined."""
_WINDOWS = 8
"""Of equally many steps, into which a run is cut. The first is left to any transient."""
_LEAST_STEPS = 256
"""In a window, so that it holds several turns of an oscillation."""
_ATTEMPTS_PER_STEP = 4
"""The budget allows for rejected steps, which are many in a stiff runaway."""
_LEAST_GROWTH = 1.3
"""The factor by which the size must grow from the second window to the last."""
_LEAST_QUICKENING = 1.15
"""The same for the steps in a unit of time. A runaway whose steps do not shrink reaches the limit by itself."""
_POWERS = (0.05, 2)
"""A coordinate that grows by a lower power of the leader's size is taken to stay, and none gets a higher one."""
_JUMPS = np.array([3, 10, 30, 1e2, 3e2, 1e3, 1e4, 1e6, 1e9])
"""Shrinking shows only while a run covers some time, so the sizes that a budget could reach are tried closely."""
_JUMPS_NEEDED = 7
"""Beyond these the steps may be too short for the time to resolve, which says nothing either way."""
_MIDDLE_WINDOWS = slice(2, 5)
"""A jump lands only near the trajectory, which takes the first windows to settle."""
_LATE_WINDOWS = slice(5, None)
_MOST_SHRINKAGE = 0.995
"""The share of its size that the leader must keep between those two. Steps sample an oscillation's peaks unevenly."""
_LARGEST_LOGARITHM = 700
"""Its exponential is still a float."""


class _WindowState(NamedTuple):
    windows: Array
    """Those that are complete."""
    steps: Array
    """In the present window."""
    began: Time
    sizes: State
    """The largest so far in the present window."""


@dataclass(frozen=True)
class _Envelopes(Observer):
    """The duration, and each coordinate's largest size, of windows that have the observed number of steps."""

    system: System

    def _sizes(self, z: State, context: Context) -> State:
        return jnp.where(np.array(self.system.logarithmic), z, jnp.abs(z - context.origin))

    def start(self, point: Point, own: None, context: Context) -> _WindowState:
        zero = jnp.asarray(0.0)
        return _WindowState(windows=zero, steps=zero, began=point.t, sizes=self._sizes(point.z, context))

    def observe(self, step: Step, observer_state: _WindowState, context: Context) -> Observation:
        now = self._sizes(step.after.z, context)
        sizes = jnp.maximum(observer_state.sizes, now)
        ends_window = observer_state.steps + 1 >= context.observed
        later = _WindowState(
            windows=observer_state.windows + ends_window,
            steps=jnp.where(ends_window, 0, observer_state.steps + 1),
            began=jnp.where(ends_window, step.after.t, observer_state.began),
            sizes=jnp.where(ends_window, now, sizes),
        )
        return Observation(
            observer_state=later,
            done=(later.windows >= _WINDOWS) | (step.after.t > FOREVER),
            write=ends_window,
            slot=observer_state.windows,
            record=jnp.append(step.after.t - observer_state.began, sizes),
        )

    def report(self, point: Point, observer_state: _WindowState, context: Context) -> dict[str, Array]:
        return {"z": point.z, "t": point.t}


class _EnvelopeRun(NamedTuple):
    ends: Member
    has_diverged: np.ndarray
    durations: Float[np.ndarray, "member window"]
    sizes: Float[np.ndarray, "member window state"]
    """In scales."""

    def sizes_of(self, coordinates: np.ndarray) -> Float[np.ndarray, "member window"]:
        """Of one coordinate for each member."""
        return self.sizes[np.arange(len(coordinates)), :, coordinates]


class Runaways(NamedTuple):
    """A row for each member."""

    escapes: np.ndarray
    leader: np.ndarray
    """The coordinate that grows fastest."""
    early_size: np.ndarray
    """Its size, in scales, a quarter of the way through the run. NaN for a member that blew up by itself."""


@dataclass(frozen=True, eq=False)
class RunawayTest:
    """For a flow. `scales` holds each state's natural length, and for a logarithm a typical population."""

    system: System
    settings: Settings
    params: Columns
    scales: np.ndarray

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """In scales, and 0 for an angle."""
        origin = self.settings.origin_of(self.system)
        return self._in_scales(np.where(self.system.logarithmic, z, np.abs(z - origin)))

    def of(self, members: Member, steps: float) -> Runaways:
        """Follow the members for about so many `steps`, and test those that grow and quicken throughout."""
        run = self._run(members, max(steps / _WINDOWS, _LEAST_STEPS))
        last_sizes = run.sizes[:, -1]
        halfway_sizes = run.sizes[:, _WINDOWS // 2 - 1]
        growth = np.nan_to_num(np.log(last_sizes / halfway_sizes), posinf=0, neginf=0)
        leader = np.where(last_sizes > FAR, growth, -np.inf).argmax(axis=1)

        sizes = run.sizes_of(leader)
        grows_throughout = (np.diff(sizes[:, 1:]) > 0).all(axis=1)
        gets_far = sizes[:, -1] > np.maximum(_LEAST_GROWTH * sizes[:, 1], FAR)
        quickens = _LEAST_QUICKENING * run.durations[:, -1] < run.durations[:, 1]
        suspects = np.flatnonzero(grows_throughout & gets_far & quickens & ~run.has_diverged)

        escapes = run.has_diverged.copy()
        if len(suspects):
            least_power, greatest_power = _POWERS
            powers = np.clip(growth[suspects] / growth[suspects, leader[suspects], None], 0, greatest_power)
            escapes[suspects] = self._never_shrinks(
                jax.tree.map(lambda values: values[suspects], run.ends),
                powers=np.where(powers > least_power, powers, 0),
                leader=leader[suspects],
                size=sizes[suspects, -1],
            )
        return Runaways(escapes=escapes, leader=leader, early_size=np.where(run.has_diverged, np.nan, sizes[:, 1]))

    def _never_shrinks(
        self, members: Member, *, powers: np.ndarray, leader: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Whether the `leader` holds its `size` after each jump, in which every coordinate grows by its own power."""
        system = self.system
        origin = self.settings.origin_of(system)
        factors = (_JUMPS[:, None] ** powers[:, None]).reshape(-1, system.size)
        copies = jax.tree.map(lambda values: np.repeat(values, len(_JUMPS), axis=0), members)
        z = np.where(system.logarithmic, copies.z + np.log(factors), origin + (copies.z - origin) * factors)
        t = np.zeros(len(z)) if system.is_autonomous_flow else copies.t
        run = self._run(copies._replace(t=t, z=z), _LEAST_STEPS)

        sizes = run.sizes_of(np.repeat(leader, len(_JUMPS)))
        middle = sizes[:, _MIDDLE_WINDOWS].max(axis=1)
        late = sizes[:, _LATE_WINDOWS].max(axis=1)
        keeps_half_the_jump = late > np.outer(size, np.sqrt(_JUMPS)).ravel()
        holds = ((late > _MOST_SHRINKAGE * middle) & keeps_half_the_jump) | run.has_diverged
        holds = holds.reshape(-1, len(_JUMPS))
        is_unmeasured = np.isnan(late).reshape(holds.shape)
        return holds[:, :_JUMPS_NEEDED].all(axis=1) & (holds | is_unmeasured).all(axis=1)

    def _run(self, members: Member, steps_per_window: float) -> _EnvelopeRun:
        task = Task(
            equations=Equations(self.system),
            observer=_Envelopes(self.system),
            settings=self.settings.with_steps(_ATTEMPTS_PER_STEP * _WINDOWS * steps_per_window),
            params=self.params,
            observed=steps_per_window,
            slots=_WINDOWS,
        )
        reports, records, _ = task.collect(members)
        return _EnvelopeRun(
            ends=members._replace(t=reports["t"], z=reports["z"]),
            has_diverged=reports["status"] == Status.DIVERGED,
            durations=records[..., 0],
            sizes=self._in_scales(records[..., 1:]),
        )

    def _in_scales(self, sizes: np.ndarray) -> np.ndarray:
        values = np.where(self.system.logarithmic, np.exp(np.minimum(sizes, _LARGEST_LOGARITHM)), sizes)
        return np.where(np.array(self.system.turns) > 0, 0, values / self.scales)
