"""The two engines against each other and against `diffeqsolve`, on generated systems."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from systems import hopf, lake, oscillator

import dynsim as ds
from dynsim.engine import scheduler, selection
from dynsim.engine.ir import routines
from dynsim.engine.simd import target

QUICK_ON_SIMD = pytest.mark.parametrize("engine", ["simd", pytest.param("xla", marks=pytest.mark.slow)])


def network_field(t, y, p):
    return p["A"] @ jnp.tanh(y) - 0.2 * y**3 + p["b"] * jnp.sin(t + y[::-1])


network = ds.flow(states=["a", "b0", "c"], params={"A": np.eye(3), "b": 0.0})(network_field)


@ds.flow(states=["n1", "n2", "n3"], params={"A": np.eye(3)}, positive=["n1", "n3"])
def competition(t, y, p):
    return y * (1 - p.A @ y)


@jax.jit
def by_diffrax(which, params, starts, t):
    def field(time, y, _):
        return jnp.where(which, y * (1 - params["A"] @ y), network_field(time, y, params))

    def one(start):
        controller = diffrax.PIDController(rtol=1e-12, atol=1e-14)
        term = diffrax.ODETerm(field)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, t, None, start, stepsize_controller=controller).ys[0]

    return jax.vmap(one)(starts)


def floats(shape, low, high):
    return arrays(float, shape, elements=st.floats(low, high, allow_subnormal=False))


def assert_all_agree(model, starts, t, expected):
    members = ds.points(dict(zip(model.states, starts.T, strict=True)))
    simd, xla = (ds.simulate(model, members, t, engine=name, rtol=1e-11, atol=1e-13) for name in ("simd", "xla"))
    assert (simd.attrs["engine"], xla.attrs["engine"]) == ("simd", "xla")
    np.testing.assert_allclose(simd.state, xla.state, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(simd.state, expected, rtol=1e-7, atol=1e-8)


@given(floats((3, 3), -1, 1), st.floats(-1, 1), floats((37, 3), -2, 2), st.floats(0, 3, allow_subnormal=False))
@pytest.mark.slow
def test_forced_networks(matrix, forcing, starts, t):
    params = {"A": matrix, "b": forcing}
    assert_all_agree(network.with_params(**params), starts, t, by_diffrax(False, params, starts, t))


@given(floats((3, 3), 0.1, 2), floats((37, 3), 1e-3, 3), st.floats(0.1, 5))
@pytest.mark.slow
def test_competition_in_logarithms(matrix, starts, t):
    expected = by_diffrax(True, {"A": matrix, "b": 0.0}, starts, t)
    assert_all_agree(competition.with_params(A=matrix), starts, t, expected)


@given(st.integers(1, 70), st.integers(1, 4), st.permutations(range(90)))
def test_chunks_threads_and_order_change_nothing(chunk, threads, order):
    prey = np.linspace(0.1, 10, 90)
    order = np.array(order)
    for engine in ("simd", "xla"):
        plain = ds.simulate(lake, ds.points({"prey": prey, "predator": 1}), [0, 3, 10], engine=engine)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(f"dynsim.engine.{engine}.backend.thread_count", lambda: threads)
            patch.setattr(scheduler, "_chunks", lambda n, *_: (slice(i, min(i + chunk, n)) for i in range(0, n, chunk)))
            split = ds.simulate(lake, ds.points({"prey": prey[order], "predator": 1}), [0, 3, 10], engine=engine)
        np.testing.assert_allclose(split.state, plain.state[order], rtol=1e-12)


EXPLICIT = [
    diffrax.Heun,
    diffrax.Midpoint,
    diffrax.Ralston,
    diffrax.Bosh3,
    diffrax.Tsit5,
    diffrax.Dopri5,
    diffrax.Dopri8,
]


@pytest.mark.parametrize("solver", EXPLICIT)
def test_explicit_pairs_run_on_simd(solver):
    result = ds.simulate(oscillator, {"x": 0, "v": 1}, 2.0, solver=solver(), engine="simd")
    np.testing.assert_allclose(result.state, [np.sin(2), np.cos(2)], atol=1e-6)
    assert result.attrs["solver"] == solver.__name__


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Euler(),
        diffrax.ReversibleHeun(),
        pytest.param(diffrax.ImplicitEuler(), marks=pytest.mark.slow),
        pytest.param(diffrax.Kvaerno3(), marks=pytest.mark.slow),
        pytest.param(diffrax.KenCarp4(), marks=pytest.mark.slow),
        pytest.param(diffrax.Sil3(), marks=pytest.mark.slow),
        pytest.param(diffrax.HalfSolver(diffrax.Kvaerno4()), marks=pytest.mark.slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers(solver):
    # A first-order method's global error is about the square root of its tolerance.
    first_order = isinstance(solver, diffrax.Euler | diffrax.ImplicitEuler)
    result = ds.simulate(oscillator, {"x": 0, "v": 1}, 2.0, solver=solver, rtol=1e-8 if first_order else 1e-9)
    np.testing.assert_allclose(result.state, [np.sin(2), np.cos(2)], atol=3e-4 if first_order else 1e-6)


def test_implicit_solver_takes_a_stiff_model_in_few_steps():
    matrix = np.array([[-1.0, 1.0], [1e7, -2e7]])
    stiff = ds.flow(states=["slow", "fast"])(lambda t, y, p: matrix @ y)
    starts = np.linspace(1, 2, 5)
    result = ds.simulate(stiff, ds.points({"slow": starts, "fast": 0}), 3.0, solver=diffrax.Kvaerno5(), max_steps=2000)
    np.testing.assert_allclose(result.state, np.outer(starts, scipy.linalg.expm(3 * matrix)[:, 0]), rtol=1e-6)
    assert result.attrs["engine"] == "xla" and "Kvaerno5" in result.attrs["engine_reason"]


def test_solver_for_split_systems_is_refused():
    with pytest.raises(ds.DynsimError, match="SemiImplicitEuler needs a model split into parts"):
        ds.simulate(oscillator, {"x": 0, "v": 1}, 1.0, solver=diffrax.SemiImplicitEuler())


@QUICK_ON_SIMD
def test_float32(engine):
    result = ds.simulate(hopf, {"x": 0.5, "y": 0}, 3.0, precision="float32", engine=engine)
    np.testing.assert_allclose(result.state, [0.5 * np.cos(3), 0.5 * np.sin(3)], atol=2e-5)
    assert result.attrs["precision"] == "float32"


@pytest.mark.parametrize("width", [2, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("options", [{}, {"dt": 0.05}, {"precision": "float32"}])
def test_a_called_function_gives_what_an_inlined_one_does(options, width, monkeypatch):
    """The vectors of other processors run here too, split or padded by LLVM."""
    other = dataclasses.replace(target.host(), name={2: "NEON", 8: "wide"}[width], width=width)
    members = ds.grid({"prey": [0, 1e-200, 0.5, 3], "predator": [0, 2], "K": [3, 9]})
    results = []
    monkeypatch.setattr(scheduler, "compiled", selection.Compiled)  # nothing is kept, and nothing kept is lost
    for fewest, chosen in ((np.inf, target.host()), (1, other)):
        monkeypatch.setattr(routines, "_FEWEST_OPERATIONS", fewest)
        monkeypatch.setattr(target, "host", lambda chosen=chosen: chosen)
        results.append(ds.simulate(lake, members, 2.0, engine="simd", **options).state)
    np.testing.assert_allclose(*results, rtol=1e-4 if "precision" in options else 1e-11)
