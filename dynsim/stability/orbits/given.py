"""Taking back an equilibrium, an orbit or an attractor that a user got from an earlier call."""

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, require_model
from dynsim.core.system import System
from dynsim.core.tracing.rarity import warn_of_lost_growth
from dynsim.engine.settings import Options, Settings
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.variational.propagator import REFINEMENT_RTOL, Propagator, require_float64
from dynsim.stability.variational.scales import box_widths


def refinement_settings(verb: str, model: Model, options: Options) -> Settings:
    settings = Settings.of(verb, System.of(require_model(model)), options, max_steps=100_000, rtol=REFINEMENT_RTOL)
    require_float64(settings)
    warn_of_lost_growth(model)
    return settings


def nodes_of(system: System, given: object) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of the points in which no population has underflowed, and their shares of the period."""
    if not isinstance(given, Invariant):
        which = (
            "Pick one from the list." if isinstance(given, list) else "Get one from ds.equilibria or ds.periodic_orbit."
        )
        raise DynsimError(
            f"Expected an equilibrium, an orbit or an attractor, but got a {type(given).__name__}. {which}"
        )
    if given.states != system.states:
        raise DynsimError(
            f"The orbit has the states {', '.join(given.states)}, and model '{system.name}' has "
            f"{', '.join(system.states)}. Pass the model that it belongs to."
        )
    # A line of equilibria has many points, and its `state` stands for them.
    state = getattr(given, "state", None) if given.period is None else None
    points = given.points if state is None else state[None]
    lost = (np.array(system.logarithmic) & points.any(axis=0) & (points < 1e-290)).any(axis=1)
    kept = np.flatnonzero(~lost | lost.all())
    return system.to_coordinates(points[kept]), kept / len(points)


def mesh_of(model: Model, settings: Settings, given: Invariant) -> tuple[Propagator, ShootingMesh]:
    """`given` as a loop, checked to be the model's own. An unforced flow's equilibrium has the period 0."""
    system = System.of(model)
    nodes, shares = nodes_of(system, given)
    if given.period is None and len(nodes) > 1:
        raise DynsimError("A torus or a chaotic attractor has no period. Pass an equilibrium or a cycle.")
    propagator = Propagator.along(model, settings, nodes, box_widths(model) / 100)
    period = given.period or (0.0 if system.is_autonomous_flow else propagator.traits.period)
    times = (shares - shares[0] * system.is_autonomous_flow) * period
    mesh = ShootingMesh(nodes=nodes, times=times.round() if system.is_map else times, period=period)
    if period and not given.period:
        mesh = ShootingMesh.standing(propagator, nodes[0])
    if period:
        ends = propagator.advance(mesh.nodes, mesh.times, mesh.end_times)[0]
        gaps = propagator.distance(ends, np.roll(mesh.nodes, -1, axis=0))
        fits = gaps.max() < 1e-3 and gaps.mean() < max(1e-4 / len(gaps), 1e3 * settings.rtol)
    else:
        (rate,), (jacobian,) = propagator.linearise(nodes)
        beside = propagator.advance(nodes + 1e-4 * np.diag(propagator.scales), 0.0, 0.0)[1]
        fits = (
            np.abs(rate)
            <= np.fmax(
                1e-6 * np.abs(jacobian) @ propagator.scales, np.nan_to_num(np.abs(beside - rate)).max(axis=0) / 100
            )
        ).all()
    if not fits:
        raise DynsimError(
            f"Model '{model.name}' does not follow this {'orbit' if given.period else 'equilibrium'}. "
            "Pass the model with the parameters that it was found for."
        )
    return propagator, mesh
