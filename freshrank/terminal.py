"""Talking to the person at the command line. Progress shows on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from freshrank.logs import printable


def say(line: str) -> None:
    """A remark on standard error, which leaves standard output to results."""
    print(printable(line), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[..., None]]:
    """Gives a function that takes the fraction done, and perhaps the name of the stage."""
    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, quiet=not sys.stderr.isatty())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=1.0)

        def advance(fraction: float, stage: str | None = None) -> None:
            bar.update(
                task, completed=fraction, description=f"{label}: {stage}" if stage else label
            )

        yield advance
