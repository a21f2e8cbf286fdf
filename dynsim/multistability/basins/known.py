"""Attractors that the user already has, made ready to capture members."""

import dataclasses
import weakref
from collections.abc import Sequence

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.system import ABSENT
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.multistability.basins.basin_map import Basins
from dynsim.multistability.finding.aperiodic.examination import Lasting
from dynsim.multistability.finding.candidates import grown_units
from dynsim.multistability.finding.finder import Discovery
from dynsim.multistability.finding.undecided import Gap
from dynsim.multistability.finding.verification import Find, Refinement
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit

Given = Attractor | Equilibrium | PeriodicOrbit
Known = Basins | Given | Sequence[Given]

_FINDS: weakref.WeakKeyDictionary[Attractor, Find] = weakref.WeakKeyDictionary()


def published(find: Find, attributes: dict[str, str | float], number: int) -> Attractor:
    """The attractor as users get it. For as long as they keep it, its traps are kept too."""
    attractor = dataclasses.replace(find.attractor, attrs=attributes, number=number)
    _FINDS[attractor] = find
    return attractor


def listed(known: Known | None) -> list[Given]:
    if isinstance(known, Basins):
        return list(known.attractors)
    items = [] if known is None else list(known) if isinstance(known, list | tuple) else [known]
    for item in items:
        if not isinstance(item, Given):
            raise DynsimError(
                "Attractors must come from ds.attractors, ds.basins, ds.equilibria or ds.periodic_orbit, but one is "
                f"a {type(item).__name__}. To find the one that a state leads to, call ds.attractors(model, state)."
            )
    return [item for item in items if isinstance(item, Given)]


def require_states(model: Model, given: list[Given]) -> None:
    for index, item in enumerate(given):
        if item.states != model.states:
            raise DynsimError(
                f"Attractor {index} has the states {', '.join(item.states)}, but model '{model.name}' has "
                f"{', '.join(model.states)}. Pass attractors of this model."
            )


def adopt(discovery: Discovery, given: list[Given]) -> None:
    """Make `given` the first finds, in their order. Each is verified for this model, unless it was found for it."""
    system = discovery.system
    require_states(discovery.propagator.model, given)
    for index, item in enumerate(given):
        find = _remembered(discovery, item) or _verified(discovery, item)
        if not isinstance(find, Find):
            raise DynsimError(
                f"Attractor {index} of those given is no attractor of model '{system.name}' at these parameters "
                f"({item!r}). Leave it out."
            )
        if discovery.is_known(find.limit):
            raise DynsimError(f"Attractor {index} of those given is the same as an earlier one. Leave it out.")
        discovery.add(find)


def _remembered(discovery: Discovery, item: Given) -> Find | None:
    find, params = _FINDS.get(item) if isinstance(item, Attractor) else None, discovery.propagator.params
    if find is None or find.propagator.system != discovery.system:
        return None
    return find if all(np.array_equal(value, find.propagator.params[name]) for name, value in params.items()) else None


def _verified(discovery: Discovery, item: Given) -> Find | Gap | None:
    system, period = discovery.system, item.period
    z = system.to_coordinates(item.points)
    # A population that is not lost may still underflow at some of the points.
    z = np.where((z <= ABSENT / 2) & (z > ABSENT / 2).any(axis=0), -745.0, z)
    units = grown_units(discovery.propagator, discovery.units, z)
    propagator = discovery.propagator.adjusted(units, discovery.settings.max_steps)
    best = int(np.where(np.array(system.logarithmic) & (z > ABSENT / 2), z, 0).min(axis=1).argmax())
    if isinstance(item, Attractor) and item.kind in APERIODIC:
        outcome = discovery.examine(z[best])
        return discovery.trapped(outcome) if isinstance(outcome, Lasting) else None
    guess = z[best]
    if not system.is_autonomous_flow:
        forcing = propagator.traits.period
        laps = max(round((period or 0) / forcing), 1)
        period = laps * forcing
        guess = propagator.advance(z[best][None], best * period / len(z), period)[0][0] if best else guess
    return Refinement(discovery.units, discovery.resolution, lambda loop: False).of(propagator, guess, period)
