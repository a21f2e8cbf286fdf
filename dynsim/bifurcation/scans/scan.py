"""`scan`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.context import rows_of
from dynsim.bifurcation.scans.counting import crossings_per_period, sections_for
from dynsim.bifurcation.scans.neighbours import CellAttractors, SecondPass, has_neighbours, roles
from dynsim.bifurcation.scans.outcomes import CYCLE, ScanOutcomes
from dynsim.bifurcation.scans.settling import SettledMembers
from dynsim.core.declarations import Ranges
from dynsim.core.ensemble import MembersLike
from dynsim.core.members import Columns
from dynsim.core.messages import Message, option
from dynsim.core.model import Model
from dynsim.core.section import Section, describe_section
from dynsim.core.status import Status
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance, progress_bar
from dynsim.engine.settings import BulkOptions
from dynsim.multistability.finding.verification import populations
from dynsim.runs.run import Run
from dynsim.runs.work import STATUS, Arrays, ChunkResult, Column, Work

UNSETTLED = Message(
    "they lie on neutral orbits, are in a long chaotic transient, or converge slowly, as near a bifurcation; more ",
    option("max_steps"),
    " may help",
)
_EXTINCT = 1e-10
"""In scales. A population that is no logarithm is lost below this, since Newton's method leaves no exact 0."""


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

    On a grid of parameters, each cell's attractors are then tried in its neighbours. One that a cell had missed
    replaces a start which only repeated another, and is marked `borrowed`.

    Args:
        model: A flow or a map.
        members: The cells, usually a `ds.grid` of parameters. States that they leave out are drawn from the box.
        starts: How many states to draw in each cell, 16 by default.
        box: Ranges to draw from, by state, in place of the model's own.
        section: Where a cycle's crossings are counted. Without it they are the maxima of an unforced flow's first state
            that oscillates, a forced flow's periods, or a map's iterates.
        max_steps: For one member, 131,072 by default. Chaos must last for a quarter of them.
        **options: The shared options.

    Returns:
        A Dataset over the members' dimensions, and over `start` if states were drawn. It has the `kind` of attractor
        or else the member's status in words; a cycle's least `period` and its `crossings` in that time; the largest
        Lyapunov `exponent`; whether each population `persists`, along `species`; a `state` on the attractor, along
        `variable`; `status`; and after a pass among neighbours, `borrowed`.

    Example:
        The Hénon map's fixed point gives way to a 2-cycle at a = 3(1 - b)²/4 = 0.3675.

        >>> result = ds.scan(ds.models.henon, ds.grid({"a": [0.2, 0.5, 1.4], "x": 0.1, "y": 0.1}))
        >>> result["kind"].values.tolist()
        ['equilibrium', 'cycle', 'chaotic']
        >>> int(result["crossings"].sel(a=0.5))
        2
    """
    cells = Cells("scan", model, members, starts, box, options)
    ensemble = cells.ensemble
    ensemble.reserve("kind", "period", "crossings", "exponent", "persists", "species")
    sections = sections_for(ensemble.system, section)
    states = ensemble.system.states
    species = np.array(states)[populations(ensemble.model)]
    columns = _columns(cells, len(species))

    run = Run(cells.call("scan", {"section": section}), options, columns)
    if not run.is_finished:
        ensemble.check_starts()
    with run:
        if not run.is_finished:
            settings = cells.context.settings
            passes = _Passes(cells=cells, sections=sections)
            if "borrowed" in columns:
                notes = run.draft(Work(label="Scanning", columns=columns, compute=passes.draft))
                final_notes = run.revise(columns, passes.second(run))
            else:
                notes = run.fill(Work(label="Scanning", columns=columns, compute=passes.only))
                final_notes = notes
            attributes = run.attributes(notes, settings=settings) | {"section": _described(section, sections)}
            labels = xr.Dataset(coords={"variable": list(states), "species": species}, attrs=attributes)
            run.finish(labels, [run.trouble(final_notes, UNSETTLED)])
    return run.result()["/"]


def counted(cells: Cells, sections: list[Section], outcomes: ScanOutcomes, params: Columns) -> ScanOutcomes:
    """`outcomes` with the cycles' crossings filled in. Members that share a verified cycle share its count."""
    cycles = np.flatnonzero(outcomes.kind == CYCLE)
    if not len(cycles):
        return outcomes
    if not sections:
        forcing_periods = cells.ensemble.forcing_periods(rows_of(params, cycles), len(cycles))
        outcomes.crossings[cycles] = np.round(outcomes.period[cycles] / forcing_periods)
        return outcomes

    _, first, owner = np.unique(outcomes.orbit[cycles], return_index=True, return_inverse=True)
    rows = cycles[first]
    counts = crossings_per_period(
        cells.context, sections, outcomes.z[rows], rows_of(params, rows), outcomes.period[rows]
    )
    outcomes.crossings[cycles] = counts[owner]
    return outcomes


