"""Whether two models are the same: digests of what their functions compute.

A digest sees through globals and helpers, and ignores comments and local names. Stores and results keep these texts, so
they belong to the format. They hold for one version of JAX, since another may trace the same function otherwise.
"""

from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np

from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.hashing import digest, trace_digest
from dynsim.core.tracing.inspection import first_trace, operations

_TRACE_PREFIX = "trace "


def function_digest(ensemble: Ensemble) -> str:
    """Of the model's function and its period, as they were when they were first traced. Results keep it."""
    model = ensemble.model
    period = period_text(ensemble) if callable(model.period) else ""
    return digest(trace_digest(first_trace(model)), period)


def model_text(ensemble: Ensemble) -> str:
    """The trace of the model's function, and that of any derivative that it defines for itself. Stores keep it.

    Raises:
        DynsimError: If the function no longer computes what was first traced, which is what has been compiled.
    """
    system = ensemble.system
    first = first_trace(ensemble.model)
    params = {name: np.zeros(np.shape(value)) for name, value in ensemble.model.params.items()}
    examples = (np.float64(0), np.zeros(system.size), params)

    # JAX keeps the trace of a function that it has seen. It has not seen this one.
    def rate(t: jax.Array, y: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
        return system.as_written(t, y, params)

    def derivative(t: jax.Array, y: jax.Array, params: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda y: rate(t, y, params), (y,), (y,))

    text = trace_text(rate, *examples)
    if text != _TRACE_PREFIX + trace_digest(first):
        raise DynsimError(
            f"{system.owner} computes something else now than at first, so it reads a random or a changed value.",
            remedy="Define the model again, or make that value a parameter.",
        )

    if "custom_jvp_call" in operations(first.jaxpr):
        with suppress(Exception):  # it need not have a derivative
            text += trace_text(derivative, *examples).removeprefix(_TRACE_PREFIX)
    return text


def period_text(ensemble: Ensemble) -> str:
    """The trace of a forcing period that is a function of the parameters."""
    return trace_text(ensemble.system.forcing_period, dict(ensemble.model.params))


def trace_text(function: Callable[..., object], *examples: object) -> str:
    """A short text for what `function` computes from arguments with the shapes and types of the `examples`."""
    traced = jax.make_jaxpr(function)(*jax.tree.map(np.asarray, examples))
    return _TRACE_PREFIX + trace_digest(traced)


def is_trace_text(text: str) -> bool:
    """Whether `text` stands for a function, and not for a plain value."""
    return text.startswith(_TRACE_PREFIX)
