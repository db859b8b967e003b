"""A progress bar for notebooks. Rich's needs ipywidgets there, and this one needs nothing."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spatialri.markup import as_html

PREPARING = "Preparing (a new model compiles once)"
_SECONDS_APART = 0.2  # Jupyter stops the output of a kernel that floods it with messages.


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def notebook_bar() -> Iterator[Callable[[float, str], None]]:
    """Gives a function of the share done and some words. The bar goes when the work ends."""
    display = sys.modules["IPython.display"].display
    handle = display(_bar(None, PREPARING), raw=True, display_id=True)
    due = 0.0

    def draw(share: float, words: str) -> None:
        nonlocal due
        if share >= 1 or time.monotonic() >= due:
            handle.update(_bar(share, words), raw=True)
            due = time.monotonic() + _SECONDS_APART

    try:
        yield draw
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _bar(share: float | None, words: str) -> dict[str, str]:
    value = "" if share is None else f' value="{share:.3f}"'
    return {"text/plain": words, "text/html": f"<progress{value}></progress> {as_html(words)}"}
