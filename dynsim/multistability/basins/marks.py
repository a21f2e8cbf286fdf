"""Where an attractor lies in the plane of a basin picture."""

import numpy as np
from scipy.spatial.distance import cdist

from dynsim.core.ensemble import Ensemble
from dynsim.core.system import is_present
from dynsim.multistability.finding.verification import VerifiedAttractor
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_COARSE_MEMBERS = 2048


def marks(ensemble: Ensemble, find: VerifiedAttractor) -> np.ndarray:
    """The attractor's points along the first two varying axes, one in each row.

    Axes that are states show the attractor's projection, and for a forced flow its states at whole periods.
    A chart's axes show the points at which the attractor meets the charted surface.
    """
    system = ensemble.system
    axes = ensemble.varying[:2]
    points = find.snapshots()
    if ensemble.chart is None:
        shown = points[:, [system.states.index(name) for name in axes]]
        for column, name in enumerate(axes):
            if turn := ensemble.model.wrap.get(name):
                low = ensemble.members.given[name].min()
                high = ensemble.members.given[name].max()
                shown[:, column] = low + (shown[:, column] - low) % turn
                shifts = np.arange(np.clip(np.ceil((high - low) / turn - 1e-9), 1, 16)) * turn
                shown = np.vstack([shown + shift * np.eye(len(axes))[column] for shift in shifts])
        return shown
    if not 0 < len(ensemble.varying) <= 2:
        return np.empty((0, len(axes)))
    return _on_chart(ensemble, find.propagator, find, system.to_coordinates(points))


def _on_chart(ensemble: Ensemble, propagator: Propagator, find: VerifiedAttractor, z: np.ndarray) -> np.ndarray:
    """Solve chart(coordinates) = state by Gauss-Newton steps, sliding along a cycle if it has to."""
    system = ensemble.system
    axes = ensemble.varying
    mesh = (
        find.limit if isinstance(find.limit, ShootingMesh) else ShootingMesh(nodes=z[:1], times=np.zeros(1), period=0.0)
    )
    low, high = np.array([(ensemble.members.given[name].min(), ensemble.members.given[name].max()) for name in axes]).T
    span = np.where(high > low, high - low, 1.0)
    slides = bool(mesh.period) and system.is_autonomous_flow and system.size > len(axes)

    def charted(places: np.ndarray) -> np.ndarray:
        columns = dict(zip(axes, (low + span * places).T, strict=True))
        with np.errstate(invalid="ignore"):
            return system.to_coordinates(ensemble.charted(columns, len(places)))

    times = np.linspace(0, mesh.period, len(z), endpoint=False)
    if len(z) > 256:
        times = times[:: len(z) // 256]
        z = z[:: len(z) // 256]
    coarse = np.random.default_rng(0).uniform(size=(_COARSE_MEMBERS, len(axes)))
    surface, z = (np.nan_to_num(states, nan=1e9, posinf=1e9, neginf=-1e9) for states in (charted(coarse), z))
    places = coarse[cdist(*(system.embedded(states, propagator.scales) for states in (z, surface))).argmin(axis=1)]
    for _ in range(12):
        slopes = np.zeros_like(z)
        if slides:
            z, slopes = mesh.at(propagator, times % mesh.period)
        here, *nudged = charted(np.vstack([places, *(places + 1e-7 * np.eye(len(axes))[:, None])])).reshape(
            -1, *z.shape
        )
        columns = [(moved - here) / 1e-7 for moved in nudged] + [-slopes * mesh.period / 64]
        jacobians = np.nan_to_num(np.stack(columns, axis=-1) / propagator.scales[:, None], posinf=0, neginf=0)
        residuals = np.nan_to_num(np.where(is_present(z), system.shortest(z - here), 0)) / propagator.scales
        changes = (np.linalg.pinv(jacobians, rcond=1e-8) @ np.clip(residuals, -10, 10)[..., None])[..., 0]
        changes /= np.maximum(1, np.abs(changes * [*[4] * len(axes), 1]).max(axis=1, keepdims=True))
        places = places + changes[:, :-1]
        times = times + changes[:, -1] * mesh.period / 64
    places = places[(propagator.distance(z, here) < 1e-6) & (np.abs(places - 0.5) <= 0.5 + 1e-9).all(axis=1)]
    repeated = np.tril(np.abs(places[:, None] - places).max(axis=2) < 1e-5, -1).any(axis=1)
    return low + span * places[~repeated]
