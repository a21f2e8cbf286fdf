"""Taking many starts towards the data under optax, by multiple shooting.

The state at every row is an unknown. The objective is the nodes' misfit to the data plus a growing penalty on the
gaps between the model's pieces, so that being out of phase with an oscillation is no false minimum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from dynsim.core.mending.factorisations import in_safe_batches
from dynsim.core.params import State
from dynsim.core.system import ParamValues, is_absent
from dynsim.engine.job import choose
from dynsim.fitting.problem import FitData, FitProblem
from dynsim.fitting.tiles import in_tiles

DEFAULT_ITERATIONS = 100
_MATCHING_ITERATIONS, _TILE, _MOST_NODES, _SEGMENT_STEPS, _MOST_TANGENTS = 1500, 16, 96, 64, 24
_SAME_PLACE = 0.02
"""Less than one step of the default optimiser."""


class Guess(NamedTuple):
    u: np.ndarray
    nodes: np.ndarray
    """Along (experiment, row, state)."""


def node_rows(data: FitData) -> np.ndarray:
    """The rows that become nodes: the first ones, thinned for as long as neighbours stay much alike."""
    (experiments, length) = data.times.shape
    values = np.where(data.seen, data.observed, np.nan)
    most = max(_MOST_NODES // experiments, 12)
    stride = 1

    def unlikeness(lag: int) -> float:
        squares = np.square(values[:, lag:] - values[:, :-lag])
        changes = np.nansum(squares, axis=(0, 1)) / np.maximum(np.isfinite(squares).sum(axis=(0, 1)), 1)
        return float(np.max(changes / (2 * np.nanvar(values, axis=(0, 1)) + 1e-300)))

    while stride * most < length and unlikeness(stride + 1 + stride // 4) < unlikeness(1) + 0.2:
        stride += 1 + stride // 4
    return np.arange(0, length, stride)[:most]


def _objective(
    problem: FitProblem, data: FitData, widths: np.ndarray, matching: bool, guess: Guess, weight: Array
) -> Array:
    """With `matching`, the trapezoidal rule stands in for the solver. That is crude, but cannot fail or turn stiff."""
    system = problem.system
    populations = np.array(problem.populations)

    def one(nodes: Array, times: Array, own: ParamValues, known: State, is_known: Array) -> tuple[Array, Array]:
        params = problem.params(guess.u, own, data)
        z = problem.state(nodes, data)
        z = jnp.where(is_known & ((np.arange(len(z)) == 0)[:, None] | is_absent(known)), known, z)
        sizes = jnp.where(populations, jax.lax.stop_gradient(jnp.abs(z)) + 1e-6 * data.units, data.units)
        if matching:
            rates = jax.vmap(lambda t, z: system.field(z, params)(t, z))(times, z)
            ends = z[:-1] + jnp.diff(times)[:, None] * (rates[:-1] + rates[1:]) / 2
        else:
            spans = jnp.column_stack([times[:-1], times[1:]])
            ends = jax.vmap(lambda z, span: _segment(problem, data, own, span, guess.u, z))(z[:-1], spans)
        predicted = jax.vmap(lambda t, z: problem.predicted(t, z, params, log=problem.loss.is_logarithmic))(times, z)
        return predicted, system.shortest(ends - z[1:]) / (widths * (sizes[1:] + sizes[:-1]) / 2)

    rows: PyTree = guess.nodes, data.times, data.params, data.known, data.is_known
    predicted, gaps = jax.vmap(one)(*rows)
    misses = problem.loss.residuals(jnp.where(data.seen, predicted, 1), data.observed) / data.spreads
    return jnp.sum(jnp.where(data.seen, jnp.log1p(misses**2), 0)) + weight * jnp.sum(jnp.log1p(gaps**2))


def _segment(
    problem: FitProblem, data: FitData, own: ParamValues, span: Array, u: Array | np.ndarray, z: State
) -> State:
    """The end of one piece. With few unknowns, forward derivatives compile several times sooner than reverse ones."""
    inputs = jnp.append(u, z)
    is_forward = len(inputs) <= _MOST_TANGENTS
    adjoint = diffrax.ForwardMode() if is_forward else diffrax.RecursiveCheckpointAdjoint(checkpoints=8)

    def end(inputs: Array) -> State:
        params = problem.params(inputs[: len(u)], own, data)
        return problem.path(inputs[len(u) :], span, params, data.limits, adjoint, probed=False)[1]

    if not is_forward:
        return end(inputs)
    fixed = jax.lax.stop_gradient(inputs)
    slopes, value = jax.jacfwd(lambda inputs: (end(inputs),) * 2, has_aux=True)(fixed)
    return value + slopes @ (inputs - fixed)


class _Descent(NamedTuple):
    guess: Guess
    good: Guess
    """The last point at which the objective and its gradient were finite."""
    value: Array
    state: optax.OptState
    caution: Array


@eqx.filter_jit
def _descend(
    problem: FitProblem,
    optimizer: optax.GradientTransformation,
    matching: bool,
    data: FitData,
    widths: np.ndarray,
    weights: np.ndarray,
    guesses: Guess,
) -> tuple[Guess, Array]:
    """One step for each of the penalty's `weights`. A start whose first solve fails has the value infinity."""
    objective = functools.partial(_objective, problem, data, widths, matching)
    optimizer = optax.with_extra_args_support(optimizer)

    def step(now: _Descent, weight: Array) -> tuple[_Descent, None]:
        value, gradient = jax.value_and_grad(objective)(now.guess, weight)
        extras = {"value": value, "grad": gradient, "value_fn": lambda guess: objective(guess, weight)}
        updates, state = optimizer.update(gradient, now.state, now.guess, **extras)
        moved = jax.tree.map(lambda x, change: x + now.caution * change, now.guess, updates)
        is_finite = jnp.isfinite(value + sum(part.sum() for part in (*gradient, *moved)))
        back = now._replace(guess=now.good, caution=now.caution / 2)
        return choose(
            is_finite,
            _Descent(guess=moved, good=now.guess, value=value, state=state, caution=jnp.minimum(1.2 * now.caution, 1)),
            back,
        ), None

    def run(guess: Guess) -> tuple[Guess, Array]:
        first = _Descent(
            guess=guess, good=guess, value=jnp.asarray(jnp.inf), state=optimizer.init(guess), caution=jnp.asarray(1.0)
        )
        last = jax.lax.scan(step, first, jnp.asarray(weights))[0]
        return last.good, last.value

    return in_safe_batches(jax.vmap(run))(guesses)


