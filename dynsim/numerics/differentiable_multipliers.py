"""The eigenvalues of a product of matrices, in a form that JAX can differentiate. Compare `log_eigenvalues`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_SWEEPS, _NEGLIGIBLE = 12, 1e-11


def spectrum(factors: Float[Array, "factor row column"]) -> tuple[Array, Array]:
    """The eigenvalues of factors[-1] @ ... @ factors[0], largest modulus first, and their logarithms."""
    size = factors.shape[-1]
    if size < 2:
        entries = jnp.diagonal(factors, axis1=1, axis2=2)
        angles = np.pi * (jnp.count_nonzero(entries < 0, axis=0) % 2)
        return entries.prod(axis=0) + 0j, jnp.log(jnp.abs(entries)).sum(axis=0) + 1j * angles

    def carried(basis: Array, factor: Array) -> tuple[Array, Array]:
        following, triangle = jnp.linalg.qr(factor @ basis)
        return following, triangle

    def sweep(basis: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        last, triangles = jax.lax.scan(carried, basis, factors)
        return last, (basis.T @ last, triangles)

    # No axis is a safe first direction: on a face, one of them would stay invariant and never sort itself in.
    mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    turn, triangles = (part[-1] for part in jax.lax.scan(sweep, jnp.asarray(mixed), length=_SWEEPS)[1])
    blocks = jnp.cumsum(jnp.array([0, *(jnp.abs(turn[i:, :i]).max() < _NEGLIGIBLE for i in range(1, size))]))

    def value(index: Array) -> Array:
        inside = blocks == blocks[index]
        mask = inside & inside[:, None]

        def times(product: Array, triangle: Array) -> tuple[Array, Array]:
            product = jnp.where(mask, triangle, 0) @ product
            norm = jax.lax.stop_gradient(jnp.abs(product).max())
            return product / jnp.where(norm > 0, norm, 1), jnp.log(norm)

        product, scales = jax.lax.scan(times, jnp.eye(size), triangles)
        values = jnp.linalg.eigvals(jnp.where(mask, turn, 0) @ product)
        return jnp.log(values[jnp.lexsort((-values.imag, -jnp.abs(values)))[index - inside.argmax()]]) + scales.sum()

    logs = jax.vmap(value)(jnp.arange(size))
    return jnp.exp(logs), logs
