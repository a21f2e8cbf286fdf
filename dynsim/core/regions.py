"""The regions and members that a model suggests for itself, through its `box` and its `plane`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dynsim.core.checks import interval
from dynsim.core.declarations import Ranges
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.messages import option
from dynsim.core.model import Model, require_model
from dynsim.core.state_space import is_offset
from dynsim.core.system import System

_TURN_ROUNDING = 1e-9
"""An angle that is less than this share of a turn below the low end is there by rounding, and is not sent round."""
_SMALL_SHARE = 0.25
"""The share of scattered states that get small values. An even spread would miss what happens close to 0."""
_SMALL_DECADES = (-12, 6)
"""Their coordinates shrink by a power of ten drawn from this range. The third of the draws above 0 shrink nothing."""
_TRIAL_RANGE = (0.1, 1.0)
"""Where to try a state that has no box: clear of 0, so that quotients, roots and logarithms are finite."""


@dataclass(frozen=True, eq=False)
class Region:
    """A box of states in ordinary values. An angle's range covers a turn at most."""

    system: System
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: Model, box: Ranges | None) -> "Region":
        """The model's own box, with the ranges in `box` in place of its own."""
        system = System.of(require_model(model))
        ranges = known_ranges(model) | _checked_box(model, box)
        missing = [name for name in model.states if name not in ranges]
        if missing:
            name = missing[0]
            remedy = f'Give a range, as in box={{"{name}": (0, 1)}} or on the command line --box {name}=0:1.'
            raise _nowhere_to_search(model, missing, remedy)

        low = np.array([ranges[name][0] for name in model.states])
        high = np.array([ranges[name][1] for name in model.states])
        turns = np.array(system.turns)
        return cls(
            system=system,
            low=np.maximum(low, np.where(system.logarithmic, 0, -np.inf)),
            high=np.where(turns > 0, np.minimum(high, low + turns), high),
        )

    @property
    def widths(self) -> np.ndarray:
        return self.high - self.low

    @property
    def origin(self) -> np.ndarray:
        """What sizes are measured from: 0, unless the region lies far from there."""
        return np.where(self.system.plain & is_offset(self.low, self.high), (self.low + self.high) / 2, 0)

    @property
    def reaches_zero(self) -> np.ndarray:
        """Which populations may be missing here."""
        return np.array(self.system.logarithmic) & (self.low == 0)

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The pair (low, high) of each state."""
        pairs = zip(self.low.tolist(), self.high.tolist(), strict=True)
        return dict(zip(self.system.states, pairs, strict=True))

    def attributes(self) -> dict[str, str | float]:
        """What a result records of the region."""
        return {"box": json.dumps(self.ranges(), ensure_ascii=False)}

    def wrapped(self, y: np.ndarray) -> np.ndarray:
        """States with each angle in the turn that starts at the region's low end, or within rounding of it."""
        turns = np.array(self.system.turns)
        whole_turns = np.floor((y - self.low) / np.where(turns > 0, turns, np.inf) + _TURN_ROUNDING)
        return y - turns * whole_turns

    def distance(self, y: np.ndarray) -> np.ndarray:
        """How far outside the states lie, in widths."""
        shares = (self.wrapped(y) - self.low) / self.widths
        return np.maximum(np.maximum(-shares, shares - 1), 0).max(axis=-1)

    def scattered(self, count: int, seed: int) -> np.ndarray:
        """Quasi-random states. Some have small values, spread over many decades, where a range holds 0."""
        from scipy.stats import qmc  # slow to import, and only searches need it

        shares = qmc.Sobol(self.system.size, rng=seed).random_base2((count - 1).bit_length())[:count]
        y = self.low + shares * self.widths

        generator = np.random.default_rng(seed)
        is_small = generator.random((count, 1)) < _SMALL_SHARE
        holds_zero = (self.low <= 0) & (self.high >= 0)
        decades = np.minimum(generator.uniform(*_SMALL_DECADES, y.shape), 0)
        return np.where(is_small & holds_zero, y * 10**decades, y)


def search_box(model: Model) -> dict[str, tuple[float, float]]:
    """The range of every state: its box, or for an angle one turn. A model that lacks one is refused."""
    box = known_ranges(model)
    missing = [name for name in model.states if name not in box]
    if missing:
        remedy = f'Pass members, such as ds.sample({{"{missing[0]}": (0, 1), ...}}, n=1000), or give the model a box.'
        raise _nowhere_to_search(model, missing, remedy)
    return box


def known_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """The ranges of the states that have a box or are angles."""
    return {name: (0.0, turn) for name, turn in model.wrap.items()} | dict(model.box)


def range_values(model: Model, name: str, limits: tuple[float, float], size: int) -> np.ndarray:
    """`size` evenly spaced values across a range of the model's own."""
    low, high = limits
    if name in model.positive and low == 0:
        # A population of exactly 0 stays there, which says nothing about the cells beside it.
        low = high / (2 * size)
    return np.linspace(low, high, size)


def trial_ranges(model: Model) -> np.ndarray:
    """The low and the high ends of where to try a model's function, which may have no box."""
    return np.array([model.box.get(name, _TRIAL_RANGE) for name in model.states]).T


def _checked_box(model: Model, box: Ranges | None) -> dict[str, tuple[float, float]]:
    if box is None:
        return {}
    if not isinstance(box, Mapping):
        raise DynsimError(option("box") + f' must be a dict of ranges, such as {{"{model.states[0]}": (0, 1)}}.')

    ranges = {}
    for name, limits in box.items():
        if name not in model.states:
            raise no_such(f"Model '{model.name}'", "state", name, model.states)
        low, high = interval(limits, f"The box of '{name}'")
        if name in model.positive and high <= 0:
            raise DynsimError(f"The box of the positive state '{name}' holds no positive value.", remedy="Move it up.")
        ranges[name] = (low, high)
    return ranges


def _nowhere_to_search(model: Model, missing: list[str], remedy: str) -> DynsimError:
    return DynsimError(
        f"Model '{model.name}' has no `box` for {', '.join(missing)}, so there is nowhere to search.", remedy=remedy
    )
