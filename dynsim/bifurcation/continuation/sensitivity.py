"""The derivatives of a model, and of pieces of its trajectories, by the state, the knobs and the speed of time.

A `setting` is the logarithm of that speed followed by the knobs' values. A direction is a change of the state
followed by a change of the setting.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.bifurcation.continuation.family import Solution
from dynsim.core.entries import ParameterEntry
from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import Field, ParamValues, System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Member, Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.selection import EngineChoice
from dynsim.engine.step import Step
from dynsim.numerics.hermite import hermite

Linearised = Callable[[Time, State, Array, State, Array], tuple[State, State]]


def linearised(system: System, entries: tuple[ParameterEntry, ...], params: ParamValues, start: State) -> Linearised:
    """The field at (t, z, setting), and its derivative along a change of z and one of the setting.

    Time runs as it does for `params`, so a change of the forcing period is a change of speed.
    """

    def tuned(setting: Array) -> tuple[ParamValues, Array | float]:
        changed = dict(params)
        for (name, place), value in zip(entries, setting[1:], strict=True):
            changed[name] = changed[name].at[place].set(value) if place else value
        if system.is_map:
            return changed, 1.0
        ratio = 1.0 if system.period is None else system.forcing_period(changed) / system.forcing_period(params)
        return changed, jnp.exp(setting[0]) * ratio

    def evaluate(t: Time, z: State, setting: Array, tangent: State, turn: Array) -> tuple[State, State]:
        def field(setting: Array) -> State:
            changed, speed = tuned(setting)
            return speed * system.field(start, changed)(speed * t, z)

        changed, speed = tuned(setting)
        value, change = system.tangent_field(start, changed)(speed * t, z, tangent)
        return speed * value, speed * change + jax.jvp(field, (setting,), (turn,))[1]

    return evaluate


@dataclass(frozen=True)
class _Sensitivity(Equations):
    """A state and a tangent; if `mixed`, then also the derivatives of both along a second direction."""

    entries: tuple[ParameterEntry, ...]
    mixed: bool

    def field(self, start: State, context: Context) -> Field:
        both = linearised(self.system, self.entries, context.params, start[: self.system.size])
        setting, turn, *second = context.constants

        def evaluate(t: Time, joint: State) -> State:
            def first(pair: State, setting: Array) -> State:
                return jnp.concatenate(both(t, pair[: self.system.size], setting, pair[self.system.size :], turn))

            if not self.mixed:
                return first(joint, setting)
            pair, change = jnp.split(joint, 2)
            return jnp.concatenate(jax.jvp(first, (pair, setting), (change, *second)))

        return evaluate

    def tolerance(self, before: State, after: State, context: Context) -> State:
        size = self.system.size
        scales = context.observed
        lengths = jnp.max(jnp.maximum(jnp.abs(before), jnp.abs(after))[size:].reshape(-1, size) / scales, axis=1)
        # Second derivatives only steer Newton's method, and need less accuracy.
        slack = np.array([10.0, 1e3, 1e3][: len(lengths)]) * context.rtol * (lengths + 1e-3)
        return jnp.append(super().tolerance(before[:size], after[:size], context), slack[:, None] * scales)


@dataclass(frozen=True)
class _SegmentObserver(Observer):
    """Everything at the member's own end time, and the least and the greatest value of each coordinate."""

    size: int

    def start(self, point: Point, own: Time, context: Context) -> tuple[Time, State, State]:
        return own, point.z[: self.size], point.z[: self.size]

    def target(self, t: Time, observer_state: tuple[Time, State, State], context: Context) -> Time:
        return observer_state[0]

    def observe(self, step: Step, observer_state: tuple[Time, State, State], context: Context) -> Observation:
        h = step.after.t - step.before.t
        (end, low, high) = observer_state
        z0, rise0, z1, rise1 = (values[: self.size] for point in step[:2] for values in (point.z, h * point.slope))
        path = hermite(z0, z1 - z0, rise0, rise1)
        turns = rise0 * rise1 < 0
        guess = rise0 / (rise0 - rise1)
        better = guess - path.slope(guess) / (2 * path.quadratic + 6 * guess * path.cubic)
        peak = jnp.where(turns, path.at(jnp.where((better > 0) & (better < 1), better, guess)), z1)
        low = jnp.minimum(low, jnp.minimum(peak, z1))
        high = jnp.maximum(high, jnp.maximum(peak, z1))
        return Observation((end, low, high), done=step.landed)

    def report(self, point: Point, observer_state: tuple[Time, State, State], context: Context) -> dict[str, Array]:
        return {"z": point.z, "slope": point.slope[: self.size], "low": observer_state[1], "high": observer_state[2]}


class Pieces(NamedTuple):
    """A solution's segments. One that could not be integrated is NaN."""

    ends: np.ndarray
    slopes: np.ndarray
    """The field at the ends."""
    low: np.ndarray
    high: np.ndarray
    matrices: np.ndarray
    """The derivative of each end by its node. A missing species counts by its size."""
    by_parameters: np.ndarray
    choice: EngineChoice


