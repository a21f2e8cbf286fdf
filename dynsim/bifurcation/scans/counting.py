"""Sections for a scan: how often a cycle crosses one, and the states at which any member does."""

import math

import numpy as np

from dynsim.bifurcation.scans.context import ScanContext, rows_of
from dynsim.core.errors import DynsimError
from dynsim.core.members import Columns
from dynsim.core.messages import Message, option
from dynsim.core.section import Section, surface_of
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Observer
from dynsim.engine.observers import Strobe
from dynsim.engine.scheduler import Task
from dynsim.simulation.crossings import Crossings

_PATIENCE = 4096
"""The steps without a crossing after which a member gives up a section, so that the next one can be tried."""
_STEPS_PER_CROSSING = 1e3
"""What a run is allowed for each crossing that is wanted, if that comes to more than `max_steps`."""


def sections_for(system: System, section: Section | None, first: str | None = None) -> list[Section]:
    """The sections to try in turn. There are none where whole periods serve.

    Args:
        system: The model.
        section: The user's own, which is then the only one.
        first: The state whose maxima an unforced flow tries first. The others follow, since some may stand still.
    """
    if section is not None:
        if system.is_map:
            raise DynsimError(
                f"{system.owner} is a map, which jumps over sections.",
                remedy=Message("Leave out ", option("section"), "."),
            )
        surface_of(section, system)
        return [section]
    if not system.is_autonomous_flow:
        return []
    turns = dict(zip(system.states, system.turns, strict=True))
    names = sorted(system.states, key=lambda name: (name != first, turns[name]))
    maxima = [Section.maxima(name) for name in names]
    rotations = [Section.level(name, 0.0, "both") for name in system.states if turns[name]]
    return maxima + rotations


def crossings_per_period(
    context: ScanContext, sections: list[Section], z: np.ndarray, params: Columns, periods: np.ndarray
) -> np.ndarray:
    """For cycles through `z`: the crossings of the first of the sections that each crosses at all."""
    counts = np.zeros(len(z), np.int32)
    for section in sections:
        rows = np.flatnonzero(counts == 0)
        if not len(rows):
            break
        # All runs end together, and so start at their own times. The longest sets the longest step.
        members = context.members(z[rows], rows_of(params, rows))._replace(t=-periods[rows])
        task = _task(context, section, begin=-periods.max(), end=0.0, count=math.inf, patience=math.inf, slots=1)
        reports, _, _ = task.collect(members)
        counts[rows] = reports["found"]
    return counts


def section_points(
    context: ScanContext, sections: list[Section], z: np.ndarray, params: Columns, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times and coordinates of each member's next `count` crossings, or whole periods. NaN where it has none."""
    records = np.full((len(z), count, 1 + context.system.size), np.nan)
    in_turn: list[Section | None] = [*sections] or [None]
    for section in in_turn:
        rows = np.flatnonzero(np.isnan(records[:, 0, 0]))
        if not len(rows):
            break
        task = _task(context, section, begin=0.0, end=math.inf, count=count, patience=_PATIENCE, slots=count)
        reports, written, _ = task.collect(context.members(z[rows], rows_of(params, rows)))
        is_found = np.arange(count) < reports["found"][:, None]
        records[rows] = np.where(is_found[..., None], written, np.nan)
    return records[..., 0], records[..., 1:]


def _task(
    context: ScanContext,
    section: Section | None,
    *,
    begin: float,
    end: float,
    count: float,
    patience: float,
    slots: int,
) -> Task:
    """The task that records crossings of a section, or whole periods if there is none."""
    observed = {"begin": begin, "end": end, "count": count, "status_at_end": Status.OK, "patience": patience}
    observer: Observer = Strobe(context.system)
    if section is not None:
        surface, level, direction = surface_of(section, context.system)
        observer = Crossings(surface)
        observed |= {"level": level, "direction": direction}
    return Task(
        equations=Equations(context.system),
        observer=observer,
        settings=context.settings.with_steps(max(context.settings.max_steps, _STEPS_PER_CROSSING * slots)),
        params=context.shared,
        observed=observed,
        slots=slots,
    )
