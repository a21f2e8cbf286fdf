"""The derivatives of a solution's segments by their nodes, the speed of time and the continuation parameters.

A direction is a change of the state, followed by one of the speed's logarithm and one of each parameter's value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.bifurcation.continuation.charts import RANGE_LENGTH
from dynsim.bifurcation.continuation.family import Solution
from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.engine.equations import Context
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.step import Step
from dynsim.numerics.hermite import hermite
from dynsim.stability.variational.equations import Variation, Variational
from dynsim.stability.variational.jumps import NUDGE, across_jumps
from dynsim.stability.variational.propagator import Segments

_TANGENT_FLOOR = 1e-3
"""In scales. The tangent along a parameter starts at 0, where a purely relative tolerance would allow no step."""
_TIME_ROUNDING = 1e-12
"""In the units of the durations. A time this little before a node is the node's own."""


class _SegmentState(NamedTuple):
    end: Time
    low: State
    high: State


@dataclass(frozen=True)
class _SegmentObserver(Observer):
    """Everything at the member's own end time, and the least and the greatest value of each coordinate."""

    size: int

    def start(self, point: Point, own: Time, context: Context) -> _SegmentState:
        return _SegmentState(end=own, low=point.z[: self.size], high=point.z[: self.size])

    def target(self, t: Time, observer_state: _SegmentState, context: Context) -> Time:
        return observer_state.end

    def observe(self, step: Step, observer_state: _SegmentState, context: Context) -> Observation:
        last = step.after.z[: self.size]
        peak = self._peak(step)
        later = observer_state._replace(
            low=jnp.minimum(observer_state.low, jnp.minimum(peak, last)),
            high=jnp.maximum(observer_state.high, jnp.maximum(peak, last)),
        )
        return Observation(later, done=step.landed)

    def _peak(self, step: Step) -> State:
        """Each coordinate's extremum within the step, or else its value at the end."""
        h = step.after.t - step.before.t
        first = step.before.z[: self.size]
        last = step.after.z[: self.size]
        first_slope = (h * step.before.slope)[: self.size]
        last_slope = (h * step.after.slope)[: self.size]
        path = hermite(first, last - first, first_slope, last_slope)

        # One Newton step, from the zero of the slopes' chord.
        guess = first_slope / (first_slope - last_slope)
        better = guess - path.slope(guess) / (2 * path.quadratic + 6 * guess * path.cubic)
        fraction = jnp.where((better > 0) & (better < 1), better, guess)
        return jnp.where(first_slope * last_slope < 0, path.at(fraction), last)

    def report(self, point: Point, observer_state: _SegmentState, context: Context) -> dict[str, Array]:
        return {"z": point.z, "slope": point.slope[: self.size], "low": observer_state.low, "high": observer_state.high}


@dataclass(frozen=True, eq=False)
class SolutionSegments(Segments):
    """A solution's segments, with what only continuation needs of them."""

    low: np.ndarray
    high: np.ndarray
    """The range of each coordinate along each segment."""
    by_parameters: np.ndarray
    """The derivative of each end by the parameters' coordinates."""


class _SegmentEnds(NamedTuple):
    """A row for each member, which is NaN if it could not be integrated."""

    joint: np.ndarray
    """The state, followed by its derivatives."""
    slopes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    choice: EngineChoice


def _run(
    solution: Solution,
    segments: np.ndarray,
    durations: np.ndarray,
    *,
    shifts: np.ndarray | None = None,
    first: np.ndarray | None = None,
    second: np.ndarray | None = None,
) -> _SegmentEnds:
    """Integrate from some of a solution's nodes. Each array has a row for each member.

    Args:
        solution: The orbit.
        segments: The numbers of the nodes to start from.
        durations: How long to integrate, in the units of the solution's own.
        shifts: Directions by which the members are displaced.
        first: Directions to differentiate along.
        second: Directions along which to differentiate once more.
    """
    family = solution.family
    size = family.system.size
    zeros = np.zeros((len(segments), size + 1 + len(solution.x)))
    shifts = zeros if shifts is None else shifts
    first = zeros if first is None else first

    parts = [solution.nodes[segments] + shifts[:, :size], first[:, :size]]
    variation = Variation(setting=np.append(0, family.values(solution.x)) + shifts[:, size:], first=first[:, size:])
    if second is not None:
        parts += [second[:, :size], zeros[:, :size]]
        variation = variation._replace(second=second[:, size:])

    time_unit = solution.time_unit
    begins = solution.times[segments] * (0.0 if family.system.is_autonomous_flow else time_unit)
    members = Member(t=begins, z=np.hstack(parts), own=begins + durations * time_unit, constants=variation)
    task = Task(
        equations=Variational(family.system, floor=_TANGENT_FLOOR, entries=family.entries, mixed=second is not None),
        observer=_SegmentObserver(size),
        settings=family.settings.with_scales(family.scales),
        params=family.params(solution.x),
        observed=family.scales,
    )
    reports, _, choice = task.collect(members)

    finished = reports.pop("status")[:, None] == Status.OK
    found = {name: np.where(finished, values, np.nan) for name, values in reports.items()}
    return _SegmentEnds(joint=found["z"], slopes=found["slope"], low=found["low"], high=found["high"], choice=choice)


