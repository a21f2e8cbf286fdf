"""Finding the attractors that pilot trajectories lead to, and keeping each once."""

import copy
import dataclasses

import numpy as np

from dynsim.core.model import Model
from dynsim.core.state_space import is_absent
from dynsim.core.system import System
from dynsim.engine.methods.choosing import method_for
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.examination import AperiodicAttractor, Rejection, examine, leaks
from dynsim.multistability.finding.aperiodic.recurrence_regions import holds_any, recurrence_regions
from dynsim.multistability.finding.aperiodic.sampled_set import BRIEF, SampledSet
from dynsim.multistability.finding.candidates import Candidate, grown_scales, most_unlike
from dynsim.multistability.finding.escapes import Escape
from dynsim.multistability.finding.pilots import follow_pilots
from dynsim.multistability.finding.runaways import RunawayTest
from dynsim.multistability.finding.traps import Trap
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.multistability.finding.verification import (
    Refinement,
    RefinementOutcome,
    VerifiedAttractor,
    is_same,
    verified_aperiodic,
)
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.variational.propagator import REFINEMENT_RTOL, Propagator

_HIGH_ORDER = 5
"""A solver of a lower order would crawl at the tolerances that the default one finds easy."""
_LOW_ORDER_REFINEMENT_RTOL = 1e-9
"""What such a solver refines with."""
_LONG_RUN_RTOL = 1e-8
"""The loosest tolerance on tori and chaos, lest the solver's errors thicken a set or pass for drift."""
_LOW_ORDER_LONG_RUN_RTOL = 1e-6
"""The same for a solver of low order."""
_RESOLUTION_RTOLS = 20
"""The least radius of a trap, as a multiple of `rtol`: a member's own errors must not carry it in or out."""
_COARSEST_RESOLUTION = 2e-7
"""In scales. That radius is never larger, however loose the members' tolerance."""

_FRUITLESS_TRIES = 8
"""A round of refinement ends after this many candidates in a row that give nothing new."""
_FRUITLESS_EXAMINATIONS = 3
"""The same for tori and chaos, where each try costs far more."""
_REFINEMENT_BUDGET = 8
"""As a multiple of the pilots' steps. It follows theirs, lest a wild Newton iterate land where the model is stiff."""
_LEAST_REFINEMENT_STEPS = 8192
"""The floor of that budget, since a refinement's tolerance is tighter than the pilots'."""
_ON_SADDLE = 1e-6
"""A guess with no more doubt than this has ended where it points, and one with a signature this near is the same."""
_IDENTITY_STARTS = 8
"""The states from each part of a new set that are followed to see whether they are on a known one."""
_SHRINKAGE = 0.25
"""A trap that holds a state which it should not is scaled until it reaches this share of the way there."""


