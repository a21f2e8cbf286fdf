"""A natural length and an origin for each coordinate, from the model's box, the starts, or else a short run."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.batches import in_blocks
from dynsim.core.members import Columns
from dynsim.core.model import Model
from dynsim.core.params import Time
from dynsim.core.system import System, is_absent, is_offset
from dynsim.core.tracing.zeros import compiled_function
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.stability.variational.derivatives import derivatives
from dynsim.stability.variational.frames import Metric

_PILOT_STEPS = 96


_PILOTS = 16
_NEGLIGIBLE = 1e-9
"""A size below this share of what the other states would drive it to, or of its own value, is rounding noise."""
_NUDGE, _LINEAR = 0.1, 1e-6
_SOME_TIME = 1.0
"""A forcing often vanishes at t = 0."""
_FINEST = 1e-6
"""The least unit of an offset state, as a share of its value. That leaves ten digits for Newton's method."""
_FAR_OFFSET = 1024
"""An orbit that lies so many of its widths from 0 is measured from its own middle."""


class Lengths(NamedTuple):
    """For each coordinate, what it is measured from and in."""

    origin: np.ndarray
    scales: np.ndarray


@dataclass(frozen=True)
class _RangeObserver(Observer):
    """The range of each coordinate, up to the member's own end time."""

    def start(self, point: Point, own: Time, context: Context) -> tuple[Time, Array, Array]:
        return own, point.z, point.z

    def target(self, t: Time, observer_state: tuple[Time, Array, Array], context: Context) -> Time:
        return observer_state[0]

    def observe(self, step: Step, observer_state: tuple[Time, Array, Array], context: Context) -> Observation:
        end, low, high = observer_state
        return Observation((end, jnp.minimum(low, step.after.z), jnp.maximum(high, step.after.z)), done=step.landed)

    def report(self, point: Point, observer_state: tuple[Time, Array, Array], context: Context) -> dict[str, Array]:
        return {"low": observer_state[1], "high": observer_state[2]}


