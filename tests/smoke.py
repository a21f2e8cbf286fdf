"""A minute's tour of dynsim against values from algebra, for a system or a set of versions that CI does not cover.

It needs no pytest: run `python tests/smoke.py`.
"""

import platform
import tempfile
import warnings
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np

import dynsim as ds


@ds.flow(states=["x", "y"], params={"mu": 1.0}, box={"x": (-2, 2), "y": (-2, 2)})
def circle(t, state, p):
    x, y = state
    growth = p.mu - x**2 - y**2
    return growth * x - y, growth * y + x


@ds.flow(states=["x"], params={"rate": 2.0})
def wells(t, x, p):
    return p.rate * jnp.sin(jnp.pi * x) * jnp.exp(-0.1 * x**2)


def engines(folder):
    members = ds.sample({"mu": (1, 4), "x": 1.0, "y": 0.0}, n=100)
    for engine, precision, rtol in (("simd", "float64", 1e-6), ("simd", "float32", 1e-3), ("xla", "float64", 1e-6)):
        result = ds.simulate(circle, members, 20.0, engine=engine, precision=precision)
        np.testing.assert_allclose(result.state[:, 0], np.sqrt(result["mu"]) * np.cos(20), rtol=rtol)


def large_stack_frames(folder):
    exponents = ds.lyapunov(ds.models.lorenz, {"x": 1, "y": 1, "z": 20}, 50.0, engine="simd").exponents
    np.testing.assert_allclose(exponents.sum(), -(10 + 1 + 8 / 3), rtol=1e-5)


def calls_into_the_c_library(folder):
    huge = ds.discrete(["x", "y", "z"])(lambda t, u, p: (jnp.sin(u[0]), jnp.cos(u[1]), u[2] % 7))
    for precision in ("float64", "float32"):
        result = ds.simulate(huge, dict.fromkeys("xyz", 2.0**70), 1, engine="simd", precision=precision)
        np.testing.assert_allclose(result.state, [np.sin(2.0**70), np.cos(2.0**70), 2**70 % 7], rtol=1e-6)


def basins_files_and_stores(folder):
    starts = np.linspace(-1.9, 1.9, 40)
    result = ds.basins(wells, ds.grid({"x": starts}), store=folder / "basins.zarr", chunk_size=16)
    ds.save(result, folder / "basins.nc")
    for name in ("basins.zarr", "basins.nc"):
        np.testing.assert_array_equal(ds.load(folder / name).labels, starts > 0)
    ds.plot(result).figure.savefig(folder / "basins.png")


def orbits(folder):
    orbit = ds.periodic_orbit(circle, [1.1, 0])
    np.testing.assert_allclose([orbit.period, *orbit.multipliers], [2 * np.pi, np.exp(-4 * np.pi)], rtol=1e-7)


def derivatives_and_implicit_solvers(folder):
    slope = jax.grad(lambda mu: jnp.sum(ds.solve(circle, [1.0, 0.0], 20.0, {"mu": mu}) ** 2))(2.0)
    stiff = ds.simulate(circle, {"x": 1, "y": 0}, 1.0, solver=diffrax.Kvaerno5()).state
    np.testing.assert_allclose([slope, stiff[0]], [1, np.cos(1)], rtol=1e-5)


CHECKS = (
    engines,
    large_stack_frames,
    calls_into_the_c_library,
    basins_files_and_stores,
    orbits,
    derivatives_and_implicit_solvers,
)

if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("error", ds.DynsimWarning)
    print(platform.system(), platform.machine(), "with JAX", jax.__version__, flush=True)
    for check in CHECKS:
        with tempfile.TemporaryDirectory() as scratch:
            check(Path(scratch))
        print(check.__name__, "passed", flush=True)
