"""Time against error, over a range of tolerances. It draws `work-precision.png` in the current folder."""

import functools

import numpy as np
from matplotlib.figure import Figure

from benchmarks import problems
from benchmarks.ensembles import contenders
from benchmarks.problems import Problem, thinned
from benchmarks.solvers import Contender, reference
from benchmarks.timing import best_batch, in_turns, seconds

TOLERANCES = 10.0 ** -np.arange(5, 13)
CHECKED = 512


def run() -> bool:
    figure = Figure(figsize=(9, 4.0), layout="constrained")
    for ax, problem in zip(
        figure.subplots(1, 2), (problems.soderbacka_ensemble(), problems.lorenz_sweep()), strict=True
    ):
        for contender, marker in zip(contenders(problem), "s^vDo", strict=True):
            ax.loglog(*_curve(problem, contender), marker=marker, markersize=4, label=contender.name)
        ax.set(title=problem.title, xlabel="Median error", ylabel="Time for one member (µs)")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig("work-precision.png", dpi=100)
    return True


def _curve(problem: Problem, contender: Contender) -> tuple[list[float], np.ndarray]:
    checked, timed = thinned(problem.rows, CHECKED), thinned(problem.rows, min(contender.members // 2, 2**14))
    exact, batch = reference(problem.field)(checked, problem.end), best_batch(contender, 1e-8, timed, problem.end)
    integrators = [contender.build(tolerance, batch) for tolerance in TOLERANCES]
    errors = [np.median(np.abs(integrate(checked, problem.end) - exact).max(axis=1)) for integrate in integrators]
    times = in_turns([functools.partial(seconds, integrate, timed, problem.end) for integrate in integrators], 3)
    return errors, 1e6 * times / len(timed)
