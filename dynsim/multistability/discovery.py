"""Finding the attractors that scouts lead to, and keeping each once."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynsim.core.model import Model
from dynsim.core.system import System
from dynsim.engine.settings import Settings
from dynsim.engine.steppers import stepper_for
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.candidates import Candidate, candidates, grown_units
from dynsim.multistability.traps import Trap, equilibrium_trap, loop_trap
from dynsim.stability.multipliers import margin
from dynsim.stability.orbit import analyse
from dynsim.stability.recurrence import paths
from dynsim.stability.shooting import Loop, Unconverged, closed, is_point, refine_equilibrium, same_orbit
from dynsim.stability.variational import REFINEMENT_RTOL, Propagator

_REACHED = 1e-4
"""A scout this close to what its guess was refined to has ended there."""
_MOST_PATH_POINTS = 2**19
_FRUITLESS_TRIES = 8
"""A round of refinement ends after this many candidates in a row that give nothing new."""


class Find(NamedTuple):
    """A verified attractor. An equilibrium of an autonomous flow has a loop of one node and period 0."""

    attractor: Attractor
    loop: Loop
    trap: Trap
    propagator: Propagator
    """In units that suit the attractor's size."""


class Discovery:
    """The attractors of one model that have been found so far."""

    def __init__(self, model: Model, settings: Settings, units: np.ndarray) -> None:
        self.settings = dataclasses.replace(settings, precision="float64")
        self.system, self.units = System.of(model), units
        # A low-order solver would crawl at the tolerance that the default one finds easy.
        order = stepper_for(self.system, settings.solver).error_order
        rtol = min(settings.rtol, REFINEMENT_RTOL if order >= 5 or model.is_map else 1e-9)
        self._propagator = Propagator(model, dataclasses.replace(settings, rtol=rtol), units)
        self.finds: list[Find] = []
        self.rejected: set[str] = set()
        """What scouts have ended on that is no attractor: "neutral" or "saddle"."""
        self.scouts_at_rest = False
        """Whether the last scouts had all stopped moving."""

    def explore(self, starts: np.ndarray, steps: int) -> bool:
        """Follow scouts for about `steps` steps and refine what they approach. True if that found something."""
        known, fruitless = len(self.finds), 0
        for candidate in self._distinct_candidates(starts, steps):
            # The budget follows the scouts', lest a wild Newton iterate land where the model is stiff.
            propagator = self._propagator.adjusted(candidate.units, max(8 * steps, 8192))
            if candidate.period is None:
                find = self._equilibrium(propagator, candidate.z)
            else:
                find = self._cycle(propagator, candidate.z, candidate.period)
            if find is not None:
                self.finds.append(find)
            fruitless = fruitless + 1 if find is None else 0
            if fruitless >= _FRUITLESS_TRIES:
                break
        return len(self.finds) > known

    def _distinct_candidates(self, starts: np.ndarray, steps: int) -> Iterator[Candidate]:
        """Each scout's best guess before any scout's second best, leaving out those like an earlier one."""
        length = int(np.clip(steps // (2 if self.system.is_autonomous_flow else 32), 32, 2**16))
        starts, settings = starts[: _MOST_PATH_POINTS // length], self.settings.with_steps(4 * steps + 1000)
        followed = paths(self.system, settings, self._propagator.params, starts, steps, length)
        self.scouts_at_rest = all((self._propagator.distance(path.z, path.z[-1:]) < 1e-7).all() for path in followed)
        guesses = [
            (rank, guess)
            for path in followed
            for rank, guess in enumerate(sorted(candidates(self.system, path, self.units), key=lambda c: c.doubt))
        ]
        tried: list[Candidate] = []
        for _, guess in sorted(guesses, key=lambda pair: (pair[0], pair[1].doubt)):
            if not any(guess.resembles(other) for other in tried):
                tried.append(guess)
                yield guess

    def _rescaled(self, propagator: Propagator, z: np.ndarray) -> Propagator | None:
        """A propagator for the refined states `z`, if the guess's units were far too large for them."""
        units = grown_units(self.system, self.units, z)
        too_large = (propagator.units > 16 * units).any()
        return (
            propagator.adjusted(np.minimum(units, propagator.units), propagator.settings.max_steps)
            if too_large
            else None
        )

    def _equilibrium(self, propagator: Propagator, guess: np.ndarray) -> Find | None:
        if (refined := refine_equilibrium(propagator, guess)) is None:
            return None
        z, jacobian = refined
        if finer := self._rescaled(propagator, z[None]):
            return self._equilibrium(finer, z)
        loop, eigenvalues = Loop(z[None], np.zeros(1), 0.0), np.linalg.eigvals(jacobian).astype(complex)
        eigenvalues = eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]
        reached = propagator.distance(guess, z) < _REACHED
        if not self._attracts(eigenvalues[0].real, 1e-12 * np.abs(eigenvalues).max(), reached) or self._is_known(loop):
            return None
        point = self._point(propagator, z)
        attractor = Attractor("equilibrium", self.system.states, point, None, eigenvalues.real, eigenvalues=eigenvalues)
        trap = equilibrium_trap(propagator, z, jacobian)
        return None if trap is None else Find(attractor, loop, trap, propagator)

    def _cycle(self, propagator: Propagator, guess: np.ndarray, period: float) -> Find | None:
        try:
            loop = closed(propagator, Loop.along(propagator, guess, period))
        except Unconverged:
            return None
        if finer := self._rescaled(propagator, loop.nodes):
            return self._cycle(finer, loop.nodes[0], loop.period)
        at_rest = is_point(propagator, loop)
        if at_rest and self.system.is_autonomous_flow:
            return self._equilibrium(propagator, guess)
        if self._is_known(loop) or (orbit := analyse(propagator, loop)) is None:
            return None
        logs, reached = orbit.log_multipliers, propagator.distance(guess, loop.nodes[0]) < _REACHED
        if not self._attracts(logs.real.max(initial=-np.inf), float(margin(orbit.trivial_error)), reached):
            return None
        exponents = np.concatenate([[0.0] * self.system.is_autonomous_flow, logs.real / orbit.period])
        if at_rest:
            point = self._point(propagator, loop.nodes[0])
            attractor = Attractor("equilibrium", orbit.states, point, None, exponents, logs)
        else:
            attractor = Attractor("cycle", orbit.states, orbit.points, orbit.period, exponents, logs)
        trap = loop_trap(propagator, loop)
        return None if trap is None else Find(attractor, loop, trap, propagator)

    def _point(self, propagator: Propagator, z: np.ndarray) -> np.ndarray:
        """An equilibrium's `points`. What is left of a coordinate that is zero is rounding error."""
        return self.system.to_values(self.system.wrapped(np.where(np.abs(z) < 1e-15 * propagator.units, 0, z)[None]))

    def _attracts(self, growth: float, error: float, reached: np.ndarray) -> bool:
        if reached and not growth < -error:
            self.rejected.add("saddle" if growth > error else "neutral")
        return growth < -error

    def _is_known(self, loop: Loop) -> bool:
        return any(same_orbit(find.propagator, find.loop, loop) for find in self.finds)
