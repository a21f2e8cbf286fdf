"""Explaining what goes wrong when JAX calls a user's function."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from dynsim.core.errors import DynsimError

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


_ORDER = " A model's arguments are (t, y, p), with the time first."
_HINTS = {
    "array is 0-dimensional": _ORDER,
    "iteration over a 0-d array": _ORDER,
    "Tracer has no attribute": " The state is an array: unpack it, as in `prey, predator = y`.",
}
"""For the words of an error that has several possible causes, the likeliest."""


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
        problem += next((hint for words, hint in _HINTS.items() if words in summary), "")
        source = getattr(getattr(function, "__code__", None), "co_filename", None)
        raise DynsimError(f"{owner} {problem}{location(error, source)}") from error


def location(error: BaseException, filename: str | None) -> str:
    """The last line of `filename` that `error` passed through, ready to append to a message."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    if not frames:
        return ""
    return f"\n  {Path(frames[-1].filename).name}, line {frames[-1].lineno}: {frames[-1].line}"
