import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import bistable, decay, driven, hopf, lake, logistic, newton, pendulum, square, wells

import dynsim as ds


def test_one_cycle_that_crawls_past_two_saddles():
    result = ds.basins(lake, square(lake, 32, 0.1, 18))
    (cycle,) = result.attractors
    assert cycle.kind == "cycle" and result.fractions[0] == 1
    assert cycle.period == pytest.approx(83.582660, abs=1e-6)
    assert np.log(cycle.multipliers[0]) == pytest.approx(-15.60478, abs=1e-5)
    assert cycle.points[:, 0].min() == pytest.approx(2.886e-16, rel=1e-3, abs=0)


@pytest.mark.parametrize("capacity", [0.2, 8 / 17 - 1e-3, 8 / 17 + 1e-3, 1.0, 33 / 17 - 1e-3, 33 / 17 + 1e-3, 3.0])
def test_prey_alone_then_coexistence_then_a_cycle(capacity):
    result = ds.basins(lake.with_params(K=capacity), square(lake, 20, 0.1, 18))
    (attractor,) = result.attractors
    assert result.fractions[0] == 1
    assert attractor.kind == ("cycle" if capacity > 33 / 17 else "equilibrium")
    if capacity < 8 / 17:
        np.testing.assert_allclose(attractor.points, [[capacity, 0]], rtol=1e-9)
        np.testing.assert_allclose(attractor.eigenvalues, [1.25 * capacity / (capacity + 1) - 0.4, -0.8], rtol=1e-8)
    elif capacity < 33 / 17:
        np.testing.assert_allclose(attractor.points, [[8 / 17, 0.32 * (1 - 8 / 17 / capacity) * 25 / 17]], rtol=1e-8)


@pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])
def test_mirror_image_equilibria(engine):
    result = ds.basins(bistable, square(bistable, 30, -2, 2), engine=engine)
    np.testing.assert_allclose([a.points[0] for a in result.attractors], np.outer([-1, 1], np.sqrt([2 / 3, 2 / 27])))
    np.testing.assert_array_equal(result.labels, 1 - result.labels.values[::-1, ::-1])
    assert result.attractors[0].period is None and result.attractors[0].multipliers is None
    np.testing.assert_allclose(result.attractors[0].exponents, [-5, -8])  # trace -13, determinant 40


def test_close_attractors_are_kept_apart_and_a_start_on_the_saddle_gets_neither():
    pitchfork = ds.flow(states=["x", "y"])(lambda t, s, p: [1e-2 * s[0] - 100 * s[0] ** 3, -s[1]])
    x = np.array([-1, -1e-6, 0, 1e-6, 1])
    with pytest.warns(ds.DynsimWarning, match="1 undecided.*saddle"):
        result = ds.basins(pitchfork, ds.grid({"x": x, "y": 1}))
    np.testing.assert_array_equal(result.labels, [0, 0, -1, 1, 1])
    np.testing.assert_allclose([a.points[0, 0] for a in result.attractors], [-0.01, 0.01])


def test_a_rare_attractor_that_no_first_pilot_meets():
    starts = np.append(np.linspace(-3, -0.1, 99_999), 0.5)
    result = ds.basins(wells, ds.points({"x": starts}))
    np.testing.assert_array_equal(result.labels, starts > 0)


@pytest.mark.slow
def test_many_attractors():
    cube = ds.flow(states=list("abcde"))(lambda t, y, p: y - y**3)
    result = ds.basins(cube, ds.sample(dict.fromkeys("abcde", (-2, 2)), n=500))
    corners = np.array([attractor.points[0] for attractor in result.attractors])
    assert len(corners) == 32
    np.testing.assert_allclose(corners[result.labels], np.sign([result.labels[name] for name in "abcde"]).T)


@pytest.mark.slow
def test_nested_cycles_of_one_period_have_exact_basins():
    @ds.flow(states=["x", "y"])
    def rings(t, state, p):
        x, y = state
        square = x**2 + y**2
        growth = -0.02 * (square - 1) * (square - 4) * (square - 9) / (1 + square**2)
        return [growth * x - y, growth * y + x]

    result = ds.basins(rings, square(rings, 60, -4, 4))
    radii = [np.hypot(*attractor.points[0]) for attractor in result.attractors]
    np.testing.assert_allclose(sorted(radii), [1, 3])
    expected = np.where(np.hypot(result.labels.x, result.labels.y) < 2, 1, 3)
    np.testing.assert_allclose(np.array(radii)[result.labels], expected)


def test_escapes_are_told_from_attractors():
    well = ds.flow(states=["x"])(lambda t, x, p: x**3 - x)
    with pytest.warns(ds.DynsimWarning, match="2 diverged"):
        result = ds.basins(well, ds.grid({"x": [-2, -0.9, 0.5, 1.1]}))
    np.testing.assert_array_equal(result.labels, [-1, 0, 0, -1])
    np.testing.assert_array_equal(result.status, [1, 0, 0, 1])
    assert result.fractions[0] == 0.5 and "2 diverged" in str(result)


