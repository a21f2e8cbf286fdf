"""What stays accurate in float32."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import hopf

import dynsim as ds

QUICK_ON_SIMD = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])


@QUICK_ON_SIMD
def test_float32_time_does_not_stall(engine):
    """In float32, 2²⁴ + 0.25 is 2²⁴."""
    clock = ds.flow(["y"])(lambda t, y, p: jnp.cos(t))
    times = 2.0**24 + np.array([0, 10])
    for options in ({"dt": 0.25}, {"max_dt": 0.25}):
        result = ds.simulate(clock, {"y": 0}, times, precision="float32", engine=engine, **options)
        assert result.state[-1].item() == pytest.approx(np.diff(np.sin(times)).item(), abs=1e-5)


def test_float32_keeps_a_change_too_slow_for_its_resolution(engine):
    """Each step moves the logarithm, about 20.7, by a quarter of its spacing."""
    fading = ds.flow(["n"], positive=True)(lambda t, n, p: -1e-3 * n)
    result = ds.simulate(fading, {"n": 1e9}, 50, dt=5e-4, solver=diffrax.Heun(), precision="float32", engine=engine)
    assert result.state.item() == pytest.approx(1e9 * np.exp(-0.05), rel=1e-5)


def test_float32_with_an_angle_tells_divergence_from_failure():
    growing = ds.flow(["a", "n"], positive=["n"], wrap={"a": 2 * np.pi})(
        lambda t, y, p: (1, 1 + y[1] * (2 + jnp.cos(y[0])))
    )
    with pytest.warns(ds.DynsimWarning, match="1 diverged"):
        ds.simulate(growing, {"a": 0, "n": 1}, 200, precision="float32")


@QUICK_ON_SIMD
def test_float32_angles_keep_turning(engine):
    """θ' = a + sin θ goes round once in 2π/√(a² - 1), also after a hundred million radians."""
    adler = ds.flow(["theta"], wrap={"theta": 2 * np.pi})(lambda t, y, p: 2 + jnp.sin(y))
    result = ds.simulate(adler, {"theta": 1e8}, 20 * np.pi / np.sqrt(3), precision="float32", engine=engine)
    assert result.state.item() - 1e8 == pytest.approx(20 * np.pi, abs=1e-3)


def test_float32_attractors_are_verified_in_float64():
    result = ds.basins(hopf, ds.sample(hopf.box, n=100), precision="float32")
    (cycle,) = result.attractors
    assert result.attrs["precision"] == "float32" and cycle.period == pytest.approx(2 * np.pi, rel=1e-10)
    assert cycle.multipliers == pytest.approx([np.exp(-np.pi)], rel=1e-9)
