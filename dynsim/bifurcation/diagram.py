"""`bifurcation_diagram`: the equilibria and attractors across a range seed the continuation."""

import dataclasses
from collections.abc import Iterator
from typing import Unpack

import numpy as np

from dynsim.bifurcation.continuation.atlas import MOST_BRANCHES, Atlas
from dynsim.bifurcation.continuation.departures import orbit_through
from dynsim.bifurcation.continuation.family import Family, Solution
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.publishing import attributes_of, branch, special_point, warn_of_failures
from dynsim.bifurcation.continuation.results import Diagram
from dynsim.bifurcation.continuation.starts import check_range, solution_through
from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.counting import sections_for
from dynsim.bifurcation.scans.scan import counted
from dynsim.bifurcation.scans.verification import CYCLE, EQUILIBRIUM
from dynsim.core.checks import whole_number
from dynsim.core.errors import warn
from dynsim.core.members import grid
from dynsim.core.messages import option
from dynsim.core.model import Frozen, Model, Ranges
from dynsim.core.regions import Region
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.stability.equilibria.search import equilibria
from dynsim.stability.orbits.given import refinement_settings

_SEARCHES, _SCANNED, _STARTS, _SCAN_STEPS = 5, 48, 32, 8192


@verb
def bifurcation_diagram(
    model: Model,
    name: str,
    limits: tuple[float, float],
    *,
    doublings: int = 3,
    crossings: int = 8,
    box: Ranges | None = None,
    **options: Unpack[Options],
) -> Diagram:
    """Every branch of equilibria and cycles that can be found as the parameter `name` varies, each once.

    The seeds are the equilibria in the box at 5 values, and the attractors that a scan of 48 values reaches, if
    they have at most `crossings` maxima or forcing periods in a period. Branches are switched at Hopf points, at
    branch points, and at period doublings to the depth `doublings`.
    """
    settings = refinement_settings("bifurcation_diagram", model, options)
    parameter = ContinuationParameter.of(model, name, limits)
    depth = whole_number(doublings, option("doublings"), least=0)
    longest = whole_number(crossings, option("crossings"), least=0)
    model = dataclasses.replace(model, box=Frozen(Region.of(model, box).ranges()))
    check_range(model, (parameter,))
    family = Family.of(model, (parameter,), settings, np.ones((1, len(model.states))))
    atlas = Atlas(depth)
    quiet: Options = options | {"progress": False}
    with progress_bar("Following branches", None, shown=settings.progress):
        for seeds in (_equilibria(family, atlas, quiet), _attractors(family, longest, quiet)):
            for seed in seeds:
                atlas.sow(seed)
    traces, events = atlas.shown()
    attributes = attributes_of("bifurcation_diagram", family, traces)
    attributes.update(parameter=name, doublings=depth)
    special = sorted((special_point(event, attributes) for event in events), key=lambda point: point.place[name])
    diagram = Diagram(branches=[branch(trace, attributes) for trace in traces], special=special, attrs=attributes)
    warn_of_failures(diagram.branches)
    _warn_of_gaps(atlas, parameter)
    return diagram


def _spread(family: Family, count: int) -> np.ndarray:
    """Coordinates across the range, avoiding the round numbers at which special points like to lie."""
    return family.limits[0] + (np.arange(count)[:, None] + 0.4142) / count * family.widths


def _equilibria(family: Family, atlas: Atlas, options: Options) -> Iterator[Solution]:
    for x in _spread(family, _SEARCHES):
        for found in equilibria(family.at(x), **options):
            atlas.has_continuum |= found.kind in ("line", "surface")
            if found.kind not in ("line", "surface", "singular"):
                yield solution_through(family, family.system.to_coordinates(found.state[None]), None, x)


def _attractors(family: Family, longest: int, options: Options) -> Iterator[Solution]:
    """Shortest first, so that a doubled orbit is met on its own parent's branch."""
    xs = _spread(family, _SCANNED)
    name = family.entries[0].name
    system = family.system
    members = grid({name: np.array([family.params(x)[name] for x in xs])})
    cells = Cells(
        "bifurcation_diagram", family.model, members, _STARTS, None, options | {"rtol": None, "max_steps": _SCAN_STEPS}
    )
    cells.ensemble.check_starts()
    with progress_bar("Scanning", len(xs), shown=cells.field.settings.progress) as advance:
        _, fates, params = cells.settled(range(len(xs)), advance)
    fates = counted(cells, sections_for(system, None), fates, params)
    rows = np.flatnonzero((fates.kind == EQUILIBRIUM) | (fates.kind == CYCLE) & (fates.crossings <= longest))
    rows = rows[np.unique(fates.orbit[rows], return_index=True)[1]]
    for row in rows[np.argsort(fates.crossings[rows], kind="stable")]:
        x = xs[row // _STARTS]
        nodes = cells.field.system.declared_coordinates(fates.z[row][None])
        if fates.kind[row] == EQUILIBRIUM:
            yield solution_through(family, nodes, None, x)
        else:
            duration = fates.period[row] if system.is_autonomous_flow or system.is_map else fates.crossings[row]
            yield orbit_through(Solution(family=family, nodes=nodes, durations=np.array([duration], float), x=x))


def _warn_of_gaps(atlas: Atlas, parameter: ContinuationParameter) -> None:
    if atlas.is_full:
        warn(f"The diagram stops at {MOST_BRANCHES} branches. Narrow the range, or lower `doublings` or `crossings`.")
    if atlas.has_continuum:
        warn("Some solutions form a continuum at one value of the parameter, and the diagram leaves them out.")
    if atlas.stuck:
        places = ", ".join(
            f"{e.kind} at {parameter.label} = {parameter.value(e.point.solution.x[0]):.8g}" for e in atlas.stuck[:3]
        )
        warn(f"No branch was found to leave {len(atlas.stuck)} of the special points, perhaps degenerate: {places}.")
