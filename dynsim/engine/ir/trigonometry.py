"""Trigonometric functions, their inverses and the remainder, of float64 nodes."""

from fractions import Fraction
from math import factorial, inf, pi
from typing import NamedTuple

from dynsim.engine.ir.exponentials import ROUNDER
from dynsim.engine.ir.graph import FLOAT64, INT64, Node, fma, rarely, select
from dynsim.engine.ir.polynomials import economised, evaluate


def _half_pi_in_parts() -> list[float]:
    """π/2 as a sum of three float64 numbers, from Machin's formula."""
    remaining = sum(
        (
            Fraction((-1) ** k, 2 * k + 1) * (Fraction(8, 5 ** (2 * k + 1)) - Fraction(2, 239 ** (2 * k + 1)))
            for k in range(40)
        ),
        Fraction(0),
    )
    parts = []
    for _ in range(3):
        parts.append(float(remaining))
        remaining -= Fraction(parts[-1])
    return parts


_HALF_PI = _half_pi_in_parts()
_HALF_PI_ERROR = _HALF_PI[1]
"""What the float64 nearest to π/2 leaves out."""

_LARGEST_ANGLE = 1e12
"""Up to here, the rounded quotient by π/2 leaves a reduced angle in the polynomials' range. Larger angles are rare."""

_LARGEST_QUOTIENT = 2.0**52
"""From here on floats are whole numbers, so a rounded quotient no longer tells the remainder."""

_TAN_EIGHTH_PI = 0.41421356
"""Above this ratio, an arctangent is taken from π/4 and not from 0. So its argument is never larger."""

_SIGN_BIT = 63

# Coefficients in powers of r², constant first, from Taylor series. Their intervals end just above (π/4)² and
# tan²(π/8).
_SIN_TAIL = economised(lambda k: Fraction((-1) ** (k + 1), factorial(2 * k + 3)), 0, 0.618, 5)  # (sin r − r)/r³
_COS = [1.0, -0.5, *economised(lambda k: Fraction((-1) ** k, factorial(2 * k + 4)), 0, 0.618, 5)]
_ATAN_TAIL = economised(lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), 0, 0.1716, 10)  # (arctan r − r)/r³


class _ReducedAngle(NamedTuple):
    """The angle k·π/2 + r with |r| ≤ π/4."""

    quadrant: Node
    """An integer whose low bits are those of k."""
    sine: Node
    """Of r."""
    cosine: Node


def _reduced(x: Node) -> _ReducedAngle:
    """Cody and Waite's reduction."""
    shifted = fma(x, 2 / pi, ROUNDER)
    k = shifted - ROUNDER
    r = x
    for part in _HALF_PI:
        r = fma(k, -part, r)

    square = r * r
    return _ReducedAngle(
        quadrant=shifted.view(INT64),
        sine=fma(r * square, evaluate(_SIN_TAIL, square), r),
        cosine=evaluate(_COS, square),
    )


def _sine_of(angle: _ReducedAngle) -> Node:
    """The lowest bit of the quadrant swaps sine and cosine, and the next one flips the sign."""
    value = select((angle.quadrant & 1).equals(0), angle.sine, angle.cosine)
    return (value.view(INT64) ^ ((angle.quadrant & 2) << (_SIGN_BIT - 1))).view(FLOAT64)


def _beyond_reduction(x: Node) -> Node:
    return (abs(x) > _LARGEST_ANGLE) & (abs(x) < inf)


def sin(x: Node) -> Node:
    return rarely(_beyond_reduction(x), "sin", (x,), _sine_of(_reduced(x)))


def cos(x: Node) -> Node:
    angle = _reduced(x)
    return rarely(_beyond_reduction(x), "cos", (x,), _sine_of(angle._replace(quadrant=angle.quadrant + 1)))


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


def atan2(y: Node, x: Node) -> Node:
    """The angle within the first octant, reflected in the diagonal and in the two axes as need be."""
    steep = abs(y) > abs(x)
    small = select(steep, abs(x), abs(y))
    large = select(steep, abs(y), abs(x))
    ratio = select(small.equals(large), select(large.equals(0), 0.0, 1.0), small / large)

    upper = ratio > _TAN_EIGHTH_PI
    reduced = select(upper, (ratio - 1) / (ratio + 1), ratio)
    square = reduced * reduced
    angle = fma(reduced * square, evaluate(_ATAN_TAIL, square), reduced)
    angle = select(upper, (angle + _HALF_PI_ERROR / 2) + pi / 4, angle)

    angle = select(steep, (_HALF_PI_ERROR - angle) + pi / 2, angle)
    is_leftwards = x.view(INT64) < 0  # which holds for -0 too
    return select(is_leftwards, (2 * _HALF_PI_ERROR - angle) + pi, angle).apply("copysign", y)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1.0))


def asin(x: Node) -> Node:
    return atan2(x, fma(-x, x, 1.0).apply("sqrt"))


def acos(x: Node) -> Node:
    return atan2(fma(-x, x, 1.0).apply("sqrt"), x)


def remainder(x: Node, y: Node) -> Node:
    """C's `fmod`, which is exact. The rounded quotient can be one too large, never too small."""
    top = abs(x)
    bottom = abs(y)
    quotient = (top / bottom).apply("floor")
    left = fma(-quotient, bottom, top)
    left = select(top < bottom, top, select(left < 0, left + bottom, left))
    is_inexact = (quotient > _LARGEST_QUOTIENT) & (top < inf) & (bottom > 0)
    return rarely(is_inexact, "fmod", (x, y), left.apply("copysign", x))
