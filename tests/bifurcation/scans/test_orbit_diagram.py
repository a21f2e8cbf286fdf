"""Orbit diagrams and sweeps."""

import jax.numpy as jnp
import numpy as np
import pytest
from branching import bautin
from systems import logistic

import dynsim as ds


def test_an_orbit_diagram_shows_a_function_of_the_section_points():
    r = np.array([2.5, 3.2, 3.4])
    values = ds.orbit_diagram(logistic, "r", r, lambda t, x, p: p.r * x[0], count=6).value
    spread = np.sqrt(np.maximum((r - 3) * (r + 1), 0))
    np.testing.assert_allclose(values.max(["start", "crossing"]), np.where(r < 3, r - 1, (r + 1 + spread) / 2))
    np.testing.assert_allclose(values.min(["start", "crossing"]), np.where(r < 3, r - 1, (r + 1 - spread) / 2))


def test_a_sweep_shows_hysteresis():
    a = np.linspace(-0.43, 0.37, 9)
    values = ds.orbit_diagram(bautin, "a", a, "x", sweep=True, count=3).value[..., 0]
    radius = np.sqrt((1 + np.sqrt(np.maximum(1 + 4 * a, 0))) / 2)
    np.testing.assert_allclose(values.sel(direction="up"), radius * (a > 0), atol=1e-6)
    np.testing.assert_allclose(values.sel(direction="down"), radius * (a > -0.25), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.orbit_diagram(logistic, "r", (3, 4)), "list of values"),
        (lambda: ds.orbit_diagram(logistic, "r", [3.2], "y"), "no state 'y'"),
        (lambda: ds.orbit_diagram(logistic, "r", [3.2], lambda t, x, p: jnp.ones(2)), "one real number"),
        (lambda: ds.orbit_diagram(logistic, "r", [3.2], sweep=True, starts=3), "single start"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()
