"""The equations that a method advances, the values that they are given, and the error allowed in them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from dynsim.core.params import State, Time
from dynsim.core.system import Field, ParamValues, System
from dynsim.engine.branchless import greater, lesser

_UNDERFLOW_POWER = 0.5
"""No tolerance is below this power of the smallest float, so that its square does not underflow."""
_ORIGIN_ROUNDING = 2
"""The error that a state near its origin cannot avoid, in units of the origin's last digit."""


class Shared(NamedTuple):
    """What is the same for all members, in float64. The fields mean what they do in `Settings` and `Task`."""

    params: PyTree
    rtol: ArrayLike
    atol: ArrayLike
    atol_is_default: ArrayLike
    origin: ArrayLike
    max_steps: ArrayLike
    max_dt: ArrayLike
    """The longest step. Fixed steps have this length."""
    observed: PyTree


class Context(NamedTuple):
    """The values, all of them arguments of the compiled code, that one member is integrated with."""

    params: ParamValues
    rtol: Array
    atol: State
    origin: State
    """What the sizes that `rtol` applies to are measured from."""
    observed: PyTree
    """The observer's arguments, such as times or traps."""
    constants: PyTree
    """What the equations were given for this member, beside its parameters."""


class AtolScale(NamedTuple):
    """What the default `atol` is a share of, so that it does not depend on the states' units."""

    reached: State
    """The largest size that each state has had so far, up to the `limit`."""
    limit: Array


@dataclass(frozen=True)
class Equations:
    """A system's own equations. Subclasses append further ones, such as the variational equations."""

    system: System

    def begin(self, t: Time, z: State, context: Context) -> State:
        """Everything that is integrated, at the start, from what the member came with."""
        return z

    def field(self, start: State, context: Context) -> Field:
        """The rate of change, or a map's next value, during a step from `start`."""
        return self.system.field(start, context.params)

    def tolerance(self, before: State, after: State, context: Context) -> State:
        """The error allowed in each coordinate. Neither a logarithm nor an angle earns more by being large.

        Args:
            before: The start of a step.
            after: Its end.
            context: The member's `rtol`, `atol` and origin.
        """
        system = self.system
        # An origin only ever tightens the tolerance, since a state may leave it for 0.
        from_origin = greater(jnp.abs(after - context.origin), jnp.abs(before - context.origin))
        size = lesser(greater(jnp.abs(after), jnp.abs(before)), from_origin)

        limits = jnp.finfo(size.dtype)
        rounding = limits.tiny**_UNDERFLOW_POWER + _ORIGIN_ROUNDING * limits.eps * jnp.abs(context.origin)
        atol = jnp.where(np.array(system.relative), 0, context.atol) if any(system.relative) else context.atol
        of_plain_states = atol + rounding + context.rtol * size
        if system.plain.all():
            return of_plain_states

        natural_scales = system.scales(np.ones(system.size)).astype(size.dtype)
        return jnp.where(~system.plain, context.rtol * natural_scales, of_plain_states)

    def sizes(self, z: State, origin: State) -> State:
        """The plain states' distances from the origin, and 0 for the others."""
        plain = self.system.plain
        if not plain.any():
            return jnp.zeros(len(plain), z.dtype)
        return jnp.where(plain, jnp.abs(z[: len(plain)] - origin), 0)

    def first_scales(self, start: State, origin: State, constants: PyTree) -> AtolScale:
        """The scales of the default `atol`. Their limit is the start's largest size, or 1 if that is 0 or above 1.

        Args:
            start: The member's coordinates.
            origin: What their sizes are measured from.
            constants: What the equations were given for this member.
        """
        sizes = self.sizes(start, origin)
        largest = jnp.max(sizes)
        limit = jnp.where((largest > 0) & (largest < 1), largest, 1)
        return AtolScale(reached=jnp.minimum(sizes, limit), limit=limit)
