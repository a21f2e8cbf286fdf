"""A natural length and an origin for each coordinate, from the model's box, the starts, or else a short run."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.params import Time
from dynsim.core.state_space import is_absent, is_offset
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.stability.variational.coupling import scales_without_noise
from dynsim.stability.variational.frames import Metric

_PILOT_STEPS = 96
"""A short run, which need only show a state's order of magnitude."""
_PILOTS = 16
"""The most members that make such a run, or states at which a coupling is measured."""
_TYPICAL_QUANTILE = 0.25
"""Of the pilots' ranges. A pilot that runs away would otherwise give its scale to all."""
_MOST_MAP_GROWTH = 1e6
"""The most by which a short run raises a map's scales. A member that runs away would take them from its flight."""
_NEGLIGIBLE = 1e-9
"""A size below this share of what the other states would drive it to, or of its own value, is rounding noise."""
_FINEST = 1e-6
"""The least scale of an offset state, as a share of its value. That leaves ten digits for Newton's method."""
_FAR_OFFSET = 1024
"""An orbit that lies so many of its widths from 0 is measured from its own middle."""
_OFFSET_WIDTHS = 16
"""Its scale is then so many of its widths, as is that of the farthest range which does not count as offset."""
_BOX_SCALES = 4
"""A box that lies far from 0 is at most so many scales wide."""


class Lengths(NamedTuple):
    """For each coordinate, what it is measured from and in."""

    origin: np.ndarray
    scales: np.ndarray


class _RangeState(NamedTuple):
    end: Time
    low: Array
    high: Array


@dataclass(frozen=True)
class _RangeObserver(Observer):
    """The range of each coordinate, up to the member's own end time."""

    def start(self, point: Point, own: Time, context: Context) -> _RangeState:
        return _RangeState(end=own, low=point.z, high=point.z)

    def target(self, t: Time, observer_state: _RangeState, context: Context) -> Time:
        return observer_state.end

    def observe(self, step: Step, observer_state: _RangeState, context: Context) -> Observation:
        low = jnp.minimum(observer_state.low, step.after.z)
        high = jnp.maximum(observer_state.high, step.after.z)
        return Observation(observer_state._replace(low=low, high=high), done=step.landed)

    def report(self, point: Point, observer_state: _RangeState, context: Context) -> dict[str, Array]:
        return {"low": observer_state.low, "high": observer_state.high}


