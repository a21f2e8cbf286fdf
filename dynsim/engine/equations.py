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
    observed: PyTree
    """What the observer was given, such as times or traps."""
    constants: PyTree
    """What the equations were given for this member, beside its parameters."""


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
        size = greater(jnp.abs(after), jnp.abs(before))
        limits = jnp.finfo(size.dtype)
        plain = context.atol + limits.tiny**0.5 + context.rtol * size
        fixed = ~self.system.plain
        units = self.system.units(np.ones(self.system.size)).astype(size.dtype)
        return jnp.where(fixed, context.rtol * units, plain) if fixed.any() else plain

    def default_atol_factor(self, start: State, constants: PyTree) -> Array:
        """What shrinks the default `atol` for a start that is small throughout, so that its units do not matter."""
        size = jnp.max(jnp.where(self.system.plain, jnp.abs(start[: self.system.size]), 0))
        return jnp.where((size > 0) & (size < 1), size, 1)


def greater(first: Array, second: ArrayLike) -> Array:
    """One instruction, where `jnp.maximum` takes three to pass on a NaN in `second` too."""
    return jnp.where(first < second, second, first)


def lesser(first: Array, second: ArrayLike) -> Array:
    return jnp.where(first > second, second, first)
