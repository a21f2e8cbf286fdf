"""Noticing a population that the solver's errors have taken below zero."""

import numpy as np

from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.stability.variational.propagator import Propagator

_CLEARLY_NEGATIVE = -1e-6
"""In units. An attractor that is nearer to 0 may lie on the face itself, up to rounding."""
_MOST_STARTS = 4096
"""Of an attractor's members, among which a positive start is looked for. It bounds the work on a large map."""
_PROBES = 16
"""The states on a face at which the field must lie along it. At a single one it could by chance."""
_PROBE_SPREAD = 0.5
"""In units: how far the probes lie from a member's start, so that they stay where the model is used."""


def crossed_zero(labeller: BasinLabeller) -> str:
    """A warning if members of a flow reach an attractor beyond a plane that no true trajectory crosses."""
    system = labeller.finder.system
    propagator = labeller.finder.propagator
    if system.is_map:
        return ""
    for label, verified in enumerate(labeller.finder.attractors):
        highest = verified.attractor.points.max(axis=0)
        ends_negative = system.plain & (highest < _CLEARLY_NEGATIVE * propagator.scales)
        if not ends_negative.any():
            continue
        members = np.flatnonzero(labeller.labels == label)[:_MOST_STARTS]
        if not members.size:
            continue

        z = labeller.starts(members)
        for index in np.flatnonzero(ends_negative & (z > 0).any(axis=0)).tolist():
            if _is_invariant_face(propagator, index, near=z[0]):
                return (
                    f"'{system.states[index]}' cannot cross 0, but comes so close that the solver's errors took it "
                    "below. The attractors with negative values are false. Declare it `positive`."
                )
    return ""


def _is_invariant_face(propagator: Propagator, index: int, near: np.ndarray) -> bool:
    """Whether the state with this index has no rate where it is 0, at any phase of a forcing."""
    offsets = np.random.default_rng(0).uniform(0, _PROBE_SPREAD, (_PROBES, len(near)))
    on_face = near + propagator.scales * offsets
    on_face[:, index] = 0
    times = np.linspace(0, np.nan_to_num(propagator.traits.period, posinf=0), _PROBES)
    _, slopes = propagator.advance(on_face, times, times)
    return not slopes[:, index].any()
