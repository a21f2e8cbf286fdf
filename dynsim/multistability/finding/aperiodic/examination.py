"""Deciding what a trajectory that never repeats itself is doing."""

from typing import NamedTuple

import numpy as np

from dynsim.core.state_space import ABSENT, is_absent, is_present
from dynsim.core.system import System
from dynsim.engine.job import Member
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.sampled_set import PATIENT, SampledSet, membership_test
from dynsim.multistability.finding.aperiodic.sampler import LyapunovSpectrum, Sampler
from dynsim.multistability.finding.candidates import grown_scales
from dynsim.multistability.finding.classification import Classification
from dynsim.multistability.finding.leaks import LeakSearch
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.stability.extinction import COLLAPSING, extremes_of, is_dying
from dynsim.stability.variational.propagator import Propagator

_REFERENCE_TRIES = 3
"""Each reference trajectory goes on from the last, without the species that were dying and in scales that fit."""
_REFERENCE_WAIT = 1 / 16
"""The share of a horizon that passes before a reference is recorded."""
_AT_REST = 1e4
"""In multiples of `rtol`. A trajectory that moves less far, in scales, is moved only by the solver's errors."""
_COHORT_DEPTH = -1000
"""A logarithm that is 0 as an ordinary value, since floats end at e^-745."""
_STALL_SPEED = 100
"""In multiples of `rtol`. Below this share of its top speed, only the solver's errors move a flow on."""
_STALL_SHARE = 0.1
"""The share of its time that a flow must spend so slowly to count as a heteroclinic cycle."""
_STALL_THINNING = 8
"""Speeds are measured at every so many points, which is plenty for that share."""

_SPECTRUM_RUNS = 16
"""The runs whose exponents are averaged, and whose scatter gives the error."""
_SPECTRUM_THINNING = 8
"""They start in the last of this many parts of the reference, where its transient is smallest."""
_LONGER_SPECTRUM = 4
"""Inconclusive runs are repeated this many times as long, which takes growth that was barely seen well beyond doubt."""
_INVADER = -200.0
"""The logarithm at which a missing species is put back, too rare to disturb the others."""
_INVASION_WAIT = 1 / 8
"""The share of a horizon after which it must have become rarer still."""
_PICTURE_POINTS = 128
"""The states that each copy which stayed on the set adds to the attractor's `points`."""

_NEIGHBOURS = 16
"""The nudged copies that test a trajectory for sensitive dependence."""
_SENSITIVITY_WAIT = 1 / 32
"""The share of a horizon that they run for: a few thousand steps."""
_SEPARATED = 1e-2
"""In scales. Copies this far apart have magnified their nudges ten million times."""

_LEAK_GOALS = 4
"""The nearest states of other attractors, towards each of which a way out is searched for."""
_LEAK_BUDGET = 64
"""For the search towards one of them, in long runs."""
_LEAST_SIZE = 1e-300
"""Stands in for the size of a missing species, which is divided by."""

_REASONS = {
    Classification.DRIFTING: UndecidedReason.DRIFT,
    Classification.INCONCLUSIVE: UndecidedReason.DRIFT,
    Classification.UNMEASURED: UndecidedReason.UNMEASURED,
}
"""For the sets that no copy leaves, but whose exponents name no kind."""


class Rejection(NamedTuple):
    """Why a trajectory is on no torus or chaotic attractor. There is no `reason` if it just came to an end."""

    reason: UndecidedReason | None
    sampled_set: SampledSet | None = None
    exits: np.ndarray | None = None
    """States further on, which may be nearer to an attractor."""


class AperiodicAttractor(NamedTuple):
    """A torus or a chaotic set that no trajectory was seen to leave."""

    sampled_set: SampledSet
    spectrum: LyapunovSpectrum
    z: np.ndarray


def examine(propagator: Propagator, settings: Settings, z: np.ndarray) -> AperiodicAttractor | Rejection:
    """Follow a trajectory to its limit set, measure its exponents, and see whether copies stay there.

    Args:
        propagator: The model, in scales that suit the start.
        settings: For the long runs.
        z: The start.
    """
    limit = _limit_set(propagator, settings, z)
    outcome = _judged(limit) if isinstance(limit, SampledSet) else limit
    if isinstance(outcome, AperiodicAttractor):
        return outcome
    has_ended = outcome.reason in (None, UndecidedReason.UNCLOSED)
    if has_ended and _is_sensitive(propagator, settings, z):
        return outcome._replace(reason=UndecidedReason.TRANSIENT)
    return outcome


