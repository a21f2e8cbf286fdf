"""Real processes, killed without warning."""

import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from sameness import assert_same

import dynsim as ds

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")

CALLS = {
    "sweep": "ds.simulate(ds.models.lorenz, ds.sample({'rho': (0, 30), 'x': 1, 'y': 0, 'z': 0}, n=60_000), 5.0, {})",
    "basins": "ds.basins(ds.models.soderbacka, ds.grid({'x': np.linspace(0.1, 1, 160), "
    "'y': np.linspace(0.01, 0.2, 160), 's': 0.2}), chunk_size=800, {})",
    "scan": "ds.scan(ds.models.henon, ds.grid({'a': np.linspace(0.1, 1.0, 4000), 'x': 0, 'y': 0}), chunk_size=50, {})",
}
# Imports take most of a process's life, so one parent makes them and forks a child for each line that it reads.
FORKER = """
import os, sys, warnings, numpy as np, dynsim as ds, dynsim.io.files, dynsim.runs.in_store
for line in sys.stdin:
    if not (child := os.fork()):
        print(os.getpid(), flush=True)
        try:
            with warnings.catch_warnings(action="ignore"):
                eval(line)
        except ds.DynsimError as error:
            print(error, file=sys.stderr, flush=True)
            os._exit(1)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


class Runner:
    def __init__(self):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.parent = subprocess.Popen([sys.executable, "-c", FORKER], text=True, **pipes)

    def start(self, call, path):
        print(CALLS[call].replace("{}", f"store={str(path)!r}"), file=self.parent.stdin, flush=True)
        self.child = int(self.parent.stdout.readline())

    def ended(self):
        return int(self.parent.stdout.readline())


@pytest.fixture(scope="module")
def runner():
    runner = Runner()
    yield runner
    runner.parent.communicate()


def evaluated(call, path):
    return eval(CALLS[call].replace("{}", f"store={str(path)!r}"), {"ds": ds, "np": np})


def receipts(path):
    return {file: file.stat().st_mtime_ns for file in path.glob("_dynsim/*/*.json") if file.parent.name != "rest"}


def wait_for(path, count):
    deadline = time.monotonic() + 120
    while len(receipts(path)) < count:
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.filterwarnings("ignore::dynsim.DynsimWarning")
@pytest.mark.parametrize(
    ("call", "kills"),
    [("sweep", 3), *(pytest.param(call, 12, marks=pytest.mark.slow) for call in CALLS)],
)
def test_killed_at_random_moments(runner, tmp_path, call, kills):
    path, moments, kept, unfinished = tmp_path / "run.zarr", random.Random(kills), {}, 0
    for _ in range(kills):
        runner.start(call, path)
        wait_for(path, min(len(kept) + moments.randint(1, 3), 32))
        time.sleep(moments.uniform(0, 0.02))
        os.kill(runner.child, signal.SIGKILL)
        assert runner.ended() == -signal.SIGKILL
        assert kept.items() <= receipts(path).items()
        kept = {file: when for file, when in receipts(path).items() if call != "basins" or "drafts" in file.parts}
        if not xr.open_zarr(path).variables:
            unfinished += 1
            with pytest.raises(ds.DynsimError, match="unfinished"):
                ds.load(path)
    assert unfinished >= 3
    assert_same(evaluated(call, path), evaluated(call, tmp_path / "uninterrupted.zarr"))
    assert kept.items() <= receipts(path).items() and not list(path.rglob("*.part"))


@pytest.mark.slow
def test_a_second_run_on_one_store_is_turned_away(runner, tmp_path):
    path = tmp_path / "run.zarr"
    runner.start("sweep", path)
    wait_for(path, 1)
    os.kill(runner.child, signal.SIGSTOP)
    try:
        with pytest.raises(ds.DynsimError, match="Another run is writing"):
            evaluated("sweep", path)
    finally:
        os.kill(runner.child, signal.SIGCONT)
    assert runner.ended() == 0
    assert_same(ds.load(path), evaluated("sweep", tmp_path / "alone.zarr"))


@pytest.mark.slow
def test_runs_that_start_together(runner, tmp_path):
    other, expected = Runner(), evaluated("sweep", tmp_path / "alone.zarr")
    other.start("sweep", tmp_path / "alone.zarr")
    assert other.ended() == 0
    for attempt in range(5):
        for each in (runner, other):
            each.start("sweep", tmp_path / f"{attempt}.zarr")
        assert sorted([runner.ended(), other.ended()]) in ([0, 0], [0, 1])
        assert_same(ds.load(tmp_path / f"{attempt}.zarr"), expected)
    other.parent.communicate()
