"""The equilibrium near each member of an ensemble, and its eigenvalues."""

import numpy as np
import xarray as xr

from dynsim.core.checks import require_memory
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model
from dynsim.core.status import Status, warn_of_trouble
from dynsim.core.traits import check_members
from dynsim.engine.provenance import model_attributes
from dynsim.simulation.bulk import labelled, labelled_status
from dynsim.stability.equilibrium import spectra
from dynsim.stability.scales import box_widths
from dynsim.stability.stationary import Stationary


def eigenvalues(model: Model, members: MembersLike) -> xr.Dataset:
    """The equilibrium that Newton's method reaches from each member's start, and its eigenvalues.

    A population that starts at exactly 0 stays there, and one that starts above stays above. Returns `state`,
    `eigenvalues` (least stable first), `stable` and `unstable` (neither where the linearisation does not
    decide), and `status`.
    """
    ensemble = Ensemble(model, members)
    ensemble.reserve("eigenvalues", "eigenvalue", "stable", "unstable")
    system, count, widths = ensemble.system, ensemble.count, box_widths(model)
    if model.period is not None:
        raise DynsimError(f"{system.owner} is forced, so its stability is a matter of multipliers. Use ds.floquet.")
    require_memory(count * (24.0 * system.size + 3) + ensemble.coordinate_bytes, "Use fewer members.")
    ensemble.check_starts()
    check_members(ensemble)

    states, values = np.full((count, system.size), np.nan), np.full((count, system.size), complex(np.nan, np.nan))
    (stable, unstable), status = np.zeros((2, count), bool), np.full(count, Status.UNDECIDED, np.int8)
    for block in ensemble.blocks():
        starts, params = ensemble.take(block)
        sizes = np.where(system.plain, system.units(np.abs(starts)), np.where(starts > 0, starts, 1))
        units = np.where(system.turns, system.turns, np.where(np.isnan(widths), sizes, widths))
        equations = Stationary(system, ensemble.shared_params, units, own=params)
        solved, roots = equations.solve(starts)
        found, rows = spectra(equations.rows(solved), roots), block[solved]
        states[rows], values[rows] = system.wrapped(roots.y), found.values
        stable[rows], unstable[rows] = (found.signs < 0).all(axis=1), (found.signs > 0).any(axis=1)
        status[rows] = np.where(np.isnan(found.values).any(axis=1), Status.FAILED, Status.OK)
    warn_of_trouble(status, "Newton's method reached no equilibrium with the start's populations present")
    return xr.Dataset(
        {
            "eigenvalues": labelled(ensemble, values, "eigenvalue"),
            "state": labelled(ensemble, states, "variable"),
            "stable": labelled(ensemble, stable),
            "unstable": labelled(ensemble, unstable),
            "status": labelled_status(ensemble, status),
        },
        coords={**ensemble.coordinates(), "variable": list(system.states)},
        attrs=model_attributes("eigenvalues", ensemble.model, ensemble.varying),
    )
