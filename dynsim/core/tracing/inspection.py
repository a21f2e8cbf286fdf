"""The trace of a model's function, and what it shows: faulty indices, dependence on the time, and jumps."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.lax import GatherScatterMode

from dynsim.core.errors import DynsimError
from dynsim.core.mending.rewriting import array_type
from dynsim.core.model import Model
from dynsim.core.system import System

_JUMPS = {"sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge", "argmax", "argmin", "atan2", "rsqrt"}
"""Primitives that are discontinuous, or that mostly serve to make a function so."""
_ZERO_KEEPING = {"mul", "neg", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice"}
"""Primitives whose result vanishes where an operand does."""
_TIME = slice(0, 1)
"""The time's place among the inputs of a model's jaxpr."""
_STATE = slice(1, 2)
"""The state's place among them."""


def traced(model: Model) -> Jaxpr:
    """The model's function as a jaxpr of (t, y, *parameters). A faulty function is refused here."""
    return first_trace(model).jaxpr


def first_trace(model: Model) -> ClosedJaxpr:
    """The same with the constants that the function read when it was first traced."""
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
        values = [
            operand.val if isinstance(operand, Literal) else constants.get(operand) for operand in equation.invars
        ]
        passed_on = _index_passed_on(equation, values)
        if passed_on is not None:
            constants[equation.outvars[0]] = passed_on

        for axis, index in _unchecked_indices(equation, values).items():
            length = array_type(equation.invars[0]).shape[axis]
            _require_within(np.ravel(0 if index is None else index), length, owner)
        if equation.primitive.name == "jit":
            check_indices(equation.params["jaxpr"], owner)


def _index_passed_on(equation: JaxprEqn, values: list) -> object:
    """What the equation's result tells of an index as the user wrote it, or `None`.

    JAX spells the index i as select(i < 0, i, i + length), converted and reshaped. `values` has each operand's value
    if that is known, and otherwise `None`.
    """
    match equation.primitive.name:
        case "convert_element_type" | "broadcast_in_dim":
            return values[0]
        case "lt" if values[0] is not None and np.all(values[1] == 0):
            return True
        case "select_n" if values[0] is not None and values[2] is None:
            return values[1]
    return None


def _unchecked_indices(equation: JaxprEqn, values: list) -> dict:
    """The indices, by axis, at which the equation reads or writes without showing that they are out of bounds."""
    name = equation.primitive.name
    if name == "dynamic_slice":
        return dict(enumerate(values[1:]))
    is_unchecked_gather = name == "gather" and equation.params["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS
    if not (is_unchecked_gather or name.startswith("scatter")):
        return {}
    numbers = equation.params["dimension_numbers"]
    axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
    return {axes[0]: values[1]} if len(axes) == 1 else {}


def _require_within(indices: np.ndarray, length: int, owner: str) -> None:
    beyond = indices[(indices < -length) | (indices >= length)]
    if len(beyond):
        raise DynsimError(
            f"{owner} uses index {beyond[0]} of an array of length {length}.",
            remedy=f"Indices run from 0 to {length - 1}.",
        )


def operations(jaxpr: Jaxpr) -> set[str]:
    """The names of the primitives that the function uses, in the functions that it calls too."""
    names = set()
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        for inner in jaxprs_in_params(equation.params):
            names |= operations(inner)
    return names


def reads_time(jaxpr: Jaxpr) -> bool:
    """Whether a model's result is computed from the time."""
    return _any_in(jaxpr.outvars, _dependents(jaxpr, jaxpr.invars[_TIME]))


def may_jump(jaxpr: Jaxpr, sources: slice = _STATE) -> bool:
    """Whether the function has operations that could make it discontinuous in the inputs `sources`."""
    moving = _dependents(jaxpr, jaxpr.invars[sources])
    magnitudes = _magnitudes(jaxpr) & moving
    for equation in jaxpr.eqns:
        if not moving.intersection(equation.outvars):
            continue
        makes_integers = np.dtype(equation.params.get("new_dtype", float)).kind in "iu"
        if equation.primitive.name in _JUMPS or makes_integers or _normalises(equation, moving, magnitudes):
            return True
        if any(may_jump(inner, slice(None)) for inner in jaxprs_in_params(equation.params)):
            return True
    return False


def _dependents(jaxpr: Jaxpr, sources: list[Var]) -> set[Var]:
    """The sources, and all that is computed from them."""
    found = set(sources)
    for equation in jaxpr.eqns:
        if _any_in(equation.invars, found):
            found.update(equation.outvars)
    return found


def _magnitudes(jaxpr: Jaxpr) -> set[Var]:
    """Absolute values and square roots, and their multiples."""
    found: set[Var] = set()
    for equation in jaxpr.eqns:
        is_multiple = equation.primitive.name in _ZERO_KEEPING and _any_in(equation.invars, found)
        calls_one = any(_any_in(inner.outvars, _magnitudes(inner)) for inner in jaxprs_in_params(equation.params))
        if _takes_magnitude(equation) or is_multiple or calls_one:
            found.update(equation.outvars)
    return found


def _takes_magnitude(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "pow":
        return equation.primitive.name in ("abs", "sqrt")
    _, exponent = equation.invars
    return isinstance(exponent, Literal) and bool(np.all(np.abs(exponent.val) == 0.5))


def _normalises(equation: JaxprEqn, moving: set[Var], magnitudes: set[Var]) -> bool:
    """Whether it is a quotient like x / |x| or |x| / x, which is a sign."""
    match equation.primitive.name:
        case "div":
            _, denominator = equation.invars
            return _any_in([denominator], moving) and _any_in(equation.invars, magnitudes)
        case "pow":
            base, exponent = equation.invars
            divides = isinstance(exponent, Literal) and bool(np.all(exponent.val < 0))
            return divides and _any_in([base, *equation.outvars], magnitudes)
        case "integer_pow":
            return equation.params["y"] == -1 and _any_in(equation.invars, magnitudes)
    return False


def _any_in(variables: Sequence[Var | Literal], among: set[Var]) -> bool:
    return any(isinstance(variable, Var) and variable in among for variable in variables)
