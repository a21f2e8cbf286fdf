"""What can be read off the trace of a model's function."""

import functools

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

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
    jaxpr = jax.make_jaxpr(system.call)(np.float64(0), np.zeros(system.size), params).jaxpr
    _check_indices(jaxpr, system.owner)
    return jaxpr


def _check_indices(jaxpr: Jaxpr, owner: str) -> None:
    """Refuse a constant index beyond an array's end, for which JAX would quietly read the last element."""
    written: dict[Var, int] = {}
    for equation in jaxpr.eqns:
        # JAX spells y[i] as a slice at select(i < 0, i, i + length).
        if equation.primitive.name == "select_n" and isinstance(index := equation.invars[1], Literal):
            written[equation.outvars[0]] = index.val
        if equation.primitive.name == "dynamic_slice":
            array, *starts = equation.invars
            for start, length in zip(starts, array.aval.shape, strict=True):  # type: ignore[attr-defined]
                if isinstance(start, Var) and not -length <= written.get(start, 0) < length:
                    raise DynsimError(
                        f"{owner} reads index {int(written[start])} of an array of length {length}. "
                        f"Indices run from 0 to {length - 1}."
                    )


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
    """Whether the function has operations that could make it discontinuous in the state."""
    moving = _dependents(jaxpr, jaxpr.invars[sources])
    return any(
        equation.primitive.name in _JUMPS
        or np.dtype(equation.params.get("new_dtype", float)).kind in "iu"
        or any(may_jump(inner, slice(None)) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
        if moving.intersection(equation.outvars)
    )
