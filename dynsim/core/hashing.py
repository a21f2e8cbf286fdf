"""Short texts that stand for arrays and for a function's arithmetic. Stores keep them, so they belong to the format."""

import hashlib
import re
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

_LABELS = {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "ctx_mesh"}
"""Parameters of JAX's primitives that do not change what is computed."""


def trace_digest(traced: ClosedJaxpr) -> str:
    """It sees through globals and helpers, and ignores comments and local names."""
    return digest(*_parts(traced))


def _parts(traced: ClosedJaxpr | Jaxpr) -> Iterator[str | np.ndarray]:
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[Var, int] = {}

    def named(variable: Var | Literal) -> str | np.ndarray:
        if isinstance(variable, Literal):
            return np.asarray(variable.val)
        return f"{numbers.setdefault(variable, len(numbers))} {variable.aval.str_short()}"

    yield from map(named, (*jaxpr.constvars, *jaxpr.invars))
    for constant in getattr(traced, "consts", ()):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(constant) if is_key else constant)
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(named, (*equation.invars, *equation.outvars))
        for name in sorted(equation.params.keys() - _LABELS):
            value = equation.params[name]
            for item in value if isinstance(value, tuple | list) else [value]:
                yield from _parts(item) if isinstance(item, ClosedJaxpr | Jaxpr) else [printed(item)]
    yield from map(named, jaxpr.outvars)


def printed(value: object) -> str:
    """What is printed of `value`, without the addresses that differ between processes."""
    return re.sub(r"0x[0-9a-f]+|\s+", "", repr(value))


def digest(*parts: str | np.ndarray) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(f"{part}\0".encode() if isinstance(part, str) else f"{part.dtype}{part.shape}\0".encode())
        total.update(b"" if isinstance(part, str) else np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:16]
