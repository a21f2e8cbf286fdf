"""Going once round an orbit that an earlier call has found."""

from typing import Protocol, runtime_checkable

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.system import System
from dynsim.engine.settings import SteppedOptions
from dynsim.simulation.simulate import simulate


@runtime_checkable
class Invariant(Protocol):
    """An equilibrium, whose period is `None`, or a closed orbit with points that are evenly spaced in time."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def points(self) -> np.ndarray: ...
    @property
    def period(self) -> float | None: ...


def start_of_lap(model: Model, orbit: Invariant, options: SteppedOptions) -> tuple[dict[str, float], float, float]:
    """A state in which no population has underflowed, its time, and the period after which it is seen to return."""
    system = System.of(model)
    if orbit.period is None or orbit.states != system.states:
        raise DynsimError(f"This is no cycle of model '{model.name}'. Pass one, or members and a `count`.")
    present = np.array(system.logarithmic) & orbit.points.any(axis=0)
    index = int(orbit.points.min(axis=1, where=present, initial=1).argmax())
    index *= system.is_autonomous_flow  # whole periods of a forcing count from the start
    start = dict(zip(system.states, orbit.points[index], strict=True))
    t0 = index * orbit.period / len(orbit.points)
    own = {name: value for name, value in options.items() if name not in ("store", "client", "chunk_size")}
    first, last = simulate(model, start, [t0, t0 + orbit.period], **own).state.values  # type: ignore[arg-type]
    if not np.linalg.norm(system.shortest(last - first)) <= 1e-4 * np.linalg.norm(np.ptp(orbit.points, axis=0)) + 1e-8:
        raise DynsimError(
            f"The orbit does not close under model '{model.name}'. Pass the model and parameters that it belongs to. "
            "If it is very unstable, take its `points` as members."
        )
    return start, t0, orbit.period
