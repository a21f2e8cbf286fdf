"""The flow or map together with its derivative, evaluated on the engines."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
from dynsim.core.model import Model
from dynsim.core.state_space import is_present
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.core.tracing.traits import Traits, traits_of
from dynsim.engine.job import Member
from dynsim.engine.observers import Final
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.settings import Settings
from dynsim.stability.variational.equations import Variational
from dynsim.stability.variational.jumps import NUDGE, across_jumps
from dynsim.stability.variational.scales import lengths_along

Times = np.ndarray | float
"""One for each row of states, or one for all."""

REFINEMENT_RTOL = 1e-12
"""The default wherever Newton's method refines an orbit, whose accuracy is at best that of its trajectories."""
_TANGENT_FLOOR = 1e-30
"""In scales. Tiny multipliers keep their digits, yet a tangent that has decayed to nothing stops setting the step."""
_LEAST_SPREAD = 1e-7
"""In scales. States that spread less along a coordinate stand still in it, and say nothing about the orbit's size."""
_LEAST_NUDGE_SHARE = 1e-3
"""The most that a small orbit shortens a nudge, lest the solver's error swamp the differences."""


def require_float64(settings: Settings) -> None:
    if settings.precision != "float64":
        raise DynsimError("Newton's method needs float64.", remedy="Leave out " + option("precision") + ".")


@dataclass(frozen=True, eq=False)
class Segments:
    """Pieces of trajectory, with a row for each. One that could not be integrated is NaN."""

    ends: np.ndarray
    slopes: np.ndarray
    """The field at the ends."""
    matrices: np.ndarray
    """The derivative of each end by its start. A missing species counts by its size, not its logarithm."""
    choice: EngineChoice
    """The engine that integrated them."""


class _Ends(NamedTuple):
    """Where trajectories end. The last axis of each array holds the state, and then a tangent."""

    values: np.ndarray
    slopes: np.ndarray
    choice: EngineChoice


