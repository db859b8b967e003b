"""Show how far a run or a sweep has come: by a bar in a terminal or a notebook, or in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from spatialri.errors import InputError, quote
from spatialri.markup import as_html

Listener = Callable[[float], None]
"""Takes the share of a run that is done."""
Progress = bool | Listener | None
CountListener = Callable[[int, int], None]
"""Takes the number of a sweep's runs that are done, and the number in all."""
_Draw = Callable[[float, str], None]

STEPPING_SHARE = 0.95
"""The rest of a run's bar is for testing whether the outcome has settled."""
_PREPARING = "Preparing (a new model compiles once)"
_NOTEBOOK_SECONDS = 0.2  # Jupyter stops the output of a kernel that floods it with messages.
_FIRST_LOG_SECONDS, _LAST_LOG_SECONDS = 2.0, 60.0


@contextmanager
def listener(progress: Progress) -> Iterator[Listener | None]:
    """For a run. True stands for a bar, and gives None where nobody is watching."""

    def stage(share: float) -> str:
        return "Running" if share <= STEPPING_SHARE else "Checking the outcome and drawing"

    if callable(progress):
        yield progress
        return
    with _bar(progress, with_figures=True) as draw:
        yield draw and (lambda share: draw(share, stage(share)))


@contextmanager
def count_listener(progress: bool | CountListener | None) -> Iterator[CountListener]:
    """For a sweep. True stands for a bar, or else for lines on standard error."""
    if callable(progress):
        yield progress
        return
    with _bar(progress, with_figures=False) as bar:
        draw, pace = bar or (_Log() if progress else lambda share, words: None), _Pace()
        yield lambda done, total: draw(done / total, pace.words(done, total))


def part_of(progress: Listener | None, first: float, last: float) -> Listener | None:
    """For a part of the work, which takes the whole from the share `first` to `last`."""
    return progress and (lambda share: progress(first + share * (last - first)))


def _bar(wanted: object, *, with_figures: bool) -> AbstractContextManager[_Draw | None]:
    """Gives a function of the share done and some words. The bar goes when the work ends."""
    if not isinstance(wanted, bool | None):
        raise InputError(f"progress is True, False or a function, not {quote(wanted)}.")
    ipython = sys.modules.get("IPython")
    if wanted and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _in_notebook()
    return _in_terminal(with_figures) if wanted and sys.stderr.isatty() else nullcontext()


@contextmanager
def _in_terminal(with_figures: bool) -> Iterator[_Draw]:
    """The figures are the percentage and the time left."""
    from rich import console, progress

    words, line, *figures = progress.Progress.get_default_columns()
    columns = (progress.SpinnerColumn(), words, line, *figures * with_figures)
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(_PREPARING, total=None)
        yield lambda share, text: bar.update(
            task, completed=min(share, 0.999), total=1, description=text
        )


@contextmanager
def _in_notebook() -> Iterator[_Draw]:
    """Rich's bar would need ipywidgets."""

    def shown(value: str, words: str) -> dict[str, str]:
        return {"text/plain": words, "text/html": f"<progress{value}></progress> {as_html(words)}"}

    display = sys.modules["IPython.display"].display
    handle, due = display(shown("", _PREPARING), raw=True, display_id=True), 0.0

    def draw(share: float, words: str) -> None:
        nonlocal due
        if share >= 1 or time.monotonic() >= due:
            handle.update(shown(f' value="{share:.3f}"', words), raw=True)
            due = time.monotonic() + _NOTEBOOK_SECONDS

    try:
        yield draw
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


class _Log:
    """A line often at first, and then once a minute, so that a long log stays short."""

    def __init__(self) -> None:
        self.due, self.gap, self.last = 0.0, _FIRST_LOG_SECONDS, -1.0

    def __call__(self, share: float, words: str) -> None:
        if share != self.last and (share == 1 or time.monotonic() >= self.due):
            print(words, file=sys.stderr, flush=True)
            self.due, self.last = time.monotonic() + self.gap, share
            self.gap = min(1.5 * self.gap, _LAST_LOG_SECONDS)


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
