"""Running a vmapped function over a batch of any size, with one compilation."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from dynsim.core.platforms import has_float64
from dynsim.core.verbs import numerical_context
from dynsim.engine.devices import thread_count


def in_tiles(work: Callable[[PyTree], PyTree], rows: PyTree, size: int, *, side_by_side: bool = False) -> PyTree:
    """A CPU is fastest on small tiles, and an accelerator takes the whole batch.

    Only work without linear algebra may run `side_by_side`: see `core/factorisations`.
    """
    platform = jax.default_backend()
    count = len(jax.tree.leaves(rows)[0])
    size = count if has_float64(platform) and platform != "cpu" else size

    def run(first: int) -> PyTree:
        chosen = np.minimum(np.arange(first, first + size), count - 1)
        with numerical_context():
            return jax.tree.map(np.asarray, work(jax.tree.map(lambda values: values[chosen], rows)))

    parts = [run(0)]
    pool = ThreadPoolExecutor(thread_count() if side_by_side else 1)
    try:
        parts += pool.map(run, range(size, count, size))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
