"""A scan's evidence for chaos and tori, among members that do not repeat themselves: one short run of each."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dynsim.bifurcation.scans.context import SPARE_STEPS, ScanContext, blocks_of, rows_of
from dynsim.bifurcation.scans.counting import section_points, sections_for
from dynsim.bifurcation.scans.outcomes import CHAOTIC, NO_KIND, TORUS, ScanOutcomes
from dynsim.core.members import Columns
from dynsim.core.state_space import ABSENT, is_absent, is_present
from dynsim.core.status import Status
from dynsim.multistability.finding.classification import (
    SWING_OF_MEANS,
    Classification,
    Evidence,
    classify,
    may_be_torus,
)
from dynsim.stability.extinction import COLLAPSING_AND_RARE, Extremes, is_dying
from dynsim.stability.variational.frames import Frame, Metric, switches
from dynsim.stability.variational.growth import CountedWindows, TangentGrowth, WindowRecords

_WINDOWS = CountedWindows(count=8)
"""Enough to see growth pause or stop, and few enough for each to hold many oscillations in a short run."""
_BLOCK = 2**14
"""The members that are measured at once, which bounds the memory of their records."""
_STEP_ALLOWANCE = 6
"""A run may take this many times its budget of accepted steps, for rejected ones and to finish forcing periods."""
_TORUS_TANGENTS = 4
"""Measured beside a flow's own. They show a torus with up to three further frequencies, and that it attracts."""
_FULL_TURN = 0.9
"""An angle whose range is more than this share of a turn goes all the way round, and so cannot drift."""

_RETURNS = (256, 4096)
"""The returns to a section among which a near one is looked for: first a few, and many only where those fail."""
_EARLY_RETURNS = 32
"""The first so many are the early ones, which a later one must beat."""
_NEARER = 2
"""The factor by which it must beat them."""
_ANCHORS = 4
"""A return's miss is summed over this many successive points, so that a chance meeting does not count."""
_RETURN_COORDINATES = 2**21
"""The coordinates of section points that are held at once."""


def classify_aperiodic(
    context: ScanContext, z: np.ndarray, params: Columns, steps: float, *, tori: bool
) -> ScanOutcomes:
    """The members' outcomes. One that is neither chaotic nor on a torus stays undecided, where it has got to.

    Args:
        context: What the members share.
        z: Their coordinates.
        params: Their own parameters.
        steps: The length of a run.
        tori: Whether to look for tori too. Otherwise only the largest exponent is measured.
    """
    outcomes = ScanOutcomes.unknown(z)
    for rows in np.array_split(np.arange(len(z)), math.ceil(len(z) / _BLOCK)):
        outcomes.put(rows, _judged(context, z[rows], rows_of(params, rows), steps, tori=tori))
    return outcomes


class _GrowthRun(NamedTuple):
    """A member that is lost keeps its state, and has NaN for the rest."""

    z: np.ndarray
    evidence: Evidence
    exponent: np.ndarray
    dying: np.ndarray
    signature: np.ndarray


def _judged(context: ScanContext, z: np.ndarray, params: Columns, steps: float, *, tori: bool) -> ScanOutcomes:
    run = _run(context, z, params, steps, tangents=1)
    outcomes = ScanOutcomes.unknown(run.z)
    outcomes.exponent[:] = run.exponent
    outcomes.signature[:] = run.signature
    outcomes.kind[classify(context.system, run.evidence) == Classification.CHAOTIC] = CHAOTIC
    if tori:
        rows = _on_tori(context, run, params, steps)
        outcomes.kind[rows] = TORUS
        outcomes.exponent[rows] = 0

    # With a species that sinks for good, the others are measured again on its face.
    again = np.flatnonzero(run.dying.any(axis=1))
    if len(again):
        on_face = np.where(run.dying[again], ABSENT, run.z[again])
        found = _judged(context, on_face, rows_of(params, again), steps, tori=tori)
        outcomes.kind[again] = NO_KIND
        outcomes.put(again[found.is_decided], found.rows(found.is_decided))

    outcomes.status[outcomes.is_decided] = Status.OK
    return outcomes


def _on_tori(context: ScanContext, run: _GrowthRun, params: Columns, steps: float) -> np.ndarray:
    """The rows of a run with one tangent that prove to be on tori, in a further run with more."""
    system = context.system
    rows = np.flatnonzero(may_be_torus(run.evidence))
    if not len(rows):
        return rows
    tangents = min(system.size, _TORUS_TANGENTS + system.is_autonomous_flow)
    further = _run(context, run.z[rows], rows_of(params, rows), steps, tangents=tangents)
    evidence = further.evidence._replace(drift=run.evidence.drift[rows])
    rows = rows[classify(system, evidence) == Classification.TORUS]
    return rows[_comes_round(context, run.z[rows], rows_of(params, rows))]


