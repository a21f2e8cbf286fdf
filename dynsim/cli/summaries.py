"""The parts of the JSON summaries that commands share."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from dynsim.core.model import Model
from dynsim.core.status import Status
from dynsim.core.tiling import slabs, tally
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit


def run_summary(attributes: Mapping[str, object], status: xr.DataArray) -> dict[str, object]:
    """For a command that runs an ensemble."""
    settings = ("solver", "rtol", "dt", "precision", "engine", "engine_reason")
    return {
        "model": attributes["model"],
        "params": json.loads(str(attributes["params"])),
        **{name: attributes[name] for name in settings if name in attributes},
        "members": status.size,
        "status": {kind.name.lower(): count for kind, count in zip(Status, tally(status, len(Status)), strict=True)},
    }


class Extent(NamedTuple):
    members: int
    least: np.ndarray
    mean: np.ndarray
    greatest: np.ndarray


def extent(result: xr.Dataset, name: str) -> Extent:
    """Of each entry along a variable's last dimension, over the members that are OK."""
    size = result[name].shape[-1]
    members = 0
    total = np.zeros(size)
    least = np.full(size, np.inf)
    greatest = np.full(size, -np.inf)
    for slab in slabs(result[[name, "status"]]):
        is_ok = slab["status"].values.ravel() == Status.OK
        entries = slab[name].values.reshape(-1, size)[is_ok].T.copy()
        members += entries.shape[1]
        total += entries.sum(axis=1)
        least = np.minimum(least, entries.min(axis=1, initial=np.inf))
        greatest = np.maximum(greatest, entries.max(axis=1, initial=-np.inf))
    return Extent(members=members, least=least, mean=total / max(members, 1), greatest=greatest)


def model_summary(model: Model) -> dict[str, object]:
    return {"model": model.name, "params": model.params}


def equilibrium_summary(equilibrium: Equilibrium) -> dict[str, object]:
    """Each eigenvector is one entry, in the order of the eigenvalues."""
    return {
        "kind": equilibrium.kind,
        "stable": equilibrium.stable,
        "state": dict(zip(equilibrium.states, equilibrium.state, strict=True)),
        "eigenvalues": equilibrium.eigenvalues,
        "eigenvectors": equilibrium.eigenvectors.T,
    }


def orbit_summary(orbit: PeriodicOrbit) -> dict[str, object]:
    return {
        "period": orbit.period,
        "crossings": orbit.attrs.get("crossings"),
        "stable": orbit.stable,
        "state": dict(zip(orbit.states, orbit.points[0], strict=True)),
        "multipliers": orbit.multipliers,
        "log_multipliers": orbit.log_multipliers,
        "trivial_error": orbit.trivial_error,
    }
