import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from results import MAKERS, result
from sameness import assert_same

import dynsim as ds


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_comes_back_whole(kind, tmp_path):
    ds.save(result(kind), tmp_path / "result.nc")
    assert_same(ds.load(tmp_path / "result.nc"), result(kind))
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_saves_as_a_table(kind, tmp_path):
    ds.save(result(kind), tmp_path / "result.csv")
    table = pd.read_csv(tmp_path / "result.csv")
    assert (table["format_version"] == 1).all() and len(table.columns) < 40
    assert len(table) or kind.startswith("no ")


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1, max_size=12))
def test_any_name_survives(tmp_path, name):
    array = xr.DataArray([1.0, 2.0], {name: [3, 4], f"{name}2": (name, [name, ""])}, [name], attrs={"note": name})
    ds.save(array, tmp_path / "named.nc")
    assert_same(ds.load(tmp_path / "named.nc"), array)


@pytest.mark.parametrize("kind", ["basins", "orbit", "trajectories"])
def test_plain_xarray_sees_how_it_was_made(kind, tmp_path):
    ds.save(result(kind), tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as opened:
        attributes = opened.attrs
    assert (attributes["format_version"], attributes["model"], attributes["solver"]) == (1, "awkward", "Dopri8")
    assert json.loads(attributes["params"]) == {"mu": 0.5, "weights": [1, 1]}
    assert "def awkward" in attributes["model_source"] and {"rtol", "atol", "engine", "precision"} <= attributes.keys()


def test_files_of_format_1_open():
    """These files stay as they are: every later release has to read them."""
    basins, orbit, trajectories = map(ds.load, sorted(Path(__file__).with_name("format_1").glob("*.nc")))
    np.testing.assert_array_equal(basins.labels, [[0, 0, 0], [1, 1, 1]])
    np.testing.assert_allclose(basins.attractors[1].points, np.sqrt([[2 / 3, 2 / 27]]))
    np.testing.assert_allclose(basins.attractors[1].eigenvalues, [-5, -8])
    assert orbit.period == 2 and orbit.multipliers == pytest.approx([0.16])
    np.testing.assert_allclose(trajectories.state[..., 0], np.outer([1, 2], [1, 1 / np.e]))


def test_a_loaded_result_can_replace_its_own_file(tmp_path):
    ds.save(result("basins"), tmp_path / "a.nc")
    ds.save(ds.load(tmp_path / "a.nc"), tmp_path / "a.nc")
    assert_same(ds.load(tmp_path / "a.nc"), result("basins"))


@pytest.mark.parametrize("failure", [OSError(28, "full"), KeyboardInterrupt(), ValueError("bad")])
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, failure):
    def fail(self, path, **options):
        path.write_bytes(b"half")
        raise failure

    ds.save(result("orbit"), tmp_path / "kept.nc")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises((ds.DynsimError, KeyboardInterrupt)):
        ds.save(result("basins"), tmp_path / "kept.nc")
    assert_same(ds.load(tmp_path / "kept.nc"), result("orbit"))
    assert len(list(tmp_path.iterdir())) == 1


def test_saving_through_a_link_keeps_the_link_and_the_permissions(tmp_path):
    (tmp_path / "real.nc").touch(0o600)
    (tmp_path / "link.nc").symlink_to("real.nc")
    ds.save([], tmp_path / "link.nc")
    assert ds.load(tmp_path / "real.nc") == [] and (tmp_path / "real.nc").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing/a.nc", "no folder"), (".", "is a folder"), ("a.xlsx", r"in \.nc"), ("x" * 300 + ".nc", "too long")],
)
def test_bad_paths(tmp_path, name, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.save([], tmp_path / name)


def test_swapped_arguments():
    with pytest.raises(ds.DynsimError, match="and then a path"):
        ds.save("a.nc", [])


def test_files_that_cannot_be_loaded(tmp_path):
    ds.save(result("basins"), tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:5000])
    (tmp_path / "text.nc").write_text("prey,predator\n")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "newer.nc", "r+") as file:
        file.attrs["format_version"] = 99
    expected = {"newer": "Upgrade", "cut": "damaged", "text": "damaged", "foreign": "not written by", "none": "no file"}
    for name, message in expected.items():
        with pytest.raises(ds.DynsimError, match=message):
            ds.load(tmp_path / f"{name}.nc")
