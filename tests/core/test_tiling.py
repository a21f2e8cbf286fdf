import math
import tracemalloc

import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from systems import decay

import dynsim as ds
from dynsim.core import tiling
from dynsim.core.axes import LONG, Even


@given(st.lists(st.integers(1, 12), max_size=4).map(tuple), st.integers(1, 400))
def test_chunks_are_boxes_and_runs_that_cover_each_member_once(shape, most):
    members, cut = np.arange(math.prod(shape)).reshape(shape), tiling.Tiling.of(shape, most)
    runs = [list(cut.members(number)) for number in range(len(cut))]
    assert [members[cut.box(number)].ravel().tolist() for number in range(len(cut))] == runs
    assert [member for run in runs for member in run] == list(range(members.size))
    assert min(most, members.size) / 3 < max(map(len, runs)) <= most


def test_a_tally_in_slabs(monkeypatch):
    monkeypatch.setattr(tiling, "_SLAB", 4)
    assert tiling.tally(xr.DataArray(np.arange(30).reshape(6, 5) % 3 - 1), 4, first=-1).tolist() == [10, 10, 10, 0]


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.integers(0, 1000))
def test_a_long_even_axis_is_linspace_bit_for_bit(first, last, more):
    values = np.linspace(first, last, LONG + more)
    axis = ds.grid({"y": values}).given["y"]
    np.testing.assert_array_equal(axis[np.array([0, more, len(values) - 1])], values[[0, more, -1]])
    assert isinstance(axis, Even) or abs(last - first) < 1e-290
    values[LONG // 2] = np.nextafter(values[LONG // 2], np.inf)
    assert Even.standing_for(values) is None


def test_a_store_needs_no_memory_for_its_members(tmp_path):
    def peak(count):
        members = ds.grid({"y": np.linspace(1, 2, count)})
        tracemalloc.start()
        result = ds.simulate(decay, members, 0.01, store=tmp_path / f"{count}.zarr", chunk_size=2**18)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(result.state[[0, count // 2, -1], 0], np.exp(-0.01) * np.array([1, 1.5, 2]))
        return used

    peak(3)
    assert peak(2**24 + 1) < 2**26
