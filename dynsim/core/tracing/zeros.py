"""What the equations do where a state is exactly 0: whether they hold it there, and so keep it from changing sign."""

import dataclasses
import functools
import math
from typing import Literal

import numpy as np

from dynsim.core.batches import BLOCK, Batched, batched, in_blocks
from dynsim.core.errors import warn
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.system import System
from dynsim.core.tracing.inspection import may_jump, operations, traced

Span = tuple[float, float]
"""The first and the last time of a run."""
Purpose = Literal["attractors", "trajectories", "tangents"]
"""What a model is integrated for. Tangents and derivatives are wanted in the coordinates that the user chose."""
FOR_EVER = (0.0, math.inf)
_RARE = 1e-30
"""A size, relative to the state's usual one, at which only the linear term of its rate is left."""
_FEWEST_PROBES = 16
_MOST_TRACED, _MOST_GROUPS = 64, 8


def sign_keeping(model: Model, starts: np.ndarray, params: Columns, span: Span) -> np.ndarray:
    """Which undeclared states cannot cross 0, and can both fall towards it and come back.

    An absolute tolerance lets such a state through 0 while it is tiny, and it then grows on the wrong side. One that
    only ever falls, or only ever rises, takes no harm from that.

    Args:
        model: A flow. A map has no solver, and so no such errors.
        starts: Some members' starts, in rows.
        params: Those members' own parameters.
        span: The times over which they run.
    """
    system = System.of(model)
    nothing = np.zeros(system.size, bool)
    if system.is_map or not system.plain.any() or not _may_be_probed(model):
        return nothing
    kept, crossing = _at_zero(model, starts, params, span, nothing)
    # A state that turns negative, as under a constant harvest, may let another one come back.
    return kept | _at_zero(model, starts, params, span, crossing)[0] if crossing.any() else kept


