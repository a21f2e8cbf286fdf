"""The observer that measures how a frame's tangents grow, window by window.

The tangents are made orthonormal after every step, as in Benettin, Galgani, Giorgilli and Strelcyn (1980). A first
window, which is not counted, lets them turn into place.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from dynsim.core.params import Time
from dynsim.engine.branchless import choose
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.stability.variational.frames import Frame


class WindowProgress(NamedTuple):
    """What a step means for the window that it lies in."""

    clock: PyTree
    ends: Array
    """Whether the window ends with this step."""
    is_sampled: ArrayLike = True
    """Whether the step's end counts for the ranges."""
    is_stuck: ArrayLike = False
    """Whether the remaining windows would never end."""
    record: tuple[Array, ...] = ()
    """What is to be recorded about the window, beside the growth and the ranges."""


@dataclass(frozen=True)
class Windows(ABC):
    """Where the `count` windows end. What a rule must remember for one member is its `clock`."""

    count: int

    def start(self, frame: Frame) -> PyTree:
        """The first clock."""
        return None

    @abstractmethod
    def target(self, frame: Frame, window: Array, clock: PyTree, context: Context) -> Time:
        """The time that the next step must not pass."""

    def horizon(self, frame: Frame, window: Array, clock: PyTree, context: Context) -> Time:
        """The latest time that the run is known to reach."""
        return self.target(frame, window, clock, context)

    @abstractmethod
    def advance(self, frame: Frame, step: Step, growth: Array, clock: PyTree, context: Context) -> WindowProgress:
        """Take note of a step, after which the tangents' logarithms have risen by `growth` within the window."""


@dataclass(frozen=True)
class TimedWindows(Windows):
    """Windows that end at given times. The observer's argument is those `count` + 1 times."""

    def target(self, frame: Frame, window: Array, clock: None, context: Context) -> Time:
        return context.observed.at[window.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False)

    def horizon(self, frame: Frame, window: Array, clock: None, context: Context) -> Time:
        return context.observed[-1]

    def advance(self, frame: Frame, step: Step, growth: Array, clock: None, context: Context) -> WindowProgress:
        return WindowProgress(clock=None, ends=step.landed)


class _StepClock(NamedTuple):
    next_period: Array
    steps: Array
    growth_sums: Array
    """Of the growth within the window, as it stood after each step."""


class WindowMeans(NamedTuple):
    """Growth from the middle of each window to the middle of the next."""

    growth: Float[np.ndarray, "member window tangent"]
    duration: Float[np.ndarray, " member"]
    """From the middle of the first window to that of the last."""


@dataclass(frozen=True)
class CountedWindows(Windows):
    """Windows of equally many steps, which need no time scale. Each has just over the observer's argument.

    A forced system's windows end at whole periods, and only the states at those count for the ranges.
    """

    def start(self, frame: Frame) -> _StepClock:
        return _StepClock(next_period=jnp.asarray(1.0), steps=jnp.asarray(0.0), growth_sums=jnp.zeros(frame.count))

    def target(self, frame: Frame, window: Array, clock: _StepClock, context: Context) -> Time:
        return clock.next_period * frame.system.forcing_period(context.params)

    def advance(self, frame: Frame, step: Step, growth: Array, clock: _StepClock, context: Context) -> WindowProgress:
        is_sampled = step.landed | frame.system.is_autonomous_flow
        ends = is_sampled & (clock.steps >= context.observed)
        steps = clock.steps + 1
        sums = clock.growth_sums + growth
        later = _StepClock(
            next_period=clock.next_period + step.landed,
            steps=jnp.where(ends, 0, steps),
            growth_sums=jnp.where(ends, 0, sums),
        )
        return WindowProgress(
            clock=later,
            ends=ends,
            is_sampled=is_sampled,
            is_stuck=step.after.t > FOREVER,
            record=(step.after.t[None], steps[None], sums),
        )

    @staticmethod
    def means(records: "WindowRecords") -> WindowMeans:
        """The growth of the tangents' mean logarithms, which rise steadily where the logarithms themselves swing."""
        lengths = np.diff(records.clock[..., 0], axis=1)
        duration = lengths.sum(axis=1) - (lengths[:, 0] + lengths[:, -1]) / 2

        steps = records.clock[:, 1:, 1:2]
        to_middle = records.clock[:, 1:, 2:] / steps
        with np.errstate(invalid="ignore"):
            from_middle = np.where(np.isneginf(records.growth), -np.inf, records.growth - to_middle)
        return WindowMeans(growth=from_middle[:, :-1] + to_middle[:, 1:], duration=duration)