def leaks(chaos: AperiodicAttractor, others: np.ndarray) -> bool:
    """Whether a chaotic set has a way out towards one of the states `others`, which lie on other attractors."""
    count = min(len(others), _LEAK_GOALS)
    if not count:
        return False
    sampler = chaos.sampled_set.sampler
    propagator = sampler.propagator
    system = sampler.system

    values = system.to_values(chaos.z)
    other_values = system.to_values(others)
    sizes = np.maximum(np.maximum(values.max(axis=0), _LEAST_SIZE), other_values.max(axis=0))
    scales = np.where(system.logarithmic, sizes, propagator.scales)
    distances = [np.abs(system.shortest(values - other) / scales).max(axis=1).min() for other in other_values]
    goals = others[np.argsort(distances)[:count]]

    starts = chaos.z[np.linspace(0, len(chaos.z) - 1, count).astype(int)]
    members = Member(t=np.zeros(count), z=starts)
    exponents = np.full(count, chaos.spectrum.exponents[0])
    periods = np.full(count, propagator.traits.period)
    search = LeakSearch(system=system, settings=sampler.settings, shared=propagator.params, scales=scales)
    exits, _ = search.exits(members, goals, exponents, periods, _LEAK_BUDGET * sampler.horizon_steps)

    # A trajectory that merely lingers at the set's edge is back at a later look.
    is_back, _ = chaos.sampled_set.follow(exits, PATIENT)
    return not is_back.all()


