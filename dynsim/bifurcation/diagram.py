"""`bifurcation_diagram`: the equilibria and attractors across a range seed the continuation."""

import dataclasses
from collections.abc import Iterator
from typing import Unpack

import numpy as np

from dynsim.bifurcation.continuation.collection import MOST_BRANCHES, BranchCollection
from dynsim.bifurcation.continuation.conversion import attributes_of, to_branch, to_special_point, warn_of_failures
from dynsim.bifurcation.continuation.family import Family, Solution
from dynsim.bifurcation.continuation.mesh import first_mesh
from dynsim.bifurcation.continuation.parameters import ContinuationParameter
from dynsim.bifurcation.continuation.results import Diagram
from dynsim.bifurcation.continuation.starts import check_ranges, stationary_solution
from dynsim.bifurcation.scans.cells import Cells
from dynsim.bifurcation.scans.counting import sections_for
from dynsim.bifurcation.scans.outcomes import CYCLE, EQUILIBRIUM
from dynsim.bifurcation.scans.scan import counted
from dynsim.core.checks import whole_number
from dynsim.core.declarations import Ranges
from dynsim.core.errors import warn
from dynsim.core.frozen import Frozen
from dynsim.core.members import grid
from dynsim.core.messages import Message, either, option
from dynsim.core.model import Model
from dynsim.core.regions import Region
from dynsim.core.verbs import verb
from dynsim.engine.progress import progress_bar
from dynsim.engine.settings import Options
from dynsim.stability.equilibria.search import equilibria
from dynsim.stability.orbits.given import refinement_settings

_SEARCHED_VALUES = 5
"""Of the parameter, at which equilibria are searched for. Few will do, since one seed gives a whole branch."""
_SCANNED_VALUES = 48
"""The same for attractors. More are needed, since a cycle may be stable only in a narrow window."""
_STARTS = 32
"""At each scanned value, so that attractors which coexist are reached too."""
_SCAN_STEPS = 8192
"""For each start. A chaotic one uses them all and seeds nothing, so the budget is small."""
_GRID_OFFSET = 0.4142
"""Of the spacing. About √2 - 1, it avoids the round numbers at which special points like to lie."""
_LISTED_FAILURES = 3
"""The special points that a warning names, so that it stays short."""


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
    """Every branch of equilibria and cycles that can be found as one parameter varies, each once.

    The seeds are the equilibria in the box at 5 values, and the attractors that a scan of 48 values reaches. Branches
    are switched at Hopf points, at branch points and at period doublings. One that is neither seeded nor connected
    to another, such as a closed loop of unstable cycles, is missed.

    Args:
        model: A flow or a map, forced or not.
        name: The parameter, or one entry of an array, as in "A[0,1]".
        limits: Its range, as (low, high). A positive one that spans a factor of 100 is followed in the logarithm.
        doublings: How many period doublings in a row are followed.
        crossings: A cycle from the scan is a seed if it has at most so many maxima or forcing periods in a period.
        box: The states' ranges in which seeds are looked for. The default is the model's box.
        rtol: The relative error allowed in a step of an orbit. The default is 1e-12.
        **options: The shared options.

    Returns:
        The `branches`, and their `special` points in the order of the parameter.

    Example:
        Hénon's fixed point gives way to an orbit of period 2 at a = 3 (1 - b)² / 4.

        >>> diagram = ds.bifurcation_diagram(ds.models.henon, "a", (0.3, 0.5))
        >>> [(point.kind, round(point.place["a"], 6)) for point in diagram.special]
        [('period_doubling', 0.3675)]
    """
    settings = refinement_settings("bifurcation_diagram", model, options)
    parameter = ContinuationParameter.of(model, name, limits)
    depth = whole_number(doublings, option("doublings"), least=0)
    most_crossings = whole_number(crossings, option("crossings"), least=0)
    model = dataclasses.replace(model, box=Frozen(Region.of(model, box).ranges()))
    check_ranges(model, (parameter,))
    family = Family.of(model, (parameter,), settings, np.ones((1, len(model.states))))

    collection = BranchCollection(depth)
    quiet: Options = options | {"progress": False}
    with progress_bar("Following branches", None, shown=settings.progress):
        _add_equilibria(collection, family, quiet)
        for seed in _scanned_attractors(family, most_crossings, quiet):
            collection.add_seed(seed)

    attributes = attributes_of("bifurcation_diagram", family, collection.branches)
    attributes.update(parameter=name, doublings=depth)
    special = [to_special_point(detected, attributes) for detected in collection.special_points]
    diagram = Diagram(
        branches=[to_branch(branch, attributes) for branch in collection.branches],
        special=sorted(special, key=lambda point: point.place[name]),
        attrs=attributes,
    )
    warn_of_failures(diagram.branches)
    _warn_of_omissions(collection, parameter)
    return diagram


