"""`jax.vmap` with the lanes as the last axis of every value, and not only of the arguments and results.

Left to itself, `vmap` puts them first after any reshaping or joining. The innermost loop then runs over a model's few
states, which neither fills a CPU's vectors nor lets a GPU read neighbouring addresses.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
"""The primitives that call a function, with the parameter that holds it."""

_PAIRWISE = {"add", "sub", "mul", "div", "select_n", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "max", "min"}
"""Elementwise primitives that are applied directly to operands of one shape."""

_COSTLY = {"exp", "log", "sin", "cos", "tanh", "pow"}
"""On a CPU, XLA would compute each entry of their results again for every rate that reads it."""


class _Value(NamedTuple):
    array: Array | np.ndarray
    varies: bool
    """Whether it differs between lanes. Only then does it have their axis."""


@dataclass(frozen=True)
class Lanes:
    """Evaluates a trace of one member in so many lanes at once."""

    count: int
    on_cpu: bool

    def __call__(self, traced: ClosedJaxpr, rows: Array, shared: Array) -> list[Array]:
        """A function of (row, shared), for the columns of `rows`."""
        inputs = [_Value(array=rows, varies=True), _Value(array=shared, varies=False)]
        return [self._across(value) for value in self._evaluated(traced, inputs)]

    def _across(self, value: _Value) -> Array:
        array = jnp.asarray(value.array)
        return array if value.varies else jnp.broadcast_to(array[..., None], (*array.shape, self.count))

    def _evaluated(self, traced: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for name, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            values[name] = _Value(array=constant, varies=False)

        def read(name: Var | Literal) -> _Value:
            if isinstance(name, Literal):
                return _Value(array=np.asarray(name.val, cast(ShapedArray, name.aval).dtype), varies=False)
            return values[name]

        for equation in jaxpr.eqns:
            results = self._applied(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _applied(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        if equation.primitive.name in _CALLS:
            return self._evaluated(equation.params[_CALLS[equation.primitive.name]], operands)

        varies = any(operand.varies for operand in operands)
        if varies:
            results = self._varying(equation, operands)
        else:
            results = equation.primitive.bind(*(operand.array for operand in operands), **equation.params)
        arrays = results if equation.primitive.multiple_results else [results]
        return [_Value(array=array, varies=varies) for array in arrays]

    def _varying(self, equation: JaxprEqn, operands: list[_Value]) -> PyTree:
        name = equation.primitive.name
        params = equation.params
        bound = functools.partial(equation.primitive.bind, **params)
        if name in ("concatenate", "stack"):
            return bound(*map(self._across, operands))
        if name == "broadcast_in_dim":
            shape = params["shape"]
            axes = params["broadcast_dimensions"]
            return jax.lax.broadcast_in_dim(operands[0].array, (*shape, self.count), (*axes, len(shape)))
        if name == "reshape" and params["dimensions"] is None:
            return jnp.reshape(operands[0].array, (*params["new_sizes"], self.count))
        if name in _PAIRWISE:
            shape = (*cast(ShapedArray, equation.outvars[0].aval).shape, self.count)
            return bound(*(jnp.broadcast_to(self._across(operand), shape) for operand in operands))

        axes = tuple(-1 if operand.varies else None for operand in operands)
        result = jax.vmap(bound, axes, -1)(*(operand.array for operand in operands))
        is_kept = self.on_cpu and name in _COSTLY and result.size > self.count
        return jax.lax.optimization_barrier(result) if is_kept else result
