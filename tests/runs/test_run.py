"""`Run` by itself, with work that integrates nothing."""

import json
import threading

import numpy as np
import pytest
import xarray as xr
from systems import blow_up, decay

import dynsim as ds
from dynsim.core.ensemble import Ensemble
from dynsim.core.messages import Message, OptionName, option
from dynsim.runs.in_memory import InMemory
from dynsim.runs.run import Run, run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work

CALL = Call(verb="simulate", ensemble=Ensemble(decay, ds.grid({"y": [1, 2, 3], "tau": [1, 2]})), settings=None)
COLUMNS = {"value": Column(float), "status": STATUS}
ADVICE = Message("raise ", option("max_steps"))


def work_of(arrays):
    return Work(label="", columns=COLUMNS, compute=lambda members, advance: ChunkResult(arrays=arrays))


def warning_of(options):
    arrays = {"value": np.zeros(6), "status": np.full(6, ds.Status.UNDECIDED, np.int8)}
    with pytest.warns(ds.DynsimWarning) as caught:
        run_whole(CALL, options, work_of(arrays), xr.Dataset(), ADVICE)
    (warning,) = caught
    (message,) = warning.message.args
    return message


def test_warnings_keep_their_parts_in_memory_and_through_a_store(tmp_path):
    in_memory = warning_of({})
    assert "6 undecided (raise `max_steps`)" in in_memory
    assert OptionName("max_steps") in in_memory.parts
    for _ in ("computed", "read again"):
        assert warning_of({"store": tmp_path / "run.zarr"}).parts == in_memory.parts


def test_a_store_with_only_the_texts_of_its_warnings_gives_those(tmp_path):
    options = {"store": tmp_path / "run.zarr"}
    first = warning_of(options)
    file = options["store"] / "_dynsim" / "rest" / "0.json"
    receipt = json.loads(file.read_text())
    assert receipt["note"]["warnings"] == [first]
    del receipt["note"]["warning_parts"]
    file.write_text(json.dumps(receipt))
    assert warning_of(options) == first


def test_the_hint_about_fixed_steps_names_an_option():
    with pytest.warns(ds.DynsimWarning, match="too long can cause that") as caught:
        ds.simulate(blow_up, {"y": 2}, 1.0, dt=0.01, solver=ds.RK4())
    assert OptionName("dt") in caught[0].message.args[0].parts


@pytest.mark.parametrize("is_drafted", [False, True])
def test_one_chunk_in_memory_copies_nothing_and_starts_no_thread(is_drafted, monkeypatch):
    threads = set()
    keep = InMemory.keep
    monkeypatch.setattr(InMemory, "keep", lambda *given: threads.add(threading.current_thread()) or keep(*given))
    arrays = {"value": np.arange(6.0), "status": np.zeros(6, np.int8)}

    with Run(CALL, {}, COLUMNS) as run:
        if is_drafted:
            run.draft(work_of(arrays))
            assert run.drafted(0) is arrays
            run.revise(COLUMNS, lambda number, draft: draft)
        else:
            run.fill(work_of(arrays))
        run.finish(xr.Dataset(), [])

    result = run.result()["/"]
    np.testing.assert_array_equal(result.value, [[0, 1], [2, 3], [4, 5]])
    assert all(np.shares_memory(result[name].values, values) for name, values in arrays.items())
    assert threads == {threading.current_thread()}
