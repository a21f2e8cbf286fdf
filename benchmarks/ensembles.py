"""Final states of an ensemble, with every contender at the same error."""

import numpy as np

from benchmarks.problems import Problem, thinned
from benchmarks.solvers import Contender, dynsim_engine, heyoka_batches, plain_vmap, reference, scipy_loop
from benchmarks.timing import Row, best_batch, compile_time, report, seconds, settings_text

_TOLERANCES = [mantissa * 10.0**-power for power in range(5, 15) for mantissa in (7, 5, 3, 2, 1.5, 1)]
_CHECKED = 1024


def run(problem: Problem) -> bool:
    count = len(problem.rows)
    contenders = [
        plain_vmap(problem.field, 4096),
        scipy_loop(problem.field, 24),
        heyoka_batches(problem.field, count),
        dynsim_engine(problem, "xla", count // 4),
        dynsim_engine(problem, "simd", count),
    ]
    rows = [_measure(problem, contender) for contender in contenders]
    title = f"{problem.title}, {count:,} members, error {problem.error:g}"
    return report(title, "Median error", rows, {"dynsim, simd": 20, "dynsim, xla": 4})


def _measure(problem: Problem, contender: Contender) -> Row:
    """Time the contender at the loosest tolerance that reaches the problem's error."""
    checked, timed = thinned(problem.rows, min(_CHECKED, contender.members)), thinned(problem.rows, contender.members)
    exact, compiling = reference(problem.field)(checked, problem.end), compile_time(contender, checked)
    for tolerance in (t for t in _TOLERANCES if t <= 50 * problem.error):
        states = contender.build(tolerance, contender.batches[0])(checked, problem.end)
        if (error := np.median(np.abs(states - exact).max(axis=1))) <= problem.error:
            break
    batch = best_batch(contender, tolerance, thinned(timed, max(2048, len(timed) // 8)), problem.end)
    took = seconds(contender.build(tolerance, batch), timed, problem.end, repeats=3) / contender.credit
    return Row(
        contender.name,
        settings_text(tolerance, batch),
        f"{error:.1e}",
        compiling,
        took * len(problem.rows) / len(timed),
    )
