import _thread
import signal
import threading
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import decay, oscillator

import dynsim as ds
from dynsim.engine.scheduler import _chunks
from dynsim.engine.xla.loop import LaneLoop


@given(st.integers(1, 10**6), st.integers(100, 10**5), st.integers(1, 64))
def test_chunks_cover_each_member_once(count, largest, threads):
    chunks = list(_chunks(count, 32, largest, threads))
    assert [chunk.start for chunk in chunks] + [count] == [0] + [chunk.stop for chunk in chunks]
    assert all(0 < chunk.stop - chunk.start <= largest for chunk in chunks)


def test_interrupt_stops_a_run_that_would_never_end(engine, request):
    # A job that a shell starts in the background ignores interrupts.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    members = ds.sample({"x": (0, 1), "v": 1}, n=100)
    ds.simulate(oscillator, members, 1.0, engine=engine)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        ds.simulate(oscillator, members, 1e14, engine=engine, max_steps=1e15)
    assert (ds.simulate(oscillator, members, 1.0, engine=engine).status == ds.Status.OK).all()


def test_working_memory_does_not_grow_with_the_ensemble(monkeypatch):
    def beyond_the_result(side):
        members = ds.grid({"y": np.linspace(1, 2, side), "tau": np.linspace(1, 2, side)})
        tracemalloc.start()
        result = ds.simulate(decay, members, 0.01)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - result.nbytes

    monkeypatch.setattr("dynsim.engine.simd.backend.thread_count", lambda: 2)
    beyond_the_result(2)
    assert beyond_the_result(2000) < 2 * beyond_the_result(500)


@pytest.mark.slow
def test_stragglers_finish_in_a_narrow_loop_with_the_same_results(monkeypatch):
    narrowed = []
    original = LaneLoop.narrowed
    monkeypatch.setattr(LaneLoop, "narrowed", lambda *arguments: narrowed.append(1) or original(*arguments))
    members = ds.points({"x": 1, "v": 0, "omega": np.where(np.arange(600) % 150 == 70, 30.0, 1.0)})
    wide = ds.simulate(oscillator, members, [0, 1, 10], engine="xla")
    assert not narrowed
    monkeypatch.setattr("dynsim.engine.xla.backend._STRAGGLING_ROUNDS", -1)
    assert ds.simulate(oscillator, members, [0, 1, 10], engine="xla").identical(wide) and narrowed
    np.testing.assert_allclose(wide.state[:, -1, 0], np.cos(10 * wide["omega"]), atol=1e-6)


@pytest.mark.slow
def test_batches_of_large_matrices_do_not_deadlock_the_cores():
    size = 24
    matrix = np.eye(size) + np.diag(np.full(size - 1, 0.5), 1)
    model = ds.flow([f"x{index}" for index in range(size)])(
        lambda t, y, p: -jnp.linalg.solve(matrix * (1 + 0 * y[0]), y)
    )
    result = ds.simulate(model, ds.sample(dict.fromkeys(model.states, (1, 2)), n=2000), 1.0)
    np.testing.assert_allclose(result.state[:, -1], result[model.states[-1]] / np.e, rtol=1e-7)
