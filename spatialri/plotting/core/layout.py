"""Where axes, legends and headings go, and how their words are set.

A legend is measured before the axes are made, so that it stands beside them and covers no data.
Names are the user's own: they are shown as written, in a font that has their letters.
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple
from unicodedata import east_asian_width

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend as DrawnLegend
from matplotlib.legend_handler import HandlerBase, HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from spatialri.errors import InputError, quote
from spatialri.plotting.core.colours import NEUTRAL, Colour, Scale, Style, line_style, ramp_colours
from spatialri.plotting.core.output import Page, new_figure

Legend = list[tuple[Any, str]]
"""Samples with their words. A sample is the Style of a line, an artist, a tuple of artists side by
side, a Ramp or a Scale."""
_MARGIN, _BAR_ROOM = 0.12, 0.95  # inches
_LEGEND_SHARE = 0.55  # of the width of a user's axes, beyond which a legend is set smaller
_SMALLEST_LEGEND = 0.7
_ROWS = 14  # of a legend, before it gets another column
_STEPS = 32  # of a ramp
_LITERAL: Style = {"parse_math": False, "usetex": False}
# The first font has a box for every letter, and Matplotlib cannot draw the bitmaps of the second.
_USELESS = ("lastresort", "emoji")


def prepare_axes(ax: Axes | None, legend: Legend, size: tuple[float, float] = (5.8, 3.8)) -> Axes:
    """The given axes, or new ones of this size in inches, with the legend on their right."""
    width, height = legend_size(legend)
    shrink = 1.0
    if ax is None:
        figsize = (size[0] + width, max(size[1], height + 0.9))
        ax = new_figure(figsize=figsize, layout="compressed").add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(
            f"ax must be one Matplotlib Axes, such as axes[0, 1] of a grid, not {quote(ax)}."
        )
    elif legend:
        room = inches_of(ax)
        fits = min(_LEGEND_SHARE * room[0] / width, (room[1] + 0.4) / height)
        shrink = float(np.clip(fits, _SMALLEST_LEGEND, 1))
        if ax.get_legend() is None:
            shrink_axes(ax, right=shrink * width)
    if legend:
        draw_legend(ax, legend, 10 * shrink, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


class Row(NamedTuple):
    """A grid of panels that share a legend. The height is in inches."""

    height: float
    legend: Legend
    columns: int = 1
    lines: int = 1


class Sheet(NamedTuple):
    """A figure unknown to pyplot, with the axes of each row and the note under its title."""

    figure: Figure
    axes: list[list[Axes]]
    note: Text


def make_sheet(title: str, note: str, rows: list[Row], width: float, dpi: int) -> Sheet:
    """Stack rows of panels, `width` inches wide, under a heading and beside their legends."""
    sizes = [legend_size(row.legend) for row in rows]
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
        if row.legend:
            anchor = (width / full_width, middle / full_height)
            draw_legend(figure, row.legend, loc="center left", bbox_to_anchor=anchor)
    return Sheet(figure, axes, note_text)


def colour_bar(ax: Axes, drawn: ScalarMappable, words: str, place: int = 0) -> Colorbar:
    """On the right of the axes and part of them, after `place` earlier bars."""
    shrink_axes(ax, right=_BAR_ROOM)
    shares: Any = ax.transAxes
    beside = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, shares)
    bounds = (0.1 + place * _BAR_ROOM, 0, 0.14, 1)
    slot = ax.inset_axes(bounds, transform=blended_transform_factory(beside, shares))
    bar = Colorbar(slot, drawn)
    bar.set_label(words, **as_written(words))
    return bar


def divide_axes(ax: Axes, count: int) -> list[Axes]:
    """Panels in the place of the axes, and part of them. Only the outer ones keep their labels."""
    if count == 1:
        return [ax]
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    lines = math.ceil(count / columns)
    gaps = np.minimum(np.divide((0.3, 0.4), inches_of(ax)), (0.3 / columns, 0.3 / lines))
    across, down = (1 + gaps) / (columns, lines)
    ax.set_axis_off()
    panels = []
    for place in range(count):
        line, column = divmod(place, columns)
        corner = (column * across, (lines - 1 - line) * down)
        panels.append(panel := ax.inset_axes((*corner, across - gaps[0], down - gaps[1])))
        for axis, outer in ((panel.xaxis, place + columns >= count), (panel.yaxis, not column)):
            axis.label.set_visible(outer)
            axis.set_tick_params(label1On=outer)
    return panels


def shrink_axes(ax: Axes, *, right: float = 0, top: float = 0) -> None:
    """Shrink the axes by some inches, where no layout engine will make room."""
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


@dataclass(frozen=True)
class Ramp:
    """A colour at every strength, or with None the colours of a trait."""

    colour: Colour | None


def species_legend(names: Iterable[str]) -> Legend:
    return [(line_style(index), name) for index, name in enumerate(names)]


def draw_legend(
    parent: Axes | Figure, legend: Legend, points: float = 10, **placement: Any
) -> DrawnLegend:
    samples = [Line2D([], [], **each) if isinstance(each, dict) else each for each, _ in legend]
    scales = [sample for sample in samples if isinstance(sample, Scale)]
    side_by_side = HandlerTuple(ndivide=None, pad=0)
    drawn = parent.legend(
        samples,
        ["?"] * len(legend),  # filled in below, as a label that starts with "_" may be dropped
        handler_map={Ramp: _RampHandler(), Scale: _ScaleHandler(), tuple: side_by_side},
        handlelength=max((max(5.5, 0.65 * len("".join(s.ends))) for s in scales), default=3),
        handleheight=1.1,
        labelspacing=0.4,
        ncols=math.ceil(len(legend) / max(_ROWS, 2.5 * math.sqrt(len(legend)))),
        fontsize=points,
        frameon=False,
        **placement,
    )
    for text, (_, words) in zip(drawn.get_texts(), legend, strict=True):
        text.set(text=wrap(words, 2.3), **as_written(words))
    return drawn


def legend_size(legend: Legend) -> tuple[float, float]:
    """The width and height in inches that a legend needs, with its margins."""
    if not legend:
        return 0.0, 0.0
    scratch = Figure(figsize=(1, 1), dpi=100)
    FigureCanvasAgg(scratch)
    box = draw_legend(scratch, legend, loc="center").get_window_extent()
    # Letters are fitted to whole pixels, so words are a little wider at some resolutions.
    return 1.04 * box.width / 100 + 0.2, box.height / 100 + 0.1


class _ScaleHandler(HandlerBase):
    """Writes the values at the two ends of the ramps below it."""

    def legend_artist(self, legend: Any, scale: Any, points: float, box: Any) -> Text:
        for share, side, words in zip((0, 1), ("left", "right"), scale.ends, strict=True):
            text = Text(share * box.width - box.xdescent, 0, words, ha=side, size=0.9 * points)
            box.add_artist(text)
        return text


class _RampHandler(HandlerBase):
    def legend_artist(self, legend: Any, ramp: Any, points: float, box: Any) -> Rectangle:
        left, bottom = -box.xdescent, -box.ydescent
        starts = np.linspace(0, box.width, _STEPS, endpoint=False)
        # Each step runs on to the far end, under the later ones, so that no seams show.
        for start, rgb in zip(starts, ramp_colours(ramp.colour, _STEPS), strict=True):
            step = Rectangle((left + start, bottom), box.width - start, box.height, fc=rgb, lw=0)
            box.add_artist(step)
        outline = Rectangle((left, bottom), box.width, box.height, fill=False, ec=NEUTRAL, lw=0.5)
        box.add_artist(outline)
        return outline


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **as_written(x))
    ax.set_ylabel(y, **as_written(y))


def set_title(ax: Axes, words: str) -> None:
    """On as many lines as keep it clear of neighbouring axes."""
    width = inches_of(ax)[0]
    if ax.figure.figure.get_layout_engine() is None:
        width += 0.8
    else:  # The engine has yet to use up the figure's margins, and to make room for the legend.
        legend = ax.get_legend()
        width = 1.25 * width - (legend.get_window_extent().width / ax.figure.dpi if legend else 0)
    width = max(width, 2.4)
    points = 11 if wrap(words, width, 11).count("\n") < 2 else 9
    title = wrap(words, width, points)
    ax.set_title(title, fontsize=points, **as_written(words))
    shrink_axes(ax, top=title.count("\n") * 1.2 * points / 72)


def wrap(words: str, inches: float, points: float = 10) -> str:
    """The words on as many lines as they need to fit a width, at a font size."""
    letters = max(8, int(inches * 72 / (0.62 * points)))
    # A number stays with the word before it, as in "species 2". A wide letter counts twice.
    words = re.sub(r"(?<=[\w=]) (?=\d)", "\0", words)
    lines = "".join("\1" * (east_asian_width(c) in "WF") + c for c in words).splitlines()
    filled = "\n".join(textwrap.fill(line, letters) for line in lines)
    return filled.replace("\0", " ").replace("\1", "")


def as_written(*words: str) -> Style:
    """Keywords for a Text that shows these words, in whatever script they are."""
    if all(map(str.isascii, words)):
        return _LITERAL
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = {c for c in "".join(words) if c.isprintable() and not usual.get_char_index(ord(c))}
    if not (fallbacks := _families_with(frozenset(missing))):
        return _LITERAL
    # Many such fonts have no bold, which Matplotlib would complain of.
    families = [*matplotlib.rcParams["font.family"], *fallbacks]
    return _LITERAL | {"fontfamily": families, "fontweight": "normal"}


@cache
def _families_with(letters: frozenset[str]) -> tuple[str, ...]:
    """Font families that have these letters: as few as will do, so that a name looks of a piece."""
    families: list[str] = []
    while letters:
        found = {family: _letters_in(file, letters) for family, file in _installed().items()}
        best = max(found, key=lambda family: len(found[family]))
        if not found[best]:
            break
        families.append(best)
        letters -= found[best]
    return tuple(families)


def _letters_in(file: str, letters: frozenset[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # Removed or damaged since Matplotlib listed it.
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


@cache
def _installed() -> dict[str, str]:
    """The plainest file of each family, with sans-serif families first."""
    manager = font_manager.fontManager
    # Matplotlib lists the system's fonts only once, and so misses any installed since.
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)

    def oddness(font: font_manager.FontEntry) -> tuple[bool | str, ...]:
        regular = font.style == "normal" and font.weight in (400, "normal", "regular")
        return not regular, "Sans" not in font.name, "Mono" in font.name, font.name

    files: dict[str, str] = {}
    for font in sorted(manager.ttflist, key=oddness):
        if not any(word in font.name.lower().replace(" ", "") for word in _USELESS):
            files.setdefault(font.name, font.fname)
    return files
