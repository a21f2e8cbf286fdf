import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynsim.numerics.hermite import hermite
from dynsim.numerics.roots import plane_crossing, root

close = np.testing.assert_allclose
FRACTIONS = st.floats(0.001, 0.999)


@given(FRACTIONS, st.floats(-0.3, 0.3), st.floats(-0.1, 0.1), st.sampled_from([-1e-8, 1.0, 1e8]))
def test_the_root_of_a_gently_bent_cubic(zero, bend, twist, size):
    cubic = size * np.polynomial.Polynomial([0, 1, bend, twist])(np.polynomial.Polynomial([-zero, 1]))
    start, end = cubic(np.array([[0.0], [1.0]]))
    first_slope, last_slope = cubic.deriv()(np.array([[0.0], [1.0]]))
    close(root(hermite(start, end - start, first_slope, last_slope), 5), zero, atol=1e-12)


@given(FRACTIONS, st.floats(-50, 50), st.floats(-50, 50), st.integers(0, 6))
def test_a_root_stays_within_the_step_however_wild_the_slopes(depth, first_slope, last_slope, iterations):
    cubic = hermite(*np.array([[-depth], [1.0], [first_slope], [last_slope]]))
    with np.errstate(all="ignore"):
        assert 0 <= root(cubic, iterations)[0] <= 1


def parabola_crossing(levels, array=np.asarray):
    """Steps along (1 + s, (1 + s)²), each beside the plane on which the second state is at one of the `levels`."""
    ones = np.ones_like(levels)
    return plane_crossing(
        offset=array([2 * ones, 4 - levels]),
        change=array([ones, 3 * ones]),
        first_slope=array([ones, 2 * ones]),
        last_slope=array([ones, 4 * ones]),
        normal=array([[0.0], [7.0]]),
        iterations=4,
    )


@given(st.lists(FRACTIONS, min_size=1, max_size=5))
def test_a_parabola_meets_planes_at_square_roots(fractions):
    places = 1 + np.array(fractions)
    crossing = parabola_crossing(places**2)
    close(crossing.fraction, fractions, atol=1e-12)
    close(crossing.offset, [places, 0 * places], atol=1e-12)
    assert crossing.is_upward.all()


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_step_owns_a_crossing_at_its_end_and_not_one_at_its_start(array):
    crossing = parabola_crossing(np.array([0.5, 1.0, 2.25, 4.0, 5.0]), array)
    assert crossing.is_upward.tolist() == [False, False, True, True, False]
    assert float(crossing.fraction[2]) == pytest.approx(0.5)
