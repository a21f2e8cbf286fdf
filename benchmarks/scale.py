"""The Lorenz sweep into a store: its memory, its growth with the members, and its gain from a second worker."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import dynsim as ds
from benchmarks.timing import peak_memory, seconds, verdict

MEMBERS = 10**8
MEMORY_TARGET, GROWTH_TARGET, WORKERS_TARGET = 1.5e9, 11, 1.6


def sweep(count: int, store: Path, **options: object) -> float:
    """The seconds that the call takes. Its store is checked and removed."""
    members = ds.grid({"rho": np.linspace(0, 21, count), "x": 1.0, "y": 0.0, "z": 0.0})
    took = seconds(lambda: ds.simulate(ds.models.lorenz, members, 20.0, store=store, **options))
    middle = ds.load(store).isel(rho=count // 2)
    assert abs(middle.state[2] - (middle["rho"] - 1)) < 1e-2, "the member has not reached its equilibrium"
    shutil.rmtree(store)
    return took


def stores() -> bool:
    """Each size runs in a process of its own, after a small run that compiles."""
    figures = {}
    for count in (MEMBERS // 10, MEMBERS):
        printed = subprocess.run([sys.executable, "-m", __name__, str(count)], capture_output=True, check=True).stdout
        figures[count] = tuple(map(float, printed.split()))
    (took, peak), growth = figures[MEMBERS], figures[MEMBERS][0] / figures[MEMBERS // 10][0]
    print(f"\n{MEMBERS:,} members into a store: {took:.0f} s, peak memory {peak / 1e6:,.0f} MB", end=" ")
    print(f"({_verdict(peak < MEMORY_TARGET, f'{MEMORY_TARGET / 1e6:,.0f} MB')}).")
    print(
        f"That is {growth:.1f} times as long as a tenth of them ({_verdict(growth <= GROWTH_TARGET, GROWTH_TARGET)})."
    )
    return peak < MEMORY_TARGET and growth <= GROWTH_TARGET


def workers() -> bool:
    """Workers of one thread each. The time includes their compiling, and not their start."""
    from distributed import Client, LocalCluster

    times: dict[int, list[float]] = {1: [], 2: []}
    for count in (1, 2, 1, 2):
        options = {"n_workers": count, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(**options) as cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
            sweep(2**16, Path(folder, "run.zarr"), client=client)
            times[count].append(sweep(MEMBERS // 20, Path(folder, "run.zarr"), client=client))
    one, two = min(times[1]), min(times[2])
    print(f"\n{MEMBERS // 20:,} members into a store: {one:.1f} s on one Dask worker and {two:.1f} s on two,", end=" ")
    print(f"which is {one / two:.2f} times as fast ({_verdict(one / two >= WORKERS_TARGET, WORKERS_TARGET)}).")
    return one / two >= WORKERS_TARGET


def _verdict(met: bool, target: object) -> str:
    return f"target {target}, {verdict(met)}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sweep(100, Path(scratch, "run.zarr"), solver=ds.Verner8())
        print(sweep(int(sys.argv[1]), Path(scratch, "run.zarr"), solver=ds.Verner8()), peak_memory())
