import json
from pathlib import Path

import pytest

import dynsim as ds


def test_a_scan(run):
    summary = json.loads(run("scan henon --axis a=0.2:1:5 --set x=0 --set y=0 --json -o s.nc --plot s.png").out)
    found = {entry["behaviour"]: entry["share"] for entry in summary["behaviours"]}
    assert found == {"equilibrium": 0.2, "2-cycle": 0.6, "4-cycle": 0.2}
    assert ds.load("s.nc").crossings.values.tolist() == [0, 2, 2, 2, 4] and Path("s.png").exists()


def test_a_long_summary_keeps_the_chaos(run):
    assert "chaotic" in run("scan henon --axis a=1:1.4:3000 --set x=0 --set y=0").out


def test_tracking(run):
    assert "dies (branch) at a = 0" in run("scan wells.py --axis a=-1:1:4 --track").out.replace("-0\n", "0\n")


def test_a_diagram_over_an_orbit_diagram(run):
    run("scan wells.py --axis a=-1:1:8 --show x -o tree.nc")
    summary = json.loads(run("continue wells.py --range a=-1:1 --over tree.nc --plot d.png -o d.nc --json").out)
    assert [(point["kind"], point["params"]["a"]) for point in summary["special"]] == [
        ("branch", pytest.approx(0, abs=1e-9))
    ]
    assert len(ds.load("d.nc").branches) == 2 and Path("d.png").exists()
    assert "written over" in run("continue wells.py --range a=-1:1 --over tree.nc --plot d.png -o tree.nc", 1).err


def test_curves_from_one_branch(run):
    text = run("continue allee --set x=0.5 --set y=0.13 --range c=0.2:0.9 --range d=-0.05:0.1 --plot c.png").out
    assert "bogdanov_takens at c = 0.42872796" in text and "bogdanov_takens at c = 0.36855785" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan henon", "--axis"),
        ("scan henon --axis a=0:1:3 --axis b=0:1:3 --sweep", "one parameter"),
        ("scan henon --axis a=0:1:3 --track --sweep", "separately"),
        ("continue henon", "--range"),
        ("continue henon --range q=0:1", "no parameter 'q'"),
        ("continue henon --range a=0:1 --set x=0", "--set y"),
        ("continue henon --range a=0:1 --show x", "--plot"),
        ("continue henon --range a=0:1 --range b=0.5:1", "outside its range"),
        ("continue henon --range a=0:1 --doublings -1", "--doublings"),
    ],
)
def test_mistakes(run, line, message):
    assert message in run(line, 1).err


@pytest.mark.parametrize(
    ("options", "message"), [("--view multipliers --plot p.png", "no view"), ("--sheet one", "Add --members")]
)
def test_an_option_without_effect_is_refused(run, options, message):
    assert message in run(f"simulate lorenz -t 1 --set x=1 --set y=1 --set z=1 {options}", 1).err
