"""Replacing single operations in a trace by ones that give the same value more safely."""

from collections.abc import Callable, Iterable
from typing import cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

Operand = Var | Literal
Rewrite = tuple[Callable[..., PyTree], list[Operand]]
"""A function that is to stand in for an operation, and what it is called with."""
Rule = Callable[[JaxprEqn], Rewrite | None]


def rewritten(traced: ClosedJaxpr, new_rule: Callable[[], Rule]) -> ClosedJaxpr:
    """The trace with a rule applied, or `traced` itself if nothing matches. Each inner function gets a `new_rule`."""
    jaxpr = _in_jaxpr(traced.jaxpr, new_rule)
    return traced if jaxpr is traced.jaxpr else traced.replace(jaxpr=jaxpr)


def _in_jaxpr(jaxpr: Jaxpr, new_rule: Callable[[], Rule]) -> Jaxpr:
    rule = new_rule()
    equations = [_replacement(equation, rule(equation)) or _within(equation, new_rule) for equation in jaxpr.eqns]
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _within(equation: JaxprEqn, new_rule: Callable[[], Rule]) -> JaxprEqn:
    """The equation with the rule applied to the functions that it calls, as a loop does its body."""

    def visited(value: object) -> object:
        if isinstance(value, ClosedJaxpr):
            return rewritten(value, new_rule)
        if isinstance(value, Jaxpr):
            return _in_jaxpr(value, new_rule)
        if not isinstance(value, tuple) or _are_same(items := list(map(visited, value)), value):
            return value
        return value._make(items) if hasattr(value, "_make") else tuple(items)

    params = {name: visited(value) for name, value in equation.params.items()}
    return equation if _are_same(params.values(), equation.params.values()) else equation.replace(params=params)


def _are_same(first: Iterable[object], second: Iterable[object]) -> bool:
    return all(new is old for new, old in zip(first, second, strict=True))


def _replacement(equation: JaxprEqn, rewrite: Rewrite | None) -> JaxprEqn | None:
    if rewrite is None:
        return None
    function, operands = rewrite
    types = [cast(ShapedArray, operand.aval) for operand in operands]
    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types]
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    if [result.aval.str_short() for result in call.outvars] != [result.aval.str_short() for result in equation.outvars]:
        return None
    return call.replace(invars=operands, outvars=equation.outvars)
