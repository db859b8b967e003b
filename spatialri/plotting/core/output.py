"""Where a figure goes: to pyplot if a user asks for it, or else straight into a file.

pyplot keeps a figure alive, opens its window on `show`, and shows it under a notebook's cell.
"""

from __future__ import annotations

import io
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from spatialri.errors import InputError, quote
from spatialri.io.storage import atomic_write

FIGURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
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
        new_figure(FigureClass=lambda **_: page)
    return page


def check_destination(path: str | os.PathLike[str], suffixes: Collection[str], what: str) -> Path:
    """The path, if a file of one of these types could be written there. Creates nothing."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The {what} needs a file name, not {quote(path)}.")
    path = Path(path).expanduser()
    refusal = f"Cannot write the {what} to {quote(str(path), 300)}"
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{refusal}: its extension must be one of {', '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise InputError(f"{refusal}: that is a folder.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"{refusal}: {error.strerror}.") from error
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{refusal}: {quote(str(folder), 300)} is not a writable folder.")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """An `atomic_write` to any folder, with the draft alone in a scratch folder there.

    Whatever is drawn meanwhile is for the file, and not for the screen.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # Beside the destination, as a rename is atomic only within one file system.
    with (
        tempfile.TemporaryDirectory(prefix=".spatialri-", dir=path.parent) as folder,
        atomic_write(path, Path(folder) / f"draft{path.suffix.lower()}") as draft,
        off_screen(),
    ):
        yield draft


def save_drawing(draw: Callable[[], Any], path: Path) -> None:
    """For commands: save the figure of the Axes, or the Figure, that `draw` returns."""
    with off_screen():
        figure = draw().figure
    with replacing(check_destination(path, FIGURE_FORMATS, "figure")) as draft:
        figure.savefig(draft, dpi=150)
