"""Noticing a population that the solver's errors have taken below zero."""

import numpy as np

from dynsim.multistability.basins.labelling import BasinLabeller


def crossed_zero(labeller: BasinLabeller) -> str:
    """A warning if members of a flow reach an attractor beyond a plane that no true trajectory crosses."""
    system = labeller.finder.system
    propagator = labeller.finder.propagator
    for label, find in enumerate(() if system.is_map else labeller.finder.finds):
        below = system.plain & (find.attractor.points.max(axis=0) < -1e-6 * propagator.scales)
        if not below.any() or not (members := np.flatnonzero(labeller.labels == label)[:4096]).size:
            continue
        z = labeller.starts(members)
        for index in np.flatnonzero(below & (z > 0).any(axis=0)):
            on_face = z[0] + propagator.scales * np.random.default_rng(0).uniform(0, 0.5, (16, system.size))
            on_face[:, index] = 0
            times = np.linspace(0, np.nan_to_num(propagator.traits.period, posinf=0), 16)
            if not propagator.advance(on_face, times, times)[1][:, index].any():
                return (
                    f"'{system.states[index]}' cannot cross 0, but comes so close that the solver's errors took it "
                    "below. The attractors with negative values are false. Declare it `positive`."
                )
    return ""
