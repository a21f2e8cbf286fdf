"""`dynsim basins`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import solving

if TYPE_CHECKING:
    from dynsim.engine.settings import Options
    from dynsim.multistability.attractor import Basins


@solving
def basins(
    reference: options.ModelName,
    size: Annotated[int, Option("--size", help="Cells along each side of the model's default plane.")] = 256,
    assignments: options.Assignments = None,
    axis_ranges: options.AxisRanges = None,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    *,
    settings: "Options",
) -> None:
    """Find the attractors and map their basins, on the model's default plane or along each --axis."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.slices import basin_slice
    from dynsim.cli.summaries import run_summary

    outputs, axes = Outputs(output, picture, as_json), parsing.axes(axis_ranges)
    with contextlib.redirect_stdout(sys.stderr):
        model, starts = with_assignments(find_model(reference), parsing.assignments(assignments), axes)
        members, fixed = basin_slice(model, size, axes, starts)
        result = ds.basins(model, members, **settings)
    held = ", ".join(f"{name} = {value:g}" for name, value in fixed.items())
    summary = run_summary(result.attrs, result.status.values) | {"fixed": fixed} | _findings(result)
    outputs.deliver(result, f"{result}\nEvery start has {held}." if held else str(result), summary)


def _findings(result: "Basins") -> dict[str, object]:
    attractors = [
        {
            "kind": attractor.kind,
            "period": attractor.period,
            "multipliers": attractor.multipliers,
            "eigenvalues": attractor.eigenvalues,
            "exponents": attractor.exponents,
            "state": dict(zip(attractor.states, attractor.points[0], strict=True)),
            "fraction": fraction,
        }
        for attractor, fraction in zip(result.attractors, result.fractions, strict=True)
    ]
    checks = {name: result.attrs[name] for name in ("labels_rechecked", "labels_changed")}
    return {"attractors": attractors, "undecided_reason": result.undecided_reason or None, **checks}
