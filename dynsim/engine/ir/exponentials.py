"""Exponentials, logarithms, powers and hyperbolic functions of float64 nodes, without branches."""

from fractions import Fraction
from math import factorial, inf, nan

import numpy as np

from dynsim.engine.ir.graph import FLOAT64, INT64, Node, at_least, at_most, fma, lower_bound, select
from dynsim.engine.ir.polynomials import economised, evaluate

# The layout of a float64 (IEEE 754).
_MANTISSA_BITS = 52
_MANTISSA_MASK = 2**_MANTISSA_BITS - 1
_BIAS = 1023
_LEAST_NORMAL = 2.0**-1022
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # those of √½

# From ln 2 = 2 artanh ⅓. The leading part has 32 bits, so that its product with any exponent is exact.
_LN2 = sum((Fraction(2, (2 * k + 1) * 3 ** (2 * k + 1)) for k in range(40)), Fraction(0))
_LN2_HIGH = int(_LN2 * 2**32) / 2**32
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))

ROUNDER = 1.5 * 2**_MANTISSA_BITS
"""Adding this rounds to an integer, and leaves that integer in the low bits."""

_BIASED_ROUNDER = ROUNDER + 2 * _BIAS
"""The same, with the exponent bias of two floats added to the integer."""

_SUBNORMAL_SHIFT = 54
"""A subnormal number is made normal by this power of two, which exceeds the bits of its mantissa."""

_LARGEST_REDUCED = 0.3467
"""Just above ½ ln 2, which bounds the reduced argument of an exponential."""

_LARGEST_SQUARE = 0.0295
"""Just above s² for s = (m − 1)/(m + 1) at m = √2, which bounds the argument of a logarithm's series."""


def _exp_tail(degree: int) -> list[float]:
    """(eʳ − 1 − r)/r², from the Taylor series."""
    return economised(lambda k: Fraction(1, factorial(k + 2)), -_LARGEST_REDUCED, _LARGEST_REDUCED, degree)


# Coefficients, constant first. The tests hold each function to 4 ulp.
_EXP = [1.0, 1.0, *_exp_tail(9)]
_FLOAT32_EXP = [1.0, 1.0, *_exp_tail(4)]
_EXPM1_TAIL = _exp_tail(10)
# In powers of s², from the series of artanh: (2 artanh s − 2s)/s³, and (2 artanh s − 2s − ⅔s³)/s⁵.
_LOG_TAIL = economised(lambda k: Fraction(2, 2 * k + 3), 0, _LARGEST_SQUARE, 6)
_LONG_LOG_TAIL = economised(lambda k: Fraction(2, 2 * k + 5), 0, _LARGEST_SQUARE, 7)
# Padé's [5/5] approximant of eʳ is (E + O)/(E − O), with E and O/r these polynomials in r². The last coefficient of E
# is moved from 30, to spread the error over the range of r.
_PADE_EVEN = [30240, 3360, 30 + 4.2e-9]
_PADE_ODD = [15120, 420, 1]

_EXP_OVERFLOW = 710.0
"""eˣ is infinite from here on. Arguments are clipped to such limits, so that a power of two fits its bits."""

_EXP_UNDERFLOW = -746.0
"""eˣ rounds to 0 from here on."""

_EXP2_OVERFLOW = 1025.0
"""2ˣ is infinite from here on."""

_EXP2_UNDERFLOW = -1076.0
"""2ˣ rounds to 0 from here on."""

_HALF_EXP_OVERFLOW = 711.0
"""eˣ/2 is infinite from here on."""

_SATURATED = 40.0
"""Beyond this, e⁻ˣ is lost in rounding beside 1."""

_LINEAR = 1e-17
"""Below this, x² is lost in rounding beside x."""

_BEYOND_CORRECTION = 1000
"""An exponent of this size gives 0 or infinity. Its rounding error, which may be huge or NaN, is then left out."""

_LARGEST_TO_SQUARE = 1e150
"""The square of a larger number could overflow."""


def _reduced(x: Node) -> tuple[Node, Node]:
    """With x = n ln 2 + r and |r| ≤ ½ ln 2: n + `_BIASED_ROUNDER`, and r."""
    shifted = fma(x, float(1 / _LN2), _BIASED_ROUNDER)
    n = shifted - _BIASED_ROUNDER
    return shifted, fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))


def _scaled(x: Node, shifted: Node) -> Node:
    """x·2ⁿ for shifted = n + `_BIASED_ROUNDER`. Two factors make it overflow and underflow gradually."""
    if x.graph.capabilities.has_scale:
        return x.apply("scale", shifted - _BIASED_ROUNDER)
    both = shifted.view(INT64)
    first = (both >> 1) << _MANTISSA_BITS
    halfway = x.apply("exact_mul", first.view(FLOAT64))
    second = (both << _MANTISSA_BITS) - first
    return halfway.apply("exact_mul", second.view(FLOAT64))