def states_at(solution: Solution, times: np.ndarray) -> np.ndarray:
    """The states at `times`, in the units of the durations, each integrated from the node before it."""
    before = np.searchsorted(solution.times, times + _TIME_ROUNDING, side="right") - 1
    ends = _run(solution, before, np.maximum(times - solution.times[before], 0))
    return ends.joint[:, : solution.family.system.size]


def _basis(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Directions of natural length, in rows, along each coordinate, the speed and each parameter; and those lengths."""
    family = solution.family
    lengths = np.concatenate([family.scales, [1.0], family.widths / RANGE_LENGTH])
    value_derivatives = np.append(np.ones(family.system.size + 1), family.value_derivatives(solution.x))
    return np.diag(lengths * value_derivatives), lengths


def segments_of(solution: Solution) -> SolutionSegments:
    """The segments from a solution's nodes. Each column of each one's derivative is a member of its own."""
    count, size = solution.nodes.shape
    basis, lengths = _basis(solution)
    # The derivative by the speed follows from the field at the end.
    basis = np.delete(basis, size, axis=0)
    lengths = np.delete(lengths, size)

    segments = np.repeat(np.arange(count), len(basis))
    directions = np.tile(basis, (count, 1))
    ends = _run(solution, segments, solution.durations[segments], first=directions)
    columns = ends.joint[:, size:].reshape(count, len(basis), size)
    if solution.family.may_jump:
        columns = _corrected(columns, solution, segments, directions)

    derivatives = columns.transpose(0, 2, 1) / lengths
    one_each = slice(None, None, len(basis))
    return SolutionSegments(
        ends=ends.joint[one_each, :size],
        slopes=ends.slopes[one_each],
        matrices=derivatives[..., :size],
        choice=ends.choice,
        low=ends.low[one_each],
        high=ends.high[one_each],
        by_parameters=derivatives[..., size:],
    )


def _corrected(columns: np.ndarray, solution: Solution, segments: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The derivatives of the `segments` along the `directions`, with the effect of any jumps."""
    family = solution.family

    def ends_after(multiples: np.ndarray) -> np.ndarray:
        twice = np.tile(segments, 2)
        shifts = multiples.reshape(-1, 1) * np.tile(directions, (2, 1))
        return _run(solution, twice, solution.durations[twice], shifts=shifts).joint[:, : family.system.size]

    may_move = np.append(solution.present, np.ones(len(solution.x), bool))
    return across_jumps(
        columns,
        ends_after,
        nudges=np.full(len(may_move), NUDGE),
        comparable=may_move[:, None] & solution.present,
        system=family.system,
        scales=family.scales,
    )


def second_derivative(solution: Solution, nodes: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """For each segment, how its derivative along one direction changes with its node, its stretch and the parameters.

    Args:
        solution: The orbit.
        nodes: The direction's change of each node.
        stretches: Its change of each duration's logarithm.
    """
    count, size = solution.nodes.shape
    basis, lengths = _basis(solution)
    segments = np.repeat(np.arange(count), len(basis))
    first = np.column_stack([nodes, stretches, np.zeros((count, len(solution.x)))])[segments]
    ends = _run(solution, segments, solution.durations[segments], first=first, second=np.tile(basis, (count, 1)))
    return ends.joint[:, 3 * size :].reshape(count, len(basis), size).transpose(0, 2, 1) / lengths
