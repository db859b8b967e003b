"""Text from a run is the user's own, so it is shown as written and never read as markup."""

from __future__ import annotations

import re
import textwrap
from typing import Any
from unicodedata import east_asian_width

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from spatialri.plotting.fonts import fallback_families

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def as_written(*words: str) -> dict[str, Any]:
    """Keywords for a Text that shows these words, in whatever script they are."""
    fallbacks = fallback_families("".join(words))
    if not fallbacks:
        return _LITERAL
    # Many such fonts have no bold, which Matplotlib would complain of.
    families = [*matplotlib.rcParams["font.family"], *fallbacks]
    return _LITERAL | {"fontfamily": families, "fontweight": "normal"}


def wrap(words: str, inches: float, points: float = 10) -> str:
    """The words on as many lines as they need to fit a width, at a font size."""
    letters = max(8, int(inches * 72 / (0.62 * points)))
    # A number stays with the word before it, as in "species 2". A wide letter counts twice.
    words = re.sub(r"(?<=[\w=]) (?=\d)", "\0", words)
    lines = "".join("\1" * (east_asian_width(c) in "WF") + c for c in words).splitlines()
    filled = "\n".join(textwrap.fill(line, letters) for line in lines)
    return filled.replace("\0", " ").replace("\1", "")


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **as_written(x))
    ax.set_ylabel(y, **as_written(y))


def set_title(ax: Axes, words: str) -> None:
    """On as many lines as keep it clear of neighbouring axes."""
    width = inches_of(ax)[0]
    if ax.figure.figure.get_layout_engine() is None:
        width += 0.8
    else:  # The engine has yet to use up the figure's margins, and to make room for the key.
        legend = ax.get_legend()
        width = 1.25 * width - (legend.get_window_extent().width / ax.figure.dpi if legend else 0)
    width = max(width, 2.4)
    points = 11 if wrap(words, width, 11).count("\n") < 2 else 9
    title = wrap(words, width, points)
    ax.set_title(title, fontsize=points, **as_written(words))
    give_up(ax, top=title.count("\n") * 1.2 * points / 72)


def give_up(ax: Axes, *, right: float = 0, top: float = 0) -> None:
    """Free some inches of the axes' own place, where no layout engine will make room."""
    if (right or top) and ax.figure.figure.get_layout_engine() is None:
        box = ax.get_position(original=True)
        width, height = np.maximum(1 - np.divide((right, top), inches_of(ax)), 0.3) * box.size
        in_layout = ax.get_in_layout()
        ax.set_position((box.x0, box.y0, width, height))
        ax.set_in_layout(in_layout)


def inches_of(ax: Axes) -> tuple[float, float]:
    """The width and height of the place that the axes were given."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi
