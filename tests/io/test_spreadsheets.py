import csv
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from systems import logistic

import dynsim as ds


def test_trajectories_keep_every_digit(tmp_path):
    result = ds.simulate(logistic, ds.grid({"r": [3.7, 3.9], "x": 0.3}), np.arange(5))
    ds.save(result, tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv", converters={"x": float})
    assert list(table) == ["r", "time", "x", "status", "format_version"]
    np.testing.assert_array_equal(table.pivot(index="r", columns="time", values="x"), result.state[..., 0])
    with pytest.raises(ds.DynsimError, match=r"pandas\.read_csv"):
        ds.load(tmp_path / "run.csv")


@given(st.text('=+-@\t\r\n;, "a1é', min_size=1, max_size=8))
def test_text_is_never_a_formula(tmp_path, text):
    ds.save(xr.Dataset({f"{text}v": ("row", [-1.5]), "word": ("row", [text])}), tmp_path / "text.csv")
    for delimiter in ",;\t":
        with (tmp_path / "text.csv").open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.reader(file, delimiter=delimiter))
        assert all(cell == "-1.5" or not re.match(r"\s*[-=+@]", cell) for row in rows for cell in row)
    table = pd.read_csv(tmp_path / "text.csv", dtype=str, keep_default_na=False)
    assert table["word"][0].replace("'", "") == text and table.iloc[0, 1] == "-1.5"
