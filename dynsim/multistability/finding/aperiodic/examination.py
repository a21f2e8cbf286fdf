"""Deciding what a trajectory that never repeats itself is doing."""

from typing import NamedTuple

import numpy as np

from dynsim.core.system import ABSENT, System
from dynsim.engine.job import Member
from dynsim.engine.settings import Settings
from dynsim.multistability.finding.aperiodic.sampled_set import PATIENT, Cloud, likeness
from dynsim.multistability.finding.aperiodic.sampler import LEAST_HORIZON, Sampler, Spectrum
from dynsim.multistability.finding.candidates import grown_units
from dynsim.multistability.finding.leaks import LeakSearch
from dynsim.multistability.finding.undecided import Gap
from dynsim.stability.variational.propagator import Propagator

_SPECTRA = 16
_GOALS = 4
_LEAK_BUDGET = 64
"""For the search towards one other attractor, in long runs."""
_INVADER = -200.0


class Rejection(NamedTuple):
    """Why a trajectory is on no torus or chaotic attractor. There is no `gap` if it just came to an end."""

    gap: Gap | None
    cloud: Cloud | None = None
    exits: np.ndarray | None = None
    """States further on, which may be nearer to an attractor."""


class Lasting(NamedTuple):
    """A torus or a chaotic set that no trajectory was seen to leave."""

    cloud: Cloud
    spectrum: Spectrum
    z: np.ndarray


def examine(propagator: Propagator, settings: Settings, z: np.ndarray) -> Lasting | Rejection:
    """Follow the trajectory from `z` to its limit set, measure its exponents, and see whether copies stay there."""
    outcome = _examined(propagator, settings, z)
    if (
        isinstance(outcome, Rejection)
        and outcome.gap in (None, Gap.UNCLOSED)
        and _is_sensitive(propagator, settings, z)
    ):
        return outcome._replace(gap=Gap.TRANSIENT)
    return outcome


def leaks(lasting: Lasting, others: np.ndarray) -> bool:
    """Whether a chaotic set has a way out towards one of the states `others`, which lie on other attractors."""
    cloud, spectrum, z = lasting
    sampler, propagator = cloud.sampler, cloud.sampler.propagator
    system, count = sampler.system, min(len(others), _GOALS)
    if not count:
        return False
    values = system.to_values(z)
    units = np.where(system.logarithmic, np.maximum(values.max(axis=0), 1e-300), propagator.units)
    units = np.where(system.logarithmic, np.maximum(units, system.to_values(others).max(axis=0)), units)
    gaps = [np.abs(system.shortest(values - other) / units).max(axis=1).min() for other in system.to_values(others)]
    goals = others[np.argsort(gaps)[:count]]
    members = Member(np.zeros(count), z[np.linspace(0, len(z) - 1, count).astype(int)])
    exponents, periods = np.full(count, spectrum.exponents[0]), np.full(count, propagator.traits.period)
    search = LeakSearch(system, sampler.settings, propagator.params, units)
    exits = search.exits(
        members, goals, exponents, periods, _LEAK_BUDGET * max(sampler.settings.max_steps, LEAST_HORIZON)
    )[0]
    # A trajectory that merely lingers at the set's edge is back at a later look.
    return not cloud.follow(exits, PATIENT)[0].all()


def _is_sensitive(propagator: Propagator, settings: Settings, z: np.ndarray) -> bool:
    """Whether the trajectory's close neighbours have left it after a few thousand steps."""
    if (sampler := Sampler.paced(propagator, settings, z)) is None:
        return False
    ends = sampler.run(sampler.kicked(np.tile(z, (16, 1)), 0), sampler.horizon / 32, 1)[:, 0]
    return bool(np.mean(propagator.distance(ends[1:], ends[:-1]) > 1e-2) > 0.5)


def _examined(propagator: Propagator, settings: Settings, z: np.ndarray) -> Lasting | Rejection:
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
            return Rejection(Gap.COHORT)
        dying = np.array(system.logarithmic) & (last.max(axis=0) < first.min(axis=0) - 5)
        z, units = np.where(dying, ABSENT, reference[-1]), grown_units(propagator, propagator.units, last)
        if not propagator.distance(np.where(dying, ABSENT, last), z).max() > 1e4 * settings.rtol:
            return Rejection(None, exits=z[None])
        if (units != propagator.units).any():
            propagator = propagator.adjusted(units, propagator.settings.max_steps)
        elif not dying.any() and likeness(sampler, reference[len(reference) // 2 :]).contains(first):
            break
    else:
        quarters = np.array([quarter.mean(axis=0) for quarter in np.array_split(reference, 4)])
        apart = (first.max(axis=0) < last.min(axis=0)) | (first.min(axis=0) > last.max(axis=0))
        if (apart & system.plain & (np.abs(np.sign(np.diff(quarters, axis=0)).sum(axis=0)) == 3)).any():
            return Rejection(Gap.DRIFT, exits=z[None])
    if dying.any():
        return Rejection(Gap.DRIFT)
    if _stalls(sampler, last):
        return Rejection(Gap.HETEROCLINIC)
    return _judged(Cloud(sampler, reference))


def _judged(cloud: Cloud) -> Lasting | Rejection:
    sampler, reference = cloud.sampler, cloud.parts[0].z
    late = reference[-1 :: -(len(reference) // (8 * _SPECTRA))][:_SPECTRA]
    if not cloud.present.all() and _can_be_invaded(sampler, late):
        return Rejection(Gap.INVADABLE, cloud)
    if (spectrum := sampler.spectrum(late)) is not None:
        if not spectrum.is_chaotic and spectrum.zeros <= sampler.system.is_autonomous_flow:
            return Rejection(Gap.UNCLOSED, cloud, late[:1])
        if spectrum.conserves_volume and (spectrum.is_chaotic or not _all_angles(sampler.system)):
            settled = likeness(sampler, reference[: len(reference) // 2]).contains(late)
            return Rejection(Gap.NEUTRAL if settled else Gap.DRIFT, cloud)
    pieces, exits = cloud.leak()
    if len(exits):
        gap = Gap.TRANSIENT if spectrum is None or spectrum.is_chaotic else Gap.DRIFT
        return Rejection(gap, cloud, exits[np.isfinite(exits).all(axis=1)])
    if spectrum is None or not len(pieces):
        return Rejection(Gap.UNMEASURED, cloud)
    return Lasting(cloud, spectrum, pieces[:, -128:].reshape(-1, sampler.system.size))


def _all_angles(system: System) -> bool:
    """Then a torus can fill the whole space, and has nothing to attract."""
    return all(system.turns)


def _stalls(sampler: Sampler, z: np.ndarray) -> bool:
    """Whether a flow keeps coming so near to equilibria that only the solver's errors move it on."""
    if not sampler.system.is_autonomous_flow:
        return False
    speeds = np.abs(sampler.propagator.advance(z[::8], 0.0, 0.0)[1] / sampler.propagator.units).max(axis=1)
    return bool(np.quantile(speeds, 0.1) < 100 * sampler.settings.rtol * speeds.max())


def _can_be_invaded(sampler: Sampler, z: np.ndarray) -> bool:
    missing = z[0] <= ABSENT / 2
    ends = sampler.run(np.where(missing, _INVADER, z), sampler.horizon / 8, 1)[:, 0, missing]
    return not (np.median(ends, axis=0) < _INVADER).all()
