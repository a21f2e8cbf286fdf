"""A small call of every verb that takes many members, and what algebra says of its result.

The facts that each call stores are pinned in runs/released_facts.json, so change none of them.
"""

import jax.numpy as jnp
import numpy as np
from systems import decay, hopf, logistic, oscillator

import dynsim as ds

RATES = np.array([2.6, 2.8, 3.1, 3.2, 3.3, 3.5])
RADII = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])


@ds.discrete(states=["x"], params={"r": 0.5}, box={"x": (0.1, 0.9)})
def shrinking(t, x, p):
    return 1 + p.r * x


def _simulate(**options):
    members = ds.grid({"y": [1.0, 2.0, 3.0], "tau": np.linspace(1, 2, 5)})
    result = ds.simulate(decay, members, [0.0, 1.0, 2.0], **options)
    expected = result["y"] * np.exp(-result["time"] / result["tau"])
    np.testing.assert_allclose(result.state[..., 0], expected.transpose("y", "tau", "time"), rtol=1e-7)
    return result


def _sampled(**options):
    result = ds.simulate(decay, ds.sample({"y": (1, 2), "tau": (1, 2)}, n=11, seed=3), 1.0, **options)
    np.testing.assert_allclose(result.state[:, 0], result["y"] * np.exp(-1 / result["tau"]), rtol=1e-7)
    return result


def _poincare(**options):
    """The k-th maximum of cos(ωt) is at 2πk/ω, so the members have from 3 to 22 of them."""
    members = ds.points({"x": 1.0, "v": 0.0, "omega": np.arange(1.0, 8.0)})
    result = ds.poincare(oscillator, members, ds.Section.maxima("x"), t_max=20.0, **options)
    np.testing.assert_array_equal(result.found, np.floor(20 * result["omega"] / (2 * np.pi)))
    np.testing.assert_allclose(result.time[-1], 2 * np.pi * np.arange(1, 23) / 7, rtol=1e-7)
    return result


def _lyapunov(**options):
    result = ds.lyapunov(shrinking, ds.grid({"r": RADII, "x": 0.3}), 160, **options)
    np.testing.assert_allclose(result.exponents[:, 0], np.log(RADII), rtol=1e-9)
    return result


def _floquet(**options):
    result = ds.floquet(logistic, ds.grid({"r": RATES, "x": 0.7}), rtol=1e-12, **options)
    np.testing.assert_allclose(result.multipliers[:, 0], 2 - RATES, rtol=1e-9)
    return result


def _eigenvalues(**options):
    result = ds.eigenvalues(hopf, ds.grid({"mu": RADII, "x": 0.01, "y": 0.0}), **options)
    np.testing.assert_allclose(result.eigenvalues.real, np.outer(RADII, [1, 1]), rtol=1e-9)
    return result


def _scan(**options):
    result = ds.scan(logistic, ds.grid({"r": RATES}), starts=3, **options)
    np.testing.assert_array_equal(result.period.fillna(1), np.outer([1, 1, 2, 2, 2, 4], [1, 1, 1]))
    assert result.kind.values[:, 0].tolist() == ["equilibrium"] * 2 + ["cycle"] * 4
    return result


def _orbit_diagram(**options):
    result = ds.orbit_diagram(shrinking, "r", RADII, lambda t, y, p: 1 / y[0], count=2, starts=2, **options)
    np.testing.assert_allclose(result.value.mean(["start", "crossing"]), 1 - RADII)
    return result


def _sweep(**options):
    result = ds.orbit_diagram(shrinking, "r", RADII, count=2, sweep=True, **options)
    np.testing.assert_allclose(result.value.mean(["direction", "crossing"]), 1 / (1 - RADII))
    return result


def _basins(**options):
    result = ds.basins(double_well, ds.grid({"x": np.linspace(-2, 2, 10)}), **options)
    np.testing.assert_array_equal(result.labels, result.labels["x"] > 0)
    return result


def _attractors(**options):
    result = ds.attractors(double_well, ds.grid({"x": np.linspace(-2, 2, 10)}), **options)
    np.testing.assert_allclose([attractor.points.item() for attractor in result], [-1, 1])
    return result


def _tracks(**options):
    result = ds.track_attractors(double_well, "a", [1, 2, 4], ds.grid({"x": [-1.5, 0.3, 0.7, 3]}), **options)
    np.testing.assert_allclose(result.maximum[..., 0], np.outer(np.sqrt([1, 2, 4]), [-1, 1]))
    np.testing.assert_array_equal(result.fraction, [[0.25, 0.75]] * 3)
    return result


@ds.flow(states=["x"], params={"a": 1.0}, box={"x": (-2, 2)})
def double_well(t, x, p):
    return p.a * x - x**3


@ds.flow(states=["x"], box={"x": (-3, 3)})
def washboard(t, x, p):
    """Each start goes to the nearest whole number."""
    return -jnp.sin(2 * jnp.pi * x)


def rare_wells():
    """Nearly all starts lie in one well, so the first pilots miss wells that several distant chunks meet."""
    x = np.random.default_rng(1).uniform(-0.4, 0.4, 40_000)
    x[[5, 11_000, 39_000]] = 2.1
    x[[12_000, 25_000]] = -1.2
    x[[7, 38_000]] = 0.9
    return x


CALLS = {
    call.__name__[1:]: call
    for call in (
        *(_simulate, _sampled, _poincare, _lyapunov, _floquet, _eigenvalues),
        *(_scan, _orbit_diagram, _sweep, _basins, _attractors, _tracks),
    )
}
