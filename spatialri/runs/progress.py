"""Show how far a run has come."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spatialri.errors import InputError, quote
from spatialri.runs.notebook_progress import PREPARING, in_notebook, notebook_bar

Listener = Callable[[float], None]
"""Takes the share done."""
Progress = bool | Listener | None
STEPPING_SHARE = 0.95
"""The rest of the bar is for testing whether the outcome has settled."""


@contextmanager
def listener(progress: Progress) -> Iterator[Listener | None]:
    """True stands for a bar, in a terminal or a notebook. None where nobody is watching."""
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress is True, False or a function, not {quote(progress)}.")
    elif progress and in_notebook():
        with notebook_bar() as draw:
            yield lambda share: draw(share, _stage(share))
    elif progress and sys.stderr.isatty():
        with _bar() as show:
            yield show
    else:
        yield None


def part_of(progress: Listener | None, first: float, last: float) -> Listener | None:
    """For a part of the work, which takes the whole from the share `first` to `last`."""
    return progress and (lambda share: progress(first + share * (last - first)))


def _stage(share: float) -> str:
    return "Running" if share <= STEPPING_SHARE else "Checking the outcome and drawing"


@contextmanager
def _bar() -> Iterator[Listener]:
    from rich import console, progress

    columns = (progress.SpinnerColumn(), *progress.Progress.get_default_columns())
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(PREPARING, total=None)

        def show(share: float) -> None:
            bar.update(task, completed=min(share, 0.999), total=1, description=_stage(share))

        yield show