def _limit_set(propagator: Propagator, settings: Settings, z: np.ndarray) -> SampledSet | Rejection:
    """The set that the trajectory from `z` ends on, once it has stopped drifting."""
    system = propagator.system
    for _ in range(_REFERENCE_TRIES):
        sampler = Sampler.paced(propagator, settings, z)
        if sampler is None:
            return Rejection(reason=None)
        (reference,) = sampler.run(z[None], _REFERENCE_WAIT * sampler.horizon, sampler.points)
        if np.isnan(reference).any():
            return Rejection(reason=None)
        quarters = np.array_split(reference, 4)
        if _loses_cohort(system, quarters):
            return Rejection(reason=UndecidedReason.COHORT)

        early = extremes_of(quarters[0])
        last = quarters[-1]
        dying = is_dying(system, early, extremes_of(last), COLLAPSING) & is_present(early.lowest)
        z = np.where(dying, ABSENT, reference[-1])
        if not propagator.distance(np.where(dying, ABSENT, last), z).max() > _AT_REST * settings.rtol:
            return Rejection(reason=None, exits=z[None])

        scales = grown_scales(propagator, propagator.scales, last)
        if (scales != propagator.scales).any():
            propagator = propagator.adjusted(scales, propagator.settings.max_steps)
        elif not dying.any() and membership_test(sampler, reference[len(reference) // 2 :]).contains(quarters[0]):
            break
    else:
        if _drifts_one_way(system, quarters):
            return Rejection(reason=UndecidedReason.DRIFT, exits=z[None])

    assert sampler is not None
    if dying.any():
        return Rejection(reason=UndecidedReason.DRIFT)
    if _stalls(sampler, last):
        return Rejection(reason=UndecidedReason.HETEROCLINIC)
    return SampledSet(sampler, reference)


def _judged(sampled_set: SampledSet) -> AperiodicAttractor | Rejection:
    """Classify a set by its exponents, and test by many copies that it keeps its trajectories."""
    sampler = sampled_set.sampler
    reference = sampled_set.parts[0].z
    spacing = len(reference) // (_SPECTRUM_THINNING * _SPECTRUM_RUNS)
    late = reference[::-spacing][:_SPECTRUM_RUNS]
    if not sampled_set.present.all() and _can_be_invaded(sampler, late):
        return Rejection(reason=UndecidedReason.INVADABLE, sampled_set=sampled_set)

    spectrum = sampler.spectrum(late)
    if spectrum.classification in (Classification.PERIODIC, Classification.NEUTRAL):
        return _rejection(sampled_set, spectrum.classification, late)

    pieces, exits = sampled_set.leak()
    if len(exits):
        is_regular = spectrum.classification in (Classification.TORUS, Classification.INCONCLUSIVE)
        reason = UndecidedReason.DRIFT if is_regular else UndecidedReason.TRANSIENT
        return Rejection(reason=reason, sampled_set=sampled_set, exits=exits[np.isfinite(exits).all(axis=1)])
    if not len(pieces):
        return Rejection(reason=UndecidedReason.UNMEASURED, sampled_set=sampled_set)

    if spectrum.classification is Classification.INCONCLUSIVE:
        spectrum = sampler.spectrum(late, length=_LONGER_SPECTRUM)
    if spectrum.classification not in (Classification.CHAOTIC, Classification.TORUS):
        return _rejection(sampled_set, spectrum.classification, late)
    z = pieces[:, -_PICTURE_POINTS:].reshape(-1, sampler.system.size)
    return AperiodicAttractor(sampled_set=sampled_set, spectrum=spectrum, z=z)


def _rejection(sampled_set: SampledSet, classification: Classification, late: np.ndarray) -> Rejection:
    """For a set whose exponents are not those of a torus or of chaos. `late` are its latest states, last first."""
    if classification is Classification.PERIODIC:
        return Rejection(reason=UndecidedReason.UNCLOSED, sampled_set=sampled_set, exits=late[:1])
    if classification is Classification.NEUTRAL:
        reference = sampled_set.parts[0].z
        has_settled = membership_test(sampled_set.sampler, reference[: len(reference) // 2]).contains(late)
        reason = UndecidedReason.NEUTRAL if has_settled else UndecidedReason.DRIFT
        return Rejection(reason=reason, sampled_set=sampled_set)
    return Rejection(reason=_REASONS[classification], sampled_set=sampled_set)


def _loses_cohort(system: System, quarters: list[np.ndarray]) -> bool:
    """Whether a state of a map sinks ever deeper at some iterates, while its peaks hold up."""
    if not system.is_map:
        return False
    troughs = np.array([quarter.min(axis=0) for quarter in quarters])
    troughs_sink = (np.diff(troughs, axis=0) < -COLLAPSING.fall).all(axis=0) & (troughs[-1] < _COHORT_DEPTH)
    peaks_hold = quarters[-1].max(axis=0) > quarters[0].max(axis=0) - COLLAPSING.fall
    return bool((np.array(system.logarithmic) & troughs_sink & peaks_hold).any())


def _drifts_one_way(system: System, quarters: list[np.ndarray]) -> bool:
    """Whether a plain state moves the same way from each quarter to the next, until it has left its first range."""
    early = extremes_of(quarters[0])
    late = extremes_of(quarters[-1])
    are_apart = (early.highest < late.lowest) | (early.lowest > late.highest)
    moves = np.diff([quarter.mean(axis=0) for quarter in quarters], axis=0)
    is_monotonic = (moves > 0).all(axis=0) | (moves < 0).all(axis=0)
    return bool((system.plain & are_apart & is_monotonic).any())


def _stalls(sampler: Sampler, z: np.ndarray) -> bool:
    """Whether a flow keeps coming so near to equilibria that only the solver's errors move it on."""
    if not sampler.system.is_autonomous_flow:
        return False
    _, slopes = sampler.propagator.advance(z[::_STALL_THINNING], 0.0, 0.0)
    speeds = np.abs(slopes / sampler.propagator.scales).max(axis=1)
    return bool(np.quantile(speeds, _STALL_SHARE) < _STALL_SPEED * sampler.settings.rtol * speeds.max())


def _is_sensitive(propagator: Propagator, settings: Settings, z: np.ndarray) -> bool:
    """Whether most of the trajectory's close neighbours have left it after a few thousand steps."""
    sampler = Sampler.paced(propagator, settings, z)
    if sampler is None:
        return False
    neighbours = sampler.kicked(np.tile(z, (_NEIGHBOURS, 1)), seed=0)
    ends = sampler.run(neighbours, _SENSITIVITY_WAIT * sampler.horizon, count=1)[:, 0]
    have_parted = propagator.distance(ends[1:], ends[:-1]) > _SEPARATED
    return bool(have_parted.mean() > 0.5)


def _can_be_invaded(sampler: Sampler, z: np.ndarray) -> bool:
    """Whether a species that the states `z` lack fails to decline when it is put back."""
    missing = is_absent(z[0])
    ends = sampler.run(np.where(missing, _INVADER, z), _INVASION_WAIT * sampler.horizon, count=1)[:, 0]
    return not (np.median(ends[:, missing], axis=0) < _INVADER).all()
