"""Long runs on one invariant set, timed in ticks that suit it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import Time
from dynsim.core.state_space import is_absent
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.multistability.finding.classification import (
    SWING_OF_ENDS,
    Classification,
    Evidence,
    classify,
    zero_exponents,
)
from dynsim.stability.lyapunov import WINDOWS, timed_growth
from dynsim.stability.orbits.recurrence import paths
from dynsim.stability.variational.frames import SWITCHING_RTOL, Frame, Metric, switches
from dynsim.stability.variational.propagator import Propagator

_LEAST_HORIZON = 2**17
"""The steps in one long run, unless `max_steps` allows more."""
_MOST_POINTS = 2**15
"""The states recorded in one long run. They go into a search tree, whose cost this bounds."""
_FEWEST_TICKS = 2**11
"""In one long run, so that a forced flow with many steps in a period still shows its set."""
_PACING_STEPS = 4096
"""The steps over which the mean step is measured."""
_PACING_ALLOWANCE = 16
"""A pacing run may take this many times as many, to finish its forcing periods."""
_STEP_ALLOWANCE = 4
"""Any other run may take this many times the steps that its ticks should need, for rejected and shorter ones."""
_TANGENT_ALLOWANCE = 4
"""A further factor for a run with tangents, which are under error control too."""
_AT_REST = 1e70
"""A time that only a trajectory at rest reaches while it is paced, on steps that grow without bound."""
_IRRATIONAL = math.sqrt(0.93)
"""A spacing with this factor visits every band of a banded attractor, and keeps step with no rotation."""
_KICK = 1e-9
"""In scales: far above rounding, and far below any feature of a set that the tolerances resolve."""
_FULL_LENGTH_STATES = 4
"""With more states a spectrum's runs are shortened, since the cost of a step grows with their square."""
_SETTLING_WINDOWS = 2
"""The time in which the tangents turn into place, in lengths of a window."""


@dataclass(frozen=True)
class _Spaced(Observer):
    """The state `count` times, `spacing` ticks apart, after `wait` ticks. Only an unforced flow splits a tick."""

    system: System

    def start(self, point: Point, own: None, context: Context) -> Array:
        return jnp.asarray(0.0)

    def target(self, t: Time, observer_state: Array, context: Context) -> Time:
        ticks = context.observed["wait"] + observer_state * context.observed["spacing"]
        return context.observed["tick"] * (ticks if self.system.is_autonomous_flow else jnp.floor(ticks))

    def observe(self, step: Step, observer_state: Array, context: Context) -> Observation:
        taken = observer_state + step.landed
        return Observation(
            observer_state=taken,
            done=taken >= context.observed["count"],
            write=step.landed,
            slot=observer_state,
            record=step.after.z,
        )


class LyapunovSpectrum(NamedTuple):
    """The Lyapunov exponents of a set, and what they make of it."""

    exponents: np.ndarray
    """Largest first, and NaN if a run was lost."""
    zeros: int
    """How many of them cannot be told from 0."""
    classification: Classification

    @property
    def is_chaotic(self) -> bool:
        return self.classification is Classification.CHAOTIC


