"""Trying a model's function at random times and states that its members might pass through."""

import math
from typing import NamedTuple

import numpy as np

from dynsim.core.batches import STATE_KEY, TIME_KEY, compiled_function, in_blocks
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.system import System
from dynsim.core.tracing.inspection import operations, traced

Span = tuple[float, float]
"""The first and the last time of a run."""

_STATE_DECADES = 3
"""A probe's states are within so many powers of ten of its member's start, and mostly much nearer."""
_FLIPPED_SHARE = 0.25
"""The share of probes in which a state that may change sign has the opposite one. The rest keep the start's."""
_TIME_DECADES = (-3, 4)
"""A run without an end gives no unit of time, so its probes are delayed by these powers of ten."""
_AT_FIRST_TIME = 8
"""One probe in so many has the run's first time exactly, which every member meets and no random time would."""


class Probes(NamedTuple):
    """Arguments for a model's function, in rows."""

    times: np.ndarray
    y: np.ndarray
    params: Columns
    """Those that differ between the rows."""

    def rates(self, model: Model) -> np.ndarray:
        """The function's result in each row."""
        own = {TIME_KEY: self.times, STATE_KEY: self.y} | self.params
        shared = {name: np.asarray(value) for name, value in model.params.items() if name not in self.params}
        return in_blocks(compiled_function(System.of(model)), own, shared, len(self.y))


def may_be_probed(model: Model) -> bool:
    """A function that iterates, calls back or checks its input may hang or raise at states that no member visits."""
    return not any(name in ("while", "linear_solve") or "callback" in name for name in operations(traced(model)))


def draw_probes(
    model: Model, starts: np.ndarray, params: Columns, span: Span, count: int, crossing: np.ndarray | bool = False
) -> Probes:
    """Probes around some members, always the same. Probe i belongs to member i, cyclically.

    Args:
        model: Their model.
        starts: Their starts, in rows.
        params: Their own parameters.
        span: The times over which they run.
        count: The number of probes.
        crossing: Which states are known to fall through 0.
    """
    generator = np.random.default_rng(0)
    members = np.arange(count) % len(starts)
    box_sizes = np.array([np.abs(model.box.get(name, 0.0)).max() for name in model.states])
    sizes = np.maximum(np.abs(starts).max(axis=0), box_sizes)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    decades = generator.uniform(-_STATE_DECADES, _STATE_DECADES, (count, len(sizes)))
    decades *= generator.uniform(0, 1, (count, 1))
    y = np.where(starts[members] == 0, sizes, starts[members]) * 10**decades

    # Populations are never tried below 0. Any other state may go there.
    may_be_negative = (starts <= 0).any(axis=0) | (starts < 0).any() | crossing
    may_flip = ~np.isin(model.states, model.positive) & may_be_negative
    y = np.where(may_flip & (generator.random(y.shape) < _FLIPPED_SHARE), -y, y)

    first, last = span
    if math.isfinite(last):
        delays = generator.uniform(0, 1, count) * (last - first)
    else:
        delays = 10 ** generator.uniform(*_TIME_DECADES, count)
    delays[::_AT_FIRST_TIME] = 0
    if model.is_map:
        delays = np.floor(delays)
    return Probes(times=first + delays, y=y, params={name: values[members] for name, values in params.items()})
