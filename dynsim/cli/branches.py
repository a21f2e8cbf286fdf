"""`dynsim continue`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import solving
from dynsim.core.errors import DynsimError

if TYPE_CHECKING:
    from dynsim.bifurcation.continuation.results import Branch, Diagram, SpecialPoint
    from dynsim.engine.settings import Options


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
        int | None, Option("--doublings", help="How many period doublings to follow. Default: 3.")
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
    from dynsim.bifurcation.continuation.curves import curves_from
    from dynsim.bifurcation.continuation.parameters import ContinuationParameter
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, require_starts, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.summaries import model_summary
    from dynsim.core.errors import no_such

    outputs = Outputs(file=output, picture=picture, as_json=as_json)
    box = parsing.boxes(box_ranges)
    # An axis copied from `dynsim scan` has a count, which continuation chooses for itself.
    limits = parsing.boxes([":".join(text.split(":")[:2]) for text in ranges or ()], "--range")
    if len(limits) not in (1, 2):
        raise DynsimError("Give the range of one parameter, or of two, as in --range K=0.1:15.")
    if (show or over) and picture is None:
        raise DynsimError("--show and --over belong to a picture. Add --plot picture.png.")
    if show and len(limits) == 2:
        raise DynsimError("--show needs a single --range. Leave out --show or the second --range.")
    outputs.spare([over] if over else [])
    background = None if over is None else ds.load(over)
    if background is not None and getattr(background, "attrs", {}).get("verb") not in ("scan", "orbit_diagram"):
        raise DynsimError(f"'{over}' holds no scan. Give --over a file that `dynsim scan` saved.")
    with contextlib.redirect_stdout(sys.stderr):
        model, guess = with_assignments(find_model(reference), parsing.assignments(assignments), {})
        (name, *_) = limits
        knobs = [ContinuationParameter.of(model, *item) for item in limits.items()]
        if show is not None and show not in model.states:
            raise no_such(f"Model '{model.name}'", "state", show, model.states)
        for knob in knobs[1:]:
            if not knob.low <= (value := knob.entry.read(model.params)) <= knob.high:
                raise DynsimError(f"The curves start at {knob.label} = {value:g}, outside its range. --set it inside.")
        result: Branch | Diagram
        if guess or period is not None:
            if doublings is not None or box:
                raise DynsimError(
                    "--doublings and --box belong to a whole diagram. Leave out either them, or the start."
                )
            require_starts(model, model.states, guess, "or set no state, to find all branches")
            state = {key: float(value) for key, value in guess.items()}
            start = state if period is None else ds.periodic_orbit(model, state, period, **settings)
            result = found = ds.continuation(model, start, name, limits[name], **settings)
            branches = [found]
            special = found.special
        else:
            depth = 3 if doublings is None else doublings
            result = diagram = ds.bifurcation_diagram(model, name, limits[name], doublings=depth, box=box, **settings)
            branches = diagram.branches
            special = diagram.special
        if len(limits) == 2:
            result = diagram = curves_from(model, special, limits, settings)
            branches = diagram.branches
            special = diagram.special
    summary = {"branches": list(map(_branch_summary, branches)), "special": list(map(_point_summary, special))}
    outputs.deliver(
        result, repr(result), model_summary(model) | summary, states=[show] if show else None, background=background
    )


def _point_summary(point: "SpecialPoint") -> dict[str, object]:
    state = dict(zip(point.states, point.state, strict=True))
    numbers = {name: getattr(point, name) for name in ("period", "eigenvalues", "lyapunov_coefficient")}
    return {"kind": point.kind, "params": point.place, "state": state, **numbers}


def _branch_summary(branch: "Branch") -> dict[str, object]:
    rows = {name: getattr(branch, name) for name in ("params", "points", "period", "minimum", "maximum", "unstable")}
    return {"kind": branch.kind, "ends": [end._asdict() for end in branch.ends], **rows}
