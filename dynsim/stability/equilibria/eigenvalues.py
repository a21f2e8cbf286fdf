"""The equilibrium near each member of an ensemble, and its eigenvalues."""

from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.status import Status
from dynsim.core.tracing.traits import check_members
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance
from dynsim.engine.settings import Placement
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.equilibria.equilibrium import spectra
from dynsim.stability.variational.scales import box_widths


@verb
def eigenvalues(model: Model, members: MembersLike, **options: Unpack[Placement]) -> xr.Dataset:
    """The equilibrium that Newton's method reaches from each member's start, and its eigenvalues.

    A population that starts at exactly 0 stays there, and one that starts above stays above. Returns `state`,
    `eigenvalues` (least stable first), `stable` and `unstable` (neither where the linearisation does not
    decide), and `status`.
    """
    ensemble = Ensemble(model, members)
    ensemble.reserve("eigenvalues", "eigenvalue", "stable", "unstable")
    system = ensemble.system
    widths = box_widths(model)
    if model.period is not None:
        raise DynsimError(f"{system.owner} is forced, so its stability is a matter of multipliers. Use ds.floquet.")
    check_members(ensemble)

    def compute(members: range, advance: Advance) -> ChunkResult:
        starts, params = ensemble.take(np.arange(members.start, members.stop))
        states = np.full(starts.shape, np.nan)
        values = np.full(starts.shape, complex(np.nan, np.nan))
        (stable, unstable) = np.zeros((2, len(members)), bool)
        status = np.full(len(members), Status.UNDECIDED, np.int8)
        sizes = np.where(system.plain, system.scales(np.abs(starts)), np.where(starts > 0, starts, 1))
        scales = np.where(system.turns, system.turns, np.where(np.isnan(widths), sizes, widths))
        equations = EquilibriumEquations(system=system, shared=ensemble.shared_params, scales=scales, own=params)
        rows, roots = equations.solve(starts)
        found = spectra(equations.rows(rows), roots)
        states[rows] = system.wrapped(roots.y)
        values[rows] = found.values
        stable[rows] = (found.signs < 0).all(axis=1)
        unstable[rows] = (found.signs > 0).any(axis=1)
        status[rows] = np.where(np.isnan(found.values).any(axis=1), Status.FAILED, Status.OK)
        return ChunkResult(
            {"eigenvalues": values, "state": states, "stable": stable, "unstable": unstable, "status": status}
        )

    columns = {
        "eigenvalues": Column(complex, {"eigenvalue": system.size}),
        "state": Column(float, {"variable": system.size}),
        **dict.fromkeys(("stable", "unstable"), Column(bool)),
        "status": STATUS,
    }
    return run_whole(
        Call(verb="eigenvalues", ensemble=ensemble, settings=None, fewest=4096, most=2**15),
        options,
        Work(label="", columns=columns, compute=compute),
        xr.Dataset(coords={"variable": list(system.states)}),
        "Newton's method reached no equilibrium with the start's populations present",
    )
