"""Final states of an ensemble, with every contender at the same error."""

from collections.abc import Callable

import numpy as np

from benchmarks.problems import Problem, thinned
from benchmarks.solvers import Contender, dynsim_engine, heyoka_batches, plain_vmap, reference, scipy_loop
from benchmarks.timing import Row, best_batch, compile_time, report, seconds, settings_text

_TOLERANCES = [mantissa * 10.0**-power for power in range(5, 15) for mantissa in (7, 5, 3, 2, 1.5, 1)]
_CHECKED, _ROUNDS = 1024, 5


def run(problem: Problem) -> bool:
    count = len(problem.rows)
    contenders = [
        plain_vmap(problem.field, 4096),
        scipy_loop(problem.field, 24),
        heyoka_batches(problem.field, count),
        dynsim_engine(problem, "xla", count // 4),
        dynsim_engine(problem, "simd", count),
    ]
    tuned = [_tuned(problem, contender) for contender in contenders]
    # Taking turns spreads a shared machine's slow spells over all contenders.
    best = np.min([[clock() for _, clock in tuned] for _ in range(_ROUNDS)], axis=0)
    rows = [row._replace(seconds=took) for (row, _), took in zip(tuned, best, strict=True)]
    title = f"{problem.title}, {count:,} members, error {problem.error:g}"
    return report(title, "Median error", rows, {"dynsim, simd": 20, "dynsim, xla": 4})


def _tuned(problem: Problem, contender: Contender) -> tuple[Row, Callable[[], float]]:
    """The contender at the loosest tolerance that reaches the problem's error, and a function that times it."""
    checked, timed = thinned(problem.rows, min(_CHECKED, contender.members)), thinned(problem.rows, contender.members)
    exact, compiling = reference(problem.field)(checked, problem.end), compile_time(contender, checked)
    for tolerance in (t for t in _TOLERANCES if t <= 50 * problem.error):
        states = contender.build(tolerance, contender.batches[0])(checked, problem.end)
        if (error := np.median(np.abs(states - exact).max(axis=1))) <= problem.error:
            break
    batch = best_batch(contender, tolerance, thinned(timed, max(2048, len(timed) // 8)), problem.end)
    integrate, scale = contender.build(tolerance, batch), len(problem.rows) / len(timed) / contender.credit
    row = Row(contender.name, settings_text(tolerance, batch), f"{error:.1e}", compiling, np.nan)
    return row, lambda: scale * seconds(integrate, timed, problem.end)
