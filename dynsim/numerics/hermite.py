"""The cubic through the ends of a step and their slopes."""

from dataclasses import dataclass
from typing import Generic

from jax import Array

from dynsim.numerics.arrays import AnyArray


@dataclass(frozen=True)
class Cubic(Generic[AnyArray]):
    """A cubic in the fraction of the step, by its coefficients."""

    constant: AnyArray
    linear: AnyArray
    quadratic: AnyArray
    cubic: AnyArray

    def at(self, fraction: AnyArray | float) -> AnyArray:
        return self.constant + fraction * (self.linear + fraction * (self.quadratic + fraction * self.cubic))

    def slope(self, fraction: AnyArray) -> AnyArray:
        return self.linear + fraction * (2 * self.quadratic + 3 * fraction * self.cubic)


def hermite(start: AnyArray, change: AnyArray, first_slope: AnyArray, last_slope: AnyArray) -> Cubic[AnyArray]:
    """The cubic from `start` to `start + change`. The slopes are per whole step."""
    return Cubic(
        constant=start,
        linear=first_slope,
        quadratic=3 * change - 2 * first_slope - last_slope,
        cubic=first_slope + last_slope - 2 * change,
    )


def error_shape(fraction: Array | float) -> Array | float:
    """How the cubic's error varies along the step, relative to its peak in the middle."""
    return 16 * (fraction * (1 - fraction)) ** 2
