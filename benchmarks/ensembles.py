"""Final states of an ensemble, with every contender at the same error."""

from benchmarks.problems import Problem, lorenz_sweep, soderbacka_ensemble
from benchmarks.solvers import dynsim_engine, heyoka_batches, plain_vmap, reference, scipy_loop
from benchmarks.timing import report
from benchmarks.tuning import race


def run(problem: Problem) -> bool:
    count = len(problem.rows)
    contenders = [
        plain_vmap(problem.field, 4096),
        scipy_loop(problem.field, 24),
        heyoka_batches(problem.field, count),
        dynsim_engine(problem, "xla", count // 4),
        dynsim_engine(problem, "simd", count),
    ]
    rows = race(contenders, problem.rows, problem.end, problem.error, reference(problem.field))
    title = f"{problem.title}, {count:,} members, error {problem.error:g}"
    return report(title, "Median error", rows, {"dynsim, simd": 20, "dynsim, xla": 4})


def soderbacka() -> bool:
    return run(soderbacka_ensemble())


def lorenz() -> bool:
    return run(lorenz_sweep())
