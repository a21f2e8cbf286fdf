"""Taking many starts towards the data under optax, by multiple shooting.

The state at every node is an unknown. The objective is the nodes' misfit to the data plus a growing penalty on the
defects between the model's segments, so that being out of phase with an oscillation is no false minimum.

There are two stages. In gradient matching, the trapezoidal rule joins the nodes, which is crude but cannot fail or
turn stiff. Then the solver does.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.core.params import State
from dynsim.core.state_space import is_absent
from dynsim.core.system import ParamValues
from dynsim.engine.branchless import choose
from dynsim.fitting.losses import TINY
from dynsim.fitting.problem import Experiment, FitData, FitProblem, value_and_jacobian
from dynsim.fitting.tiles import in_tiles

DEFAULT_ITERATIONS = 100
"""Of the second stage, each of which solves every segment. They need only bring a start within reach of polishing."""
_MATCHING_ITERATIONS = 1500
"""Of the first stage, which needs no solver and so can afford to travel decades."""
_MATCHING_RATE = 0.1
"""Adam's first step in the first stage, in the unknowns' coordinates: a tenth of a positive parameter's value."""
_SHOOTING_RATE = 0.03
"""The same in the second stage, which begins near a minimum."""
_FINAL_RATE_SHARE = 0.02
"""Adam's steps shrink to this share of the first, so that starts in one basin end close together."""
_SQUARE_MEMORY = 0.98
"""Adam's `b2`. Its usual 0.999 would remember the large gradients of a poor guess for most of a stage."""
_MATCHING_PENALTIES = (0.1, 3)
"""The defects' weight against the misfit, from first to last. It begins low, so that the nodes keep to the data."""
_SHOOTING_PENALTIES = (3, 10)
"""The same in the second stage, which goes on from there."""
_STEP_RECOVERY = 1.2
"""Steps are halved after one that fails, and regain their length by this factor: slowly, so as not to fail again."""
_SAME_PLACE = 0.02
"""Starts that are this close in every coordinate go on as one. It is less than one step of the default optimiser."""
_TILE = 16
"""The starts that a core takes at once. The default 64 then give work to four cores."""

_MOST_NODES = 96
"""Over all experiments. Each is a segment to solve in every iteration."""
_FEWEST_NODES = 12
"""What each experiment may have, however many there are."""
_MOST_DECORRELATION = 0.2
"""How much of their autocorrelation neighbouring nodes may lose by thinning. More could skip over an oscillation."""
_LEAST_POPULATION = 1e-6
"""In scales. A population's defect is relative to its size plus this, so that it stays finite at 0."""

_SEGMENT_RTOL = 1e-3
"""Segments are solved roughly, since polishing supplies the accuracy."""
_SEGMENT_STEPS = 64
"""A segment that needs more steps fails, so that a stiff start does not hold up its tile."""
_SEGMENT_FIRST_STEP = 0.5
"""As a share of the segment, which is short."""
_MOST_TANGENTS = 24
"""Up to this many inputs, a segment is differentiated in forward mode, which compiles several times sooner."""
_CHECKPOINTS = 8
"""For reverse mode: the square root of `_SEGMENT_STEPS`, which balances memory against recomputation."""


class Guess(NamedTuple):
    """The unknowns of multiple shooting, for one start or with a leading axis of starts."""

    u: np.ndarray
    nodes: np.ndarray
    """Their `w`, along (experiment, row, state)."""


