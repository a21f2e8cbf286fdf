"""Exponentials, logarithms, powers and hyperbolic functions of float64 nodes, without branches."""

from fractions import Fraction
from math import factorial, inf, nan

import numpy as np

from dynsim.engine.ir.graph import FLOAT64, INT64, Node, at_least, at_most, floor_of, fma, select
from dynsim.engine.ir.polynomials import economised, evaluate

_LN2 = sum((Fraction(2, (2 * k + 1) * 3 ** (2 * k + 1)) for k in range(40)), Fraction(0))
# The leading part has 32 bits, so that its product with any exponent is exact.
_LN2_HIGH = int(_LN2 * 2**32) / 2**32
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
ROUNDER = 1.5 * 2**52
"""Adding this rounds to an integer, and leaves that integer in the low bits."""
_BIASED_ROUNDER = ROUNDER + 2 * 1023
"""The same, with the exponent bias of two floats added to the integer."""

_EXP = economised(lambda k: Fraction(1, factorial(k + 2)), -0.3467, 0.3467, 9)
_SHORT_EXP = economised(lambda k: Fraction(1, factorial(k + 2)), -0.3467, 0.3467, 4)
_PADE_SHIFT = 4.2e-9
_EXPM1 = economised(lambda k: Fraction(1, factorial(k + 2)), -0.3467, 0.3467, 10)
_LOG = economised(lambda k: Fraction(2, 2 * k + 3), 0, 0.0295, 6)
_LOG_TAIL = economised(lambda k: Fraction(2, 2 * k + 5), 0, 0.0295, 7)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _reduced(x: Node) -> tuple[Node, Node]:
    """With x = n ln 2 + r and |r| ≤ ½ ln 2: n + `_BIASED_ROUNDER`, and r."""
    shifted = fma(x, float(1 / _LN2), _BIASED_ROUNDER)
    n = shifted - _BIASED_ROUNDER
    return shifted, fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))


def _scaled(x: Node, shifted: Node) -> Node:
    """x·2ⁿ for shifted = n + `_BIASED_ROUNDER`. Two factors make it overflow and underflow gradually."""
    if x.graph.has_scale:
        return x.apply("scale", shifted - _BIASED_ROUNDER)
    both = shifted.view(INT64)
    first = (both >> 1) << 52
    return x.apply("exact_mul", first.view(FLOAT64)).apply("exact_mul", ((both << 52) - first).view(FLOAT64))


def exp(x: Node, correction: Node | None = None) -> Node:
    shifted, r = _reduced(at_least(at_most(x, 710.0), -746.0))
    return _scaled(evaluate([1.0, 1.0, *_EXP], r if correction is None else r + correction), shifted)


def exp_of_state(x: Node) -> Node:
    """A quicker eˣ, in float64 or float32, for the states that are integrated as logarithms.

    It is as accurate as the rounding of x allows. It is 0 below four times the least normal number, and infinite
    above a quarter of the largest.
    """
    limits = np.finfo(x.dtype)
    bits = np.dtype(f"i{x.dtype.itemsize}")
    is_rational = x.dtype == FLOAT64 and x.graph.divides_fast
    bias = limits.maxexp - 1 + is_rational
    log_two = float(_LN2)
    rounder = 1.5 * 2**limits.nmant + bias
    is_floored = floor_of(x) > (4 - bias) * log_two
    x = at_most(x, (2 * limits.maxexp - 1 - bias) * log_two)
    x = x if is_floored else at_least(x, -bias * log_two)
    shifted = fma(x, 1 / log_two, rounder)
    r = fma(shifted - rounder, -log_two, x)
    power = (shifted.view(bits) << limits.nmant).view(x.dtype)
    near = _half_pade(r) if is_rational else evaluate([1.0, 1.0, *(_EXP if x.dtype == FLOAT64 else _SHORT_EXP)], r)
    result = near.apply("exact_mul", power)
    if is_floored:
        x.graph.populations.add(result)
    return result


def _half_pade(r: Node) -> Node:
    """eʳ/2 from Padé's [5/5] approximant, with its last coefficient moved to spread the error over the range."""
    square = r * r
    odd = r.apply("exact_mul", fma(square + 420, square, 15120))
    return odd / (evaluate([30240, 3360, 30 + _PADE_SHIFT], square) - odd) + 0.5


def exp2(x: Node) -> Node:
    x = at_least(at_most(x, 1025.0), -1076.0)
    n = x.apply("rint")
    return _scaled(evaluate([1.0, 1.0, *_EXP], (x - n) * float(_LN2)), n + _BIASED_ROUNDER)


