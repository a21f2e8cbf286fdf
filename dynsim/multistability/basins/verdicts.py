"""Whether members reach the attractor of their label, by a route that uses no trap: all the way onto it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.core.status import Status
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.sampled_set import BRIEF, PATIENT, SampledSet
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.stability.orbits.arrival import Arrivals, Goal, arrivals
from dynsim.stability.orbits.mesh import ShootingMesh

_LONGEST_REACH = 1e-5
"""In units. A member has arrived once it is this near to its attractor, or nearer if the trap is small."""
_REACH_SHARE = 1e-3
"""The reach as a share of a small trap's radius, so that arriving shows far more than entering the trap."""
_REACH_IN_TOLERANCES = 1e3
"""The tolerance is tightened until the reach is so many times `rtol`, lest the solver's errors hold a member off."""
_LEAST_REACH_IN_TOLERANCES = 100
"""Where floats do not allow that tolerance, the reach grows to so many times the one that they allow."""
_NOISE = 30
"""A member that stays within so many reaches is held off by the solver's errors, and not by another attractor."""
_TIME_CONSTANTS = 150
"""After so many, even the slowest contraction that a trap allows has brought a member to its attractor."""
_BUDGET_GROWTH = 4
"""The factor on the steps from one round of following to the next, so that few rounds reach `max_steps`."""
_STEPS_IN_A_ROUND = 2**24
"""For all members together. Where they converge slowly, each round follows fewer of them for longer."""
_FEWEST_FOLLOWED = 16
"""However long the round, so that the verdict does not hang on one member."""
_LOG_RARE = -30.0
"""The logarithm below which a species counts as lost."""
_LOG_BELOW_CEILING = 7
"""A lost species must also fall about a thousandfold below the trap's ceiling, as the others come within its radius."""
_SUSPECTS = 8
"""The most strays from an aperiodic attractor that get a second look, which is a long run for each neighbour."""
_NEIGHBOURS = 16
"""Of each of those. One that returns clears it."""

Entries = Callable[[np.ndarray], np.ndarray]
"""For rows of the sample, the states at which those members enter the trap. Those that do not are left out."""


class Verdict(NamedTuple):
    """On a sample of one attractor's members."""

    confirmed: int
    strays: np.ndarray
    """The states at which members entered a trap, and then went elsewhere."""
    ends: np.ndarray
    """Where those went, and the slowest of any that had not arrived when the budget ran out."""

    @classmethod
    def without_strays(cls, confirmed: int, size: int) -> "Verdict":
        """For a model with `size` states."""
        return cls(confirmed=confirmed, strays=np.empty((0, size)), ends=np.empty((0, size)))


class _Pending(NamedTuple):
    """Members that have entered a trap and not yet arrived, one in each row."""

    entry: np.ndarray
    z: np.ndarray
    elapsed: np.ndarray
    """The time since the entry."""
    miss: np.ndarray
    """The distance from the attractor, in units."""

    def rows(self, chosen: np.ndarray) -> "_Pending":
        return _Pending._make(values[chosen] for values in self)


def periodic_verdict(
    verified: VerifiedAttractor, settings: Settings, starts: np.ndarray, entries: Entries, budget: float
) -> Verdict:
    """The verdict on members of an equilibrium or a cycle.

    A start near a boundary may rightly go elsewhere on other steps. So a member that does not arrive is followed again
    from where it entered the trap, which alone can put the trap in the wrong.

    Args:
        verified: The attractor, which has a trap.
        settings: The map's, in float64.
        starts: The members' coordinates.
        entries: Gives the states at which they enter the trap.
        budget: The steps that they may have taken to enter it.
    """
    approach = _Approach(verified, settings)
    late = np.flatnonzero(approach.follow(starts, 2 * budget).status != Status.OK)
    confirmed = len(starts) - len(late)

    entered = entries(late) if len(late) else starts[:0]
    pending = _Pending(entry=entered, z=entered, elapsed=np.zeros(len(entered)), miss=np.full(len(entered), np.inf))
    while len(pending.z):
        budget = min(_BUDGET_GROWTH * budget, max(settings.max_steps, budget))
        affordable = max(int(_STEPS_IN_A_ROUND / budget), _FEWEST_FOLLOWED)
        pending = pending.rows(np.argsort(-pending.miss, kind="stable")[:affordable])
        status, z, times, _, miss = approach.follow(pending.z, budget)
        pending = _Pending(entry=pending.entry, z=z, elapsed=pending.elapsed + times, miss=miss)
        confirmed += int(np.count_nonzero(status == Status.OK))

        is_away = (status != Status.OK) & (miss > _NOISE * approach.reach)
        is_overdue = pending.elapsed * _slowest_rate(verified) > _TIME_CONSTANTS
        is_running = status == Status.UNDECIDED
        is_stray = is_away & (is_overdue | ~is_running)
        if is_stray.any() or budget >= settings.max_steps:
            is_suspect = is_stray if is_stray.any() else is_away
            return Verdict(confirmed=confirmed, strays=pending.entry[is_stray], ends=z[is_suspect & is_running])
        pending = pending.rows(is_away)
    return Verdict.without_strays(confirmed, starts.shape[1])


