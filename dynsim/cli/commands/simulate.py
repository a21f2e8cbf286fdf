"""`dynsim simulate`."""

import contextlib
import sys
import warnings
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import stepping, unplaced
from dynsim.core.errors import DynsimError, DynsimWarning

if TYPE_CHECKING:
    import xarray as xr

    from dynsim.engine.settings import SteppedOptions

_TIMES_IN_A_PICTURE = 2001
"""More than a picture has pixels across."""


@stepping
def simulate(
    reference: options.ModelName,
    time: Annotated[
        str, Option("--time", "--t", "-t", metavar="END|START:END:COUNT", help="The end time, or the times to keep.")
    ],
    assignments: options.Assignments = None,
    axis_ranges: options.AxisRanges = None,
    table: Annotated[
        str | None, Option("--members", metavar="TABLE", help="A member for each row: CSV, text or .xlsx.")
    ] = None,
    sheet: options.SheetName = None,
    decimal: options.DecimalMark = None,
    output: options.BulkOutputPath = None,
    picture: options.PicturePath = None,
    view: Annotated[str | None, Option("--view", metavar="series|plane|3d", help="What --plot shows.")] = None,
    as_json: options.AsJson = False,
    log: Annotated[bool, Option("--log", help="Give the logarithms of positive states.")] = False,
    *,
    settings: "SteppedOptions",
) -> None:
    """Integrate one start, or many starts and parameters. Give each state with --set, --axis or --members."""
    import numpy as np

    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.slices import given_members, listed_members
    from dynsim.core.tables.table import TableSource

    outputs = Outputs(file=output, picture=picture, as_json=as_json, view=view, views=("series", "plane", "3d"))
    axes = parsing.axes(axis_ranges)
    if table is None and (sheet or decimal):
        raise DynsimError("--sheet and --decimal belong to a table.", remedy="Add --members TABLE, or leave them out.")
    t = parsing.spaced(time, "--time") if ":" in time else parsing.number(time, "--time")
    with contextlib.redirect_stdout(sys.stderr):
        values = parsing.assignments(assignments)
        model, starts = with_assignments(find_model(reference), values, axes)
        outputs.check_view(len(model.states))
        if table is None:
            members = given_members(model, axes, starts)
        else:
            outputs.spare([table])
            members = listed_members(model, TableSource(table, parsing.reading(sheet, decimal, None)), axes, values)
        result = drawn = ds.simulate(model, members, t, log=log, **settings)
        if picture and not (axes or table) and np.ndim(t) == 0:
            # One member's end state makes no picture, so the way there is drawn.
            way = np.linspace(0, t, _TIMES_IN_A_PICTURE)
            with warnings.catch_warnings(action="ignore", category=DynsimWarning):
                drawn = ds.simulate(
                    model,
                    members,
                    np.unique(way.round()) if model.is_map else way,
                    log=log,
                    **cast("SteppedOptions", unplaced(settings) | {"progress": False}),
                )
    text, summary = _summaries(result)
    outputs.deliver(result, text, summary, drawn)


def _summaries(result: "xr.Dataset") -> tuple[str, dict[str, object]]:
    """The run in words and for JSON: one member's last state, or the range of many."""
    from dynsim.cli.summaries import extent, run_summary

    status = result["status"]
    names = result["variable"].values.tolist()
    last = result.isel(time=-1) if "time" in result.dims else result
    states = extent(last, "state")
    finished = states.members
    end = last["time"].item()
    lines = [f"Model '{result.attrs['model']}': {finished:,} of {status.size:,} reached t = {end:g}"]
    final: dict[str, object] = {}
    for name, least, mean, greatest in zip(names, states.least, states.mean, states.greatest, strict=True):
        if status.size == finished == 1:
            final[name] = mean
            lines.append(f"  {name} = {mean:.9g}")
        elif finished:
            final[name] = {"min": least, "mean": mean, "max": greatest}
            lines.append(f"  {name}: from {least:.6g} to {greatest:.6g}, mean {mean:.6g}")
    if result.attrs["log"]:
        lines.append("Positive states are given as natural logarithms.")
    summary = run_summary(result.attrs, status) | {"time": end, "log": bool(result.attrs["log"]), "state": final}
    return "\n".join(lines), summary
