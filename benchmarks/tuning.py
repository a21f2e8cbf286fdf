"""Bringing contenders to the same error, and timing them in turns."""

from collections.abc import Callable

import numpy as np

from benchmarks.problems import thinned
from benchmarks.solvers import Contender, Integrator
from benchmarks.timing import Row, best_batch, compile_time, in_turns, seconds, settings_text

_TOLERANCES = [mantissa * 10.0**-power for power in range(3, 15) for mantissa in (7, 5, 3, 2, 1.5, 1)]
_CHECKED = 1024


def race(contenders: list[Contender], rows: np.ndarray, end: float, allowed: float, reference: Integrator) -> list[Row]:
    tuned = [_tuned(contender, rows, end, allowed, reference) for contender in contenders]
    best = in_turns([clock for _, clock in tuned])
    return [row._replace(seconds=took) for (row, _), took in zip(tuned, best, strict=True)]


def _tuned(
    contender: Contender, rows: np.ndarray, end: float, allowed: float, reference: Integrator
) -> tuple[Row, Callable[[], float]]:
    """The contender at the loosest tolerance that reaches the `allowed` error, and a function that times it."""
    checked, timed = thinned(rows, min(_CHECKED, contender.members)), thinned(rows, contender.members)
    exact, compiling = reference(checked, end), compile_time(contender, checked)
    for tolerance in (t for t in _TOLERANCES if t <= 500 * allowed):
        states = contender.build(tolerance, contender.batches[0])(checked, end)
        if (error := np.median(np.abs(states - exact).max(axis=1))) <= allowed:
            break
    batch = best_batch(contender, tolerance, thinned(timed, max(2048, len(timed) // 8)), end)
    integrate, scale = contender.build(tolerance, batch), len(rows) / len(timed) / contender.credit
    row = Row(contender.name, (contender.wording or settings_text)(tolerance, batch), f"{error:.1e}", compiling, np.nan)
    return row, lambda: scale * seconds(integrate, timed, end)
