"""Show how far a run has come."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spatialri.errors import InputError, quote

Listener = Callable[[float], None]
"""Takes the share done."""
Progress = bool | Listener | None


@contextmanager
def listener(progress: Progress) -> Iterator[Listener | None]:
    """True stands for a bar, in a terminal or a notebook. None where nobody is watching."""
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress is True, False or a function, not {quote(progress)}.")
    elif progress and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        with _bar() as show:
            yield show
    else:
        yield None


@contextmanager
def _bar() -> Iterator[Listener]:
    from rich import console, progress

    columns = (progress.SpinnerColumn(), *progress.Progress.get_default_columns())
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Preparing (a new model compiles once)", total=None)

        def show(share: float) -> None:
            label = "Running" if share < 1 else "Checking the outcome and drawing"
            bar.update(task, completed=min(share, 0.999), total=1, description=label)

        yield show