def _run(
    solution: Solution, segments: np.ndarray, lengths: np.ndarray, *directions: np.ndarray
) -> tuple[dict[str, np.ndarray], EngineChoice]:
    """Integrate from the nodes `segments` for `lengths`. The first of the `directions` displaces the member."""
    family = solution.family
    size = solution.family.system.size
    shift, *tangents = directions
    setting = np.append(0, family.values(solution.x)) + shift[:, size:]
    parts = [solution.nodes[segments] + shift[:, :size], *(tangent[:, :size] for tangent in tangents)]
    joint = np.hstack(parts + [np.zeros_like(parts[0])] * (len(tangents) - 1))
    clock = solution.clock
    begin = solution.times[segments] * (0.0 if family.system.is_autonomous_flow else clock)
    constants = (setting, *(tangent[:, size:] for tangent in tangents))
    equations = _Sensitivity(family.system, family.entries, len(tangents) > 1)
    settings = family.settings.with_scales(family.scales)
    task = Task(
        equations=equations,
        observer=_SegmentObserver(size),
        settings=settings,
        params=family.params(solution.x),
        observed=family.scales,
    )
    reports, _, choice = task.collect(
        Member(t=begin, z=joint, params=None, own=begin + lengths * clock, constants=constants)
    )
    finished = reports.pop("status")[:, None] == Status.OK
    return {name: np.where(finished, values, np.nan) for name, values in reports.items()}, choice


def states_at(solution: Solution, times: np.ndarray) -> np.ndarray:
    """The states at `times`, in the units of the durations, each integrated from the node before it."""
    before = np.searchsorted(solution.times, times + 1e-12, side="right") - 1
    size = solution.family.system.size
    still = np.zeros((len(times), size + 1 + len(solution.x)))
    return _run(solution, before, np.maximum(times - solution.times[before], 0), still, still)[0]["z"][:, :size]


def _basis(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Directions of natural length, in rows, along each coordinate, the speed and each knob; and those lengths."""
    family = solution.family
    lengths = np.concatenate([family.scales, [1.0], family.widths / 5])
    return np.diag(lengths * np.append(np.ones(family.system.size + 1), family.gearing(solution.x))), lengths


def pieces(solution: Solution) -> Pieces:
    """Each column of each segment's derivative is a member of its own."""
    count, size = solution.nodes.shape
    basis, lengths = (np.delete(values, size, axis=0) for values in _basis(solution))
    segments = np.repeat(np.arange(count), len(basis))
    directions = np.tile(basis, (count, 1))
    reports, choice = _run(solution, segments, solution.durations[segments], 0 * directions, directions)
    joint, slopes, low, high = (reports[name].reshape(count, len(basis), -1) for name in ("z", "slope", "low", "high"))
    columns = joint[..., size:]
    if solution.family.may_jump:
        columns = _across_jumps(solution, segments, directions, columns)
    columns = columns.transpose(0, 2, 1) / lengths
    return Pieces(
        choice=choice,
        ends=joint[:, 0, :size],
        slopes=slopes[:, 0],
        low=low[:, 0],
        high=high[:, 0],
        matrices=columns[..., :size],
        by_parameters=columns[..., size:],
    )


def _across_jumps(solution: Solution, segments: np.ndarray, directions: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Differences of trajectories where they contradict the variational equations, which miss a switch's shift."""
    (count, size) = solution.nodes.shape
    scales = solution.family.scales
    nudge = 1e-5
    twice = np.tile(segments, 2)
    shifts = nudge * np.vstack([directions, -directions])
    ends = _run(solution, twice, solution.durations[twice], shifts, 0 * shifts)[0]["z"][:, :size]
    forward, backward = ends.reshape(2, count, -1, size)
    moved = np.append(solution.present, np.ones(len(solution.x), bool))[:, None] & solution.present
    differenced = np.where(moved, solution.family.system.shortest(forward - backward) / (2 * nudge), smooth)
    gap, scale = (np.abs(values / scales).max(axis=2, keepdims=True) for values in (differenced - smooth, smooth))
    return np.where(gap > 1e-4 * (1 + scale), differenced, smooth)


def second_derivative(solution: Solution, nodes: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """For each segment, how its derivative along (node, stretch) changes with the node, the stretch and the knobs."""
    (count, size) = solution.nodes.shape
    (basis, lengths) = _basis(solution)
    segments = np.repeat(np.arange(count), len(basis))
    second = np.tile(basis, (count, 1))
    first = np.column_stack([nodes, stretches, np.zeros((count, len(solution.x)))])[segments]
    joint = _run(solution, segments, solution.durations[segments], 0 * first, first, second)[0]["z"]
    return joint[:, 3 * size :].reshape(count, len(basis), size).transpose(0, 2, 1) / lengths
