"""What can be read off the trace of a model's function."""

import functools

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jax.lax import GatherScatterMode

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.system import System

_JUMPS = {"sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge", "argmax", "argmin"}


def traced(model: Model) -> Jaxpr:
    """The model's function as a jaxpr of (t, y, *parameters). A faulty function is refused here."""
    return _traced(System.of(model), tuple(np.shape(value) for value in model.params.values()))


@functools.lru_cache(maxsize=64)
def _traced(system: System, shapes: tuple[tuple[int, ...], ...]) -> Jaxpr:
    params = {name: np.zeros(shape) for name, shape in zip(system.param_names, shapes, strict=True)}
    closed = jax.make_jaxpr(system.call)(np.float64(0), np.zeros(system.size), params)
    _check_indices(closed, system.owner)
    return closed.jaxpr


def _check_indices(traced: ClosedJaxpr | Jaxpr, owner: str) -> None:
    """Refuse a constant index beyond an array's end. JAX would quietly read the last element, or write none."""
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False))
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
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
            _check_indices(params["jaxpr"], owner)


def _dependents(jaxpr: Jaxpr, sources: list[Var]) -> set[Var]:
    found = set(sources)
    for equation in jaxpr.eqns:
        if any(isinstance(variable, Var) and variable in found for variable in equation.invars):
            found.update(equation.outvars)
    return found


def reads_time(jaxpr: Jaxpr) -> bool:
    timed = _dependents(jaxpr, jaxpr.invars[:1])
    return any(isinstance(variable, Var) and variable in timed for variable in jaxpr.outvars)


def may_jump(jaxpr: Jaxpr, sources: slice = slice(1, 2)) -> bool:
    """Whether the function has operations that could make it discontinuous in `sources`, by default the state."""
    moving = _dependents(jaxpr, jaxpr.invars[sources])
    return any(
        equation.primitive.name in _JUMPS
        or np.dtype(equation.params.get("new_dtype", float)).kind in "iu"
        or any(may_jump(inner, slice(None)) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
        if moving.intersection(equation.outvars)
    )
