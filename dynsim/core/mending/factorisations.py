"""Keeping batches of matrix factorisations from deadlocking a CPU.

XLA shares a costly batch among its threads and waits for them. If every thread is in such a call, they all wait for
ever. A cheap batch stays on one thread, so a costly one is cut into cheap ones.
"""

import math
from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import PyTree

from dynsim.core.mending.rewriting import Rewrite, array_type, rewritten

_SOLVERS = ("lu", "cholesky", "triangular_solve", "tridiagonal_solve")
_DECOMPOSITIONS = (
    "qr", "geqrf", "geqp3", "householder_product", "hessenberg", "tridiagonal", "svd", "eig", "eigh", "schur"
)  # fmt: skip
_LAPACK = dict.fromkeys(_SOLVERS, 1) | dict.fromkeys(_DECOMPOSITIONS, 30)
"""A bound on each routine's arithmetic, in units of the cube of the matrix's order."""
_COMPLEX_COST = 3
"""The factor on that bound for a complex matrix, each of whose products takes several real ones."""
_UNSHARED_WORK = 199_999
"""XLA does a batch up to this cost on one thread."""


def factorising_work(jaxpr: Jaxpr) -> int:
    """At least the arithmetic that XLA expects of the costliest call to LAPACK, or 0 if there is none."""
    works = [factorising_work(part) for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params)]
    return max([*works, *map(_work, jaxpr.eqns)], default=0)


def safe_batch(code: ClosedJaxpr, wanted: int) -> int:
    """The most members that a CPU may take through `code` at once: those `wanted`, or a lower power of two."""
    work = factorising_work(code.jaxpr)
    if wanted * work <= _UNSHARED_WORK:
        return wanted
    most = max(_UNSHARED_WORK // work, 1)
    return 1 << (most.bit_length() - 1)


def in_safe_batches(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of arrays, with its factorisations cut up after all of its own batching and differentiation."""

    def safe(*arguments: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        platform = getattr(jax.config.values["jax_default_device"], "platform", jax.default_backend())
        if platform == "cpu":
            traced = rewritten(traced, lambda: _cut_up)
        results = jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return safe


def _work(equation: JaxprEqn) -> int:
    if equation.primitive.name not in _LAPACK:
        return 0
    matrices = array_type(equation.invars[0])
    entries = max(array_type(operand).size for operand in equation.invars)
    work = _LAPACK[equation.primitive.name] * entries * max(matrices.shape[-2:])
    return _COMPLEX_COST * work if matrices.dtype.kind == "c" else work


def _cut_up(equation: JaxprEqn) -> Rewrite | None:
    """The rule that puts a loop over cheap batches for a costly one."""
    work = _work(equation)
    if work <= _UNSHARED_WORK:
        return None
    # A tridiagonal matrix comes as vectors, but its right-hand side is a matrix.
    batch = max((array_type(operand).shape for operand in equation.invars), key=len)[:-2]
    count = math.prod(batch)
    if count == 1:
        return None

    def one(operands: list[Array]) -> PyTree:
        return equation.primitive.bind(*operands, **equation.params)

    def cut_up(*operands: Array) -> PyTree:
        rows = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(one, rows, batch_size=max(_UNSHARED_WORK * count // work, 1))
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return Rewrite(function=cut_up, operands=list(equation.invars))
