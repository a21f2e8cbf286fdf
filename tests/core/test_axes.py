"""A long, evenly spaced axis takes no memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import decay

import dynsim as ds
from dynsim.core.axes import LONG, Even
from dynsim.core.ensemble import Ensemble


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.integers(0, 1000))
def test_a_long_even_axis_is_linspace_bit_for_bit(first, last, more):
    values = np.linspace(first, last, LONG + more)
    axis = ds.grid({"y": values}).given["y"]
    np.testing.assert_array_equal(axis[np.array([0, more, len(values) - 1])], values[[0, more, -1]])
    assert isinstance(axis, Even) or abs(last - first) < 1e-290
    values[LONG // 2] = np.nextafter(values[LONG // 2], np.inf)
    assert Even.standing_for(values) is None


def test_members_are_generated_from_an_axis_too_long_to_write_out():
    ensemble = Ensemble(decay, ds.grid({"y": Even(first=1.0, last=2.0, size=2**50 + 1)}))
    starts, _ = ensemble.take(np.array([0, 2**49, 2**50]))
    assert starts.ravel().tolist() == [1, 1.5, 2]


@pytest.mark.slow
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
