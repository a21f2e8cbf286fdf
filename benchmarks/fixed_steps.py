"""A thousand RK4 steps of the Lorenz sweep, beside a loop in C."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import dynsim as ds
from benchmarks.timing import Row, in_turns, report, seconds
from dynsim.engine.devices import thread_count

MEMBERS, STEPS = 2**20, 1000
FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
RHO = np.linspace(0, 21, MEMBERS)


def run() -> bool:
    if (compiler := shutil.which("cc")) is None:
        print("\nThere is no C compiler, so the fixed steps have no peer.")
        return True
    with tempfile.TemporaryDirectory() as folder:
        loops = {block: _compiled(compiler, Path(folder), block) for block in (8, 16, 32, 64, 256)}
    block = min(loops, key=lambda block: seconds(loops[block], repeats=2))
    members = ds.grid({"rho": RHO, "x": 1.0, "y": 0.0, "z": 0.0})
    own = functools.partial(ds.simulate, ds.models.lorenz, members, 1.0, dt=1 / STEPS, solver=ds.RK4())
    first, difference = seconds(own), np.abs(own().state.values - loops[block]()).max()
    in_c, in_dynsim = in_turns([functools.partial(seconds, loops[block]), functools.partial(seconds, own)])
    rows = [
        Row("C", f"blocks of {block}", "", np.nan, in_c),
        Row("dynsim, simd", "RK4", f"{difference:.0e}", max(first - in_dynsim, 0), in_dynsim),
    ]
    return report(f"Lorenz sweep, {MEMBERS:,} members, {STEPS:,} RK4 steps", "Difference", rows, {"dynsim, simd": 0.8})


def _compiled(compiler: str, folder: Path, block: int) -> Callable[[], np.ndarray]:
    library, source = folder / f"{block}.so", Path(__file__).with_name("lorenz_rk4.c")
    subprocess.run([compiler, *FLAGS, f"-DBLOCK={block}", "-o", library, source], check=True)
    sweep = ctypes.CDLL(str(library)).sweep
    sweep.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_long, ctypes.c_long, ctypes.c_double]

    def final_states() -> np.ndarray:
        states = np.empty((MEMBERS, 3))
        parts = zip(RHO.reshape(256, -1), states.reshape(256, -1), strict=True)
        with ThreadPoolExecutor(thread_count()) as pool:
            list(pool.map(lambda p: sweep(p[0].ctypes.data, p[1].ctypes.data, len(p[0]), STEPS, 1 / STEPS), parts))
        return states

    return final_states
