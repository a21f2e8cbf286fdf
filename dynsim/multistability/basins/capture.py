"""The observer that stops each member as it enters a trap."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Context, Equations
from dynsim.engine.job import Observation, Observer
from dynsim.engine.methods.base import Point
from dynsim.engine.scheduler import Task
from dynsim.engine.settings import Settings
from dynsim.engine.step import Step
from dynsim.multistability.finding.finder import AttractorFinder
from dynsim.multistability.finding.traps import Trap
from dynsim.numerics.hermite import error_shape

NO_LABEL = -1

Reports = dict[str, np.ndarray]
"""For each member: its `label` and `status`, and the time `t` and the coordinates `z` at which it stopped."""

_NONE = float(NO_LABEL)
"""Labels and counts are floats within a step."""
_CROSSING_ITERATIONS = 2
"""Newton steps on the interpolant. Every step of every member pays for them, and a trap is no small target."""
_ERROR_SAFETY = 2
"""The factor on the interpolant's estimated error, which is measured at only one place in the step."""
_TOLERABLE_DOUBT = 0.2
"""In trap radii. Under a smaller error a passage near the rim is not worth a retaken step: another will follow."""


class _LabelledTraps(NamedTuple):
    """Traps of one kind along a first axis, each with the label of its attractor."""

    labels: Array
    traps: Trap


class _Targets(NamedTuple):
    """What the observer is given. A kind of trap that does not occur is `None`, and costs nothing."""

    points: _LabelledTraps | None
    """Those of equilibria, and of the cycles of maps and forced flows."""
    planes: _LabelledTraps | None
    """Those of the cycles of autonomous flows."""
    regions: _LabelledTraps | None
    """The recurrence regions of tori and chaotic attractors."""
    escape: ArrayLike
    """The coordinates beyond which a member has diverged."""
    weights: ArrayLike
    """The reciprocals of the coordinates' scales."""
    visits: ArrayLike
    """The visits in a row to an attractor's recurrence regions that earn its label."""
    until: ArrayLike
    """The time at which a member is given up."""


class _Visits(NamedTuple):
    """The last recurrence region that a member was in, its attractor, and the visits in a row to that one's regions."""

    region: Array
    label: Array
    streak: Array


class _CaptureState(NamedTuple):
    label: Array
    retake_until: Time | None
    """For an autonomous flow: the end of a step that is being retaken, or infinity."""
    next_period: Time | None
    """For a map or a forced flow: the number of the period at whose end the traps are tested next."""
    visits: _Visits | None


class _Passage(NamedTuple):
    """Of a step through the plane of a cycle's trap."""

    is_inside: Array
    """Whether it surely lies in the trap."""
    is_doubtful: Array
    """Whether it may, and the interpolant is too rough to tell."""
    time: Time


