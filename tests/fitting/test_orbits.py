import jax
import jax.numpy as jnp
import numpy as np
import pytest
from branching import radial
from systems import logistic

import dynsim as ds

FAR_CIRCLE = {"mu": 30.0, "shear": 0.01}


@pytest.fixture(scope="module")
def circle():
    """The period, the log multiplier and the radius, as a function of the parameters."""
    model = radial(lambda square, p: p.mu - square, lambda x, y, p: 1 + p.shear * (x**2 + y**2), mu=0.5, shear=0.3)
    cycle = ds.differentiable_orbit(model, ds.periodic_orbit(model, [0.7, 0]))

    def found(params):
        orbit = cycle(params)
        return jnp.array([orbit.period, orbit.log_multipliers[0].real, jnp.linalg.norm(orbit.state)])

    return found


def exact_circle(params):
    """The radius is √mu, the period 2π/(1 + shear mu), and the log multiplier -2 mu times that."""
    period = 2 * np.pi / (1 + params["shear"] * params["mu"])
    return jnp.array([period, -2 * params["mu"] * period, jnp.sqrt(params["mu"])])


def test_a_circle_against_algebra(circle):
    np.testing.assert_allclose(circle(FAR_CIRCLE), exact_circle(FAR_CIRCLE), rtol=1e-9)
    with pytest.warns(ds.DynsimWarning, match="could not be followed"):
        assert np.isnan(circle({"mu": -0.1, "shear": 0.3})).all()


@pytest.mark.slow
def test_a_circles_derivatives_against_algebra(circle):
    expected = jax.jacrev(exact_circle)(FAR_CIRCLE)
    for name, slopes in jax.jacrev(circle)(FAR_CIRCLE).items():
        np.testing.assert_allclose(slopes, expected[name], rtol=1e-7, atol=1e-8)


@pytest.fixture(scope="module")
def multiplier():
    """Of the logistic map's two-cycle. It is 4 + 2r - r², and below r = 3 there is none."""
    cycle = ds.differentiable_orbit(logistic, ds.periodic_orbit(logistic, [0.51]))
    return lambda r: cycle({"r": r}).multipliers[0].real


def test_the_two_cycle_of_the_logistic_map(multiplier):
    r = np.array([2.9, 3.01, 1 + 5**0.5, 3.9])
    values, slopes = jax.vmap(jax.value_and_grad(multiplier))(r)
    np.testing.assert_allclose([values, slopes], np.where(r > 3, [4 + 2 * r - r**2, 2 - 2 * r], np.nan), atol=1e-9)


@pytest.mark.slow
def test_a_second_derivative(multiplier):
    assert jax.grad(jax.grad(multiplier))(3.3) == pytest.approx(-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "guess", "name"),
    [
        (ds.models.two_predators, [0.3, 0.1, 0.0], "beta1"),
        (ds.models.lorenz, [-13.76, -19.58, 27.0], "rho"),
        (ds.models.driven_pendulum.with_params(amplitude=0.5), [0.0, 0.0], "frequency"),
    ],
    ids=["on a face", "unstable", "forced"],
)
def test_gradients_agree_with_differences_of_separate_solutions(model, guess, name):
    orbit = ds.periodic_orbit(model, guess)
    cycle = ds.differentiable_orbit(model, orbit)
    value = model.params[name]
    step = 1e-5 * value

    def numbers(orbit):
        return jnp.append(orbit.log_multipliers.real, orbit.period)

    period = None if model.period else orbit.period
    above, below = (
        numbers(ds.periodic_orbit(model.with_params(**{name: value + shift}), orbit.points[0], period))
        for shift in (step, -step)
    )
    found, slopes = jax.jvp(lambda x: numbers(cycle({name: x})), (value,), (1.0,))
    np.testing.assert_allclose(found, numbers(orbit), rtol=1e-7)
    np.testing.assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-4, atol=1e-6)
