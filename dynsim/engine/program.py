"""A job traced once, as functions of flat float64 rows. Both engines compile from this form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from dynsim.core.platforms import full_precision
from dynsim.engine.job import Job


class ChunkRows(NamedTuple):
    """What an engine returns for some members."""

    results: np.ndarray
    """A row for each member, which `Program.results` unpacks."""
    records: np.ndarray
    """By member, slot and value. Unwritten slots are NaN."""


@dataclass(frozen=True)
class RowLayout:
    """Where each array of a tree lies in a row."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree, *, batched: bool = False) -> "RowLayout":
        """The layout of a tree. Traced values keep their types, and values from the host become float64.

        Args:
            tree: Arrays.
            batched: Whether their first axes run over members, and so are no part of a row.
        """
        leaves, structure = jax.tree.flatten(tree)
        first_axis = 1 if batched else 0
        shapes = tuple(np.shape(leaf)[first_axis:] for leaf in leaves)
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
    """One member's tree of JAX arrays as a row."""
    return jnp.concatenate([jnp.ravel(leaf).astype(jnp.float64) for leaf in jax.tree.leaves(tree)])


def pack_rows(tree: PyTree, count: int) -> np.ndarray:
    """A tree of host arrays, with `count` members along their first axes, as a matrix."""
    return np.concatenate([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree)], axis=1, dtype=float)


class Program:
    """Three jaxprs of (row, shared).

    Args:
        job: What is to be traced.
        member: The layout of a `Member`.
        shared: That of the `Shared` values.

    Attributes:
        start: Turns a member into a carry.
        step: Returns the next carry, whether the member is done, whether to write a record, and that record's slot
            followed by its values.
        finish: Turns a carry into results.
        carry: The layout of a carry.
        results: That of the results.
        record_width: The values in a record.
    """

    carry: RowLayout
    results: RowLayout
    record_width: int

    def __init__(self, job: Job, member: RowLayout, shared: RowLayout) -> None:
        self.member = member
        self.shared = shared

        # Each function notes the layout of what it returns, which only its tracing shows.
        def start(row: Array, common: Array) -> Array:
            carry = jax.tree.map(jnp.asarray, job.start(member.unpack(row), shared.unpack(common)))
            self.carry = RowLayout.of(carry)
            return pack_traced(carry)

        def step(row: Array, common: Array) -> tuple[Array, Array, Array, Array]:
            carry, observation = job.step(self.carry.unpack(row), shared.unpack(common))
            record = pack_traced((observation.slot, observation.record))
            self.record_width = len(record) - 1
            return pack_traced(carry), jnp.asarray(observation.done), jnp.asarray(observation.write), record

        def finish(row: Array, common: Array) -> Array:
            results = job.finish(self.carry.unpack(row), shared.unpack(common))
            self.results = RowLayout.of(results)
            return pack_traced(results)

        with full_precision():
            self.start = jax.make_jaxpr(start)(_row_type(member), _row_type(shared))
            self.step = jax.make_jaxpr(step)(_row_type(self.carry), _row_type(shared))
            self.finish = jax.make_jaxpr(finish)(_row_type(self.carry), _row_type(shared))


def _row_type(layout: RowLayout) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((layout.width,), jnp.float64)
