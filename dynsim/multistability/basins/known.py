"""Attractors that the user already has, made ready to capture members."""

import dataclasses
import weakref
from collections.abc import Sequence

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.system import is_absent, is_present
from dynsim.multistability.attractor import APERIODIC, Attractor
from dynsim.multistability.basins.basin_map import Basins
from dynsim.multistability.finding.aperiodic.examination import AperiodicAttractor
from dynsim.multistability.finding.candidates import grown_scales
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.multistability.finding.verification import Refinement, VerifiedAttractor
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit

Given = Attractor | Equilibrium | PeriodicOrbit
Known = Basins | Given | Sequence[Given]

_FINDS: weakref.WeakKeyDictionary[Attractor, VerifiedAttractor] = weakref.WeakKeyDictionary()


def published(find: VerifiedAttractor, attributes: dict[str, str | float], number: int) -> Attractor:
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


def adopt(finder: AttractorFinder, given: list[Given]) -> None:
    """Make `given` the first finds, in their order. Each is verified for this model, unless it was found for it."""
    system = finder.system
    require_states(finder.propagator.model, given)
    for index, item in enumerate(given):
        find = _remembered(finder, item) or _verified(finder, item)
        if not isinstance(find, VerifiedAttractor):
            raise DynsimError(
                f"Attractor {index} of those given is no attractor of model '{system.name}' at these parameters "
                f"({item!r}). Leave it out."
            )
        if finder.is_known(find.limit):
            raise DynsimError(f"Attractor {index} of those given is the same as an earlier one. Leave it out.")
        finder.add(find)


def _remembered(finder: AttractorFinder, item: Given) -> VerifiedAttractor | None:
    find = _FINDS.get(item) if isinstance(item, Attractor) else None
    params = finder.propagator.params
    if find is None or find.propagator.system != finder.system:
        return None
    return find if all(np.array_equal(value, find.propagator.params[name]) for name, value in params.items()) else None


def _verified(finder: AttractorFinder, item: Given) -> VerifiedAttractor | UndecidedReason | None:
    system = finder.system
    period = item.period
    z = system.to_coordinates(item.points)
    # A population that is not lost may still underflow at some of the points.
    z = np.where(is_absent(z) & is_present(z).any(axis=0), -745.0, z)
    scales = grown_scales(finder.propagator, finder.scales, z)
    propagator = finder.propagator.adjusted(scales, finder.settings.max_steps)
    best = int(np.where(np.array(system.logarithmic) & is_present(z), z, 0).min(axis=1).argmax())
    if isinstance(item, Attractor) and item.kind in APERIODIC:
        outcome = finder.examine(z[best])
        return finder.trapped(outcome) if isinstance(outcome, AperiodicAttractor) else None
    guess = z[best]
    if not system.is_autonomous_flow:
        forcing = propagator.traits.period
        laps = max(round((period or 0) / forcing), 1)
        period = laps * forcing
        guess = propagator.advance(z[best][None], best * period / len(z), period)[0][0] if best else guess
    return Refinement(scales=finder.scales, resolution=finder.resolution, is_known=lambda mesh: False).of(
        propagator, guess, period
    )
