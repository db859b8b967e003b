"""Phase diagrams: the outcome in space beside the well-mixed one, and where they differ."""

from __future__ import annotations

import itertools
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
from spatialri.runs.tally import Outcome
from spatialri.sweeps.answers import (
    UNDECIDED,
    Thresholds,
    differences,
    differing,
    kinds_of_difference,
    labels,
    moment,
    sides_in,
    undecided,
)
from spatialri.sweeps.job import SIDES
from spatialri.sweeps.outcomes import FAILED, PointOutcomes

DIFFERENCE = "difference"
_TITLES = {**SIDES, DIFFERENCE: "Difference"}
_DIFFERENCE_COLOURS = ("0.88", "#D1495B", "#F5C6CB", "#8C6D46", "#F0E442")
# For several survivors, since a blend of their own colours would pass for another outcome.
_GROUP_COLOURS = ("#117733", "#882255", "#88CCEE", "#999933", "#332288", "#44AA99")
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
    shared = f"Each {'dot' if cells.scattered else 'cell'} is shared among the outcomes at"
    what = what or (shared if count > 1 else "The outcome at")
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
    """A colour for every outcome and difference, the same in each panel."""
    species = sweep["species"].to_numpy().tolist()
    alone = (Outcome.of("exclusion", row, species) for row in np.eye(len(species)))
    seen = {end for side in sides_in(sweep) for end in PointOutcomes.of(sweep, side).outcomes}
    groups = sorted(end for end in seen if end.lost and len(end.left) > 1)
    further = map(species_colour, itertools.count(len(species) + 10))
    spare = itertools.chain(map(to_rgb, _GROUP_COLOURS), further)
    return {
        "mixed": to_rgb("#A6DBBD"),
        "segregated": shade(FIELD, 0.15),
        **{end.label: next(spare) for end in groups},
        **{end.label: shade(species_colour(i), 0.2) for i, end in enumerate(alone)},
        "extinction": shade(NEUTRAL, 0.15),
        **dict(zip(kinds_of_difference(sweep), map(to_rgb, _DIFFERENCE_COLOURS), strict=True)),
    }


def _marks(cells: Cells, panel: str) -> tuple[Any, Any, Any, Any]:
    """Each point's words, and if it is unsettled, undecided or failed. With noise, none settles."""
    sweep = cells.sweep
    if panel == DIFFERENCE:
        words = differences(sweep)
        settled, failed = sweep["settled"], sweep["error"] != ""
    else:
        words, settled = labels(sweep, panel), sweep[f"{panel}_settled"]
        failed = sweep[f"{panel}_outcome"] == FAILED
    words, settled, failed = map(cells.flat, (words, settled, failed))
    # A difference has been tested against chance, and a divided dot has no room for a ring.
    unmarked = panel == DIFFERENCE or cells.scattered
    split = np.zeros_like(failed) if unmarked else undecided(sweep, panel).ravel()
    return words, ~(settled | failed | (words == "") | bool(sweep.attrs["noisy"])), split, failed


def _shares(sweep: xr.Dataset, side: str) -> dict[str, Any]:
    """The share of each point's replicates that end in each way, by its label."""
    ends = PointOutcomes.of(sweep, side)
    shares = ends.counts.T / ends.codes.shape[1]
    pairs = zip(ends.outcomes, shares, strict=True)
    return {end.label: share for end, share in pairs if end.left or end.lost}


def _draw(ax: Axes, cells: Cells, panel: str) -> None:
    words, unsettled, split, failed = _marks(cells, panel)
    colours, palette = np.tile(_WHITE, (len(words), 1)), _colours(cells.sweep)
    for name, colour in palette.items():
        colours[words == name] = colour
    cells.paint(ax, colours, unsettled | split, failed)
    if panel != DIFFERENCE and "replicate" in cells.sweep.dims:
        shares = _shares(cells.sweep, panel)
        if names := [name for name in palette if name in shares]:
            table = np.transpose([shares[name] for name in names])
            cells.paint_shares(ax, [palette[name] for name in names], table)
    if "agree" in cells.sweep and len(cells.keys) == 2:
        cells.outline(ax, cells.flat(differing(cells.sweep)))


def _key(cells: Cells, panels: list[str]) -> Key:
    marks = [_marks(cells, panel) for panel in panels]
    words, unsettled, split, failed = (np.concatenate(part) for part in zip(*marks, strict=True))
    drawn = set(words).union(*(_shares(cells.sweep, p) for p in panels if p != DIFFERENCE))
    shown = {name: colour for name, colour in _colours(cells.sweep).items() if name in drawn}
    key: Key = [(Patch(color=colour), name) for name, colour in shown.items()]
    outlined = len(cells.keys) == 2 and not cells.scattered and "agree" in cells.sweep
    if outlined and differing(cells.sweep).any():
        key.append((Line2D([], [], color="black", linewidth=1.5), "edge of the difference"))
    doubts = ["not settled"] * bool(unsettled.any()) + [UNDECIDED] * bool(split.any())
    if doubts:
        ring = Line2D([], [], marker="o", linestyle="", color=NEUTRAL, markerfacecolor="white")
        key.append((ring if cells.scattered else Patch(**HATCH), ", or ".join(doubts)))
    return [*key, (Line2D([], [], **CROSS), FAILED)] if failed.any() else key