@dataclass(frozen=True)
class Capture(Observer):
    """The label of the trap that each member enters, or `NO_LABEL`.

    A cycle's trap is tested at the cubic interpolant's passage through its plane. Where the interpolant's
    error leaves the answer in doubt, the step is taken again to end at the plane.

    A torus or a chaotic attractor has several traps, its recurrence regions, and takes a member that keeps passing
    from one of them to another.
    """

    system: System
    on_faces: bool
    """Whether any trap has a ceiling."""

    def start(self, point: Point, own: None, context: Context) -> _CaptureState:
        none = jnp.asarray(_NONE)
        visits = None if context.observed.regions is None else _Visits(region=none, label=none, streak=none)
        if self.system.is_autonomous_flow:
            return _CaptureState(label=none, retake_until=jnp.asarray(jnp.inf), next_period=None, visits=visits)
        return _CaptureState(label=none, retake_until=None, next_period=jnp.asarray(1.0), visits=visits)

    def target(self, t: Time, observer_state: _CaptureState, context: Context) -> Time:
        if observer_state.next_period is not None:
            return observer_state.next_period * self.system.forcing_period(context.params)
        assert observer_state.retake_until is not None
        return observer_state.retake_until

    def observe(self, step: Step, observer_state: _CaptureState, context: Context) -> Observation:
        z = step.after.z
        targets = jax.tree.map(lambda values: values.astype(z.dtype), context.observed)
        label, visits = self._label_at_end(step, observer_state.visits, targets)

        retake_until = jnp.asarray(jnp.inf)
        if targets.planes is not None:
            passes, nearest = self._nearest_plane(step, targets.planes, targets.weights)
            passage = self._passage(step, nearest.traps)
            label = jnp.where(passes & passage.is_inside, nearest.labels, label)
            retake_until = jnp.where(passes & passage.is_doubtful, passage.time, retake_until)
        escaped = self.system.has_escaped(z, context.origin, targets.escape)
        keep = (retake_until == jnp.inf) | (label >= 0)

        if observer_state.retake_until is not None:
            retake_until = jnp.where(keep & ~step.landed, observer_state.retake_until, retake_until)
            state = _CaptureState(label=label, retake_until=retake_until, next_period=None, visits=visits)
        else:
            assert observer_state.next_period is not None
            label = jnp.where(step.landed, label, _NONE)
            next_period = observer_state.next_period + step.landed
            state = _CaptureState(label=label, retake_until=None, next_period=next_period, visits=visits)

        status_without_label = jnp.where(escaped, Status.DIVERGED.value, Status.UNDECIDED.value)
        status = jnp.where(label >= 0, Status.OK.value, status_without_label)
        # The time is compared in float64, whatever the states' precision.
        done = (label >= 0) | escaped | (step.after.t > context.observed.until)
        return Observation(observer_state=state, done=done, status=status, keep=keep)

    def report(self, point: Point, observer_state: _CaptureState, context: Context) -> dict[str, Array]:
        return {"label": observer_state.label, "t": point.t, "z": point.z}

    def _label_at_end(self, step: Step, visits: _Visits | None, targets: _Targets) -> tuple[Array, _Visits | None]:
        """The label from the traps that are tested at the step's end, and the visits so far."""
        label = jnp.asarray(_NONE)
        if visits is not None:
            assert targets.regions is not None
            visits = self._counted(step, visits, targets.regions)
            label = jnp.where(visits.streak >= targets.visits, visits.label, label)
        if targets.points is not None:
            is_inside = self._inside(step.after.z, targets.points.traps)
            caught = jnp.max(jnp.where(is_inside, targets.points.labels, _NONE))
            label = caught if visits is None else jnp.where(caught >= 0, caught, label)
        return label, visits

    def _counted(self, step: Step, visits: _Visits, regions: _LabelledTraps) -> _Visits:
        is_inside = self._inside(step.after.z, regions.traps) & (step.landed | self.system.is_autonomous_flow)
        region = jnp.max(jnp.where(is_inside, np.arange(len(regions.labels)), _NONE))
        label = jnp.max(jnp.where(is_inside, regions.labels, _NONE))
        streak = jnp.where(label == visits.label, visits.streak + (region != visits.region), 1.0)
        updated = _Visits(region=region, label=label, streak=streak)
        return jax.tree.map(functools.partial(jnp.where, region >= 0), updated, visits)

    def _inside(self, z: State, traps: Trap) -> Array:
        offsets = self.system.shortest(z - traps.centre)
        return (_squared_norms(traps.shape, offsets) < 1) & self._below_ceilings(z, traps)

    def _below_ceilings(self, z: State, traps: Trap) -> Array | bool:
        return jnp.all(z < traps.ceiling, axis=1) if self.on_faces else True

    def _nearest_plane(self, step: Step, planes: _LabelledTraps, weights: State) -> tuple[Array, _LabelledTraps]:
        """Whether the step passes any trap's plane, and the one trap whose centre its chord passes nearest."""
        traps = planes.traps
        assert traps.normal is not None
        change = step.after.z - step.before.z
        offsets = self.system.shortest(step.after.z - traps.centre)
        end_height = jnp.sum(traps.normal * offsets, axis=1)
        rise = jnp.sum(traps.normal * change, axis=1)
        passes = (end_height >= 0) & (end_height < rise) & self._below_ceilings(step.after.z, traps)

        present_weights = jnp.where(traps.ceiling < jnp.inf, 0, weights)
        misses = present_weights * (offsets - (end_height / rise)[:, None] * change)
        nearest = jnp.argmin(jnp.where(passes, jnp.sum(jnp.square(misses), axis=1), jnp.inf))
        pick = functools.partial(
            jax.lax.dynamic_index_in_dim, index=nearest, keepdims=False, allow_negative_indices=False
        )
        return jnp.any(passes), jax.tree.map(pick, planes)

    def _passage(self, step: Step, trap: Trap) -> _Passage:
        assert trap.normal is not None
        offset = self.system.shortest(step.after.z - trap.centre)
        crossing = step.plane_crossing(offset, jnp.asarray(trap.normal), iterations=_CROSSING_ITERATIONS)

        # The interpolant's error is known at a probe within the step, and its shape gives that at the crossing.
        probe_fraction, probe = step.probes[0]
        misfit = jnp.abs(probe - step.after.z - crossing.path.at(probe_fraction))
        error_size = misfit * (_ERROR_SAFETY / error_shape(probe_fraction))
        (squared_depth,) = _squared_norms(trap.shape[None], crossing.offset[None])
        doubt = error_shape(crossing.fraction) * jnp.sum(jnp.abs(jnp.triu(trap.shape)) * error_size)

        return _Passage(
            is_inside=(doubt < 1) & (squared_depth < jnp.square(1 - doubt)),
            is_doubtful=(doubt > _TOLERABLE_DOUBT) & (squared_depth < jnp.square(1 + doubt)),
            time=step.before.t + crossing.fraction * step.length,
        )


