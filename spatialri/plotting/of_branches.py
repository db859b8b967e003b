"""A steady pattern, followed along a parameter."""

from __future__ import annotations

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from spatialri.patterns import Branch
from spatialri.plotting.checks import require
from spatialri.plotting.keys import Key, species_key
from spatialri.plotting.layout import Row, keyed_axes, make_sheet
from spatialri.plotting.of_patterns import (
    DPI,
    GUIDE,
    WIDTH,
    as_frames,
    draw_pattern,
    pattern_row,
    pattern_scale,
    steady_panel,
    steady_sheet,
)
from spatialri.plotting.palette import NEUTRAL, line_style
from spatialri.plotting.text import label_axes

_LOST: dict[str, Any] = {"color": NEUTRAL, "linewidth": 1.0, "linestyle": ":"}


def branch_panel(answer: Branch, ax: Axes) -> Axes:
    require(answer, Branch, "sr.patterns.follow")
    if answer.points is None:
        return steady_panel(answer.first, ax)
    ax = keyed_axes(ax, _key(answer, answer.points))
    _draw_densities(ax, answer.points)
    _finish(ax, answer, "mean density")
    return ax


def branch_sheet(answer: Branch) -> Figure:
    require(answer, Branch, "sr.patterns.follow")
    points = answer.points
    if points is None:
        return steady_sheet(answer.first)
    ends = [as_frames(answer.pattern_at(step)) for step in (0, -1)]
    labels = [
        "mean density",
        "leading rate of growth",
        *["segregation"] * (points.sizes["species"] > 1),
    ]
    rows = [Row(2.7, _key(answer, points), len(labels)), pattern_row(ends[0], 2, ends[1])]
    title = f"The pattern followed along {answer.parameter}"
    sheet = make_sheet(title, str(answer).splitlines()[-1], rows, WIDTH, DPI)
    (densities, rates, *others), values = sheet.axes[0], points["value"].values
    _draw_densities(densities, points)
    rates.plot(values, points["rate"].fillna(0), color=NEUTRAL, marker="o", markersize=3)
    if 0 < 100 * points["rate"].min(skipna=False) < points["rate"].max():
        rates.set_yscale("log")
    else:
        rates.axhline(0, **GUIDE)
    for ax in others:
        ax.plot(values, points["segregation"], color=NEUTRAL)
        ax.set_ylim(0, 1.05)
    for ax, label in zip(sheet.axes[0], labels, strict=True):
        _finish(ax, answer, label)
    for ax, frames, value in zip(sheet.axes[1], ends, values[[0, -1]], strict=True):
        draw_pattern(ax, frames, f"{answer.parameter} = {value:.5g}", pattern_scale(*ends))
    return sheet.figure


def _key(answer: Branch, points: xr.Dataset) -> Key:
    key = species_key([str(name) for name in points["species"].values])
    return key if answer.lost_at is None else [*key, (Line2D([], [], **_LOST), "pattern lost")]


def _draw_densities(ax: Axes, points: xr.Dataset) -> None:
    for index, means in enumerate(points["mean_density"].transpose("species", "step").values):
        ax.plot(points["value"].values, means, **line_style(index))
    ax.set_ylim(0, 1.08 * float(points["mean_density"].max()) or 1)


def _finish(ax: Axes, answer: Branch, label: str) -> None:
    label_axes(ax, answer.parameter, label)
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    if answer.lost_at is not None:
        ax.axvline(answer.lost_at, **_LOST)
