"""Near-minimax polynomials, derived in exact arithmetic from Taylor series."""

from collections.abc import Callable, Sequence
from fractions import Fraction

from dynsim.engine.ir.graph import Node, fma


def economised(term: Callable[[int], Fraction], low: float, high: float, degree: int) -> list[float]:
    """Coefficients, constant first, for the series Σ term(k) xᵏ on [low, high].

    Lanczos's economisation: each power above `degree` is traded for lower ones by subtracting a multiple
    of the interval's Chebyshev polynomial, which changes the sum least.
    """
    start = Fraction(low).limit_denominator(10_000)
    end = Fraction(high).limit_denominator(10_000)
    centre = (start + end) / 2
    radius = (end - start) / 2
    series = [term(k) for k in range(2 * degree + 4)]
    zero = Fraction(0)
    monic = [[Fraction(1)], [-centre, Fraction(1)]]
    while len(monic) < len(series):
        weight = radius**2 / (2 if len(monic) == 2 else 4)
        shifted = [zero, *monic[-1]]
        last = [*monic[-1], zero]
        before = [*monic[-2], zero, zero]
        monic.append([a - centre * b - weight * c for a, b, c in zip(shifted, last, before, strict=True)])
    while len(series) > degree + 1:
        chebyshev = monic[len(series) - 1]
        series = [a - series[-1] * b for a, b in zip(series[:-1], chebyshev, strict=False)]
    return [float(coefficient) for coefficient in series]


def evaluate(coefficients: Sequence[float], x: Node) -> Node:
    """Horner's rule. Its chain is long, but the interleaved vectors hide that."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total
