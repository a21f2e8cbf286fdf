"""Ensemble simulation of dynamical systems.

Importing dynsim turns on JAX's 64-bit mode. Everything else loads when it is first used.
"""

import importlib
from typing import TYPE_CHECKING

import jax

from dynsim.core.version import __version__ as __version__

jax.config.update("jax_enable_x64", True)

if TYPE_CHECKING:
    from dynsim import models as models
    from dynsim.bifurcation.continuation.bifurcation_curve import bifurcation_curve as bifurcation_curve
    from dynsim.bifurcation.continuation.continuation import continuation as continuation
    from dynsim.bifurcation.continuation.results import Branch as Branch
    from dynsim.bifurcation.continuation.results import Diagram as Diagram
    from dynsim.bifurcation.continuation.results import SpecialPoint as SpecialPoint
    from dynsim.bifurcation.diagram import bifurcation_diagram as bifurcation_diagram
    from dynsim.bifurcation.scans.orbit_diagram import orbit_diagram as orbit_diagram
    from dynsim.bifurcation.scans.scan import scan as scan
    from dynsim.bifurcation.tracking import track_attractors as track_attractors
    from dynsim.core.errors import DynsimError as DynsimError
    from dynsim.core.errors import DynsimWarning as DynsimWarning
    from dynsim.core.members import Members as Members
    from dynsim.core.members import grid as grid
    from dynsim.core.members import points as points
    from dynsim.core.members import sample as sample
    from dynsim.core.model import Model as Model
    from dynsim.core.model import discrete as discrete
    from dynsim.core.model import flow as flow
    from dynsim.core.section import Section as Section
    from dynsim.core.status import Status as Status
    from dynsim.core.tables.table import read_table as read_table
    from dynsim.engine.methods.rk4 import RK4 as RK4
    from dynsim.engine.methods.verner import Verner8 as Verner8
    from dynsim.fitting.fit import fit as fit
    from dynsim.fitting.orbits import OrbitValues as OrbitValues
    from dynsim.fitting.orbits import differentiable_orbit as differentiable_orbit
    from dynsim.fitting.result import Fit as Fit
    from dynsim.io.files import load as load
    from dynsim.io.files import save as save
    from dynsim.multistability.attractor import Attractor as Attractor
    from dynsim.multistability.basins.basin_map import Basins as Basins
    from dynsim.multistability.basins.verbs import attractors as attractors
    from dynsim.multistability.basins.verbs import basins as basins
    from dynsim.multistability.resilience.edges import edge_state as edge_state
    from dynsim.multistability.resilience.shocks import smallest_shock as smallest_shock
    from dynsim.multistability.resilience.tipping import tipping_probabilities as tipping_probabilities
    from dynsim.multistability.resilience.wada import wada as wada
    from dynsim.plotting.plot import plot as plot
    from dynsim.simulation.poincare import poincare as poincare
    from dynsim.simulation.simulate import simulate as simulate
    from dynsim.simulation.solve import solve as solve
    from dynsim.stability.averages import average as average
    from dynsim.stability.averages import invasion_exponents as invasion_exponents
    from dynsim.stability.equilibria.eigenvalues import eigenvalues as eigenvalues
    from dynsim.stability.equilibria.equilibrium import Equilibrium as Equilibrium
    from dynsim.stability.equilibria.search import equilibria as equilibria
    from dynsim.stability.lyapunov import lyapunov as lyapunov
    from dynsim.stability.orbits.floquet import floquet as floquet
    from dynsim.stability.orbits.orbit import PeriodicOrbit as PeriodicOrbit
    from dynsim.stability.orbits.periodic_orbit import periodic_orbit as periodic_orbit
    from dynsim.stability.orbits.search import periodic_orbits as periodic_orbits
    from dynsim.stability.planar.manifolds import manifolds as manifolds
    from dynsim.stability.planar.nullclines import nullclines as nullclines
    from dynsim.stability.planar.portrait import Portrait as Portrait
    from dynsim.stability.planar.portrait import portrait as portrait

_HOMES = {
    "Attractor": "multistability.attractor",
    "Basins": "multistability.basins.basin_map",
    "Branch": "bifurcation.continuation.results",
    "Diagram": "bifurcation.continuation.results",
    "DynsimError": "core.errors",
    "DynsimWarning": "core.errors",
    "Equilibrium": "stability.equilibria.equilibrium",
    "Fit": "fitting.result",
    "Members": "core.members",
    "Model": "core.model",
    "OrbitValues": "fitting.orbits",
    "PeriodicOrbit": "stability.orbits.orbit",
    "Portrait": "stability.planar.portrait",
    "RK4": "engine.methods.rk4",
    "Section": "core.section",
    "SpecialPoint": "bifurcation.continuation.results",
    "Status": "core.status",
    "Verner8": "engine.methods.verner",
    "attractors": "multistability.basins.verbs",
    "average": "stability.averages",
    "basins": "multistability.basins.verbs",
    "bifurcation_curve": "bifurcation.continuation.bifurcation_curve",
    "bifurcation_diagram": "bifurcation.diagram",
    "continuation": "bifurcation.continuation.continuation",
    "differentiable_orbit": "fitting.orbits",
    "discrete": "core.model",
    "edge_state": "multistability.resilience.edges",
    "eigenvalues": "stability.equilibria.eigenvalues",
    "equilibria": "stability.equilibria.search",
    "fit": "fitting.fit",
    "floquet": "stability.orbits.floquet",
    "flow": "core.model",
    "grid": "core.members",
    "invasion_exponents": "stability.averages",
    "load": "io.files",
    "lyapunov": "stability.lyapunov",
    "manifolds": "stability.planar.manifolds",
    "nullclines": "stability.planar.nullclines",
    "orbit_diagram": "bifurcation.scans.orbit_diagram",
    "periodic_orbit": "stability.orbits.periodic_orbit",
    "periodic_orbits": "stability.orbits.search",
    "plot": "plotting.plot",
    "poincare": "simulation.poincare",
    "points": "core.members",
    "portrait": "stability.planar.portrait",
    "read_table": "core.tables.table",
    "sample": "core.members",
    "save": "io.files",
    "scan": "bifurcation.scans.scan",
    "simulate": "simulation.simulate",
    "smallest_shock": "multistability.resilience.shocks",
    "solve": "simulation.solve",
    "tipping_probabilities": "multistability.resilience.tipping",
    "track_attractors": "bifurcation.tracking",
    "wada": "multistability.resilience.wada",
}
__all__ = [*_HOMES, "models"]


def __getattr__(name: str) -> object:
    if name == "models":
        return importlib.import_module("dynsim.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'dynsim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dynsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
