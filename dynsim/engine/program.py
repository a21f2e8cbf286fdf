"""A job traced once, as functions of flat float64 rows. Both engines compile from this form."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from dynsim.core.platforms import full_precision
from dynsim.engine.job import Job


@dataclass(frozen=True)
class RowLayout:
    """Where each array of a tree lies in a row."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree, *, batched: bool = False) -> "RowLayout":
        """The layout of a tree. Traced values keep their types, and values from the host become float64."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(np.shape(leaf)[batched:] for leaf in leaves)
        dtypes = tuple(np.dtype(leaf.dtype if isinstance(leaf, Array) else float) for leaf in leaves)
        return cls(tree=structure, shapes=shapes, dtypes=dtypes)

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, rows: Array | np.ndarray) -> PyTree:
        """The tree in one row, or the tree of batches in a matrix of rows."""
        leaves = []
        start = 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaves.append(rows[..., start:stop].reshape((*rows.shape[:-1], *shape)).astype(dtype, copy=False))
            start = stop
        return jax.tree.unflatten(self.tree, leaves)


def pack_traced(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(jnp.float64) for leaf in jax.tree.leaves(tree)])


def pack_rows(tree: PyTree, count: int) -> np.ndarray:
    """A tree of host arrays, with `count` members along their first axes, as a matrix."""
    return np.concatenate([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree)], axis=1, dtype=float)


class Program:
    """Three jaxprs of (row, shared).

    `start` turns a member into a carry, and `finish` a carry into results. `step` returns the next carry,
    whether the member is done, whether to write a record, and that record's slot followed by its values.
    """

    def __init__(self, job: Job, member: RowLayout, shared: RowLayout) -> None:
        def start(row: Array, common: Array) -> Array:
            carry = jax.tree.map(jnp.asarray, job.start(member.unpack(row), shared.unpack(common)))
            self.carry = RowLayout.of(carry)
            return pack_traced(carry)

        def step(row: Array, common: Array) -> tuple[Array, Array, Array, Array]:
            carry, sight = job.step(self.carry.unpack(row), shared.unpack(common))
            record = pack_traced((sight.slot, sight.record))
            self.record_width = len(record) - 1
            return pack_traced(carry), jnp.asarray(sight.done), jnp.asarray(sight.write), record

        def finish(row: Array, common: Array) -> Array:
            results = job.finish(self.carry.unpack(row), shared.unpack(common))
            self.results = RowLayout.of(results)
            return pack_traced(results)

        def vector(layout: RowLayout) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((layout.width,), jnp.float64)

        self.member = member
        self.shared = shared
        with full_precision():
            self.start = jax.make_jaxpr(start)(vector(member), vector(shared))
            self.step = jax.make_jaxpr(step)(vector(self.carry), vector(shared))
            self.finish = jax.make_jaxpr(finish)(vector(self.carry), vector(shared))