def _run(context: ScanContext, z: np.ndarray, params: Columns, steps: float, *, tangents: int) -> _GrowthRun:
    system = context.system
    absent = is_absent(z)
    frame = Frame(system, tangents, switches(context.model))
    observer = TangentGrowth(frame=frame, windows=_WINDOWS, ranged=(True,) * system.size)
    metric = Metric(scales=np.where(absent, np.exp(context.typical_log_sizes), context.scales), by_size=absent)
    settings = dataclasses.replace(context.settings, atol=None, max_steps=_STEP_ALLOWANCE * steps + SPARE_STEPS)
    task = observer.task(settings, context.shared, steps / (_WINDOWS.count + 1))
    reports, written, _ = task.collect(context.members(z, params)._replace(constants=metric))

    has_every_window = ~np.isnan(written[:, -1]).all(axis=1)
    is_ok = (reports["status"] == Status.OK) & has_every_window
    written[~is_ok] = np.nan
    records = observer.unpacked(written)
    means = _WINDOWS.means(records)
    return _GrowthRun(
        z=np.where(is_ok[:, None], reports["z"], z),
        evidence=Evidence(growth=means.growth[:, None], swing=SWING_OF_MEANS, drift=_drift(context, records)),
        exponent=means.growth[..., 0].sum(axis=1) / means.duration,
        dying=_dying(context, records),
        signature=_signature(context, records, absent),
    )


def _extremes(records: WindowRecords, windows: slice) -> Extremes[np.ndarray]:
    return Extremes(lowest=records.lowest[:, windows].min(axis=1), highest=records.highest[:, windows].max(axis=1))


def _drift(context: ScanContext, records: WindowRecords) -> np.ndarray:
    """How far the ranges moved between the halves of the run, as a share of the widest."""
    half = _WINDOWS.count // 2
    early = _extremes(records, slice(None, half))
    late = _extremes(records, slice(half, None))
    turns = np.array(context.system.turns)
    goes_round = (turns > 0) & (late.highest - late.lowest > _FULL_TURN * turns)

    shifts = np.maximum(np.abs(late.highest - early.highest), np.abs(late.lowest - early.lowest)) / context.scales
    widths = (early.highest - early.lowest) / context.scales
    widths = np.minimum(widths, np.where(goes_round, 2 * np.pi, np.inf))
    return np.where(goes_round, 0, shifts).max(axis=1) / widths.max(axis=1)


def _dying(context: ScanContext, records: WindowRecords) -> np.ndarray:
    """The species that were there in the first window, and have all but died out by the last."""
    first = Extremes(lowest=records.lowest[:, 0], highest=records.highest[:, 0])
    last = Extremes(lowest=records.lowest[:, -1], highest=records.highest[:, -1])
    dying = is_dying(context.system, first, last, COLLAPSING_AND_RARE, context.typical_log_sizes)
    return dying & is_present(first.lowest)


def _signature(context: ScanContext, records: WindowRecords, absent: np.ndarray) -> np.ndarray:
    """From the ranges in the whole run. That of an angle only says how long the run was."""
    whole = _extremes(records, slice(None))
    is_angle = np.array(context.system.turns) > 0
    spread = np.where(is_angle, 0, (whole.highest - whole.lowest) / 2)
    middle = np.where(is_angle, 0, whole.lowest + spread - context.origin)
    return context.signature(middle, spread, absent)


def _comes_round(context: ScanContext, z: np.ndarray, params: Columns) -> np.ndarray:
    """Whether some late return to a section is far nearer than every early one.

    That is so on a torus, and not for a cycle that creeps towards its limit, whose exponents look the same.
    """
    sections = sections_for(context.system, None)
    passed = np.zeros(len(z), bool)
    for count in _RETURNS:
        size = max(_RETURN_COORDINATES // (count * context.system.size), 1)
        for rows in blocks_of(np.flatnonzero(~passed), size):
            _, points = section_points(context, sections, z[rows], rows_of(params, rows), count)
            misses = _return_misses(context, np.where(is_absent(points), 0, points))
            passed[rows] = _NEARER * misses[:, _EARLY_RETURNS:].min(axis=1) < misses[:, :_EARLY_RETURNS].min(axis=1)
    return passed


def _return_misses(context: ScanContext, points: np.ndarray) -> np.ndarray:
    """For each member and number of returns, how far the first few section points are from those so much later."""
    lags = points.shape[1] - _ANCHORS
    misses = np.zeros((len(points), lags))
    for anchor in range(_ANCHORS):
        later = points[:, anchor + 1 : anchor + 1 + lags]
        offsets = context.system.shortest(later - points[:, anchor, None])
        misses += np.abs(offsets / context.scales).max(axis=2)
    return np.nan_to_num(misses, nan=np.inf)
