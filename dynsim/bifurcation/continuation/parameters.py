"""The parameters along which a branch is continued."""

import math
from typing import NamedTuple

from dynsim.core.checks import interval
from dynsim.core.entries import ParameterEntry
from dynsim.core.model import Model

_LOGARITHMIC_RATIO = 100
"""A positive range whose ends have this ratio is followed in the logarithm, lest a step span its lower decades."""
_END_ROUNDING = 1e-14
"""A coordinate this near to an end, as a share of the range, differs from it only by rounding."""
_LARGEST_EXPONENT = 700
"""Beyond about 709 the exponential overflows, and a wild Newton iterate must not raise."""


class ContinuationParameter(NamedTuple):
    """A parameter with its range. Continuation works in its coordinate: the value, or the value's logarithm."""

    label: str
    entry: ParameterEntry
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, label: str, limits: object) -> "ContinuationParameter":
        entry = ParameterEntry.of(model, label)
        low, high = interval(limits, f"The range of '{label}'")
        return cls(label=label, entry=entry, low=low, high=high)

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _LOGARITHMIC_RATIO * self.low

    @property
    def limits(self) -> tuple[float, float]:
        """The coordinates of the range's ends."""
        return self.coordinate(self.low), self.coordinate(self.high)

    def contains(self, value: float) -> bool:
        return self.low <= value <= self.high

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.is_logarithmic else value

    def value(self, coordinate: float) -> float:
        """Within rounding of an end of the range, the end itself."""
        lowest, highest = self.limits
        rounding = _END_ROUNDING * (highest - lowest)
        if abs(coordinate - lowest) < rounding:
            return self.low
        if abs(coordinate - highest) < rounding:
            return self.high
        return math.exp(min(coordinate, _LARGEST_EXPONENT)) if self.is_logarithmic else float(coordinate)