def expm1(x: Node) -> Node:
    shifted, r = _reduced(at_least(at_most(x, 710.0), -40.0))
    small = fma(r * r, evaluate(_EXPM1, r), r)
    # Half the power, doubled afterwards, stays finite up to the last x whose result does.
    half = ((shifted.view(INT64) - 1024) << 52).view(FLOAT64)
    return select(abs(x) < 1e-17, x, fma(half, small, half - 0.5).apply("exact_mul", 2.0))


def _mantissa_and_exponent(x: Node) -> tuple[Node, Node]:
    """m and k with x = m·2ᵏ and √½ ≤ m < √2."""
    subnormal = x < 2.0**-1022
    bits = select(subnormal, x * 2.0**54, x).view(INT64) + ((1023 << 52) - _SQRT_HALF_BITS)
    exponent = ((bits >> 52) | (1075 << 52)).view(FLOAT64) - select(subnormal, 2.0**52 + 1077, 2.0**52 + 1023)
    return ((bits & (2**52 - 1)) + _SQRT_HALF_BITS).view(FLOAT64), exponent


def _with_log_limits(x: Node, ordinary: Node) -> Node:
    return select(x > 0, select(x < inf, ordinary, x), select(x.equals(0), -inf, nan))


def log(x: Node) -> Node:
    """From ln m = 2 artanh s with s = (m − 1)/(m + 1), arranged so that the leading term m − 1 is exact."""
    mantissa, k = _mantissa_and_exponent(x)
    f = mantissa - 1
    s = f / (mantissa + 1)
    square = s * s
    small = fma(s, fma(square, evaluate(_LOG, square), -f), k * _LN2_LOW)
    return _with_log_limits(x, fma(k, _LN2_HIGH, f + small))


def log1p(x: Node) -> Node:
    rounded = x + 1
    return select((rounded > 0) & (rounded < inf), log(rounded) + (x - (rounded - 1)) / rounded, log(rounded))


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
    rest = fma(cube * square, evaluate(_LOG_TAIL, square), fma(s_low, fma(square, 2.0, 2.0), third_low))
    high, low = _sum(s + s, third)
    total, total_low = _sum(k.apply("exact_mul", _LN2_HIGH), high)
    return _sum(total, fma(k, _LN2_LOW, total_low + (low + rest)))


def power(x: Node, y: Node) -> Node:
    """xʸ with the special cases of C's `pow`."""
    size = abs(x)
    high, low = _long_log(size)
    product, product_low = _product(_with_log_limits(size, high), y)
    result = exp(product, select(abs(product) < 1000, fma(low, y, product_low), 0.0))
    result = select((size.equals(1) & ~y.is_nan()) | x.equals(1) | y.equals(0), 1.0, result)
    whole = y.apply("floor").equals(y)
    half = y * 0.5
    odd = whole & ~half.apply("floor").equals(half)
    return select((x < 0) & (x > -inf) & ~whole, nan, select(odd, result.apply("copysign", x), result))


def cbrt(x: Node) -> Node:
    size = abs(x)
    rough = exp(log(size) * (1 / 3))
    refined = fma(size / (rough * rough) - rough, 1 / 3, rough)
    return select((size > 0) & (size < inf), refined.apply("copysign", x), x)


def logistic(x: Node) -> Node:
    small = exp(-abs(x))
    return select(x < 0, small, 1.0) / (small + 1)


def tanh(x: Node) -> Node:
    grown = expm1(at_most(abs(x) * 2, 40.0))
    return (grown / (grown + 2)).apply("copysign", x)


def _half_exp(size: Node) -> Node:
    """eˣ/2, finite even where eˣ is not."""
    shifted, r = _reduced(at_most(size, 711.0))
    return _scaled(evaluate([1.0, 1.0, *_EXP], r), shifted - 1)


def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return select(abs(x) > 40, _half_exp(abs(x)), (grown + grown / (grown + 1)) * 0.5).apply("copysign", x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def asinh(x: Node) -> Node:
    size = abs(x)
    return _inverse_hyperbolic(size, size + size * size / (1 + fma(size, size, 1.0).apply("sqrt"))).apply("copysign", x)


def acosh(x: Node) -> Node:
    excess = x - 1
    return select(x < 1, nan, _inverse_hyperbolic(x, excess + (excess * (x + 1)).apply("sqrt")))


def _inverse_hyperbolic(size: Node, argument: Node) -> Node:
    """ln(1 + argument), or its limit ln(2·size) where the square of `size` could overflow."""
    large = size > 1e150
    return log1p(select(large, size, argument)) + select(large, float(_LN2), 0.0)


def atanh(x: Node) -> Node:
    size = abs(x)
    return select(size > 1, nan, (log1p((size + size) / (1 - size)) * 0.5).apply("copysign", x))