def _squared_norms(shapes: np.ndarray | Array, offsets: Array) -> Array:
    """|shape · offset|² for each trap, skipping the zeros of the triangular shapes."""
    rows = [jnp.sum(shapes[:, i, i:] * offsets[:, i:], axis=1) for i in range(offsets.shape[1])]
    return jnp.sum(jnp.square(jnp.stack(rows)), axis=0)


def capture_task(finder: AttractorFinder, settings: Settings, *, visits: int, until: float) -> Task:
    """The task that runs members against a finder's traps. A label is an index into `finder.attractors`.

    Args:
        finder: Has the traps, and the sizes beyond which a member has diverged.
        settings: For the members.
        visits: The visits in a row to an attractor's recurrence regions that earn its label.
        until: The time at which a member is given up.
    """
    points = list[tuple[int, Trap]]()
    planes = list[tuple[int, Trap]]()
    regions = list[tuple[int, Trap]]()
    for label, verified in enumerate(finder.attractors):
        for trap in verified.traps:
            if len(verified.traps) > 1:
                regions.append((label, trap))
            elif trap.normal is None:
                points.append((label, trap))
            else:
                planes.append((label, trap))

    on_faces = any(np.isfinite(trap.ceiling).any() for _, trap in points + planes + regions)
    targets = _Targets(
        points=_stacked(points),
        planes=_stacked(planes),
        regions=_stacked(regions),
        escape=finder.escape.coordinates(finder.system, finder.runaways.scales),
        weights=1 / finder.scales,
        visits=visits,
        until=until,
    )
    return Task(
        equations=Equations(finder.system),
        observer=Capture(system=finder.system, on_faces=on_faces),
        settings=settings,
        params=finder.propagator.params,
        observed=targets,
    )


def _stacked(labelled: list[tuple[int, Trap]]) -> _LabelledTraps | None:
    """Repeats of the last round their number up to a power of two, so that few numbers need compiling."""
    if not labelled:
        return None
    size = max(2, 1 << (len(labelled) - 1).bit_length())
    padded = labelled + labelled[-1:] * (size - len(labelled))
    labels, traps = jax.tree.map(lambda *values: np.stack(values), *padded)
    return _LabelledTraps(labels=labels, traps=traps)
