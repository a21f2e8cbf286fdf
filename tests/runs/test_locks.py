"""Locks on file systems that have none, and files that another program has locked."""

import errno

import numpy as np
import pytest
from systems import decay

import dynsim as ds
from dynsim.runs import locks

fcntl = pytest.importorskip("fcntl")
MEMBERS = ds.grid({"y": [1, 2, 3, 4]})


@pytest.fixture
def without_locks(monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_RENEWALS", 0.02)
    monkeypatch.setattr(locks, "_SECONDS_OF_SILENCE", 1.0)


def test_the_lease_of_a_run_that_was_killed_elsewhere_is_taken_over(without_locks, tmp_path):
    own = tmp_path / "run.zarr" / "_dynsim"
    own.mkdir(parents=True)
    (own / "lease").write_text("a dead run's")
    result = ds.simulate(decay.with_params(tau=1), MEMBERS, 1.0, store=own.parent)
    np.testing.assert_allclose(result.state[:, 0], np.arange(1, 5) / np.e, rtol=1e-7)
    assert not (own / "lease").exists()


@pytest.mark.parametrize("kind", ["lock", "lease"])
def test_the_lock_or_lease_of_a_live_run_is_respected(kind, request, tmp_path):
    if kind == "lease":
        request.getfixturevalue("without_locks")
    own = tmp_path / "run.zarr" / "_dynsim"
    own.mkdir(parents=True)
    release = locks.locked(own / "lock", "run.zarr")
    with pytest.raises(ds.DynsimError, match="Another run is writing"):
        ds.simulate(decay, MEMBERS, 1.0, store=own.parent)
    release()


def test_a_locked_file_is_not_called_damaged(tmp_path):
    ds.save(ds.simulate(decay, MEMBERS, 1.0), tmp_path / "result.nc")
    with (tmp_path / "result.nc").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(ds.DynsimError, match=r"which is locked\. Close it"):
            ds.load(tmp_path / "result.nc")
