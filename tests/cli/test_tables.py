import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dynsim as ds

RICKER = """
import jax.numpy as jnp
import dynsim as ds

@ds.discrete(["hare"], params={"r": 1.0, "K": 1.0}, per_capita=True)
def ricker(t, y, p):
    return jnp.exp(p.r * (1 - y / p.K))
"""


@pytest.fixture
def counts(run):
    values = [3.0]
    for _ in range(11):
        values.append(values[-1] * np.exp(0.7 * (1 - values[-1] / 250)))
    Path("ricker.py").write_text(RICKER)
    pd.DataFrame({"Jahr": range(2001, 2013), "Hares": values}).to_csv("counts.csv", sep=";", decimal=",", index=False)


def test_fit(run, counts):
    assert "--column hare=Hares" in run("fit ricker.py counts.csv", 1).err
    line = "fit ricker.py counts.csv --column hare=Hares --loss log --fix r=0.7 --bounds K=1: --json"
    summary = json.loads(run(f"{line} -o fit.csv --plot fit.png").out)
    assert summary["params"] == pytest.approx({"r": 0.7, "K": 250}) and summary["start"] == pytest.approx({"hare": 3})
    assert pd.read_csv("fit.csv")["estimate"].tolist() == pytest.approx([250, 3]) and Path("fit.png").stat().st_size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o counts.csv", "would be written over"),
        ("--column hare=Rabbits", "has no column 'Rabbits'"),
        ("--column hare", "Write it like --column hare=Hares"),
        ("--column hare=2 --loss poisson", "Give the raw counts, or use --loss log"),
        ("--column hare=2 --bounds K=5", "Write LOW:HIGH"),
        ("--column hare=2 --free r,k", "Did you mean 'K'"),
        ("--sheet one", "Leave out --sheet"),
    ],
)
def test_mistakes(run, counts, options, message):
    assert message in run(f"fit ricker.py counts.csv {options}", 1).err


def test_members_from_a_file_and_results_as_a_table(run):
    Path("starts.txt").write_text("# two starts\nx  Y  a\n1  2  1\n-2 3  4\n")
    run("simulate wells.py -t 1 --members starts.txt --set z=4 -o ends.csv")
    ends = ds.read_table("ends.csv")
    np.testing.assert_allclose(ends[["x", "y", "z"]], [[1, 2 / np.e, 4 / np.e], [-2, 3 / np.e, 4 / np.e]], rtol=1e-7)
    assert ends["start_y"].tolist() == [2, 3] and ends["status"].tolist() == ["ok", "ok"]
    assert "Both --set and the table" in run("simulate wells.py -t 1 --members starts.txt --set z=4 --set a=2", 1).err
