"""Removing the 0/0 from quotients like x / (1 - exp(-x)), which textbooks print without a word.

Each value in the trace is factorised. A function g with a simple zero at 0 counts as u times the smooth g(u) / u. Where
a factor of u then cancels, the product is computed from the factors that are left.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from dynsim.core.hashing import printed
from dynsim.core.mending.rewriting import Operand, Rewrite, array_type

_SERIES: dict[str, tuple[Callable[[Array], Array], list[float]]] = {
    "expm1": (jnp.expm1, [1 / math.factorial(k + 1) for k in range(8)]),
    "log1p": (jnp.log1p, [(-1) ** k / (k + 1) for k in range(11)]),
    "sin": (jnp.sin, [1, 0, -1 / 6, 0, 1 / 120, 0, -1 / 5040]),
    "sinh": (jnp.sinh, [1, 0, 1 / 6, 0, 1 / 120, 0, 1 / 5040]),
    "tan": (jnp.tan, [1, 0, 1 / 3, 0, 2 / 15, 0, 17 / 315, 0, 62 / 2835]),
    "tanh": (jnp.tanh, [1, 0, -1 / 3, 0, 2 / 15, 0, -17 / 315, 0, 62 / 2835]),
    "atan": (jnp.arctan, [1, 0, -1 / 3, 0, 1 / 5, 0, -1 / 7, 0, 1 / 9]),
}
"""Each g, with the Taylor coefficients of g(u) / u."""
_SERIES_RADIUS = 1 / 32
"""Within it the series are exact to rounding. Beyond it, the quotient's derivatives lose only a few digits."""
_MOST_TERMS = 8
"""A longer sum is not looked into, which keeps the factorisation quick. Textbooks' quotients are short."""
_MOST_FACTORS = 16
"""The same for a product."""
_HIGHEST_POWER = 8
"""The same for a whole power."""
_LEAST_COEFFICIENT = 1e-30
"""Coefficients are multiplied in another order than the user's. One below this, or 0, could underflow in that."""
_GREATEST_COEFFICIENT = 1e30
"""One above this could overflow."""
_DIGITS = 13
"""Coefficients that agree in so many digits are the same, as are 0.1 x and x / 10."""

Powers = tuple[tuple[int, int], ...]
"""Pairs of a factor's number and its power, in the order of the numbers."""


class Product(NamedTuple):
    """A number times powers of factors."""

    coefficient: float
    powers: Powers = ()

    def times(self, other: "Product", power: int = 1) -> "Product":
        """This product times a `power` of the other."""
        powers = dict(self.powers)
        for number, own in other.powers:
            powers[number] = powers.get(number, 0) + power * own
        kept = sorted((number, total) for number, total in powers.items() if total)
        return Product(coefficient=self.coefficient * other.coefficient**power, powers=tuple(kept))


class _Opaque(NamedTuple):
    """A value of the trace that is not looked into."""

    operand: Operand


class _Sum(NamedTuple):
    """Terms that have no factor in common."""

    terms: tuple[Product, ...]


class _Ratio(NamedTuple):
    """g(u) / u."""

    function: str
    argument: Product


_Factor = _Opaque | _Sum | _Ratio
_ONE = Product(1.0)
_POWER_OF_SECOND = {"mul": 1, "div": -1}
_SIGN_OF_SECOND = {"add": 1.0, "sub": -1.0}


