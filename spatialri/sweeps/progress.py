"""Show how far a sweep has come, and the time left, on standard error or in a notebook."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from spatialri.errors import InputError, quote
from spatialri.runs.notebook_progress import PREPARING, in_notebook, notebook_bar

Progress = Callable[[int, int], None]
"""Takes the number of runs that are done, and the number in all."""
_LINE_SECONDS = (2.0, 60.0)


@contextmanager
def shown(progress: Any) -> Iterator[Progress]:
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress is True, False or a function, not {quote(progress)}.")
    elif not progress:
        yield lambda done, total: None
    elif in_notebook():
        pace = _Pace()
        with notebook_bar() as draw:
            yield lambda done, total: draw(done / total, pace.words(done, total))
    elif sys.stderr.isatty():
        with _bar() as show:
            yield show
    else:
        yield _Lines()


class _Pace:
    """Runs that an earlier command finished do not count towards the pace."""

    def __init__(self) -> None:
        self.first: tuple[float, int] | None = None

    def words(self, done: int, total: int) -> str:
        now = time.monotonic()
        began, before = self.first = self.first or (now, done)
        words = f"{done:,} of {total:,} runs ({100 * done // total}%)"
        # A worker's first run is slow, as it loads the solver.
        if done in (before, total) or (done < before + 5 and now < began + 60):
            return words
        return f"{words}, about {_duration((now - began) * (total - done) / (done - before))} left"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class _Lines:
    """Often at first, and then once a minute, so that a long log stays short."""

    def __init__(self) -> None:
        self.pace, self.due, self.gap, self.last = _Pace(), 0.0, _LINE_SECONDS[0], (-1, -1)

    def __call__(self, done: int, total: int) -> None:
        if (done, total) != self.last and (done == total or time.monotonic() >= self.due):
            print(self.pace.words(done, total), file=sys.stderr, flush=True)
            self.due, self.last = time.monotonic() + self.gap, (done, total)
            self.gap = min(1.5 * self.gap, _LINE_SECONDS[1])


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import console, progress

    columns = (progress.SpinnerColumn(), progress.BarColumn(), "{task.description}")
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task, pace = bar.add_task(PREPARING, total=None), _Pace()
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=pace.words(done, total)
        )
