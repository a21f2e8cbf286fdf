"""The flow or map together with its derivative, evaluated on the engines."""

import copy
import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.params import State
from dynsim.core.status import Status
from dynsim.core.system import Field, System, is_present
from dynsim.core.tracing.traits import traits_of
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings
from dynsim.stability.variational.scales import lengths_along

REFINEMENT_RTOL = 1e-12


def require_float64(settings: Settings) -> None:
    if settings.precision != "float64":
        raise DynsimError("Newton's method needs float64. Leave out `precision`.")


@dataclass(frozen=True)
class Variational(Equations):
    """A state followed by one tangent vector, which is under error control too."""

    def field(self, start: State, context: Context) -> Field:
        both = self.system.tangent_field(start[: self.system.size], context.params)
        return lambda t, joint: jnp.concatenate(both(t, *jnp.split(joint, 2)))

    def tolerance(self, before: State, after: State, context: Context) -> State:
        (z0, tangent0) = jnp.split(before, 2)
        (z1, tangent1) = jnp.split(after, 2)
        scales = context.observed
        size = jnp.max(jnp.maximum(jnp.abs(tangent0), jnp.abs(tangent1)) / scales)
        # The floor lets a tangent that has decayed to nothing stop setting the step.
        return jnp.concatenate([super().tolerance(z0, z1, context), 10 * context.rtol * (size + 1e-30) * scales])


class Segments(NamedTuple):
    """Pieces of trajectory. One that could not be integrated is NaN."""

    ends: np.ndarray
    slopes: np.ndarray
    """The field at the ends."""
    matrices: np.ndarray
    """The derivative of each end by its start. A missing species counts by its size, not its logarithm."""


class Propagator:
    """Accurate trajectories and their derivatives, for one model at one set of parameters.

    `scales` holds a natural length for each coordinate. States are rows of coordinates.
    """

    def __init__(self, model: Model, settings: Settings, scales: np.ndarray) -> None:
        self.model = model
        self.system = System.of(model)
        self.scales = scales
        self.params = {name: np.asarray(value) for name, value in model.params.items()}
        settings = dataclasses.replace(settings, precision="float64")
        self.settings = settings.within_rounding(self.system, scales).with_scales(scales)
        self.origin = settings.origin_of(self.system)
        self.task = Task(
            equations=Variational(self.system),
            observer=Final(),
            settings=self.settings,
            params=self.params,
            observed=scales,
        )
        self.traits = traits_of(model)

    @classmethod
    def along(cls, model: Model, settings: Settings, z: np.ndarray, floor: np.ndarray | float = 0.0) -> "Propagator":
        """In the lengths of the orbit through the states `z`."""
        origin, scales = lengths_along(model, z, floor)
        return cls(model, settings.with_origin(origin), scales)

    @functools.cached_property
    def choice(self) -> EngineChoice:
        """The engine of the last run."""
        self.advance(np.zeros((1, self.system.size)), 0.0, 0.0)
        return self.choice

    def adjusted(self, scales: np.ndarray, max_steps: float) -> "Propagator":
        """A copy with other units, which the absolute tolerance follows, and another step budget."""
        other = copy.copy(self)
        other.scales = scales
        other.settings = dataclasses.replace(self.settings, atol=None, max_steps=max_steps).with_scales(scales)
        other.task = dataclasses.replace(self.task, settings=other.settings, observed=scales)
        return other

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The largest difference between states, in units."""
        return np.abs(self.system.shortest(first - second) / self.scales).max(axis=-1)

    def advance(self, z: np.ndarray, t0: np.ndarray | float, t1: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the trajectories from `z`, and the field there."""
        ends, slopes = self._run(z, np.zeros_like(z), t0, t1)
        return ends[:, : self.system.size], slopes[:, : self.system.size]

    def segments(self, z: np.ndarray, t0: np.ndarray | float, t1: np.ndarray | float) -> Segments:
        """The trajectories from `z`, with their derivatives."""
        ends, slopes, matrices, _ = self._columns(z, t0, t1)
        if self.traits.may_jump and not self.system.is_map:
            matrices = self._across_jumps(z, t0, t1, matrices)
        return Segments(ends, slopes, matrices)

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An autonomous flow's field and Jacobian at `z`."""
        _, slopes, _, jacobians = self._columns(z, 0.0, 0.0)
        return slopes, jacobians

    def _columns(self, z: np.ndarray, t0: np.ndarray | float, t1: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """Ends, slopes, and the derivatives of both. Each column of a derivative is a member of its own."""
        count, size = z.shape
        times = (np.repeat(np.broadcast_to(t, count), size) for t in (t0, t1))
        both = self._run(np.repeat(z, size, axis=0), np.tile(np.diag(self.scales), (count, 1)), *times)
        ends, slopes = (values.reshape(count, size, 2 * size) for values in both)
        derivatives = (values[:, :, size:].transpose(0, 2, 1) / self.scales for values in (ends, slopes))
        return ends[:, 0, :size], slopes[:, 0, :size], *derivatives

    def _across_jumps(
        self, z: np.ndarray, t0: np.ndarray | float, t1: np.ndarray | float, smooth: np.ndarray
    ) -> np.ndarray:
        """Differences of trajectories, for the legs on which they contradict the variational equations.

        Those equations miss the shift in the moment at which a discontinuous field switches.
        """
        count, size = z.shape
        # An orbit may be far smaller than the units, and a nudge must be small beside the orbit.
        spread = np.ptp(z, axis=0) / self.scales
        lengths = 1e-5 * self.scales * np.where(spread > 1e-7, np.clip(spread, 1e-3, 1), 1)
        nudges = np.concatenate([np.diag(lengths), -np.diag(lengths)])
        times = (np.repeat(np.broadcast_to(t, count), 2 * size) for t in (t0, t1))
        ends, _ = self.advance((z[:, None] + nudges).reshape(-1, size), *times)
        forward, backward = ends.reshape(count, 2, size, size).transpose(1, 0, 3, 2)
        present = is_present(z)
        differenced = np.where(present[:, None] & present[..., None], (forward - backward) / (2 * lengths), smooth)
        gap, scale = (
            np.abs(m * self.scales / self.scales[:, None]).max(axis=(1, 2)) for m in (differenced - smooth, smooth)
        )
        return np.where((gap > 1e-4 * (1 + scale))[:, None, None], differenced, smooth)

    def _run(
        self, z: np.ndarray, tangents: np.ndarray, t0: np.ndarray | float, t1: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        member = Member(
            t=np.broadcast_to(t0, len(z)), z=np.hstack([z, tangents]), params=None, own=np.broadcast_to(t1, len(z))
        )
        reports, _, self.choice = self.task.collect(member)
        finished = reports["status"][:, None] == Status.OK
        return np.where(finished, reports["z"], np.nan), np.where(finished, reports["slope"], np.nan)