def _columns(cells: Cells, species: int) -> dict[str, Column]:
    within = cells.within
    columns = {
        "kind": Column(object, within),
        "period": Column(float, within),
        "crossings": Column(np.int32, within),
        "exponent": Column(float, within),
        "persists": Column(bool, within | {"species": species}),
        "state": Column(float, within | {"variable": cells.ensemble.system.size}),
        "status": STATUS._replace(further=within),
    }
    if has_neighbours(cells) and "borrowed" not in cells.ensemble.varying:
        columns["borrowed"] = Column(bool, within)
    return columns


def _described(given: Section | None, sections: list[Section]) -> str:
    if given is not None:
        return describe_section(given)
    return "maxima" if sections else "once per period"


@dataclass(frozen=True)
class _Passes:
    """From a range of cells to the result's arrays, with a second pass among neighbours or without."""

    cells: Cells
    sections: list[Section]

    def only(self, chosen: range, advance: Advance) -> ChunkResult:
        settled = self._first(chosen, advance)
        return ChunkResult(arrays=self._arrays(settled.outcomes), choice=settled.choice)

    def draft(self, chosen: range, advance: Advance) -> ChunkResult:
        settled = self._first(chosen, advance)
        is_first, is_spare = roles(settled.outcomes, self.cells.starts)
        arrays = settled.outcomes._asdict() | {"is_first": is_first, "is_spare": is_spare}
        return ChunkResult(arrays=arrays, choice=settled.choice)

    def second(self, run: Run) -> Callable[[int, Arrays], Arrays]:
        """Make the second pass over all drafts. Returns what turns a draft into its part of the result."""
        cells = self.cells
        parts = (
            self._attractors_in(run.drafted(number), run.tiling.members(number)) for number in range(len(run.tiling))
        )
        with progress_bar("Trying neighbours", None, shown=cells.context.settings.progress):
            gained = SecondPass(cells, parts).run()
        if len(gained.cell):
            gained.outcomes.orbit[:] = np.arange(len(gained.cell))
            _, params = cells.take(gained.cell * cells.starts)
            gained = gained._replace(outcomes=counted(cells, self.sections, gained.outcomes, params))
        return lambda number, draft: self._revised(draft, run.tiling.members(number), gained)

    def _first(self, chosen: range, advance: Advance) -> SettledMembers:
        settled = self.cells.settled(chosen, advance)
        return settled._replace(outcomes=counted(self.cells, self.sections, settled.outcomes, settled.params))

    def _attractors_in(self, draft: Arrays, chosen: range) -> tuple[CellAttractors, np.ndarray]:
        """The attractors of the cells `chosen`, each once, and the number of each cell's spare starts."""
        starts = self.cells.starts
        rows = np.flatnonzero(draft["is_first"])
        attractors = CellAttractors(cell=chosen.start + rows // starts, outcomes=_outcomes_in(draft).rows(rows))
        return attractors, draft["is_spare"].reshape(-1, starts).sum(axis=1)

    def _revised(self, draft: Arrays, chosen: range, gained: CellAttractors) -> Arrays:
        """Each attractor that one of the cells `chosen` has gained takes the place of its last spare start."""
        starts = self.cells.starts
        outcomes = _outcomes_in(draft)
        is_spare = draft["is_spare"].reshape(-1, starts).copy()
        borrowed = np.zeros(len(outcomes.kind), bool)
        for row in np.flatnonzero((gained.cell >= chosen.start) & (gained.cell < chosen.stop)):
            cell = gained.cell[row] - chosen.start
            start = np.flatnonzero(is_spare[cell])[-1]
            member = cell * starts + start
            is_spare[cell, start] = False
            borrowed[member] = True
            outcomes.put(np.array([member]), gained.outcomes.rows(np.array([row])))
        return self._arrays(outcomes) | {"borrowed": borrowed}

    def _arrays(self, outcomes: ScanOutcomes) -> Arrays:
        context = self.cells.context
        system = context.system
        is_ok = outcomes.status == Status.OK
        is_extinct = system.is_extinct(outcomes.z, _EXTINCT * context.scales)
        state = system.to_values(system.wrapped(outcomes.z))
        state[~is_ok & (outcomes.status != Status.UNDECIDED)] = np.nan
        return {
            "period": outcomes.period,
            "crossings": outcomes.crossings,
            "exponent": outcomes.exponent,
            "status": outcomes.status,
            "kind": outcomes.kind_names(),
            "persists": ~is_extinct[:, populations(context.model)] & is_ok[:, None],
            "state": state,
        }


def _outcomes_in(draft: Arrays) -> ScanOutcomes:
    return ScanOutcomes(**{name: draft[name] for name in ScanOutcomes._fields})
