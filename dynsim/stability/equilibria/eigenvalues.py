"""The equilibrium near each member of an ensemble, and its eigenvalues."""

from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.batches import BLOCK
from dynsim.core.ensemble import Ensemble, MembersLike
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of
from dynsim.core.model import Model
from dynsim.core.status import Status
from dynsim.core.tracing.traits import check_members
from dynsim.core.verbs import verb
from dynsim.engine.progress import Advance
from dynsim.engine.settings import Placement
from dynsim.runs.run import run_whole
from dynsim.runs.work import STATUS, Call, ChunkResult, Column, Work
from dynsim.stability.equilibria.equations import EquilibriumEquations
from dynsim.stability.equilibria.linearisation import spectra
from dynsim.stability.variational.scales import box_widths

_LARGEST_CHUNK = 8 * BLOCK
"""Members. Newton's method holds several Jacobians for each of a chunk's members at once, so this bounds its memory."""


@verb
def eigenvalues(model: Model, members: MembersLike, **options: Unpack[Placement]) -> xr.Dataset:
    """The equilibrium that Newton's method reaches from each member's start, and its eigenvalues.

    A population that starts at exactly 0 stays there, and one that starts above stays above. For all the equilibria at
    one set of parameters, use `equilibria`.

    Args:
        model: An unforced flow or map. For a forced one, use `floquet`.
        members: The starts and parameters: a dict for one member, a table, or from `grid`, `sample` or `points`.
        **options: The shared options.

    Returns:
        A dataset with the members' dimensions and these variables.
        `state` (also along `variable`) is the equilibrium, or NaN where none was reached.
        `eigenvalues` (also along `eigenvalue`) are the Jacobian's, complex and least stable first.
        `stable` and `unstable` are both false where the linearisation does not decide.
        `status` is `UNDECIDED` where no equilibrium was reached, and `FAILED` where it has no Jacobian.

    Example:
        The Lorenz system's origin loses its stability at ρ = 1.

        >>> members = ds.grid({"rho": [0.0, 2.0], "x": 0, "y": 0, "z": 0})
        >>> result = ds.eigenvalues(ds.models.lorenz, members)
        >>> result.stable.values.tolist()
        [True, False]
        >>> result.eigenvalues.sel(rho=0).values.real.round(3).tolist()
        [-1.0, -2.667, -10.0]
    """
    ensemble = Ensemble(model, members)
    ensemble.reserve("eigenvalues", "eigenvalue", "stable", "unstable")
    system = ensemble.system
    if model.period is not None:
        raise DynsimError(
            f"{system.owner} is forced, so its stability is a matter of multipliers.",
            remedy=Message("Use ", call_of("floquet"), "."),
        )
    check_members(ensemble)
    widths = box_widths(model)

    def compute(members: range, advance: Advance) -> ChunkResult:
        return ChunkResult(_linearised(ensemble, members, widths))

    columns = {
        "eigenvalues": Column(complex, {"eigenvalue": system.size}),
        "state": Column(float, {"variable": system.size}),
        "stable": Column(bool),
        "unstable": Column(bool),
        "status": STATUS,
    }
    return run_whole(
        Call(verb="eigenvalues", ensemble=ensemble, settings=None, fewest=BLOCK, most=_LARGEST_CHUNK),
        options,
        Work(label="", columns=columns, compute=compute),
        xr.Dataset(coords={"variable": list(system.states)}),
        "Newton's method reached no equilibrium with the start's populations present",
    )


def _linearised(ensemble: Ensemble, members: range, widths: np.ndarray) -> dict[str, np.ndarray]:
    """The result's variables for some members. `widths` are those of the model's box, and NaN where it has none."""
    system = ensemble.system
    starts, params = ensemble.take(np.arange(members.start, members.stop))
    sizes = np.where(system.plain, system.scales(np.abs(starts)), np.where(starts > 0, starts, 1))
    scales = np.where(system.turns, system.turns, np.where(np.isnan(widths), sizes, widths))
    equations = EquilibriumEquations(system=system, shared=ensemble.shared_params, scales=scales, own=params)
    solved, roots = equations.solve(starts)
    found = spectra(equations.rows(solved), roots)

    variables: dict[str, np.ndarray] = {
        "eigenvalues": np.full(starts.shape, complex(np.nan, np.nan)),
        "state": np.full(starts.shape, np.nan),
        "stable": np.zeros(len(members), bool),
        "unstable": np.zeros(len(members), bool),
        "status": np.full(len(members), Status.UNDECIDED, np.int8),
    }
    variables["eigenvalues"][solved] = found.values
    variables["state"][solved] = system.wrapped(roots.y)
    variables["stable"][solved] = (found.signs < 0).all(axis=1)
    variables["unstable"][solved] = (found.signs > 0).any(axis=1)
    variables["status"][solved] = np.where(np.isnan(found.values).any(axis=1), Status.FAILED, Status.OK)
    return variables
