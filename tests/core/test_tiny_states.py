"""Positive states far below the resolution of 1 + x, and below a float's range."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds

# Each is x to first order.
ATTACKS = {
    "exp": lambda x: 1 - jnp.exp(-x),
    "exp reversed": lambda x: -(jnp.exp(-x) - 1),
    "power": lambda x: 1 - (1 + x / 1.5) ** -1.5,
    "whole power": lambda x: 1 - (x / 2 + 1) ** -2,
    "log": lambda x: jnp.log(1 + x),
}


@functools.cache
def parasitoid(attack):
    @ds.discrete(states=["H", "P"], positive=True, box={"H": (0, 30), "P": (0, 30)})
    def model(t, y, p):
        return y[0] * jnp.exp(0.5 * (1 - y[0] / 4.5) - 0.2 * y[1]), y[0] * attack(0.2 * y[1])

    return model


@pytest.mark.parametrize(("name", "engine"), [*((name, "simd") for name in ATTACKS), ("power", "xla")])
def test_a_rare_species_keeps_its_growth(name, engine):
    model = parasitoid(ATTACKS[name])
    logs = ds.simulate(model, {"H": 4.5, "P": 1e-30}, 10_000, log=True, engine=engine).state.values
    assert logs[1] == pytest.approx(np.log(1e-30) + 10_000 * np.log(0.9), rel=1e-10)
    plain = np.asarray(model(0, [3.0, 7.0]))
    assert ds.simulate(model, {"H": 3, "P": 7}, 1, engine=engine).state.values == pytest.approx(plain, rel=1e-13)


def test_rounding_makes_no_equilibria():
    found = ds.equilibria(parasitoid(ATTACKS["exp"]))
    assert np.allclose([point.state for point in found], [[0, 0], [4.5, 0]])
    assert np.allclose(found[1].eigenvalues, [0.9, 0.5])


def test_a_difference_that_cannot_be_mended_is_named():
    with pytest.warns(ds.DynsimWarning, match="growth rate of 'P'.*expm1"):
        ds.simulate(parasitoid(lambda x: (2 - 2 * jnp.exp(-x)) / 2), {"H": 3, "P": 1}, 5)


SWAP = ds.discrete(states=["a", "b", "c"], positive=True)(lambda t, y, p: (y[1], y[0], y[2] * y[0]))


@pytest.mark.parametrize("small", [1e-90, 1e-120, 1e-290])
def test_a_map_may_pass_a_tiny_state_to_another(small, engine):
    logs = ds.simulate(SWAP, {"a": small, "b": 2, "c": 1}, 1, log=True, engine=engine).state.values
    assert logs == pytest.approx(np.log([2, small, small]), rel=1e-13)


def test_a_lost_cohort_is_no_torus():
    def stages(t, y, p):
        return 3 * y[1] * jnp.exp(-y[1] - 2 * y[0]), 0.8 * y[0] * jnp.exp(-0.1 * y[0] - 2 * y[1])

    logs, plain = (ds.discrete(states=["young", "old"], positive=positive)(stages) for positive in (True, False))
    start = {"young": 1, "old": 2}
    assert ds.simulate(logs, start, 2001).state.values == pytest.approx(ds.simulate(plain, start, 2001).state.values)
    exponents = [ds.lyapunov(model, start, 5000).exponents.values for model in (logs, plain)]
    assert exponents[0] == pytest.approx(exponents[1], abs=1e-3)
    with pytest.warns(ds.DynsimWarning, match="cohort"):
        assert not ds.attractors(logs, start)