def _pilot_ranges(
    system: System, settings: Settings, params: Columns, members: Member, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    pilot = Task(
        equations=Equations(system),
        observer=_RangeObserver(),
        settings=replace(settings, max_steps=_PILOT_STEPS, dt=None),
        params=params,
    )
    reports = pilot.collect(members._replace(own=ends))[0]
    return reports["low"].astype(float), reports["high"].astype(float)


def lengths_of_starts(model: Model, settings: Settings, params: Columns, members: Member) -> Lengths:
    """For a sample of an ensemble, and the model's box. `params` are those that the members share.

    A state's unit is the size of its values, or their width if they lie far from 0. Where the starts leave that open,
    as when a state is the same in all of them, a short run shows how far it moves.
    """
    system = System.of(model)
    z = np.asarray(members.z)
    box = np.array([model.box.get(name, (np.nan, np.nan)) for name in model.states]).T
    low = np.fmin(z.min(axis=0), box[0])
    high = np.fmax(z.max(axis=0), box[1])
    sizes = np.maximum(np.abs(low), np.abs(high))
    widths = high - low
    may_shift = system.plain & ~np.array(system.relative)
    is_open = system.plain & np.isnan(box[0]) & (is_offset(low, high) | (sizes == 0))
    if is_open.any():
        pilots = jax.tree.map(lambda values: values[:_PILOTS], members)
        precise = replace(settings, atol=None, precision="float64")
        lowest, highest = _pilot_ranges(system, precise, params, pilots, np.full(len(pilots.t), FOREVER))
        # A pilot that runs away would otherwise give its scale to all.
        travels = np.quantile(highest - lowest, 0.25, axis=0, method="higher")
        if system.is_map:
            travels = np.minimum(travels, 1e6 * system.scales(sizes))
        widths = np.where(is_open, np.maximum(widths, travels), widths)
        sizes = np.where(is_open & (sizes == 0), travels, sizes)
    shifted = may_shift & is_offset(sizes - widths, sizes) & (widths > _NEGLIGIBLE * sizes)
    scales = np.where(shifted, np.maximum(widths, _FINEST * sizes), sizes)
    own = {name: values[:_PILOTS] for name, values in (members.params or {}).items()}
    scales = _without_noise(system, params, own, z[:_PILOTS], scales, ~np.isnan(box[0]), _NEGLIGIBLE)
    return Lengths(np.where(shifted, (low + high) / 2, 0), scales)


def lengths_along(model: Model, z: np.ndarray, floor: np.ndarray | float = 0.0, share: float = _NEGLIGIBLE) -> Lengths:
    """For states along one orbit, or near it, in rows. No unit is below the `floor`, which may be NaN.

    A state below the `share` of the size that its coupling to the others suggests gets that size.
    """
    system = System.of(model)
    z = z[np.isfinite(z).all(axis=1)]
    origin = np.array(system.origin)
    low = z.min(axis=0)
    high = z.max(axis=0)
    values = np.maximum(np.abs(low), np.abs(high))
    widths = high - low
    shifted = system.plain & (origin == 0) & (_FAR_OFFSET * widths < values) & (widths > _NEGLIGIBLE * values)
    # Near a map's fixed point, the states' spread is only that of a guess.
    shifted &= system.is_autonomous_flow
    sizes = np.where(shifted, np.maximum(16 * widths, _FINEST * values), np.abs(z - origin).max(axis=0))
    sizes = np.fmax(np.where(origin != 0, np.maximum(sizes, box_widths(model) / 4), sizes), floor)
    params = {name: np.asarray(value) for name, value in model.params.items()}
    scales = _without_noise(
        system, params, {}, z[:: -(-len(z) // _PILOTS)], sizes, (origin != 0) | (np.asarray(floor) > 0), share
    )
    return Lengths(np.where(shifted, (low + high) / 2, origin), scales)


def _without_noise(
    system: System, shared: Columns, own: Columns, z: np.ndarray, sizes: np.ndarray, trusted: np.ndarray, share: float
) -> np.ndarray:
    """Units from `sizes`. A state that is all but 0 takes its size from its coupling to the others.

    That is the size to which they could drive it, or else the one at which it would move them. Comparing sizes alone
    would take a state in small units for noise.

    Args:
        system: The equations.
        shared: The parameters that all rows of `z` have.
        own: Those that differ between the rows.
        z: The states at which the coupling is measured.
        sizes: One for each state, or a row of them for each row of `z`.
        trusted: The states whose sizes stand as they are.
        share: A state is all but 0 below this share of the size that its coupling suggests.
    """
    scales = np.atleast_2d(np.where(system.plain, sizes, system.scales(sizes))).copy()
    suspects = system.plain & ~trusted & (scales < share * scales.max(axis=1, keepdims=True))
    if not len(rows := np.flatnonzero(suspects.any(axis=1))):
        return system.scales(sizes, trusted=True)
    chosen = rows if sizes.ndim > 1 else slice(None)
    y = system.to_values(z[chosen])
    own = {name: values[chosen] for name, values in own.items()}
    rates, jacobians = derivatives(system, _SOME_TIME, y, shared, own, per_capita=np.zeros(1, bool))
    # States whose equations are linear in them alone, with nothing that drives them, have no size of their own.
    terms = jacobians * np.where(suspects[rows], y, 0)[:, None]
    is_linear = np.abs(rates - terms.sum(axis=2)) <= _LINEAR * np.abs(terms).sum(axis=2)
    is_leftover = (is_linear | ~suspects[rows]).all(axis=1 if sizes.ndim > 1 else None)
    scales[rows] = np.where(np.reshape(is_leftover, (-1, 1)) & suspects[rows], 0, scales[rows])
    nudges = _NUDGE * np.where(system.logarithmic, y, scales[rows])
    couplings = np.fmax(np.abs(jacobians), np.abs(_differences(system, shared, own, y, nudges)))
    couplings = np.nan_to_num(couplings, posinf=0)
    if sizes.ndim == 1:
        couplings = couplings.max(axis=0, keepdims=True)
        y = y.max(axis=0, keepdims=True)
    paces = np.maximum(np.abs(np.linalg.eigvals(couplings)).max(axis=1), float(system.is_map))
    couplings *= (1 - np.eye(system.size)) / np.where(paces > 0, paces, 1)[:, None, None]
    found = np.where(system.logarithmic, y, scales[rows])
    suspects = suspects[rows]
    for _ in range(suspects.sum(axis=1).max()):
        driven = np.einsum("mij,mj->mi", couplings, found)
        effects = (couplings / np.where(suspects | (found == 0), np.inf, found)[..., None]).max(axis=1)
        natural = np.where(driven > 0, driven, 1 / np.where(effects > 0, effects, np.inf))
        is_noise = suspects & (found < share * natural)
        if not is_noise.any():
            break
        found = np.where(is_noise, natural, found)
        suspects = suspects & ~is_noise
    scales[rows] = found
    return system.scales(scales.reshape(sizes.shape), trusted=True)


def _differences(system: System, shared: Columns, own: Columns, y: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    """Jacobians from finite `nudges`, which show a coupling whose derivative happens to vanish."""
    count, size = y.shape
    states = (y[:, None] + np.eye(size + 1, size) * nudges[:, None]).reshape(-1, size)
    own = {name: np.repeat(values, size + 1, axis=0) for name, values in own.items()}
    rates = in_blocks(
        compiled_function(system), {"": states, " ": np.full(len(states), _SOME_TIME)} | own, shared, len(states)
    )
    rates = rates.reshape(count, size + 1, size)
    return (rates[:, :-1] - rates[:, -1:]).transpose(0, 2, 1) / np.where(nudges > 0, nudges, np.inf)[:, None]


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
    """The members' metrics, for runs to the times `ends`. No member's depends on another."""
    system = System.of(model)
    widths = box_widths(model)
    z = np.asarray(members.z)
    sizes = np.nan_to_num(widths) / 2
    if (system.plain & np.isnan(widths)).any():
        ranges = _pilot_ranges(system, settings, params, members, ends)
        reached = np.abs(np.array(ranges) - settings.origin_of(system)).max(axis=0)
        # A member that runs away would otherwise take its scale from its flight.
        reached = np.minimum(reached, 1e6 * system.scales(np.abs(z))) if system.is_map else reached
        sizes = np.where(np.isnan(widths), reached, sizes)
        sizes = _without_noise(system, params, members.params or {}, z, sizes, ~np.isnan(widths), _NEGLIGIBLE)
    scales = np.broadcast_to(system.scales(sizes, trusted=True), z.shape)
    if not any(system.logarithmic):
        return Metric(scales, np.broadcast_to(0.0, z.shape))
    sized = is_absent(z) | by_size
    return Metric(np.where(sized, np.nan_to_num(widths, nan=1.0), scales), sized)
