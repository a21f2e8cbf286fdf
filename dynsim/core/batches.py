"""Evaluating a JAX function on any number of rows, with one compilation."""

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array

from dynsim.core.members import Columns
from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.core.platforms import host_device
from dynsim.core.system import ParamValues, System

BLOCK = 4096
"""The rows in one call. Every call has this many, so that a function compiles once however many rows there are."""

STATE_KEY = ""
"""The name under which the state goes among a row's parameters. No parameter has it."""
TIME_KEY = " "
"""The same for the time."""

Batched = Callable[[Columns, Mapping[str, np.ndarray | np.float64], np.ndarray], Array]
"""A function of a block's own values, the shared values, and an array that only counts the rows."""


def batched(function: Callable[[ParamValues], Array]) -> Batched:
    """`function` of one row's named values, compiled for a block of rows."""

    def of_row(own: ParamValues, shared: ParamValues, _: Array) -> Array:
        return function({**shared, **own})

    return jax.jit(in_safe_batches(jax.vmap(of_row, in_axes=(0, None, 0))))


def in_blocks(
    function: Batched, columns: Columns, shared: Mapping[str, np.ndarray | np.float64], count: int
) -> np.ndarray:
    """A function's values in all rows. It runs on the CPU, since a block is too small for an accelerator.

    Args:
        function: What `batched` gives.
        columns: The values that differ between rows.
        shared: The values that all rows have.
        count: The number of rows, at least 1.
    """
    blocks = []
    with jax.default_device(host_device()):
        for first in range(0, count, BLOCK):
            rows = np.minimum(np.arange(first, first + BLOCK), count - 1)  # the last row fills the last block
            own = {name: values[rows] for name, values in columns.items()}
            blocks.append(np.asarray(function(own, shared, rows)))
    return np.concatenate(blocks)[:count]


@functools.lru_cache(maxsize=32)
def compiled_function(system: System) -> Batched:
    """A model's function for `in_blocks`, with the state and the time under `STATE_KEY` and `TIME_KEY`."""
    return batched(lambda values: system.call(values[TIME_KEY], values[STATE_KEY], values))


@functools.lru_cache(maxsize=32)
def vectorised_function(system: System) -> jax.stages.Wrapped:
    """A model's function of `(times, states, shared parameters)`, for a fixed number of rows far below a block."""
    return jax.jit(in_safe_batches(jax.vmap(system.call, in_axes=(0, 0, None))))
