"""What an integration method is given, and what it gives back."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp

from dynsim.core.compiler_names import STAGE_RATE, jit_as
from dynsim.core.params import State, Time
from dynsim.core.system import Field

PROBE_FRACTIONS = (0.5, 0.2, 0.8)
"""Where a step's probes should lie: in the middle, where a cubic's error peaks, and on each side of it."""


class Point(NamedTuple):
    """A member at one time, in the coordinates that are integrated."""

    t: Time
    z: State
    slope: State
    """The rate of change there. For a map it is 0."""


class TrialStep(NamedTuple):
    """The end of a step that has yet to be judged."""

    z: State
    slope: State
    error: State
    """The estimate of the local error."""
    probes: list[tuple[float, State]]
    """Rough states inside the step, each with its fraction of the step. The most central comes first."""
    change: State | None = None
    """A flow's `z` less the state before, free of the rounding in their sum."""


class Method(ABC):
    """A one-step method. Steps are cut short and taken back, so it may remember nothing of earlier ones.

    Its only state for one member is the compensation for rounding. The defaults here are those of a flow.
    """

    error_order: float
    """The power of the step's length that the error estimate is proportional to."""

    @abstractmethod
    def attempt(self, field: Field, point: Point, h: Time, tolerance: State) -> TrialStep:
        """Take one step. If that is impossible, the result is not finite.

        Args:
            field: The equations, from `for_stages`.
            point: The start.
            h: The step's length. It may be negative or 0.
            tolerance: The error allowed in each coordinate, for a method that iterates.
        """

    def first_point(self, field: Field, t: Time, z: State) -> Point:
        """A member's start."""
        return Point(t=t, z=z, slope=field(t, z))

    def first_compensation(self, states: State) -> State | None:
        """What rounding has left out of the states so far, or `None` where that is not worth keeping."""
        return jnp.zeros_like(states) if states.dtype == jnp.float32 else None

    def for_stages(self, field: Field) -> Field:
        """The field, traced once for all stages. The `simd` engine compiles it once too."""

        @jit_as(STAGE_RATE)
        def stage_rate(t: Time, z: State) -> State:
            return field(t, z)

        return stage_rate


def compensated(before: State, trial: TrialStep, compensation: State | None) -> tuple[TrialStep, State | None]:
    """The step added up by Kahan's summation, and the next compensation. Without it, float32 loses a slow change.

    Args:
        before: The step's start.
        trial: Its end.
        compensation: What rounding has left out of the leading coordinates so far.
    """
    if compensation is None or trial.change is None:
        return trial, compensation
    size = len(compensation)
    start = before[:size]
    change = trial.change[:size] + compensation
    end = start + change
    return trial._replace(z=jnp.append(end, trial.z[size:])), change - (end - start)
