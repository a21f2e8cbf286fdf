"""Long runs on one invariant set, timed in ticks that suit it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import Time
from dynsim.core.system import System, is_absent
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.stability.lyapunov import growth_rates
from dynsim.stability.orbits.recurrence import paths
from dynsim.stability.variational.frames import SWITCHING_RTOL, Frame, Metric, switches
from dynsim.stability.variational.propagator import Propagator

LEAST_HORIZON = 2**17
"""The steps in one long run, unless `max_steps` allows more."""
_MOST_POINTS, _FEWEST_POINTS = 2**15, 2**11
_PACING_STEPS = 4096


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
            taken, taken >= context.observed["count"], write=step.landed, slot=observer_state, record=step.after.z
        )


class LyapunovSpectrum(NamedTuple):
    """Lyapunov exponents, largest first, and how far from 0 each must lie to count."""

    exponents: np.ndarray
    margins: np.ndarray
    conserves_volume: bool

    @property
    def is_chaotic(self) -> bool:
        return bool(self.exponents[0] > self.margins[0])

    @property
    def zeros(self) -> int:
        return int(np.count_nonzero(np.abs(self.exponents) <= self.margins))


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
        (path,) = paths(system, settings.with_steps(16 * _PACING_STEPS), propagator.params, z[None], _PACING_STEPS, 2)
        if len(path.t) < 2 or path.t[-1] > 1e70:
            return None
        step = float(path.t[0]) / _PACING_STEPS
        tick = step if system.is_autonomous_flow else propagator.traits.period
        return cls(propagator=propagator, settings=settings, tick=tick, steps_per_tick=tick / step)

    @property
    def system(self) -> System:
        return self.propagator.system

    @property
    def horizon(self) -> float:
        """The ticks in one long run."""
        return max(max(self.settings.max_steps, LEAST_HORIZON) / self.steps_per_tick, _FEWEST_POINTS)

    @property
    def points(self) -> int:
        """The states that are recorded in one long run."""
        return min(int(self.horizon), _MOST_POINTS)

    def run(self, z: np.ndarray, wait: float, count: int) -> np.ndarray:
        """`count` states of each trajectory from `z` after `wait` ticks. NaN throughout for one that is lost."""
        # An irrational spacing visits every band of a banded attractor, and keeps step with no rotation.
        spacing = max(self.horizon / self.points * math.sqrt(0.93), 1)
        observed = {"wait": max(wait, 1), "spacing": spacing, "count": count, "tick": self.tick}
        settings = self._allowing(wait + count * (spacing + 1))
        task = Task(
            equations=Equations(self.system),
            observer=_Spaced(self.system),
            settings=settings,
            params=self.propagator.params,
            observed=observed,
            slots=count,
        )
        records = task.collect(Member(np.zeros(len(z)), z))[1]
        sizes = np.where(
            self.system.logarithmic, records, np.abs(records - self.propagator.origin) / self.propagator.scales
        )
        records[~(sizes < np.where(self.system.logarithmic, 230, 1e30)).all(axis=(1, 2))] = np.nan
        return self.system.wrapped(records)

    def kicked(self, z: np.ndarray, seed: int) -> np.ndarray:
        """States nudged off whatever invariant subspace rounding may hold them in."""
        return z + 1e-9 * self.propagator.scales * np.random.default_rng(seed).normal(size=z.shape)

    def spectrum(self, z: np.ndarray) -> LyapunovSpectrum | None:
        """The mean exponents of the trajectories from `z`, unless one of them is lost."""
        system = self.system
        propagator = self.propagator
        ticks = math.ceil(self.horizon * min(1, 4 / system.size) ** 2 / 18)
        edges = self.tick * ticks * np.arange(2, 19)
        switching = switches(propagator.model)
        settings = self._allowing(4 * 18 * ticks)
        settings = settings.tightened(max(settings.rtol / SWITCHING_RTOL, 1)) if switching else settings
        metric = Metric(np.broadcast_to(propagator.scales, z.shape), is_absent(z))
        members = Member(np.zeros(len(z)), z, constants=metric)
        rates = growth_rates(Frame(system, system.size, switching), settings, propagator.params, members, edges)
        if np.isnan(rates).any():
            return None
        rates = -np.sort(-rates, axis=1)
        span = edges[-1] - edges[0]
        bounded = np.maximum(rates, -1e100)
        # A neutral direction still grows or shrinks by a bounded factor, which no averaging removes.
        margins = 4 / span + 4 * bounded.std(axis=0) / math.sqrt(len(z))
        totals = bounded.sum(axis=1)
        noise = 4 / span + 4 * totals.std() / math.sqrt(len(z))
        return LyapunovSpectrum(
            exponents=rates.mean(axis=0), margins=margins, conserves_volume=bool(abs(totals.mean()) <= noise)
        )

    def _allowing(self, ticks: float) -> Settings:
        return self.settings.with_steps(4 * ticks * self.steps_per_tick + _PACING_STEPS)
