"""Text from a run is the user's own, so it is shown as written and never read as markup."""

from __future__ import annotations

import re
import textwrap
from typing import Any

from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def wrap(words: str, inches: float, points: float = 10) -> str:
    """The words on as many lines as they need to fit a width, at a font size."""
    letters = max(8, int(inches * 72 / (0.62 * points)))
    # A number stays with the word before it, as in "species 2".
    lines = re.sub(r"(?<=[\w=]) (?=\d)", "\0", words).splitlines()
    return "\n".join(textwrap.fill(line, letters) for line in lines).replace("\0", " ")


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def set_title(ax: Axes, words: str) -> None:
    ax.set_title(words, fontsize=11, **LITERAL)
