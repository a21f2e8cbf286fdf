"""A scan of Söderbacka's system over (a1, a2), and a whole bifurcation diagram."""

import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

import dynsim as ds
from benchmarks.problems import Number, thinned
from benchmarks.solvers import plain_vmap
from benchmarks.timing import Row, best_batch, compile_time, peak_memory, report, seconds, settings_text
from dynsim.bifurcation.scans.cells import Cells

_SIZE, _STARTS, _CHECKED, _LONGEST = 256, 16, 4096, 16
_ENDS, _TOLERANCES = [2000.0 * 2**power for power in range(7)], [1e-5, 1e-6, 1e-7, 1e-8]
MODEL, MINIMA = ds.models.soderbacka, ds.Section.minima("s")
Result = TypeVar("Result")


def _field(logs: Sequence[Number], a: Sequence[Number], library: ModuleType) -> list[Number]:
    x, y, s = (library.exp(value) for value in logs)
    first, second = 1 / (s + a[0]), 1 / (s + a[1])
    return [(s - 0.3) * first, (s - 0.2) * second, 1 - s - x * first - y * second]


def _cells(size: int) -> object:
    return ds.grid({"a1": np.linspace(0.5, 2, size), "a2": np.linspace(0.005, 0.03, size)})


def _fresh_process(work: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _scan(rtol: float | None) -> tuple[np.ndarray, float, float, float]:
    """The labels, the times to compile and to run, and the process's peak memory."""
    warnings.simplefilter("ignore", ds.DynsimWarning)
    first, second = (seconds(lambda: ds.scan(MODEL, _cells(12), section=MINIMA, rtol=rtol)) for _ in range(2))
    began = time.perf_counter()
    crossings = ds.scan(MODEL, _cells(_SIZE), starts=_STARTS, section=MINIMA, rtol=rtol).crossings.values.ravel()
    return np.where(crossings > _LONGEST, 0, crossings), first - second, time.perf_counter() - began, peak_memory()


def _misses(rows: np.ndarray, transient: float = 0.0) -> np.ndarray:
    """By how much the last of some minima misses each of those before it, nearest first."""
    members = ds.points(dict(zip([*MODEL.states, "a1", "a2"], [*np.exp(rows[:, :3]).T, *rows[:, 3:].T], strict=True)))
    options = {"transient": transient, "log": True, "rtol": 1e-11, "max_steps": 10**7}
    states = ds.poincare(MODEL, members, MINIMA, _LONGEST + 1, **options).state.values
    return np.abs(states[:, -2::-1] - states[:, -1:]).max(axis=2)


def _labels(misses: np.ndarray, nearness: float) -> np.ndarray:
    return np.where((misses < nearness).any(axis=1), (misses < nearness).argmax(axis=1) + 1, 0)


def _peer(rows: np.ndarray, exact: np.ndarray, wanted: Sequence[float]) -> list[Row]:
    """For each accuracy, the quickest pair of an end time and a tolerance that reaches it. Labelling is not timed."""
    contender, tried = plain_vmap(_field, len(rows), parameters=2), []
    compiling, batch = compile_time(contender, rows[:32]), best_batch(contender, 1e-6, rows[:2048], 200.0)
    for tolerance in _TOLERANCES:
        integrate, current, took = contender.build(tolerance, batch), rows.copy(), 0.0
        for before, end in itertools.pairwise([0.0, *_ENDS]):
            began = time.perf_counter()
            current[:, :3] = integrate(current, end - before)
            took += (time.perf_counter() - began) * _SIZE**2 * _STARTS / len(rows)
            misses = _misses(current)
            right = max(np.mean(_labels(misses, nearness) == exact) for nearness in (1e-3, 3e-3, 1e-2, 3e-2, 0.1))
            tried.append((took, right, f"{settings_text(tolerance, batch)}, to t = {end:g}"))
            if any(share >= max(wanted) and other < 2 * took for other, share, _ in tried):
                break
    best = max(share for _, share, _ in tried)
    chosen = [min(trial for trial in tried if trial[1] >= min(level, best)) for level in wanted]
    return [Row(contender.name, text, f"{right:.2%} of {len(rows):,}", compiling, took) for took, right, text in chosen]


def scan() -> bool:
    some = thinned(np.arange(_SIZE**2 * _STARTS), _CHECKED)
    z, params = Cells("scan", MODEL, _cells(_SIZE), _STARTS, None, {}).take(some)
    rows = np.column_stack([z, params["a1"], params["a2"]])
    exact, ours, shares, peaks = _labels(_misses(rows, 2e5), 1e-5), [], [], []
    for name, rtol in (("dynsim, simd", None), ("dynsim, simd, loose", 1e-6)):
        labels, compiling, took, peak = _fresh_process(_scan, rtol)
        shares.append(np.mean(labels[some] == exact))
        settings = "defaults" if rtol is None else settings_text(rtol, 1)
        ours.append(Row(name, settings, f"{shares[-1]:.2%} of {_CHECKED:,}", compiling, took))
        peaks.append(peak)
    title = f"Scan of {_SIZE}² cells with {_STARTS} starts each"
    met = [
        report(f"{title}, {row.settings}", "Labels right", [peer, row], {row.name: 60})
        for peer, row in zip(_peer(rows, exact, shares), ours, strict=True)
    ]
    print(f"\nPeak memory {max(peaks) / 1e6:.0f} MB (target 1 GB: {'met' if max(peaks) < 1e9 else 'MISSED'})")
    return all(met) and max(peaks) < 1e9


def _diagram() -> tuple[float, float]:
    @ds.flow(["x", "y"], params={"p": 0.0}, box={"x": (0, 1.2), "y": (0, 3)})
    def harvested(t: float, state: Sequence[Number], p: object) -> list[Number]:
        x, y = state
        return [3 * x * (1 - x) - x * y - p.p * (1 - jnp.exp(-5 * x)), 3 * x * y - y]

    cold, warm = (seconds(ds.bifurcation_diagram, harvested, "p", (0, 1)) for _ in range(2))
    return cold, warm


def diagram() -> bool:
    print("\nThe predator-prey diagram: {:.1f} s cold, {:.1f} s warm".format(*_fresh_process(_diagram)))
    return True
