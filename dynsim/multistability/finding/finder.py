"""Finding the attractors that scouts lead to, and keeping each once."""

import copy
import dataclasses
import itertools

import numpy as np

from dynsim.core.model import Model
from dynsim.core.system import System, is_absent, is_present
from dynsim.engine.job import Member
from dynsim.engine.methods.method import method_for
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.examination import AperiodicAttractor, Rejection, examine, leaks
from dynsim.multistability.finding.aperiodic.recurrence_regions import holds_any, recurrence_regions
from dynsim.multistability.finding.aperiodic.sampled_set import BRIEF, SampledSet
from dynsim.multistability.finding.candidates import Candidate, candidates, grown_scales, is_heteroclinic, most_unlike
from dynsim.multistability.finding.escapes import Escape
from dynsim.multistability.finding.runaways import FAR, RunawayTest
from dynsim.multistability.finding.traps import Trap
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.multistability.finding.variety import most_varied
from dynsim.multistability.finding.verification import Refinement, VerifiedAttractor, aperiodic_find, is_same
from dynsim.stability.orbits.recurrence import Path, paths
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.variational.propagator import REFINEMENT_RTOL, Propagator

_MOST_PATH_POINTS = 2**19
_FRUITLESS_TRIES = 8
"""A round of refinement ends after this many candidates in a row that give nothing new."""
_FRUITLESS_EXAMINATIONS = 3
_RESOLUTION = 2e-7
_MOST_RUNAWAYS = 64
_BLOWN_UP = 1e20
"""A scout that gets this far, in units, is about to diverge in the ordinary way."""
_SHRINKAGE = 0.25
"""A trap that holds a state which it should not is scaled until it reaches this share of the way there."""


