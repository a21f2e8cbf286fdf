"""The regions and members that a model suggests for itself, through its `box` and its `plane`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dynsim.core.checks import interval
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.model import Model, Ranges, require_model
from dynsim.core.system import System, is_offset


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
        ranges = known_ranges(model)
        if not isinstance(box, Mapping | None):
            raise DynsimError(f'`box` must be a dict of ranges, such as {{"{model.states[0]}": (0, 1)}}.')
        for name, limits in (box or {}).items():
            if name not in model.states:
                raise no_such(system.owner, "state", name, model.states)
            ranges[name] = interval(limits, f"The box of '{name}'")
            if name in model.positive and ranges[name][1] <= 0:
                raise DynsimError(f"The box of the positive state '{name}' holds no positive value. Move it up.")
        if missing := [name for name in model.states if name not in ranges]:
            raise DynsimError(
                f"{system.owner} has no `box` for {', '.join(missing)}, so there is nowhere to search. Give a "
                f'range, as in box={{"{missing[0]}": (0, 1)}} or on the command line --box {missing[0]}=0:1.'
            )
        low, high = (np.array([ranges[name][end] for name in model.states]) for end in (0, 1))
        floor = np.maximum(low, np.where(system.logarithmic, 0, -np.inf))
        turns = np.array(system.turns)
        return cls(system=system, low=floor, high=np.where(turns > 0, np.minimum(high, low + turns), high))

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
        return dict(zip(self.system.states, zip(self.low.tolist(), self.high.tolist(), strict=True), strict=True))

    def attributes(self) -> dict[str, str | float]:
        return {"box": json.dumps(self.ranges(), ensure_ascii=False)}

    def wrapped(self, y: np.ndarray) -> np.ndarray:
        """States with each angle in the turn that starts at the region's low end, or within rounding of it."""
        turns = np.array(self.system.turns)
        return y - turns * np.floor((y - self.low) / np.where(turns > 0, turns, np.inf) + 1e-9)

    def distance(self, y: np.ndarray) -> np.ndarray:
        """How far outside the states lie, in widths."""
        shares = (self.wrapped(y) - self.low) / self.widths
        return np.maximum(np.maximum(-shares, shares - 1), 0).max(axis=-1)

    def scattered(self, count: int, seed: int) -> np.ndarray:
        """Quasi-random states. Every fourth has small values, spread over twelve decades, where a range holds 0."""
        from scipy.stats import qmc  # slow to import, and only searches need it

        shares = qmc.Sobol(self.system.size, rng=seed).random_base2((count - 1).bit_length())[:count]
        y = self.low + shares * self.widths
        generator = np.random.default_rng(seed)
        small = (generator.random((count, 1)) < 0.25) & (self.low <= 0) & (self.high >= 0)
        return np.where(small, y * 10 ** np.minimum(generator.uniform(-12, 6, y.shape), 0), y)


def search_box(model: Model) -> dict[str, tuple[float, float]]:
    """The range of every state: its box, or for an angle one turn."""
    box = known_ranges(model)
    if missing := [name for name in model.states if name not in box]:
        raise DynsimError(
            f"Model '{model.name}' has no `box` for {', '.join(missing)}, so there is nowhere to search. Pass "
            f'members, such as ds.sample({{"{missing[0]}": (0, 1), ...}}, n=1000), or give the model a box.'
        )
    return box


def known_ranges(model: Model) -> dict[str, tuple[float, float]]:
    return {name: (0.0, turn) for name, turn in model.wrap.items()} | dict(model.box)


def range_values(model: Model, name: str, limits: tuple[float, float], size: int) -> np.ndarray:
    """`size` evenly spaced values across a range of the model's own."""
    low, high = limits
    # A population of exactly 0 stays there, which says nothing about the cells beside it.
    return np.linspace(high / (2 * size) if name in model.positive and low == 0 else low, high, size)


def trial_ranges(model: Model) -> np.ndarray:
    """The low and the high ends of where to try a model's function, which may have no box."""
    return np.array([model.box.get(name, (0.1, 1.0)) for name in model.states]).T
