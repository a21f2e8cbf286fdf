"""The eigenvalues of a product of matrices, in a form that JAX can differentiate.

Orthogonal iteration round the factors gives their periodic Schur form, so the product is never formed and a tiny
eigenvalue survives. `multipliers.py` does the same on the host, where loops and blocks can follow the data.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_SWEEPS = 12
"""Passes round the factors. They part moduli that differ tenfold, and closer ones lose nothing by sharing a block."""
_NEGLIGIBLE_COUPLING = 1e-11
"""Between the axes of two orthonormal bases. Below it, the Schur form splits into blocks there."""


def spectrum(factors: Float[Array, "factor row column"]) -> tuple[Array, Array]:
    """The eigenvalues of factors[-1] @ ... @ factors[0], largest modulus first, and their logarithms."""
    size = factors.shape[-1]
    if size < 2:
        entries = jnp.diagonal(factors, axis1=1, axis2=2)
        angles = np.pi * (jnp.count_nonzero(entries < 0, axis=0) % 2)
        return entries.prod(axis=0) + 0j, jnp.log(jnp.abs(entries)).sum(axis=0) + 1j * angles

    rotation, triangles = _periodic_schur_form(factors)
    starts_block = [jnp.abs(rotation[index:, :index]).max() < _NEGLIGIBLE_COUPLING for index in range(1, size)]
    blocks = jnp.cumsum(jnp.array([0, *starts_block]))
    logs = jax.vmap(functools.partial(_log_eigenvalue, rotation, triangles, blocks))(jnp.arange(size))
    return jnp.exp(logs), logs


def _periodic_schur_form(factors: Float[Array, "factor row column"]) -> tuple[Array, Array]:
    """A rotation and upper triangles, such that rotation @ triangles[-1] @ ... @ triangles[0] is like the product."""

    def through_factor(basis: Array, factor: Array) -> tuple[Array, Array]:
        next_basis, triangle = jnp.linalg.qr(factor @ basis)
        return next_basis, triangle

    def sweep(basis: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        last_basis, triangles = jax.lax.scan(through_factor, basis, factors)
        return last_basis, (basis.T @ last_basis, triangles)

    # No axis is a safe first direction: on a face, one of them would stay invariant and never sort itself in.
    size = factors.shape[-1]
    generic_basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))
    _, (rotations, triangles) = jax.lax.scan(sweep, jnp.asarray(generic_basis), length=_SWEEPS)
    return rotations[-1], triangles[-1]


def _log_eigenvalue(rotation: Array, triangles: Array, blocks: Array, index: Array) -> Array:
    """The one at `index`, from its own diagonal block. Masks stand in for slices, whose sizes JAX must know."""
    in_block = blocks == blocks[index]
    mask = in_block & in_block[:, None]

    def multiply(product: Array, triangle: Array) -> tuple[Array, Array]:
        product = jnp.where(mask, triangle, 0) @ product
        norm = jax.lax.stop_gradient(jnp.abs(product).max())
        return product / jnp.where(norm > 0, norm, 1), jnp.log(norm)

    product, log_norms = jax.lax.scan(multiply, jnp.eye(len(blocks)), triangles)
    eigenvalues = jnp.linalg.eigvals(jnp.where(mask, rotation, 0) @ product)
    order = jnp.lexsort((-eigenvalues.imag, -jnp.abs(eigenvalues)))
    rank_in_block = index - in_block.argmax()
    return jnp.log(eigenvalues[order[rank_in_block]]) + log_norms.sum()
