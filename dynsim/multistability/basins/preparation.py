"""What comes before an ensemble is labelled: its checks, units and settings."""

import numpy as np

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.members import sample
from dynsim.core.messages import Message, call_of, either
from dynsim.core.model import Model, require_model
from dynsim.core.regions import search_box
from dynsim.core.room import require_memory_or_store
from dynsim.engine.settings import Options, Settings
from dynsim.engine.sources import EnsembleSource
from dynsim.multistability.basins.known import Given, adopt
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.stability.variational.scales import lengths_of_starts

_DEFAULT_MAX_STEPS = 2**17
"""Three fourfold rises above the pilots' first budget. Only members that reach no trap take so many."""
_DEFAULT_STARTS = 4096
"""If the user gives no members. They are likely to meet any basin that fills a thousandth of the box."""
_SAMPLE = 1024
"""The starts from which the states' sizes are taken, so that a large ensemble is not generated for that."""
_BYTES_PER_MEMBER = 24.0
"""While members are labelled: a label, a status, and the arrays of indices that pick the waiting ones."""


def members_or_default(model: Model, members: MembersLike | None) -> MembersLike:
    """Without `members`, a sample of the model's box."""
    if members is not None:
        return members
    return sample(search_box(require_model(model)), n=_DEFAULT_STARTS)


def labelling_settings(
    verb: str, ensemble: Ensemble, options: Options, *, rtol: float | None = None, known: type = Options
) -> Settings:
    """The checked options, with the `atol` that the user gave, or none. `finder_for` supplies the default.

    Args:
        verb: The public function, for messages.
        ensemble: Its members, which must share their parameters.
        options: As the user gave them.
        rtol: The verb's own default, if it has one.
        known: The set of options that the verb takes.
    """
    settings = Settings.of(verb, ensemble.system, options, max_steps=_DEFAULT_MAX_STEPS, rtol=rtol, known=known)
    for name in ensemble.varying_params:
        raise DynsimError(
            f"Attractors belong to one set of parameters, but '{name}' varies between the members.",
            remedy=Message(
                either(python="Call ", shell="Run "),
                call_of(verb),
                " once for each value, with ",
                either(python=f"model.with_params({name}=...)", shell=f"--set {name}=..."),
                ", or use ",
                call_of("scan"),
                ".",
            ),
        )
    return settings


def recorded_settings(ensemble: Ensemble, settings: Settings) -> Settings:
    """The settings as a store records them, with a default `atol` that needs no run to find."""
    return settings.with_scales(ensemble.system.scales(_largest_sizes(ensemble)))


def finder_for(ensemble: Ensemble, settings: Settings, given: list[Given]) -> AttractorFinder:
    """A finder in the units of the ensemble's starts, whose first attractors are the `given` ones."""
    ensemble.check_starts()
    members = EnsembleSource(ensemble, ensemble.some(_SAMPLE)).members()
    origin, scales = lengths_of_starts(ensemble.model, settings, ensemble.shared_params, members)
    settings = settings.with_origin(origin).with_scales(scales)
    sizes = _largest_sizes(ensemble)
    population_sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    finder = AttractorFinder(ensemble.model, settings, scales, population_sizes)
    adopt(finder, given)
    return finder


def require_memory_for_labels(ensemble: Ensemble) -> None:
    """Refuse an ensemble that is too large to label in one piece."""
    require_memory_or_store(ensemble.count * _BYTES_PER_MEMBER + ensemble.coordinate_bytes, "Use fewer members")


def labeller_for(ensemble: Ensemble, settings: Settings, given: list[Given]) -> BasinLabeller:
    """A labeller of all members at once, which has not run yet. The `given` attractors get the first labels."""
    require_memory_for_labels(ensemble)
    finder = finder_for(ensemble, settings, given)
    return BasinLabeller(finder, ensemble.count, lambda indices: EnsembleSource(ensemble, indices))


def _largest_sizes(ensemble: Ensemble) -> np.ndarray:
    """Of each state, among the starts and in the box."""
    starts, _ = ensemble.take(ensemble.some(_SAMPLE))
    in_box = [np.abs(ensemble.model.box.get(name, 0.0)).max() for name in ensemble.system.states]
    return np.maximum(np.abs(starts).max(axis=0), in_box)
