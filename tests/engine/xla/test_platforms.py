"""Every bulk kernel lowers for GPUs and TPUs, with nothing in it that needs the host."""

import dataclasses
import importlib
import pkgutil
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import decay, driven, hopf, lake, logistic, pendulum

import dynsim as ds
from dynsim.core.ensemble import Ensemble
from dynsim.engine import scheduler, sources
from dynsim.engine.job import Observer
from dynsim.engine.program import Program
from dynsim.engine.xla.loop import LoopFunctions, LoopShape

PRECISIONS = {"cuda": "float64", "tpu": "float32"}
DEVICE_CALLS = re.compile(r"cu(solver|blas)?_\w+|Lu\w*")
"""The linear algebra of an implicit solver."""


def assert_self_contained(traced, platform):
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    calls = set(re.findall(r"custom_call @\"?([\w.]+)", text))
    assert not [call for call in calls if not DEVICE_CALLS.fullmatch(call)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b|_xla_compute_type|pinned_host", text)
    if platform == "tpu":  # it emulates 64 bits, but cannot reinterpret them
        assert not re.search(r"bitcast_convert .*64>", text)


@pytest.fixture(scope="module")
def jobs():
    """The jobs behind the bulk verbs, each with the layouts of its arguments: one for each kind of job."""
    found, original = {}, scheduler.compiled

    def noted(job, member, shared):
        system = job.equations.system
        kind = type(job.observer), type(job.equations), type(job.method), job.fixed
        if type(job.observer).__name__ == "Capture":
            kind += (system.is_autonomous_flow, str(shared.tree))
        found.setdefault(kind, (job, member, shared))
        return original(job, member, shared)

    fast = {"solver": diffrax.Bosh3(), "rtol": 1e-6}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scheduler, "compiled", noted)
        ds.simulate(lake, {"prey": 1, "predator": 1}, 1.0)
        ds.simulate(pendulum, dict.fromkeys(pendulum.states, 1), [0, 1], dt=0.1, solver=diffrax.Tsit5())
        ds.poincare(driven, {"x": 0}, count=1, **fast)
        ds.lyapunov(decay, {"y": 1}, 1.0, **fast)
        ds.floquet(hopf, {"x": 0.5, "y": 0}, **fast)
        ds.scan(logistic, ds.grid({"r": [3.2, 3.9]}), starts=1)
        ds.attractors(hopf, {"x": 1, "y": 0})
        ds.attractors(logistic.with_params(r=3.9), {"x": 0.3})
        with pytest.warns(ds.DynsimWarning):  # a runaway, and chaos beside an equilibrium
            ds.scan(ds.models.allee.with_params(d=0.05), {"x": 0.8, "y": 0.05}, max_steps=8192)
        ds.scan(ds.models.lorenz.with_params(rho=24.5), {"x": 1, "y": 1, "z": 1})
    return list(found.values())


def test_no_observer_of_a_bulk_verb_is_left_out(jobs):
    for module in pkgutil.walk_packages(ds.__path__, "dynsim."):
        importlib.import_module(module.name.removesuffix(".__main__"))
    # Continuation follows one orbit at a time.
    bulk = {
        kind
        for kind in Observer.__subclasses__()
        if re.match(r"dynsim\.(?!bifurcation\.continuation)", kind.__module__)
    }
    assert bulk == {type(job.observer) for job, _, _ in jobs}


@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.slow)])
def test_every_bulk_kernel_lowers(jobs, platform):
    for job, member, shared in jobs:
        program = Program(dataclasses.replace(job, precision=PRECISIONS[platform]), member, shared)
        for traced in LoopFunctions(program, LoopShape(256, 1024, 16), on_cpu=False).traced():
            assert_self_contained(traced, platform)


@pytest.mark.parametrize("platform", [pytest.param("cuda", marks=pytest.mark.slow), "tpu"])
def test_an_implicit_solver_lowers(platform, monkeypatch):
    def lowered(job, member, shared):
        for traced in LoopFunctions(Program(job, member, shared), LoopShape(256, 1024, 0), on_cpu=False).traced():
            assert_self_contained(traced, platform)
        raise InterruptedError

    monkeypatch.setattr(scheduler, "compiled", lowered)
    with pytest.raises(InterruptedError):
        ds.simulate(hopf, {"x": 1, "y": 0}, 1.0, solver=diffrax.Kvaerno3(), precision=PRECISIONS[platform])


@pytest.mark.parametrize("platform", PRECISIONS)
def test_the_generation_of_members_lowers(platform, monkeypatch):
    traces, original = [], sources.generated_rows
    monkeypatch.setattr(sources, "generated_rows", lambda *arguments: traces.append(original.trace(*arguments)))
    for members in (ds.sample(lake.box, n=9), ds.grid({"u": np.ones(3), "K": np.ones(3)}, lambda c, p: (c.u, p.K))):
        sources.EnsembleSource(Ensemble(lake, members), range(9)).rows_on(jax.devices()[0], slice(0, 9), 16)
        assert_self_contained(traces.pop(), platform)


def test_a_callback_would_be_noticed():
    traced = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).trace(np.ones(2))
    with pytest.raises((AssertionError, ValueError)):  # JAX itself may refuse to lower it for another platform
        assert_self_contained(traced, "cuda")


def test_float32_matrix_products_keep_all_their_digits(monkeypatch):
    """By default a GPU would round their operands to 11 bits, and step control would chase that noise."""
    programs = []

    def traced(job, member, shared):
        programs.append(Program(job, member, shared))
        raise InterruptedError

    monkeypatch.setattr(scheduler, "compiled", traced)
    model = ds.flow(["a", "b"], params={"m": np.eye(2)}, positive=True)(lambda t, y, p: 1 - jnp.exp(-y) - y * (p.m @ y))
    with pytest.raises(InterruptedError):
        ds.lyapunov(model, {"a": 1, "b": 2}, 1.0, precision="float32", engine="xla")
    products = re.findall(r"dot_general\[.*?\n\s*\]", str(programs[-1].step), re.S)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_a_differentiable_orbit_is_left_to_the_host_of_a_tpu():
    model = ds.flow(["x", "y", "z"], params={"mu": 1.0})(
        lambda t, s, p: (p.mu - s[0] ** 2 - s[1] ** 2) * s * np.array([1, 1, 0]) + jnp.array([-s[1], s[0], -s[2]])
    )
    at = ds.differentiable_orbit(model, ds.periodic_orbit(model, [1.0, 0.0, 0.0]))
    assert (
        '_xla_compute_type = "host"'
        in jax.jit(lambda mu: at({"mu": mu})).trace(1.1).lower(lowering_platforms=("tpu",)).as_text()
    )
