"""The entry point. Commands import the heavy libraries only when they run, so that `--help` is quick."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from dynsim.cli.commands import (
    basins,
    continuation,
    devices,
    equilibria,
    fit,
    lyapunov,
    models,
    orbit,
    portrait,
    scan,
    simulate,
)
from dynsim.cli.wording import in_shell_words
from dynsim.core.errors import DynsimError, DynsimWarning
from dynsim.core.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(models.models)
app.command()(simulate.simulate)
app.command()(equilibria.equilibria)
app.command()(orbit.orbit)
app.command()(lyapunov.lyapunov)
app.command()(portrait.portrait)
app.command()(basins.basins)
app.command()(scan.scan)
app.command("continue")(continuation.continue_branches)
app.command()(fit.fit)
app.command()(devices.devices)


@app.callback(invoke_without_command=True)
def _top(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Simulate ensembles of a dynamical system, analyse its stability, basins and bifurcations, and fit it to data."""
    if version:
        print(f"dynsim {__version__}")
        raise typer.Exit


@contextmanager
def _logging() -> Iterator[None]:
    """Show dynsim's notices, and not the tracebacks that Dask logs on the way to an error that is explained."""
    own = logging.getLogger("dynsim")
    dask = logging.getLogger("distributed.client")
    handler = logging.StreamHandler()
    own.setLevel(logging.INFO)
    own.addHandler(handler)
    dask.disabled = True
    try:
        yield
    finally:
        own.removeHandler(handler)
        dask.disabled = False


def _flags_of(arguments: list[str]) -> set[str]:
    """Those of the command that the arguments name."""
    name = next((word for word in arguments if not word.startswith("-")), "")
    command = typer.main.get_group(app).commands.get(name)
    return {flag for parameter in command.params for flag in parameter.opts} if command else set()


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake ends in one message and exit status 1, never in a traceback."""

    def report(heading: str, text: str) -> None:
        flags = _flags_of(sys.argv[1:] if arguments is None else arguments)
        print(f"{heading}: {in_shell_words(text, flags).rstrip()}", file=sys.stderr)

    def show_warning(warning: Warning | str, *_: object, **__: object) -> None:
        report("Warning", warning.args[0] if isinstance(warning, DynsimWarning) else str(warning))

    with warnings.catch_warnings(), _logging():
        warnings.simplefilter("always", DynsimWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            app(arguments, prog_name="dynsim")
        except DynsimError as error:
            report("Error", error.message)
            sys.exit(1)
        except MemoryError:
            report("Error", "out of memory. Ask for fewer members or fewer times.")
            sys.exit(1)
        except KeyboardInterrupt:
            sys.exit(128 + signal.SIGINT)
