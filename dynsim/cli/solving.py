"""Giving a command the solver options, which are declared here once."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated

from typer import Option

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
        Annotated[str, Option("--precision", metavar="float64|float32", help="The type of the states.")],
        "float64",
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


def solving(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with the solver options in place of its argument `settings`, which receives them."""

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        from dynsim.cli.parsing import solver_options

        command(settings=solver_options({name: arguments.pop(name) for name in _OPTIONS}), **arguments)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
    for name, (annotation, default) in _OPTIONS.items():
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    # Typer reads both the signature and the annotations.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
