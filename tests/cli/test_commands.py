import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import STABLE_CYCLES, newton

import dynsim as ds
from dynsim.cli import parsing


def test_the_readmes_command_as_a_process(tmp_path):
    line = "basins soderbacka --size 48 -o basins.nc --plot basins.png"
    done = subprocess.run([sys.executable, "-m", "dynsim", *line.split()], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "100%" in done.stderr
    for period, _, multipliers in STABLE_CYCLES.values():
        assert f"period {period:.9g}; multipliers {np.real(multipliers[0]):.7g}" in done.stdout
    assert ds.load(tmp_path / "basins.nc").labels.sizes == {"v": 48, "u": 48}
    assert (tmp_path / "basins.png").read_bytes().startswith(b"\x89PNG")


def test_models(run):
    assert "soderbacka (flow)" in run("models").out
    assert json.loads(run("models wells.py --json").out)[0]["params"] == {"a": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_model_files_as_windows_saves_them(run, encoding):
    Path("windows.py").write_text(Path("wells.py").read_text("utf-8"), encoding=encoding, newline="\r\n")
    assert "states: x, y, z" in run("models windows.py").out


def test_basins_of_a_users_file(run):
    summary = json.loads(run("basins wells.py --size 10 --set a=0.25 --json").out)
    assert [attractor["state"]["x"] for attractor in summary["attractors"]] == pytest.approx([-0.5, 0.5])
    assert [attractor["fraction"] for attractor in summary["attractors"]] == [0.5, 0.5]
    assert summary["fixed"] == {"z": 2} and summary["status"]["ok"] == 100


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ("--axis z=0:1:3", {"z": 3, "x": 4}),
        ("--axis y=0:1:3", {"x": 4, "y": 3}),
        ("--set x=1", {"y": 4, "z": 4}),
        ("--axis z=0:1:3 --axis x=1:2:2 --axis y=0:1:5 --plot a.svg", {"z": 3, "x": 2, "y": 5}),
    ],
)
def test_the_default_plane_fills_in(run, options, sizes):
    run(f"basins two.py:other --size 4 -o a.nc {options}")
    assert list(ds.load("a.nc").labels.sizes.items()) == list(sizes.items())


def test_measures_of_a_basin_map(run):
    summary = json.loads(run("basins wells.py --size 40 --json").out)
    low, high = summary["attractors"][0]["interval"]
    assert low + high == pytest.approx(1) and summary["measures"]["entropy"] == {"basin": 0, "boundary": None}
    assert summary["measures"]["uncertainty"]["exponent"] == pytest.approx(1, abs=0.05)
    text = run("basins wells.py --size 8 --measures").out
    assert "95% confidence" in text and "needs 32 cells" in text and "No Wada test" in text


def test_the_wada_test_on_the_command_line(run):
    Path("roots.py").write_text("import dynsim as ds\n" + inspect.getsource(newton.function), encoding="utf-8")
    assert json.loads(run("basins roots.py --size 40 --json").out)["measures"]["wada"]["is_wada"] is True
    assert "Wada: all 3 basins meet at 100.0%" in run("basins roots.py --size 40 --measures").out


def test_known_attractors_an_inset_and_more_time(run):
    assert "--resume" in run("basins wells.py --size 8 --max-steps 2 -o short.nc").err
    run("basins wells.py --size 8 --resume short.nc --max-steps 1000 -o whole.nc --inset x=0:1 --plot a.png")
    assert ds.load("whole.nc").fractions.tolist() == [0.5, 0.5]
    summary = json.loads(run("basins wells.py --size 4 --axis x=1:2:4 --attractors whole.nc --json").out)
    assert [attractor["fraction"] for attractor in summary["attractors"]] == [0, 1]
    assert "different members" in run("basins wells.py --size 9 --resume short.nc", status=1).err


def test_simulate(run):
    summary = json.loads(run("simulate wells.py -t 2 --set x=1 --set y=3 --set z=0 --json --plot a.pdf").out)
    assert summary["state"] == pytest.approx({"x": 1, "y": 3 * np.exp(-2), "z": 0})
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    run("simulate wells.py -t 0:2:3 --set x=1 --axis y=1:2:2 --set z=0 --axis a=1:2:4 --solver tsit5 -o a.nc")
    saved = ds.load("a.nc")
    np.testing.assert_allclose(saved.state.sel(variable="y", a=2), np.outer([1, 2], np.exp([0, -1, -2])), rtol=1e-7)
    assert saved.attrs["solver"] == "Tsit5"


def test_equilibria(run):
    found = json.loads(run("equilibria wells.py --set a=4 --box x=-1:3 --json -o a.nc --plot a.png --view 3d").out)
    assert [(e["kind"], e["stable"], e["state"]["x"]) for e in found["equilibria"]] == [
        ("saddle", False, 0),
        ("node", True, 2),
    ]
    assert found["equilibria"][0]["eigenvectors"][0] == [[1, 0], [0, 0], [0, 0]] and len(ds.load("a.nc")) == 2
    assert "no equilibria" in run("equilibria duffing --plot a.png").out


def test_orbit_from_a_guess_and_by_search(run):
    (orbit,) = json.loads(run("orbit lorenz --set x=-13.76 --set y=-19.58 --set z=27 --period 1.56 --json").out)[
        "orbits"
    ]
    assert orbit["period"] == pytest.approx(1.558652210716) and orbit["stable"] is False
    output = run("orbit lorenz --search 2 --section z=27:down -o a.nc --plot a.png --view multipliers")
    assert "period 1.55865221" in output.out and len(ds.load("a.nc")) == 1


