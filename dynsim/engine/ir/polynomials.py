"""Near-minimax polynomials, derived in exact arithmetic from Taylor series."""

from collections.abc import Callable, Sequence
from fractions import Fraction

from dynsim.engine.ir.graph import Node, fma

_LARGEST_DENOMINATOR = 10_000
"""The ends of an interval are read as decimals of four places, which keeps the exact fractions short."""


def economised(term: Callable[[int], Fraction], low: float, high: float, degree: int) -> list[float]:
    """A polynomial's coefficients, constant first, by Lanczos's economisation of a series.

    Each power above `degree` is traded for lower ones by subtracting a multiple of the interval's Chebyshev
    polynomial, which changes the sum least.

    Args:
        term: The coefficient of xᵏ in the series, from k.
        low: The start of the interval.
        high: Its end.
        degree: That of the result.
    """
    series = [term(k) for k in range(2 * degree + 4)]
    start = Fraction(low).limit_denominator(_LARGEST_DENOMINATOR)
    end = Fraction(high).limit_denominator(_LARGEST_DENOMINATOR)
    polynomials = _monic_chebyshev(start, end, len(series))

    while len(series) > degree + 1:
        *lower, leading = series
        chebyshev = polynomials[len(lower)]
        series = [a - leading * b for a, b in zip(lower, chebyshev, strict=False)]
    return [float(coefficient) for coefficient in series]


def _monic_chebyshev(start: Fraction, end: Fraction, count: int) -> list[list[Fraction]]:
    """The first Chebyshev polynomials of an interval, scaled to lead with 1, from their three-term recurrence."""
    centre = (start + end) / 2
    radius = (end - start) / 2
    zero = Fraction(0)
    polynomials = [[Fraction(1)], [-centre, Fraction(1)]]
    while len(polynomials) < count:
        weight = radius**2 / (2 if len(polynomials) == 2 else 4)
        times_x = [zero, *polynomials[-1]]
        last = [*polynomials[-1], zero]
        before = [*polynomials[-2], zero, zero]
        polynomials.append([a - centre * b - weight * c for a, b, c in zip(times_x, last, before, strict=True)])
    return polynomials


def evaluate(coefficients: Sequence[float], x: Node) -> Node:
    """Horner's rule. Its chain is long, but an emitter can interleave it with others."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total
