"""Keeping batches of matrix factorisations from deadlocking a CPU.

XLA shares a costly batch among its threads and waits for them. If every thread is in such a call, they all wait for
ever. A cheap batch stays on one thread, so a costly one is cut into cheap ones.
"""

import math
from collections.abc import Callable
from typing import cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import PyTree

from dynsim.core.mending.rewriting import Rewrite, rewritten

_LAPACK = dict.fromkeys(("lu", "cholesky", "triangular_solve", "tridiagonal_solve"), 1) | dict.fromkeys(
    ("qr", "geqrf", "geqp3", "householder_product", "hessenberg", "tridiagonal", "svd", "eig", "eigh", "schur"), 30
)
"""A bound on each routine's arithmetic, in units of the cube of the matrix's order."""
_UNSHARED_WORK = 199_999
"""XLA does a batch up to this cost on one thread."""


def factorising_work(jaxpr: Jaxpr) -> int:
    """At least the arithmetic that XLA expects of the costliest call to LAPACK, or 0 if there is none."""
    works = [factorising_work(part) for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params)]
    return max([*works, *map(_work, jaxpr.eqns)], default=0)


def safe_batch(code: ClosedJaxpr, wanted: int) -> int:
    """The most members that a CPU may take through `code` at once."""
    work = factorising_work(code.jaxpr)
    return wanted if wanted * work <= _UNSHARED_WORK else 1 << max(0, (_UNSHARED_WORK // work).bit_length() - 1)


def in_safe_batches(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of arrays, with its factorisations cut up after all of its own batching and differentiation."""

    def safe(*arguments: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if getattr(jax.config.values["jax_default_device"], "platform", jax.default_backend()) == "cpu":
            traced = rewritten(traced, lambda: _cut_up)
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(*jax.tree.leaves(arguments)))

    return safe


def _work(equation: JaxprEqn) -> int:
    if equation.primitive.name not in _LAPACK:
        return 0
    operands = [cast(ShapedArray, operand.aval) for operand in equation.invars]
    entries = max(operand.size for operand in operands)
    side = max(operands[0].shape[-2:])
    return _LAPACK[equation.primitive.name] * (3 if operands[0].dtype.kind == "c" else 1) * entries * side


def _cut_up(equation: JaxprEqn) -> Rewrite | None:
    if (work := _work(equation)) <= _UNSHARED_WORK:
        return None
    # A tridiagonal matrix comes as vectors, but its right-hand side is a matrix.
    batch = max((cast(ShapedArray, operand.aval).shape for operand in equation.invars), key=len)[:-2]
    if (count := math.prod(batch)) == 1:
        return None

    def one(operands: list[Array]) -> PyTree:
        return equation.primitive.bind(*operands, **equation.params)

    def cut_up(*operands: Array) -> PyTree:
        rows = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(one, rows, batch_size=max(_UNSHARED_WORK * count // work, 1))
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return cut_up, list(equation.invars)