@pytest.mark.slow
def test_starts_far_smaller_than_the_attractor():
    ricker = ds.discrete(states=["n"])(lambda t, n, p: n * jnp.exp(2.3 * (1 - n / 1e13)))
    (cycle,) = ds.attractors(ricker, ds.grid({"n": np.arange(1, 11)}))
    assert cycle.period == 2 and cycle.points.mean() == pytest.approx(1e13)
    (circle,) = ds.attractors(hopf, square(hopf, 4, 1e-9, 2e-9))
    assert circle.multipliers[0] == pytest.approx(np.exp(-np.pi))


@pytest.mark.slow
def test_a_relaxation_oscillation_is_one_attractor():
    van_der_pol = ds.flow(states=["x", "v"])(lambda t, y, p: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]])
    (cycle,) = ds.attractors(van_der_pol, square(van_der_pol, 4, -2, 2))
    assert cycle.period == pytest.approx(162.8371, abs=1e-3)  # from SciPy's Radau


def test_rest_and_rotation_of_a_pendulum():
    result = ds.basins(pendulum, ds.sample(pendulum.box, n=200_000))
    rest, rotation = result.attractors
    np.testing.assert_allclose(rest.points, [[np.arcsin(0.5), 0]], atol=1e-10)
    assert rotation.kind == "cycle" and result.fractions[0] == pytest.approx(0.152, abs=0.004)
    assert [attractor.kind for attractor in ds.attractors(pendulum.with_params(drive=0.11))] == ["equilibrium"]


def test_forced_duffing_has_two_cycles():
    @ds.flow(states=["x", "v"], period=2 * np.pi)
    def duffing(t, y, p):
        return y[1], 0.2 * jnp.cos(t) + y[0] - y[0] ** 3 - 0.15 * y[1]

    members = square(duffing, 40, -2.2, 2.2)
    result = ds.basins(duffing, members)
    np.testing.assert_allclose([attractor.period for attractor in result.attractors], [2 * np.pi] * 2)
    np.testing.assert_allclose([np.prod(a.multipliers) for a in result.attractors], np.exp(-0.3 * np.pi))
    np.testing.assert_allclose(result.fractions, 0.5, atol=0.05)
    # Other starts go through a chaotic transient, after which their fate depends on the last digits.
    early = ds.simulate(duffing, members, 24 * np.pi, rtol=1e-12).state.values
    for label, attractor in enumerate(result.attractors):
        settled = np.abs(early - attractor.points[0]).max(axis=-1) < 0.02
        assert settled.sum() > 200 and (result.labels.values[settled] == label).all()
    assert result.attrs["labels_changed"] > 10 and "sampled labels change" in str(result)


def test_newtons_map_for_the_cube_roots_of_one(engine):
    result = ds.basins(newton, square(newton, 40, -1, 1), engine=engine)
    z = result.labels.x.values[:, None] + 1j * result.labels.y.values
    for _ in range(200):
        z = z - (z**3 - 1) / (3 * z**2)
    roots = np.array([complex(*attractor.points[0]) for attractor in result.attractors])
    np.testing.assert_allclose(roots[result.labels], z, atol=1e-9)
    assert [attractor.kind for attractor in result.attractors] == ["equilibrium"] * 3


@pytest.mark.parametrize(("r", "period"), [(2.5, None), (3.2, 2), (3.5, 4), (3.835, 3)])
def test_periods_of_the_logistic_map(r, period):
    assert [attractor.period for attractor in ds.attractors(logistic.with_params(r=r))] == [period]


@ds.flow(states=["x", "y"], params={"time": 1.0, "size": 1.0})
def scaled(t, state, p):
    return hopf(t, state / p.size) * p.size / p.time


@pytest.mark.parametrize(("time", "size"), [(1e-9, 1.0), (1e9, 1e-9), (1.0, 1e9)])
def test_units_of_time_and_state_do_not_matter(time, size):
    (cycle,) = ds.attractors(scaled.with_params(time=time, size=size), square(scaled, 8, -size, size))
    assert cycle.period / time == pytest.approx(2 * np.pi) and cycle.multipliers[0] == pytest.approx(np.exp(-np.pi))


def test_one_member_gets_only_the_attractor_it_reaches():
    result = ds.basins(bistable, {"x": 1, "y": 0})
    assert result.labels.item() == 0 and len(result.attractors) == 1 and result.attractors[0].points[0, 0] > 0


@pytest.mark.parametrize(
    "options",
    [{"precision": "float32"}, pytest.param({"solver": diffrax.Tsit5()}, marks=pytest.mark.slow), {"rtol": 1e-4}],
)
def test_attractors_are_accurate_whatever_the_capture_uses(options):
    (cycle,) = ds.attractors(hopf, **options)
    assert cycle.multipliers[0] == pytest.approx(np.exp(-np.pi), rel=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ds.basins(lake, ds.grid({"prey": 1, "predator": 1, "K": [1, 2]})), r"with_params\(K="),
        (lambda: ds.attractors(decay), "no `box` for y"),
        (lambda: ds.attractors(ds.flow(["x"], params=driven.params, box=driven.box)(driven.function)), "no `period`"),
        (
            lambda: ds.attractors(ds.flow(["x"], params=driven.params, box=driven.box, period=3.14)(driven.function)),
            "does not repeat",
        ),
        (lambda: ds.attractors(ds.flow(["x"], wrap={"x": 3})(lambda t, x, p: 2 - jnp.sin(x))), "Correct its `wrap`"),
        (lambda: ds.basins(lake, square(lake, 10**6, 1, 2)), "memory"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ds.DynsimError, match=message):
        call()
