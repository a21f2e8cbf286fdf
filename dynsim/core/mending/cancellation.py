"""Keeping differences like 1 - exp(-x) accurate for tiny populations."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from dynsim.core.mending.rewriting import Operand, Rewrite

_SMALL_EXCESS = 0.5
"""Beyond this |x|, (1 + x)**k is left as written. It is no longer near 1, and 1 + x need not have a logarithm."""


class Cancellation:
    """The rule that puts `expm1` and `log1p` for ±(1 - exp(x)), ±(1 - (1 + x)**k) and log(1 + x), in one jaxpr.

    As written, those round to exactly 0 for x below 1e-16, and a rare species would lose its growth. The rule must see
    the equations in their order.
    """

    def __init__(self) -> None:
        self._makers: dict[Var, JaxprEqn] = {}

    def __call__(self, equation: JaxprEqn) -> Rewrite | None:
        self._makers.update(dict.fromkeys(equation.outvars, equation))
        if equation.primitive.name == "log":
            return self._logarithm(*equation.invars)
        if equation.primitive.name == "sub":
            return self._difference(*equation.invars)
        return None

    def _logarithm(self, argument: Operand) -> Rewrite | None:
        excess = self._excess_over_one(argument)
        if excess is None:
            return None
        return Rewrite(function=lambda x: jnp.log1p(x), operands=[excess])

    def _difference(self, minuend: Operand, subtrahend: Operand) -> Rewrite | None:
        if _is_one(minuend) == _is_one(subtrahend):
            return None
        sign = -1 if _is_one(minuend) else 1
        near_one = subtrahend if _is_one(minuend) else minuend

        exponential = self._made_by(near_one, "exp")
        if exponential is not None:
            return Rewrite(function=lambda x: sign * jnp.expm1(x), operands=list(exponential.invars))

        power = self._made_by(near_one, "pow", "integer_pow")
        if power is None:
            return None
        # The exponent is an operand of `pow`, but a parameter of `integer_pow`.
        base, *exponent = power.invars
        whole_exponent = power.params.get("y", 0)
        excess = self._excess_over_one(base)
        if excess is None:
            return None

        def difference(x: Array, as_written: Array, k: Array | int = whole_exponent) -> Array:
            is_small = jnp.abs(x) < _SMALL_EXCESS
            accurate = jnp.expm1(k * jnp.log1p(jnp.where(is_small, x, 0)))
            return sign * jnp.where(is_small, accurate, as_written - 1)

        return Rewrite(function=difference, operands=[excess, near_one, *exponent])

    def _made_by(self, operand: Operand, *primitives: str) -> JaxprEqn | None:
        """The equation that gives `operand`, if it applies one of the primitives."""
        maker = self._makers.get(operand) if isinstance(operand, Var) else None
        return maker if maker is not None and maker.primitive.name in primitives else None

    def _excess_over_one(self, operand: Operand) -> Operand | None:
        """The x of 1 + x."""
        addition = self._made_by(operand, "add")
        if addition is None:
            return None
        first, second = addition.invars
        if _is_one(first):
            return second
        return first if _is_one(second) else None


def _is_one(operand: Operand) -> bool:
    return isinstance(operand, Literal) and np.ndim(operand.val) == 0 and bool(operand.val == 1)