def exp(x: Node, correction: Node | None = None) -> Node:
    """eˣ. A `correction` is a part of x that lies below its last digit."""
    shifted, r = _reduced(at_least(at_most(x, _EXP_OVERFLOW), _EXP_UNDERFLOW))
    if correction is not None:
        r = r + correction
    return _scaled(evaluate(_EXP, r), shifted)


def exp_of_state(x: Node) -> Node:
    """A quicker eˣ, in float64 or float32, for the states that are integrated as logarithms.

    It is as accurate as the rounding of x allows. It is 0 below four times the least normal number, and infinite
    above a quarter of the largest.
    """
    limits = np.finfo(x.dtype)
    bits = np.dtype(f"i{x.dtype.itemsize}")
    log_two = float(_LN2)
    is_rational = x.dtype == FLOAT64 and x.graph.capabilities.divides_fast
    # The rational form gives half of eʳ, which the power of two makes up for.
    bias = limits.maxexp if is_rational else limits.maxexp - 1

    # At these two ends, the bits of the power of two are those of infinity and of 0.
    cannot_underflow = lower_bound(x) > (4 - bias) * log_two
    x = at_most(x, (2 * limits.maxexp - 1 - bias) * log_two)
    if not cannot_underflow:
        x = at_least(x, -bias * log_two)

    rounder = 1.5 * 2**limits.nmant + bias
    shifted = fma(x, 1 / log_two, rounder)
    r = fma(shifted - rounder, -log_two, x)
    power_of_two = (shifted.view(bits) << limits.nmant).view(x.dtype)
    coefficients = _EXP if x.dtype == FLOAT64 else _FLOAT32_EXP
    mantissa = _half_pade(r) if is_rational else evaluate(coefficients, r)
    result = mantissa.apply("exact_mul", power_of_two)

    if cannot_underflow:
        x.graph.positive.add(result)
    return result


def _half_pade(r: Node) -> Node:
    """eʳ/2 as O/(E − O) + ½."""
    constant, linear, _ = _PADE_ODD  # its leading 1 needs no product
    square = r * r
    odd = r.apply("exact_mul", fma(square + linear, square, constant))
    return odd / (evaluate(_PADE_EVEN, square) - odd) + 0.5


def exp2(x: Node) -> Node:
    x = at_least(at_most(x, _EXP2_OVERFLOW), _EXP2_UNDERFLOW)
    n = x.apply("round_to_even")
    return _scaled(evaluate(_EXP, (x - n) * float(_LN2)), n + _BIASED_ROUNDER)


def expm1(x: Node) -> Node:
    shifted, r = _reduced(at_least(at_most(x, _EXP_OVERFLOW), -_SATURATED))
    small = fma(r * r, evaluate(_EXPM1_TAIL, r), r)
    # Half the power, doubled afterwards, stays finite up to the last x whose result does.
    half = ((shifted.view(INT64) - (_BIAS + 1)) << _MANTISSA_BITS).view(FLOAT64)
    return select(abs(x) < _LINEAR, x, fma(half, small, half - 0.5).apply("exact_mul", 2.0))


def _mantissa_and_exponent(x: Node) -> tuple[Node, Node]:
    """m and k with x = m·2ᵏ and √½ ≤ m < √2."""
    is_subnormal = x < _LEAST_NORMAL
    normal = select(is_subnormal, x * 2.0**_SUBNORMAL_SHIFT, x)
    # This addition carries into the exponent exactly where the mantissa reaches √2.
    bits = normal.view(INT64) + ((_BIAS << _MANTISSA_BITS) - _SQRT_HALF_BITS)

    # As the mantissa of 2⁵², the biased exponent becomes a float without a conversion.
    carrier_bits = (_BIAS + _MANTISSA_BITS) << _MANTISSA_BITS
    carried = ((bits >> _MANTISSA_BITS) | carrier_bits).view(FLOAT64)
    offset = 2.0**_MANTISSA_BITS + _BIAS
    exponent = carried - select(is_subnormal, offset + _SUBNORMAL_SHIFT, offset)

    mantissa = ((bits & _MANTISSA_MASK) + _SQRT_HALF_BITS).view(FLOAT64)
    return mantissa, exponent


def _with_log_limits(x: Node, ordinary: Node) -> Node:
    """The `ordinary` logarithm where x is positive and finite, and C's values elsewhere."""
    return select(x > 0, select(x < inf, ordinary, x), select(x.equals(0), -inf, nan))


def log(x: Node) -> Node:
    """From ln m = 2 artanh s with s = (m − 1)/(m + 1), arranged so that the leading term m − 1 is exact."""
    mantissa, k = _mantissa_and_exponent(x)
    f = mantissa - 1
    s = f / (mantissa + 1)
    square = s * s
    small = fma(s, fma(square, evaluate(_LOG_TAIL, square), -f), k * _LN2_LOW)
    return _with_log_limits(x, fma(k, _LN2_HIGH, f + small))


