"""Phase diagrams: the outcome in space beside the well-mixed one, and where they differ."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialri.errors import choose
from spatialri.plotting import of_sweep_curves as curves
from spatialri.plotting.keys import Key
from spatialri.plotting.layout import Row, keyed_axes, make_sheet
from spatialri.plotting.of_sweep_cells import CROSS, HATCH, Cells
from spatialri.plotting.palette import FIELD, NEUTRAL, Colour, shade, species_colour
from spatialri.plotting.text import set_title
from spatialri.sweeps.answers import (
    DIFFERENCES,
    UNDECIDED,
    Thresholds,
    differences,
    differing,
    moment,
    phrase,
    phrases,
    sides_in,
    undecided,
)
from spatialri.sweeps.job import SIDES
from spatialri.sweeps.table import FAILED

DIFFERENCE = "difference"
_TITLES = {**SIDES, DIFFERENCE: "Difference"}
_DIFFERENCE_COLOURS = ("0.88", "#D1495B", "#F5C6CB", "#8C6D46", "#F0E442")
_WHITE, _DPI = to_rgb("white"), 130


def phase_panel(sweep: xr.Dataset | Thresholds, ax: Axes) -> Axes:
    points = sweep.points if isinstance(sweep, Thresholds) else sweep
    return outcome_map(points, ax, side=_panels(Cells(points).sweep)[0])


def phase_diagram(sweep: xr.Dataset | Thresholds) -> Figure:
    """The page, off screen."""
    cells = Cells(sweep.points if isinstance(sweep, Thresholds) else sweep)
    panels = _panels(cells.sweep)
    key = _key(cells, panels)
    if len(cells.keys) == 2:
        figure, (axes,) = _sheet(
            cells, [Row(3.7, key, columns=len(panels))], 0.4 + 3.6 * len(panels)
        )
        for ax, panel in zip(axes, panels, strict=True):
            _draw(ax, cells, panel)
            set_title(ax, _TITLES[panel])
            ax.label_outer()
        return figure
    names = cells.sweep["species"].to_numpy().tolist()
    lines = [(Line2D([], [], color=species_colour(i)), name) for i, name in enumerate(names)]
    lines_key: Key = [*lines, *curves.side_key(cells, sides_in(cells.sweep), coloured=False)]
    rows = [Row(0.75 * len(panels), key, lines=len(panels)), Row(2.8, lines_key)]
    figure, (strips, (below,)) = _sheet(cells, rows, 7.5)
    for ax, panel in zip(strips, panels, strict=True):
        _draw(ax, cells, panel)
        ax.set_ylabel(_TITLES[panel], rotation=0, ha="right", va="center")
        ax.set_xlabel("")
        ax.tick_params(labelbottom=False, which="both")
    curves.draw_densities(below, cells)
    _align([*strips, below], figure)
    return figure


def outcome_map(sweep: xr.Dataset, ax: Axes | None = None, *, side: str = "spatial") -> Axes:
    """One panel of the phase diagram: "spatial", "well_mixed" or "difference"."""
    cells = Cells(sweep)
    side = choose("side", side, _panels(sweep))
    ax = keyed_axes(ax, _key(cells, [side]), (4.8, 4.0))
    _draw(ax, cells, side)
    set_title(ax, _TITLES[side])
    return ax


def risk_sheet(sweep: xr.Dataset) -> Figure:
    cells, sides = Cells(sweep), sides_in(sweep)
    groups = [sides] if len(cells.keys) == 1 else [[side] for side in sides]
    row = Row(3.8, curves.risk_key(cells, sides), columns=len(groups))
    figure, (axes,) = _sheet(cells, [row], 3 + 3.2 * len(groups), "Extinction risk by")
    for ax, group in zip(axes, groups, strict=True):
        curves.draw_risk(ax, cells, group)
        if len(cells.keys) > 1:
            set_title(ax, SIDES[group[0]])
    return figure


def measure_sheet(sweep: xr.Dataset) -> Figure:
    names = json.loads(sweep.attrs["measures"])
    names = [name for name in names if sweep[name].notnull().any()] or names[:1]
    columns = min(len(names), 3)
    lines = math.ceil(len(names) / columns)
    rows = [Row(3.4 * lines, [], columns, lines)]
    figure, (axes,) = _sheet(Cells(sweep), rows, 1 + 4.2 * columns, "Measures of runs to")
    for ax, name in zip(axes, names, strict=False):
        curves.sweep_measure(sweep, ax, measure=name)
    for ax in axes[len(names) :]:
        ax.remove()
    return figure


def _sheet(
    cells: Cells, rows: list[Row], width: float, what: str | None = None
) -> tuple[Figure, list[list[Axes]]]:
    count = int(cells.sweep.attrs["replicates"])
    what = what or ("The commonest outcome at" if count > 1 else "The outcome at")
    remarks = [f"{what} {moment(cells.sweep)}", *[f"{count:,} replicates"] * (count > 1)]
    note = ", ".join([*remarks, *cells.remarks])
    sheet = make_sheet(cells.sweep.attrs["title"], note, rows, width, _DPI)
    return sheet.figure, sheet.axes


def _align(axes: list[Axes], figure: Figure) -> None:
    """The layout engine lines up only the axes of one row."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    boxes = [ax.get_position() for ax in axes]
    left, right = max(box.x0 for box in boxes), min(box.x1 for box in boxes)
    for ax, box in zip(axes, boxes, strict=True):
        ax.set_position((left, box.y0, right - left, box.height))


