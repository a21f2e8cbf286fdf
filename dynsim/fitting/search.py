"""From many starts to the distinct minima, with the number of starts that reached each."""

import dataclasses
from typing import NamedTuple

import numpy as np
import optax

from dynsim.core.errors import DynsimError
from dynsim.engine.progress import progress_bar
from dynsim.fitting.exploring import explored, node_rows
from dynsim.fitting.polishing import Polished, grown, polished
from dynsim.fitting.preparation import Setup
from dynsim.fitting.problem import FitProblem
from dynsim.fitting.uncertainty import has_runs

_LEADERS, _NUDGED, _TOGETHER = 15, 32, 0.1


class SearchPlan(NamedTuple):
    starts: int
    optimizer: optax.GradientTransformation | None
    iterations: int
    progress: bool


class Minima(NamedTuple):
    """The best comes first, even if it has not converged."""

    found: Polished
    counts: np.ndarray
    dropped: int


def search(setup: Setup, u: np.ndarray, plan: SearchPlan, generator: np.random.Generator) -> Minima:
    problem = setup.problem
    data = setup.data
    rows = node_rows(setup.data)
    at_nodes = data._replace(times=data.times[:, rows], observed=data.observed[:, rows], seen=data.seen[:, rows])
    thinned = problem if not problem.system.is_map else _with_gap(setup, rows)
    guesses = setup.guesses(u, rows, plan.starts, generator)
    with progress_bar("Exploring", plan.starts, shown=plan.progress) as advance:
        ends, values = explored(thinned, at_nodes, guesses, setup.widths, plan.optimizer, plan.iterations, advance)
    x = np.hstack([ends.u, np.where(data.is_known, 0, ends.nodes[:, :, 0]).reshape(plan.starts, -1)])
    leaders, sizes = _groups(x, values)
    # The user's guess also goes on as it is, in case the rows are too far apart for the exploration.
    x = np.vstack([x[leaders], np.append(u, setup.nodes[:, 0])])
    sizes = np.append(sizes, 0)
    with progress_bar("Polishing", None, shown=plan.progress):
        result, sizes = _finished(setup, x, sizes, generator)
    if not np.isfinite(result.loss).any():
        raise DynsimError(
            f"From no start could model '{problem.system.name}' be solved over the data's times with a finite loss. "
            "Give rough values of the parameters, or raise `max_steps`; if it is stiff, try solver=diffrax.Kvaerno5()."
        )
    dropped = np.count_nonzero(~np.isfinite(values)) + sizes[~np.isfinite(result.loss)].sum()
    return Minima(*_distinct(setup, result, sizes), int(dropped))


def _finished(
    setup: Setup, x: np.ndarray, sizes: np.ndarray, generator: np.random.Generator
) -> tuple[Polished, np.ndarray]:
    """Polish each group's leader, as it is and over a growing horizon.

    Exploration brings starts together where the model fits piece by piece. If the data drift in phase, whole
    trajectories have several minima around that place, and leave residuals in runs. Then some of a group's other
    starts are polished with a nudge, and those that do better count on their own.
    """
    problem = setup.problem
    data = setup.data
    both = polished(problem, data, np.vstack([x, grown(problem, data, x)]))
    found = both.rows(both.loss.reshape(2, -1).argmin(axis=0) * len(x) + np.arange(len(x)))
    owners = np.repeat(np.arange(len(x)), np.clip(sizes - 1, 0, _NUDGED))[:_NUDGED]
    if not (len(owners) and has_runs(problem.loss, data, found.predicted[found.loss.argmin()])):
        return found, sizes
    reach = np.geomspace(0.1, 0.4, 4)[np.arange(len(owners)) % 4, None]
    nudged = polished(problem, data, x[owners] + reach * generator.normal(size=x[owners].shape))
    better = np.flatnonzero(nudged.loss < found.loss[owners])
    sizes = np.append(sizes - np.bincount(owners[better], minlength=len(x)), np.ones(len(better), int))
    return Polished(*map(np.concatenate, zip(found, nudged.rows(better), strict=True))), sizes


def _with_gap(setup: Setup, rows: np.ndarray) -> FitProblem:
    return dataclasses.replace(setup.problem, longest_gap=int(np.diff(setup.data.times[:, rows]).max()))


def _groups(x: np.ndarray, values: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The best start of each of the best groups that have come together, and the groups' sizes."""
    waiting = np.argsort(values)[: np.isfinite(values).sum()]
    leaders = list[int]()
    sizes = list[int]()
    while len(waiting) and len(leaders) < _LEADERS:
        is_near = np.abs(x[waiting] - x[waiting[0]]).max(axis=1) < _TOGETHER
        leaders = [*leaders, waiting[0]]
        sizes = [*sizes, is_near.sum()]
        waiting = waiting[~is_near]
    return leaders, np.array(sizes, int)


def _distinct(setup: Setup, result: Polished, sizes: np.ndarray) -> tuple[Polished, np.ndarray]:
    """Results with the same predictions are one minimum."""
    order = np.argsort(result.loss)
    seen = setup.data.seen
    counts = dict[int, int]()
    values = np.where(seen, result.predicted, 0)
    scale = 1 if setup.problem.loss.is_logarithmic else setup.data.spreads
    for index in order[np.isfinite(result.loss[order])]:
        same = (other for other in counts if np.abs((values[index] - values[other]) / scale).max() < 0.01)
        if (owner := next(same, None)) is not None:
            counts[owner] += sizes[index]
        elif (result.converged[index] and sizes[index]) or not counts:
            counts[index] = sizes[index]
    return result.rows(np.array(list(counts))), np.maximum(list(counts.values()), 1)
