"""The parameters that an analysis varies."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.checks import interval, real_array
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.model import Model, require_model

_DECADES = 100
"""A positive range whose ends are this far apart, as a ratio, is followed in the parameter's logarithm."""


class Entry(NamedTuple):
    """A scalar parameter, or one entry of an array parameter."""

    name: str
    place: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, label: object) -> "Entry":
        """The entry that `label` names, as in "K" or "A[0,1]"."""
        owner, params = f"Model '{require_model(model).name}'", model.params
        indexed = re.fullmatch(r"(.+)\[(\d+(?:, *\d+)*)\]", str(label)) if str(label) not in params else None
        name, place = (indexed[1], tuple(map(int, indexed[2].split(",")))) if indexed else (str(label), ())
        if name not in params:
            raise DynsimError(no_such(owner, "parameter", label, params))
        shape = np.shape(params[name])
        if len(place) != len(shape) or any(index >= length for index, length in zip(place, shape, strict=True)):
            example = f"{name}[{','.join('0' * len(shape))}]" if shape else name
            raise DynsimError(f"Parameter '{name}' has shape {shape}. Name one number of it, as in '{example}'.")
        return cls(name, place)

    def read(self, params: Mapping[str, object]) -> float:
        return float(np.asarray(params[self.name])[self.place])


def assigned(params: Mapping[str, object], entries: Sequence[Entry], values: Iterable[float]) -> dict[str, np.ndarray]:
    """Copies of the parameters, with the entries set to the values."""
    changed = {name: np.array(value, float) for name, value in params.items()}
    for entry, value in zip(entries, values, strict=True):
        changed[entry.name][entry.place] = value
    return changed


def checked_values(label: str, values: object) -> np.ndarray:
    """The values at which a parameter is to be examined."""
    array = real_array(values, f"The values of '{label}'")
    if array.ndim != 1 or not array.size or (isinstance(values, tuple) and len(array) == 2):
        raise DynsimError(
            f"Give a list of values for '{label}', such as np.linspace(0, 1, 100), and not a range or one number."
        )
    return array.copy()


class Knob(NamedTuple):
    """A parameter with its range. Continuation works in its coordinate: the value, or the value's logarithm."""

    label: str
    entry: Entry
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, label: str, limits: object) -> "Knob":
        return cls(label, Entry.of(model, label), *interval(limits, f"The range of '{label}'"))

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _DECADES * self.low

    @property
    def limits(self) -> tuple[float, float]:
        return self.coordinate(self.low), self.coordinate(self.high)

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.is_logarithmic else value

    def value(self, coordinate: float) -> float:
        """Within rounding of an end of the range, the end itself."""
        low, high = self.limits
        for end, limit in ((self.low, low), (self.high, high)):
            if abs(coordinate - limit) < 1e-14 * (high - low):
                return end
        return math.exp(min(coordinate, 700)) if self.is_logarithmic else float(coordinate)