def _panels(sweep: xr.Dataset) -> list[str]:
    return [*sides_in(sweep), *[DIFFERENCE] * ("agree" in sweep)]


def _colours(sweep: xr.Dataset) -> dict[str, Colour]:
    names = enumerate(sweep["species"].to_numpy().tolist())
    return {
        "mixed": to_rgb("#A6DBBD"),
        "segregated": shade(FIELD, 0.15),
        **{phrase("exclusion", name): shade(species_colour(i), 0.2) for i, name in names},
        "extinction": shade(NEUTRAL, 0.15),
        **dict(zip(DIFFERENCES, map(to_rgb, _DIFFERENCE_COLOURS), strict=True)),
    }


def _marks(cells: Cells, panel: str) -> tuple[Any, Any, Any, Any]:
    """Each point's words, and if it is unsettled, undecided or failed. With noise, none settles."""
    sweep = cells.sweep
    if panel == DIFFERENCE:
        words = differences(sweep)
        settled, failed = sweep["settled"], sweep["error"] != ""
    else:
        words, settled = phrases(sweep, panel), sweep[f"{panel}_settled"]
        failed = sweep[f"{panel}_outcome"] == FAILED
    words, settled, failed = map(cells.flat, (words, settled, failed))
    sides = sides_in(sweep) if panel == DIFFERENCE else [panel]
    split = np.any([undecided(sweep, side) for side in sides], axis=0).ravel()
    return words, ~(settled | failed | (words == "") | bool(sweep.attrs["noisy"])), split, failed


def _draw(ax: Axes, cells: Cells, panel: str) -> None:
    words, unsettled, split, failed = _marks(cells, panel)
    colours = np.tile(_WHITE, (len(words), 1))
    for name, colour in _colours(cells.sweep).items():
        colours[words == name] = colour
    cells.paint(ax, colours, unsettled | split, failed)
    if "agree" in cells.sweep and len(cells.keys) == 2:
        cells.outline(ax, cells.flat(differing(cells.sweep)))


def _key(cells: Cells, panels: list[str]) -> Key:
    marks = [_marks(cells, panel) for panel in panels]
    words, unsettled, split, failed = (np.concatenate(part) for part in zip(*marks, strict=True))
    shown = {name: c for name, c in _colours(cells.sweep).items() if (words == name).any()}
    key: Key = [(Patch(color=colour), name) for name, colour in shown.items()]
    outlined = len(cells.keys) == 2 and not cells.scattered and "agree" in cells.sweep
    if outlined and differing(cells.sweep).any():
        key.append((Line2D([], [], color="black", linewidth=1.5), "edge of the difference"))
    doubts = ["not settled"] * bool(unsettled.any()) + [UNDECIDED] * bool(split.any())
    if doubts:
        ring = Line2D([], [], marker="o", linestyle="", color=NEUTRAL, markerfacecolor="white")
        key.append((ring if cells.scattered else Patch(**HATCH), ", or ".join(doubts)))
    return [*key, (Line2D([], [], **CROSS), FAILED)] if failed.any() else key
