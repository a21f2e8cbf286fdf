"""What can be read off the trace of a model's function."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.lax import GatherScatterMode

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.system import System

_JUMPS = {"sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge", "argmax", "argmin", "atan2", "rsqrt"}
_ZERO_KEEPING = {"mul", "neg", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice"}


def traced(model: Model) -> Jaxpr:
    """The model's function as a jaxpr of (t, y, *parameters). A faulty function is refused here."""
    return first_trace(model).jaxpr


def first_trace(model: Model) -> ClosedJaxpr:
    """With the constants that it had then."""
    return _traced(System.of(model), tuple(np.shape(value) for value in model.params.values()))


@functools.lru_cache(maxsize=64)
def _traced(system: System, shapes: tuple[tuple[int, ...], ...]) -> ClosedJaxpr:
    params = {name: np.zeros(shape) for name, shape in zip(system.param_names, shapes, strict=True)}
    closed = jax.make_jaxpr(system.as_written)(np.float64(0), np.zeros(system.size), params)
    check_indices(closed, system.owner)
    return closed


def check_indices(traced: ClosedJaxpr | Jaxpr, owner: str) -> None:
    """Refuse a constant index beyond an array's end. JAX would quietly read the last element, or write none."""
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        params = equation.params
        values = [v.val if isinstance(v, Literal) else constants.get(v) for v in equation.invars]
        # JAX spells the index i as select(i < 0, i, i + length), converted and reshaped.
        if name in ("convert_element_type", "broadcast_in_dim"):
            constants[equation.outvars[0]] = values[0]
        if name == "lt" and values[0] is not None and np.all(values[1] == 0):
            constants[equation.outvars[0]] = True
        if name == "select_n" and values[0] is not None and values[2] is None:
            constants[equation.outvars[0]] = values[1]
        indices = dict(enumerate(values[1:])) if name == "dynamic_slice" else {}
        if name.startswith("scatter") or (name == "gather" and params["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS):
            axes = params["dimension_numbers"][2]
            indices = {axes[0]: values[1]} if len(axes) == 1 else {}
        for axis, index in indices.items():
            length = equation.invars[0].aval.shape[axis]  # type: ignore[union-attr]
            written = np.ravel(0 if index is None else index)
            for beyond in written[(written < -length) | (written >= length)][:1]:
                raise DynsimError(
                    f"{owner} uses index {beyond} of an array of length {length}. Indices run from 0 to {length - 1}."
                )
        if name == "jit":
            check_indices(params["jaxpr"], owner)


def _dependents(jaxpr: Jaxpr, sources: list[Var]) -> set[Var]:
    found = set(sources)
    for equation in jaxpr.eqns:
        if _any_in(equation.invars, found):
            found.update(equation.outvars)
    return found


def operations(jaxpr: Jaxpr) -> set[str]:
    """The names of the primitives that the function uses."""
    inner = (operations(part) for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


def reads_time(jaxpr: Jaxpr) -> bool:
    return _any_in(jaxpr.outvars, _dependents(jaxpr, jaxpr.invars[:1]))


def may_jump(jaxpr: Jaxpr, sources: slice = slice(1, 2)) -> bool:
    """Whether the function has operations that could make it discontinuous in `sources`, by default the state."""
    moving = _dependents(jaxpr, jaxpr.invars[sources])
    magnitudes = _magnitudes(jaxpr) & moving
    return any(
        equation.primitive.name in _JUMPS
        or _normalises(equation, moving, magnitudes)
        or np.dtype(equation.params.get("new_dtype", float)).kind in "iu"
        or any(may_jump(inner, slice(None)) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
        if moving.intersection(equation.outvars)
    )


def _magnitudes(jaxpr: Jaxpr) -> set[Var]:
    """Absolute values and square roots, and their multiples."""
    found: set[Var] = set()
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        last = equation.invars[-1:]
        if (
            name in ("abs", "sqrt")
            or (name == "pow" and isinstance(last[0], Literal) and np.all(np.abs(last[0].val) == 0.5))
            or (name in _ZERO_KEEPING and _any_in(equation.invars, found))
            or any(_any_in(inner.outvars, _magnitudes(inner)) for inner in jaxprs_in_params(equation.params))
        ):
            found.update(equation.outvars)
    return found


def _normalises(equation: JaxprEqn, moving: set[Var], magnitudes: set[Var]) -> bool:
    """Whether it is a quotient like x / |x| or |x| / x, which is a sign."""
    name = equation.primitive.name
    operands = equation.invars
    if name == "div":
        return _any_in(operands[1:], moving) and _any_in(operands, magnitudes)
    if name == "pow" and isinstance(operands[1], Literal) and np.all(operands[1].val < 0):
        return _any_in([operands[0], *equation.outvars], magnitudes)
    return name == "integer_pow" and equation.params["y"] == -1 and _any_in(operands, magnitudes)


def _any_in(variables: Sequence[Var | Literal], among: set[Var]) -> bool:
    return any(isinstance(variable, Var) and variable in among for variable in variables)
