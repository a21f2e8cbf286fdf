"""The observer that stops each member as it enters a trap."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.method import Point
from dynsim.engine.step import Step
from dynsim.multistability.finding.traps import Trap
from dynsim.numerics.hermite import error_shape


class _CaptureState(NamedTuple):
    label: Array
    aim: Time
    """For a forced system the number of the next period; otherwise the end of a step that is being retaken."""
    tally: "_Tally | None"


class _Tally(NamedTuple):
    """The last beacon that a member was in, its attractor, and the visits in a row to that attractor's beacons."""

    beacon: Array
    owner: Array
    visits: Array


@dataclass(frozen=True)
class Capture(Observer):
    """The label of the trap that each member enters, or -1.

    A cycle's trap is tested at the cubic interpolant's passage through its plane. Where the interpolant's
    error leaves the answer in doubt, the step is taken again to end at the plane.

    A torus or a chaotic attractor has several traps, its beacons, and takes a member that keeps passing from
    one of them to another.
    """

    system: System
    on_faces: bool
    """Whether any trap has a ceiling."""

    def start(self, point: Point, own: None, context: Context) -> _CaptureState:
        aim = jnp.inf if self.system.is_autonomous_flow else 1.0
        none = jnp.asarray(-1.0)
        return _CaptureState(
            label=none,
            aim=jnp.asarray(aim),
            tally=_Tally(beacon=none, owner=none, visits=none) if context.observed["beacons"] else None,
        )

    def target(self, t: Time, observer_state: _CaptureState, context: Context) -> Time:
        return (
            observer_state.aim
            if self.system.is_autonomous_flow
            else observer_state.aim * self.system.forcing_period(context.params)
        )

    def observe(self, step: Step, observer_state: _CaptureState, context: Context) -> Observation:
        until = context.observed["until"]
        z = step.after.z
        label = jnp.asarray(-1.0)
        aim = jnp.asarray(jnp.inf)
        context = context._replace(observed=jax.tree.map(lambda values: values.astype(z.dtype), context.observed))
        if tally := observer_state.tally:
            tally = self._counted(step, tally, *context.observed["beacons"])
            label = jnp.where(tally.visits >= context.observed["visits"], tally.owner, label)
        if context.observed["points"]:
            labels, traps = context.observed["points"]
            caught = jnp.max(jnp.where(self._inside(z, traps), labels, -1.0))
            label = jnp.where(caught >= 0, caught, label) if tally else caught
        if context.observed["planes"]:
            labels, traps = context.observed["planes"]
            passes, (index, trap) = self._nearest_passage(step, labels, traps, context.observed["weights"])
            inside, unsure, time = self._passage(step, trap)
            label = jnp.where(passes & inside, index, label)
            aim = jnp.where(passes & unsure, time, aim)
        escaped = self.system.has_escaped(z, context.origin, context.observed["escape"])
        keep = (aim == jnp.inf) | (label >= 0)
        if self.system.is_autonomous_flow:
            aim = jnp.where(keep & ~step.landed, observer_state.aim, aim)
        else:
            label = jnp.where(step.landed, label, -1.0)
            aim = observer_state.aim + step.landed
        status = jnp.where(
            label >= 0, Status.OK.value, jnp.where(escaped, Status.DIVERGED.value, Status.UNDECIDED.value)
        )
        return Observation(
            observer_state=_CaptureState(label, aim, tally),
            done=(label >= 0) | escaped | (step.after.t > until),
            status=status,
            keep=keep,
        )

    def _counted(self, step: Step, tally: _Tally, labels: Array, traps: Trap) -> _Tally:
        inside = self._inside(step.after.z, traps) & (step.landed | self.system.is_autonomous_flow)
        beacon, owner = (jnp.max(jnp.where(inside, values, -1.0)) for values in (np.arange(len(labels)), labels))
        visits = jnp.where(owner == tally.owner, tally.visits + (beacon != tally.beacon), 1.0)
        return jax.tree.map(functools.partial(jnp.where, beacon >= 0), _Tally(beacon, owner, visits), tally)

    def _inside(self, z: State, traps: Trap) -> Array:
        return (_squared_norms(traps.shape, self.system.shortest(z - traps.centre)) < 1) & self._below(z, traps)

    def _below(self, z: State, traps: Trap) -> Array | bool:
        return jnp.all(z < traps.ceiling, axis=1) if self.on_faces else True

    def _nearest_passage(
        self, step: Step, labels: Array, traps: Trap, weights: State
    ) -> tuple[Array, tuple[Array, Trap]]:
        """Whether the step passes any trap's plane, and the label and trap whose centre its chord passes nearest."""
        assert traps.normal is not None
        change = step.after.z - step.before.z
        offsets = self.system.shortest(step.after.z - traps.centre)
        end = jnp.sum(traps.normal * offsets, axis=1)
        rise = jnp.sum(traps.normal * change, axis=1)
        passes = (end >= 0) & (end < rise) & self._below(step.after.z, traps)
        misses = jnp.where(traps.ceiling < jnp.inf, 0, weights) * (offsets - (end / rise)[:, None] * change)
        nearest = jnp.argmin(jnp.where(passes, jnp.sum(jnp.square(misses), axis=1), jnp.inf))
        pick = functools.partial(
            jax.lax.dynamic_index_in_dim, index=nearest, keepdims=False, allow_negative_indices=False
        )
        return jnp.any(passes), jax.tree.map(pick, (labels, traps))

    def _passage(self, step: Step, trap: Trap) -> tuple[Array, Array, Time]:
        """Whether the step surely passes through a cycle's trap, whether it may, and when."""
        assert trap.normal is not None
        offset = self.system.shortest(step.after.z - trap.centre)
        crossing = step.plane_crossing(offset, jnp.asarray(trap.normal), iterations=2)
        fraction = crossing.fraction
        middle, probe = step.probes[0]
        misfit = jnp.abs(probe - step.after.z - crossing.path.at(middle)) * (2 / error_shape(middle))
        (squared,) = _squared_norms(trap.shape[None], crossing.offset[None])
        doubt = error_shape(fraction) * jnp.sum(jnp.abs(jnp.triu(trap.shape)) * misfit)
        inside = (doubt < 1) & (squared < jnp.square(1 - doubt))
        return inside, (doubt > 0.2) & (squared < jnp.square(1 + doubt)), step.before.t + fraction * step.length

    def report(self, point: Point, observer_state: _CaptureState, context: Context) -> dict[str, Array]:
        return {"label": observer_state.label, "t": point.t, "z": point.z}


