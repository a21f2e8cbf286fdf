"""The names by which the compiler in `engine/ir` knows three jitted functions, and what it assumes of each.

To JAX they are ordinary functions. Under another name one would raise no error: it would run more slowly, or send its
job to the `xla` engine. So define each with `jit_as`.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

EXP_OF_STATE = "exp_of_state"
"""Within it, but not within a jitted function that it calls, `jax.lax.exp` does without the ends of a float's range."""

STAGE_RATE = "stage_rate"
"""The vector field, which is compiled once for all the stages of a step.

Its last two inputs must be the time and the state, one array each. Only they may differ between calls that share code.
Whatever it closes over comes before them in its trace.
"""

REPEATED_STEPS = "repeated_steps"
"""It holds a `jax.lax.while_loop` of steps, which is compiled as an inner loop.

The loop's first value must be the number of steps taken, a float64 that starts at 0 and that no other value depends on.
Its test must be `taken < count`, and close over that one float64 `count` alone. The function takes the same number of
steps for all the members that run side by side: the least of their counts that are above zero, or else one. So its
caller must read how many were taken, and discard the results where `count` is not above zero.
"""


def jit_as(name: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator like `jax.jit`, whose function has this `name` in a trace, whatever it is called in Python."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        def named(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            return function(*args, **kwargs)

        named.__name__ = name
        named.__qualname__ = name
        named.__doc__ = function.__doc__
        return jax.jit(named)

    return decorate
