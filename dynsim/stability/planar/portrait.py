"""Everything that a phase portrait shows."""

import dataclasses
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from dynsim.core.declarations import Ranges
from dynsim.core.model import Model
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

_FIELD_NODES = 96
"""Along each side of the grid of rates, from which a picture interpolates its streamlines."""
_STARTS = 64
"""The orbits that show the motion of a map or a forced flow."""
_ITERATES = 256
"""The points of each, enough to outline an invariant curve."""
_BUDGET_FACTOR = 4
"""Those orbits are longer than the search's own, and get this multiple of its steps."""
_FLOW_CROSSINGS = 3
"""The most crossings of a section in a cycle of an unforced flow. One that is not convex may cross repeatedly."""
_MAP_CROSSINGS = 2
"""The most iterates, or forcing periods, in any other cycle. Chaos has too many longer ones to draw."""
_FLOW_LENGTH = 10.0
"""In widths of the box, the length of an unforced flow's separatrices, which may spiral."""
_MAP_LENGTH = 5.0
"""That of any other's, which may tangle and would fill the picture."""
_LEAST_EXTENT = 1e-8
"""In widths of the box. An orbit with no more extent is an equilibrium, up to the solver's error."""


@dataclass(frozen=True, eq=False, repr=False)
class Portrait:
    """A planar model's equilibria, cycles and separatrices, with the motion between them.

    Attributes:
        motion: For an unforced flow, the `rate` at each `state` of a grid, along (`row`, `column`, `variable`).
            Otherwise the `state` of some orbits period by period, along (`orbit`, `iterate`, `variable`).
        nullclines: The result of `ds.nullclines`, or `None` for a map or a forced flow.
        equilibria: Those in the box.
        cycles: The isolated periodic orbits that were found.
        manifolds: A result of `ds.manifolds` for each saddle that is an equilibrium, or that repeats with the forcing.
        attrs: The model, its parameters, the box and the solver settings.

    Example:
        >>> portrait = ds.portrait(ds.models.allee)
        >>> [equilibrium.kind for equilibrium in portrait.equilibria]
        ['node', 'saddle', 'focus', 'saddle']
    """

    motion: xr.Dataset
    nullclines: xr.Dataset | None
    equilibria: list[Equilibrium]
    cycles: list[PeriodicOrbit]
    manifolds: list[xr.Dataset]
    attrs: dict[str, str | float]

    def __repr__(self) -> str:
        equilibria = "equilibrium" if len(self.equilibria) == 1 else "equilibria"
        cycles = "cycle" if len(self.cycles) == 1 else "cycles"
        counts = f"{len(self.equilibria)} {equilibria} and {len(self.cycles)} isolated {cycles}"
        lines = [f"Model '{self.attrs['model']}': {counts}", *map(repr, self.equilibria)]
        lines += [f"{cycle!r}; through {format_state(cycle.states, cycle.points[0])}" for cycle in self.cycles]
        return "\n  ".join(lines)


@verb
def portrait(model: Model, box: Ranges | None = None, **options: Unpack[Options]) -> Portrait:
    """The phase portrait of a planar model, for `ds.plot`.

    A forced flow is seen at whole periods. For it and for a map, cycles are sought up to twice the forcing's
    period, or two iterates.

    Args:
        model: A flow or a map with two states.
        box: The range of each state, by name. The default is the model's own.
        rtol: The relative error allowed in a step. The default for cycles and manifolds is 1e-12.
        **options: The shared options.

    Returns:
        A `Portrait`.

    Example:
        The prey alone have equilibria at 0, at their threshold 0.1 and at 1. With predators, x = c = 0.5.

        >>> portrait = ds.portrait(ds.models.allee)
        >>> [round(float(abs(equilibrium.state[0])), 6) for equilibrium in portrait.equilibria]
        [0.0, 0.1, 0.5, 1.0]
    """
    region = planar_region("portrait", model, box)
    is_unforced_flow = region.system.is_autonomous_flow
    search = OrbitSearch(model, region, None, _FLOW_CROSSINGS if is_unforced_flow else _MAP_CROSSINGS, options)
    points = equilibria(model, box, **options)
    cycles = [orbit for orbit in search.run() if _has_extent(region, orbit)]

    candidates: list[Invariant] = [*points]
    if not is_unforced_flow:
        candidates += [cycle for cycle in cycles if cycle.attrs["crossings"] == 1]
    length = _FLOW_LENGTH if is_unforced_flow else _MAP_LENGTH
    separatrices = [manifolds(model, saddle, box, length=length, **options) for saddle in filter(is_saddle, candidates)]

    motion = _vector_field(region, search) if is_unforced_flow else _iterates(region, search)
    return Portrait(
        motion=motion.assign_coords(variable=list(model.states)),
        nullclines=nullclines(model, box) if is_unforced_flow else None,
        equilibria=points,
        cycles=cycles,
        manifolds=separatrices,
        attrs=provenance("portrait", model, search.settings, search.forwards.propagator.choice) | region.attributes(),
    )


def _has_extent(region: Region, orbit: PeriodicOrbit) -> bool:
    return bool((np.ptp(orbit.points, axis=0) > _LEAST_EXTENT * region.widths).any())


def _vector_field(region: Region, search: OrbitSearch) -> xr.Dataset:
    sides = np.linspace(region.low, region.high, _FIELD_NODES).T
    states = np.stack(np.meshgrid(*sides), axis=-1)
    params = search.forwards.propagator.params
    rates, _ = derivatives(region.system, 0.0, states.reshape(-1, 2), params, {}, per_capita=np.zeros(1, bool))
    dimensions = ("row", "column", "variable")
    return xr.Dataset({"state": (dimensions, states), "rate": (dimensions, rates.reshape(states.shape))})


def _iterates(region: Region, search: OrbitSearch) -> xr.Dataset:
    starts = region.system.to_coordinates(region.scattered(_STARTS, 0))
    returns = search.forwards.returns
    settings = returns.settings.with_steps(_BUDGET_FACTOR * returns.settings.max_steps)
    _, z, _ = dataclasses.replace(returns, settings=settings).of(Member(t=np.zeros(_STARTS), z=starts), _ITERATES)
    return xr.Dataset({"state": (("orbit", "iterate", "variable"), region.wrapped(region.system.to_values(z)))})
