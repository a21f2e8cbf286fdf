"""Attractors that the user already has, made ready to capture members."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.messages import either
from dynsim.core.model import Model
from dynsim.core.state_space import is_absent, is_present
from dynsim.multistability.attractor import APERIODIC, Attractor, ProcessLocal
from dynsim.multistability.basins.basin_map import Basins
from dynsim.multistability.finding.aperiodic.examination import AperiodicAttractor
from dynsim.multistability.finding.candidates import grown_scales
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.undecided import UndecidedReason
from dynsim.multistability.finding.verification import Refinement, VerifiedAttractor
from dynsim.runs.provenance import Attributes
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit

Given = Attractor | Equilibrium | PeriodicOrbit
Known = Basins | Given | Sequence[Given]

_LOG_OF_LEAST_FLOAT = -745.0
"""Stands for the logarithm of a population that has underflowed to 0."""


def published(verified: VerifiedAttractor, attributes: Attributes, number: int) -> Attractor:
    """The attractor as users get it. For as long as they keep it, its traps are kept too."""
    return dataclasses.replace(
        verified.attractor, attrs=attributes, number=number, _verification=ProcessLocal(verified)
    )


def listed(known: Known | None) -> list[Given]:
    """The attractors that a user has passed, in any of the forms that the verbs take."""
    if known is None:
        return []
    if isinstance(known, Basins):
        return list(known.attractors)
    items = known if isinstance(known, list | tuple) else [known]
    return [_checked(item) for item in items]


def _checked(item: object) -> Given:
    if isinstance(item, Given):
        return item
    cause = either(
        python="Attractors must come from ds.attractors, ds.basins, ds.equilibria or ds.periodic_orbit, but one is "
        f"a {type(item).__name__}.",
        shell="The file holds no attractors.",
    )
    remedy = either(
        python="To find the one that a state leads to, call ds.attractors(model, state).",
        shell="Give one that `dynsim basins` saved.",
    )
    raise DynsimError(cause, remedy=remedy)


def require_states(model: Model, given: list[Given]) -> None:
    """Refuse attractors whose states are not the model's."""
    for index, item in enumerate(given):
        if item.states != model.states:
            raise DynsimError(
                f"Attractor {index} has the states {', '.join(item.states)}, but model '{model.name}' has "
                f"{', '.join(model.states)}.",
                remedy="Pass attractors of this model.",
            )


def adopt(finder: AttractorFinder, given: list[Given]) -> None:
    """Make `given` the finder's first attractors, in their order. Each is verified, unless it was for this model."""
    require_states(finder.propagator.model, given)
    for index, item in enumerate(given):
        verified = _earlier_verification(finder, item) or _verify(finder, item)
        if not isinstance(verified, VerifiedAttractor):
            raise DynsimError(
                f"Attractor {index} of those given is no attractor of model '{finder.system.name}' at these "
                f"parameters ({item!r}).",
                remedy="Leave it out.",
            )
        if finder.is_known(verified.limit):
            raise DynsimError(
                f"Attractor {index} of those given is the same as an earlier one.", remedy="Leave it out."
            )
        finder.add(verified)


def _earlier_verification(finder: AttractorFinder, item: Given) -> VerifiedAttractor | None:
    """That which the attractor carries, if it is of this very set, this model and these parameters."""
    if not isinstance(item, Attractor) or item._verification is None:
        return None
    verified = item._verification.value
    assert isinstance(verified, VerifiedAttractor)

    original = verified.attractor
    is_same_kind = item.kind == original.kind and item.period == original.period
    if not (is_same_kind and np.array_equal(item.points, original.points)):
        return None
    if verified.propagator.system != finder.system:
        return None
    params = finder.propagator.params
    has_same_params = all(np.array_equal(params[name], verified.propagator.params[name]) for name in params)
    return verified if has_same_params else None


def _verify(finder: AttractorFinder, item: Given) -> VerifiedAttractor | UndecidedReason | None:
    system = finder.system
    z = system.to_coordinates(item.points)
    # A population that is not lost may still underflow at some of the points.
    z = np.where(is_absent(z) & is_present(z).any(axis=0), _LOG_OF_LEAST_FLOAT, z)
    # So start from the point whose rarest population is largest.
    log_sizes = np.where(np.array(system.logarithmic) & is_present(z), z, 0)
    best = int(log_sizes.min(axis=1).argmax())
    guess = z[best]

    if isinstance(item, Attractor) and item.kind in APERIODIC:
        outcome = finder.examine(guess)
        return finder.with_traps(outcome) if isinstance(outcome, AperiodicAttractor) else None

    scales = grown_scales(finder.propagator, finder.scales, z)
    propagator = finder.propagator.adjusted(scales, finder.settings.max_steps)
    period = item.period
    if not system.is_autonomous_flow:
        forcing_period = propagator.traits.period
        period = max(round((period or 0) / forcing_period), 1) * forcing_period
        if best:
            # A forced orbit's guess belongs to t = 0.
            ends, _ = propagator.advance(guess[None], best * period / len(z), period)
            guess = ends[0]

    refinement = Refinement(scales=finder.scales, resolution=finder.resolution, is_known=lambda mesh: False)
    return refinement.of(propagator, guess, period)
