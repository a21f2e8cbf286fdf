"""The operations of the graph, all of which an emitter must implement, and their values on constants.

Unless it is said otherwise, the arguments and the result have one type. Floats follow IEEE 754.

Leaves:
    constant: Its `detail` is the value.
    input, shared: The float64 at position `detail` in the member's row, or among the values that all members share.
    parameter: An argument of a `Routine`.

Arithmetic:
    add, sub, mul: A product of floats may be fused with a sum, and is then not rounded.
    exact_mul: A product of floats that is never fused.
    fma: x·y + z, rounded once.
    div: The quotient of integers is rounded towards 0. Their divisor is never 0 or -1.
    rem: The remainder of such a division of integers.
    neg, abs, sqrt, copysign, floor, ceil: Of floats.
    round_to_even, round_away: To the nearest whole float, with a half going to the even one or away from 0.
    scale: x·2ⁿ for float64 x and a whole float64 n. It appears only for a target that `has_scale`.

Bits and truth values:
    and, or, xor: Of integers or of truth values.
    shift_left, shift_right_logical, shift_right_arithmetic: By less than the number of bits.
    lt, le, eq, ne: They give a truth value. With a NaN, only `ne` holds.
    select: Its second argument where its first holds, and otherwise its third.

Types:
    convert: The same value. A float is rounded towards 0 for an integer type, and kept within its range. NaN becomes 0.
    reinterpret: The same bits.

The rest:
    lookup: The entry of a table at an int64 index, which is in range. The `detail` is the table's bytes, or the
        position of its first entry among the shared values.
    rarely: See `graph.rarely`.
    call, result: A call of the `Routine` in `detail`, and result number `detail` of a call. See `Routine.__call__`.
    repeat, outcome: The same for a loop. See `Routine.repeated`.
"""

from collections.abc import Callable, Sequence

import numpy as np

COMPARISONS = ("lt", "le", "eq", "ne")
COMMUTATIVE = ("add", "mul", "and", "or")
"""Their arguments are put in one order, so that x + y and y + x are one node."""

NEUTRAL_ELEMENTS = {"add": 0, "sub": 0, "mul": 1, "div": 1}
"""The second argument that leaves the first as it is."""

_ON_CONSTANTS: dict[str, Callable[..., np.ndarray]] = {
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


def folded(operation: str, values: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray | None:
    """An operation's value on constants, still to be cast to `dtype`. None if it is left to the target."""
    first = values[0]
    if operation == "convert":
        return first if _numpy_converts(first, dtype) else None
    if operation == "reinterpret":
        return first.view(dtype)
    if operation in ("div", "rem") and dtype.kind != "f":
        dividend, divisor = values
        remainder = np.fmod(dividend, divisor)
        return remainder if operation == "rem" else (dividend - remainder) // divisor
    if operation in _ON_CONSTANTS:
        with np.errstate(all="ignore"):
            return _ON_CONSTANTS[operation](*values)
    return None


def _numpy_converts(value: np.ndarray, dtype: np.dtype) -> bool:
    """NumPy's result is undefined for a float beyond the range of an integer type."""
    if dtype.kind == "f" or value.dtype.kind != "f":
        return True
    limits = np.iinfo(dtype)
    return bool(limits.min <= value.item() <= limits.max)
