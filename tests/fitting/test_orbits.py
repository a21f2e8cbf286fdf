import jax
import jax.numpy as jnp
import numpy as np
import pytest
from branching import radial
from hypothesis import given
from hypothesis import strategies as st
from systems import logistic

import dynsim as ds
from dynsim.numerics.differentiable_multipliers import spectrum

compiled_spectrum = jax.jit(spectrum)


def test_a_circle_against_algebra():
    """The radius is √mu, the period 2π/(1 + shear mu), and the log multiplier -2 mu times that."""
    model = radial(lambda square, p: p.mu - square, lambda x, y, p: 1 + p.shear * (x**2 + y**2), mu=0.5, shear=0.3)
    cycle = ds.differentiable_orbit(model, ds.periodic_orbit(model, [0.7, 0]))

    def found(params):
        orbit = cycle(params)
        return jnp.array([orbit.period, orbit.log_multipliers[0].real, jnp.linalg.norm(orbit.state)])

    def exact(params):
        period = 2 * np.pi / (1 + params["shear"] * params["mu"])
        return jnp.array([period, -2 * params["mu"] * period, jnp.sqrt(params["mu"])])

    params = {"mu": 30.0, "shear": 0.01}
    np.testing.assert_allclose(found(params), exact(params), rtol=1e-9)
    for name, slopes in jax.jacrev(found)(params).items():
        np.testing.assert_allclose(slopes, jax.jacrev(exact)(params)[name], rtol=1e-7, atol=1e-8)
    with pytest.warns(ds.DynsimWarning, match="could not be followed"):
        assert np.isnan(found({"mu": -0.1, "shear": 0.3})).all()


def test_the_two_cycle_of_the_logistic_map():
    """Its multiplier is 4 + 2r - r², and below r = 3 there is none."""
    cycle = ds.differentiable_orbit(logistic, ds.periodic_orbit(logistic, [0.51]))

    def multiplier(r):
        return cycle({"r": r}).multipliers[0].real

    r = np.array([2.9, 3.01, 1 + 5**0.5, 3.9])
    values, slopes = jax.vmap(jax.value_and_grad(multiplier))(r)
    np.testing.assert_allclose([values, slopes], np.where(r > 3, [4 + 2 * r - r**2, 2 - 2 * r], np.nan), atol=1e-9)
    assert jax.grad(jax.grad(multiplier))(3.3) == pytest.approx(-2)


@given(st.integers(0, 1000), st.floats(-30, -0.01), st.floats(0, 0.07))
def test_spectra_keep_tiny_multipliers(seed, rate, angle):
    core = np.array(
        [[np.cos(angle), -np.sin(angle), 0.3], [np.sin(angle), np.cos(angle), 0.2], [0, 0, np.exp(rate / 4)]]
    )
    frames = np.linalg.qr(np.random.default_rng(seed).normal(size=(40, 3, 3)))[0]
    logs = compiled_spectrum(np.roll(frames, -1, axis=0) @ core @ frames.transpose(0, 2, 1))[1]
    np.testing.assert_allclose(logs, [40j * angle, -40j * angle, 10 * rate], atol=1e-8)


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
    orbit, value = ds.periodic_orbit(model, guess), model.params[name]
    cycle, step = ds.differentiable_orbit(model, orbit), 1e-5 * value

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