def _squared_norms(shapes: np.ndarray | Array, offsets: Array) -> Array:
    """|shape · offset|² for each trap, skipping the zeros of the triangular shapes."""
    rows = [jnp.sum(shapes[:, i, i:] * offsets[:, i:], axis=1) for i in range(offsets.shape[1])]
    return jnp.sum(jnp.square(jnp.stack(rows)), axis=0)


def capture_for(
    system: System, traps: Sequence[list[Trap]], scales: np.ndarray, escape: np.ndarray, visits: int, until: float
) -> tuple[Capture, PyTree]:
    """The observer for each attractor's `traps`, and what it is to be given. A label is a position among them.

    A member has diverged beyond the sizes `escape`, and is given up at the time `until`.
    """
    kinds: dict[str, list[tuple[int, Trap]]] = {"points": [], "planes": [], "beacons": []}
    for index, own in enumerate(traps):
        for trap in own:
            kinds["beacons" if len(own) > 1 else "points" if trap.normal is None else "planes"].append((index, trap))
    observer = Capture(system, on_faces=any(np.isfinite(trap.ceiling).any() for own in traps for trap in own))
    stacked = {kind: _stacked(pairs) for kind, pairs in kinds.items()}
    return observer, stacked | {
        "escape": escape,
        "weights": 1 / scales,
        "visits": visits,
        "until": until,
    }


def _stacked(traps: list[tuple[int, Trap]]) -> PyTree:
    """Labels and traps along a first axis. Repeats round their number up to one that is compiled already."""
    size = max(2, 1 << (len(traps) - 1).bit_length())
    padded = traps + traps[-1:] * (size - len(traps))
    return jax.tree.map(lambda *values: np.stack(values), *padded) if traps else None
