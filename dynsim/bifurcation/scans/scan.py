"""`scan`."""

from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.bifurcation.scans.behaviours import KIND_NAMES
from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.counting import crossings_per_period, sections_for
from dynsim.bifurcation.scans.field import Fates, rows_of
from dynsim.bifurcation.scans.verification import CYCLE
from dynsim.core.ensemble import MembersLike
from dynsim.core.members import Columns
from dynsim.core.model import Model, Ranges
from dynsim.core.section import Section, describe_section
from dynsim.core.status import Status
from dynsim.core.system import ABSENT
from dynsim.engine.progress import Advance
from dynsim.engine.runs.run import run_whole
from dynsim.engine.runs.work import STATUS, Column, Piece, Work
from dynsim.engine.settings import BulkOptions
from dynsim.multistability.attractor import KINDS
from dynsim.multistability.finds import populations

UNSETTLED = "they lie on neutral orbits or converge slowly, as near a bifurcation; more `max_steps` may help"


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
    16 by default, along the dimension `start`.

    Returns the `kind` of attractor, a cycle's least `period` and its `crossings` of `section` in that time, the
    largest Lyapunov `exponent`, whether each species `persists`, a `state` on the attractor, and `status`. Without a
    section, an unforced flow's crossings are the maxima of its first state that oscillates, and otherwise they are
    forcing periods.
    """
    cells = Cells("scan", model, members, starts, box, options)
    ensemble, system, sections = cells.ensemble, cells.field.system, sections_for(cells.field.system, section)
    ensemble.reserve("kind", "period", "crossings", "exponent", "persists", "species")
    species = populations(ensemble.model)

    def compute(chosen: range, advance: Advance) -> Piece:
        field, fates, params = cells.settled(chosen, advance)
        fates, is_ok = counted(cells, sections, fates, params), fates.status == Status.OK
        persists = np.where(system.logarithmic, fates.z > ABSENT / 2, np.abs(fates.z) > 1e-10 * field.units)
        state = system.to_values(system.wrapped(fates.z))
        state[~is_ok & (fates.status != Status.UNDECIDED)] = np.nan
        arrays = {name: getattr(fates, name) for name in ("period", "crossings", "exponent", "status")}
        arrays |= {"kind": kind_names(fates), "persists": persists[:, species] & is_ok[:, None], "state": state}
        return Piece(arrays, field.choice)

    names = np.array(system.states)[species]
    types = {"kind": object, "period": float, "crossings": np.int32, "exponent": float}
    columns = {name: Column(kind, cells.within) for name, kind in types.items()} | {
        "persists": Column(bool, cells.within | {"species": len(names)}),
        "state": Column(float, cells.within | {"variable": system.size}),
        "status": STATUS._replace(further=cells.within),
    }
    description = describe_section(section) if section else "maxima" if sections else "once per period"
    return run_whole(
        cells.call("scan", {"section": section}),
        options,
        Work("Scanning", columns, compute),
        xr.Dataset(coords={"variable": list(system.states), "species": names}, attrs={"section": description}),
        UNSETTLED,
    )


def counted(cells: Cells, sections: list[Section], fates: Fates, params: Columns) -> Fates:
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


def kind_names(fates: Fates) -> np.ndarray:
    """The attractors' kinds, and for the other members their statuses, as strings that the members share."""
    names = np.array(KIND_NAMES, object)
    return names[np.where(fates.kind >= 0, fates.kind, len(KINDS) + fates.status)]
