"""Scalar expressions for one member. Equal expressions are one node, and constants fold as they are built."""

from collections.abc import Callable, Hashable, Iterable
from typing import Protocol, Union

import numpy as np
from numpy.typing import DTypeLike

from dynsim.engine.ir.operations import COMMUTATIVE, COMPARISONS, NEUTRAL_ELEMENTS, folded

BOOL = np.dtype(bool)
INT64 = np.dtype(np.int64)
FLOAT64 = np.dtype(np.float64)

MOST_OPERATIONS = 300_000
"""In one graph. Every array is unrolled, so this bounds the time that is spent on a model too large to compile."""

_ROUTINE_USES = ("call", "repeat")
_VARYING = ("input", "parameter", *_ROUTINE_USES)
"""The operations that are taken to differ between members, whatever their arguments."""

Operand = Union["Node", float]


class Unsupported(Exception):
    """Something has no scalar graph. The message names it."""


class Capabilities(Protocol):
    """What the graph needs to know of a target, to choose between ways of computing the same thing."""

    @property
    def has_scale(self) -> bool:
        """Whether it has the operation `scale`, which multiplies by a power of two."""

    @property
    def divides_fast(self) -> bool:
        """Whether a division takes less time than half a dozen multiplications."""

    @property
    def platform(self) -> str:
        """JAX's name for its kind, which picks a branch of `jax.lax.platform_dependent`."""


class Node:
    """One scalar value. Python's operators build further nodes from it.

    Attributes:
        graph: The graph that made it.
        operation: One of those that the module `operations` lists.
        arguments: The nodes that it is computed from.
        dtype: Its type.
        detail: A constant's value, an input's position, or an operation's option.
        number: Its place in the graph, which is after its arguments.
        uniform: Whether it is the same for all members.
    """

    __slots__ = ("arguments", "detail", "dtype", "graph", "number", "operation", "uniform")

    def __init__(
        self, graph: "Graph", operation: str, arguments: tuple["Node", ...], dtype: np.dtype, detail: object
    ) -> None:
        self.graph = graph
        self.operation = operation
        self.arguments = arguments
        self.dtype = dtype
        self.detail = detail
        self.number = len(graph.nodes)
        self.uniform: bool = operation not in _VARYING and all(argument.uniform for argument in arguments)

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    @property
    def value(self) -> float:
        """A constant's value, as a Python number."""
        assert isinstance(self.detail, np.generic)
        return self.detail.item()

    @property
    def _is_exact_conversion(self) -> bool:
        if self.operation != "convert":
            return False
        (original,) = self.arguments
        is_widened = original.dtype.kind == self.dtype.kind and original.dtype.itemsize < self.dtype.itemsize
        return original.dtype == BOOL or is_widened

    def like(self, other: Operand) -> "Node":
        """`other` as a node of this one's type."""
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def apply(self, operation: str, *others: Operand) -> "Node":
        """An operation with this node as its first argument. Plain numbers take this node's type."""
        dtype = BOOL if operation in COMPARISONS else self.dtype
        return self.graph.node(operation, (self, *map(self.like, others)), dtype)

    def to(self, dtype: DTypeLike) -> "Node":
        """The value converted to another type."""
        if np.dtype(dtype) == self.dtype:
            return self
        if self._is_exact_conversion:
            (original,) = self.arguments
            return original.to(dtype)
        if np.dtype(dtype) == BOOL:
            return self.apply("ne", 0)
        return self.graph.node("convert", (self,), np.dtype(dtype))

    def view(self, dtype: DTypeLike) -> "Node":
        """The same bits as another type."""
        return self if np.dtype(dtype) == self.dtype else self.graph.node("reinterpret", (self,), np.dtype(dtype))

    def equals(self, other: Operand) -> "Node":
        return self.apply("eq", other)

    def is_nan(self) -> "Node":
        return self.apply("ne", self)

    def __add__(self, other: Operand) -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: Operand) -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.apply("div", other)

    def __rsub__(self, other: float) -> "Node":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self.like(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return self.apply("abs") if self.dtype.kind == "f" else select(self < 0, -self, self)

    def __and__(self, other: Operand) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ (~np.zeros((), self.dtype)).item()

    def __lshift__(self, other: Operand) -> "Node":
        return self.apply("shift_left", other)

    def __rshift__(self, other: Operand) -> "Node":
        return self.apply("shift_right_logical", other)

    def __lt__(self, other: Operand) -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Operand) -> "Node":
        return self.like(other) <= self


