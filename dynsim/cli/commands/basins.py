"""`dynsim basins`."""

import contextlib
import functools
import sys
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import in_bulk, unplaced
from dynsim.core.errors import DynsimError
from dynsim.core.paths import as_path

if TYPE_CHECKING:
    from dynsim.engine.settings import BulkOptions
    from dynsim.multistability.basins.basin_map import Basins
    from dynsim.multistability.basins.known import Known


@in_bulk
def basins(
    reference: options.ModelName,
    size: Annotated[int, Option("--size", help="Cells along each side of the model's default plane.")] = 256,
    assignments: options.Assignments = None,
    axis_ranges: options.AxisRanges = None,
    measures: Annotated[
        bool, Option("--measures", help="Also print intervals, entropies, the uncertainty exponent and a Wada test.")
    ] = False,
    inset_ranges: Annotated[
        list[str] | None,
        Option("--inset", metavar="NAME=LOW:HIGH", help="A side of a region to magnify in --plot. Repeatable."),
    ] = None,
    known: Annotated[
        str | None, Option("--attractors", metavar="FILE.nc", help="Start from the attractors in a saved result.")
    ] = None,
    resume: Annotated[
        str | None, Option("--resume", metavar="FILE.nc", help="Give a saved map's undecided cells more time.")
    ] = None,
    output: options.BulkOutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    *,
    settings: "BulkOptions",
) -> None:
    """Find the attractors and map their basins, on the model's default plane or along each --axis."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.measures import measured
    from dynsim.cli.model_files import find_model, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.slices import basin_slice, magnified
    from dynsim.cli.summaries import run_summary

    outputs = Outputs(file=output, picture=picture, as_json=as_json)
    axes = parsing.axes(axis_ranges)
    window = parsing.boxes(inset_ranges, "--inset")
    if window and picture is None:
        raise DynsimError("--inset magnifies a part of the picture.", remedy="Add --plot picture.png.")
    store = settings.get("store")
    if resume and store and as_path(resume).resolve() == as_path(store).resolve():
        raise DynsimError(
            "--resume gives a finished map's undecided cells more time, and needs another name for -o.",
            remedy="To go on with an interrupted run, leave out --resume.",
        )
    given = None if known is None else ds.load(known)
    earlier = None if resume is None else ds.load(resume)

    with contextlib.redirect_stdout(sys.stderr):
        model, starts = with_assignments(find_model(reference), parsing.assignments(assignments), axes)
        members, fixed = basin_slice(model, size, axes, starts)
        detail = magnified(members, window) if window else None
        result = ds.basins(model, members, attractors=cast("Known", given), resume=cast("Basins", earlier), **settings)
        beside = settings.copy()
        beside.pop("store", None)
        inset = None if detail is None else ds.basins(model, detail, attractors=result, **beside)
        wada = functools.partial(ds.wada, model, members, attractors=result, **unplaced(settings))
        lines, figures = measured(result, wada) if measures or as_json else ([], {})

    if fixed:
        held = ", ".join(f"{name} = {value:g}" for name, value in fixed.items())
        lines.insert(0, f"Every start has {held}.")
    summary = run_summary(result.attrs, result.status) | {"fixed": fixed} | _findings(result)
    text = "\n".join([str(result), *lines])
    outputs.deliver(result, text, summary | {"measures": figures}, inset=inset)


def _findings(result: "Basins") -> dict[str, object]:
    attractors = [
        {
            "kind": attractor.kind,
            "period": attractor.period,
            "multipliers": attractor.multipliers,
            "eigenvalues": attractor.eigenvalues,
            "exponents": attractor.exponents,
            "state": dict(zip(attractor.states, attractor.points[0], strict=True)),
            "lost": attractor.lost,
            "fraction": fraction,
            "interval": interval,
        }
        for attractor, fraction, interval in zip(result.attractors, result.fractions, result.intervals(), strict=True)
    ]
    checks = {
        name: result.attrs.get(name)
        for name in ("labels_rechecked", "labels_changed", "labels_audited", "labels_contradicted")
    }
    return {"attractors": attractors, "undecided_reason": result.undecided_reason or None, **checks}
