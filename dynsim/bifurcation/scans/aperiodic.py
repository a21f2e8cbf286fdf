"""Telling chaos and tori, among members that do not repeat themselves, by their Lyapunov exponents."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.bifurcation.scans.context import ScanContext, ScanOutcomes, rows_of
from dynsim.bifurcation.scans.counting import section_points, sections_for
from dynsim.core.members import Columns
from dynsim.core.params import State, Time
from dynsim.core.status import Status
from dynsim.core.system import ABSENT, is_absent
from dynsim.engine.equations import Context
from dynsim.engine.job import Observation, Observer, Step, choose
from dynsim.engine.methods.method import Point
from dynsim.engine.observers import FOREVER
from dynsim.engine.scheduler import Task
from dynsim.multistability.attractor import KINDS
from dynsim.stability.variational.frames import Frame, Metric, switches

TORUS, CHAOTIC = KINDS.index("torus"), KINDS.index("chaotic")
_STRETCHES, _BLOCK = 8, 2**14
_EARLY, _RETURNS = 32, (256, 4096)
_BOUNDED, _CLEAR = 0.3, 6.0
"""A tangent's exponent is 0 if its logarithm changes by less than the first in a run, and not 0 beyond the second."""


class _Stretch(NamedTuple):
    t: Time
    sums: Array
    """Of the tangents' logarithms after each step. Their means rise steadily where the logarithms themselves swing."""
    highest: State
    lowest: State


class _StretchState(NamedTuple):
    aim: Array
    steps: Array
    number: Array
    growth: Array
    stretch: _Stretch


@dataclass(frozen=True)
class _Stretches(Observer):
    """The tangents' growth and the state's range in stretches of equally many steps, which needs no time scale.

    A forced system's stretches end at whole periods, and only the states at those count for the range.
    """

    frame: Frame

    def _fresh(self, point: Point) -> _Stretch:
        z = point.z[: self.frame.system.size]
        return _Stretch(t=point.t, sums=jnp.zeros(self.frame.count), highest=z, lowest=z)

    def start(self, point: Point, own: None, context: Context) -> _StretchState:
        return _StretchState(
            aim=jnp.asarray(1.0),
            steps=jnp.asarray(0.0),
            number=jnp.asarray(0.0),
            growth=jnp.zeros(self.frame.count),
            stretch=self._fresh(point),
        )

    def target(self, t: Time, observer_state: _StretchState, context: Context) -> Time:
        return observer_state.aim * self.frame.system.forcing_period(context.params)

    def observe(self, step: Step, observer_state: _StretchState, context: Context) -> Observation:
        renewal = self.frame.reorthonormalised(step.after, context)
        before = observer_state.stretch
        z = step.after.z[: self.frame.system.size]
        counts = step.landed | self.frame.system.is_autonomous_flow
        growth = observer_state.growth + jnp.log(jnp.diagonal(renewal.triangle))
        highest, lowest = choose(counts, (jnp.maximum(before.highest, z), jnp.minimum(before.lowest, z)), before[2:])
        so_far = _Stretch(t=before.t, sums=before.sums + growth, highest=highest, lowest=lowest)
        ends = counts & (observer_state.steps >= context.observed)
        later = _StretchState(
            aim=observer_state.aim + step.landed,
            steps=jnp.where(ends, 0, observer_state.steps + 1),
            number=observer_state.number + ends,
            growth=growth,
            stretch=choose(ends, self._fresh(step.after), so_far),
        )
        record = jnp.concatenate(
            [(step.after.t - before.t)[None], so_far.sums / (observer_state.steps + 1), highest, lowest]
        )
        done = (later.number > _STRETCHES) | (step.after.t > FOREVER)
        return Observation(later, done, write=ends, slot=observer_state.number, record=record, after=renewal.point)

    def report(self, point: Point, observer_state: _StretchState, context: Context) -> dict[str, Array]:
        return {"z": point.z[: self.frame.system.size]}