def node_rows(data: FitData) -> np.ndarray:
    """The rows that become nodes: the first ones, thinned for as long as neighbours stay much alike."""
    experiment_count, row_count = data.times.shape
    values = np.where(data.seen, data.observed, np.nan)
    most = max(_MOST_NODES // experiment_count, _FEWEST_NODES)

    spacing = 1
    while spacing * most < row_count:
        wider = spacing + 1 + spacing // 4
        if not _decorrelation(values, wider) < _decorrelation(values, 1) + _MOST_DECORRELATION:
            break
        spacing = wider
    return np.arange(0, row_count, spacing)[:most]


def _decorrelation(values: np.ndarray, lag: int) -> float:
    """One less the autocorrelation at a lag of so many rows, for the quantity that changes most."""
    squares = np.square(values[:, lag:] - values[:, :-lag])
    mean_squares = np.nansum(squares, axis=(0, 1)) / np.maximum(np.isfinite(squares).sum(axis=(0, 1)), 1)
    return float(np.max(mean_squares / (2 * np.nanvar(values, axis=(0, 1)) + TINY)))


def _objective(
    problem: FitProblem, data: FitData, widths: np.ndarray, matching: bool, guess: Guess, penalty: Array
) -> Array:
    """The misfit plus `penalty` times the defects. Both count by Cauchy's loss, so that no wild term dominates."""
    system = problem.system
    populations = np.array(problem.populations)

    def predictions_and_defects(nodes: Array, experiment: Experiment) -> tuple[Array, Array]:
        times = experiment.times
        params = problem.params(guess.u, experiment.params, data)
        z = problem.state(nodes, data)
        # A known start holds at the first node, and a species that is known to be absent is so at all of them.
        is_first = (np.arange(len(z)) == 0)[:, None]
        is_held = experiment.is_known & (is_first | is_absent(experiment.known_start))
        z = jnp.where(is_held, experiment.known_start, z)
        population_sizes = jax.lax.stop_gradient(jnp.abs(z)) + _LEAST_POPULATION * data.scales
        sizes = jnp.where(populations, population_sizes, data.scales)

        if matching:
            rates = jax.vmap(lambda t, z: system.field(z, params)(t, z))(times, z)
            ends = z[:-1] + jnp.diff(times)[:, None] * (rates[:-1] + rates[1:]) / 2
        else:
            spans = jnp.column_stack([times[:-1], times[1:]])
            ends = jax.vmap(functools.partial(_segment_end, problem, data, experiment.params, guess.u))(z[:-1], spans)

        predicted = problem.predicted(times, z, params, log=problem.loss.is_logarithmic)
        return predicted, system.shortest(ends - z[1:]) / (widths * (sizes[1:] + sizes[:-1]) / 2)

    predicted, defects = jax.vmap(predictions_and_defects)(jnp.asarray(guess.nodes), data.experiments)
    residuals = problem.loss.residuals(jnp.where(data.seen, predicted, 1), data.observed) / data.spreads
    misfit = jnp.sum(jnp.where(data.seen, jnp.log1p(residuals**2), 0))
    return misfit + penalty * jnp.sum(jnp.log1p(defects**2))


def _segment_end(
    problem: FitProblem, data: FitData, given: ParamValues, u: Array | np.ndarray, z: State, span: Array
) -> State:
    """Where the solver takes `z` in the `span` of time, in a form that reverse mode can differentiate."""
    inputs = jnp.append(u, z)
    is_forward = len(inputs) <= _MOST_TANGENTS
    adjoint = diffrax.ForwardMode() if is_forward else diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS)

    def end(inputs: Array) -> State:
        params = problem.params(inputs[: len(u)], given, data)
        states = problem.path(inputs[len(u) :], span, params, data.limits, adjoint, probed=False)
        return states[1]

    if not is_forward:
        return end(inputs)
    # Reverse mode sees only the linearisation, which has the same value and the same derivative.
    point = jax.lax.stop_gradient(inputs)
    value, jacobian = value_and_jacobian(end, point)
    return value + jacobian @ (inputs - point)


class _DescentState(NamedTuple):
    guess: Guess
    last_finite: Guess
    """The last point at which the objective and its gradient were finite."""
    value: Array
    """The objective there."""
    optimizer: optax.OptState
    step_share: Array
    """How much of the optimiser's step is taken."""


@eqx.filter_jit
def _descend(
    problem: FitProblem,
    optimizer: optax.GradientTransformation,
    matching: bool,
    data: FitData,
    widths: np.ndarray,
    penalties: np.ndarray,
    guesses: Guess,
) -> tuple[Guess, Array]:
    """Where each start is after a step for each penalty, and its objective: infinity if its first solve fails."""
    objective = functools.partial(_objective, problem, data, widths, matching)
    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: _DescentState, penalty: Array) -> tuple[_DescentState, None]:
        value, gradient = jax.value_and_grad(objective)(state.guess, penalty)
        for_line_search = {"value": value, "grad": gradient, "value_fn": lambda guess: objective(guess, penalty)}
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.guess, **for_line_search)
        moved = jax.tree.map(lambda x, change: x + state.step_share * change, state.guess, updates)
        is_finite = jnp.isfinite(value + sum(part.sum() for part in (*gradient, *moved)))

        retreated = state._replace(guess=state.last_finite, step_share=state.step_share / 2)
        advanced = _DescentState(
            guess=moved,
            last_finite=state.guess,
            value=value,
            optimizer=optimizer_state,
            step_share=jnp.minimum(_STEP_RECOVERY * state.step_share, 1),
        )
        return choose(is_finite, advanced, retreated), None

    def descend_one(guess: Guess) -> tuple[Guess, Array]:
        first = _DescentState(
            guess=guess,
            last_finite=guess,
            value=jnp.asarray(jnp.inf),
            optimizer=optimizer.init(guess),
            step_share=jnp.asarray(1.0),
        )
        last, _ = jax.lax.scan(step, first, jnp.asarray(penalties))
        return last.last_finite, last.value

    return in_safe_batches(jax.vmap(descend_one))(guesses)


