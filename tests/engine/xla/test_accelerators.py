"""The path that accelerators take, run on a CPU that passes for one."""

import functools
import itertools
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import decay, lake

import dynsim as ds
from dynsim.cli.main import main
from dynsim.core.axes import LONG
from dynsim.core.ensemble import Ensemble
from dynsim.engine import devices, selection
from dynsim.engine.program import pack_rows
from dynsim.engine.sources import EnsembleSource
from dynsim.engine.xla import backend
from dynsim.engine.xla.loop import LoopFunctions

MANY = ds.sample({"y": (1, 2), "tau": (1, 2)}, n=5000)
FEW_STAGES = diffrax.Bosh3()
"""It compiles far sooner than the default solver."""


@pytest.fixture
def pretend(monkeypatch):
    def pretend(platform="gpu", memory=2**30, count=1):
        cards = [devices.Device(jax.devices()[0], platform, f"Card {n}", memory) for n in range(count)]
        monkeypatch.setattr(devices, "visible", lambda: cards)

    return pretend


@pytest.fixture
def nothing_compiled(monkeypatch):
    """For a test that watches the compiling, or that spoils the code. The others share theirs."""
    monkeypatch.setattr(selection, "_kept", functools.cache(selection.Compiled))


@pytest.fixture
def chunks(monkeypatch):
    """The device, the shape and the members of each chunk that an accelerator is given."""
    seen, original = [], backend._on_accelerator

    def noted(loop, device, source, chunk, *rest):
        seen.append((device.kind, loop.shape, chunk.stop - chunk.start))
        return original(loop, device, source, chunk, *rest)

    monkeypatch.setattr(backend, "_on_accelerator", noted)
    return seen


def check_decay(**options):
    if "precision" not in options:
        options["solver"] = FEW_STAGES
    result = ds.simulate(decay, MANY, 1.0, **options)
    np.testing.assert_allclose(result.state[:, 0], result["y"] * np.exp(-1 / result["tau"]), rtol=1e-5)
    return result


def test_auto_uses_every_gpu_unless_the_job_is_tiny(pretend, chunks):
    pretend(count=3)
    attributes = check_decay().attrs
    assert attributes["engine"] == "xla" and "Card 2" in attributes["engine_reason"]
    assert sorted(kind for kind, _, _ in chunks) == ["Card 0", "Card 1", "Card 2"]
    attributes = ds.simulate(decay, {"y": 1}, 1.0).attrs
    assert attributes["engine"] == "simd" and "too few members for a GPU" in attributes["engine_reason"]


def test_a_tpu_gets_only_float32(pretend, chunks):
    pretend("tpu")
    assert "no true float64" in check_decay().attrs["engine_reason"] and not chunks
    assert check_decay(precision="float32").attrs["engine"] == "xla" and chunks


def test_a_chunk_is_generated_on_the_device_and_comes_back_only_once(pretend, monkeypatch):
    def get(values):
        fetched.append(sum(np.size(leaf) for leaf in jax.tree.leaves(values)))
        return device_get(values)

    def put(values, device):
        sent.append(sum(np.size(leaf) for leaf in jax.tree.leaves(values)))
        return device_put(values, device)

    device_get, device_put, fetched, sent = jax.device_get, jax.device_put, [], []
    monkeypatch.setattr(jax, "device_get", get)
    monkeypatch.setattr(jax, "device_put", put)
    pretend()
    check_decay()
    assert set(fetched[:-1]) == {1} and fetched[-1] > 5000 and 0 < sum(sent) < 100


def test_a_stop_is_seen_between_calls_that_block_the_host(pretend, nothing_compiled, monkeypatch):
    """CUDA runs a while loop from the calling thread, so the loop must end by itself every so often."""
    stop, calls = np.zeros(1, np.uint8), []

    def compiled(functions, device):
        def advance(pool, common, count, rounds, fewest):
            calls.append(rounds)
            stop[0] = len(calls) == 3
            return blocking(pool, common, count, rounds, fewest)

        loop = original(functions, device)
        blocking = loop.advance
        loop.advance = advance
        return loop

    original = LoopFunctions.compiled
    monkeypatch.setattr(LoopFunctions, "compiled", compiled)
    pretend()
    token = devices.SINGLE_CORE.set(stop)
    with pytest.raises(CancelledError):
        ds.simulate(ds.models.lorenz, ds.sample(ds.models.lorenz.box, n=2000), 1e5, solver=FEW_STAGES)
    devices.SINGLE_CORE.reset(token)
    assert len(calls) == 3 and max(calls) <= 256


@pytest.mark.parametrize("platform", ["METAL", "mps"])
@pytest.mark.parametrize("engine", ["auto", "xla"])
def test_an_apple_gpu_gets_no_job_since_time_is_float64(pretend, chunks, platform, engine):
    pretend(platform)
    assert "Apple's GPUs have no float64" in check_decay(precision="float32", engine=engine).attrs["engine_reason"]
    assert not chunks


def test_one_chunk_travels_while_another_runs(pretend, monkeypatch):
    both, original, arrived = threading.Barrier(2, timeout=60), backend._on_accelerator, []

    def meeting(*arguments):
        arrived.append(1)
        if len(arrived) <= 2:
            both.wait()
        return original(*arguments)

    monkeypatch.setattr(backend, "_on_accelerator", meeting)
    pretend(memory=2**21)
    check_decay()
    assert len(arrived) > 2