def test_lyapunov(run):
    summary = json.loads(run("lyapunov wells.py -t 50 --transient 50 --set x=1 --set y=1 --set z=1 --json").out)
    assert summary["exponents"] == pytest.approx([-1, -1, -2])
    output = run("lyapunov wells.py -t 500 --count 1 --axis a=0.1:0.3:3 --set x=1 --set y=1 --set z=1 --plot a.png")
    assert "from -0.6 to -0.2" in output.out


def test_portrait(run):
    summary = json.loads(run("portrait allee --set c=0.52 --json --plot a.png").out)
    assert len(summary["equilibria"]) == 4 and summary["cycles"][0]["period"] == pytest.approx(22.5133652913)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_trouble_is_one_line_of_warning(run):
    output = run("simulate wells.py -t -9 --set x=5 --set y=0 --set z=0 --no-progress")
    assert "Warning: Of 1 member: 1 diverged" in output.err and "0 of 1 reached" in output.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("basins soderback", "Did you mean 'soderbacka'"),
        ("basins none.py", "Cannot read 'none.py'"),
        ("basins empty.py", "defines no model"),
        ("basins two.py", "two.py:wells"),
        ("basins two.py:well", "Did you mean 'wells'"),
        ("basins syntax.py", "line 1"),
        ("basins raises.py", "raises.py, line 2: 1 / 0"),
        ("basins exits.py", "SystemExit"),
        ("basins branch.py", "jnp.where"),
        ("basins boxless.py", "--axis y="),
        ("basins soderbacka --set lamda1=1", "Did you mean 'lambda1'"),
        ("basins soderbacka --set a1", "like --set K=3"),
        ("basins soderbacka --set a1=0,5", "not a number"),
        ("basins soderbacka --set a1=nan", "NaN"),
        ("basins soderbacka --set a1=[1,2]", "shape"),
        ("basins soderbacka --set a1=1 --set a1=2", "twice"),
        ("basins soderbacka --set x=1 --axis x=0:1:5", "Keep one"),
        ("basins soderbacka --set x=1 --axis v=0:1:5", "already fix the start"),
        ("basins soderbacka --axis v=0:1", "LOW:HIGH:COUNT"),
        ("basins soderbacka --axis v=0:1:0", "empty"),
        ("basins soderbacka --axis v=0:1:1e15", "memory"),
        ("basins soderbacka --axis x=-1:1:5", "positive state"),
        ("basins soderbacka --axis a1=1:2:5", "one set of parameters"),
        ("basins soderbacka --size 0", "at least 1"),
        ("basins soderbacka --size 1000000", "memory"),
        ("basins soderbacka --solver tsit", "Did you mean 'Tsit5'"),
        ("basins soderbacka --engine gpu", "auto, simd, xla"),
        ("basins soderbacka -o no/a.nc", "no folder"),
        ("basins soderbacka -o wells.py", "in .nc or .csv"),
        ("basins soderbacka --plot a.doc", ".png"),
        ("simulate lorenz -t 1 --set x=1", "--set y=1 --set z=1"),
        ("equilibria boxless.py", "--box y=0:1"),
        ("equilibria lorenz --set x=1", "--box x=LOW:HIGH"),
        ("equilibria lorenz --box x=0:1:5", "Write LOW:HIGH"),
        ("equilibria lorenz --box x=1:0", "low < high"),
        ("equilibria lorenz --view 3d", "Add --plot"),
        ("equilibria lorenz --view 3D --plot a.png", "Did you mean '3d'"),
        ("orbit lorenz", "--search 1"),
        ("orbit lorenz --search 0", "at least 1"),
        ("orbit lorenz --search 2 --period 3", "takes no guess"),
        ("orbit lorenz --search 2 --section z=27:dwn", "Did you mean 'down'"),
        ("orbit lorenz --search 2 --section w=maxima", "no state 'w'"),
        ("lyapunov henon -t 0.5 --set x=0 --set y=0", "counts iterates"),
        ("portrait lorenz", "works in the plane"),
    ],
)
def test_mistakes_are_refused_before_any_work(run, monkeypatch, line, message):
    monkeypatch.setattr("dynsim.engine.scheduler.Task.stream", None)
    before = {path.name for path in Path().iterdir()}
    output = run(line, status=1)
    assert message in output.err and "Error: " in output.err and not output.out
    assert {path.name for path in Path().iterdir()} == before


FINITE = st.floats(-1e300, 1e300)


@given(FINITE, FINITE, st.integers(2, 50))
def test_an_axis_has_its_ends_and_its_count(low, high, count):
    (values,) = parsing.axes([f" prey = {low!r}:{high!r}:{count}"]).values()
    assert (values[0], values[-1], len(values)) == (low, high, count)


@given(
    st.lists(st.sampled_from(["x", "=", ":", "1", "-", "e", "999", ".", ",", "[", "]", " ", "nan", '"']), max_size=8)
)
def test_any_text_gives_finite_numbers_or_an_explanation(parts):
    for parse in (parsing.axes, parsing.assignments, parsing.boxes):
        try:
            values = parse(["x=" + "".join(parts)])
        except ds.DynsimError as error:
            assert "--" in str(error)
        else:
            assert all(np.isfinite(value).all() for value in values.values())
