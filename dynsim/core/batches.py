"""Evaluating a JAX function on any number of rows, with one compilation."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array

from dynsim.core.members import Columns
from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.core.platforms import host_device
from dynsim.core.system import ParamValues

BLOCK = 4096
Batched = Callable[[Columns, Mapping[str, np.ndarray | np.float64], np.ndarray], Array]


def batched(function: Callable[[ParamValues], Array]) -> Batched:
    """`function` of named values, compiled for a block of rows. The last argument only counts them."""
    return jax.jit(in_safe_batches(jax.vmap(lambda own, shared, _: function({**shared, **own}), (0, None, 0))))


def in_blocks(
    function: Batched, columns: Columns, shared: Mapping[str, np.ndarray | np.float64], count: int
) -> np.ndarray:
    """Call `function` on blocks of one size, so that it compiles once. They are too small for an accelerator."""
    blocks = []
    with jax.default_device(host_device()):
        for first in range(0, count, BLOCK):
            rows = np.minimum(np.arange(first, first + BLOCK), count - 1)
            blocks.append(np.asarray(function({name: v[rows] for name, v in columns.items()}, shared, rows)))
    return np.concatenate(blocks)[:count]
