"""Deciding what a trajectory that never repeats itself is doing."""

from typing import NamedTuple

import numpy as np

from dynsim.core.system import ABSENT, System, is_absent
from dynsim.engine.job import Member
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.sampled_set import PATIENT, SampledSet, likeness
from dynsim.multistability.finding.aperiodic.sampler import LEAST_HORIZON, LyapunovSpectrum, Sampler
from dynsim.multistability.finding.candidates import grown_scales
from dynsim.multistability.finding.leaks import LeakSearch
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.stability.variational.propagator import Propagator

_SPECTRA = 16
_GOALS = 4
_LEAK_BUDGET = 64
"""For the search towards one other attractor, in long runs."""
_INVADER = -200.0


class Rejection(NamedTuple):
    """Why a trajectory is on no torus or chaotic attractor. There is no `gap` if it just came to an end."""

    gap: UndecidedReason | None
    sampled_set: SampledSet | None = None
    exits: np.ndarray | None = None
    """States further on, which may be nearer to an attractor."""


class AperiodicAttractor(NamedTuple):
    """A torus or a chaotic set that no trajectory was seen to leave."""

    sampled_set: SampledSet
    spectrum: LyapunovSpectrum
    z: np.ndarray


def examine(propagator: Propagator, settings: Settings, z: np.ndarray) -> AperiodicAttractor | Rejection:
    """Follow the trajectory from `z` to its limit set, measure its exponents, and see whether copies stay there."""
    outcome = _examined(propagator, settings, z)
    if (
        isinstance(outcome, Rejection)
        and outcome.gap in (None, UndecidedReason.UNCLOSED)
        and _is_sensitive(propagator, settings, z)
    ):
        return outcome._replace(gap=UndecidedReason.TRANSIENT)
    return outcome


def leaks(lasting: AperiodicAttractor, others: np.ndarray) -> bool:
    """Whether a chaotic set has a way out towards one of the states `others`, which lie on other attractors."""
    sampled_set, spectrum, z = lasting
    sampler = sampled_set.sampler
    propagator = sampled_set.sampler.propagator
    system = sampler.system
    count = min(len(others), _GOALS)
    if not count:
        return False
    values = system.to_values(z)
    scales = np.where(system.logarithmic, np.maximum(values.max(axis=0), 1e-300), propagator.scales)
    scales = np.where(system.logarithmic, np.maximum(scales, system.to_values(others).max(axis=0)), scales)
    gaps = [np.abs(system.shortest(values - other) / scales).max(axis=1).min() for other in system.to_values(others)]
    goals = others[np.argsort(gaps)[:count]]
    members = Member(np.zeros(count), z[np.linspace(0, len(z) - 1, count).astype(int)])
    exponents = np.full(count, spectrum.exponents[0])
    periods = np.full(count, propagator.traits.period)
    search = LeakSearch(system=system, settings=sampler.settings, shared=propagator.params, scales=scales)
    exits = search.exits(
        members, goals, exponents, periods, _LEAK_BUDGET * max(sampler.settings.max_steps, LEAST_HORIZON)
    )[0]
    # A trajectory that merely lingers at the set's edge is back at a later look.
    return not sampled_set.follow(exits, PATIENT)[0].all()


def _is_sensitive(propagator: Propagator, settings: Settings, z: np.ndarray) -> bool:
    """Whether the trajectory's close neighbours have left it after a few thousand steps."""
    if (sampler := Sampler.paced(propagator, settings, z)) is None:
        return False
    ends = sampler.run(sampler.kicked(np.tile(z, (16, 1)), 0), sampler.horizon / 32, 1)[:, 0]
    return bool(np.mean(propagator.distance(ends[1:], ends[:-1]) > 1e-2) > 0.5)


