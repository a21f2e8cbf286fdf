"""Primitives that rearrange or combine the elements of arrays of nodes. Rearranging emits no code."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from dynsim.engine.ir.elementwise import Scalar, add, maximum, minimum, multiply
from dynsim.engine.ir.graph import Graph, Node, select

Rule = Callable[[Graph, JaxprEqn, list[np.ndarray]], np.ndarray | Sequence[np.ndarray]]
"""The result or results of an equation, from an array of nodes for each of its inputs."""


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


def pack(nodes: Iterable[Node], shape: Sequence[int]) -> np.ndarray:
    """The nodes as an array."""
    return np.fromiter(nodes, object).reshape(shape)


def each(function: Scalar, *arrays: np.ndarray) -> np.ndarray:
    """`function` applied element by element, with broadcasting."""
    together = np.broadcast(*arrays)
    return pack(itertools.starmap(function, together), together.shape)


def constants(graph: Graph, values: np.ndarray) -> np.ndarray:
    return pack((graph.constant(value, values.dtype) for value in values.flat), values.shape)


def result_type(equation: JaxprEqn) -> ArrayType:
    """The shape and type of an equation's first result."""
    abstract = equation.outvars[0].aval
    return ArrayType(shape=abstract.shape, dtype=np.dtype(abstract.dtype))  # type: ignore[attr-defined]


def _broadcast(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    array = inputs[0]
    shape = result_type(equation).shape
    sizes = dict(zip(equation.params["broadcast_dimensions"], array.shape, strict=True))
    ordered = array.transpose(np.argsort(list(sizes))) if sizes else array
    return np.broadcast_to(ordered.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    array = inputs[0]
    order = equation.params.get("dimensions")
    ordered = array if order is None else array.transpose(order)
    return ordered.reshape(result_type(equation).shape)


def _slice(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    (array,) = inputs
    starts = equation.params["start_indices"]
    limits = equation.params["limit_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    ranges = tuple(map(slice, starts, limits, strides))
    return array[ranges] if ranges else array


def _pad(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    array, filling = inputs
    padding = equation.params["padding_config"]
    padded = np.full(result_type(equation).shape, filling.item(), object)
    for index, node in np.ndenumerate(array):
        moved = [low + i * (interior + 1) for i, (low, _, interior) in zip(index, padding, strict=True)]
        # Negative padding cuts elements off.
        if all(0 <= i < size for i, size in zip(moved, padded.shape, strict=True)):
            padded[tuple(moved)] = node
    return padded


def _platform_index(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    """The first branch that is for the target's platform, or for any."""
    platform = graph.capabilities.platform
    branches = [index for index, names in enumerate(equation.params["platforms"]) if names is None or platform in names]
    return constants(graph, np.asarray(branches[0], np.int32))


def _iota(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    shape, dtype = result_type(equation)
    return constants(graph, np.indices(shape, dtype)[equation.params["dimension"]])


def _empty(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    return constants(graph, np.zeros(*result_type(equation)))


def _grouped(array: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """`array` with one axis for each of the `groups` of its axes."""
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _rows(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`array` as a matrix, with `axes` flattened along its rows."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    return _grouped(array, kept, axes)


def _reduction(combine: Scalar, of_nothing: float) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
        shape, dtype = result_type(equation)

        def reduced(row: np.ndarray) -> Node:
            return functools.reduce(combine, row) if len(row) else graph.constant(of_nothing, dtype)

        return pack(map(reduced, _rows(inputs[0], equation.params["axes"])), shape)

    return rule


def _running(combine: Scalar) -> Rule:
    def rule(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
        step = -1 if equation.params["reverse"] else 1
        moved = np.moveaxis(inputs[0], equation.params["axis"], -1)[..., ::step]
        totals = (total for row in _rows(moved, [moved.ndim - 1]) for total in itertools.accumulate(row, combine))
        return np.moveaxis(pack(totals, moved.shape)[..., ::step], -1, equation.params["axis"])

    return rule


def _position(beats: Callable[[Node, Node], Node]) -> Rule:
    """The rule for the index of the first best element. A NaN beats every number."""

    def rule(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
        shape, dtype = result_type(equation)

        def first_best(row: np.ndarray) -> Node:
            best = row[0]
            position = graph.constant(0, dtype)
            for index, node in enumerate(row[1:], 1):
                better = beats(node, best) | (node.is_nan() & ~best.is_nan())
                best = select(better, node, best)
                position = select(better, index, position)
            return position

        return pack(map(first_best, _rows(inputs[0], equation.params["axes"])), shape)

    return rule


def _dot(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    shape, dtype = result_type(equation)

    def stack_of_matrices(array: np.ndarray, summed: Sequence[int], batched: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batched)]
        return _grouped(each(lambda node: node.to(dtype), array), batched, free, summed)

    def inner_product(row: np.ndarray, column: np.ndarray) -> Node:
        return functools.reduce(add, map(multiply, row, column), graph.constant(0, dtype))

    summed_axes, batched_axes = equation.params["dimension_numbers"]
    sides = list(map(stack_of_matrices, inputs, summed_axes, batched_axes))
    pairs = (pair for rows, columns in zip(*sides, strict=True) for pair in itertools.product(rows, columns))
    return pack(graph.side_by_side(inner_product, pairs), shape)


def _split(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(inputs[0], np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


def _unstack(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
    moved = np.moveaxis(inputs[0], equation.params["axis"], 0)
    return [moved[index, ...] for index in range(len(moved))]


ARRAY_RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    "platform_index": _platform_index,
    "empty": _empty,
    "empty2": _empty,
    "split": _split,
    "unstack": _unstack,
    "squeeze": lambda _, equation, inputs: inputs[0].reshape(result_type(equation).shape),
    "transpose": lambda _, equation, inputs: inputs[0].transpose(equation.params["permutation"]),
    "rev": lambda _, equation, inputs: np.flip(inputs[0], equation.params["dimensions"]),
    "tile": lambda _, equation, inputs: np.tile(inputs[0], equation.params["reps"]),
    "stack": lambda _, equation, inputs: np.stack(inputs, equation.params["axis"]),
    "concatenate": lambda _, equation, inputs: np.concatenate(inputs, equation.params["dimension"]),
    "dot_general": _dot,
    "reduce_sum": _reduction(add, 0),
    "reduce_prod": _reduction(multiply, 1),
    "reduce_max": _reduction(maximum, -np.inf),
    "reduce_min": _reduction(minimum, np.inf),
    "reduce_or": _reduction(Node.__or__, 0),
    "reduce_and": _reduction(Node.__and__, -1),
    "cumsum": _running(add),
    "cumprod": _running(multiply),
    "cummax": _running(maximum),
    "cummin": _running(minimum),
    "argmax": _position(Node.__gt__),
    "argmin": _position(Node.__lt__),
}
