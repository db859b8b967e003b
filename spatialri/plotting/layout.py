"""Where axes, keys and headings go. Keys stand beside the axes and never cover data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from spatialri.errors import InputError, quote
from spatialri.plotting.keys import Key, draw_key, key_size
from spatialri.plotting.screen import Page, new_figure
from spatialri.plotting.text import as_written, give_up, inches_of, wrap

_MARGIN, _BAR_ROOM = 0.12, 0.95  # inches
_KEY_SHARE = 0.55  # of the width of a user's axes, beyond which a key is set in smaller type
_SMALLEST_KEY = 0.7


def keyed_axes(ax: Axes | None, key: Key, size: tuple[float, float] = (5.8, 3.8)) -> Axes:
    """The given axes, or new ones of this size in inches, with the key on their right."""
    width, height = key_size(key)
    shrink = 1.0
    if ax is None:
        figsize = (size[0] + width, max(size[1], height + 0.9))
        ax = new_figure(figsize=figsize, layout="compressed").add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(
            f"ax must be one Matplotlib Axes, such as axes[0, 1] of a grid, not {quote(ax)}."
        )
    elif key:
        room = inches_of(ax)
        fits = min(_KEY_SHARE * room[0] / width, (room[1] + 0.4) / height)
        shrink = float(np.clip(fits, _SMALLEST_KEY, 1))
        if ax.get_legend() is None:
            give_up(ax, right=shrink * width)
    if key:
        draw_key(ax, key, 10 * shrink, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def colour_bar(ax: Axes, drawn: ScalarMappable, words: str, place: int = 0) -> Colorbar:
    """On the right of the axes and part of them, after `place` earlier bars."""
    give_up(ax, right=_BAR_ROOM)
    shares: Any = ax.transAxes
    beside = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, shares)
    bounds = (0.1 + place * _BAR_ROOM, 0, 0.14, 1)
    slot = ax.inset_axes(bounds, transform=blended_transform_factory(beside, shares))
    bar = Colorbar(slot, drawn)
    bar.set_label(words, **as_written(words))
    return bar


@dataclass(frozen=True)
class Row:
    """A grid of panels that share a key. The height is in inches."""

    height: float
    key: Key
    columns: int = 1
    lines: int = 1


@dataclass(frozen=True)
class Sheet:
    """A figure unknown to pyplot, with the axes of each row and the note under its title."""

    figure: Figure
    axes: list[list[Axes]]
    note: Text


def make_sheet(title: str, note: str, rows: list[Row], width: float, dpi: int) -> Sheet:
    """Stack rows of panels, `width` inches wide, under a heading and beside their keys."""
    sizes = [key_size(row.key) for row in rows]
    heights = np.array([max(row.height, size[1]) for row, size in zip(rows, sizes, strict=True)])
    full_width = width + max(_MARGIN, *(size[0] for size in sizes))
    title, note = wrap(title, full_width - 0.5, 15), wrap(note, full_width - 0.5, 12)
    title_height = 0.27 * len(title.splitlines())
    body = heights.sum() + _MARGIN
    full_height = body + 0.22 * len(note.splitlines()) + title_height + 1.5 * _MARGIN

    panels = (0.5 * _MARGIN / full_width, 0.0)
    engine = ConstrainedLayoutEngine(
        rect=(*panels, width / full_width - panels[0], body / full_height - panels[1]),
        w_pad=0.09,
        h_pad=0.09,
    )
    figure = Page(figsize=(full_width, full_height), dpi=dpi, layout=engine)
    FigureCanvasAgg(figure)

    def write(words: str, down: float, **style: Any) -> Text:
        place = (1.5 * _MARGIN / full_width, 1 - (_MARGIN + down) / full_height)
        return figure.text(*place, words, va="top", **(style | as_written(words)))

    write(title, 0, fontsize=14, fontweight="bold")
    note_text = write(note, title_height + 0.03, fontsize=12)

    stack = figure.add_gridspec(len(rows), 1, height_ratios=heights)
    middles = body - heights.cumsum() + heights / 2
    axes = []
    for place, (row, middle) in enumerate(zip(rows, middles, strict=True)):
        grid = stack[place].subgridspec(row.lines, row.columns)
        axes.append([figure.add_subplot(grid[i]) for i in range(row.lines * row.columns)])
        if row.key:
            anchor = (width / full_width, middle / full_height)
            draw_key(figure, row.key, loc="center left", bbox_to_anchor=anchor)
    return Sheet(figure, axes, note_text)
