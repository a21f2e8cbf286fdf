"""The equations that a stepper advances, and the error allowed in them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from dynsim.core.params import State, Time
from dynsim.core.system import Field, ParamValues, System


class Context(NamedTuple):
    """The values, all of them arguments of the compiled code, that one member is integrated with."""

    params: ParamValues
    rtol: Array
    atol: State
    origin: State
    """What the sizes that `rtol` applies to are measured from."""
    observed: PyTree
    """What the observer was given, such as times or traps."""
    constants: PyTree
    """What the equations were given for this member, beside its parameters."""


class AtolScale(NamedTuple):
    """What the default `atol` is a share of, so that it does not depend on the states' units."""

    reached: State
    """The largest size that each state has had so far, up to the `limit`."""
    limit: Array


NOISE = 16
"""The rounding error that the other states may put into one, in units of their last digit."""


@dataclass(frozen=True)
class Equations:
    """A system's own equations. Subclasses append further ones, such as the variational equations."""

    system: System

    def begin(self, t: Time, z: State, context: Context) -> State:
        """Everything that is integrated, at the start, from what the member came with."""
        return z

    def field(self, start: State, context: Context) -> Field:
        return self.system.field(start, context.params)

    def tolerance(self, before: State, after: State, context: Context) -> State:
        """The error allowed in each coordinate. Neither a logarithm nor an angle earns more by being large."""
        # An origin only ever tightens the tolerance, since a state may leave it for 0.
        shifted = greater(jnp.abs(after - context.origin), jnp.abs(before - context.origin))
        size = lesser(greater(jnp.abs(after), jnp.abs(before)), shifted)
        limits = jnp.finfo(size.dtype)
        rounding = limits.tiny**0.5 + 2 * limits.eps * jnp.abs(context.origin)
        atol = jnp.where(np.array(self.system.relative), 0, context.atol) if any(self.system.relative) else context.atol
        plain = atol + rounding + context.rtol * size
        fixed = ~self.system.plain
        scales = self.system.scales(np.ones(self.system.size)).astype(size.dtype)
        return jnp.where(fixed, context.rtol * scales, plain) if fixed.any() else plain

    def sizes(self, z: State, origin: State) -> State:
        """Of the plain states, and 0 for the others."""
        plain = self.system.plain
        return jnp.where(plain, jnp.abs(z[: len(plain)] - origin), 0) if plain.any() else jnp.zeros(len(plain), z.dtype)

    def first_scales(self, start: State, origin: State, constants: PyTree) -> AtolScale:
        """For the default `atol`. Without a start's size to go by, the limit is 1."""
        sizes = self.sizes(start, origin)
        largest = jnp.max(sizes)
        limit = jnp.where((largest > 0) & (largest < 1), largest, 1)
        return AtolScale(jnp.minimum(sizes, limit), limit)


def greater(first: Array, second: ArrayLike) -> Array:
    """One instruction, where `jnp.maximum` takes three to pass on a NaN in `second` too."""
    return jnp.where(first < second, second, first)


def lesser(first: Array, second: ArrayLike) -> Array:
    return jnp.where(first > second, second, first)