@functools.cache
def _adam(rate: float, iterations: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, iterations, alpha=0.02), b2=0.98)


def explored(
    problem: FitProblem,
    data: FitData,
    guesses: Guess,
    widths: np.ndarray,
    optimizer: optax.GradientTransformation | None,
    iterations: int,
    advance: Callable[[int], None],
) -> tuple[Guess, np.ndarray]:
    """Where each start ends, and its objective there. `data` has the nodes' rows, and `widths` the states' spreads."""
    rough = data.limits._replace(rtol=np.asarray(1e-3), atol=None, max_steps=_SEGMENT_STEPS, first_step=0.5)
    data = data._replace(limits=rough)
    is_map = problem.system.is_map

    def stage(
        guesses: Guess, method: optax.GradientTransformation, matching: bool, weights: np.ndarray, share: float
    ) -> tuple[Guess, np.ndarray]:
        def run(tile: Guess) -> tuple[Guess, Array]:
            result = jax.block_until_ready(_descend(problem, method, matching, data, widths, weights, tile))
            advance(round(share * len(tile.u)))
            return result

        return in_tiles(run, guesses, _TILE, side_by_side=problem.is_explicit)

    weights = np.geomspace(0.1, 3, _MATCHING_ITERATIONS)
    matched = stage(guesses, _adam(0.1, len(weights)), not is_map, weights, 0.5)[0]
    leaders, owners = np.unique(_leaders(matched), return_inverse=True)
    distinct = Guess(*(part[leaders] for part in matched))
    share = 0.5 * len(owners) / len(leaders)
    ends = stage(distinct, optimizer or _adam(0.03, iterations), False, np.geomspace(3, 10, iterations), share)
    return jax.tree.map(lambda part: part[owners], ends)


def _leaders(guesses: Guess) -> np.ndarray:
    """For each start, the first that has come to the same place in every unknown. Those go on as one."""
    places = np.hstack([guesses.u, guesses.nodes.reshape(len(guesses.nodes), -1)])
    leaders = waiting = np.arange(len(places))
    while len(waiting):
        first = waiting[0]
        waiting = waiting[1:].copy()
        is_near = np.abs(places[waiting] - places[first]).max(axis=1) < _SAME_PLACE
        leaders[waiting[is_near]] = first
        waiting = waiting[~is_near]
    return leaders
