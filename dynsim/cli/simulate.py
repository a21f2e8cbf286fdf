"""`dynsim simulate`."""

import contextlib
import sys
import warnings
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.core.errors import DynsimError, DynsimWarning

if TYPE_CHECKING:
    import xarray as xr

_TIMES_IN_A_PICTURE = 2001


def simulate(
    reference: options.ModelName,
    time: Annotated[
        str, Option("--time", "--t", "-t", metavar="END|START:END:COUNT", help="The end time, or the times to keep.")
    ],
    assignments: options.Assignments = None,
    axis_ranges: options.AxisRanges = None,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    log: Annotated[bool, Option("--log", help="Give the logarithms of positive states.")] = False,
    solver: options.SolverName = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    engine: options.EngineName = "auto",
    precision: options.PrecisionName = "float64",
    max_steps: options.MaxSteps = None,
    max_dt: options.MaxDt = None,
    progress: options.ShowProgress = True,
) -> None:
    """Integrate one start, or a grid of starts and parameters. Give each state with --set or --axis."""
    import numpy as np

    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, is_charted, with_assignments
    from dynsim.cli.outputs import Outputs

    outputs, axes = Outputs(output, picture, as_json), parsing.axes(axis_ranges)
    t = parsing.spaced(time, "--time") if ":" in time else parsing.number(time, "--time")
    settings = parsing.solver_options(
        solver, rtol=rtol, atol=atol, engine=engine, precision=precision, max_steps=max_steps, max_dt=max_dt
    )
    with contextlib.redirect_stdout(sys.stderr):
        model, starts = with_assignments(find_model(reference), parsing.assignments(assignments), axes)
        plane = model.plane if is_charted(model, {*axes, *starts}) else None
        if missing := [name for name in (plane.ranges if plane else model.states) if name not in axes | starts]:
            example = " ".join(f"--set {name}=1" for name in missing)
            raise DynsimError(
                f"Model '{model.name}' needs a start for {', '.join(missing)}. Add {example}, or an --axis."
            )
        members = ds.grid(axes | starts, chart=plane.chart if plane else None)
        result = drawn = ds.simulate(model, members, t, log=log, **settings | {"progress": progress})
        if picture and not axes and np.ndim(t) == 0:
            # One member's end state makes no picture, so the way there is drawn.
            way = np.linspace(0, t, _TIMES_IN_A_PICTURE)
            with warnings.catch_warnings(action="ignore", category=DynsimWarning):
                drawn = ds.simulate(
                    model, members, np.unique(way.round()) if model.is_map else way, log=log, **settings
                )
    outputs.deliver(result, *_summaries(result), drawn)


def _summaries(result: "xr.Dataset") -> tuple[str, dict[str, object]]:
    """The run in words and for JSON: one member's last state, or the range of many."""
    from dynsim.cli.outputs import run_summary
    from dynsim.core.status import Status

    status, names = result["status"].values, result["variable"].values.tolist()
    last = result["state"].isel(time=-1) if "time" in result.dims else result["state"]
    finished, end = last.values.reshape(-1, len(names))[status.ravel() == Status.OK], last["time"].item()
    lines = [f"Model '{result.attrs['model']}': {len(finished):,} of {status.size:,} reached t = {end:g}"]
    final: dict[str, object] = {}
    for name, values in zip(names, finished.T, strict=True):
        if status.size == len(values) == 1:
            final[name] = values[0]
            lines.append(f"  {name} = {values[0]:.9g}")
        elif len(values):
            final[name] = {"min": values.min(), "mean": values.mean(), "max": values.max()}
            lines.append(f"  {name}: from {values.min():.6g} to {values.max():.6g}, mean {values.mean():.6g}")
    if result.attrs["log"]:
        lines.append("Positive states are given as natural logarithms.")
    summary = run_summary(result.attrs, status) | {"time": end, "log": bool(result.attrs["log"]), "state": final}
    return "\n".join(lines), summary
