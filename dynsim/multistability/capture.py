"""The observer that stops each member as it enters a trap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.hermite import error_shape, hermite, root
from dynsim.engine.job import Observer, Sight, Step
from dynsim.engine.steppers import Point
from dynsim.multistability.traps import Trap

_ESCAPE = 1e12
"""A member that is this many natural lengths from the origin has diverged."""


class _Watch(NamedTuple):
    label: Array
    aim: Time
    """For a forced system the number of the next period; otherwise the end of a step that is being retaken."""


@dataclass(frozen=True)
class Capture(Observer):
    """The label of the trap that each member enters, or -1.

    A cycle's trap is tested at the cubic interpolant's passage through its plane. Where the interpolant's
    error leaves the answer in doubt, the step is taken again to end at the plane.
    """

    system: System
    on_faces: bool
    """Whether any trap has a ceiling."""

    def start(self, point: Point, own: None, context: Context) -> _Watch:
        aim = jnp.inf if self.system.is_autonomous_flow else 1.0
        return _Watch(jnp.asarray(-1.0), jnp.asarray(aim))

    def target(self, t: Time, watch: _Watch, context: Context) -> Time:
        return watch.aim if self.system.is_autonomous_flow else watch.aim * self.system.forcing_period(context.params)

    def observe(self, step: Step, watch: _Watch, context: Context) -> Sight:
        z, label, aim = step.after.z, jnp.asarray(-1.0), jnp.asarray(jnp.inf)
        for index, trap in context.observed["points"]:
            distance = _squared_norm(trap.shape, self.system.shortest(z - trap.centre))
            label = jnp.where((distance < 1) & self._below(z, trap), index, label)
        if context.observed["planes"]:
            label, aim = self._passages(step, label, context)
        escaped = jnp.any(jnp.where(np.array(self.system.logarithmic), z, jnp.abs(z)) > context.observed["escape"])
        keep = (aim == jnp.inf) | (label >= 0)
        if self.system.is_autonomous_flow:
            aim = jnp.where(keep & ~step.landed, watch.aim, aim)
        else:
            label, aim = jnp.where(step.landed, label, -1.0), watch.aim + step.landed
        status = jnp.where(label >= 0, Status.OK.value, Status.DIVERGED.value)
        return Sight(_Watch(label, aim), (label >= 0) | escaped, status, keep)

    def _below(self, z: State, trap: Trap) -> Array | bool:
        return jnp.all(z < trap.ceiling) if self.on_faces else True

    def _passages(self, step: Step, label: Array, context: Context) -> tuple[Array, Time]:
        """The label after the cycles' traps are tested, and the time to aim at if one is in doubt."""
        before, after = step.before, step.after
        h, change, aim = after.t - before.t, after.z - before.z, jnp.asarray(jnp.inf)
        path = hermite(-change, change, h * before.slope, h * after.slope)
        misfit = jnp.zeros_like(change)
        for middle, probe in step.probes[:1]:
            misfit = jnp.abs(probe - after.z - path.at(middle)) * (2 / error_shape(middle))
        for index, trap in context.observed["planes"]:
            offset = self.system.shortest(after.z - trap.centre)
            end = jnp.sum(trap.normal * offset)
            rise, first, last = (jnp.sum(trap.normal * v) for v in (change, h * before.slope, h * after.slope))
            passes = (end >= 0) & (end < rise) & self._below(after.z, trap)
            fraction = root(hermite(end - rise, rise, first, last), 2)
            squared = _squared_norm(trap.shape, offset + path.at(fraction))
            doubt = error_shape(fraction) * jnp.sum(jnp.linalg.norm(trap.shape, axis=0) * misfit)
            label = jnp.where(passes & (doubt < 1) & (squared < jnp.square(1 - doubt)), index, label)
            unsure = passes & (doubt > 0.2) & (squared < jnp.square(1 + doubt))
            aim = jnp.where(unsure, before.t + fraction * h, aim)
        return label, aim

    def report(self, point: Point, watch: _Watch, context: Context) -> dict[str, Array]:
        return {"label": watch.label}


def _squared_norm(shape: Array, offset: State) -> Array:
    return jnp.sum(jnp.square(jnp.sum(shape * offset, axis=1)))


def capture_for(system: System, traps: Sequence[Trap], units: np.ndarray) -> tuple[Capture, PyTree]:
    """The observer for `traps`, and what it is to be given. A trap's label is its position."""
    points = [(index, trap) for index, trap in enumerate(traps) if trap.normal is None]
    planes = [(index, trap) for index, trap in enumerate(traps) if trap.normal is not None]
    escape = np.where(system.logarithmic, 230.0, np.where(np.array(system.turns) > 0, np.inf, _ESCAPE * units))
    observer = Capture(system, on_faces=any(np.isfinite(trap.ceiling).any() for trap in traps))
    return observer, {"points": _padded(points), "planes": _padded(planes), "escape": escape}


def _padded(traps: list[tuple[int, Trap]]) -> list[tuple[int, Trap]]:
    """Repeats bring the number of traps to one of a few sizes, each of which is compiled once."""
    size = 2 if len(traps) <= 2 else -(-len(traps) // 4) * 4
    return traps + traps[-1:] * (size - len(traps))
