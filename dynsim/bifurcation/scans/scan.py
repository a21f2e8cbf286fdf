"""`scan`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.bifurcation.scans.behaviours import KIND_NAMES
from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.context import ScanContext, ScanOutcomes, rows_of
from dynsim.bifurcation.scans.counting import crossings_per_period, sections_for
from dynsim.bifurcation.scans.neighbours import Holdings, SecondPass, has_neighbours, roles
from dynsim.bifurcation.scans.verification import CYCLE
from dynsim.core.ensemble import MembersLike
from dynsim.core.members import Columns
from dynsim.core.model import Model, Ranges
from dynsim.core.section import Section, describe_section
from dynsim.core.status import Status
from dynsim.core.system import is_present
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance, progress_bar
from dynsim.engine.settings import BulkOptions
from dynsim.multistability.attractor import KINDS
from dynsim.multistability.finding.verification import populations
from dynsim.runs.run import Run
from dynsim.runs.work import STATUS, Arrays, ChunkResult, Column, Work

UNSETTLED = (
    "they lie on neutral orbits, are in a long chaotic transient, or converge slowly, as near a bifurcation; "
    "more `max_steps` may help"
)


@verb
def scan(
    model: Model,
    members: MembersLike,
    *,
    starts: int | None = None,
    box: Ranges | None = None,
    section: Section | None = None,
    **options: Unpack[BulkOptions],
) -> xr.Dataset:
    """Each member's long-run behaviour, over any parameter axes. A member stops as soon as it has settled.

    States that `members` leave out are drawn from the model's box, or from `box`: `starts` of them in each cell,
    16 by default, along the dimension `start`. On a grid of parameters, each cell's attractors are then tried in its
    neighbours. One that a cell had missed replaces a start which only repeated another, and is marked `borrowed`.

    Returns the `kind` of attractor, a cycle's least `period` and its `crossings` of `section` in that time, the
    largest Lyapunov `exponent`, whether each species `persists`, a `state` on the attractor, and `status`. Without a
    section, an unforced flow's crossings are the maxima of its first state that oscillates, and otherwise they are
    forcing periods.
    """
    cells = Cells("scan", model, members, starts, box, options)
    ensemble = cells.ensemble
    system = cells.ensemble.system
    ensemble.reserve("kind", "period", "crossings", "exponent", "persists", "species")
    sections = sections_for(system, section)
    names = np.array(system.states)[populations(ensemble.model)]
    types = {"kind": object, "period": float, "crossings": np.int32, "exponent": float}
    columns = {name: Column(kind, cells.within) for name, kind in types.items()} | {
        "persists": Column(bool, cells.within | {"species": len(names)}),
        "state": Column(float, cells.within | {"variable": system.size}),
        "status": STATUS._replace(further=cells.within),
    }
    if has_neighbours(cells) and "borrowed" not in ensemble.varying:
        columns["borrowed"] = Column(bool, cells.within)
    run = Run(cells.call("scan", {"section": section}), options, columns)
    if not run.is_finished:
        ensemble.check_starts()
    with run:
        if not run.is_finished:
            passes = _Passes(cells=cells, field=cells.field, sections=sections)
            if "borrowed" in columns:
                notes = run.draft(Work(label="Scanning", columns=columns, compute=passes.draft))
                final = run.revise(columns, passes.second(run))
            else:
                notes = final = run.fill(Work(label="Scanning", columns=columns, compute=passes.only))
            description = describe_section(section) if section else "maxima" if sections else "once per period"
            attributes = run.attributes(notes, settings=cells.field.settings) | {"section": description}
            rest = xr.Dataset(coords={"variable": list(system.states), "species": names}, attrs=attributes)
            run.finish(rest, [run.trouble(final, UNSETTLED)])
    return run.result()["/"]


@dataclass(frozen=True)
class _Passes:
    """From a range of cells to the result's arrays, with a second pass among neighbours or without."""

    cells: Cells
    field: ScanContext
    sections: list[Section]

    def only(self, chosen: range, advance: Advance) -> ChunkResult:
        field, fates = self._first(chosen, advance)
        return ChunkResult(self._arrays(fates), field.choice)

    def draft(self, chosen: range, advance: Advance) -> ChunkResult:
        field, fates = self._first(chosen, advance)
        is_first, is_spare = roles(fates, self.cells.starts)
        return ChunkResult(fates._asdict() | {"is_first": is_first, "is_spare": is_spare}, field.choice)

    def second(self, run: Run) -> Callable[[int, Arrays], Arrays]:
        """Make the second pass over all drafts. Returns what turns a draft into its part of the result."""
        cells = self.cells
        starts = self.cells.starts

        def holdings(number: int) -> tuple[Holdings, np.ndarray]:
            draft = run.drafted(number)
            rows = np.flatnonzero(draft["is_first"])
            own = Holdings(run.tiling.members(number).start + rows // starts, _fates_in(draft).rows(rows))
            return own, draft["is_spare"].reshape(-1, starts).sum(axis=1)

        with progress_bar("Trying neighbours", None, shown=self.field.settings.progress):
            gained, found = SecondPass(cells, map(holdings, range(len(run.tiling)))).run()
        if len(gained):
            found.orbit[:] = np.arange(len(gained))
            found = counted(cells, self.sections, found, cells.take(gained * starts)[1])

        def revised(number: int, draft: Arrays) -> Arrays:
            chosen = run.tiling.members(number)
            fates = _fates_in(draft)
            is_spare = draft["is_spare"].reshape(-1, starts).copy()
            borrowed = np.zeros(len(fates.kind), bool)
            for row in np.flatnonzero((gained >= chosen.start) & (gained < chosen.stop)):
                cell = gained[row] - chosen.start
                start = np.flatnonzero(is_spare[cell])[-1]
                is_spare[cell, start] = False
                borrowed[cell * starts + start] = True
                fates.put(np.array([cell * starts + start]), found.rows(np.array([row])))
            return self._arrays(fates) | {"borrowed": borrowed}

        return revised

    def _first(self, chosen: range, advance: Advance) -> tuple[ScanContext, ScanOutcomes]:
        field, fates, params = self.cells.settled(chosen, advance)
        return field, counted(self.cells, self.sections, fates, params)

    def _arrays(self, fates: ScanOutcomes) -> Arrays:
        system = self.field.system
        is_ok = fates.status == Status.OK
        persists = np.where(system.logarithmic, is_present(fates.z), np.abs(fates.z) > 1e-10 * self.field.scales)
        persists = persists[:, populations(self.field.model)] & is_ok[:, None]
        state = system.to_values(system.wrapped(fates.z))
        state[~is_ok & (fates.status != Status.UNDECIDED)] = np.nan
        arrays = {name: getattr(fates, name) for name in ("period", "crossings", "exponent", "status")}
        return arrays | {"kind": kind_names(fates), "persists": persists, "state": state}


def _fates_in(draft: Arrays) -> ScanOutcomes:
    return ScanOutcomes(*(draft[name] for name in ScanOutcomes._fields))


def counted(cells: Cells, sections: list[Section], fates: ScanOutcomes, params: Columns) -> ScanOutcomes:
    """`fates` with the cycles' crossings. Members that share a verified cycle share its count."""
    cycles = np.flatnonzero(fates.kind == CYCLE)
    if not sections:
        periods = cells.ensemble.forcing_periods(rows_of(params, cycles), len(cycles)) if len(cycles) else 1
        fates.crossings[cycles] = np.round(fates.period[cycles] / periods)
    elif len(cycles):
        _, first, owner = np.unique(fates.orbit[cycles], return_index=True, return_inverse=True)
        rows = cycles[first]
        fates.crossings[cycles] = crossings_per_period(
            cells.field, sections, fates.z[rows], rows_of(params, rows), fates.period[rows]
        )[owner]
    return fates


def kind_names(fates: ScanOutcomes) -> np.ndarray:
    """The attractors' kinds, and for the other members their statuses, as strings that the members share."""
    names = np.array(KIND_NAMES, object)
    return names[np.where(fates.kind >= 0, fates.kind, len(KINDS) + fates.status)]
