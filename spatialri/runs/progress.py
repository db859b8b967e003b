"""Show how far a run has come."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from spatialri.errors import InputError, quote
from spatialri.markup import as_html

# MERGED
# A progress bar for notebooks. Rich's needs ipywidgets there, and this one needs nothing.
PREPARING = "Preparing (a new model compiles once)"
_SECONDS_APART = 0.2  # Jupyter stops the output of a kernel that floods it with messages.


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def notebook_bar() -> Iterator[Callable[[float, str], None]]:
    """Gives a function of the share done and some words. The bar goes when the work ends."""
    display = sys.modules["IPython.display"].display
    handle = display(_html_bar(None, PREPARING), raw=True, display_id=True)
    due = 0.0

    def draw(share: float, words: str) -> None:
        nonlocal due
        if share >= 1 or time.monotonic() >= due:
            handle.update(_html_bar(share, words), raw=True)
            due = time.monotonic() + _SECONDS_APART

    try:
        yield draw
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _html_bar(share: float | None, words: str) -> dict[str, str]:
    value = "" if share is None else f' value="{share:.3f}"'
    return {"text/plain": words, "text/html": f"<progress{value}></progress> {as_html(words)}"}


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


# MERGED
# Show how far a sweep has come, and the time left, on standard error or in a notebook.
Counter = Callable[[int, int], None]
"""Takes the number of runs that are done, and the number in all."""
_LINE_SECONDS = (2.0, 60.0)


@contextmanager
def shown(progress: Any) -> Iterator[Counter]:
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
        with _counting_bar() as show:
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
def _counting_bar() -> Iterator[Counter]:
    from rich import console, progress

    columns = (progress.SpinnerColumn(), progress.BarColumn(), "{task.description}")
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task, pace = bar.add_task(PREPARING, total=None), _Pace()
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=pace.words(done, total)
        )
