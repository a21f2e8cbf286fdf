"""The basin of any state, asked many times over."""

from typing import Self

import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.members import points
from dynsim.core.messages import Message, call_of
from dynsim.core.model import Model, require_model
from dynsim.core.status import Status
from dynsim.engine.settings import Options
from dynsim.multistability.basins.audit import label_and_audit
from dynsim.multistability.basins.capture import NO_LABEL
from dynsim.multistability.basins.known import Given, require_states
from dynsim.multistability.basins.labelling import BasinLabeller, source_of_states
from dynsim.multistability.basins.preparation import labeller_for, labelling_settings
from dynsim.runs.provenance import Attributes, provenance

UNKNOWN = NO_LABEL
"""The basin of a state that is undecided, or that the solver fails on."""
ESCAPE = -2
"""The basin of infinity."""
_FRUITLESS_SEARCHES = 2
"""Searches for attractors stop after so many have left states undecided. They are costly, and would end so again."""
_SECOND_TRY = 4
"""From then on, undecided states get one more run, of this multiple of the steps."""


class BasinMapper:
    """Labels batches of states with their basins, and learns attractors and step budgets from each for the next.

    A basin is an index into `finder.attractors`, `ESCAPE` or `UNKNOWN`.

    Args:
        labeller: Has the finder and the settings, and whatever has been learnt so far.
    """

    def __init__(self, labeller: BasinLabeller) -> None:
        self.finder = labeller.finder
        self.settings = labeller.settings
        self.system = labeller.finder.system
        self.propagator = labeller.finder.propagator
        self._latest = labeller
        self._fruitless_searches = 0
        self._has_audited = False

    @classmethod
    def around(cls, verb: str, model: Model, given: list[Given], options: Options, rtol: float | None = None) -> Self:
        """For the neighbourhood of some attractors.

        Args:
            verb: The public function, for messages.
            model: As the user gave it.
            given: The attractors, whose basins get the first numbers.
            options: As the user gave them.
            rtol: The verb's own default, if it has one.
        """
        if not given:
            raise DynsimError(
                call_of(verb) + " needs attractors, and there are none.",
                remedy=Message("Look for them with ", call_of("attractors"), "."),
            )
        require_states(require_model(model), given)
        states = np.vstack([item.points for item in given])
        ensemble = Ensemble(model, points(dict(zip(model.states, states.T, strict=True))))
        settings = labelling_settings(verb, ensemble, options, rtol=rtol)
        return cls(labeller_for(ensemble, settings, given))

    def label(self, z: np.ndarray) -> np.ndarray:
        """Find the basins of coordinates at t = 0, which lie along the last axis of `z`."""
        rows = z.reshape(-1, self.system.size)
        labeller = self._latest.followed_by(len(rows), source_of_states(rows), shares_finder=True)
        undecided = labeller.capture(np.arange(len(rows)), labeller.step_budget)

        may_search = self._fruitless_searches < _FRUITLESS_SEARCHES
        if not self._has_audited or (undecided.size and may_search):
            label_and_audit(labeller)
            self._has_audited = True
            if labeller.waiting().size:
                self._fruitless_searches += 1
        elif undecided.size:
            labeller.capture(undecided, int(min(_SECOND_TRY * labeller.step_budget, self.settings.max_steps)))

        self._latest = labeller
        return basins_in(labeller).reshape(z.shape[:-1])

    def attributes(self, verb: str) -> Attributes:
        """Those of the verb's result."""
        return provenance(verb, self.propagator.model, self.settings, self._latest.choice)


def basins_in(labeller: BasinLabeller) -> np.ndarray:
    """The basin of each of its members."""
    return np.where(labeller.status == Status.DIVERGED, ESCAPE, labeller.labels)


def between(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """`count` states from each of `first` to `second`, ends included, along a new last but one axis.

    An even count leaves out the middle, where a symmetry may put the boundary itself.
    """
    return first[..., None, :] + np.linspace(0, 1, count)[:, None] * (second - first)[..., None, :]
