"""What the equations do where a state is at or near 0: whether they hold it there, and whose errors can reach it."""

import dataclasses
import math
from typing import Literal, NamedTuple

import numpy as np

from dynsim.core.batches import BLOCK
from dynsim.core.errors import warn
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.system import System
from dynsim.core.tracing.inspection import may_jump, operations, traced
from dynsim.core.tracing.probes import Probes, Span, draw_probes, may_be_probed

Purpose = Literal["attractors", "trajectories", "tangents"]
"""What a model is integrated for. Tangents and derivatives are wanted in the coordinates that the user chose."""

FOR_EVER = (0.0, math.inf)
"""The span of a run that has no set end."""

_RARE = 1e-30
"""A size, relative to the state's usual one, at which only the linear term of its rate is left."""
_FEWEST_PROBES = 16
"""For each state, however many there are. Both signs of its growth must have a chance to show."""
_MOST_TRACED = 64
"""The most states whose influences on each other are traced. Each then still gets 64 of one block's probes."""
_MOST_GROUPS = 8
"""The most distinct sets of upstream states. Each costs a sum in every step."""
_KINKS = {"max", "min", "abs", "clamp"}
"""Primitives that join pieces without a jump."""


class _BehaviourAtZero(NamedTuple):
    """A flag for each state."""

    keeps_sign: np.ndarray
    falls_through: np.ndarray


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
    if system.is_map or not system.plain.any() or not may_be_probed(model):
        return nothing
    first = _at_zero(model, starts, params, span, crossing=nothing)
    if not first.falls_through.any():
        return first.keeps_sign
    # A state that turns negative, as under a constant harvest, may let another one come back.
    second = _at_zero(model, starts, params, span, crossing=first.falls_through)
    return first.keeps_sign | second.keeps_sign


def _at_zero(model: Model, starts: np.ndarray, params: Columns, span: Span, crossing: np.ndarray) -> _BehaviourAtZero:
    """What each plain state does at 0, given that those which are `crossing` may be negative."""
    system = System.of(model)
    candidates = np.flatnonzero(system.plain)
    each = max(BLOCK // (3 * len(candidates)), _FEWEST_PROBES)
    probes = draw_probes(model, starts, params, span, each * len(candidates), crossing)

    # Every probe is tried three times: with one state at 0, rare, and rarer.
    rows = np.arange(len(probes.y))
    tested = np.repeat(candidates, each)
    rare = _RARE * np.abs(probes.y[rows, tested])
    states = np.stack([probes.y] * 3)
    states[:, rows, tested] = [0 * rare, rare, _RARE * rare]
    trials = Probes(
        times=np.tile(probes.times, 3),
        y=states.reshape(-1, system.size),
        params={name: np.concatenate([values] * 3) for name, values in probes.params.items()},
    )
    rates = trials.rates(model).reshape(states.shape)
    at_zero, when_rare, when_rarer = rates[:, rows, tested].reshape(3, len(candidates), each)

    is_held = ~(np.abs(at_zero) > 0).any(axis=1)
    # A rate like the square root of the state takes it to 0 in a finite time.
    is_linear = ~(np.abs(when_rarer) > 2 * _RARE * np.abs(when_rare)).any(axis=1)
    goes_both_ways = (when_rare > 0).any(axis=1) & (when_rare < 0).any(axis=1)
    behaviour = _BehaviourAtZero(keeps_sign=np.zeros(system.size, bool), falls_through=np.zeros(system.size, bool))
    behaviour.keeps_sign[candidates] = is_held & is_linear & goes_both_ways
    behaviour.falls_through[candidates] = (at_zero < 0).any(axis=1)
    return behaviour


def at_equilibrium(model: Model, starts: np.ndarray, params: Columns, t: float) -> np.ndarray:
    """Which of the members' starts have rates that are all exactly 0 at the time `t`."""
    rates = Probes(times=np.full(len(starts), t), y=starts, params=params).rates(model)
    return np.count_nonzero(rates, axis=1) == 0


def with_signs_kept(model: Model, kept: np.ndarray, least_starts: np.ndarray, purpose: Purpose) -> Model:
    """The model with the `kept` states as logarithms where possible, and otherwise under relative control.

    A logarithm holds a start of 0 there for good, which is right only for a missing species on its way to an
    attractor. Probes can miss one of a model's pieces, so a piecewise model is not trusted to hold a 0 at all.

    Args:
        model: The model as the user declared it.
        kept: What `sign_keeping` gives.
        least_starts: A lower bound on each state's starts.
        purpose: What it is to be integrated for.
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
    """For each state, those that can affect it. Empty if all can. The arguments are those of `sign_keeping`.

    A state that stays near 0 is allowed the rounding errors of the others. It must not be allowed those of a far
    larger one that it never reads.
    """
    system = System.of(model)
    size = system.size
    if system.is_map or size > _MOST_TRACED or system.plain.sum() < 2 or not may_be_probed(model):
        return ()

    # A NaN spreads to every rate that reads it. Where the rate is NaN anyway, that errs on the side of speed.
    each = BLOCK // size
    probes = draw_probes(model, starts, params, span, each * size)
    probes.y[np.arange(each * size), np.repeat(np.arange(size), each)] = np.nan
    reads = np.isnan(probes.rates(model)).reshape(size, each, size).any(axis=1).T

    upstream = np.linalg.matrix_power(1.0 * (reads | np.eye(size, dtype=bool)), size) > 0
    if upstream.all() or len(np.unique(upstream, axis=0)) > _MOST_GROUPS:
        return ()
    return tuple(map(tuple, upstream.tolist()))


def warn_of_held_zeros(model: Model, starts: np.ndarray, params: Columns, span: Span) -> None:
    """Warn if a declared positive state starts at 0, where dynsim holds it, although the equations would not.

    The arguments are those of `sign_keeping`, and the model may be a map.
    """
    is_zero = np.isin(model.states, model.positive) & (starts == 0)
    rows = np.flatnonzero(is_zero.any(axis=1))
    if model.per_capita or not len(rows):
        return

    probes = draw_probes(model, starts[rows], {name: values[rows] for name, values in params.items()}, span, BLOCK)
    members = rows[np.arange(BLOCK) % len(rows)]
    held = is_zero[members]
    y = probes.y if may_be_probed(model) else starts[members]
    rates = probes._replace(y=np.where(held, 0, y)).rates(model)
    moved = np.array(model.states)[(held & (np.abs(rates) > 0)).any(axis=0)]
    if len(moved):
        warn(
            f"The positive state '{moved[0]}' starts at 0, where it stays, although the model would move it.",
            "Start it above 0, or leave it out of `positive`.",
        )


def _has_pieces(model: Model) -> bool:
    jaxpr = traced(model)
    return may_jump(jaxpr, slice(None)) or bool(operations(jaxpr) & _KINKS)