class AttractorFinder:
    """The attractors of one model that have been found so far."""

    def __init__(self, model: Model, settings: Settings, scales: np.ndarray, populations: np.ndarray) -> None:
        """`populations` has a typical size for each state that is a logarithm."""
        self.member_settings = settings
        self.settings = dataclasses.replace(settings, precision="float64")
        self.system = System.of(model)
        self.scales = scales
        # A low-order solver would crawl at the tolerance that the default one finds easy.
        order = method_for(self.system, settings.solver).error_order
        rtol = min(settings.rtol, REFINEMENT_RTOL if order >= 5 or model.is_map else 1e-9)
        self.propagator = Propagator(model, dataclasses.replace(settings, rtol=rtol), scales)
        self._long_runs = self.settings.tightened(max(settings.rtol / (1e-8 if order >= 5 else 1e-6), 1))
        self.resolution = min(_RESOLUTION, 20 * settings.rtol)
        """The least radius of a trap that members can be told to have entered."""
        sizes = np.where(self.system.logarithmic, populations, scales)
        self.runaways = RunawayTest(
            system=self.system, settings=self._long_runs, params=self.propagator.params, scales=sizes
        )
        self.escape = Escape.unknown(self.system.size)
        self.finds: list[VerifiedAttractor] = []
        self.revisions: list[int] = []
        """The index of a find, for each time that its traps have proved too large. Its labels are then void."""
        self.gaps: set[UndecidedReason] = set()
        self.pilots_at_rest = False
        """Whether the last scouts had all stopped moving."""
        self._wanderers = np.empty((0, self.system.size))
        """Where those of the last scouts that still move have got to."""
        self._rejected: list[SampledSet] = []

    def copy(self) -> "AttractorFinder":
        other = copy.copy(self)
        other.finds = self.finds[:]
        other.gaps = set(self.gaps)
        other._rejected = self._rejected[:]
        other.revisions = self.revisions[:]
        return other

    def explore(self, starts: np.ndarray, steps: int) -> bool:
        """Follow scouts for about `steps` steps and refine what they approach. True if that found something."""
        known = len(self.finds)
        fruitless = 0
        tried = list[Candidate]()
        waiting = self._candidates(starts, steps)
        while waiting:
            # Likely guesses take turns with unusual ones, lest a large family of neutral orbits use up all the tries.
            candidate = waiting.pop(most_unlike(waiting, tried) if fruitless % 2 else 0)
            # The budget follows the scouts', lest a wild Newton iterate land where the model is stiff.
            propagator = self.propagator.adjusted(candidate.scales, max(8 * steps, 8192))
            outcome = Refinement(scales=self.scales, resolution=self.resolution, is_known=self.is_known).of(
                propagator, candidate.z, candidate.period
            )
            # A scout that has ended on a saddle says nothing of an attractor close by.
            tried.append(candidate._replace(reach=1e-6) if isinstance(outcome, UndecidedReason) else candidate)
            waiting = [other for other in waiting if not other.resembles(tried[-1])]
            # A chaotic scout may pass close to a saddle without ending there.
            if outcome is UndecidedReason.SADDLE and candidate.doubt > 1e-6:
                outcome = None
            if outcome is UndecidedReason.INVADABLE and not is_absent(starts).any():
                outcome = None
            fruitless = 0 if self._note(outcome) else fruitless + 1
            if fruitless >= _FRUITLESS_TRIES:
                break
        return len(self.finds) > known

    def explore_aperiodic(self, steps: int) -> bool:
        """Look for tori and chaos where the last scouts still wander. True if that found any attractor."""
        known = len(self.finds)
        fruitless = 0
        wanderers = self._wanderers
        for sampled_set in self._clouds() + self._rejected:
            wanderers = _off(sampled_set, wanderers)
        # Among neutral orbits every scout has a set of its own, and examining more of them tells nothing new.
        limit = (
            1
            if UndecidedReason.NEUTRAL in self.gaps and len(self._rejected) >= _FRUITLESS_EXAMINATIONS
            else _FRUITLESS_EXAMINATIONS
        )
        while len(wanderers) and fruitless < limit:
            before = len(self.finds)
            outcome = self.examine(wanderers[0])
            wanderers = wanderers[1:] if outcome.sampled_set is None else _off(outcome.sampled_set, wanderers[1:])
            if isinstance(outcome, AperiodicAttractor):
                if not self.is_known(outcome.sampled_set) and not self._note(self.trapped(outcome)):
                    self._rejected.append(outcome.sampled_set)
            else:
                self._note(outcome.gap)
                self._rejected += [outcome.sampled_set] if outcome.sampled_set else []
                if outcome.exits is not None and len(outcome.exits):
                    self.explore(outcome.exits, steps)
                    if outcome.gap is UndecidedReason.TRANSIENT and len(self.finds) == before:
                        wanderers = np.vstack([self._wanderers[:1], wanderers])
            # A trajectory that drifts for ever may pass attractors without end, and reach none of them.
            drifts = isinstance(outcome, Rejection) and outcome.gap is UndecidedReason.DRIFT
            fruitless = 0 if len(self.finds) > before and not drifts else fruitless + 1
        return len(self.finds) > known

    def examine(self, z: np.ndarray) -> AperiodicAttractor | Rejection:
        scales = grown_scales(self.propagator, self.scales, z[None])
        return examine(self.propagator.adjusted(scales, self.propagator.settings.max_steps), self._long_runs, z)

    def trapped(self, lasting: AperiodicAttractor) -> VerifiedAttractor | UndecidedReason:
        others = [find.snapshots()[0] for find in self.finds]
        if lasting.spectrum.is_chaotic and leaks(
            lasting, self.system.to_coordinates(np.reshape(others, (-1, self.system.size)))
        ):
            return UndecidedReason.TRANSIENT
        return aperiodic_find(lasting, self._states(self.finds))

    def is_known(self, limit: ShootingMesh | SampledSet) -> bool:
        if isinstance(limit, ShootingMesh):
            return any(is_same(find, limit) for find in self.finds)
        starts = np.vstack([part.z[:: len(part.z) // 8] for part in limit.parts])
        return any(sampled_set.follow(starts, BRIEF)[0].any() for sampled_set in self._clouds())

    def add(self, find: VerifiedAttractor) -> None:
        """Keep an attractor, and see to it that no trap holds another attractor than its own."""
        self.finds.append(find)
        last = len(self.finds) - 1
        states = self._states([find])
        self.escape = self.escape.clear_of(self.runaways.sizes(states))
        if isinstance(find.limit, ShootingMesh):
            self.exclude(last, self._states(self.finds[:last]))
        for index, other in enumerate(self.finds[:last]):
            if isinstance(other.limit, ShootingMesh):
                self.exclude(index, states)
            elif any(holds_any(other.limit, trap, states) for trap in other.traps):
                rest = self._states(self.finds[:index] + self.finds[index + 1 :])
                self.revise(index, recurrence_regions(other.limit, rest), UndecidedReason.RIDDLED)

    def exclude(self, index: int, z: np.ndarray) -> None:
        """Shrink the trap of an equilibrium or a cycle if it holds any of the states `z`."""
        for trap in self.finds[index].traps:
            if (depth := trap.depth(self.system, z).min(initial=np.inf)) < 1:
                self.shrink(index, _SHRINKAGE * depth * trap.radius)

    def shrink(self, index: int, radius: float) -> None:
        """Give the trap of an equilibrium or a cycle a smaller radius. Every shell within it has been tested."""
        traps = [trap.scaled(radius / trap.radius) for trap in self.finds[index].traps if radius > self.resolution / 2]
        self.revise(index, traps, UndecidedReason.UNRESOLVED)

    def revise(self, index: int, traps: list[Trap], gap: UndecidedReason) -> None:
        """The `gap` explains the members that are left undecided if there are no `traps`."""
        self.finds[index] = self.finds[index]._replace(traps=traps)
        self.revisions.append(index)
        self._note(None if traps else gap)

    def _note(self, outcome: VerifiedAttractor | UndecidedReason | None) -> bool:
        if isinstance(outcome, VerifiedAttractor):
            self.add(outcome)
        elif outcome is not None:
            self.gaps.add(outcome)
        return isinstance(outcome, VerifiedAttractor)

    def _states(self, finds: list[VerifiedAttractor]) -> np.ndarray:
        return self.system.to_coordinates(np.vstack([self._wanderers[:0], *(find.snapshots() for find in finds)]))

    def _clouds(self) -> list[SampledSet]:
        return [find.limit for find in self.finds if isinstance(find.limit, SampledSet)]

    def _candidates(self, starts: np.ndarray, steps: int) -> list[Candidate]:
        """Each scout's best guess before any scout's second best."""
        length = int(np.clip(steps // (2 if self.system.is_autonomous_flow else 32), 32, 2**16))
        starts = starts[: _MOST_PATH_POINTS // length]
        settings = self.settings.with_steps(4 * steps + 1000)
        followed = paths(self.system, settings, self.propagator.params, starts, steps, length)
        escaping = self._note_runaways(starts, followed, steps)
        cycling = np.array([is_heteroclinic(self.system, path) for path in followed], bool)
        self._note(UndecidedReason.HETEROCLINIC if cycling.any() else None)
        followed = list(itertools.compress(followed, ~cycling & ~escaping))
        moving = [path for path in followed if (self.propagator.distance(path.z, path.z[-1:]) > 1e-7).any()]
        self.pilots_at_rest, self._wanderers = not moving, self._in_turn(moving)
        guesses = [
            (rank, guess)
            for path in followed
            for rank, guess in enumerate(sorted(candidates(self.propagator, path), key=lambda c: c.doubt))
        ]
        return [guess for _, guess in sorted(guesses, key=lambda pair: (pair[0], pair[1].doubt))]

    def _note_runaways(self, starts: np.ndarray, followed: list[Path], steps: int) -> np.ndarray:
        """Which scouts run away. They teach the size from which other members need not be followed either."""
        escaping = np.zeros(len(starts), bool)
        # A forced runaway does not even finish a period.
        is_suspect = [not len(path.t) or self._is_outward_bound(path) for path in followed]
        rows = np.flatnonzero(is_suspect)
        if len(rows) and not self.system.is_map:
            rows = rows[: max(_MOST_RUNAWAYS, 2**20 // steps)]
            found = self.runaways.of(Member(np.zeros(len(rows)), starts[rows]), 2 * steps)
            escaping[rows] = found.escapes
            self.escape = self.escape.taught_by(found)
        return escaping

    def _is_outward_bound(self, path: Path) -> bool:
        sizes = self.runaways.sizes(path.z).max(axis=1)
        return bool(FAR < sizes.max() < _BLOWN_UP and sizes.argmax() >= len(sizes) // 2)

    def _in_turn(self, moving: list[Path]) -> np.ndarray:
        """The paths' ends in the order in which to examine them: unlike ones first, and those that drift last."""
        if not moving:
            return self._wanderers[:0]
        drifts = []
        features = []
        for path in moving:
            places = self.system.embedded(np.where(is_present(path.z), path.z - self.propagator.origin, 0), self.scales)
            early, late = np.array_split(places, 2)
            drifts.append(
                bool(((early.max(axis=0) < late.mean(axis=0)) | (early.min(axis=0) > late.mean(axis=0))).any())
            )
            features.append(np.append(late.min(axis=0), late.max(axis=0)))
        order = most_varied(np.array(features), len(moving))
        order = order[np.argsort(np.array(drifts)[order], kind="stable")]
        return np.array([moving[index].z[-1] for index in order])


def _off(sampled_set: SampledSet, z: np.ndarray) -> np.ndarray:
    """The states whose trajectories do not soon show themselves to be on `sampled_set`."""
    return z[~sampled_set.follow(z, BRIEF[:2])[0]]
