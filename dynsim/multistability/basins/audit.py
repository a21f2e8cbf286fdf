"""Checking labels by a route that uses no trap: some members are followed all the way onto their attractors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.core.status import Status
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.sampled_set import BRIEF, PATIENT, SampledSet
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.stability.orbits.arrival import Arrivals, Goal, arrivals
from dynsim.stability.orbits.shooting import ShootingMesh

AUDITED = 4096
"""The members of a map that are audited."""
_LONGEST_REACH, _REACH_SHARE = 1e-5, 1e-3
"""A member has arrived within this many units of its attractor, and within this share of the trap's radius."""
_NOISE = 30
"""A member that stays within so many reaches is held off by the solver's errors, and not by another attractor."""
_TIME_CONSTANTS = 150
"""After so many, even the slowest contraction that a trap allows has brought a member to its attractor."""
_STEPS_IN_A_ROUND, _FEWEST_FOLLOWED = 2**24, 16
"""Where members converge slowly, each round follows fewer of them for longer."""
_RARE = -30.0
"""The logarithm below which a species counts as lost."""

Entries = Callable[[np.ndarray], np.ndarray]
"""For rows of the sample, the states at which those members enter the trap. NaN for one that does not."""


class Audit(NamedTuple):
    """What the audits of a map have come to."""

    confirmed: int = 0
    """The members that were followed all the way onto the attractor of their final label."""
    contradicted: int = 0
    """Those that went elsewhere, so that their labels were corrected, and any trap at fault was shrunk."""


class Verdict(NamedTuple):
    """On a sample of one attractor's members."""

    confirmed: int
    strays: np.ndarray
    """The states at which members entered a trap, and then went elsewhere."""
    ends: np.ndarray
    """Where those went, and the slowest of any that had not arrived when the budget ran out."""


def periodic_verdict(
    find: VerifiedAttractor, settings: Settings, starts: np.ndarray, entries: Entries, budget: float
) -> Verdict:
    """For an equilibrium or a cycle, whose members took up to `budget` steps to enter its trap.

    A start near a boundary may rightly go elsewhere on other steps. So a member that does not arrive is followed again
    from where it entered the trap, which alone can put the trap in the wrong.
    """
    reach = min(_LONGEST_REACH, _REACH_SHARE * find.traps[0].radius)
    accurate = settings.tightened(max(1e3 * settings.rtol / reach, 1))
    accurate = accurate.within_rounding(find.propagator.system, find.propagator.scales)
    reach = max(reach, 100 * accurate.rtol)

    def follow(z: np.ndarray, steps: float) -> Arrivals:
        propagator = find.propagator
        return arrivals(propagator.system, accurate, propagator.params, z, _goals(find, len(z), reach, steps))

    late = np.flatnonzero(follow(starts, 2 * budget).status != Status.OK)
    confirmed = len(starts) - len(late)
    entered = entries(late) if len(late) else starts[:0]
    entered = entered[np.isfinite(entered).all(axis=1)]
    z = entered
    elapsed = np.zeros(len(entered))
    miss = np.full(len(entered), np.inf)
    while len(z):
        budget = min(4 * budget, max(settings.max_steps, budget))
        kept = np.argsort(-miss, kind="stable")[: max(int(_STEPS_IN_A_ROUND / budget), _FEWEST_FOLLOWED)]
        status, z, times, _, miss = follow(z[kept], budget)
        entered = entered[kept]
        elapsed = elapsed[kept] + times
        confirmed += int(np.count_nonzero(status == Status.OK))
        is_open = (status != Status.OK) & (miss > _NOISE * reach)
        is_overdue = elapsed * _slowest_rate(find) > _TIME_CONSTANTS
        strays = is_open & (is_overdue | (status != Status.UNDECIDED))
        if strays.any() or budget >= settings.max_steps:
            ends = z[(strays if strays.any() else is_open) & (status == Status.UNDECIDED)]
            return Verdict(confirmed=confirmed, strays=entered[strays], ends=ends)
        z, entered, elapsed, miss = (values[is_open] for values in (z, entered, elapsed, miss))
    return Verdict(confirmed=confirmed, strays=z, ends=z)


def _goals(find: VerifiedAttractor, count: int, reach: float, steps: float) -> Goal:
    mesh = find.limit
    propagator = find.propagator
    assert isinstance(mesh, ShootingMesh)
    state = mesh.nodes[0]
    slope = np.zeros(propagator.system.size)
    if propagator.system.is_autonomous_flow and mesh.period:
        # Where the flow is steep, the least error in the phase would look like a miss.
        slopes = propagator.advance(mesh.nodes, 0.0, 0.0)[1]
        middling = np.argsort(np.abs(slopes / propagator.scales).max(axis=1))[len(slopes) // 2]
        state = mesh.nodes[middling]
        slope = slopes[middling]
    goal = Goal(
        z=state,
        slope=slope,
        scales=propagator.scales,
        reach=reach,
        rare=np.minimum(find.traps[0].ceiling - 7, _RARE),
        steps=steps,
    )
    return Goal(*(np.broadcast_to(value, (count, *np.shape(value))) for value in goal))


def _slowest_rate(find: VerifiedAttractor) -> float:
    exponents = find.attractor.exponents
    return float(np.abs(exponents[exponents < 0]).min(initial=np.inf))


def aperiodic_verdict(sampled_set: SampledSet, entered: np.ndarray) -> Verdict:
    """For a torus or a chaotic attractor, from the states at which members were given its label."""
    arrived, ends = sampled_set.follow(entered, BRIEF + PATIENT)
    strays = entered[~arrived]
    ends = ends[~arrived]
    kept = ends[np.isfinite(ends).all(axis=1)]
    if 0 < len(kept) == len(ends):
        # One that merely looks unusual, or that rounding holds on a saddle, has neighbours that return.
        near = sampled_set.sampler.kicked(np.repeat(kept[:8], 16, axis=0), 0)
        if sampled_set.follow(near, PATIENT)[0].reshape(-1, 16).any(axis=1).all():
            strays = kept = kept[:0]
    return Verdict(confirmed=int(np.count_nonzero(arrived)), strays=strays, ends=kept)