class AttractorFinder:
    """The attractors of one model that have been found so far.

    Args:
        model: The model, at the parameters in question.
        settings: Those of the members.
        scales: A length for each coordinate.
        populations: A typical size for each state that is a logarithm.
    """

    def __init__(self, model: Model, settings: Settings, scales: np.ndarray, populations: np.ndarray) -> None:
        self.member_settings = settings
        self.settings = dataclasses.replace(settings, precision="float64")
        self.system = System.of(model)
        self.scales = scales

        is_high_order = method_for(self.system, settings.solver).error_order >= _HIGH_ORDER
        refinement_rtol = REFINEMENT_RTOL if is_high_order or model.is_map else _LOW_ORDER_REFINEMENT_RTOL
        long_run_rtol = _LONG_RUN_RTOL if is_high_order else _LOW_ORDER_LONG_RUN_RTOL
        refining = dataclasses.replace(settings, rtol=min(settings.rtol, refinement_rtol))
        self.propagator = Propagator(model, refining, scales)
        self._long_runs = self.settings.tightened(max(settings.rtol / long_run_rtol, 1))
        self.resolution = min(_COARSEST_RESOLUTION, _RESOLUTION_RTOLS * settings.rtol)
        """The least radius of a trap that members can be told to have entered."""
        sizes = np.where(self.system.logarithmic, populations, scales)
        self.runaways = RunawayTest(
            system=self.system, settings=self._long_runs, params=self.propagator.params, scales=sizes
        )

        self.escape = Escape.unknown(self.system.size)
        self.attractors: list[VerifiedAttractor] = []
        self.revisions: list[int] = []
        """The index of an attractor, for each time that its traps have proved too large. Its labels are then void."""
        self.undecided_reasons: set[UndecidedReason] = set()
        """What pilot trajectories were seen to do in place of reaching an attractor."""
        self._unsettled = np.empty((0, self.system.size))
        """Where those of the last pilots that still move have got to."""
        self._has_explored = False
        self._rejected: list[SampledSet] = []

    @property
    def pilots_at_rest(self) -> bool:
        """Whether the last pilot trajectories had all stopped moving."""
        return self._has_explored and not len(self._unsettled)

    def copy(self) -> "AttractorFinder":
        """A finder that knows what this one does, and goes on by itself."""
        other = copy.copy(self)
        other.attractors = self.attractors[:]
        other.undecided_reasons = set(self.undecided_reasons)
        other._rejected = self._rejected[:]
        other.revisions = self.revisions[:]
        return other

    def explore(self, starts: np.ndarray, steps: int) -> bool:
        """Follow pilots for about `steps` steps and refine what they approach. True if that found something."""
        pilots = follow_pilots(self.propagator, self.settings, self.runaways, self.escape, starts, steps)
        self.escape = pilots.escape
        self._unsettled = pilots.unsettled
        self._has_explored = True
        if pilots.are_heteroclinic:
            self.undecided_reasons.add(UndecidedReason.HETEROCLINIC)

        known = len(self.attractors)
        fruitless = 0
        tried: list[Candidate] = []
        waiting = pilots.candidates
        while waiting and fruitless < _FRUITLESS_TRIES:
            # Likely guesses take turns with unusual ones, lest a large family of neutral orbits use up all the tries.
            candidate = waiting.pop(most_unlike(waiting, tried) if fruitless % 2 else 0)
            outcome = self._refined(candidate, steps)
            if isinstance(outcome, UndecidedReason):
                # A pilot that has ended on a saddle says nothing of an attractor close by.
                candidate = candidate._replace(reach=_ON_SADDLE)
            tried.append(candidate)
            waiting = [other for other in waiting if not other.resembles(candidate)]
            if not _is_incidental(outcome, candidate, starts):
                self._note(outcome)
            fruitless = 0 if isinstance(outcome, VerifiedAttractor) else fruitless + 1
        return len(self.attractors) > known

    def explore_aperiodic(self, steps: int) -> bool:
        """Look for tori and chaos where the last pilots still move. True if that found any attractor."""
        known = len(self.attractors)
        waiting = self._unsettled
        for sampled_set in self._sampled_sets() + self._rejected:
            waiting = _off(sampled_set, waiting)
        # Among neutral orbits every pilot has a set of its own, and examining more of them tells nothing new.
        is_neutral_family = (
            UndecidedReason.NEUTRAL in self.undecided_reasons and len(self._rejected) >= _FRUITLESS_EXAMINATIONS
        )
        limit = 1 if is_neutral_family else _FRUITLESS_EXAMINATIONS

        fruitless = 0
        while len(waiting) and fruitless < limit:
            before = len(self.attractors)
            outcome = self.examine(waiting[0])
            waiting = waiting[1:]
            if outcome.sampled_set is not None:
                waiting = _off(outcome.sampled_set, waiting)
            if isinstance(outcome, AperiodicAttractor):
                self._keep_aperiodic(outcome)
            else:
                waiting = np.vstack([self._follow_exits(outcome, steps), waiting])
            # A trajectory that drifts for ever may pass attractors without end, and reach none of them.
            drifts = isinstance(outcome, Rejection) and outcome.reason is UndecidedReason.DRIFT
            fruitless = 0 if len(self.attractors) > before and not drifts else fruitless + 1
        return len(self.attractors) > known

    def examine(self, z: np.ndarray) -> AperiodicAttractor | Rejection:
        """The torus or the chaotic set that the trajectory from `z` ends on, or why there is none."""
        scales = grown_scales(self.propagator, self.scales, z[None])
        propagator = self.propagator.adjusted(scales, self.propagator.settings.max_steps)
        return examine(propagator, self._long_runs, z)

    def with_traps(self, found: AperiodicAttractor) -> VerifiedAttractor | UndecidedReason:
        """The set with its traps, unless it leaks to a known attractor or does not attract its neighbours."""
        one_state_each = np.reshape([known.snapshots()[0] for known in self.attractors], (-1, self.system.size))
        if found.spectrum.is_chaotic and leaks(found, self.system.to_coordinates(one_state_each)):
            return UndecidedReason.TRANSIENT
        return verified_aperiodic(found, self._states(self.attractors))

    def is_known(self, limit: ShootingMesh | SampledSet) -> bool:
        """Whether an orbit or a set is one of the attractors found."""
        if isinstance(limit, ShootingMesh):
            return any(is_same(known, limit) for known in self.attractors)
        starts = np.vstack([part.z[:: len(part.z) // _IDENTITY_STARTS] for part in limit.parts])
        return any(_reach(sampled_set, starts, BRIEF).any() for sampled_set in self._sampled_sets())

    def add(self, new: VerifiedAttractor) -> None:
        """Keep an attractor, and see to it that no trap holds another attractor than its own."""
        self.attractors.append(new)
        last = len(self.attractors) - 1
        states = self._states([new])
        self.escape = self.escape.clear_of(self.runaways.sizes(states))
        if isinstance(new.limit, ShootingMesh):
            self.exclude(last, self._states(self.attractors[:last]))
        for index, other in enumerate(self.attractors[:last]):
            if isinstance(other.limit, ShootingMesh):
                self.exclude(index, states)
            elif any(holds_any(other.limit, trap, states) for trap in other.traps):
                foreign = self._states(self.attractors[:index] + self.attractors[index + 1 :])
                self.revise(index, recurrence_regions(other.limit, foreign), UndecidedReason.RIDDLED)

    def exclude(self, index: int, z: np.ndarray) -> None:
        """Shrink the trap of an equilibrium or a cycle if it holds any of the states `z`."""
        for trap in self.attractors[index].traps:
            depth = trap.depth(self.system, z).min(initial=np.inf)
            if depth < 1:
                self.shrink(index, _SHRINKAGE * depth * trap.radius)

    def shrink(self, index: int, radius: float) -> None:
        """Give the trap of an equilibrium or a cycle a smaller radius. Every shell within it has been tested."""
        traps = []
        if radius > self.resolution / 2:
            traps = [trap.scaled(radius / trap.radius) for trap in self.attractors[index].traps]
        self.revise(index, traps, UndecidedReason.UNRESOLVED)

    def revise(self, index: int, traps: list[Trap], reason: UndecidedReason) -> None:
        """Give an attractor other traps. The `reason` explains the members left undecided if there are none."""
        self.attractors[index] = self.attractors[index]._replace(traps=traps)
        self.revisions.append(index)
        if not traps:
            self.undecided_reasons.add(reason)

    def _refined(self, candidate: Candidate, steps: int) -> RefinementOutcome:
        budget = max(_REFINEMENT_BUDGET * steps, _LEAST_REFINEMENT_STEPS)
        propagator = self.propagator.adjusted(candidate.scales, budget)
        refinement = Refinement(scales=self.scales, resolution=self.resolution, is_known=self.is_known)
        return refinement.of(propagator, candidate.z, candidate.period)

    def _keep_aperiodic(self, found: AperiodicAttractor) -> None:
        if self.is_known(found.sampled_set):
            return
        outcome = self.with_traps(found)
        self._note(outcome)
        if isinstance(outcome, UndecidedReason):
            self._rejected.append(found.sampled_set)

    def _follow_exits(self, rejection: Rejection, steps: int) -> np.ndarray:
        """Note a rejection, and explore where its trajectories went. Returns any state that is to be examined next."""
        nothing = self._unsettled[:0]
        self._note(rejection.reason)
        if rejection.sampled_set is not None:
            self._rejected.append(rejection.sampled_set)
        if rejection.exits is None or not len(rejection.exits):
            return nothing
        has_found = self.explore(rejection.exits, steps)
        # A transient that leads to no new equilibrium or cycle may lead to a torus or to other chaos.
        return self._unsettled[:1] if rejection.reason is UndecidedReason.TRANSIENT and not has_found else nothing

    def _note(self, outcome: RefinementOutcome) -> None:
        if isinstance(outcome, VerifiedAttractor):
            self.add(outcome)
        elif outcome is not None:
            self.undecided_reasons.add(outcome)

    def _states(self, attractors: list[VerifiedAttractor]) -> np.ndarray:
        snapshots = [attractor.snapshots() for attractor in attractors]
        return self.system.to_coordinates(np.vstack([np.empty((0, self.system.size)), *snapshots]))

    def _sampled_sets(self) -> list[SampledSet]:
        return [known.limit for known in self.attractors if isinstance(known.limit, SampledSet)]


def _is_incidental(outcome: RefinementOutcome, candidate: Candidate, starts: np.ndarray) -> bool:
    """Whether a saddle that a guess led to explains no undecided member."""
    if outcome is UndecidedReason.SADDLE:
        # A chaotic pilot may pass close to a saddle without ending there.
        return candidate.doubt > _ON_SADDLE
    # Where every start has every species, it was the guess that left one out.
    return outcome is UndecidedReason.INVADABLE and not is_absent(starts).any()


def _reach(sampled_set: SampledSet, z: np.ndarray, waits: tuple[float, ...]) -> np.ndarray:
    arrived, _ = sampled_set.follow(z, waits)
    return arrived


def _off(sampled_set: SampledSet, z: np.ndarray) -> np.ndarray:
    """The states whose trajectories are not on `sampled_set` at the first two looks."""
    return z[~_reach(sampled_set, z, BRIEF[:2])]
