"""The parameters along which a branch is continued."""

import math
from typing import NamedTuple

from dynsim.core.checks import interval
from dynsim.core.entries import ParameterEntry
from dynsim.core.model import Model

_DECADES = 100
"""A positive range whose ends are this far apart, as a ratio, is followed in the parameter's logarithm."""


class ContinuationParameter(NamedTuple):
    """A parameter with its range. Continuation works in its coordinate: the value, or the value's logarithm."""

    label: str
    entry: ParameterEntry
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, label: str, limits: object) -> "ContinuationParameter":
        return cls(label, ParameterEntry.of(model, label), *interval(limits, f"The range of '{label}'"))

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
