"""`dynsim continue`."""

import contextlib
import sys
from collections.abc import Sized
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import solving
from dynsim.core.errors import DynsimError, no_such

if TYPE_CHECKING:
    import numpy as np

    from dynsim.bifurcation.continuation.results import Branch, SpecialPoint
    from dynsim.core.model import Model
    from dynsim.engine.settings import Options
    from dynsim.io.layout import Result
    from dynsim.stability.orbits.orbit import PeriodicOrbit

_DOUBLINGS = 3
"""As in `bifurcation_diagram`."""


@solving
def continue_branches(
    reference: options.ModelName,
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            "--axis",
            metavar="NAME=LOW:HIGH",
            help="The parameter to vary. With a second, the bifurcations are followed in both.",
        ),
    ] = None,
    assignments: options.Assignments = None,
    period: Annotated[float | None, Option("--period", help="Start from the cycle of about this period.")] = None,
    doublings: Annotated[
        int | None, Option("--doublings", help=f"How many period doublings to follow. Default: {_DOUBLINGS}.")
    ] = None,
    box_ranges: options.BoxRanges = None,
    show: Annotated[str | None, Option("--show", metavar="STATE", help="The state that --plot shows.")] = None,
    over: Annotated[str | None, Option("--over", metavar="FILE.nc", help="A saved scan for --plot to draw on.")] = None,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    *,
    settings: "Options",
) -> None:
    """Follow every branch of equilibria and cycles along a parameter, or the one through a state given with --set."""
    import dynsim as ds
    from dynsim.bifurcation.continuation.bifurcation_curve import curves_from
    from dynsim.bifurcation.continuation.results import Diagram
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.summaries import model_summary

    outputs = Outputs(file=output, picture=picture, as_json=as_json)
    box = parsing.boxes(box_ranges)
    # An axis copied from `dynsim scan` has a count, which continuation chooses for itself.
    limits = parsing.boxes([":".join(text.split(":")[:2]) for text in ranges or ()], "--range")
    _check_flags(limits, show=show, over=over, picture=picture)
    outputs.spare([over] if over else [])
    background = None if over is None else _saved_scan(over)

    with contextlib.redirect_stdout(sys.stderr):
        model, guess = with_assignments(find_model(reference), parsing.assignments(assignments), {})
        _check_names(model, limits, show)
        name = next(iter(limits))
        result: Branch | Diagram
        if guess or period is not None:
            if doublings is not None or box:
                raise DynsimError(
                    "--doublings and --box belong to a whole diagram.", remedy="Leave out either them, or the start."
                )
            result = ds.continuation(model, _start(model, guess, period, settings), name, limits[name], **settings)
        else:
            depth = _DOUBLINGS if doublings is None else doublings
            result = ds.bifurcation_diagram(model, name, limits[name], doublings=depth, box=box, **settings)
        if len(limits) == 2:
            result = curves_from(model, result.special, limits, settings)

    branches = result.branches if isinstance(result, Diagram) else [result]
    summary = model_summary(model) | {
        "branches": list(map(_branch_summary, branches)),
        "special": list(map(_point_summary, result.special)),
    }
    outputs.deliver(result, repr(result), summary, states=[show] if show else None, background=background)


def _check_flags(limits: Sized, *, show: str | None, over: str | None, picture: str | None) -> None:
    if len(limits) not in (1, 2):
        raise DynsimError("Give the range of one parameter, or of two, as in --range K=0.1:15.")
    if (show or over) and picture is None:
        raise DynsimError("--show and --over belong to a picture.", remedy="Add --plot picture.png.")
    if show and len(limits) == 2:
        raise DynsimError("--show needs a single --range.", remedy="Leave out --show or the second --range.")


def _saved_scan(path: str) -> "Result":
    import dynsim as ds

    saved = ds.load(path)
    if getattr(saved, "attrs", {}).get("verb") not in ("scan", "orbit_diagram"):
        raise DynsimError(f"'{path}' holds no scan.", remedy="Give --over a file that `dynsim scan` saved.")
    return saved


def _check_names(model: "Model", limits: dict[str, tuple[float, float]], show: str | None) -> None:
    """Before the work on the first parameter, which a mistake in the second would waste."""
    from dynsim.bifurcation.continuation.parameters import ContinuationParameter

    parameters = [ContinuationParameter.of(model, name, ends) for name, ends in limits.items()]
    if show is not None and show not in model.states:
        raise no_such(f"Model '{model.name}'", "state", show, model.states)
    for second in parameters[1:]:
        value = second.entry.read(model.params)
        if not second.low <= value <= second.high:
            raise DynsimError(
                f"The curves start at {second.label} = {value:g}, outside its range.", remedy="--set it inside."
            )


def _start(
    model: "Model", guess: dict[str, "np.ndarray"], period: float | None, settings: "Options"
) -> "dict[str, float] | PeriodicOrbit":
    """The state that was set, or with a `period` the cycle through it."""
    import dynsim as ds
    from dynsim.cli.model_files import require_starts

    require_starts(model, model.states, guess, "or set no state, to find all branches")
    state = {name: float(value) for name, value in guess.items()}
    return state if period is None else ds.periodic_orbit(model, state, period, **settings)


def _point_summary(point: "SpecialPoint") -> dict[str, object]:
    state = dict(zip(point.states, point.state, strict=True))
    numbers = {name: getattr(point, name) for name in ("period", "eigenvalues", "lyapunov_coefficient")}
    return {"kind": point.kind, "params": point.place, "state": state, **numbers}


def _branch_summary(branch: "Branch") -> dict[str, object]:
    rows = {name: getattr(branch, name) for name in ("params", "points", "period", "minimum", "maximum", "unstable")}
    return {"kind": branch.kind, "ends": [end._asdict() for end in branch.ends], **rows}