def _across_range(family: Family, count: int) -> np.ndarray:
    """Evenly spaced coordinates of the parameter, in rows."""
    low, _ = family.limits
    return low + (np.arange(count)[:, None] + _GRID_OFFSET) / count * family.widths


def _add_equilibria(collection: BranchCollection, family: Family, options: Options) -> None:
    for x in _across_range(family, _SEARCHED_VALUES):
        for equilibrium in equilibria(family.at(x), **options):
            if equilibrium.kind in ("line", "surface"):
                collection.has_continuum = True
            elif equilibrium.kind != "singular":
                (z,) = family.system.to_coordinates(equilibrium.state[None])
                collection.add_seed(stationary_solution(family, z, x))


def _scanned_attractors(family: Family, most_crossings: int, options: Options) -> Iterator[Solution]:
    """Equilibria and cycles, shortest first, so that a doubled orbit is met on its own parent's branch."""
    xs = _across_range(family, _SCANNED_VALUES)
    name = family.entries[0].name
    system = family.system
    members = grid({name: np.array([family.params(x)[name] for x in xs])})
    scan_options: Options = options | {"rtol": None, "max_steps": _SCAN_STEPS}
    cells = Cells("bifurcation_diagram", family.model, members, _STARTS, None, scan_options)
    cells.ensemble.check_starts()
    with progress_bar("Scanning", len(xs), shown=cells.context.settings.progress) as advance:
        _, outcomes, params = cells.settled(range(len(xs)), advance)
    outcomes = counted(cells, sections_for(system, None), outcomes, params)

    is_short_cycle = (outcomes.kind == CYCLE) & (outcomes.crossings <= most_crossings)
    rows = np.flatnonzero((outcomes.kind == EQUILIBRIUM) | is_short_cycle)
    _, first_of_each = np.unique(outcomes.orbit[rows], return_index=True)
    rows = rows[first_of_each]

    is_forced_flow = not (system.is_autonomous_flow or system.is_map)
    for row in rows[np.argsort(outcomes.crossings[rows], kind="stable")]:
        x = xs[row // _STARTS]
        nodes = cells.context.system.declared_coordinates(outcomes.z[row][None])
        if outcomes.kind[row] == EQUILIBRIUM:
            yield stationary_solution(family, nodes[0], x)
        else:
            duration = outcomes.crossings[row] if is_forced_flow else outcomes.period[row]
            yield first_mesh(Solution(family=family, nodes=nodes, durations=np.array([duration], float), x=x))


def _warn_of_omissions(collection: BranchCollection, parameter: ContinuationParameter) -> None:
    if collection.is_full:
        limits = option("doublings") + either(python=" or `crossings`", shell="")
        warn(f"The diagram stops at {MOST_BRANCHES} branches.", Message("Narrow the range, or lower ", limits, "."))
    if collection.has_continuum:
        warn("Some solutions form a continuum at one value of the parameter, and the diagram leaves them out.")

    failed = collection.failed_switches
    if failed:
        places = ", ".join(
            f"{special.kind} at {parameter.label} = {parameter.value(special.solution.x[0]):.8g}"
            for special in failed[:_LISTED_FAILURES]
        )
        warn(f"No branch was found to leave {len(failed)} of the special points, perhaps degenerate: {places}.")