def classify_aperiodic(field: ScanContext, z: np.ndarray, params: Columns, steps: float, *, tori: bool) -> ScanOutcomes:
    """The members' fates after about `steps` steps. One that is neither chaotic nor on a torus stays undecided.

    Without `tori` only the largest exponent is measured. An undecided member's `z` is where it has got to.
    """
    fates = ScanOutcomes.unknown(z)
    for rows in np.array_split(np.arange(len(z)), -(-len(z) // _BLOCK)):
        fates.put(rows, _judged(field, z[rows], rows_of(params, rows), steps, tori))
    return fates


class _GrowthRun(NamedTuple):
    z: np.ndarray
    gains: np.ndarray
    """Along (tangent, member, stretch): how much the mean logarithm rose from the stretch before."""
    duration: np.ndarray
    drift: np.ndarray
    sinking: np.ndarray
    signature: np.ndarray


def _run(field: ScanContext, z: np.ndarray, params: Columns, steps: float, count: int) -> _GrowthRun:
    """A member that is lost keeps its state, and has NaN for the rest."""
    system = field.system
    absent = is_absent(z)
    frame = Frame(system, count, switches(field.model))
    metric = Metric(np.where(absent, np.exp(field.typical_log_sizes), field.scales), absent)
    settings = dataclasses.replace(field.settings, atol=None, max_steps=6 * steps + 1000)
    task = Task(
        equations=frame,
        observer=_Stretches(frame),
        settings=settings,
        params=field.shared,
        observed=steps / (_STRETCHES + 1),
        slots=_STRETCHES + 1,
    )
    reports, records, _ = task.collect(field.members(z, params)._replace(constants=metric))
    is_ok = (reports["status"] == Status.OK) & np.isfinite(records[..., 0]).all(axis=1)
    records[~is_ok] = np.nan
    # The first stretch lets the tangents turn into place.
    parts = np.split(records[:, 1:].transpose(2, 0, 1), np.cumsum([1, count, system.size]))
    (lengths,), means, highest, lowest = parts
    duration = lengths.sum(axis=1) - (lengths[:, 0] + lengths[:, -1]) / 2
    top = highest.max(axis=2).T
    bottom = lowest.min(axis=2).T
    spread = np.where(np.array(system.turns) > 0, 0, (top - bottom) / 2)
    signature = field.signature(np.where(np.array(system.turns) > 0, 0, bottom + spread - field.origin), spread, absent)
    ends = np.where(is_ok[:, None], reports["z"], z)
    return _GrowthRun(ends, np.diff(means), duration, *_drift(field, highest, lowest), signature)


def _judged(field: ScanContext, z: np.ndarray, params: Columns, steps: float, tori: bool) -> ScanOutcomes:
    system = field.system
    run = _run(field, z, params, steps, 1)
    fates = ScanOutcomes.unknown(run.z)
    (gains,) = run.gains
    total = gains.sum(axis=1)
    fates.exponent[:] = total / run.duration
    fates.signature[:] = run.signature
    # Growth that stops before the end was a transient's.
    is_steady = ((gains[:, 1:] + gains[:, :-1]).min(axis=1) > total / 12) & (gains[:, -1] > total / 16)
    fates.kind[(total > _CLEAR) & is_steady & (run.drift < 0.5)] = CHAOTIC
    if tori and len(rows := np.flatnonzero((np.abs(total) < _BOUNDED) & (run.drift < 0.005))):
        count = min(system.size, 4 + system.is_autonomous_flow)
        totals = _run(field, run.z[rows], rows_of(params, rows), steps, count).gains.sum(axis=2)
        zeros = np.abs(totals) < _BOUNDED
        shrinking = totals < -_CLEAR
        is_torus = (zeros | shrinking).all(axis=0) & (zeros.sum(axis=0) > system.is_autonomous_flow)
        rows = rows[is_torus & (shrinking.any(axis=0) | all(system.turns))]
        rows = rows[_comes_round(field, run.z[rows], rows_of(params, rows))]
        fates.kind[rows] = TORUS
        fates.exponent[rows] = 0
    # With a species that sinks for good, the rest is measured again on its face.
    if len(again := np.flatnonzero(run.sinking.any(axis=1))):
        found = _judged(field, np.where(run.sinking[again], ABSENT, run.z[again]), rows_of(params, again), steps, tori)
        fates.kind[again] = -1
        fates.put(again[found.kind >= 0], found.rows(found.kind >= 0))
    fates.status[fates.kind >= 0] = Status.OK
    return fates


def _comes_round(field: ScanContext, z: np.ndarray, params: Columns) -> np.ndarray:
    """Whether some late return to a section is far nearer than every early one.

    That is so on a torus, and not for a cycle that creeps towards its limit, whose exponents look the same.
    """
    system = field.system
    sections = sections_for(field.system, None)
    passed = np.zeros(len(z), bool)
    for count in _RETURNS:
        waiting = np.flatnonzero(~passed)
        size = max(2**21 // (count * system.size), 1)
        for rows in (waiting[first : first + size] for first in range(0, len(waiting), size)):
            points = section_points(field, sections, z[rows], rows_of(params, rows), count)[1]
            points = np.where(is_absent(points), 0, points)
            misses = np.zeros((len(rows), count - 4))
            for anchor in range(4):
                offsets = system.shortest(points[:, anchor + 1 : anchor + count - 3] - points[:, anchor, None])
                misses += np.abs(offsets / field.scales).max(axis=2)
            misses = np.nan_to_num(misses, nan=np.inf)
            passed[rows] = 2 * misses[:, _EARLY:].min(axis=1) < misses[:, :_EARLY].min(axis=1)
    return passed


def _drift(field: ScanContext, highest: np.ndarray, lowest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the ranges moved between the halves of the run, as a share of the widest; and which species sink."""
    (top, later_top), (bottom, later_bottom) = (
        [pick(half, axis=2).T for half in np.split(values, 2, axis=2)]
        for pick, values in ((np.max, highest), (np.min, lowest))
    )
    shifts = np.maximum(np.abs(later_top - top), np.abs(later_bottom - bottom)) / field.scales
    sinking = np.array(field.system.logarithmic) & (
        np.minimum(field.typical_log_sizes - 14, lowest[..., 0].T - 3) > highest[..., -1].T
    )
    turning = (np.array(field.system.turns) > 0) & (later_top - later_bottom > 0.9 * np.array(field.system.turns))
    widths = np.minimum((top - bottom) / field.scales, np.where(turning, 2 * np.pi, np.inf)).max(axis=1)
    return np.where(turning, 0, shifts).max(axis=1) / widths, sinking