@dataclass(frozen=True, eq=False)
class Sampler:
    """A tick is a forcing period or an iterate, and for an unforced flow the mean step."""

    propagator: Propagator
    settings: Settings
    tick: float
    steps_per_tick: float

    @classmethod
    def paced(cls, propagator: Propagator, settings: Settings, z: np.ndarray) -> "Sampler | None":
        """The sampler for the trajectory from `z`, unless that ends within a few thousand steps."""
        system = propagator.system
        pacing = settings.with_steps(_PACING_ALLOWANCE * _PACING_STEPS)
        (path,) = paths(system, pacing, propagator.params, z[None], _PACING_STEPS, 2)
        if len(path.t) < 2 or path.t[-1] > _AT_REST:
            return None
        step = float(path.t[0]) / _PACING_STEPS
        tick = step if system.is_autonomous_flow else propagator.traits.period
        return cls(propagator=propagator, settings=settings, tick=tick, steps_per_tick=tick / step)

    @property
    def system(self) -> System:
        return self.propagator.system

    @property
    def horizon_steps(self) -> float:
        """The steps that one long run is meant to take."""
        return max(self.settings.max_steps, _LEAST_HORIZON)

    @property
    def horizon(self) -> float:
        """The ticks in one long run."""
        return max(self.horizon_steps / self.steps_per_tick, _FEWEST_TICKS)

    @property
    def points(self) -> int:
        """The states that are recorded in one long run."""
        return min(int(self.horizon), _MOST_POINTS)

    def run(self, z: np.ndarray, wait: float, count: int) -> np.ndarray:
        """States along some trajectories, by trajectory, point and coordinate. NaN throughout for one that is lost.

        Args:
            z: The starts, one in each row.
            wait: The ticks before the first point.
            count: The points on each trajectory.
        """
        system = self.system
        spacing = max(self.horizon / self.points * _IRRATIONAL, 1)
        task = Task(
            equations=Equations(system),
            observer=_Spaced(system),
            settings=self._allowing(wait + count * (spacing + 1)),
            params=self.propagator.params,
            observed={"wait": max(wait, 1), "spacing": spacing, "count": count, "tick": self.tick},
            slots=count,
        )
        _, records, _ = task.collect(Member(t=np.zeros(len(z)), z=z))

        sizes = np.where(system.logarithmic, records, np.abs(records - self.propagator.origin))
        is_bounded = (sizes < system.escape_sizes(self.propagator.scales)).all(axis=(1, 2))
        records[~is_bounded] = np.nan
        return system.wrapped(records)

    def kicked(self, z: np.ndarray, seed: int) -> np.ndarray:
        """States nudged off whatever invariant subspace rounding may hold them in."""
        return z + _KICK * self.propagator.scales * np.random.default_rng(seed).normal(size=z.shape)

    def spectrum(self, z: np.ndarray, *, length: float = 1) -> LyapunovSpectrum:
        """The mean exponents of several runs on one set.

        Args:
            z: The runs' starts. The caller has seen that their set does not drift, and will test it for leaks.
            length: That of each run, as a multiple of the usual one.
        """
        shortening = min(1, _FULL_LENGTH_STATES / self.system.size) ** 2
        windows = _SETTLING_WINDOWS + WINDOWS
        window_ticks = math.ceil(length * self.horizon * shortening / windows)
        edges = self.tick * window_ticks * np.arange(_SETTLING_WINDOWS, windows + 1)
        growth = self._tangent_growth(z, edges, windows * window_ticks)

        rates = growth.sum(axis=1) / (edges[-1] - edges[0])
        order = np.argsort(-rates, axis=1)
        rates = np.take_along_axis(rates, order, axis=1)
        growth = np.take_along_axis(growth, order[:, None], axis=2)
        evidence = Evidence(growth=growth[None], swing=SWING_OF_ENDS, drift=np.zeros(1), is_tested_for_leaks=True)
        return LyapunovSpectrum(
            exponents=rates.mean(axis=0),
            zeros=int(zero_exponents(evidence).sum()),
            classification=Classification(classify(self.system, evidence).item()),
        )

    def _tangent_growth(self, z: np.ndarray, edges: np.ndarray, ticks: float) -> np.ndarray:
        """By run, window and tangent."""
        propagator = self.propagator
        switching = switches(propagator.model)
        settings = self._allowing(_TANGENT_ALLOWANCE * ticks)
        if switching:
            settings = settings.tightened(max(settings.rtol / SWITCHING_RTOL, 1))

        observer = timed_growth(Frame(self.system, self.system.size, switching))
        metric = Metric(scales=np.broadcast_to(propagator.scales, z.shape), by_size=is_absent(z))
        members = Member(t=np.zeros(len(z)), z=z, constants=metric)
        _, records, _ = observer.task(settings, propagator.params, edges).collect(members)
        return observer.unpacked(records).growth

    def _allowing(self, ticks: float) -> Settings:
        return self.settings.with_steps(_STEP_ALLOWANCE * ticks * self.steps_per_tick + _PACING_STEPS)
