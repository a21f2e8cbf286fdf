"""A state that the equations keep from crossing 0 does not cross it, declared or not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds
from dynsim.core.tracing.zeros import FOR_EVER, sign_keeping


@ds.flow(states=["x", "clock"], params={"depth": 100.0})
def dip(t, u, p):
    """x = x(0) exp(-depth sin² clock), and so is back at its start when the clock shows π."""
    return -p.depth * jnp.sin(2 * u[1]) * u[0], 1.0


@pytest.mark.parametrize(("start", "depth"), [(1.0, 100), (1.0, 2000), (-1.0, 100)])
def test_a_state_comes_back_from_a_deep_dip(start, depth):
    result = ds.simulate(dip.with_params(depth=depth), {"x": start, "clock": 0}, [0, 0.1, np.pi], log=True)
    np.testing.assert_allclose(result.state[:, 0], start * np.exp(-depth * np.sin(result.time) ** 2), rtol=1e-5)
    assert '"positive": []' in result.attrs["model_options"]


def test_solve_and_poincare_keep_it_too():
    assert ds.solve(dip, [1.0, 0.0], np.pi)[0] == pytest.approx(1, rel=1e-5)
    crossing = ds.poincare(dip, {"x": 1, "clock": 0}, ds.Section.level("clock", np.pi, "up"), 1)
    assert crossing.state[0, 0] == pytest.approx(1, rel=1e-5)


def test_signs_survive_even_below_what_floats_hold():
    result = ds.simulate(dip.with_params(depth=2000), ds.grid({"x": [-1, 1], "clock": 0}), np.linspace(0, 1.5, 50))
    assert (result.state.sel(variable="x") * result["x"] >= 0).all()


@pytest.mark.parametrize(
    ("rate", "is_kept"),
    [
        (lambda x, y, p: x * (1 - y), True),
        (lambda x, y, p: jnp.sin(x) - x * y, True),
        (lambda x, y, p: x * (1 - y) + p.inflow, False),
        (lambda x, y, p: jnp.sqrt(jnp.abs(x)) * (1 - y), False),
        (lambda x, y, p: -x * y**2, False),
    ],
)
def test_which_states_are_kept(rate, is_kept):
    model = ds.flow(["x", "y"], params={"inflow": 0.0})(lambda t, u, p: (rate(*u, p), 1 - u[1]))
    kept = sign_keeping(model, np.ones((2, 2)), {"inflow": np.array([0, 1e-9])}, FOR_EVER)
    assert kept.tolist() == [is_kept, False]


@ds.flow(states=["x", "y", "z"])
def tumour(t, u, p):
    """Itik and Banks (2010), whose largest exponent is 0.0215."""
    x, y, z = u
    return x * (1 - x - y - 2.5 * z), y * (0.6 * (1 - y) - 1.5 * x), z * (4.5 * x / (x + 1) - 0.2 * x - 0.5)


@pytest.mark.slow
def test_undeclared_populations_have_no_negative_attractors():
    members = ds.sample({"x": (0.02, 0.96), "y": (0, 0.94), "z": (0, 0.87)}, 512)
    result = ds.basins(tumour, members)
    (attractor,) = result.attractors
    assert attractor.kind == "chaotic" and attractor.points.min() > 0 and result.fractions[0] == 1
    assert attractor.exponents[0] == pytest.approx(0.0215, abs=0.003)


@pytest.mark.filterwarnings("ignore::dynsim.DynsimWarning")
def test_a_scan_of_them_stays_positive_too():
    result = ds.scan(tumour, ds.sample({"x": (0.02, 0.96), "y": (0, 0.94), "z": (0, 0.87)}, 32))
    assert (result.state >= 0).all() and set(result.kind.values) <= {"chaotic", "undecided"}


SIR = ds.flow(["S", "I", "R"], positive=True)(lambda t, u, p: (-3 * u[0] * u[1], (3 * u[0] - 1) * u[1], u[1]))
LATE = ds.flow(["x"], positive=True)(lambda t, x, p: jnp.where(t > 5, 1.0, 0.0) - x)
FED = ds.flow(["x", "v"], positive="x")(lambda t, u, p: (u[1] ** 2 - u[0], 1.0))


@pytest.mark.parametrize(
    ("verb", "model", "start"),
    [
        (ds.simulate, SIR, {"S": 0.99, "I": 0.01, "R": 0}),
        (ds.simulate, LATE, {"x": 0}),
        (ds.simulate, FED, {"x": 0, "v": 0}),
        (ds.solve, LATE, {"x": 0}),
        pytest.param(ds.solve, SIR, {"S": 0.99, "I": 0.01, "R": 0}, marks=pytest.mark.slow),
        pytest.param(ds.solve, FED, {"x": 0, "v": 0}, marks=pytest.mark.slow),
    ],
)
def test_a_declared_zero_that_the_model_would_move_is_warned_of(verb, model, start):
    with pytest.warns(ds.DynsimWarning, match="starts at 0, where it stays"):
        verb(model, start, 50.0)


def test_zeros_that_hold_each_other_are_not():
    assert ds.simulate(SIR, {"S": 1, "I": 0, "R": 0}, 50.0).state.values.tolist() == [1, 0, 0]
    assert ds.simulate(LATE, {"x": 0}, 4.0).state.item() == 0


@pytest.mark.parametrize("verb", [ds.simulate, ds.solve])
def test_a_source_that_the_probes_miss_still_moves_a_state_off_zero(verb):
    """a reaches 1e6, beyond any probe, and b then settles where 1e-3 b (1e5 - 1 - b) + 990 = 0."""
    model = ds.flow(["a", "b"])(
        lambda t, u, p: (
            u[0] * (1 - u[0] / 1e6),
            1e-3 * u[1] * (u[0] / 10 - 1 - u[1]) + 1e-3 * jnp.maximum(u[0] - 1e4, 0),
        )
    )
    result, exact = verb(model, {"a": 1, "b": 0}, 40.0), np.roots([-1e-3, 99.999, 990]).max()
    assert np.asarray(getattr(result, "state", result))[1] == pytest.approx(exact, rel=1e-6)


def test_a_brief_import_starts_an_epidemic_from_zero():
    model = ds.flow(["I", "clock"])(lambda t, u, p: (u[0] * jnp.cos(u[1]) + jnp.where(abs(t - 7) < 1e-3, 1.0, 0), 1.0))
    end = ds.simulate(model, {"I": 0, "clock": 0}, 20.0, max_dt=5e-4).state[0]
    assert end == pytest.approx(2e-3 * np.exp(np.sin(20) - np.sin(7)), rel=1e-5)


def test_a_model_that_checks_its_input_is_not_probed():
    model = ds.flow(["x", "y"])(lambda t, u, p: -eqx.error_if(u, ~(u < 2).all(), "out of range"))
    np.testing.assert_allclose(ds.solve(model, [1.0, 1.0], 1.0), np.exp(-1), rtol=1e-6)


@pytest.mark.slow
def test_nor_is_one_that_closes_over_a_traced_value():
    slope = jax.grad(lambda a: ds.solve(ds.flow(["y"])(lambda t, y, p: -a * y), [1.0], 1.0)[0])(1.0)
    assert slope == pytest.approx(-np.exp(-1), rel=1e-6)
