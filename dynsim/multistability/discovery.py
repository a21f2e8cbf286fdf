"""Finding the attractors that scouts lead to, and keeping each once."""

import copy
import dataclasses

import numpy as np

from dynsim.core.model import Model
from dynsim.core.system import ABSENT, System
from dynsim.engine.settings import Settings
from dynsim.engine.steppers import stepper_for
from dynsim.multistability.aperiodic.beacons import beacons, holds_any
from dynsim.multistability.aperiodic.cloud import BRIEF, Cloud
from dynsim.multistability.aperiodic.examination import Lasting, Rejection, examine
from dynsim.multistability.candidates import Candidate, candidates, grown_units, is_heteroclinic
from dynsim.multistability.finds import Find, Refinement, aperiodic_find
from dynsim.multistability.gaps import Gap
from dynsim.stability.recurrence import paths
from dynsim.stability.shooting import Loop, same_orbit
from dynsim.stability.variational import REFINEMENT_RTOL, Propagator

_MOST_PATH_POINTS = 2**19
_FRUITLESS_TRIES = 8
"""A round of refinement ends after this many candidates in a row that give nothing new."""
_FRUITLESS_EXAMINATIONS = 3


class Discovery:
    """The attractors of one model that have been found so far."""

    def __init__(self, model: Model, settings: Settings, units: np.ndarray) -> None:
        self.settings = dataclasses.replace(settings, precision="float64")
        self.system, self.units = System.of(model), units
        # A low-order solver would crawl at the tolerance that the default one finds easy.
        order = stepper_for(self.system, settings.solver).error_order
        rtol = min(settings.rtol, REFINEMENT_RTOL if order >= 5 or model.is_map else 1e-9)
        self.propagator = Propagator(model, dataclasses.replace(settings, rtol=rtol), units)
        self._long_runs = self.settings.tightened(max(settings.rtol / (1e-8 if order >= 5 else 1e-6), 1))
        self.finds: list[Find] = []
        self.gaps: set[Gap] = set()
        self.scouts_at_rest = False
        """Whether the last scouts had all stopped moving."""
        self._wanderers = np.empty((0, self.system.size))
        """Where those of the last scouts that still move have got to."""
        self._rejected: list[Cloud] = []

    def copy(self) -> "Discovery":
        other = copy.copy(self)
        other.finds, other.gaps, other._rejected = self.finds[:], set(self.gaps), self._rejected[:]
        return other

    def explore(self, starts: np.ndarray, steps: int) -> bool:
        """Follow scouts for about `steps` steps and refine what they approach. True if that found something."""
        known, fruitless, tried = len(self.finds), 0, list[Candidate]()
        for candidate in self._candidates(starts, steps):
            if any(candidate.resembles(other) for other in tried):
                continue
            # The budget follows the scouts', lest a wild Newton iterate land where the model is stiff.
            propagator = self.propagator.adjusted(candidate.units, max(8 * steps, 8192))
            outcome = Refinement(self.units, self.is_known).of(propagator, candidate.z, candidate.period)
            # A scout that has ended on a saddle says nothing of an attractor close by.
            tried.append(candidate._replace(reach=1e-6) if isinstance(outcome, Gap) else candidate)
            # A chaotic scout may pass close to a saddle without ending there.
            if outcome is Gap.SADDLE and candidate.doubt > 1e-6:
                outcome = None
            if outcome is Gap.INVADABLE and not (starts <= ABSENT / 2).any():
                outcome = None
            fruitless = 0 if self._note(outcome) else fruitless + 1
            if fruitless >= _FRUITLESS_TRIES:
                break
        return len(self.finds) > known

    def explore_aperiodic(self, steps: int) -> bool:
        """Look for tori and chaos where the last scouts still wander. True if that found any attractor."""
        known, fruitless, wanderers = len(self.finds), 0, self._wanderers
        for cloud in self._clouds() + self._rejected:
            wanderers = _off(cloud, wanderers)
        # Among neutral orbits every scout has a set of its own, and examining more of them tells nothing new.
        limit = (
            1
            if Gap.NEUTRAL in self.gaps and len(self._rejected) >= _FRUITLESS_EXAMINATIONS
            else _FRUITLESS_EXAMINATIONS
        )
        while len(wanderers) and fruitless < limit:
            before, outcome = len(self.finds), self.examine(wanderers[0])
            wanderers = wanderers[1:] if outcome.cloud is None else _off(outcome.cloud, wanderers[1:])
            if isinstance(outcome, Lasting):
                if not self.is_known(outcome.cloud) and not self._note(self.trapped(outcome)):
                    self._rejected.append(outcome.cloud)
            else:
                self._note(outcome.gap)
                self._rejected += [outcome.cloud] if outcome.cloud else []
                if outcome.exits is not None and len(outcome.exits):
                    self.explore(outcome.exits, steps)
                    if outcome.gap is Gap.TRANSIENT and len(self.finds) == before:
                        wanderers = np.vstack([self._wanderers[:1], wanderers])
            # A trajectory that drifts for ever may pass attractors without end, and reach none of them.
            drifts = isinstance(outcome, Rejection) and outcome.gap is Gap.DRIFT
            fruitless = 0 if len(self.finds) > before and not drifts else fruitless + 1
        return len(self.finds) > known

    def examine(self, z: np.ndarray) -> Lasting | Rejection:
        units = grown_units(self.system, self.units, z[None])
        return examine(self.propagator.adjusted(units, self.propagator.settings.max_steps), self._long_runs, z)

    def trapped(self, lasting: Lasting) -> Find | Gap:
        return aperiodic_find(lasting, self._states(self.finds))

    def is_known(self, limit: Loop | Cloud) -> bool:
        if isinstance(limit, Loop):
            return any(isinstance(f.limit, Loop) and same_orbit(f.propagator, f.limit, limit) for f in self.finds)
        starts = np.vstack([part.z[:: len(part.z) // 8] for part in limit.parts])
        return any(cloud.follow(starts, BRIEF)[0].any() for cloud in self._clouds())

    def add(self, find: Find) -> None:
        """Keep an attractor, and move the traps of any other that it turns out to pass through."""
        self.finds.append(find)
        for index, other in enumerate(self.finds[:-1]):
            cloud = other.limit
            if isinstance(cloud, Cloud) and any(holds_any(cloud, trap, self._states([find])) for trap in other.traps):
                rest = self._states(self.finds[:index] + self.finds[index + 1 :])
                self.finds[index] = other._replace(traps=beacons(cloud, rest))
                self.gaps |= set() if self.finds[index].traps else {Gap.RIDDLED}

    def _note(self, outcome: Find | Gap | None) -> bool:
        if isinstance(outcome, Find):
            self.add(outcome)
        elif outcome is not None:
            self.gaps.add(outcome)
        return isinstance(outcome, Find)

    def _states(self, finds: list[Find]) -> np.ndarray:
        return self.system.to_coordinates(np.vstack([self._wanderers[:0], *(find.snapshots() for find in finds)]))

    def _clouds(self) -> list[Cloud]:
        return [find.limit for find in self.finds if isinstance(find.limit, Cloud)]

    def _candidates(self, starts: np.ndarray, steps: int) -> list[Candidate]:
        """Each scout's best guess before any scout's second best."""
        length = int(np.clip(steps // (2 if self.system.is_autonomous_flow else 32), 32, 2**16))
        starts, settings = starts[: _MOST_PATH_POINTS // length], self.settings.with_steps(4 * steps + 1000)
        followed = paths(self.system, settings, self.propagator.params, starts, steps, length)
        cycling = [is_heteroclinic(self.system, path) for path in followed]
        self._note(Gap.HETEROCLINIC if any(cycling) else None)
        followed = [path for path, skipped in zip(followed, cycling, strict=True) if not skipped]
        moving = [path.z[-1] for path in followed if (self.propagator.distance(path.z, path.z[-1:]) > 1e-7).any()]
        self.scouts_at_rest, self._wanderers = not moving, np.reshape(moving, (-1, self.system.size))
        guesses = [
            (rank, guess)
            for path in followed
            for rank, guess in enumerate(sorted(candidates(self.system, path, self.units), key=lambda c: c.doubt))
        ]
        return [guess for _, guess in sorted(guesses, key=lambda pair: (pair[0], pair[1].doubt))]


def _off(cloud: Cloud, z: np.ndarray) -> np.ndarray:
    """The states whose trajectories do not soon show themselves to be on `cloud`."""
    return z[~cloud.follow(z, BRIEF[:2])[0]]
