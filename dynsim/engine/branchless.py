"""Choices between traced values. Members share vector instructions, so both sides of a choice are computed."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree


def greater(first: Array, second: ArrayLike) -> Array:
    """One instruction, where `jnp.maximum` takes three to pass on a NaN in `second` too."""
    return jnp.where(first < second, second, first)


def lesser(first: Array, second: ArrayLike) -> Array:
    """The same for `jnp.minimum`."""
    return jnp.where(first > second, second, first)


def choose(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    """`chosen` if the condition holds and otherwise `other`, in the types of `other`."""
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old).astype(old.dtype), chosen, other)
