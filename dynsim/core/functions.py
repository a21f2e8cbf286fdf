"""Users' functions: calling them under JAX with helpful errors, and knowing when one has changed."""

import dis
import functools
import hashlib
import traceback
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType
from typing import Generic, TypeVar

import jax
import numpy as np

from dynsim.core.errors import DynsimError

Function = TypeVar("Function", bound=Callable[..., object])

_REMEDIES: list[tuple[type[Exception], str]] = [
    (
        jax.errors.TracerBoolConversionError,
        "uses a traced value in a Python `if`, `while`, `and`, `or`, `min` or `max`. Write "
        "jnp.where(condition, a, b), `&`, `|`, jnp.minimum or jnp.maximum in its place.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "hands a traced value to NumPy. Use jax.numpy in its place: `import jax.numpy as jnp`, then "
        "jnp.exp for np.exp, jnp.array for np.array, and so on.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a traced value as a Python integer. Index a jnp.array in place of a list, and keep loop "
        "lengths constant.",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "turns a traced value into a Python number, as `float`, `int`, the `math` module and assignment "
        "into a NumPy array do. Use jax.numpy in its place: jnp.exp for math.exp, jnp.array([...]) for "
        "the result.",
    ),
]


@contextmanager
def explaining(owner: str, function: Callable[..., object]) -> Iterator[None]:
    """Turn whatever goes wrong inside a user's `function` into a `DynsimError` that says where."""
    try:
        yield
    except DynsimError:
        raise
    except Exception as error:
        causes = (error, error.__cause__, error.__context__)
        remedies = (text for kind, text in _REMEDIES for cause in causes if isinstance(cause, kind))
        summary = (str(error).strip().splitlines() or [""])[0]
        problem = next(remedies, f"raised {type(error).__name__}: {summary}")
        source = getattr(getattr(function, "__code__", None), "co_filename", None)
        raise DynsimError(f"{owner} {problem}{location(error, source)}") from error


def location(error: BaseException, filename: str | None) -> str:
    """The last line of `filename` that `error` passed through, ready to append to a message."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    if not frames:
        return ""
    return f"\n  {Path(frames[-1].filename).name}, line {frames[-1].lineno}: {frames[-1].line}"


@dataclass(frozen=True)
class Snapshot(Generic[Function]):
    """A function as a key for compiled code.

    Tracing bakes in the global and enclosing numbers that a function reads. They are part of the key, so
    that changing one in a notebook compiles again rather than giving the old answer.
    """

    call: Function = field(compare=False)
    key: Hashable

    @classmethod
    def of(cls, function: Function) -> "Snapshot[Function]":
        return cls(function, (id(function), _fingerprint(function, set())))


def _fingerprint(value: object, seen: set[int]) -> Hashable:
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
    if isinstance(value, jax.Array):
        return id(value) if isinstance(value, jax.core.Tracer) else _fingerprint(np.asarray(value), seen)
    if isinstance(value, tuple):
        return tuple(_fingerprint(item, seen) for item in value)
    if isinstance(value, list | dict):
        # Only floats and arrays count here: a list or a tally that the function itself grows is no constant.
        items = value.values() if isinstance(value, dict) else value
        constants = (float, np.ndarray, list, dict)
        if id(value) in seen:
            return None
        seen.add(id(value))
        return tuple(_fingerprint(item, seen) for item in items if isinstance(item, constants))
    if not isinstance(value, FunctionType) or id(value) in seen:
        return None
    seen.add(id(value))
    read, written = _outer_names(value.__code__)
    outer = {name: value.__globals__.get(name) for name in read}
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell that is not filled yet
            outer[name] = cell.cell_contents
    imported = {
        name for name, item in outer.items() if isinstance(item, FunctionType) and item.__module__ != value.__module__
    }
    return value.__code__, tuple(_fingerprint(outer[name], seen) for name in sorted(outer.keys() - written - imported))


@functools.lru_cache(maxsize=256)
def _outer_names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` reads, and the outer names that it assigns."""
    instructions = list(dis.get_instructions(code))
    read = {step.argval for step in instructions if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in instructions if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            inner_read, inner_written = _outer_names(inner)
            read, written = read | inner_read, written | inner_written
    return frozenset(read), frozenset(written)
