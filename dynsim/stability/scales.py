"""A natural length for each coordinate of each member, from the model's box or else from a short run."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.model import Model
from dynsim.core.params import Time
from dynsim.core.system import ABSENT, System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observer, Sight, Step
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.steppers import Point
from dynsim.stability.frames import Metric

_PILOT_STEPS = 48


@dataclass(frozen=True)
class _Extent(Observer):
    """The largest size of each coordinate, up to the member's own end time."""

    def start(self, point: Point, own: Time, context: Context) -> tuple[Time, Array]:
        return own, jnp.abs(point.z)

    def target(self, t: Time, watch: tuple[Time, Array], context: Context) -> Time:
        return watch[0]

    def observe(self, step: Step, watch: tuple[Time, Array], context: Context) -> Sight:
        return Sight((watch[0], jnp.maximum(watch[1], jnp.abs(step.after.z))), done=step.landed)

    def report(self, point: Point, watch: tuple[Time, Array], context: Context) -> dict[str, Array]:
        return {"sizes": watch[1]}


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
    system, widths, z = System.of(model), box_widths(model), np.asarray(members.z)
    sizes = np.nan_to_num(widths) / 2
    if (system.plain & np.isnan(widths)).any():
        pilot = Task(Equations(system), _Extent(), replace(settings, max_steps=_PILOT_STEPS, dt=None), params)
        reached = pilot.collect(members._replace(own=ends))[0]["sizes"]
        # A member that runs away would otherwise take its scale from its flight.
        reached = np.minimum(reached, 1e6 * system.units(np.abs(z))) if system.is_map else reached
        sizes = np.where(np.isnan(widths), reached, sizes)
    units = np.broadcast_to(system.units(sizes), z.shape)
    if not model.positive:
        return Metric(units, np.broadcast_to(0.0, z.shape))
    sized = (z <= ABSENT / 2) | by_size
    return Metric(np.where(sized, np.nan_to_num(widths, nan=1.0), units), sized)
