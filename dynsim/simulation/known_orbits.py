"""Going once round an orbit that an earlier call has found."""

from typing import NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.system import System
from dynsim.engine.settings import Placement, SteppedOptions
from dynsim.simulation.simulate import simulate

_CLOSURE_RTOL = 1e-4
"""The share of its extent by which an orbit may miss its start. An unstable one magnifies the solver's error."""
_CLOSURE_ATOL = 1e-8
"""The same in the states' units, for a forced orbit that stands still and so has no extent."""


@runtime_checkable
class Invariant(Protocol):
    """An equilibrium, whose period is `None`, or a closed orbit with points that are evenly spaced in time."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def points(self) -> np.ndarray: ...
    @property
    def period(self) -> float | None: ...


class OrbitStart(NamedTuple):
    """A state on a periodic orbit."""

    state: dict[str, float]
    t0: float
    """Its time from the orbit's first point."""
    period: float


def start_of_lap(model: Model, orbit: Invariant, options: SteppedOptions) -> OrbitStart:
    """A state in which no population has underflowed, and to which the model is seen to return.

    Args:
        model: The one that the orbit should belong to.
        orbit: What the user gave.
        options: The verb's. The check runs here and in memory, wherever they place the verb's own work.
    """
    system = System.of(model)
    if orbit.period is None or orbit.states != system.states:
        raise DynsimError(
            f"This is no cycle of model '{model.name}'.",
            remedy=Message("Pass one, or members and a ", option("count"), "."),
        )

    # Whole periods of a forcing count from the start.
    index = _furthest_from_underflow(system, orbit.points) if system.is_autonomous_flow else 0
    state = dict(zip(system.states, orbit.points[index], strict=True))
    t0 = index * orbit.period / len(orbit.points)

    local_options = {name: value for name, value in options.items() if name not in Placement.__annotations__}
    first, last = simulate(model, state, [t0, t0 + orbit.period], **cast(SteppedOptions, local_options)).state.values
    miss = np.linalg.norm(system.shortest(last - first))
    extent = np.linalg.norm(np.ptp(orbit.points, axis=0))
    if not miss <= _CLOSURE_RTOL * extent + _CLOSURE_ATOL:
        raise DynsimError(
            f"The orbit does not close under model '{model.name}'.",
            remedy="Pass the model and parameters that it belongs to. "
            "If it is very unstable, take its `points` as members.",
        )
    return OrbitStart(state=state, t0=t0, period=orbit.period)


def _furthest_from_underflow(system: System, points: np.ndarray) -> int:
    """The index of the point whose rarest population is largest."""
    present = np.array(system.logarithmic) & points.any(axis=0)
    return int(points.min(axis=1, where=present, initial=1).argmax())
