"""Scalar expressions for one member. Equal expressions are one node, and constants fold as they are built."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Union

import numpy as np
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from dynsim.engine.ir.routines import Routine

BOOL, INT64, FLOAT64 = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
COMPARISONS = ("lt", "le", "eq", "ne")
MOST_OPERATIONS = 300_000

Operand = Union["Node", float]


class Unsupported(Exception):
    """The SIMD engine cannot compile something. The message names it."""


class Node:
    """One scalar value. `detail` is a constant's value, an input's position, or an operation's option."""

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
        self.uniform: bool = operation not in ("input", "parameter", "call", "repeat") and all(
            argument.uniform for argument in arguments
        )

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    @property
    def value(self) -> float:
        """A constant's value, as a Python number."""
        assert isinstance(self.detail, np.generic)
        return self.detail.item()

    def like(self, other: Operand) -> "Node":
        """`other` as a node of this one's type."""
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def apply(self, operation: str, *others: Operand) -> "Node":
        dtype = BOOL if operation in COMPARISONS else self.dtype
        return self.graph.node(operation, (self, *map(self.like, others)), dtype)

    def to(self, dtype: DTypeLike) -> "Node":
        """The value converted to another type."""
        if np.dtype(dtype) == self.dtype:
            return self
        if self.operation == "convert" and _is_exact(self.arguments[0].dtype, self.dtype):
            return self.arguments[0].to(dtype)
        if np.dtype(dtype) == BOOL:
            return self.apply("ne", 0)
        return self.graph.node("convert", (self,), np.dtype(dtype))

    def view(self, dtype: DTypeLike) -> "Node":
        """The same bits as another type."""
        return self if np.dtype(dtype) == self.dtype else self.graph.node("bitcast", (self,), np.dtype(dtype))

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
        return self.apply("shl", other)

    def __rshift__(self, other: Operand) -> "Node":
        """A logical shift."""
        return self.apply("lshr", other)

    def __lt__(self, other: Operand) -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Node":
        return self.like(other) < self

    def __ge__(self, other: Operand) -> "Node":
        return self.like(other) <= self


class Graph:
    """The nodes of one kernel, in an order in which they can be computed."""

    def __init__(self, *, has_scale: bool, divides_fast: bool) -> None:
        self.divides_fast = divides_fast
        self.has_scale = has_scale
        """Whether the target multiplies by a power of two in one instruction."""
        self.nodes: dict[Hashable, Node] = {}
        self.siblings: list[list[range]] = []
        """For each function that was applied to an array, the numbers of the nodes that each element took."""
        self.populations: set[Node] = set()
        """Values that are known to be above zero, so that they may be cancelled from a quotient."""
        self.routines: dict[Hashable, "Routine"] = {}
        self._operations = 0

    def constant(self, value: object, dtype: DTypeLike = FLOAT64) -> Node:
        with np.errstate(all="ignore"):
            scalar = np.asarray(value).astype(dtype)[()]
        return self._intern((scalar.dtype, scalar.tobytes()), "constant", (), scalar.dtype, scalar)

    def node(self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype, detail: Hashable = None) -> Node:
        if operation not in ("call", "repeat") and any(argument.is_constant for argument in arguments):
            simpler = self._simplify(operation, arguments, dtype)
            if simpler is not None:
                return simpler
        self._operations += bool(arguments)
        if self._operations > MOST_OPERATIONS:
            raise Unsupported(f"a model this large (over {MOST_OPERATIONS:,} scalar operations in a step)")
        if operation in ("add", "mul", "and", "or"):
            arguments = tuple(sorted(arguments, key=lambda argument: argument.number))
        return self._intern((operation, arguments, dtype, detail), operation, arguments, dtype, detail)

    def _intern(
        self, key: Hashable, operation: str, arguments: tuple[Node, ...], dtype: np.dtype, detail: object
    ) -> Node:
        if key not in self.nodes:
            self.nodes[key] = Node(self, operation, arguments, dtype, detail)
        return self.nodes[key]

    def _simplify(self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype) -> Node | None:
        if all(argument.is_constant for argument in arguments):
            values = [np.asarray(argument.detail) for argument in arguments]
            if operation == "convert" and (dtype.kind == "f" or values[0].dtype.kind != "f"):
                return self.constant(values[0], dtype)
            if operation == "convert" and np.iinfo(dtype).min <= values[0].item() <= np.iinfo(dtype).max:
                return self.constant(values[0], dtype)
            if operation == "bitcast":
                return self.constant(values[0].view(dtype), dtype)
            if operation in ("div", "rem") and dtype.kind != "f":
                remainder = np.fmod(*values)
                return self.constant(remainder if operation == "rem" else (values[0] - remainder) // values[1], dtype)
            if operation in _FOLDS:
                with np.errstate(all="ignore"):
                    return self.constant(_FOLDS[operation](*values), dtype)
        if len(arguments) != 2:
            return None
        orders = [arguments, arguments[::-1]] if operation in ("add", "mul", "and", "or") else [arguments]
        for other, constant in orders:
            if not constant.is_constant:
                continue
            if dtype == BOOL and operation in ("and", "or"):
                return other if constant.value == (operation == "and") else constant
            if constant.value == _NEUTRAL.get(operation):
                return other
        return None


_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}
_FOLDS: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


def _is_exact(source: np.dtype, target: np.dtype) -> bool:
    return source == BOOL or (source.kind == target.kind and source.itemsize < target.itemsize)


def select(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    """`if_true` where `condition` holds. Two plain numbers are taken as float64."""
    typed = next((x for x in (if_true, if_false) if isinstance(x, Node)), None) or condition.graph.constant(0)
    first = typed.like(if_true)
    second = typed.like(if_false)
    if condition.is_constant or first is second:
        return first if first is second or condition.value else second
    if second.operation == "select" and second.arguments[0] is condition:
        second = second.arguments[2]
    return condition.graph.node("select", (condition, first, second), typed.dtype)


def at_most(x: Node, limit: Operand) -> Node:
    """The lesser of the two. A NaN in `x` stays."""
    return select(x > limit, limit, x)


def at_least(x: Node, limit: Operand) -> Node:
    """The greater of the two. A NaN in `x` stays."""
    return select(x < limit, limit, x)


def floor_of(x: Node) -> float:
    """The constant that `x` was made `at_least`, if any."""
    if x.operation == "select":
        test, limit, other = x.arguments
        if limit.is_constant and test.operation == "lt" and test.arguments == (other, limit):
            return limit.value
    return -np.inf


def fma(x: Node, y: Operand, z: Operand) -> Node:
    """x·y + z, rounded once."""
    return x.apply("fma", y, z)


def rarely(condition: Node, function: str, arguments: tuple[Node, ...], otherwise: Node) -> Node:
    """The C library's `function` where `condition` holds. It costs little while that holds in no lane."""
    return condition.graph.node("rarely", (condition, otherwise, *arguments), otherwise.dtype, function)
