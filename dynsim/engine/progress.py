"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Advance = Callable[[int], None]
"""It is told how many more members, or other units of work, are done."""


def ignore(count: int) -> None:
    """Progress that nobody is shown."""


@contextmanager
def progress_bar(label: str, total: int | None, *, shown: bool) -> Iterator[Advance]:
    """A bar on standard error, and the function that advances it.

    Args:
        label: The words in front of it.
        total: The units of work. Without it the bar only pulses, and vanishes at the end.
        shown: Whether to draw it at all.
    """
    if not shown:
        yield ignore
        return

    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, redirect_stdout=False, transient=total is None) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
