"""Final states of an ensemble, with every contender at the same error."""

import functools
import os

from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.solvers import Contender, dynsim_engine, heyoka_batches, plain_vmap, reference, scipy_loop
from benchmarks.timing import compile_time, in_turns, report, seconds, verdict
from benchmarks.tuning import race

SIMD, XLA = "dynsim, simd, Verner8", "dynsim, xla, Verner8"


def contenders(problem: Problem) -> list[Contender]:
    count = len(problem.rows)
    return [
        plain_vmap(problem.field, 4096),
        heyoka_batches(problem.field, count, len(problem.model.states)),
        dynsim_engine(problem, "xla", count // 2),
        dynsim_engine(problem, "simd", count, verner=False),
        dynsim_engine(problem, "simd", count),
    ]


def _run(problem: Problem, entrants: list[Contender], targets: dict[str, float], over_heyoka: dict[str, float]) -> bool:
    exact = reference(problem.field, len(problem.model.states))
    rows = race(entrants, problem.rows, problem.end, problem.error, exact)
    title = f"{problem.title}, {len(problem.rows):,} members, error {problem.error:g}"
    return report(title, "Median error", rows, targets, over_heyoka)


def _with_scipy(problem: Problem) -> list[Contender]:
    first, *others = contenders(problem)
    return [first, scipy_loop(problem.field, 24), *others]


def soderbacka() -> bool:
    problem = problems.soderbacka_ensemble()
    return _run(problem, _with_scipy(problem), {SIMD: 30, XLA: 6}, {SIMD: 1.3})


def lorenz() -> bool:
    problem = problems.lorenz_sweep()
    return _run(problem, _with_scipy(problem), {SIMD: 100, XLA: 6}, {SIMD: 2.5})


def uneven() -> bool:
    """Small batches are the best that `vmap` can do about a hard member."""
    problem = problems.uneven_sweep()
    first, *others = contenders(problem)
    return _run(
        problem,
        [
            first._replace(members=len(problem.rows), batches=(32, 8, 16, 64, 128)),
            *(c._replace(members=len(problem.rows)) for c in others),
        ],
        {XLA: 30},
        {},
    )


def species() -> bool:
    """Each model is written anew for each turn, so that nothing is kept."""

    def compiling(count: int) -> float:
        problem = problems.competition(count)
        return compile_time(dynsim_engine(problem, "simd", 0), problem.rows[:64])

    problem = problems.competition(10)
    met = _run(problem, contenders(problem), {}, {SIMD: 1})
    three, ten = in_turns([functools.partial(compiling, count) for count in (3, 10)], 3)
    print(f"\nTen species compile in {ten / three:.1f} times as long as three (under 5: {verdict(ten < 5 * three)}).")
    return met and ten < 5 * three


def cores() -> bool:
    if not hasattr(os, "sched_setaffinity") or len(allowed := sorted(os.sched_getaffinity(0))) < 2:
        print("\nThis process cannot choose between one core and two.")
        return True

    def on(count: int, problem: Problem) -> float:
        """dynsim starts a thread for each core that the calling thread may use."""
        os.sched_setaffinity(0, allowed[:count])
        try:
            return seconds(dynsim_engine(problem, "simd", 0).build(1e-8, 1), problem.rows, problem.end)
        finally:
            os.sched_setaffinity(0, allowed)

    gains = []
    for problem in (problems.soderbacka_ensemble(), problems.lorenz_sweep()):
        one, two = in_turns([functools.partial(on, count, problem) for count in (1, 2)], 9)
        gains.append(one / two)
        print(
            f"\n{problem.title}: two cores are {gains[-1]:.2f} times as fast as one (1.8: {verdict(gains[-1] >= 1.8)})."
        )
    return min(gains) >= 1.8
