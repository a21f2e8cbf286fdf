import math

import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dynsim.core import tiling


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
