"""Giving a command the solver options, which are declared here once."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

if TYPE_CHECKING:
    from dynsim.engine.settings import Options


def _flag(name: str, kind: object, option: object, default: object = None) -> inspect.Parameter:
    annotation = Annotated[kind, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


_SOLVER_FLAGS = [
    _flag(
        "solver",
        str | None,
        Option("--solver", metavar="NAME", help="A diffrax solver. Default: Dopri8, or Tsit5 in a fit."),
    ),
    _flag("rtol", float | None, Option("--rtol", help="Relative error allowed in a step.")),
    _flag("atol", float | None, Option("--atol", help="Absolute error allowed in a step. Default: automatic.")),
    _flag("engine", str, Option("--engine", metavar="auto|simd|xla", help="The back end."), default="auto"),
    _flag("precision", str | None, Option("--precision", metavar="float64|float32", help="The type of the states.")),
    _flag("max_steps", int | None, Option("--max-steps", help="Steps that a member may take before it is undecided.")),
    _flag("max_dt", float | None, Option("--max-dt", help="The longest step.")),
    _flag(
        "progress",
        bool,
        Option("--progress/--no-progress", help="Show a progress bar on standard error."),
        default=True,
    ),
]
_PLACEMENT_FLAGS = [
    _flag("scheduler", str | None, Option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster.")),
    _flag(
        "chunk_size", int | None, Option("--chunk-size", help="Members in one piece of work for a store or a cluster.")
    ),
]
_FIXED_STEP_FLAG = _flag("dt", float | None, Option("--dt", help="Take steps of this length, with no error control."))
Command = Callable[..., None]


def solving(command: Command) -> Command:
    """`command`, with the solver options in place of its argument `settings`, which receives them."""
    return _with_options(command, _SOLVER_FLAGS)


def in_bulk(command: Command) -> Command:
    """As `solving`, with a cluster too. An output that names a store reaches the command in its `settings`."""
    return _with_options(command, [*_SOLVER_FLAGS, *_PLACEMENT_FLAGS])


def stepping(command: Command) -> Command:
    """As `in_bulk`, with fixed steps too."""
    return _with_options(command, [*_SOLVER_FLAGS, _FIXED_STEP_FLAG, *_PLACEMENT_FLAGS])


def unplaced(settings: "Options") -> "Options":
    """The settings for a further, small run, which has no place in the command's store."""
    from dynsim.engine.settings import Placement

    return cast("Options", {name: value for name, value in settings.items() if name not in Placement.__annotations__})


def _with_options(command: Command, flags: list[inspect.Parameter]) -> Command:
    @functools.wraps(command)
    def run(**arguments: object) -> None:
        from dynsim.cli.parsing import solver_options
        from dynsim.core.paths import names_store

        given = {flag.name: arguments.pop(flag.name) for flag in flags}
        output = arguments["output"]
        is_bulk = "scheduler" in given
        if is_bulk and isinstance(output, str) and names_store(output):
            given["store"] = output
            arguments["output"] = None
        address = given.pop("scheduler", None)
        with contextlib.ExitStack() as exits:
            if address is not None:
                from dynsim.runs.cluster import connected

                given["client"] = exits.enter_context(connected(str(address)))
            command(settings=solver_options(given), **arguments)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "settings"]
    parameters = own + flags
    # Typer reads both the signature and the annotations.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