def test_lanes_and_chunks_follow_the_memory(pretend, chunks):
    for memory in (2**20, 2**22):
        pretend(memory=memory)
        check_decay()
    (_, small, _), (_, large, _) = chunks[0], chunks[-1]
    assert (large.lanes, large.capacity) == (4 * small.lanes, 4 * small.capacity)


@pytest.mark.parametrize("when", ["compiling", pytest.param("running", marks=pytest.mark.slow)])
def test_running_out_of_memory_halves_them(pretend, nothing_compiled, monkeypatch, when):
    owner, name = (LoopFunctions, "compiled") if when == "compiling" else (backend, "_on_accelerator")
    original, shapes, room = getattr(owner, name), [], [300]

    def cramped(loop, *arguments):
        shapes.append(loop.shape)
        if loop.shape.capacity > room[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return original(loop, *arguments)

    monkeypatch.setattr(owner, name, cramped)
    pretend(memory=2**21)
    check_decay()
    tried = sorted(set(shapes), reverse=True)
    assert len(tried) > 1 and tried[-1].capacity == 256
    assert all((a.lanes, a.capacity) == (2 * b.lanes, 2 * b.capacity) for a, b in itertools.pairwise(tried))
    room[0] = 0
    with pytest.raises(ds.DynsimError, match="Card 0 is out of memory even for one member"):
        ds.simulate(decay, {"y": 1}, 1.0, engine="xla", solver=FEW_STAGES)


MEMBERS = [
    ds.grid({"prey": [0, 1, 2], "K": np.linspace(1, 9, 700), "predator": np.linspace(1, 2, LONG)}),
    ds.grid({"u": np.linspace(0, 1, 50), "r": [1, 2], "w": 0.5}, lambda c, p: (c.u * p.r, p.K + c.w)),
    ds.sample({"prey": (1, 2), "predator": 3, "K": (4, 5)}, n=2**40, seed=7),
    ds.points({"prey": np.arange(100.0), "predator": 1}),
]


@given(st.sampled_from(MEMBERS), st.floats(0, 1), st.integers(1, 16), st.booleans(), st.booleans())
def test_a_device_generates_the_members_that_the_host_does(members, place, count, scattered, extras):
    ensemble = Ensemble(lake, members)
    first = int(place * (ensemble.count - count))
    indices = np.arange(first, first + count)[::-1] if scattered else range(first, first + count)
    source = EnsembleSource(ensemble, indices, 0.5, *((2.0, np.ones((count, 2))) if extras else ()))
    rows = source.rows_on(jax.devices()[0], slice(0, count), 16)
    np.testing.assert_allclose(rows[:count], pack_rows(source.members(), count), rtol=1e-15, atol=1e-15)
    assert (rows[count:] == rows[count - 1]).all()


def test_devices_says_what_it_sees_and_would_use(pretend, capsys):
    def said(*options):
        with pytest.raises(SystemExit):
            main(["devices", *options])
        return capsys.readouterr().out

    pretend("cpu")
    assert "sees no accelerator" in said() and "takes simd on the CPU" in said()
    pretend(count=2, memory=16 * 10**9)
    assert "Card 1, 16.0 GB" in said()
    assert json.loads(said("--json"))["auto"]["float64"] == {"engine": "xla", "devices": "1 × Card 0, 1 × Card 1"}


SEVERAL = """
import sys, diffrax, jax, numpy as np, xarray as xr, dynsim as ds
from bulk import rare_wells, washboard
from dynsim.engine import devices
from dynsim.engine.xla import backend

used, real = set(), devices.visible()
for name in ("_on_cpu", "_on_accelerator"):
    def noted(loop, *rest, original=getattr(backend, name)):
        used.update(loop.finish.output_shardings.device_set)
        return original(loop, *rest)
    setattr(backend, name, noted)

def results(chosen):
    devices.visible = lambda: chosen
    used.clear()
    members = ds.sample({"rho": (0, 21), "x": 1, "y": 0, "z": 0}, n=5000)
    found = [ds.simulate(ds.models.lorenz, members, [0, 0.5, 1], engine="xla", solver=diffrax.Tsit5())]
    if "all" in sys.argv:
        found.append(ds.poincare(ds.models.lorenz.with_params(rho=28), ds.sample(ds.models.lorenz.box, n=2000),
                                 ds.Section.maxima("z"), count=2, engine="xla"))
        found.append(ds.lyapunov(ds.models.lorenz, members, 2, engine="xla"))
        found.append(ds.basins(washboard, ds.grid({"x": rare_wells()}), engine="xla").labels)
    assert used == {device.handle for device in chosen}
    return found

assert len(real) == 3
for chosen in (real, [device._replace(platform="gpu", memory=2**26) for device in real]):
    for several, one in zip(results(chosen), results(chosen[:1])):
        xr.testing.assert_allclose(several, one, rtol=1e-12, atol=1e-12)
"""


@pytest.mark.slow
@pytest.mark.parametrize("verbs", ["simulate", "all"])
def test_several_devices_give_the_result_of_one(verbs):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    ended = subprocess.run(
        [sys.executable, "-c", SEVERAL, verbs], env=environment, cwd=Path(__file__).parents[2], capture_output=True
    )
    assert ended.returncode == 0, ended.stderr.decode()
