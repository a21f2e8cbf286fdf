"""Keeping differences like 1 - exp(-x) accurate for tiny populations."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from dynsim.core.mending.rewriting import Operand, Rewrite, Rule


def cancellation_rule() -> Rule:
    """Puts `expm1` and `log1p` for ±(1 - exp(x)), ±(1 - (1 + x)**k) and log(1 + x).

    As written, those round to exactly 0 for x below 1e-16, and a rare species would lose its growth.
    """
    makers: dict[Var, JaxprEqn] = {}

    def rule(equation: JaxprEqn) -> Rewrite | None:
        makers.update(dict.fromkeys(equation.outvars, equation))
        return _rewrite(equation, makers)

    return rule


def _rewrite(equation: JaxprEqn, makers: dict[Var, JaxprEqn]) -> Rewrite | None:
    def made_by(operand: Operand, *names: str) -> JaxprEqn | None:
        maker = makers.get(operand) if isinstance(operand, Var) else None
        return maker if maker and maker.primitive.name in names else None

    def excess(operand: Operand) -> Operand | None:
        """The x of 1 + x."""
        terms = maker.invars if (maker := made_by(operand, "add")) else []
        return next((other for one, other in zip(terms, terms[::-1], strict=True) if _is_one(one)), None)

    name = equation.primitive.name
    operands = equation.invars
    if name == "log" and (x := excess(operands[0])) is not None:
        return lambda x: jnp.log1p(x), [x]
    if name != "sub" or _is_one(operands[0]) == _is_one(operands[1]):
        return None
    sign, other = (-1, operands[1]) if _is_one(operands[0]) else (1, operands[0])
    if power := made_by(other, "exp"):
        return lambda x: sign * jnp.expm1(x), list(power.invars)
    if (power := made_by(other, "pow", "integer_pow")) and (x := excess(power.invars[0])) is not None:
        fixed = power.params.get("y", 0)

        def difference(x: Array, plain: Array, k: Array | int = fixed) -> Array:
            is_small = jnp.abs(x) < 0.5
            return sign * jnp.where(is_small, jnp.expm1(k * jnp.log1p(jnp.where(is_small, x, 0))), plain - 1)

        return difference, [x, other, *power.invars[1:]]
    return None


def _is_one(operand: Operand) -> bool:
    return isinstance(operand, Literal) and np.ndim(operand.val) == 0 and bool(operand.val == 1)
