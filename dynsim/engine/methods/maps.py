"""Iterating a map, as a method."""

from dataclasses import dataclass

import jax.numpy as jnp

from dynsim.core.params import State, Time
from dynsim.core.system import Field, System
from dynsim.engine.methods.base import Method, Point, TrialStep


@dataclass(frozen=True)
class MapIteration(Method):
    """A map, whose steps have length 1 (or 0, for a member that is where it should be)."""

    system: System
    error_order: float = 1.0

    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep:
        state, appended = jnp.split(field(point.t, point.z), [self.system.size])
        z = jnp.where(h == 0, point.z, jnp.concatenate([self.system.wrapped(state), appended]))
        return TrialStep(z=z, slope=point.slope, error=jnp.zeros_like(z), probes=[])

    def first_point(self, field: Field, t: Time, z: State) -> Point:
        return Point(t=t, z=z, slope=jnp.zeros_like(z))

    def first_compensation(self, states: State) -> None:
        """An iterate is no sum of small changes."""

    def for_stages(self, field: Field) -> Field:
        """There is only one stage."""
        return field
