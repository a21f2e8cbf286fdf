"""A step, as the controller and the observers see it."""

from typing import NamedTuple

from jax import Array

from dynsim.core.params import State
from dynsim.engine.methods.base import Point
from dynsim.numerics.roots import PlaneCrossing, plane_crossing


class Step(NamedTuple):
    """A step from one point to the next. An observer may take it for accepted."""

    before: Point
    after: Point
    probes: list[tuple[float, State]]
    """Rough states inside the step, each with its fraction of the step. The most central comes first."""
    tolerance: State
    """The error allowed in each coordinate."""
    landed: Array
    """Whether it ended exactly at the observer's target."""

    @property
    def length(self) -> Array:
        """The time that it took, in the states' precision."""
        return (self.after.t - self.before.t).astype(self.after.z.dtype)

    def plane_crossing(self, offset: State, normal: State, *, iterations: int) -> PlaneCrossing:
        """Where the step meets a plane, if its ends lie on opposite sides.

        Args:
            offset: The step's end, measured from a point of the plane.
            normal: The plane's normal, of any length.
            iterations: Newton steps on the interpolant.
        """
        h = self.length
        return plane_crossing(
            offset=offset,
            change=self.after.z - self.before.z,
            first_slope=h * self.before.slope,
            last_slope=h * self.after.slope,
            normal=normal,
            iterations=iterations,
        )