def _pilot_ranges(
    system: System, settings: Settings, params: Columns, members: Member, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's least and greatest coordinates in a short run, which stops at the times `ends` if not before."""
    pilot = Task(
        equations=Equations(system),
        observer=_RangeObserver(),
        settings=replace(settings, max_steps=_PILOT_STEPS, dt=None),
        params=params,
    )
    reports, _, _ = pilot.collect(members._replace(own=ends))
    return reports["low"].astype(float), reports["high"].astype(float)


def lengths_of_starts(model: Model, settings: Settings, params: Columns, members: Member) -> Lengths:
    """The lengths for an ensemble, and the model's box.

    A state's scale is the size of its values, or their width if they lie far from 0. Where the starts leave that open,
    as when a state is the same in all of them, a short run shows how far it moves.

    Args:
        model: The model.
        settings: The solver's, for that run.
        params: The parameters that the members share.
        members: A sample of the ensemble.
    """
    system = System.of(model)
    z = np.asarray(members.z)
    box_low, box_high = np.array([model.box.get(name, (np.nan, np.nan)) for name in model.states]).T
    is_boxed = ~np.isnan(box_low)
    low = np.fmin(z.min(axis=0), box_low)
    high = np.fmax(z.max(axis=0), box_high)
    sizes = np.maximum(np.abs(low), np.abs(high))
    widths = high - low

    is_open = system.plain & ~is_boxed & (is_offset(low, high) | (sizes == 0))
    if is_open.any():
        travels = _typical_travels(system, settings, params, members, sizes)
        widths = np.where(is_open, np.maximum(widths, travels), widths)
        sizes = np.where(is_open & (sizes == 0), travels, sizes)

    may_shift = system.plain & ~np.array(system.relative)
    shifted = may_shift & is_offset(sizes - widths, sizes) & (widths > _NEGLIGIBLE * sizes)
    sizes = np.where(shifted, np.maximum(widths, _FINEST * sizes), sizes)
    own = {name: values[:_PILOTS] for name, values in (members.params or {}).items()}
    scales = scales_without_noise(
        system, sizes, z[:_PILOTS], shared=params, own=own, trusted=is_boxed, share=_NEGLIGIBLE
    )
    return Lengths(origin=np.where(shifted, (low + high) / 2, 0), scales=scales)


def _typical_travels(
    system: System, settings: Settings, params: Columns, members: Member, sizes: np.ndarray
) -> np.ndarray:
    """How far each coordinate moves in a short run of the first few members, whose starts have these `sizes`."""
    pilots = jax.tree.map(lambda values: values[:_PILOTS], members)
    precise = replace(settings, atol=None, precision="float64")
    low, high = _pilot_ranges(system, precise, params, pilots, np.full(len(pilots.t), FOREVER))
    travels = np.quantile(high - low, _TYPICAL_QUANTILE, axis=0, method="higher")
    return np.minimum(travels, _MOST_MAP_GROWTH * system.scales(sizes)) if system.is_map else travels


def lengths_along(model: Model, z: np.ndarray, floor: np.ndarray | float = 0.0, share: float = _NEGLIGIBLE) -> Lengths:
    """The lengths for one orbit.

    Args:
        model: The model.
        z: States along the orbit, or near it, in rows.
        floor: No scale is below this. It may be NaN.
        share: A state below this share of the size that its coupling to the others suggests gets that size.
    """
    system = System.of(model)
    z = z[np.isfinite(z).all(axis=1)]
    origin = np.array(system.origin)
    low = z.min(axis=0)
    high = z.max(axis=0)
    values = np.maximum(np.abs(low), np.abs(high))
    widths = high - low

    has_far_box = origin != 0
    lies_far = (_FAR_OFFSET * widths < values) & (widths > _NEGLIGIBLE * values)
    # Near a map's fixed point, the states' spread is only that of a guess.
    shifted = system.plain & ~has_far_box & lies_far & system.is_autonomous_flow
    sizes = np.where(shifted, np.maximum(_OFFSET_WIDTHS * widths, _FINEST * values), np.abs(z - origin).max(axis=0))
    sizes = np.where(has_far_box, np.maximum(sizes, box_widths(model) / _BOX_SCALES), sizes)
    sizes = np.fmax(sizes, floor)

    params = {name: np.asarray(value) for name, value in model.params.items()}
    some_states = z[:: math.ceil(len(z) / _PILOTS)]
    trusted = has_far_box | (np.asarray(floor) > 0)
    scales = scales_without_noise(system, sizes, some_states, shared=params, own={}, trusted=trusted, share=share)
    return Lengths(origin=np.where(shifted, (low + high) / 2, origin), scales=scales)


def box_widths(model: Model) -> np.ndarray:
    """The width of the box along each state, and NaN where it has none."""
    return np.array([np.ptp(model.box.get(name, np.nan)) for name in model.states])


def metrics(
    model: Model,
    settings: Settings,
    params: dict[str, np.ndarray],
    members: Member,
    ends: np.ndarray,
    by_size: np.ndarray | bool = False,
) -> Metric:
    """How the members' tangents are measured. No member's metric depends on another.

    Args:
        model: The model.
        settings: The solver's, for a short run where the box gives no scale.
        params: The parameters that the members share.
        members: The starts.
        ends: The times to which they are to be run.
        by_size: The positive states whose tangents are sizes even where they are present.
    """
    system = System.of(model)
    z = np.asarray(members.z)
    widths = box_widths(model)
    is_boxed = ~np.isnan(widths)
    sizes = np.nan_to_num(widths) / 2
    if (system.plain & ~is_boxed).any():
        ranges = _pilot_ranges(system, settings, params, members, ends)
        reached = np.abs(np.array(ranges) - settings.origin_of(system)).max(axis=0)
        if system.is_map:
            reached = np.minimum(reached, _MOST_MAP_GROWTH * system.scales(np.abs(z)))
        sizes = np.where(is_boxed, sizes, reached)
        own = members.params or {}
        sizes = scales_without_noise(system, sizes, z, shared=params, own=own, trusted=is_boxed, share=_NEGLIGIBLE)

    scales = np.broadcast_to(system.scales(sizes, trusted=True), z.shape)
    if not any(system.logarithmic):
        return Metric(scales=scales, by_size=np.broadcast_to(0.0, z.shape))
    sized = is_absent(z) | by_size
    return Metric(scales=np.where(sized, np.nan_to_num(widths, nan=1.0), scales), by_size=sized)
