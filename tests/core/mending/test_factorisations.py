import jax
import jax.numpy as jnp
import numpy as np

from dynsim.core.mending.factorisations import factorising_work, in_safe_batches


def test_every_costly_batch_is_cut_up_even_inside_loops_and_derivatives():
    def halving(matrix):
        def step(y, _):
            return jnp.linalg.solve(matrix * (2 + 0 * y[0]), y), jnp.linalg.svd(matrix[:8, :8] + y[0], compute_uv=False)

        return jax.lax.scan(step, jnp.ones(24), length=3)[0].sum()

    function, matrices = jax.vmap(jax.vmap(jax.grad(halving))), np.tile(np.eye(24), (7, 9, 1, 1))
    assert factorising_work(jax.make_jaxpr(function)(matrices).jaxpr) > 200_000
    assert 0 < factorising_work(jax.make_jaxpr(in_safe_batches(function))(matrices).jaxpr) < 200_000
    np.testing.assert_allclose(in_safe_batches(function)(matrices), -3 / 8, rtol=1e-12)
