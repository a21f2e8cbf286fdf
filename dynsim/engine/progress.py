"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Advance = Callable[[int], None]


def ignore(count: int) -> None:
    """Progress that nobody is shown."""


@contextmanager
def progress_bar(label: str, total: int | None, *, shown: bool) -> Iterator[Advance]:
    """A bar on standard error, and the function that advances it. Without a `total` it only pulses."""
    if not shown:
        yield ignore
        return
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, redirect_stdout=False, transient=total is None) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
