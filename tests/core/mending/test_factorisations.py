import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynsim.core.mending.factorisations import factorising_work, in_safe_batches, safe_batch


def halving(matrix):
    def step(y, _):
        return jnp.linalg.solve(matrix * (2 + 0 * y[0]), y), jnp.linalg.svd(matrix[:8, :8] + y[0], compute_uv=False)

    return jax.lax.scan(step, jnp.ones(24), length=3)[0].sum()


def work_of(function, *arguments):
    return factorising_work(jax.make_jaxpr(function)(*arguments).jaxpr)


MATRICES = np.tile(np.eye(24), (7, 9, 1, 1))


@pytest.mark.slow
def test_every_costly_batch_is_cut_up_even_inside_loops_and_derivatives():
    function = jax.vmap(jax.vmap(jax.grad(halving)))
    assert work_of(function, MATRICES) > 200_000
    assert 0 < work_of(in_safe_batches(function), MATRICES) < 200_000
    np.testing.assert_allclose(in_safe_batches(function)(MATRICES), -3 / 8, rtol=1e-12)


def test_a_batch_that_is_cut_up_keeps_its_values_in_their_places():
    roots = np.arange(1.0, 64.0).reshape(7, 9, 1, 1)
    safe = in_safe_batches(jnp.linalg.cholesky)
    assert work_of(safe, MATRICES) < 200_000 < work_of(jnp.linalg.cholesky, MATRICES)
    np.testing.assert_allclose(jax.jit(safe)(roots**2 * MATRICES), roots * MATRICES, rtol=1e-14)


@pytest.mark.parametrize(("order", "members"), [(2, 100), (24, 8), (100, 1)])
def test_a_safe_batch_is_the_wanted_one_or_a_power_of_two(order, members):
    """A matrix of order 24 costs 24³, which goes 14 times into the work that stays on one thread."""
    assert safe_batch(jax.make_jaxpr(jnp.linalg.cholesky)(np.eye(order)), 100) == members
