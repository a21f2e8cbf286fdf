"""JAX's elementwise primitives on single nodes."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynsim.engine.ir import exponentials, trigonometry
from dynsim.engine.ir.graph import BOOL, FLOAT64, Node, Unsupported, at_least, at_most, select

Scalar = Callable[..., Node]

_POWERS_BY_PRODUCTS = (-1, 0, 1, 2, 3, 4)
"""Constant exponents that take so few products that the result is as accurate as a general power, and far quicker."""

_CANCELLING_DEPTH = 4
"""How many nested products are searched for a divisor. Each level doubles the search."""


def _in_float64(function: Scalar) -> Scalar:
    return lambda *nodes: function(*(node.to(FLOAT64) for node in nodes)).to(nodes[0].dtype)


def _named(operation: str) -> Scalar:
    return lambda first, *others: first.apply(operation, *others)


def _extreme(pick: Callable[[Node, Node], Node], logical: Scalar) -> Scalar:
    def extreme(x: Node, y: Node) -> Node:
        if x.dtype == BOOL:
            return logical(x, y)
        # The test for NaN folds away if the constant comes second.
        return ordered(y, x) if x.is_constant else ordered(x, y)

    def ordered(x: Node, y: Node) -> Node:
        return select(y.is_nan(), y, pick(x, y)) if x.dtype.kind == "f" else pick(x, y)

    return extreme


maximum = _extreme(at_least, operator.or_)
minimum = _extreme(at_most, operator.and_)


def add(x: Node, y: Node) -> Node:
    return x | y if x.dtype == BOOL else x + y


def multiply(x: Node, y: Node) -> Node:
    return x & y if x.dtype == BOOL else x * y


def integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return 1 / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _power(x: Node, y: Node) -> Node:
    if y.is_constant and y.value in _POWERS_BY_PRODUCTS:
        return integer_power(x, int(y.value))
    return _in_float64(exponentials.power)(x, y)


def _safe_divisor(y: Node) -> Node:
    """Integer division traps on 0 and can on -1, even where its result is not selected."""
    is_unsafe = y.equals(0)
    if y.dtype.kind == "i":
        is_unsafe |= y.equals(-1)
    return select(is_unsafe, 1, y)


class _Masked(NamedTuple):
    """The arguments of a selection between 0 and a value."""

    condition: Node
    zero: Node
    value: Node


def _as_masked(x: Node) -> _Masked | None:
    if x.operation != "select":
        return None
    masked = _Masked._make(x.arguments)
    return masked if masked.zero.is_constant and masked.zero.value == 0 else None


def _cancelled(x: Node, y: Node, depth: int = _CANCELLING_DEPTH) -> Node | None:
    """x / y without a division, if the product x has the factor y. So a rate r·y·g per capita costs only r·g."""
    if x is y:
        return x.like(1)
    masked = _as_masked(x)
    if masked is not None and masked.value is y:
        return select(masked.condition, masked.zero, 1)
    if x.operation != "mul" or not depth:
        return None

    for factor, other in (x.arguments, x.arguments[::-1]):
        quotient = _cancelled(factor, y, depth - 1)
        if quotient is not None:
            return _times(quotient, other)
    return None


def _times(x: Node, factor: Node) -> Node:
    """A mask on x stays outermost, where it meets the caller's own."""
    masked = _as_masked(x)
    return x * factor if masked is None else select(masked.condition, masked.zero, masked.value * factor)


def _divide(x: Node, y: Node) -> Node:
    if x.dtype.kind != "f":
        return _integer_quotient(x, y)
    cancelled = _cancelled(x, y) if y in y.graph.positive else None
    return x / y if cancelled is None else cancelled


def _integer_quotient(x: Node, y: Node) -> Node:
    """As in JAX, a division by 0 sets every bit."""
    quotient = x / _safe_divisor(y)
    all_bits = ~x.like(0)
    if x.dtype.kind == "i":
        quotient = select(y.equals(-1), -x, quotient)
    return select(y.equals(0), all_bits, quotient)


def _remainder(x: Node, y: Node) -> Node:
    if x.dtype.kind == "f":
        return _in_float64(trigonometry.remainder)(x, y)
    return select(y.equals(0), x, x.apply("rem", _safe_divisor(y)))


def _shift(operation: str) -> Scalar:
    """In JAX, a shift by the number of bits or more moves them all out."""

    def shifted(x: Node, distance: Node) -> Node:
        bits = 8 * x.dtype.itemsize
        within = (distance >= 0) & (distance < bits)
        moved = x.apply(operation, select(within, distance, bits - 1))
        return moved if operation == "shift_right_arithmetic" else select(within, moved, 0)

    return shifted


def _select_n(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    chosen = cases[0]
    for position, case in enumerate(cases[1:], 1):
        chosen = select(which >= position, case, chosen)
    return chosen


def _sorts_before(x: Node, y: Node) -> Node:
    """The order of sorting, in which NaN comes last."""
    return (x < y) | (y.is_nan() & ~x.is_nan())


_FLOAT64_FUNCTIONS: dict[str, Scalar] = {
    "exp": exponentials.exp,
    "exp2": exponentials.exp2,
    "expm1": exponentials.expm1,
    "log": exponentials.log,
    "log2": lambda x: exponentials.log(x) / float(np.log(2)),
    "log1p": exponentials.log1p,
    "cbrt": exponentials.cbrt,
    "logistic": exponentials.logistic,
    "sinh": exponentials.sinh,
    "cosh": exponentials.cosh,
    "tanh": exponentials.tanh,
    "asinh": exponentials.asinh,
    "acosh": exponentials.acosh,
    "atanh": exponentials.atanh,
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
    "tan": trigonometry.tan,
    "asin": trigonometry.asin,
    "acos": trigonometry.acos,
    "atan": trigonometry.atan,
    "atan2": trigonometry.atan2,
}

SCALAR_RULES: dict[str, Scalar] = {
    **{name: _in_float64(function) for name, function in _FLOAT64_FUNCTIONS.items()},
    **{name: _named(name) for name in ("sub", "and", "or", "xor", "sqrt", "floor", "ceil", "lt", "le", "eq", "ne")},
    "add": add,
    "add_any": add,
    "mul": multiply,
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "neg": operator.neg,
    "abs": abs,
    "not": operator.invert,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": _sorts_before,
    "le_to": lambda x, y: ~_sorts_before(y, x),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": lambda x: select(x > 0, x.like(1), select(x < 0, -1, x)),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *coefficients: functools.reduce(lambda total, a: total * x + a, coefficients[::-1]),
    "fma": _named("fma"),
    "fmuladd": lambda x, y, z: x * y + z,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "is_finite": lambda x: abs(x) < np.inf,
    "select_n": _select_n,
    "shift_left": _shift("shift_left"),
    "shift_right_logical": _shift("shift_right_logical"),
    "shift_right_arithmetic": _shift("shift_right_arithmetic"),
}


def reinterpret(x: Node, dtype: np.dtype) -> Node:
    if x.dtype.itemsize != dtype.itemsize:
        raise Unsupported("the primitive 'bitcast_convert_type' between types of different sizes")
    return x.view(dtype)