def log1p(x: Node) -> Node:
    """The logarithm of the rounded 1 + x, corrected to first order for that rounding."""
    rounded = x + 1
    is_ordinary = (rounded > 0) & (rounded < inf)
    return select(is_ordinary, log(rounded) + (x - (rounded - 1)) / rounded, log(rounded))


def _product(x: Node, y: Node) -> tuple[Node, Node]:
    """x·y and its rounding error."""
    high = x.apply("exact_mul", y)
    return high, fma(x, y, -high)


def _sum(large: Node, small: Node) -> tuple[Node, Node]:
    """A sum and its rounding error (Dekker, 1971)."""
    high = large + small
    return high, small - (high - large)


def _long_log(x: Node) -> tuple[Node, Node]:
    """ln x as two numbers, to about 66 bits: a power multiplies its error by up to 745."""
    mantissa, k = _mantissa_and_exponent(x)
    f = mantissa - 1
    denominator, denominator_low = _sum(f.like(2.0), f)
    reciprocal = 1 / denominator
    s = f.apply("exact_mul", reciprocal)
    s_low = fma(-s, denominator_low, fma(-s, denominator, f)) * reciprocal

    square, square_low = _product(s, s)
    cube, cube_low = _product(square, s)
    third, third_low = _product(cube, cube.like(2 / 3))
    third_low += fma(square_low, s, cube_low) * (2 / 3) + cube * float(Fraction(2, 3) - Fraction(2 / 3))
    tail = fma(cube * square, evaluate(_LONG_LOG_TAIL, square), fma(s_low, fma(square, 2.0, 2.0), third_low))

    high, low = _sum(s + s, third)
    total, total_low = _sum(k.apply("exact_mul", _LN2_HIGH), high)
    return _sum(total, fma(k, _LN2_LOW, total_low + (low + tail)))


def power(x: Node, y: Node) -> Node:
    """xʸ with the special cases of C's `pow`."""
    size = abs(x)
    high, low = _long_log(size)
    product, product_low = _product(_with_log_limits(size, high), y)
    result = exp(product, select(abs(product) < _BEYOND_CORRECTION, fma(low, y, product_low), 0.0))

    has_size_one = (size.equals(1) & ~y.is_nan()) | x.equals(1) | y.equals(0)
    result = select(has_size_one, 1.0, result)

    is_whole = y.apply("floor").equals(y)
    half = y * 0.5
    is_odd = is_whole & ~half.apply("floor").equals(half)
    is_complex = (x < 0) & (x > -inf) & ~is_whole
    return select(is_complex, nan, select(is_odd, result.apply("copysign", x), result))


def cbrt(x: Node) -> Node:
    """From the logarithm, and one step of Newton's method."""
    size = abs(x)
    rough = exp(log(size) * (1 / 3))
    refined = fma(size / (rough * rough) - rough, 1 / 3, rough)
    return select((size > 0) & (size < inf), refined.apply("copysign", x), x)


def logistic(x: Node) -> Node:
    small = exp(-abs(x))
    return select(x < 0, small, 1.0) / (small + 1)


def tanh(x: Node) -> Node:
    grown = expm1(at_most(abs(x) * 2, _SATURATED))
    return (grown / (grown + 2)).apply("copysign", x)


def _half_exp(size: Node) -> Node:
    """eˣ/2, finite even where eˣ is not."""
    shifted, r = _reduced(at_most(size, _HALF_EXP_OVERFLOW))
    return _scaled(evaluate(_EXP, r), shifted - 1)


def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    size = select(abs(x) > _SATURATED, _half_exp(abs(x)), (grown + grown / (grown + 1)) * 0.5)
    return size.apply("copysign", x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def asinh(x: Node) -> Node:
    size = abs(x)
    argument = size + size * size / (1 + fma(size, size, 1.0).apply("sqrt"))
    return _inverse_hyperbolic(size, argument).apply("copysign", x)


def acosh(x: Node) -> Node:
    excess = x - 1
    return select(x < 1, nan, _inverse_hyperbolic(x, excess + (excess * (x + 1)).apply("sqrt")))


def _inverse_hyperbolic(size: Node, argument: Node) -> Node:
    """ln(1 + argument), or its limit ln(2·size) where the square of `size` could overflow."""
    large = size > _LARGEST_TO_SQUARE
    return log1p(select(large, size, argument)) + select(large, float(_LN2), 0.0)


def atanh(x: Node) -> Node:
    size = abs(x)
    return select(size > 1, nan, (log1p((size + size) / (1 - size)) * 0.5).apply("copysign", x))
