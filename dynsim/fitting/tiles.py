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
    """The results of `work` for all rows, as NumPy arrays.

    Args:
        work: Takes a tile of rows. The last tile is filled up with copies of the last row.
        rows: Arrays with a common leading axis.
        size: The rows in a tile on a CPU, which is fastest on small ones. An accelerator takes the whole batch.
        side_by_side: Run tiles on several threads. Only work without linear algebra may: see
            `core/mending/factorisations.py`.
    """
    platform = jax.default_backend()
    count = len(jax.tree.leaves(rows)[0])
    if platform != "cpu" and has_float64(platform):
        size = count

    def run(first: int) -> PyTree:
        chosen = np.minimum(np.arange(first, first + size), count - 1)
        with numerical_context():
            tile = jax.tree.map(lambda values: values[chosen], rows)
            return jax.tree.map(np.asarray, work(tile))

    # The first tile compiles, so it runs alone.
    results = [run(0)]
    pool = ThreadPoolExecutor(thread_count() if side_by_side else 1)
    try:
        results += pool.map(run, range(size, count, size))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *tiles: np.concatenate(tiles)[:count], *results)