class Factorisation:
    """The rule that rewrites one jaxpr. It must see the equations in their order."""

    def __init__(self) -> None:
        self._factors: list[_Factor] = []
        self._numbers: dict[Hashable, int] = {}
        self._products: dict[Var, Product] = {}
        self._exponents: dict[Powers, Product] = {}
        """For exp(u), its u."""
        self._angles: dict[Powers, Product] = {}
        """For cos(u), its u."""

    def __call__(self, equation: JaxprEqn) -> Rewrite | None:
        operands = [self._product_of(operand) for operand in equation.invars]
        product = self._combined(equation, operands)
        if product is None or len(product.powers) > _MOST_FACTORS:
            self._name_outputs(equation, operands)
            return None
        self._products[equation.outvars[0]] = product
        return self._rewrite(equation, product) if self._cancels_a_zero(equation, operands) else None

    def _product_of(self, operand: Operand) -> Product:
        if isinstance(operand, Literal):
            is_number = np.ndim(operand.val) == 0 and np.isrealobj(operand.val)
            return Product(float(operand.val)) if is_number else self._factor(object(), _Opaque(operand))
        if operand not in self._products:
            self._products[operand] = self._factor(operand, _Opaque(operand))
        return self._products[operand]

    def _factor(self, key: Hashable, factor: _Factor) -> Product:
        """The factor as a product. Factors with equal keys get the same number."""
        if key not in self._numbers:
            self._numbers[key] = len(self._factors)
            self._factors.append(factor)
        return _lone_factor(self._numbers[key])

    def _name_outputs(self, equation: JaxprEqn, operands: list[Product]) -> None:
        """The same operation on the same values is the same factor, however often it is written."""
        name = equation.primitive.name
        is_simple = all(isinstance(value, int | str | tuple | np.dtype | None) for value in equation.params.values())
        recipe = (name, printed(equation.params), *map(_key, operands)) if is_simple else object()
        for place, variable in enumerate(equation.outvars):
            product = self._factor((recipe, place, variable.aval.str_short()), _Opaque(variable))
            self._products[variable] = product
            if name == "exp":
                self._exponents[product.powers] = operands[0]
            elif name == "cos":
                self._angles[product.powers] = operands[0]
            elif name == "pow":
                base, exponent = operands
                if not base.powers and base.coefficient > 0:
                    self._exponents[product.powers] = exponent.times(Product(math.log(base.coefficient)))

    def _combined(self, equation: JaxprEqn, operands: list[Product]) -> Product | None:
        """The result of an arithmetical operation, and `None` for any other."""
        name = equation.primitive.name
        if not _is_ordinary(equation, operands):
            return None
        match name:
            case "convert_element_type":
                return operands[0]
            case "neg":
                return Product(-1.0).times(operands[0])
            case "mul" | "div":
                return operands[0].times(operands[1], _POWER_OF_SECOND[name])
            case "square" | "integer_pow":
                power = equation.params.get("y", 2)
                return _ONE.times(operands[0], power) if abs(power) <= _HIGHEST_POWER else None
            case "add" | "sub":
                second = Product(_SIGN_OF_SECOND[name]).times(operands[1])
                return self._sum([*self._terms(operands[0]), *self._terms(second)])
            case "log":
                return self._logarithm(operands[0])
        return self._vanishing(name, operands[0]) if name in _SERIES else None

    def _terms(self, product: Product) -> list[Product]:
        """A multiple of a sum, multiplied out. Any other product is its own only term."""
        if len(product.powers) == 1:
            ((number, power),) = product.powers
            factor = self._factors[number]
            if power == 1 and isinstance(factor, _Sum):
                return [term.times(Product(product.coefficient)) for term in factor.terms]
        return [product]

    def _logarithm(self, product: Product) -> Product | None:
        """log(1 + u), if the product is 1 + u. Common factors may have been drawn from that sum."""
        for number, power in product.powers:
            factor = self._factors[number]
            if power == 1 and isinstance(factor, _Sum) and len(factor.terms) == 2:
                common = product.times(_lone_factor(number), -1)
                terms = [term.times(common) for term in factor.terms]
                for one, other in (terms, terms[::-1]):
                    if _key(one) == _key(_ONE):
                        return self._vanishing("log1p", other)
        return None

    def _sum(self, parts: list[Product]) -> Product | None:
        """The terms' common factors, times a sum whose first term has the coefficient 1."""
        coefficients: dict[Powers, float] = {}
        for part in parts:
            coefficients[part.powers] = coefficients.get(part.powers, 0.0) + part.coefficient
        if len(coefficients) > _MOST_TERMS or not all(coefficients.values()):
            return None

        collected = [Product(coefficient=coefficient, powers=powers) for powers, coefficient in coefficients.items()]
        common = _common_factors(collected)
        terms = [term.times(common, -1) for term in collected]
        terms.sort(key=lambda term: term.powers)
        leading = Product(terms[0].coefficient)
        terms = [term.times(leading, -1) for term in terms]

        remainder = _ONE if len(terms) == 1 else self._difference_from_one(terms)
        if remainder is None:
            remainder = self._factor(tuple(map(_key, terms)), _Sum(tuple(terms)))
        return common.times(leading).times(remainder)

    def _difference_from_one(self, terms: list[Product]) -> Product | None:
        """1 - exp(u) or 1 - cos(u), if the terms are that."""
        if len(terms) != 2 or terms[0] != _ONE or terms[1].coefficient != -1:
            return None
        subtracted = terms[1].powers
        if subtracted in self._exponents:
            return Product(-1.0).times(self._vanishing("expm1", self._exponents[subtracted]))
        if subtracted in self._angles:
            half_angle = self._angles[subtracted].times(Product(0.5))
            return Product(2.0).times(self._vanishing("sin", half_angle), 2)
        return None

    def _vanishing(self, function: str, argument: Product) -> Product:
        """g(u), as u times g(u) / u."""
        ratio = self._factor((function, _key(argument)), _Ratio(function=function, argument=argument))
        return argument.times(ratio)

    def _cancels_a_zero(self, equation: JaxprEqn, operands: list[Product]) -> bool:
        """Whether a factor cancels that came out of a g(u)."""
        if equation.primitive.name not in _POWER_OF_SECOND:
            return False
        first = dict(operands[0].powers)
        second = dict(operands[1].powers)
        sign = _POWER_OF_SECOND[equation.primitive.name]
        cancelled = {number for number in first if sign * first[number] * second.get(number, 0) < 0}
        factors = [self._factors[number] for number in first | second]
        zeros = [factor.argument.powers for factor in factors if isinstance(factor, _Ratio)]
        return any(number in cancelled and power > 0 for powers in zeros for number, power in powers)

    def _rewrite(self, equation: JaxprEqn, product: Product) -> Rewrite:
        operands = self._operands(product)
        kind = array_type(equation.outvars[0])

        def without_singularity(*values: Array) -> Array:
            result = self._value(product, dict(zip(operands, values, strict=True)))
            return jnp.broadcast_to(jnp.asarray(result, kind.dtype), kind.shape)

        return Rewrite(function=without_singularity, operands=list(operands.values()))

    def _operands(self, product: Product) -> dict[int, Operand]:
        """The opaque factors that the product is computed from, by their numbers."""
        found: dict[int, Operand] = {}
        for number, _ in product.powers:
            match self._factors[number]:
                case _Opaque(operand):
                    found[number] = operand
                case _Sum(terms):
                    for term in terms:
                        found |= self._operands(term)
                case _Ratio(_, argument):
                    found |= self._operands(argument)
        return found

    def _value(self, product: Product, values: dict[int, Array]) -> Array | float:
        """The product, computed from the `values` of its opaque factors."""
        numerator: Array | float = product.coefficient
        denominator: Array | float = 1.0
        for number, power in product.powers:
            match self._factors[number]:
                case _Opaque():
                    base: Array | float = values[number]
                case _Sum(terms):
                    base = sum(self._value(term, values) for term in terms)
                case _Ratio(function, argument):
                    base = _smooth_ratio(function, jnp.asarray(self._value(argument, values)))
            if power > 0:
                numerator = numerator * base**power
            else:
                denominator = denominator * base**-power
        return numerator / denominator


