"""`dynsim fit`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Option

from dynsim.cli import options
from dynsim.cli.solving import solving
from dynsim.core.errors import DynsimError

if TYPE_CHECKING:
    from dynsim.engine.settings import Options
    from dynsim.fitting.result import Fit
    from dynsim.fitting.times import TimeUnit

Repeated = list[str] | None


@solving
def fit(
    reference: options.ModelName,
    files: Annotated[list[str], Argument(metavar="TABLE...", help="CSV, text or .xlsx. Several are experiments.")],
    loss: Annotated[str, Option("--loss", metavar="squares|log|poisson", help="What is minimised.")] = "squares",
    free: Annotated[Repeated, Option("--free", metavar="NAME,...", help="Estimate only these parameters.")] = None,
    fixed: Annotated[Repeated, Option("--fix", metavar="NAME[=VALUE],...", help="Hold parameters. Repeatable.")] = None,
    assignments: Annotated[
        Repeated, Option("--set", metavar="NAME=VALUE", help="A parameter's first guess, or a known start. Repeatable.")
    ] = None,
    bounds: Annotated[
        Repeated, Option("--bounds", metavar="NAME=LOW:HIGH", help="An empty side is open, as in r=: . Repeatable.")
    ] = None,
    columns: Annotated[
        Repeated,
        Option("--column", metavar="NAME=COLUMN", help="The column of a state, of time or of experiment. Repeatable."),
    ] = None,
    sheet: options.SheetName = None,
    decimal: options.DecimalMark = None,
    dates: options.DateOrder = None,
    time_unit: Annotated[
        str | None, Option("--time-unit", metavar="day|week|year|...", help="The model's unit, if times are dates.")
    ] = None,
    starts: Annotated[int, Option("--starts", help="How many first guesses to try.")] = 64,
    bootstrap: Annotated[int, Option("--bootstrap", help="Resampled fits, for the intervals.")] = 0,
    seed: Annotated[int, Option("--seed", help="For the guesses and the bootstrap.")] = 0,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    view: Annotated[str | None, Option("--view", metavar="series|residuals", help="What --plot shows.")] = None,
    as_json: options.AsJson = False,
    *,
    settings: "Options",
) -> None:
    """Estimate a model's parameters and its start from a table of observations."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.core.tables.table import TableSource

    outputs = Outputs(file=output, picture=picture, as_json=as_json, view=view, views=("series", "residuals"))
    held = parsing.listed(fixed)
    outputs.spare(files)
    if len(set(files)) < len(files):
        raise DynsimError("The same table is given twice, which would count its values twice.", remedy="Give it once.")
    reading = parsing.reading(sheet, decimal, dates)
    tables = {file: TableSource(file, reading) for file in files}
    with contextlib.redirect_stdout(sys.stderr):
        values = parsing.assignments([*(assignments or ()), *(text for text in held if "=" in text)])
        model, start = with_assignments(find_model(reference), values, {})
        held_names = [text.partition("=")[0].strip() for text in held]
        result = ds.fit(
            model,
            tables if len(files) > 1 else tables[files[0]],
            parsing.listed(free) or None,
            loss=loss,
            fixed=[name for name in held_names if name not in start],
            bounds=parsing.bounds(bounds),
            start=start,
            columns=parsing.columns(columns),
            time_unit=cast("TimeUnit", time_unit),
            starts=starts,
            bootstrap=bootstrap,
            seed=seed,
            **settings,
        )
    outputs.deliver(result, repr(result), _summary(result))


def _summary(result: "Fit") -> dict[str, object]:
    return {
        "model": result.attrs["model"],
        "loss_name": result.attrs["loss"],
        "loss": result.loss,
        "converged": result.converged,
        "residuals_in_runs": bool(result.attrs["runs"]),
        "time": result.attrs["time"],
        "experiments": result.experiments,
        "params": result.params,
        "start": result.start,
        "stderr": result.stderr,
        "intervals": result.intervals(),
        "correlations": result.correlations.to_dict(),
        "starts": result.attrs["starts"],
        "dropped": result.dropped,
        "minima": [minimum._asdict() for minimum in result.minima],
    }
