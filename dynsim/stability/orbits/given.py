"""Taking back an equilibrium, an orbit or an attractor that a user got from an earlier call."""

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of
from dynsim.core.model import Model, require_model
from dynsim.core.system import System
from dynsim.core.tracing.rarity import warn_of_lost_growth
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.variational.propagator import REFINEMENT_RTOL, Propagator, require_float64
from dynsim.stability.variational.scales import box_widths

_MAX_STEPS = 100_000
"""The default budget of one segment. It limits what a guess costs that leads nowhere."""
_UNDERFLOW = 1e-290
"""A population below this is near the end of a float's range, and may have lost its digits."""
_BOX_SHARES = 100
"""No scale is less than the width of the model's box divided by this, since one state has no extent to go by."""
_LARGEST_DEFECT = 1e-3
"""In scales: by how much one segment of the model's own orbit may miss the next point."""
_TOTAL_DEFECT = 1e-4
"""The same for the sum over all segments. Other parameters show there, though each short segment hides them."""
_DEFECT_PER_RTOL = 1e3
"""The mean defect that a loose `rtol` excuses, as a multiple of it."""
_EQUILIBRIUM_OFFSET = 1e-6
"""In scales: how far a state may lie from the model's own equilibrium, as judged by the Jacobian."""
_PROBE = 1e-4
"""In scales. Where the Jacobian vanishes, the field is compared with that so far away."""
_PROBE_CONTRAST = 100
"""It must be this many times weaker."""


def refinement_settings(verb: str, model: Model, options: Options) -> Settings:
    """The settings of a verb that uses Newton's method, from the user's `options`."""
    settings = Settings.of(verb, System.of(require_model(model)), options, max_steps=_MAX_STEPS, rtol=REFINEMENT_RTOL)
    require_float64(settings)
    warn_of_lost_growth(model)
    return settings


def nodes_of(system: System, given: object) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of the points in which no population has underflowed, and their shares of the period."""
    if not isinstance(given, Invariant):
        sources = Message("Get one from ", call_of("equilibria"), " or ", call_of("periodic_orbit"), ".")
        raise DynsimError(
            f"Expected an equilibrium, an orbit or an attractor, but got a {type(given).__name__}.",
            remedy="Pick one from the list." if isinstance(given, list) else sources,
        )
    if given.states != system.states:
        raise DynsimError(
            f"The orbit has the states {', '.join(given.states)}, and model '{system.name}' has "
            f"{', '.join(system.states)}.",
            remedy="Pass the model that it belongs to.",
        )

    # A line of equilibria has many points, and its `state` stands for them.
    state = getattr(given, "state", None) if given.period is None else None
    points = given.points if state is None else state[None]
    is_population = np.array(system.logarithmic) & points.any(axis=0)
    underflows = (is_population & (points < _UNDERFLOW)).any(axis=1)
    kept = np.flatnonzero(~underflows | underflows.all())
    return system.to_coordinates(points[kept]), kept / len(points)


def node_times(system: System, shares: np.ndarray, period: float) -> np.ndarray:
    """The times at these `shares` of the period. An unforced flow's clock starts at the first."""
    first = shares[0] if system.is_autonomous_flow else 0.0
    return (shares - first) * period


def mesh_of(model: Model, settings: Settings, given: Invariant) -> tuple[Propagator, ShootingMesh]:
    """`given` as a mesh, checked to be the model's own. An unforced flow's equilibrium has the period 0."""
    system = System.of(model)
    nodes, shares = nodes_of(system, given)
    if given.period is None and len(nodes) > 1:
        raise DynsimError("A torus or a chaotic attractor has no period.", remedy="Pass an equilibrium or a cycle.")
    propagator = Propagator.along(model, settings, nodes, box_widths(model) / _BOX_SHARES)

    if given.period:
        times = node_times(system, shares, given.period)
        mesh = ShootingMesh(nodes=nodes, times=times.round() if system.is_map else times, period=given.period)
    elif system.is_autonomous_flow:
        mesh = ShootingMesh(nodes=nodes, times=np.zeros(1), period=0.0)
    else:
        mesh = ShootingMesh.standing(propagator, nodes[0])

    fits = _is_orbit(propagator, mesh, settings.rtol) if mesh.period else _is_equilibrium(propagator, nodes[0])
    if not fits:
        raise DynsimError(
            f"Model '{model.name}' does not follow this {'orbit' if given.period else 'equilibrium'}.",
            remedy="Pass the model with the parameters that it was found for.",
        )
    return propagator, mesh


def _is_orbit(propagator: Propagator, mesh: ShootingMesh, rtol: float) -> bool:
    ends, _ = propagator.advance(mesh.nodes, mesh.times, mesh.end_times)
    defects = propagator.distance(ends, np.roll(mesh.nodes, -1, axis=0))
    allowed_mean = max(_TOTAL_DEFECT / len(defects), _DEFECT_PER_RTOL * rtol)
    return bool(defects.max() < _LARGEST_DEFECT and defects.mean() < allowed_mean)


def _is_equilibrium(propagator: Propagator, z: np.ndarray) -> bool:
    (rate,), (jacobian,) = propagator.linearise(z[None])
    beside = propagator.field_at(z + _PROBE * np.diag(propagator.scales))
    by_jacobian = _EQUILIBRIUM_OFFSET * np.abs(jacobian) @ propagator.scales
    by_probes = np.nan_to_num(np.abs(beside - rate)).max(axis=0) / _PROBE_CONTRAST
    return bool((np.abs(rate) <= np.fmax(by_jacobian, by_probes)).all())
