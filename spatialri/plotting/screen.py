"""Which figures pyplot hears of: those that a user asks for, and not those made for a file.

pyplot keeps a figure alive, opens its window on `show`, and shows it under a notebook's cell.
"""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from matplotlib.figure import Figure

_OFF_SCREEN = ContextVar("off_screen", default=False)


class Page(Figure):
    """A figure that a function returns. As the value of a notebook's cell it appears once."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        """Being shown now, it must not be shown again with pyplot's figures as the cell ends."""
        plt = sys.modules.get("matplotlib.pyplot")
        if plt and self.canvas.manager and plt.get_backend().endswith("inline"):
            plt.close(self)

    def _repr_png_(self) -> bytes:
        """IPython knows how to show a figure only once pyplot has made one."""
        return as_png(self)


def as_png(figure: Figure, dpi: float | None = None) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi or "figure")
    return file.getvalue()


@contextmanager
def off_screen() -> Iterator[None]:
    """Figures that are made meanwhile need no backend, and go when they are no longer used."""
    token = _OFF_SCREEN.set(True)
    try:
        yield
    finally:
        _OFF_SCREEN.reset(token)


def new_figure(**options: Any) -> Figure:
    if _OFF_SCREEN.get():
        return Figure(**options)
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def on_screen(page: Figure) -> Figure:
    """Hand a finished page to pyplot, as its current figure."""
    if not _OFF_SCREEN.get():
        made: Any = lambda **_: page  # noqa: E731
        new_figure(FigureClass=made)
    return page