class Graph:
    """The nodes of one function, in an order in which they can be computed.

    Attributes:
        capabilities: Those of the target.
        nodes: Each under the expression that it stands for.
        siblings: For each function that was applied to an array, the numbers of the nodes that each element took.
        positive: Values that are known to be above zero, so that they may be cancelled from a quotient.
    """

    def __init__(self, capabilities: Capabilities) -> None:
        self.capabilities = capabilities
        self.nodes: dict[Hashable, Node] = {}
        self.siblings: list[list[range]] = []
        self.positive: set[Node] = set()
        self._operations = 0

    def constant(self, value: object, dtype: DTypeLike = FLOAT64) -> Node:
        with np.errstate(all="ignore"):
            scalar = np.asarray(value).astype(dtype)[()]
        return self._intern((scalar.dtype, scalar.tobytes()), "constant", (), scalar.dtype, scalar)

    def node(self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype, detail: Hashable = None) -> Node:
        """The node for an expression, or a simpler one of the same value. The arguments are `Node`'s attributes."""
        if operation not in _ROUTINE_USES and any(argument.is_constant for argument in arguments):
            simpler = self._folded(operation, arguments, dtype) or _shortcut(operation, arguments, dtype)
            if simpler is not None:
                return simpler

        if arguments:
            self._operations += 1
        if self._operations > MOST_OPERATIONS:
            raise Unsupported(f"a model this large (over {MOST_OPERATIONS:,} scalar operations in a step)")

        if operation in COMMUTATIVE:
            arguments = tuple(sorted(arguments, key=lambda argument: argument.number))
        return self._intern((operation, arguments, dtype, detail), operation, arguments, dtype, detail)

    def side_by_side(self, function: Callable[..., Node], elements: Iterable[Iterable[object]]) -> list[Node]:
        """`function` of each element's arguments. The nodes that the elements take are noted as `siblings`."""
        results = []
        spans = []
        for arguments in elements:
            first = len(self.nodes)
            results.append(function(*arguments))
            spans.append(range(first, len(self.nodes)))
        self.siblings.append(spans)
        return results

    def _intern(
        self, key: Hashable, operation: str, arguments: tuple[Node, ...], dtype: np.dtype, detail: object
    ) -> Node:
        if key not in self.nodes:
            self.nodes[key] = Node(self, operation, arguments, dtype, detail)
        return self.nodes[key]

    def _folded(self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype) -> Node | None:
        if not all(argument.is_constant for argument in arguments):
            return None
        value = folded(operation, [np.asarray(argument.detail) for argument in arguments], dtype)
        return None if value is None else self.constant(value, dtype)


def _shortcut(operation: str, arguments: tuple[Node, ...], dtype: np.dtype) -> Node | None:
    """The one of two arguments that is the result, as in x + 0 or in x and False."""
    if len(arguments) != 2:
        return None
    orders = [arguments, arguments[::-1]] if operation in COMMUTATIVE else [arguments]
    for other, constant in orders:
        if not constant.is_constant:
            continue
        if dtype == BOOL and operation in ("and", "or"):
            is_neutral = constant.value == (operation == "and")
            return other if is_neutral else constant
        if constant.value == NEUTRAL_ELEMENTS.get(operation):
            return other
    return None


def select(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    """`if_true` where `condition` holds. Two plain numbers are taken as float64."""
    nodes = [operand for operand in (if_true, if_false) if isinstance(operand, Node)]
    typed = nodes[0] if nodes else condition.graph.constant(0)
    first = typed.like(if_true)
    second = typed.like(if_false)
    if first is second:
        return first
    if condition.is_constant:
        return first if condition.value else second

    if second.operation == "select":
        inner_condition, _, otherwise = second.arguments
        if inner_condition is condition:
            second = otherwise
    return condition.graph.node("select", (condition, first, second), typed.dtype)


def at_most(x: Node, limit: Operand) -> Node:
    """The lesser of the two. A NaN in `x` stays."""
    return select(x > limit, limit, x)


def at_least(x: Node, limit: Operand) -> Node:
    """The greater of the two. A NaN in `x` stays."""
    return select(x < limit, limit, x)


def lower_bound(x: Node) -> float:
    """The constant that `x` was made `at_least`, or else -∞."""
    if x.operation == "select":
        test, limit, other = x.arguments
        if limit.is_constant and test.operation == "lt" and test.arguments == (other, limit):
            return limit.value
    return -np.inf


def fma(x: Node, y: Operand, z: Operand) -> Node:
    """x·y + z, rounded once."""
    return x.apply("fma", y, z)


def rarely(condition: Node, function: str, arguments: tuple[Node, ...], otherwise: Node) -> Node:
    """A slow but exact function where `condition` holds, which an emitter skips while that holds for no member.

    Args:
        condition: Where the quick result will not do.
        function: As C names it: "sin", "cos" or "fmod".
        arguments: Those of the function.
        otherwise: The quick result.
    """
    return condition.graph.node("rarely", (condition, otherwise, *arguments), otherwise.dtype, function)
