"""The members that a model suggests for itself, through its `box` and its `plane`."""

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model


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
