"""Where any state ends, asked many times over."""

from typing import Self

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.members import points
from dynsim.core.model import Model, require_model
from dynsim.core.status import Status
from dynsim.engine.settings import Options
from dynsim.multistability.basins.known import Given, require_states
from dynsim.multistability.basins.labelling import BasinLabeller
from dynsim.multistability.basins.preparation import survey_settings, whole_survey
from dynsim.runs.provenance import Attributes, provenance

UNKNOWN, ESCAPE = -1, -2
_FRUITLESS_SEARCHES = 2


class BasinMapper:
    """A fate is an index into `finder.finds`, `ESCAPE` or `UNKNOWN`. Attractors are added as they turn up."""

    def __init__(self, labeller: BasinLabeller) -> None:
        self.finder = labeller.finder
        self.settings = labeller.settings
        self.system = labeller.finder.system
        self._last = labeller
        self._fruitless = 0
        self._audited = False

    @classmethod
    def around(cls, verb: str, model: Model, given: list[Given], options: Options, rtol: float | None = None) -> Self:
        """For the neighbourhood of some attractors, which get the first numbers."""
        if not given:
            raise DynsimError(f"ds.{verb} needs attractors, and there are none. Look for them with ds.attractors.")
        require_states(require_model(model), given)
        members = points(dict(zip(model.states, np.vstack([item.points for item in given]).T, strict=True)))
        ensemble = Ensemble(model, members)
        return cls(whole_survey(ensemble, survey_settings(verb, ensemble, options, rtol=rtol), given))

    def of(self, z: np.ndarray) -> np.ndarray:
        """The fates of coordinates at t = 0, along the last axis of `z`."""
        rows = z.reshape(-1, self.system.size)
        labeller = BasinLabeller.of_states(self.finder, rows)
        labeller.settings = self.settings.without_progress()
        labeller.needed = self._last.needed
        labeller.visits = self._last.visits
        labeller.choice = self._last.choice
        left = labeller.capture(np.arange(len(rows)), labeller.needed)
        # A search that ends without an attractor is costly, and would end so again.
        if not self._audited or (left.size and self._fruitless < _FRUITLESS_SEARCHES):
            labeller.run()
            self._fruitless += (labeller.status == Status.UNDECIDED).any()
        elif left.size:
            labeller.capture(left, int(min(4 * labeller.needed, self.settings.max_steps)))
        self._last = labeller
        self._audited = True
        return fates_in(labeller).reshape(z.shape[:-1])

    def attributes(self, verb: str) -> Attributes:
        return provenance(verb, self.finder.propagator.model, self.settings, self._last.choice)


def fates_in(labeller: BasinLabeller) -> np.ndarray:
    return np.where(labeller.status == Status.DIVERGED, ESCAPE, labeller.labels)


def between(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """`count` states from each of `first` to `second`, ends included, along a new last but one axis.

    An even count leaves out the middle, where a symmetry may put the boundary itself.
    """
    return first[..., None, :] + np.linspace(0, 1, count)[:, None] * (second - first)[..., None, :]