@functools.cache
def _adam(rate: float, iterations: int) -> optax.GradientTransformation:
    """Cached, since another optimiser object would compile again."""
    return optax.adam(optax.cosine_decay_schedule(rate, iterations, alpha=_FINAL_RATE_SHARE), b2=_SQUARE_MEMORY)


def explored(
    problem: FitProblem,
    data: FitData,
    guesses: Guess,
    widths: np.ndarray,
    optimizer: optax.GradientTransformation | None,
    iterations: int,
    advance: Callable[[int], None],
) -> tuple[Guess, np.ndarray]:
    """Where each start ends, and its objective there.

    Args:
        problem: The fit.
        data: Only the rows that are nodes.
        guesses: The starts.
        widths: How much each state's coordinate varies, which is the unit of its defects.
        optimizer: For the second stage, or None for Adam.
        iterations: Of the second stage.
        advance: Moves a progress bar on, by one for each start in all.
    """
    rough = data.limits._replace(
        rtol=np.asarray(_SEGMENT_RTOL), atol=None, max_steps=_SEGMENT_STEPS, first_step=_SEGMENT_FIRST_STEP
    )
    data = data._replace(limits=rough)

    def stage(
        guesses: Guess, optimizer: optax.GradientTransformation, penalties: np.ndarray, *, matching: bool
    ) -> tuple[Guess, np.ndarray]:
        progress_per_start = 0.5 * start_count / len(guesses.u)

        def descend_tile(tile: Guess) -> tuple[Guess, Array]:
            result = jax.block_until_ready(_descend(problem, optimizer, matching, data, widths, penalties, tile))
            advance(round(progress_per_start * len(tile.u)))
            return result

        return in_tiles(descend_tile, guesses, _TILE, side_by_side=problem.is_explicit)

    start_count = len(guesses.u)
    penalties = np.geomspace(*_MATCHING_PENALTIES, _MATCHING_ITERATIONS)
    # A map has no rates to match, and iterating it is as cheap.
    matched, _ = stage(
        guesses, _adam(_MATCHING_RATE, _MATCHING_ITERATIONS), penalties, matching=not problem.system.is_map
    )

    representatives, group_of_start = np.unique(_representatives(matched), return_inverse=True)
    distinct = Guess(u=matched.u[representatives], nodes=matched.nodes[representatives])
    penalties = np.geomspace(*_SHOOTING_PENALTIES, iterations)
    ends = stage(distinct, optimizer or _adam(_SHOOTING_RATE, iterations), penalties, matching=False)
    return jax.tree.map(lambda part: part[group_of_start], ends)


def _representatives(guesses: Guess) -> np.ndarray:
    """For each start, the first that has come to the same place in every unknown."""
    places = np.hstack([guesses.u, guesses.nodes.reshape(len(guesses.nodes), -1)])
    representatives = np.arange(len(places))
    for cluster in clusters(places, np.arange(len(places)), _SAME_PLACE):
        representatives[cluster] = cluster[0]
    return representatives


def clusters(points: np.ndarray, order: np.ndarray, radius: float) -> Iterator[np.ndarray]:
    """Leader clustering: the first point that is left takes all the others near it.

    Args:
        points: One in each row.
        order: The indices of those to cluster, in the order in which they may lead.
        radius: How near to its leader a point must be, in every coordinate.

    Yields:
        The indices of each cluster, its leader first.
    """
    waiting = order
    while len(waiting):
        leader = waiting[0]
        others = waiting[1:]
        is_near = np.abs(points[others] - points[leader]).max(axis=1) < radius
        yield np.append(leader, others[is_near])
        waiting = others[~is_near]
