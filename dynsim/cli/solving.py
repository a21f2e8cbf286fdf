"""Giving a command the solver options, which are declared here once."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

if TYPE_CHECKING:
    from dynsim.engine.settings import Options

_OPTIONS: dict[str, tuple[object, object]] = {
    "solver": (
        Annotated[
            str | None, Option("--solver", metavar="NAME", help="A diffrax solver. Default: Dopri8, or Tsit5 in a fit.")
        ],
        None,
    ),
    "rtol": (Annotated[float | None, Option("--rtol", help="Relative error allowed in a step.")], None),
    "atol": (
        Annotated[float | None, Option("--atol", help="Absolute error allowed in a step. Default: automatic.")],
        None,
    ),
    "engine": (Annotated[str, Option("--engine", metavar="auto|simd|xla", help="The back end.")], "auto"),
    "precision": (
        Annotated[str | None, Option("--precision", metavar="float64|float32", help="The type of the states.")],
        None,
    ),
    "max_steps": (
        Annotated[int | None, Option("--max-steps", help="Steps that a member may take before it is undecided.")],
        None,
    ),
    "max_dt": (Annotated[float | None, Option("--max-dt", help="The longest step.")], None),
    "progress": (
        Annotated[bool, Option("--progress/--no-progress", help="Show a progress bar on standard error.")],
        True,
    ),
}
_PLACEMENT: dict[str, tuple[object, object]] = {
    "scheduler": (Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster.")], None),
    "chunk_size": (
        Annotated[int | None, Option("--chunk-size", help="Members in one piece of work for a store or a cluster.")],
        None,
    ),
}
_FIXED: dict[str, tuple[object, object]] = {
    "dt": (Annotated[float | None, Option("--dt", help="Take steps of this length, with no error control.")], None)
}
Command = Callable[..., None]


def solving(command: Command) -> Command:
    """`command`, with the solver options in place of its argument `settings`, which receives them."""
    return _with_options(command, _OPTIONS)


def in_bulk(command: Command) -> Command:
    """As `solving`, with a cluster too. An output that names a store reaches the command in its `settings`."""
    return _with_options(command, _OPTIONS | _PLACEMENT)


def stepping(command: Command) -> Command:
    """As `in_bulk`, with fixed steps too."""
    return _with_options(command, _OPTIONS | _FIXED | _PLACEMENT)


def unplaced(settings: "Options") -> "Options":
    """The settings for a further, small run, which has no place in the command's store."""
    return cast("Options", {k: v for k, v in settings.items() if k not in ("store", "client", "chunk_size")})


def _with_options(command: Command, options: dict[str, tuple[object, object]]) -> Command:
    @functools.wraps(command)
    def run(**arguments: object) -> None:
        from dynsim.cli.parsing import solver_options
        from dynsim.core.paths import names_store

        given = {name: arguments.pop(name) for name in options}
        if "scheduler" in given and isinstance(output := arguments["output"], str) and names_store(output):
            given["store"] = output
            arguments["output"] = None
        with contextlib.ExitStack() as exits:
            if (address := given.pop("scheduler", None)) is not None:
                from dynsim.runs.cluster import connected

                given["client"] = exits.enter_context(connected(str(address)))
            command(settings=solver_options(given), **arguments)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
    for name, (annotation, default) in options.items():
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    # Typer reads both the signature and the annotations.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
