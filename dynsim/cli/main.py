"""The entry point. Commands import the heavy libraries only when they run, so that `--help` is quick."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from dynsim.cli import basins, branches, devices, equilibria, fit, lyapunov, models, orbit, portrait, scan, simulate
from dynsim.cli.remedies import for_the_shell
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
app.command("continue")(branches.continue_branches)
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


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake ends in one message and exit status 1, never in a traceback."""
    with warnings.catch_warnings(), _logging():
        warnings.simplefilter("always", DynsimWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {for_the_shell(message)}", file=sys.stderr)
        try:
            app(arguments, prog_name="dynsim")
        except DynsimError as error:
            print(f"Error: {for_the_shell(error)}", file=sys.stderr)
            sys.exit(1)
        except MemoryError:
            print("Error: out of memory. Ask for fewer members or fewer times.", file=sys.stderr)
            sys.exit(1)
        except KeyboardInterrupt:
            sys.exit(130)