def _smooth_ratio(name: str, u: Array) -> Array:
    """g(u) / u. Each branch sees only arguments at which it is finite, so the derivatives are too."""
    function, coefficients = _SERIES[name]
    is_small = jnp.abs(u) < _SERIES_RADIUS
    small = jnp.where(is_small, u, 0)
    large = jnp.where(is_small, 1, u)
    series = jnp.zeros_like(u)
    for coefficient in reversed(coefficients):
        series = series * small + coefficient
    return jnp.where(is_small, series, function(large) / large)


def _lone_factor(number: int) -> Product:
    return Product(coefficient=1.0, powers=((number, 1),))


def _common_factors(terms: list[Product]) -> Product:
    """The powers that every term has. A common denominator that some lack could turn 1 + 1 / inf into inf / inf."""
    numbers = sorted({number for term in terms for number, _ in term.powers})
    common = []
    for number in numbers:
        powers = [dict(term.powers).get(number, 0) for term in terms]
        shared = max(min(powers), 0) + min(max(powers), 0)
        if shared:
            common.append((number, shared))
    return Product(coefficient=1.0, powers=tuple(common))


def _is_ordinary(equation: JaxprEqn, operands: list[Product]) -> bool:
    """Whether the operation is on real floats whose coefficients can be regrouped safely."""
    is_real = all(_dtype(value).kind == "f" for value in (*equation.invars, *equation.outvars))
    return is_real and all(_LEAST_COEFFICIENT < abs(each.coefficient) < _GREATEST_COEFFICIENT for each in operands)


def _key(product: Product) -> Hashable:
    """What is equal for products that are the same up to rounding."""
    return f"{product.coefficient:.{_DIGITS}g}", product.powers


def _dtype(operand: Operand) -> np.dtype:
    dtype = getattr(operand.aval, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)
