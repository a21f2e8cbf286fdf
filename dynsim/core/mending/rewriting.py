"""Replacing single operations in a trace by ones that give the same value more safely."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

Operand = Var | Literal


class Rewrite(NamedTuple):
    """A function that is to stand in for an operation, and what it is called with."""

    function: Callable[..., PyTree]
    operands: list[Operand]


RewriteRule = Callable[[JaxprEqn], Rewrite | None]
"""It sees the equations of one jaxpr in their order, and gives `None` for those that stay."""


def rewritten(traced: ClosedJaxpr, new_rule: Callable[[], RewriteRule]) -> ClosedJaxpr:
    """The trace with a rule applied, or `traced` itself if nothing matches. Each inner function gets a `new_rule`."""
    jaxpr = _in_jaxpr(traced.jaxpr, new_rule)
    return traced if jaxpr is traced.jaxpr else traced.replace(jaxpr=jaxpr)


def array_type(operand: Operand) -> ShapedArray:
    """The shape and dtype of an operand that is known to be an array."""
    return cast(ShapedArray, operand.aval)


def _in_jaxpr(jaxpr: Jaxpr, new_rule: Callable[[], RewriteRule]) -> Jaxpr:
    rule = new_rule()
    equations = [_replacement(equation, rule(equation)) or _within(equation, new_rule) for equation in jaxpr.eqns]
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _within(equation: JaxprEqn, new_rule: Callable[[], RewriteRule]) -> JaxprEqn:
    """The equation with the rule applied to the functions that it calls, as a loop does its body."""

    def visited(value: object) -> object:
        if isinstance(value, ClosedJaxpr):
            return rewritten(value, new_rule)
        if isinstance(value, Jaxpr):
            return _in_jaxpr(value, new_rule)
        if not isinstance(value, tuple):
            return value
        items = [visited(item) for item in value]
        if _are_same(items, value):
            return value
        return value._make(items) if hasattr(value, "_make") else tuple(items)

    params = {name: visited(value) for name, value in equation.params.items()}
    return equation if _are_same(params.values(), equation.params.values()) else equation.replace(params=params)


def _are_same(first: Iterable[object], second: Iterable[object]) -> bool:
    return all(new is old for new, old in zip(first, second, strict=True))


def _replacement(equation: JaxprEqn, rewrite: Rewrite | None) -> JaxprEqn | None:
    """A call of the rewrite's function that gives the equation's outputs, unless it would change their types."""
    if rewrite is None:
        return None
    examples = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(array_type, rewrite.operands)]
    (call,) = jax.make_jaxpr(jax.jit(rewrite.function))(*examples).eqns
    if _output_types(call) != _output_types(equation):
        return None
    return call.replace(invars=rewrite.operands, outvars=equation.outvars)


def _output_types(equation: JaxprEqn) -> list[str]:
    return [output.aval.str_short() for output in equation.outvars]
