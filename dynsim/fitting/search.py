"""From many starts to the distinct minima, with the number of starts that reached each."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import optax

from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, either, option
from dynsim.engine.progress import progress_bar
from dynsim.fitting.exploring import clusters, explored, node_rows
from dynsim.fitting.polishing import Polished, over_growing_horizon, polished
from dynsim.fitting.preparation import Setup
from dynsim.fitting.uncertainty import has_runs

_MOST_CLUSTERS = 15
"""That are polished. With the user's own guess, they fill four tiles."""
_CLUSTER_RADIUS = 0.1
"""Explored starts this close in every coordinate, which is about a tenth of a positive value, are polished as one."""
_MOST_PERTURBED = 32
"""The further starts that are polished if the residuals come in runs. That doubles the work of polishing."""
_PERTURBATIONS = np.geomspace(0.1, 0.4, 4)
"""Their standard deviations in each coordinate, taken in turn: from a cluster's radius to a few times that."""
_SAME_PREDICTIONS = 0.01
"""Minima are the same if no prediction differs by more than this, in spreads or in its logarithm."""


class SearchPlan(NamedTuple):
    """The arguments of `fit` that steer the search."""

    starts: int
    optimizer: optax.GradientTransformation | None
    iterations: int
    progress: bool


class Minima(NamedTuple):
    """The distinct minima. The best comes first, even if it has not converged."""

    found: Polished
    counts: np.ndarray
    """How many starts reached each."""
    dropped: int
    """How many starts' solves failed."""

    @property
    def best(self) -> Polished:
        return self.found.rows(0)


def search(setup: Setup, plan: SearchPlan, generator: np.random.Generator) -> Minima:
    """Explore from all starts, and polish the best clusters of them.

    Args:
        setup: The problem, its data and the user's guess.
        plan: How many starts there are, and how they descend.
        generator: Draws the starts.
    """
    ends, objectives = _exploration(setup, plan, generator)
    ranking = np.argsort(objectives)[: np.isfinite(objectives).sum()]
    best_clusters = list(itertools.islice(clusters(ends, ranking, _CLUSTER_RADIUS), _MOST_CLUSTERS))
    leaders = [cluster[0] for cluster in best_clusters]

    # The user's guess also goes on as it is, in case the rows are too far apart for the exploration.
    x = np.vstack([ends[leaders], setup.guess])
    sizes = np.array([*map(len, best_clusters), 0])
    with progress_bar("Polishing", None, shown=plan.progress):
        result = _polished_both_ways(setup, x)
        result, sizes = _with_perturbed(setup, x, result, sizes, generator)

    has_failed = ~np.isfinite(result.loss)
    if has_failed.all():
        raise _unsolvable(setup.problem.system.name)
    dropped = np.count_nonzero(~np.isfinite(objectives)) + sizes[has_failed].sum()
    found, counts = _distinct(setup, result, sizes)
    return Minima(found=found, counts=counts, dropped=int(dropped))


def _exploration(setup: Setup, plan: SearchPlan, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The `x` to which multiple shooting takes each start, and its objective there."""
    problem = setup.problem
    data = setup.data
    rows = node_rows(data)
    at_nodes = data._replace(times=data.times[:, rows], observed=data.observed[:, rows], seen=data.seen[:, rows])
    if problem.system.is_map:
        problem = dataclasses.replace(problem, most_iterates=int(np.diff(at_nodes.times).max()))

    guesses = setup.guesses(rows, plan.starts, generator)
    with progress_bar("Exploring", plan.starts, shown=plan.progress) as advance:
        ends, objectives = explored(problem, at_nodes, guesses, setup.widths, plan.optimizer, plan.iterations, advance)
    first_nodes = np.where(data.is_known, 0, ends.nodes[:, :, 0])
    return np.hstack([ends.u, first_nodes.reshape(plan.starts, -1)]), objectives


def _polished_both_ways(setup: Setup, x: np.ndarray) -> Polished:
    """For each start, the better of polishing it as it is and after a growing horizon."""
    grown = over_growing_horizon(setup.problem, setup.data, x)
    both = polished(setup.problem, setup.data, np.vstack([x, grown]))
    better_way = both.loss.reshape(2, -1).argmin(axis=0)
    return both.rows(better_way * len(x) + np.arange(len(x)))


def _with_perturbed(
    setup: Setup, x: np.ndarray, found: Polished, sizes: np.ndarray, generator: np.random.Generator
) -> tuple[Polished, np.ndarray]:
    """The minima `found` from the clusters' leaders `x`, with any better ones nearby, and the starts that each has.

    Exploration brings starts together where the model fits segment by segment. If the data drift in phase, whole
    trajectories have several minima around that place, and leave residuals in runs. Then some of a cluster's other
    starts are perturbed and polished, and those that do better count on their own.
    """
    problem = setup.problem
    data = setup.data
    followers = np.clip(sizes - 1, 0, _MOST_PERTURBED)
    leaders = np.repeat(np.arange(len(x)), followers)[:_MOST_PERTURBED]
    if not len(leaders) or not has_runs(problem.loss, data, found.predicted[found.loss.argmin()]):
        return found, sizes

    deviations = np.resize(_PERTURBATIONS, len(leaders))[:, None]
    perturbed = polished(problem, data, x[leaders] + deviations * generator.normal(size=x[leaders].shape))
    better = np.flatnonzero(perturbed.loss < found.loss[leaders])
    remaining = sizes - np.bincount(leaders[better], minlength=len(x))
    return found.joined(perturbed.rows(better)), np.append(remaining, np.ones(len(better), int))


def _distinct(setup: Setup, result: Polished, sizes: np.ndarray) -> tuple[Polished, np.ndarray]:
    """The minima from the best down, and the starts that reached each. Results with the same predictions are one."""
    order = np.argsort(result.loss)
    predicted = np.where(setup.data.seen, result.predicted, 0)
    scale = 1 if setup.problem.loss.is_logarithmic else setup.data.spreads

    def are_same(first: int, second: int) -> bool:
        return np.abs((predicted[first] - predicted[second]) / scale).max() < _SAME_PREDICTIONS

    counts: dict[int, int] = {}
    for index in order[np.isfinite(result.loss[order])]:
        same = [other for other in counts if are_same(index, other)]
        is_best = not counts
        if same:
            counts[same[0]] += sizes[index]
        elif is_best or (result.converged[index] and sizes[index]):
            counts[index] = sizes[index]
    return result.rows(np.array(list(counts))), np.maximum(list(counts.values()), 1)


def _unsolvable(model_name: str) -> DynsimError:
    stiff_solver = either(python="solver=diffrax.Kvaerno5()", shell="--solver Kvaerno5")
    return DynsimError(
        f"From no start could model '{model_name}' be solved over the data's times with a finite loss.",
        remedy=Message(
            "Give rough values of the parameters, or raise ",
            option("max_steps"),
            "; if it is stiff, try ",
            stiff_solver,
            ".",
        ),
    )
