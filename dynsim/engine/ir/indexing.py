"""Reading and updating arrays of nodes at indices that may differ from member to member."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from dynsim.engine.ir.arrays import Rule, pack, result_type
from dynsim.engine.ir.elementwise import add, maximum, minimum, multiply
from dynsim.engine.ir.graph import BOOL, INT64, Graph, Node, Unsupported, at_least, at_most, select

_LONGEST_CHAIN = 12
"""Up to this many candidates, comparing and selecting beats a gather from memory."""


class _Block:
    """A block of an array, whose corner may be known only at run time. The corner is kept in bounds.

    Args:
        graph: The graph to add to.
        shape: That of the array.
        sizes: Those of the block.
        corner: Its first index along each axis. An axis that is left out starts at 0.

    Attributes:
        inside: Whether the corner was in bounds already.
        start: The corner's position in the flattened array.
        candidates: Every value that `start` can have.
    """

    def __init__(self, graph: Graph, shape: Sequence[int], sizes: Sequence[int], corner: Mapping[int, Node]) -> None:
        self.strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.inside = graph.constant(True, BOOL)
        self.start = graph.constant(0, INT64)
        choices = []
        for axis, index in corner.items():
            last = shape[axis] - sizes[axis]
            wide = index.to(INT64)
            clamped = at_least(at_most(wide, last), 0) if last else wide.like(0)
            self.inside &= wide.equals(clamped)
            self.start += clamped * self.strides[axis]
            possible = [int(clamped.value)] if clamped.is_constant else range(last + 1)
            choices.append([position * self.strides[axis] for position in possible])
        self.candidates = [sum(parts) for parts in itertools.product(*choices)]

    def offset(self, position: Mapping[int, int]) -> int:
        """How far from the corner, in the flattened array, an index within the block lies."""
        return sum(index * self.strides[axis] for axis, index in position.items())

    def read(self, flat: np.ndarray, offset: int) -> Node:
        """The element of the flattened array at that `offset` from the corner."""
        table = _as_table(flat) if len(self.candidates) > _LONGEST_CHAIN else None
        if table is not None:
            return self.start.graph.node("lookup", (self.start + offset,), flat[0].dtype, table)
        chosen = flat[self.candidates[0] + offset]
        for candidate in self.candidates[1:]:
            chosen = select(self.start.equals(candidate), flat[candidate + offset], chosen)
        return chosen


def _as_table(flat: np.ndarray) -> int | bytes | None:
    """Where `flat` lies in memory: its position among the shared values, or its constant contents."""
    first = flat[0]
    if all(node.operation == "shared" and node.detail == first.detail + i for i, node in enumerate(flat)):
        return first.detail
    if first.dtype != BOOL and all(node.is_constant for node in flat):
        return np.array([node.detail for node in flat]).tobytes()
    return None


def _dynamic_slice(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    array, *corner = inputs
    sizes = equation.params["slice_sizes"]
    flat = array.ravel()
    window = _Block(graph, array.shape, sizes, {axis: index.item() for axis, index in enumerate(corner)})
    return pack((window.read(flat, window.offset(dict(enumerate(at)))) for at in np.ndindex(*sizes)), sizes)


def _dynamic_update_slice(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    array, update, *corner = inputs
    window = _Block(graph, array.shape, update.shape, {axis: index.item() for axis, index in enumerate(corner)})
    flat = array.flatten()
    for at, node in np.ndenumerate(update):
        for candidate in window.candidates:
            target = candidate + window.offset(dict(enumerate(at)))
            flat[target] = select(window.start.equals(candidate), node, flat[target])
    return flat.reshape(array.shape)


class _GatherLayout:
    """How the elements of a gather's result, or of a scatter's updates, map into the operand.

    Both primitives describe it with the same five tuples of axes, in the same order.
    """

    def __init__(self, equation: JaxprEqn, operand: np.ndarray, indices: np.ndarray) -> None:
        window_axes, collapsed, indexed, batched, index_batched = equation.params["dimension_numbers"]
        self.window_axes = window_axes
        self.indexed = indexed
        self.batched = batched
        self.index_batched = index_batched
        self.spanned = [axis for axis in range(operand.ndim) if axis not in (*collapsed, *self.batched)]
        self.shape = operand.shape
        self.indices = indices

    def locate(self, graph: Graph, at: tuple[int, ...], sizes: Sequence[int]) -> tuple[_Block, int]:
        """The block of the operand that the element `at` belongs to, and its offset in that block."""
        row = [index for axis, index in enumerate(at) if axis not in self.window_axes]
        window = _Block(graph, self.shape, sizes, dict(zip(self.indexed, self.indices[tuple(row)], strict=True)))
        position = {axis: at[source] for axis, source in zip(self.spanned, self.window_axes, strict=True)}
        position |= {axis: row[source] for axis, source in zip(self.batched, self.index_batched, strict=True)}
        return window, window.offset(position)


def _gather(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    operand, indices = inputs
    layout = _GatherLayout(equation, operand, indices)
    flat = operand.ravel()
    shape = result_type(equation).shape

    def element(at: tuple[int, ...]) -> Node:
        window, offset = layout.locate(graph, at, equation.params["slice_sizes"])
        if equation.params["mode"] == GatherScatterMode.FILL_OR_DROP:
            return select(window.inside, window.read(flat, offset), equation.params["fill_value"])
        return window.read(flat, offset)

    return pack(map(element, np.ndindex(*shape)), shape)


def _scatter(combine: Callable[[Node, Node], Node]) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
        operand, indices, updates = inputs
        layout = _GatherLayout(equation, operand, indices)
        flat = operand.flatten()
        spans = {axis: updates.shape[source] for axis, source in zip(layout.spanned, layout.window_axes, strict=True)}
        sizes = [spans.get(axis, 1) for axis in range(operand.ndim)]

        for at, update in np.ndenumerate(updates):
            window, offset = layout.locate(graph, at, sizes)
            allowed = window.inside | (equation.params["mode"] == GatherScatterMode.CLIP)
            for candidate in window.candidates:
                old = flat[candidate + offset]
                flat[candidate + offset] = select(allowed & window.start.equals(candidate), combine(old, update), old)
        return flat.reshape(operand.shape)

    return rule


def _overwrite(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray | Sequence[np.ndarray]:
    if equation.params["update_jaxpr"] is not None:
        raise Unsupported("the primitive 'scatter' with a function, as in .at[].apply()")
    return _scatter(lambda _, update: update)(graph, equation, inputs)


INDEXING_RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _overwrite,
    "scatter-add": _scatter(add),
    "scatter-sub": _scatter(Node.__sub__),
    "scatter-mul": _scatter(multiply),
    "scatter-min": _scatter(minimum),
    "scatter-max": _scatter(maximum),
}
