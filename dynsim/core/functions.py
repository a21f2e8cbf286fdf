"""Calling a user's function under JAX: checking what it returns, and explaining what goes wrong."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dynsim.core.errors import DynsimError
from dynsim.core.params import State


class _Diagnosis(NamedTuple):
    cause: str
    """The rest of a sentence that begins with the function's owner."""
    remedy: str


_TRACING_ERRORS = {
    jax.errors.TracerBoolConversionError: _Diagnosis(
        cause="uses a traced value in a Python `if`, `while`, `and`, `or`, `min` or `max`.",
        remedy="Write jnp.where(condition, a, b), `&`, `|`, jnp.minimum or jnp.maximum in its place.",
    ),
    jax.errors.TracerArrayConversionError: _Diagnosis(
        cause="hands a traced value to NumPy.",
        remedy="Use jax.numpy in its place: `import jax.numpy as jnp`, then jnp.exp for np.exp, jnp.array for "
        "np.array, and so on.",
    ),
    jax.errors.TracerIntegerConversionError: _Diagnosis(
        cause="uses a traced value as a Python integer.",
        remedy="Index a jnp.array in place of a list, and keep loop lengths constant.",
    ),
    jax.errors.ConcretizationTypeError: _Diagnosis(
        cause="turns a traced value into a Python number, as `float`, `int`, the `math` module and assignment "
        "into a NumPy array do.",
        remedy="Use jax.numpy in its place: jnp.exp for math.exp, jnp.array([...]) for the result.",
    ),
}
"""The first that matches counts, so the most general comes last."""

_ARGUMENT_ORDER = "A model's arguments are (t, y, p), with the time first."
_HINTS = {
    "array is 0-dimensional": _ARGUMENT_ORDER,
    "iteration over a 0-d array": _ARGUMENT_ORDER,
    "Tracer has no attribute": "The state is an array: unpack it, as in `prey, predator = y`.",
}
"""For the words of an error that has several possible causes, the remedy for the likeliest."""


@contextmanager
def explaining(owner: str, function: Callable[..., object]) -> Iterator[None]:
    """Turn whatever goes wrong inside a user's `function` into a `DynsimError` that says where."""
    try:
        yield
    except DynsimError:
        raise
    except Exception as error:
        cause, remedy = _diagnosed(error)
        code = getattr(function, "__code__", None)
        place = location(error, getattr(code, "co_filename", None))
        if not remedy:
            raise DynsimError(f"{owner} {cause}{place}") from error
        raise DynsimError(f"{owner} {cause}", remedy=remedy + place) from error


def _diagnosed(error: Exception) -> _Diagnosis:
    chain = (error, error.__cause__, error.__context__)
    for kind, diagnosis in _TRACING_ERRORS.items():
        if any(isinstance(link, kind) for link in chain):
            return diagnosis

    summary = next(iter(str(error).strip().splitlines()), "")
    hint = next((hint for words, hint in _HINTS.items() if words in summary), "")
    return _Diagnosis(cause=f"raised {type(error).__name__}: {summary}", remedy=hint)


def location(error: BaseException, filename: str | None) -> str:
    """The last line of `filename` that `error` passed through, ready to append to a message."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    if not frames:
        return ""
    last = frames[-1]
    return f"\n  {Path(last.filename).name}, line {last.lineno}: {last.line}"


def state_vector(result: object, states: Sequence[str], owner: str) -> State:
    """What a user's function returned, as one array with an entry for each state.

    Stores keep a digest of a trace that passes through here, so it must keep the same primitives in the same order.

    Args:
        result: An array, or a tuple or list of numbers.
        states: The names of the states.
        owner: The function, as an error names it.
    """

    def refusal(returned: str) -> DynsimError:
        remedy = f"Return one number for each of its {len(states)} states ({', '.join(states)}), in that order."
        return DynsimError(f"{owner} returns {returned}.", remedy=remedy)

    if result is None:
        raise refusal("nothing")
    if isinstance(result, Mapping):
        raise refusal("a dict")
    if isinstance(result, tuple | list):
        if any(jnp.size(item) != 1 for item in result):
            raise refusal("items of shapes " + ", ".join(str(jnp.shape(item)) for item in result))
        result = [jnp.reshape(item, ()) for item in result]

    vector = jnp.atleast_1d(jnp.asarray(result))
    if vector.ndim > 1:
        raise refusal(f"shape {vector.shape}")
    if len(vector) != len(states):
        raise refusal("1 value" if len(vector) == 1 else f"{len(vector)} values")
    if jnp.iscomplexobj(vector):
        raise DynsimError(f"{owner} returns complex numbers.", remedy="Make the real and imaginary parts two states.")
    return vector
