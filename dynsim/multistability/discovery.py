"""Finding the attractors that scouts lead to, and keeping each once."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynsim.core.model import Model
from dynsim.core.system import ABSENT, System
from dynsim.engine.settings import Settings
from dynsim.engine.steppers import stepper_for
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.candidates import Candidate, candidates
from dynsim.multistability.traps import Trap, equilibrium_trap, loop_trap
from dynsim.stability.orbit import NEUTRAL, analyse
from dynsim.stability.recurrence import paths
from dynsim.stability.shooting import Loop, is_point, refine_equilibrium, refine_loop
from dynsim.stability.variational import REFINEMENT_RTOL, Propagator

_SAME = 1e-6
"""Refined states this close, in units, are one state."""
_FRUITLESS_TRIES = 8
"""A round of refinement ends after this many candidates in a row that give nothing new."""


class Find(NamedTuple):
    """A verified attractor. An equilibrium of an autonomous flow has a loop of one node and period 0."""

    attractor: Attractor
    loop: Loop
    trap: Trap


class Discovery:
    """The attractors of one model that have been found so far."""

    def __init__(self, model: Model, settings: Settings, units: np.ndarray) -> None:
        self.settings = dataclasses.replace(settings, precision="float64")
        self.system = System.of(model)
        # A low-order solver would crawl at the tolerance that the default one finds easy.
        order = stepper_for(self.system, settings.solver).error_order
        rtol = min(settings.rtol, REFINEMENT_RTOL if order >= 5 or model.is_map else 1e-9)
        self.propagator = Propagator(
            model, dataclasses.replace(settings, rtol=rtol, atol=None, max_steps=500_000), units
        )
        self.finds: list[Find] = []
        self.rejected: set[str] = set()
        """What scouts have led to that is no attractor: "neutral" or "saddle"."""

    def explore(self, starts: np.ndarray, steps: int) -> bool:
        """Follow scouts for about `steps` steps and refine what they approach. True if that found something."""
        known, fruitless = len(self.finds), 0
        for candidate in self._distinct_candidates(starts, steps):
            find = (
                self._equilibrium(candidate.z)
                if candidate.period is None
                else self._cycle(candidate.z, candidate.period)
            )
            if find is not None:
                self.finds.append(find)
            fruitless = fruitless + 1 if find is None else 0
            if fruitless >= _FRUITLESS_TRIES:
                break
        return len(self.finds) > known

    def _distinct_candidates(self, starts: np.ndarray, steps: int) -> Iterator[Candidate]:
        """Each scout's best guess before any scout's second best, leaving out those like an earlier one."""
        propagator, length = self.propagator, int(np.clip(steps // 4, 64, 4096))
        settings = self.settings.with_steps(4 * steps + 1000)
        if not self.system.is_autonomous_flow and not self.system.is_map:
            length = max(length // 8, 32)
        guesses = [
            (rank, guess)
            for path in paths(self.system, settings, propagator.params, starts, steps, length)
            for rank, guess in enumerate(sorted(candidates(self.system, path, propagator.units), key=lambda c: c.doubt))
        ]
        tried: list[Candidate] = []
        for _, guess in sorted(guesses, key=lambda pair: (pair[0], pair[1].doubt)):
            if not any(guess.resembles(other) for other in tried):
                tried.append(guess)
                yield guess

    def _equilibrium(self, z: np.ndarray) -> Find | None:
        refined = refine_equilibrium(self.propagator, z)
        if refined is None:
            return None
        z, jacobian = refined
        loop, eigenvalues = Loop(z[None], np.zeros(1), 0.0), np.linalg.eigvals(jacobian).astype(complex)
        eigenvalues = eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]
        if not self._attracts(eigenvalues[0].real, 1e-12 * np.abs(eigenvalues).max()) or self._is_known(loop):
            return None
        # What is left of a coordinate that is zero is rounding error.
        z = np.where(np.abs(z) < 1e-15 * self.propagator.units, 0, z)
        points = self.system.to_values(self.system.wrapped(z[None]))
        attractor = Attractor(
            "equilibrium", self.system.states, points, None, eigenvalues.real, eigenvalues=eigenvalues
        )
        trap = equilibrium_trap(self.propagator, z, jacobian)
        return self._verified(attractor, loop, trap)

    def _cycle(self, z: np.ndarray, period: float) -> Find | None:
        loop = refine_loop(self.propagator, z, period)
        if loop is None:
            return None
        at_rest = is_point(self.propagator, loop)
        if at_rest and self.system.is_autonomous_flow:
            return self._equilibrium(loop.nodes[0])
        if at_rest:
            loop = Loop(loop.nodes[:1], np.zeros(1), self.propagator.traits.period)
        if self._is_known(loop):
            return None
        orbit = analyse(self.propagator, loop)
        logs = orbit.log_multipliers
        if not self._attracts(logs.real.max(initial=-np.inf), max(NEUTRAL, 10 * orbit.trivial_error)):
            return None
        exponents = np.concatenate([[0.0] * self.system.is_autonomous_flow, logs.real / orbit.period])
        if at_rest:
            attractor = Attractor("equilibrium", orbit.states, orbit.points[:1], None, exponents, logs)
        else:
            attractor = Attractor("cycle", orbit.states, orbit.points, orbit.period, exponents, logs)
        return self._verified(attractor, loop, loop_trap(self.propagator, loop))

    def _attracts(self, growth: float, error: float) -> bool:
        if not growth < -error:
            self.rejected.add("saddle" if growth > error else "neutral")
        return growth < -error

    def _verified(self, attractor: Attractor, loop: Loop, trap: Trap | None) -> Find | None:
        if trap is None:
            self.rejected.add("neutral")
            return None
        return Find(attractor, loop, trap)

    def _is_known(self, loop: Loop) -> bool:
        return any(
            abs(find.loop.period - loop.period) <= 1e-5 * loop.period and self._passes_through(find.loop, loop.nodes[0])
            for find in self.finds
        )

    def _passes_through(self, loop: Loop, z: np.ndarray) -> bool:
        propagator = self.propagator
        if ((z <= ABSENT / 2) != (loop.nodes[0] <= ABSENT / 2)).any():
            return False
        if not loop.period:
            nearest = loop.nodes
        elif not self.system.is_autonomous_flow:
            nearest, _ = loop.at(
                propagator, np.arange(round(loop.period / propagator.traits.period)) * propagator.traits.period
            )
        else:
            times = np.linspace(0, loop.period, 256, endpoint=False)
            times = times[np.argsort(propagator.distance(loop.at(propagator, times)[0], z))[:16]]
            for _ in range(8):
                nearest, slopes = loop.at(propagator, times % loop.period)
                offsets, slopes = (self.system.shortest(z - nearest) / propagator.units, slopes / propagator.units)
                shifts = (offsets * slopes).sum(axis=1) / (np.square(slopes).sum(axis=1) + 1e-300)
                if (propagator.distance(nearest, z) < _SAME).any():
                    break
                times = times + np.clip(np.nan_to_num(shifts), -loop.period / 256, loop.period / 256)
        return bool((propagator.distance(nearest, z) < _SAME).any())
