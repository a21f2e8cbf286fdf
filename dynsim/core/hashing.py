"""Short texts that stand for arrays and for a function's arithmetic. Stores keep them, so they belong to the format."""

import hashlib
import re
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

_LABELS = {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "ctx_mesh"}
"""Parameters of JAX's primitives that do not change what is computed."""
_DIGEST_LENGTH = 16
"""In hexadecimal digits. 64 bits are plenty to tell an edit from no edit."""


def trace_digest(traced: ClosedJaxpr) -> str:
    """A digest of a function's arithmetic. It sees through globals and helpers, and ignores comments and names."""
    return digest(*_parts(traced))


def _parts(traced: ClosedJaxpr | Jaxpr) -> Iterator[str | np.ndarray]:
    """Everything that decides what the trace computes, with its variables numbered as they appear."""
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[Var, int] = {}

    def named(variable: Var | Literal) -> str | np.ndarray:
        if isinstance(variable, Literal):
            return np.asarray(variable.val)
        number = numbers.setdefault(variable, len(numbers))
        return f"{number} {variable.aval.str_short()}"

    yield from map(named, (*jaxpr.constvars, *jaxpr.invars))
    for constant in getattr(traced, "consts", ()):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(constant) if is_key else constant)
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(named, (*equation.invars, *equation.outvars))
        for name in sorted(equation.params.keys() - _LABELS):
            yield from _parameter_parts(equation.params[name])
    yield from map(named, jaxpr.outvars)


def _parameter_parts(value: object) -> Iterator[str | np.ndarray]:
    """The same for one parameter of a primitive, which may hold functions of its own."""
    items = value if isinstance(value, tuple | list) else [value]
    for item in items:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            yield from _parts(item)
        else:
            yield printed(item)


def printed(value: object) -> str:
    """What is printed of `value`, without the addresses that differ between processes."""
    return re.sub(r"0x[0-9a-f]+|\s+", "", repr(value))


def digest(*parts: str | np.ndarray) -> str:
    """A digest of texts and arrays, in their order. An array's type and shape count as well as its values."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            total.update(f"{part}\0".encode())
        else:
            total.update(f"{part.dtype}{part.shape}\0".encode())
            total.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:_DIGEST_LENGTH]
