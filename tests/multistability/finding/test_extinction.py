"""Attractors on which species are lost."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import COMPETITIONS, square

import dynsim as ds


def test_competitive_exclusion_on_two_faces():
    rivals = ds.flow(states=["a", "b"], per_capita=True)(lambda t, n, p: 1 - n - 2 * n[::-1])
    result = ds.basins(rivals, ds.grid({"a": np.linspace(0, 2, 21)[1:], "b": np.linspace(0.05, 1.95, 20)}))
    np.testing.assert_allclose([attractor.points[0] for attractor in result.attractors], [[0, 1], [1, 0]])
    np.testing.assert_array_equal(result.labels, result.labels.a > result.labels.b)


def test_extinction_of_patches_that_feed_each_other():
    patches = ds.flow(states=["a", "b"], positive=True)(lambda t, n, p: n * (n - 0.3) * (1 - n) + 0.5 * (n[::-1] - n))
    extinct, full = ds.attractors(patches, square(patches, 10, 0.01, 1))
    np.testing.assert_allclose([extinct.points[0], full.points[0]], [[0, 0], [1, 1]])
    np.testing.assert_allclose(extinct.eigenvalues, [-0.3, -1.3])


def test_extinction_of_life_stages_in_a_map():
    stages = ds.discrete(states=["young", "adult"], positive=True)(
        lambda t, n, p: [5.4 * n[1] / (1 + n[1]), 0.1 * n[0] + 0.3 * n[1]]
    )
    (extinct,) = ds.attractors(stages, square(stages, 5, 0.1, 3))
    np.testing.assert_allclose(extinct.multipliers, [0.9, -0.6])


def test_an_epidemic_below_its_threshold_dies_out():
    @ds.flow(states=["S", "E", "I"], positive=True)
    def seir(t, y, p):
        infections = 0.5 * y[0] * y[2]
        return 0.02 * (1 - y[0]) - infections, infections - y[1], y[1] - y[2]

    (healthy,) = ds.attractors(seir, square(seir, 4, 0.01, 0.9))
    np.testing.assert_allclose(healthy.points, [[1, 0, 0]])
    np.testing.assert_allclose(healthy.eigenvalues, [-0.02, -1 + np.sqrt(0.5), -1 - np.sqrt(0.5)])


def test_the_basins_of_bistable_competition_part_at_the_separatrix():
    model, _ = COMPETITIONS["bistability"]

    def backwards(t, n):
        return [-n[0] * (1 - n[0] - n[1]), -n[1] * (0.5 - 0.25 * n[1] - 0.75 * n[0])]

    # The saddle is (1/2, 1/2), and its stable direction (1, √57/8 - 3/8).
    way, beyond = 1e-8 * np.array([1, (np.sqrt(57) - 3) / 8]), lambda t, n: n.max() - 4
    beyond.terminal = True
    times, options = np.linspace(0, 60, 60_000), {"events": beyond, "rtol": 1e-12, "atol": 1e-14}
    lower, upper = (solve_ivp(backwards, (0, 60), 0.5 + s * way, "DOP853", times, **options).y for s in (-1, 1))
    separatrix = np.hstack([lower[:, ::-1], upper])
    result = ds.basins(model, square(model, 200, 0.011, 2.013))
    assert [attractor.lost for attractor in result.attractors] == [("x",), ("y",)]
    assert "lost: x" in str(result)
    below = result.labels.y.values < np.interp(result.labels.x, *separatrix)[:, None]
    np.testing.assert_array_equal(result.labels, below)


def test_the_allee_models_extinction_basin():
    model = ds.models.allee.with_params(c=0.6)
    result = ds.basins(model, ds.grid({"x": np.linspace(0.02, 1, 12), "y": np.linspace(0.01, 0.3, 12)}))
    extinct, together = result.attractors
    assert (extinct.lost, together.lost) == (("x", "y"), ())
    np.testing.assert_allclose([extinct.points[0], together.points[0]], [[0, 0], [0.6, 0.5 * 0.4 / 1.5]], atol=1e-10)

    def field(t, flat):
        x, y = flat.reshape(2, -1)
        return np.ravel([x * (x - 0.1) * (1 - x) - 1.5 * x * y, x * y - 0.6 * y])

    starts = np.ravel(np.meshgrid(result.labels.x, result.labels.y, indexing="ij"))
    prey = solve_ivp(field, (0, 600), starts, "DOP853", rtol=1e-10, atol=1e-14).y[:144, -1]
    np.testing.assert_array_equal(result.labels.values.ravel(), prey > 0.1)
    assert result.fractions.min() > 0


def test_a_start_on_a_face_stays_on_it():
    model, _ = COMPETITIONS["coexistence"]
    with pytest.warns(ds.DynsimWarning, match="1 undecided.*could invade"):
        result = ds.basins(model, ds.points({"x": [0.2, 0.2], "y": [0, 1e-200]}))
    np.testing.assert_array_equal(result.labels, [-1, 0])
    model, _ = COMPETITIONS["bistability"]
    result = ds.basins(model, ds.points({"x": [1e-9, 0], "y": [0, 1e-9]}))
    assert [result.attractors[label].lost for label in result.labels.values] == [("y",), ("x",)]


def test_chaos_on_a_face_names_the_species_lost():
    """The Ricker map's mean is 1, so the parasite's exponent is 1 - `cost`."""

    @ds.discrete(states=["host", "parasite"], params={"cost": 1.2}, positive=True)
    def ricker(t, n, p):
        return n[0] * jnp.exp(3 * (1 - n[0]) - n[1]), n[1] * jnp.exp(n[0] - p.cost)

    result = ds.basins(ricker, square(ricker, 20, 0.1, 2))
    (chaos,) = result.attractors
    assert (chaos.kind, chaos.lost, result.fractions[0]) == ("chaotic", ("parasite",), 1)
    assert not chaos.points[:, 1].any() and chaos.exponents[1] == pytest.approx(-0.2, abs=2e-3)
