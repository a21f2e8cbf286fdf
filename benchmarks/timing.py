"""Timing, and the table that reports it."""

import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from benchmarks.solvers import Contender


class Row(NamedTuple):
    name: str
    settings: str
    accuracy: str
    compiling: float
    seconds: float
    """For the whole problem."""


def seconds(work: Callable[..., object], *arguments: object, repeats: int = 1) -> float:
    """The least time of `repeats` runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def peak_memory() -> float:
    """Of this process, in bytes. Linux's `getrusage` would count the parent's too."""
    if not (status := Path("/proc/self/status")).exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])


def compile_time(contender: "Contender", rows: np.ndarray) -> float:
    """What a first, very short run costs beyond a second one."""
    first, second = (seconds(lambda: contender.build(1e-9, contender.batches[0])(rows, 0.01)) for _ in range(2))
    return max(first - second, 0)


def best_batch(contender: "Contender", tolerance: float, rows: np.ndarray, end: float) -> int:
    if len(contender.batches) == 1:
        return contender.batches[0]
    return min(contender.batches, key=lambda batch: seconds(contender.build(tolerance, batch), rows, end, repeats=2))


def settings_text(tolerance: float, batch: int) -> str:
    return f"tol {tolerance:.2g}" + (f", batch {batch}" if batch > 1 else "")


def report(title: str, accuracy: str, rows: list[Row], targets: dict[str, float]) -> bool:
    """Print a Markdown table, with ratios to its first row. True if every target ratio is met."""
    print(f"\n**{title}**\n\n| | Settings | {accuracy} | Compiling | Running | Speed-up | Target |")
    print("|---|---|---|---|---|---|---|")
    met = True
    for row in rows:
        ratio, target = rows[0].seconds / row.seconds, targets.get(row.name)
        verdict = "" if target is None else f"{target:g}× {'met' if ratio >= target else 'MISSED'}"
        met &= ratio >= (target or 0)
        times = f"{row.compiling:.1f} s | {row.seconds:,.{2 if row.seconds < 100 else 0}f} s"
        speed_up = f"{ratio:.{2 if ratio < 1 else 1}f}×"
        print(f"| {row.name} | {row.settings} | {row.accuracy} | {times} | {speed_up} | {verdict} |", flush=True)
    return met
