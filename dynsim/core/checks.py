"""Turning what a user passed into numbers, or into an error that says what was expected.

`what` begins the error's sentence: words such as "The range of 'K'", or a verb's argument as `option("rtol")`.
"""

import reprlib

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.messages import option

_EVEN_SPACING = 1e-6
"""The share by which spacings may differ and still be even. It allows for values that were printed and read back."""


def real_array(value: object, what: str, *, infinite: bool = False) -> np.ndarray:
    """A read-only float64 copy of `value`, with no NaN and, unless allowed, no infinity."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = given.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise DynsimError(what + f" must be made of real numbers, but is {reprlib.repr(value)}.") from None
    if np.isnan(array).any() or np.ma.is_masked(value):
        raise DynsimError(what + " contains NaN or a missing value.", remedy="Give finite numbers.")
    if not infinite and np.isinf(array).any():
        raise DynsimError(what + " contains an infinity.", remedy="Give finite numbers.")
    array.setflags(write=False)
    return array


def real_number(value: object, what: str, *, positive: bool = False) -> float:
    """`value` as one finite number."""
    array = real_array(value, what)
    if array.ndim:
        raise DynsimError(what + f" must be one number, but has shape {array.shape}.")
    if positive and array <= 0:
        raise DynsimError(what + f" must be above zero, but is {float(array):g}.")
    return float(array)


def whole_number(value: object, what: str, *, least: int = 1) -> int:
    """`value` as an integer. A float such as 1e6 will do."""
    number = value if isinstance(value, int) else real_number(value, what)
    if number != int(number) or number < least:
        raise DynsimError(what + f" must be a whole number of at least {least}, but is {value}.")
    return int(number)


def interval(value: object, what: str) -> tuple[float, float]:
    """`value` as a pair (low, high)."""
    array = real_array(value, what)
    if array.shape != (2,) or not array[0] < array[1]:
        raise DynsimError(what + f" must be a pair (low, high) with low < high, but is {reprlib.repr(value)}.")
    return float(array[0]), float(array[1])


def is_even(values: np.ndarray) -> bool:
    """Whether the values are evenly spaced."""
    return len(values) < 3 or bool(np.allclose(np.diff(values), values[1] - values[0], rtol=_EVEN_SPACING, atol=0))


def confidence_level(value: object) -> float:
    confidence = real_number(value, option("confidence"))
    if not 0 < confidence < 1:
        raise DynsimError(
            option("confidence") + f" is {confidence:g}.", remedy="Choose it between 0 and 1, such as 0.95."
        )
    return confidence


def transient_length(value: object) -> float:
    transient = real_number(value, option("transient"))
    if transient < 0:
        raise DynsimError(
            option("transient") + f" is a length of time, but is {transient:g}.", remedy="Give 0 or more."
        )
    return transient