def _at_zero(
    model: Model, starts: np.ndarray, params: Columns, span: Span, crossing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which states keep their sign and which fall through 0, given that those which are `crossing` do."""
    system = System.of(model)
    (found, falls) = np.zeros((2, system.size), bool)
    candidates = np.flatnonzero(system.plain)
    each = max(BLOCK // (3 * len(candidates)), _FEWEST_PROBES)
    times, y, own = _probes(model, starts, params, span, each * len(candidates), crossing)
    rows = np.arange(len(y))
    tested = np.repeat(candidates, each)
    rare = _RARE * np.abs(y[rows, tested])
    trials = np.stack([y, y, y])
    trials[:, rows, tested] = [0 * rare, rare, _RARE * rare]
    own = {name: np.concatenate([values] * 3) for name, values in own.items()}
    rates = _rates(model, np.tile(times, 3), trials.reshape(-1, system.size), own).reshape(trials.shape)
    at_zero, when_rare, when_rarer = rates[:, rows, tested].reshape(3, len(candidates), each)
    holds = ~(np.abs(at_zero) > 0).any(axis=1)
    # A rate like the square root of the state takes it to 0 in a finite time.
    is_linear = ~(np.abs(when_rarer) > 2 * _RARE * np.abs(when_rare)).any(axis=1)
    found[candidates] = holds & is_linear & (when_rare > 0).any(axis=1) & (when_rare < 0).any(axis=1)
    falls[candidates] = (at_zero < 0).any(axis=1)
    return found, falls


def at_rest(model: Model, starts: np.ndarray, params: Columns, t: float) -> np.ndarray:
    """Which starts have rates that are all exactly 0."""
    return np.count_nonzero(_rates(model, np.full(len(starts), t), starts, params), axis=1) == 0


def with_signs_kept(model: Model, kept: np.ndarray, least_starts: np.ndarray, purpose: Purpose) -> Model:
    """The model with the `kept` states as logarithms where possible, and otherwise under relative control.

    A logarithm holds a start of 0 there for good, which is right only for a missing species on its way to an
    attractor. Probes can miss one of a model's pieces, so a piecewise model is not trusted to hold a 0 at all.
    """
    if _has_pieces(model):
        kept = kept & (least_starts != 0)
    allowed = {"attractors": least_starts >= 0, "trajectories": least_starts > 0, "tangents": False}[purpose]
    as_logarithms = kept & allowed & (not model.per_capita)
    names = np.array(model.states)
    return dataclasses.replace(
        model,
        inferred_positive=tuple(names[as_logarithms].tolist()),
        relative=tuple(names[kept & ~as_logarithms].tolist()),
    )


def upstream_of(model: Model, starts: np.ndarray, params: Columns, span: Span) -> tuple[tuple[bool, ...], ...]:
    """For each state, those that can affect it. Empty if all can.

    A state that stays near 0 is allowed the rounding errors of the others. It must not be allowed those of a far
    larger one that it never reads.
    """
    system = System.of(model)
    if system.is_map or system.size > _MOST_TRACED or system.plain.sum() < 2 or not _may_be_probed(model):
        return ()
    each = BLOCK // system.size
    times, y, own = _probes(model, starts, params, span, each * system.size)
    y[np.arange(len(y)), np.repeat(np.arange(system.size), each)] = np.nan
    # A NaN spreads to every rate that reads it. Where the rate is NaN anyway, that errs on the side of speed.
    reads = np.isnan(_rates(model, times, y, own)).reshape(system.size, each, system.size).any(axis=1).T
    upstream = np.linalg.matrix_power(1.0 * (reads | np.eye(system.size, dtype=bool)), system.size) > 0
    if upstream.all() or len(np.unique(upstream, axis=0)) > _MOST_GROUPS:
        return ()
    return tuple(map(tuple, upstream.tolist()))


def warn_of_held_zeros(model: Model, starts: np.ndarray, params: Columns, span: Span) -> None:
    """Warn if a declared positive state starts at 0, where dynsim holds it, although the equations would not."""
    zero = np.isin(model.states, model.positive) & (starts == 0)
    rows = np.flatnonzero(zero.any(axis=1))
    if model.per_capita or not len(rows):
        return
    own = {name: values[rows] for name, values in params.items()}
    times, y, own = _probes(model, starts[rows], own, span, BLOCK)
    members = np.arange(BLOCK) % len(rows)
    held = zero[rows][members]
    y = y if _may_be_probed(model) else starts[rows][members]
    moves = held & (np.abs(_rates(model, times, np.where(held, 0, y), own)) > 0)
    for name in np.array(model.states)[moves.any(axis=0)][:1]:
        warn(
            f"The positive state '{name}' starts at 0, where it stays, although the model would move it. "
            "Start it above 0, or leave it out of `positive`."
        )


def _has_pieces(model: Model) -> bool:
    jaxpr = traced(model)
    return may_jump(jaxpr, slice(None)) or bool(operations(jaxpr) & {"max", "min", "abs", "clamp"})


def _may_be_probed(model: Model) -> bool:
    """A function that iterates, calls back or checks its input may hang or raise at states that no member visits."""
    return not any(name in ("while", "linear_solve") or "callback" in name for name in operations(traced(model)))


def _probes(
    model: Model, starts: np.ndarray, params: Columns, span: Span, count: int, crossing: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray, Columns]:
    """Times, states and parameters that the members might pass through. Probe i belongs to member i, cyclically."""
    generator = np.random.default_rng(0)
    members = np.arange(count) % len(starts)
    boxes = np.array([np.abs(model.box.get(name, 0.0)).max() for name in model.states])
    sizes = np.maximum(np.abs(starts).max(axis=0), boxes)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    decades = generator.uniform(-3, 3, (count, len(sizes))) * generator.uniform(0, 1, (count, 1))
    y = np.where(starts[members] == 0, sizes, starts[members]) * 10**decades
    # Populations are never tried below 0. Any other state may go there.
    may_flip = ~np.isin(model.states, model.positive) & ((starts <= 0).any(axis=0) | (starts < 0).any() | crossing)
    y = np.where(may_flip & (generator.random(y.shape) < 0.25), -y, y)
    first, last = span
    delays = (
        generator.uniform(0, 1, count) * (last - first)
        if math.isfinite(last)
        else 10 ** generator.uniform(-3, 4, count)
    )
    delays[::8] = 0
    times = first + (np.floor(delays) if model.is_map else delays)
    return times, y, {name: values[members] for name, values in params.items()}


def _rates(model: Model, times: np.ndarray, y: np.ndarray, params: Columns) -> np.ndarray:
    shared = {name: np.asarray(value) for name, value in model.params.items() if name not in params}
    return in_blocks(compiled_function(System.of(model)), {" ": times, "": y} | params, shared, len(y))


@functools.lru_cache(maxsize=32)
def compiled_function(system: System) -> Batched:
    """The state goes by the name "" and the time by " ", which no parameter has."""
    return batched(lambda values: system.call(values[" "], values[""], values))