class WindowRecords(NamedTuple):
    """What `TangentGrowth` recorded. A window that a member did not finish has NaN."""

    growth: Float[np.ndarray, "member window tangent"]
    """The rise of each tangent's logarithm. It is -inf for one that a map has wiped out."""
    highest: Float[np.ndarray, "member window ranged"]
    lowest: Float[np.ndarray, "member window ranged"]
    clock: np.ndarray
    """The windows' own records, which begin with that of the uncounted window."""


class _GrowthState(NamedTuple):
    window: Array
    growth: Array
    highest: Array
    lowest: Array
    clock: PyTree


@dataclass(frozen=True)
class TangentGrowth(Observer):
    """For each window: how much each tangent grew, and the range of each coordinate that is `ranged`."""

    frame: Frame
    windows: Windows
    ranged: tuple[bool, ...]

    def task(self, settings: Settings, params: dict[str, np.ndarray], observed: np.ndarray | float) -> Task:
        """The task that runs this observer. `observed` is the argument that its windows ask for."""
        return Task(
            equations=self.frame,
            observer=self,
            settings=settings,
            params=params,
            observed=observed,
            slots=self.windows.count + 1,
        )

    def unpacked(self, records: np.ndarray) -> WindowRecords:
        """The records of that task, by their meanings."""
        ranged = sum(self.ranged)
        growth, highest, lowest, clock = np.split(records, np.cumsum([self.frame.count, ranged, ranged]), axis=2)
        return WindowRecords(growth=growth[:, 1:], highest=highest[:, 1:], lowest=lowest[:, 1:], clock=clock)

    def start(self, point: Point, own: None, context: Context) -> _GrowthState:
        z = self._ranged(point)
        return _GrowthState(
            window=jnp.asarray(0.0),
            growth=jnp.zeros(self.frame.count),
            highest=z,
            lowest=z,
            clock=self.windows.start(self.frame),
        )

    def target(self, t: Time, observer_state: _GrowthState, context: Context) -> Time:
        return self.windows.target(self.frame, observer_state.window, observer_state.clock, context)

    def duration(self, t: Time, observer_state: _GrowthState, context: Context) -> Time:
        return self.windows.horizon(self.frame, observer_state.window, observer_state.clock, context) - t

    def observe(self, step: Step, observer_state: _GrowthState, context: Context) -> Observation:
        qr = self.frame.reorthonormalised(step.after, context)
        growth = observer_state.growth + jnp.where(qr.collapsed, -jnp.inf, jnp.log(jnp.diagonal(qr.triangle)))
        progress = self.windows.advance(self.frame, step, growth, observer_state.clock, context)

        z = self._ranged(step.after)
        highest = jnp.where(progress.is_sampled, jnp.maximum(observer_state.highest, z), observer_state.highest)
        lowest = jnp.where(progress.is_sampled, jnp.minimum(observer_state.lowest, z), observer_state.lowest)

        window = observer_state.window
        later = _GrowthState(
            window=choose(progress.ends, window + 1, window),
            growth=choose(progress.ends, 0.0, growth),
            highest=choose(progress.ends, z, highest),
            lowest=choose(progress.ends, z, lowest),
            clock=progress.clock,
        )
        return Observation(
            observer_state=later,
            done=(progress.ends & (window >= self.windows.count)) | progress.is_stuck,
            write=progress.ends,
            slot=window,
            record=jnp.concatenate([growth, highest, lowest, *progress.record]),
            after=qr.point,
        )

    def report(self, point: Point, observer_state: _GrowthState, context: Context) -> dict[str, Array]:
        return {"z": point.z[: self.frame.system.size]}

    def _ranged(self, point: Point) -> Array:
        if all(self.ranged):
            return point.z[: self.frame.system.size]
        return point.z[np.flatnonzero(self.ranged)]