class Propagator:
    """Accurate trajectories and their derivatives, for one model at one set of parameters.

    States are rows of coordinates.

    Args:
        model: The model, with its parameters.
        settings: The solver's. The precision is always float64.
        scales: A natural length for each coordinate.
        parent: One for the same model that has made the checks of the model and of `rtol`, which are then left out.
    """

    def __init__(
        self, model: Model, settings: Settings, scales: np.ndarray, *, parent: "Propagator | None" = None
    ) -> None:
        self.model = model
        self.system: System = System.of(model) if parent is None else parent.system
        self.traits: Traits = traits_of(model) if parent is None else parent.traits
        self.scales = scales
        self.params = {name: np.asarray(value) for name, value in model.params.items()}
        self.origin = settings.origin_of(self.system)

        settings = dataclasses.replace(settings, precision="float64")
        if parent is None:
            settings = settings.within_rounding(self.system, scales)
        self.settings = settings.with_scales(scales)
        self.task = Task(
            equations=Variational(self.system, floor=_TANGENT_FLOOR),
            observer=Final(),
            settings=self.settings,
            params=self.params,
            observed=scales,
        )

    @classmethod
    def along(cls, model: Model, settings: Settings, z: np.ndarray, floor: np.ndarray | float = 0.0) -> "Propagator":
        """In the lengths of the orbit through the states `z`, none of them below the `floor`."""
        lengths = lengths_along(model, z, floor)
        return cls(model, settings.with_origin(lengths.origin), lengths.scales)

    @functools.cached_property
    def choice(self) -> EngineChoice:
        """The engine that runs a few trajectories."""
        zeros = np.zeros((1, self.system.size))
        return self._run(zeros, zeros, 0.0, 0.0).choice

    def adjusted(self, scales: np.ndarray, max_steps: float) -> "Propagator":
        """One with other scales, which the absolute tolerance follows, and another step budget."""
        settings = dataclasses.replace(self.settings, atol=None, max_steps=max_steps)
        return Propagator(self.model, settings, scales, parent=self)

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The largest difference of coordinates, in scales."""
        return np.abs(self.system.shortest(first - second) / self.scales).max(axis=-1)

    def in_scales(self, matrices: np.ndarray) -> np.ndarray:
        """Derivatives of states by states, with both measured in the scales."""
        return matrices * self.scales / self.scales[:, None]

    def advance(self, z: np.ndarray, t0: Times, t1: Times) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the trajectories from `z`, and the field there."""
        size = self.system.size
        ends = self._run(z, np.zeros_like(z), t0, t1)
        return ends.values[:, :size], ends.slopes[:, :size]

    def field_at(self, z: np.ndarray, t: Times = 0.0) -> np.ndarray:
        """The field at the states `z`."""
        _, slopes = self.advance(z, t, t)
        return slopes

    def segments(self, z: np.ndarray, t0: Times, t1: Times) -> Segments:
        """The trajectories from `z`, with their derivatives."""
        size = self.system.size
        ends = self._run_along_axes(z, t0, t1)
        columns = ends.values[:, :, size:]
        if self.traits.may_jump and not self.system.is_map:
            columns = self._corrected(columns, z, t0, t1)
        return Segments(
            ends=ends.values[:, 0, :size],
            slopes=ends.slopes[:, 0, :size],
            matrices=columns.transpose(0, 2, 1) / self.scales,
            choice=ends.choice,
        )

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An autonomous flow's field and Jacobian at `z`."""
        size = self.system.size
        slopes = self._run_along_axes(z, 0.0, 0.0).slopes
        return slopes[:, 0, :size], slopes[:, :, size:].transpose(0, 2, 1) / self.scales

    def _run_along_axes(self, z: np.ndarray, t0: Times, t1: Times) -> _Ends:
        """The ends by start and axis. The tangent along each axis, one scale long, is a member of its own."""
        count, size = z.shape
        starts = np.repeat(np.arange(count), size)
        tangents = np.tile(np.diag(self.scales), (count, 1))
        ends = self._run(z[starts], tangents, np.broadcast_to(t0, count)[starts], np.broadcast_to(t1, count)[starts])
        shape = (count, size, 2 * size)
        return ends._replace(values=ends.values.reshape(shape), slopes=ends.slopes.reshape(shape))

    def _corrected(self, columns: np.ndarray, z: np.ndarray, t0: Times, t1: Times) -> np.ndarray:
        """The derivatives along the axes, with the effect of any jumps."""

        def ends_after(multiples: np.ndarray) -> np.ndarray:
            starts = z[:, None] + multiples[..., None] * np.diag(self.scales)
            begins = np.broadcast_to(np.reshape(t0, (-1, 1)), multiples.shape)
            finishes = np.broadcast_to(np.reshape(t1, (-1, 1)), multiples.shape)
            ends, _ = self.advance(starts.reshape(-1, self.system.size), begins.ravel(), finishes.ravel())
            return ends

        # An orbit may be far smaller than the scales, and a nudge must be small beside the orbit.
        spread = np.ptp(z, axis=0) / self.scales
        nudges = NUDGE * np.where(spread > _LEAST_SPREAD, np.clip(spread, _LEAST_NUDGE_SHARE, 1), 1)
        present = is_present(z)
        comparable = present[:, None] & present[..., None]
        return across_jumps(
            columns, ends_after, nudges=nudges, comparable=comparable, system=self.system, scales=self.scales
        )

    def _run(self, z: np.ndarray, tangents: np.ndarray, t0: Times, t1: Times) -> _Ends:
        members = Member(t=np.broadcast_to(t0, len(z)), z=np.hstack([z, tangents]), own=np.broadcast_to(t1, len(z)))
        reports, _, choice = self.task.collect(members)
        finished = reports["status"][:, None] == Status.OK
        return _Ends(
            values=np.where(finished, reports["z"], np.nan),
            slopes=np.where(finished, reports["slope"], np.nan),
            choice=choice,
        )
