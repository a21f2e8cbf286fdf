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
        """The value there."""
        return self.constant + fraction * (self.linear + fraction * (self.quadratic + fraction * self.cubic))

    def slope(self, fraction: AnyArray) -> AnyArray:
        """The derivative there, per whole step."""
        return self.linear + fraction * (2 * self.quadratic + 3 * fraction * self.cubic)


def hermite(start: AnyArray, change: AnyArray, first_slope: AnyArray, last_slope: AnyArray) -> Cubic[AnyArray]:
    """The cubic with given values and slopes at the ends of a step.

    Args:
        start: The value at the start.
        change: The value at the end, less that.
        first_slope: The rate of change at the start, per whole step.
        last_slope: The same at the end.
    """
    return Cubic(
        constant=start,
        linear=first_slope,
        quadratic=3 * change - 2 * first_slope - last_slope,
        cubic=first_slope + last_slope - 2 * change,
    )


def error_shape(fraction: Array | float) -> Array | float:
    """How the cubic's error varies along the step, relative to its peak in the middle."""
    return 16 * (fraction * (1 - fraction)) ** 2


def interpolation_error_bound(cubic: Cubic[Array], fraction: Array) -> Array:
    """A generous bound on the cubic's error: its departure from a straight line, which is of lower order."""
    return error_shape(fraction) * (abs(cubic.quadratic) + abs(cubic.cubic))
