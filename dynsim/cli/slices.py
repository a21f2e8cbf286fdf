"""The grids of members that commands run."""

import numpy as np

from dynsim.cli.model_files import is_charted, require_starts
from dynsim.cli.parsing import BYTES_PER_AXIS_VALUE
from dynsim.core.checks import interval, whole_number
from dynsim.core.declarations import Plane
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.members import Grid, Members, grid, points
from dynsim.core.model import Model
from dynsim.core.regions import known_ranges, range_values
from dynsim.core.room import require_memory
from dynsim.core.tables.members import member_columns
from dynsim.core.tables.table import TableSource


def given_members(model: Model, axes: dict[str, np.ndarray], starts: dict[str, np.ndarray]) -> Members:
    """The grid of the axes, which with `starts` must give every state or every coordinate of the model's chart."""
    plane = model.plane if is_charted(model, {*axes, *starts}) else None
    require_starts(model, plane.ranges if plane else model.states, axes | starts, "or an --axis")
    return grid(axes | starts, chart=plane.chart if plane else None)


def listed_members(
    model: Model, table: TableSource, axes: dict[str, np.ndarray], values: dict[str, np.ndarray]
) -> Members:
    """A member for each row. The states that the table lacks are among the `values` that were set."""
    if axes:
        raise DynsimError("--members lists every member, so there is no --axis.", remedy="Add a column to the table.")
    columns = member_columns(model, table)
    for name in columns.keys() & values.keys():
        raise DynsimError(f"Both --set and the table give '{name}'.", remedy="Keep one.")
    require_starts(model, model.states, columns | values, "or a column")
    return points(columns | {name: value for name, value in values.items() if name not in model.params})


def basin_slice(
    model: Model, size: int, axes: dict[str, np.ndarray], starts: dict[str, np.ndarray]
) -> tuple[Members, dict[str, float]]:
    """The grid, and the values that are the same throughout it.

    The default plane fills in until two names vary. Naming a state leaves the plane's chart for the states
    themselves. A state that is left over sits in the middle of its box.
    """
    require_memory(float(BYTES_PER_AXIS_VALUE) * whole_number(size, "--size"), "Choose a smaller --size.")
    plane = _plane_for(model, {*axes, *starts}, starts)
    unnamed = [name for name in plane.ranges if name not in axes and name not in starts]
    filled_in = unnamed[: max(0, 2 - len(axes))]
    varying = axes | {name: range_values(model, name, plane.ranges[name], size) for name in filled_in}
    if filled_in and varying.keys() <= plane.ranges.keys():
        varying = {name: varying[name] for name in plane.ranges if name in varying}  # in the plane's own order

    ranges = known_ranges(model) | dict(plane.ranges)
    fixed = {name: float(value) for name, value in starts.items()}
    for name in plane.ranges if plane.chart else model.states:
        if name in varying or name in fixed:
            continue
        if name not in ranges:
            raise DynsimError(
                f"Model '{model.name}' has no `box` for '{name}', so its starts are unknown.",
                remedy=f"Add --axis {name}=LOW:HIGH:COUNT or --set {name}=VALUE, or give the model a box.",
            )
        fixed[name] = sum(ranges[name]) / 2
    return grid({**varying, **fixed}, plane.chart), fixed


def _plane_for(model: Model, given: set[str], starts: dict[str, np.ndarray]) -> Plane:
    """The model's own, or else that of the first two states that are not set."""
    plane = model.plane
    leaves_the_chart = plane and plane.chart and given & set(model.states) and not is_charted(model, given)
    if plane and not leaves_the_chart:
        return plane
    boxes = known_ranges(model)
    free = [name for name in model.states if name not in starts]
    return Plane({name: boxes[name] for name in free[:2] if name in boxes}, None)


def magnified(members: Members, window: dict[str, tuple[float, float]]) -> Members:
    """A part of a grid, with as many cells."""
    assert isinstance(members, Grid)
    axes = {name: values for name, values in members.given.items() if values.ndim}
    if len(axes) != 2:
        raise DynsimError(f"--inset needs a map along two axes, and this one has {len(axes)}.", remedy="Leave it out.")
    for name in window.keys() - axes.keys():
        raise no_such("The map", "side", name, axes)
    parts = {name: np.linspace(*interval(ends, f"--inset {name}"), len(axes[name])) for name, ends in window.items()}
    return grid(members.given | parts, members.chart)
