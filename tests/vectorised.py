"""Running a plain JAX function of one row through the SIMD compiler."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from dynsim.engine.ir.body import body_of
from dynsim.engine.simd.kernel import Kernel
from dynsim.engine.simd.target import host

_WIDTHS = {"AVX2": 4, "NEON": 2}
RUNNABLE_TARGETS = [host()] + [
    dataclasses.replace(host(), name=name, width=width) for name, width in _WIDTHS.items() if width < host().width
]


def flattened(function):
    return lambda row, shared: jnp.concatenate(
        [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(function(row, shared))]
    )


def vectorised(function, width, shared=(0.0,), target=None):
    """`function(row, shared)`, compiled to a function of a matrix of rows."""
    target, shared = target or host(), np.asarray(shared, float)
    kernel = Kernel(body_of(jax.make_jaxpr(flattened(function))(np.zeros(width), shared), target), target, 2)
    return lambda rows: kernel(np.reshape(rows, (-1, width)), shared, np.empty((0, 0, 0)), np.zeros(1, np.uint8))
