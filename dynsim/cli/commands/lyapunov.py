"""`dynsim lyapunov`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import stepping

if TYPE_CHECKING:
    import xarray as xr

    from dynsim.engine.settings import SteppedOptions


@stepping
def lyapunov(
    reference: options.ModelName,
    time: Annotated[float, Option("--time", "--t", "-t", help="The time to average over, after the transient.")],
    transient: Annotated[float | None, Option("--transient", help="Default: a tenth of --time.")] = None,
    count: Annotated[int | None, Option("--count", help="How many exponents. Default: all.")] = None,
    assignments: options.Assignments = None,
    axis_ranges: options.AxisRanges = None,
    output: options.BulkOutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    *,
    settings: "SteppedOptions",
) -> None:
    """Measure Lyapunov exponents for one start, or for a grid. Give each state with --set or --axis."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.slices import given_members

    outputs = Outputs(file=output, picture=picture, as_json=as_json)
    axes = parsing.axes(axis_ranges)
    with contextlib.redirect_stdout(sys.stderr):
        model, starts = with_assignments(find_model(reference), parsing.assignments(assignments), axes)
        result = ds.lyapunov(model, given_members(model, axes, starts), time, transient, count=count, **settings)
    text, summary = _summaries(result)
    outputs.deliver(result, text, summary)


def _summaries(result: "xr.Dataset") -> tuple[str, dict[str, object]]:
    """The run in words and for JSON: one member's exponents with their errors, or the range of many."""
    from dynsim.cli.summaries import extent, run_summary

    status = result["status"]
    times = {name: result.attrs[name] for name in ("t", "transient")}
    exponents = extent(result, "exponents")
    errors = extent(result, "error").greatest
    lines = [
        f"Model '{result.attrs['model']}': exponents of {exponents.members:,} of {status.size:,}, "
        f"over t = {times['t']:g} after a transient of {times['transient']:g}"
    ]
    found: dict[str, object] = {"exponents": None, "error": None}
    if status.size == exponents.members == 1:
        found = {"exponents": exponents.mean, "error": errors}
        lines += [f"  {value:12.6g} ± {error:.2g}" for value, error in zip(exponents.mean, errors, strict=True)]
    elif exponents.members:
        found = {"exponents": {"min": exponents.least, "max": exponents.greatest}, "error": {"max": errors}}
        for least, greatest, error in zip(exponents.least, exponents.greatest, errors, strict=True):
            lines.append(f"  from {least:.6g} to {greatest:.6g}, errors up to {error:.2g}")
    return "\n".join(lines), run_summary(result.attrs, status) | times | found
