"""Everything that a phase portrait shows."""

import dataclasses
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.model import Model, Ranges
from dynsim.core.regions import Region
from dynsim.core.verbs import verb
from dynsim.engine.job import Member
from dynsim.engine.settings import Options
from dynsim.runs.provenance import provenance
from dynsim.simulation.known_orbits import Invariant
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.equilibria.search import equilibria
from dynsim.stability.orbits.orbit import PeriodicOrbit
from dynsim.stability.orbits.search import OrbitSearch
from dynsim.stability.planar.curves import planar_region
from dynsim.stability.planar.manifolds import is_saddle, manifolds
from dynsim.stability.planar.nullclines import nullclines
from dynsim.stability.variational.derivatives import derivatives
from dynsim.stability.wording import format_state

_FIELD_NODES, _STARTS, _ITERATES = 96, 64, 256


@dataclass(frozen=True, eq=False, repr=False)
class Portrait:
    """A planar model's equilibria, cycles and separatrices, with the motion between them."""

    motion: xr.Dataset
    """An unforced flow's `rate` at the `state`s of a grid. Otherwise the `state`s of some orbits, period by period."""
    nullclines: xr.Dataset | None
    """`None` for a map or a forced flow."""
    equilibria: list[Equilibrium]
    cycles: list[PeriodicOrbit]
    manifolds: list[xr.Dataset]
    """One for each saddle that is an equilibrium, or that repeats with the forcing."""
    attrs: dict[str, str | float]
    """The model, its parameters, the box and the solver settings."""

    def __repr__(self) -> str:
        counts = f"{len(self.equilibria)} equilibri{'um' if len(self.equilibria) == 1 else 'a'}"
        counts += f" and {len(self.cycles)} isolated cycle{'s' * (len(self.cycles) != 1)}"
        cycles = [f"{cycle!r}; through {format_state(cycle.states, cycle.points[0])}" for cycle in self.cycles]
        return "\n  ".join([f"Model '{self.attrs['model']}': {counts}", *map(repr, self.equilibria), *cycles])


@verb
def portrait(model: Model, box: Ranges | None = None, **options: Unpack[Options]) -> Portrait:
    """The phase portrait of a planar model in `box`, or in its own, for `ds.plot`.

    A forced flow is seen at whole periods. For it and for a map, cycles are sought up to twice the forcing's
    period, or two iterates.
    """
    region = planar_region("portrait", model, box)
    system = region.system
    survey = OrbitSearch(model, region, None, 3 if region.system.is_autonomous_flow else 2, options)
    points = equilibria(model, box, **options)
    orbits = survey.run()
    cycles = [orbit for orbit in orbits if (np.ptp(orbit.points, axis=0) > 1e-8 * region.widths).any()]
    fixed = [cycle for cycle in cycles if cycle.attrs["crossings"] == 1 and not system.is_autonomous_flow]
    saddles: list[Invariant] = [*filter(is_saddle, points), *filter(is_saddle, fixed)]
    length = 10.0 if system.is_autonomous_flow else 5.0
    separatrices = [manifolds(model, saddle, box, length=length, **options) for saddle in saddles]
    if system.is_autonomous_flow:
        motion = _field(region, survey)
        curves = nullclines(model, box)
    else:
        motion = _iterates(region, survey)
        curves = None
    attributes = provenance("portrait", model, survey.settings, survey.forwards.propagator.choice) | region.attributes()
    return Portrait(
        motion=motion.assign_coords(variable=list(model.states)),
        nullclines=curves,
        equilibria=points,
        cycles=cycles,
        manifolds=separatrices,
        attrs=attributes,
    )


def _field(region: Region, survey: OrbitSearch) -> xr.Dataset:
    states = np.stack(np.meshgrid(*np.linspace(region.low, region.high, _FIELD_NODES).T), axis=-1)
    params = survey.forwards.propagator.params
    dimensions = ("row", "column", "variable")
    rates = derivatives(region.system, 0.0, states.reshape(-1, 2), params, {}, per_capita=np.zeros(1, bool))[0]
    return xr.Dataset({"state": (dimensions, states), "rate": (dimensions, rates.reshape(states.shape))})


def _iterates(region: Region, survey: OrbitSearch) -> xr.Dataset:
    starts = region.system.to_coordinates(region.scattered(_STARTS, 0))
    returns = survey.forwards.returns
    returns = dataclasses.replace(returns, settings=returns.settings.with_steps(4 * returns.settings.max_steps))
    z = returns.of(Member(np.zeros(_STARTS), starts), _ITERATES)[1]
    return xr.Dataset({"state": (("orbit", "iterate", "variable"), region.wrapped(region.system.to_values(z)))})
