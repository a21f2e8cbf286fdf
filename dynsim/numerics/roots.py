"""Locating a crossing within a step, on the step's interpolant."""

from dataclasses import dataclass
from typing import Generic

from dynsim.numerics.arrays import AnyArray
from dynsim.numerics.hermite import Cubic, hermite


def root(cubic: Cubic[AnyArray], iterations: int) -> AnyArray:
    """Where in [0, 1] a cubic that changes sign there is zero, by Newton's method from the chord."""
    fraction = -cubic.constant / (cubic.linear + cubic.quadratic + cubic.cubic)
    where = fraction.__array_namespace__().where
    for _ in range(iterations):
        better = fraction - cubic.at(fraction) / cubic.slope(fraction)
        fraction = where((better >= 0) & (better <= 1), better, fraction)
    return fraction


@dataclass(frozen=True)
class PlaneCrossing(Generic[AnyArray]):
    """A step beside a plane. Heights are measured along the plane's normal, and rates are per whole step."""

    fraction: AnyArray
    """Of the step, at which it meets the plane. It means nothing unless the ends lie on opposite sides."""
    offset: AnyArray
    """The state there, measured from the plane's point."""
    end_height: AnyArray
    rise: AnyArray
    """The height gained in the step."""
    end_rate: AnyArray
    path: Cubic[AnyArray]
    """The interpolant, measured from the step's end."""

    @property
    def is_upward(self) -> AnyArray:
        """Whether the step begins below the plane, and ends on it or above."""
        return (self.end_height >= 0) & (self.end_height < self.rise)


def plane_crossing(
    *,
    offset: AnyArray,
    change: AnyArray,
    first_slope: AnyArray,
    last_slope: AnyArray,
    normal: AnyArray,
    iterations: int,
) -> PlaneCrossing[AnyArray]:
    """Where the cubic through a step's ends meets a plane. States lie along the first axis, and any steps after it.

    Args:
        offset: The step's end, measured from a point of the plane.
        change: The step's end less its start.
        first_slope: The rate of change at the start, per whole step.
        last_slope: The same at the end.
        normal: The plane's normal, of any length.
        iterations: Newton steps on the interpolant.
    """
    end_height = (normal * offset).sum(axis=0)
    rise = (normal * change).sum(axis=0)
    first_rate = (normal * first_slope).sum(axis=0)
    end_rate = (normal * last_slope).sum(axis=0)
    fraction = root(hermite(end_height - rise, rise, first_rate, end_rate), iterations)
    path = hermite(-change, change, first_slope, last_slope)
    return PlaneCrossing(
        fraction=fraction,
        offset=offset + path.at(fraction),
        end_height=end_height,
        rise=rise,
        end_rate=end_rate,
        path=path,
    )
