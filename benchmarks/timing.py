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


def in_turns(clocks: list[Callable[[], float]], rounds: int = 5) -> np.ndarray:
    """The least time of each. Taking turns spreads a shared machine's slow spells over all of them."""
    return np.min([[clock() for clock in clocks] for _ in range(rounds)], axis=0)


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


def report(
    title: str, accuracy: str, rows: list[Row], targets: dict[str, float], over_heyoka: dict[str, float] | None = None
) -> bool:
    """Print a Markdown table, with ratios to its first row. True if every target ratio is met."""
    print(f"\n**{title}**\n\n| | Settings | {accuracy} | Compiling | Running | Speed-up | Target |")
    print("|---|---|---|---|---|---|---|")
    met = True
    for row in rows:
        ratio, verdicts = rows[0].seconds / row.seconds, []
        if (target := targets.get(row.name)) is not None:
            verdicts.append(f"{target:g}× {verdict(ratio >= target)}")
        if (target := (over_heyoka or {}).get(row.name)) is not None:
            lead = next(other.seconds for other in rows if other.name.startswith("heyoka")) / row.seconds
            verdicts.append(f"{lead:.1f}× heyoka, {target:g}× {verdict(lead >= target)}")
        met &= all(words.endswith("met") for words in verdicts)
        compiling = "" if np.isnan(row.compiling) else f"{row.compiling:.1f} s"
        times = f"{compiling} | {row.seconds:,.{2 if row.seconds < 100 else 0}f} s"
        cells = f"{row.name} | {row.settings} | {row.accuracy} | {times} | {ratio:.{2 if ratio < 2 else 1}f}×"
        print(f"| {cells} | {'; '.join(verdicts)} |", flush=True)
    return met


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
