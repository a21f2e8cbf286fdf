import json
from pathlib import Path

import pytest

import dynsim as ds
from dynsim.core import tiling

LINES = {
    "simulate": "simulate wells.py -t 1 --axis x=-1:2:20 --set y=1 --set z=1 --dt 0.1",
    "lyapunov": "lyapunov henon -t 160 --axis a=0.1:0.3:20 --set x=0 --set y=0",
    "basins": "basins wells.py --size 6 --inset x=-1:1",
    "scan": "scan henon --axis a=0.2:0.8:12 --set x=0 --set y=0",
}


@pytest.mark.parametrize(
    "command", [pytest.param(name, marks=pytest.mark.slow if name == "basins" else []) for name in LINES]
)
def test_a_store_gives_the_same_summary_and_a_picture(run, command, monkeypatch):
    line = f"{LINES[command]} --chunk-size 7 --plot a.png"
    expected = run(line).out
    monkeypatch.setattr(tiling, "_SLAB", 5)
    assert run(f"{line} -o run.zarr").out == run(f"{line} -o run.zarr/").out == expected
    assert ds.load("run.zarr").attrs["verb"] == command and Path("a.png").stat().st_size


def test_refusals_speak_of_options(run):
    line = LINES["simulate"]
    assert json.loads(run(f"{line} -o run.zarr --json").out)["dt"] == 0.1
    assert "nothing is computed" in run(f"{line} -o run.zarr").err
    assert "leave out --resume" in run("basins wells.py --resume a.zarr -o a.zarr", 1).err
    assert "--dt is 0.1 there and 0.2 here" in run(f"{line[:-1]}2 -o run.zarr", 1).err
    assert "by simulate, lyapunov, basins and scan" in run("equilibria wells.py -o other.zarr", 1).err
    assert "-o run.zarr" in run(line.replace(":20 ", ":1e13 "), 1).err
    assert "Cannot reach a Dask scheduler" in run(f"{line} --scheduler nonsense://127.0.0.1:1", 1).err