class _Approach:
    """Follows members until they are within `reach` of an equilibrium or a cycle."""

    def __init__(self, verified: VerifiedAttractor, settings: Settings) -> None:
        self.propagator = verified.propagator
        trap = verified.traps[0]
        reach = min(_LONGEST_REACH, _REACH_SHARE * trap.radius)
        accurate = settings.tightened(max(_REACH_IN_TOLERANCES * settings.rtol / reach, 1))
        self.settings = accurate.within_rounding(self.propagator.system, self.propagator.scales)
        self.reach = max(reach, _LEAST_REACH_IN_TOLERANCES * self.settings.rtol)
        self.rare = np.minimum(trap.ceiling - _LOG_BELOW_CEILING, _LOG_RARE)
        assert isinstance(verified.limit, ShootingMesh)
        self.state, self.slope = self._goal_on(verified.limit)

    def follow(self, z: np.ndarray, steps: float) -> Arrivals:
        propagator = self.propagator
        goal = Goal(
            z=self.state, slope=self.slope, scales=propagator.scales, reach=self.reach, rare=self.rare, steps=steps
        )
        goals = Goal._make(np.broadcast_to(value, (len(z), *np.shape(value))) for value in goal)
        return arrivals(propagator.system, self.settings, propagator.params, z, goals)

    def _goal_on(self, mesh: ShootingMesh) -> tuple[np.ndarray, np.ndarray]:
        """A state on the attractor, and the field there if that is a cycle of an autonomous flow."""
        propagator = self.propagator
        if not (propagator.system.is_autonomous_flow and mesh.period):
            return mesh.nodes[0], np.zeros(propagator.system.size)
        # Where the flow is steep, the least error in the phase would look like a miss.
        _, slopes = propagator.advance(mesh.nodes, 0.0, 0.0)
        speeds = np.abs(slopes / propagator.scales).max(axis=1)
        median = np.argsort(speeds)[len(speeds) // 2]
        return mesh.nodes[median], slopes[median]


def _slowest_rate(verified: VerifiedAttractor) -> float:
    exponents = verified.attractor.exponents
    return float(np.abs(exponents[exponents < 0]).min(initial=np.inf))


def aperiodic_verdict(sampled_set: SampledSet, entered: np.ndarray) -> Verdict:
    """The verdict on members of a torus or a chaotic attractor, from the states at which they were given its label."""
    arrived, ends = sampled_set.follow(entered, BRIEF + PATIENT)
    confirmed = int(np.count_nonzero(arrived))
    ends = ends[~arrived]
    is_finite = np.isfinite(ends).all(axis=1)
    if len(ends) and is_finite.all() and _neighbours_return(sampled_set, ends[:_SUSPECTS]):
        return Verdict.without_strays(confirmed, entered.shape[1])
    return Verdict(confirmed=confirmed, strays=entered[~arrived], ends=ends[is_finite])


def _neighbours_return(sampled_set: SampledSet, z: np.ndarray) -> bool:
    """They do for a state that merely looks unusual, or that rounding holds on a saddle."""
    neighbours = sampled_set.sampler.kicked(np.repeat(z, _NEIGHBOURS, axis=0), 0)
    returned, _ = sampled_set.follow(neighbours, PATIENT)
    return bool(returned.reshape(-1, _NEIGHBOURS).any(axis=1).all())
