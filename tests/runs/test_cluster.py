import importlib
import json
import os
import signal
import sys
import threading
import time
import warnings

import numpy as np
import pytest
from bulk import CALLS, rare_wells, washboard
from distributed import Client, LocalCluster
from sameness import assert_same
from systems import decay, oscillator

import dynsim as ds
from dynsim.cli.main import main
from dynsim.core.messages import OptionName

NOTEBOOK = """
import os
import dynsim as ds

RATE = 2.0

def loss(y):
    with open(os.path.join(FOLDER, str(os.getpid())), "a") as log:
        log.write("x")
    return RATE * y

@ds.flow(states=["y"])
def typed(t, y, p):
    return -loss(y)
"""


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


QUICK = ("simulate", "basins")


@pytest.mark.parametrize("verb", [v if v in QUICK else pytest.param(v, marks=pytest.mark.slow) for v in CALLS])
def test_every_bulk_verb_gives_the_local_result(verb, client, tmp_path):
    local = CALLS[verb](chunk_size=3)
    assert_same(CALLS[verb](client=client, chunk_size=3), local)
    assert_same(CALLS[verb](client=client, chunk_size=3, store=tmp_path / "run.zarr"), local)


def test_workers_take_a_notebook_model_compile_once_and_write_for_themselves(client, tmp_path, monkeypatch):
    def traces(chunks):
        (folder := tmp_path / str(chunks)).mkdir()
        cell = {"__name__": "__main__", "FOLDER": str(folder)}
        exec(NOTEBOOK, cell)
        members = ds.sample({"y": (1, 2)}, n=chunks)
        result = ds.simulate(cell["typed"], members, 1.0, client=client, chunk_size=1, store=f"{folder}.zarr")
        np.testing.assert_allclose(result.state[:, 0], result["y"] * np.exp(-2), rtol=1e-7)
        return [log.stat().st_size for log in folder.iterdir() if log.name != str(os.getpid())]

    monkeypatch.setattr("dynsim.runs.in_store.InStore.keep", None)
    (once,) = traces(1)
    assert traces(60) == [once, once]


def test_a_module_that_the_workers_lack_goes_with_the_model(client, tmp_path, monkeypatch):
    (tmp_path / "my_rates.py").write_text("def rate(y):\n    return 3 * y\n")
    monkeypatch.syspath_prepend(tmp_path)
    rates = importlib.import_module("my_rates")
    result = ds.simulate(ds.flow(["y"])(lambda t, y, p: -rates.rate(y)), {"y": 1}, 1.0, client=client)
    assert result.state.item() == pytest.approx(np.exp(-3))


def test_a_worker_that_would_compute_something_else_is_refused(client, monkeypatch):
    monkeypatch.setenv("DECAY_RATE", "3")
    model = ds.flow(["y"])(lambda t, y, p: -float(os.environ.get("DECAY_RATE", 1)) * y)
    with pytest.raises(ds.DynsimError, match="On a worker, the model's function computes something else"):
        ds.simulate(model, {"y": 1}, 1.0, client=client)


@pytest.mark.slow
def test_attractors_found_on_different_workers_get_one_set_of_labels(client):
    x = rare_wells()
    result = ds.basins(washboard, ds.points({"x": x}), client=client, chunk_size=5000)
    np.testing.assert_allclose([attractor.points.item() for attractor in result.attractors], [-1, 0, 1, 2], atol=1e-9)
    np.testing.assert_array_equal(result.labels, np.round(x) + 1)


def test_the_command_line_takes_a_scheduler(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "typed.py").write_text(f"FOLDER = {str(tmp_path)!r}\n{NOTEBOOK}")
    line = f"simulate typed.py -t 1 --axis y=1:2:500 -o run.zarr --json --scheduler {client.scheduler.address}"
    with pytest.raises(SystemExit) as stopped:
        main(line.split())
    assert stopped.value.code == 0
    assert json.loads(capsys.readouterr().out)["state"]["y"]["mean"] == pytest.approx(1.5 * np.exp(-2))
    assert any((tmp_path / str(worker)).exists() for worker in client.run(os.getpid).values())


def test_trouble_on_a_worker_is_explained(client):
    lock = threading.Lock()
    with pytest.raises(ds.DynsimError, match="cannot be sent to the workers"):
        ds.simulate(ds.flow(["y"])(lambda t, y, p: -y * (lock is not None)), {"y": 1}, 1.0, client=client)
    with pytest.raises(ds.DynsimError, match=r"^The simd engine does not support") as caught:
        ds.simulate(ds.flow(["a", "b"])(lambda t, y, p: y.sort()), {"a": 1, "b": 2}, 1, engine="simd", client=client)
    assert OptionName("engine", "xla") in caught.value.remedy.parts


def test_an_interrupt_frees_the_workers(client, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    timer = threading.Timer(2, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    request.addfinalizer(timer.cancel)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        ds.simulate(oscillator, ds.sample({"x": (0, 1), "v": 1}, n=500), 1e14, max_steps=1e15, client=client)
    assert ds.simulate(decay, {"y": 1}, 1.0, client=client).state.item() == pytest.approx(1 / np.e)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(client, tmp_path):
    path, members = tmp_path / "run.zarr", ds.sample({"rho": (0, 30), "x": 1, "y": 0, "z": 0}, n=100_000)
    victim, killed_after = min(client.run(os.getpid).values()), []

    def kill():
        while (done := len(list(path.glob("_dynsim/chunks/*.json")))) < 10:
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        killed_after.append(done)

    threading.Thread(target=kill, daemon=True).start()
    result = ds.simulate(ds.models.lorenz, members, 10.0, client=client, store=path)
    assert killed_after[0] < 60
    assert_same(result, ds.simulate(ds.models.lorenz, members, 10.0))


@pytest.mark.slow
def test_losing_the_last_worker_is_reported_and_a_new_one_finishes_the_run():
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    members, said = ds.sample({"rho": (2, 10), "x": 1, "y": 0, "z": 0}, n=400), []
    with LocalCluster(processes=True, **options) as cluster, Client(cluster, set_as_default=False) as lone:

        def heard(message, *rest):
            said.append(str(message))
            cluster.scale(1)

        def lose_the_worker():
            while not any(lone.processing().values()):
                time.sleep(0.01)
            cluster.scale(0)

        threading.Thread(target=lose_the_worker, daemon=True).start()
        with warnings.catch_warnings():
            warnings.simplefilter("always", ds.DynsimWarning)
            warnings.showwarning = heard
            result = ds.simulate(ds.models.lorenz, members, 200.0, client=lone, chunk_size=1)
    assert any("lost its last worker" in message for message in said)
    np.testing.assert_allclose(result.state[:, 2], result["rho"] - 1, rtol=1e-6)
