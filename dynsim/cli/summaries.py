"""The parts of the JSON summaries that commands share."""

import json
from collections.abc import Mapping

import numpy as np

from dynsim.core.model import Model
from dynsim.core.status import status_counts
from dynsim.stability.equilibrium import Equilibrium
from dynsim.stability.orbit import PeriodicOrbit


def run_summary(attributes: Mapping[str, object], status: np.ndarray) -> dict[str, object]:
    """For a command that runs an ensemble."""
    settings = ("solver", "rtol", "precision", "engine", "engine_reason")
    return {
        "model": attributes["model"],
        "params": json.loads(str(attributes["params"])),
        **{name: attributes[name] for name in settings},
        "members": status.size,
        "status": {kind.name.lower(): count for kind, count in status_counts(status).items()},
    }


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
