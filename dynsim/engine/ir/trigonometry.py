"""Trigonometric functions, their inverses and the remainder, of float64 nodes."""

from fractions import Fraction
from math import factorial, inf, pi

from dynsim.engine.ir.exponentials import ROUNDER
from dynsim.engine.ir.graph import FLOAT64, INT64, Node, fma, rarely, select
from dynsim.engine.ir.polynomials import economised, evaluate


def _half_pi_in_parts() -> list[float]:
    """π/2 as a sum of three float64 numbers, from Machin's formula."""
    rest = sum(
        (
            Fraction((-1) ** k, 2 * k + 1) * (Fraction(8, 5 ** (2 * k + 1)) - Fraction(2, 239 ** (2 * k + 1)))
            for k in range(40)
        ),
        Fraction(0),
    )
    parts = []
    for _ in range(3):
        parts.append(float(rest))
        rest -= Fraction(parts[-1])
    return parts


_HALF_PI = _half_pi_in_parts()
_LARGEST_ANGLE = 1e12
_SIN = economised(lambda k: Fraction((-1) ** (k + 1), factorial(2 * k + 3)), 0, 0.618, 5)
_COS = economised(lambda k: Fraction((-1) ** k, factorial(2 * k + 4)), 0, 0.618, 5)
_ATAN = economised(lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), 0, 0.1716, 10)


def _quadrant(x: Node) -> tuple[Node, Node, Node]:
    """With x = k·π/2 + r and |r| ≤ π/4 (Cody and Waite's reduction): the low bits of k, sin r and cos r."""
    shifted = fma(x, 2 / pi, ROUNDER)
    k = shifted - ROUNDER
    r = x
    for part in _HALF_PI:
        r = fma(k, -part, r)
    square = r * r
    return (shifted.view(INT64), fma(r * square, evaluate(_SIN, square), r), evaluate([1.0, -0.5, *_COS], square))


def _turned(quadrant: Node, sine: Node, cosine: Node) -> Node:
    value = select((quadrant & 1).equals(0), sine, cosine)
    return (value.view(INT64) ^ ((quadrant & 2) << 62)).view(FLOAT64)


def _beyond_reduction(x: Node) -> Node:
    return (abs(x) > _LARGEST_ANGLE) & (abs(x) < inf)


def sin(x: Node) -> Node:
    return rarely(_beyond_reduction(x), "sin", (x,), _turned(*_quadrant(x)))


def cos(x: Node) -> Node:
    quadrant, sine, cosine = _quadrant(x)
    return rarely(_beyond_reduction(x), "cos", (x,), _turned(quadrant + 1, sine, cosine))


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    small = select(steep, abs(x), abs(y))
    large = select(steep, abs(y), abs(x))
    ratio = select(small.equals(large), select(large.equals(0), 0.0, 1.0), small / large)
    upper = ratio > 0.41421356
    reduced = select(upper, (ratio - 1) / (ratio + 1), ratio)
    square = reduced * reduced
    angle = fma(reduced * square, evaluate(_ATAN, square), reduced)
    angle = select(upper, (angle + _HALF_PI[1] / 2) + pi / 4, angle)
    angle = select(steep, (_HALF_PI[1] - angle) + pi / 2, angle)
    return select(x.view(INT64) < 0, (2 * _HALF_PI[1] - angle) + pi, angle).apply("copysign", y)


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
    rest = fma(-quotient, bottom, top)
    rest = select(top < bottom, top, select(rest < 0, rest + bottom, rest))
    return rarely((quotient > 2.0**52) & (top < inf) & (bottom > 0), "fmod", (x, y), rest.apply("copysign", x))