def _examined(propagator: Propagator, settings: Settings, z: np.ndarray) -> AperiodicAttractor | Rejection:
    system = propagator.system
    for _ in range(3):
        if (paced := Sampler.paced(propagator, settings, z)) is None:
            return Rejection(None)
        sampler = paced
        (reference,) = sampler.run(z[None], sampler.horizon / 16, sampler.points)
        if np.isnan(reference).any():
            return Rejection(None)
        first, *_, last = np.array_split(reference, 4)
        troughs = np.array([quarter.min(axis=0) for quarter in np.array_split(reference, 4)])
        sinking = np.array(system.logarithmic) & (np.diff(troughs, axis=0) < -5).all(axis=0) & (troughs[-1] < -1000)
        if system.is_map and (sinking & (last.max(axis=0) > first.max(axis=0) - 5)).any():
            return Rejection(UndecidedReason.COHORT)
        dying = np.array(system.logarithmic) & (last.max(axis=0) < first.min(axis=0) - 5)
        z = np.where(dying, ABSENT, reference[-1])
        scales = grown_scales(propagator, propagator.scales, last)
        if not propagator.distance(np.where(dying, ABSENT, last), z).max() > 1e4 * settings.rtol:
            return Rejection(None, exits=z[None])
        if (scales != propagator.scales).any():
            propagator = propagator.adjusted(scales, propagator.settings.max_steps)
        elif not dying.any() and likeness(sampler, reference[len(reference) // 2 :]).contains(first):
            break
    else:
        quarters = np.array([quarter.mean(axis=0) for quarter in np.array_split(reference, 4)])
        apart = (first.max(axis=0) < last.min(axis=0)) | (first.min(axis=0) > last.max(axis=0))
        if (apart & system.plain & (np.abs(np.sign(np.diff(quarters, axis=0)).sum(axis=0)) == 3)).any():
            return Rejection(UndecidedReason.DRIFT, exits=z[None])
    if dying.any():
        return Rejection(UndecidedReason.DRIFT)
    if _stalls(sampler, last):
        return Rejection(UndecidedReason.HETEROCLINIC)
    return _judged(SampledSet(sampler, reference))


def _judged(sampled_set: SampledSet) -> AperiodicAttractor | Rejection:
    sampler = sampled_set.sampler
    reference = sampled_set.parts[0].z
    late = reference[-1 :: -(len(reference) // (8 * _SPECTRA))][:_SPECTRA]
    if not sampled_set.present.all() and _can_be_invaded(sampler, late):
        return Rejection(UndecidedReason.INVADABLE, sampled_set)
    if (spectrum := sampler.spectrum(late)) is not None:
        if not spectrum.is_chaotic and spectrum.zeros <= sampler.system.is_autonomous_flow:
            return Rejection(gap=UndecidedReason.UNCLOSED, sampled_set=sampled_set, exits=late[:1])
        if spectrum.conserves_volume and (spectrum.is_chaotic or not _all_angles(sampler.system)):
            settled = likeness(sampler, reference[: len(reference) // 2]).contains(late)
            return Rejection(UndecidedReason.NEUTRAL if settled else UndecidedReason.DRIFT, sampled_set)
    pieces, exits = sampled_set.leak()
    if len(exits):
        gap = UndecidedReason.TRANSIENT if spectrum is None or spectrum.is_chaotic else UndecidedReason.DRIFT
        return Rejection(gap=gap, sampled_set=sampled_set, exits=exits[np.isfinite(exits).all(axis=1)])
    if spectrum is None or not len(pieces):
        return Rejection(UndecidedReason.UNMEASURED, sampled_set)
    return AperiodicAttractor(
        sampled_set=sampled_set, spectrum=spectrum, z=pieces[:, -128:].reshape(-1, sampler.system.size)
    )


def _all_angles(system: System) -> bool:
    """Then a torus can fill the whole space, and has nothing to attract."""
    return all(system.turns)


def _stalls(sampler: Sampler, z: np.ndarray) -> bool:
    """Whether a flow keeps coming so near to equilibria that only the solver's errors move it on."""
    if not sampler.system.is_autonomous_flow:
        return False
    speeds = np.abs(sampler.propagator.advance(z[::8], 0.0, 0.0)[1] / sampler.propagator.scales).max(axis=1)
    return bool(np.quantile(speeds, 0.1) < 100 * sampler.settings.rtol * speeds.max())


def _can_be_invaded(sampler: Sampler, z: np.ndarray) -> bool:
    missing = is_absent(z[0])
    ends = sampler.run(np.where(missing, _INVADER, z), sampler.horizon / 8, 1)[:, 0, missing]
    return not (np.median(ends, axis=0) < _INVADER).all()
