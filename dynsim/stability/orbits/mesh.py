"""A closed orbit as a few states along it, between which it is integrated."""

from typing import NamedTuple

import numpy as np

from dynsim.stability.variational.propagator import Propagator, Segments

LEAST_SEGMENTS = 12
"""Each segment then magnifies an error by only about the twelfth root of the largest multiplier."""
_STANDING_SEGMENTS = 256
"""For a forced flow at an equilibrium. Nothing would limit the steps there, so short segments must catch any pulse."""


class ShootingMesh(NamedTuple):
    """A closed orbit, or a guess at one: the states `nodes` at `times`, which run from 0 to below `period`."""

    nodes: np.ndarray
    times: np.ndarray
    period: float

    @classmethod
    def along(cls, propagator: Propagator, start: np.ndarray, period: float) -> "ShootingMesh":
        """The trajectory from `start`, as a guess."""
        return cls(nodes=start[None], times=np.zeros(1), period=period).resampled(propagator, period)

    @classmethod
    def standing(cls, propagator: Propagator, z: np.ndarray) -> "ShootingMesh":
        """A forced flow or a map that stays at `z`."""
        period = propagator.traits.period
        count = round(period) if propagator.system.is_map else _STANDING_SEGMENTS
        return cls(nodes=np.tile(z, (count, 1)), times=np.arange(count) * (period / count), period=period)

    @property
    def end_times(self) -> np.ndarray:
        return np.append(self.times[1:], self.period)

    @property
    def durations(self) -> np.ndarray:
        return self.end_times - self.times

    def forcing_periods(self, propagator: Propagator) -> int:
        """How many of them the orbit of a forced flow or a map lasts."""
        return round(self.period / propagator.traits.period)

    def segments(self, propagator: Propagator) -> Segments:
        return propagator.segments(self.nodes, self.times, self.end_times)

    def at(self, propagator: Propagator, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and slopes at `times`, each integrated from the node before it."""
        before = np.searchsorted(self.times, times, side="right") - 1
        return propagator.advance(self.nodes[before], self.times[before], times)

    def states_at(self, propagator: Propagator, times: np.ndarray) -> np.ndarray:
        states, _ = self.at(propagator, times)
        return states

    def stroboscopic_states(self, propagator: Propagator) -> np.ndarray:
        """The states of a forced flow or a map at whole forcing periods."""
        return self.states_at(propagator, propagator.traits.period * np.arange(self.forcing_periods(propagator)))

    def reversed(self) -> "ShootingMesh":
        """The same orbit, from the same start, of the flow that runs the other way."""
        nodes = np.roll(self.nodes[::-1], 1, axis=0)
        return ShootingMesh(nodes=nodes, times=self.period - self.end_times[::-1], period=self.period)

    def resampled(self, propagator: Propagator, period: float) -> "ShootingMesh":
        """Evenly spaced nodes on the first `period` of this trajectory."""
        count = max(LEAST_SEGMENTS, int(np.sum(self.times < period)))
        times = np.arange(count) * (period / count)
        if propagator.system.is_map:
            times = np.unique(np.floor(times))
        return ShootingMesh(nodes=self.states_at(propagator, times), times=times, period=period)
