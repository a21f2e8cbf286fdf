"""Sections for a scan: how often a cycle crosses one, and the states at which any member does."""

import dataclasses
import math

import numpy as np

from dynsim.bifurcation.scans.context import ScanContext, rows_of
from dynsim.core.errors import DynsimError
from dynsim.core.members import Columns
from dynsim.core.section import Section, surface_of
from dynsim.core.status import Status
from dynsim.core.system import System
from dynsim.engine.equations import Equations
from dynsim.engine.job import Observer
from dynsim.engine.observers import Strobe
from dynsim.engine.scheduler import Task
from dynsim.simulation.crossings import Crossings


def sections_for(system: System, section: Section | None, first: str | None = None) -> list[Section]:
    """The user's section. Or, for an unforced flow, each state's maxima in turn, since some may stand still."""
    if section is not None:
        if system.is_map:
            raise DynsimError(f"{system.owner} is a map, which jumps over sections. Leave out `section`.")
        surface_of(section, system)
        return [section]
    if not system.is_autonomous_flow:
        return []
    names = sorted(system.states, key=lambda name: (name != first, system.turns[system.states.index(name)]))
    turns = [Section.level(name, 0.0, "both") for name, turn in zip(system.states, system.turns, strict=True) if turn]
    return [*map(Section.maxima, names), *turns]


def _task(field: ScanContext, section: Section | None, window: tuple[float, float], count: float, slots: int) -> Task:
    observed = {"begin": window[0], "end": window[1], "count": count, "status_at_end": Status.OK, "patience": 4096}
    observer: Observer = Strobe(field.system)
    if section is not None:
        surface, level, direction = surface_of(section, field.system)
        observer = Crossings(surface)
        observed = observed | {"level": level, "direction": direction}
    settings = field.settings.with_steps(max(field.settings.max_steps, 1e3 * slots))
    return Task(
        equations=Equations(field.system),
        observer=observer,
        settings=settings,
        params=field.shared,
        observed=observed,
        slots=slots,
    )


def crossings_per_period(
    field: ScanContext, sections: list[Section], z: np.ndarray, params: Columns, periods: np.ndarray
) -> np.ndarray:
    """For cycles through `z`: the crossings of the first of the sections that each crosses at all."""
    counts = np.zeros(len(z), np.int32)
    for section in sections:
        if not len(rows := np.flatnonzero(counts == 0)):
            break
        # All runs end together, and so start at their own times. The longest sets the longest step.
        members = field.members(z[rows], rows_of(params, rows))._replace(t=-periods[rows])
        task = _task(field, section, (-periods.max(), 0.0), math.inf, 1)
        counts[rows] = dataclasses.replace(task, observed=task.observed | {"patience": math.inf}).collect(members)[0][
            "found"
        ]
    return counts


def section_points(
    field: ScanContext, sections: list[Section], z: np.ndarray, params: Columns, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times and coordinates of each member's next `count` crossings, or whole periods. NaN where it has none."""
    records = np.full((len(z), count, 1 + field.system.size), np.nan)
    for section in sections or [None]:  # type: ignore[list-item]
        if not len(rows := np.flatnonzero(np.isnan(records[:, 0, 0]))):
            break
        task = _task(field, section, (0.0, math.inf), count, count)
        reports, written, _ = task.collect(field.members(z[rows], rows_of(params, rows)))
        records[rows] = np.where((np.arange(count) < reports["found"][:, None])[..., None], written, np.nan)
    return records[..., 0], records[..., 1:]
