"""A sweep's numbers along its keys: extinction risk with its confidence band, and any measure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialri.errors import InputError, choose
from spatialri.plotting.keys import Key
from spatialri.plotting.layout import colour_bar, keyed_axes
from spatialri.plotting.of_sweep_cells import Cells, label
from spatialri.plotting.palette import FIELD, NEUTRAL, species_colour
from spatialri.plotting.text import as_written
from spatialri.sweeps.answers import sides_in
from spatialri.sweeps.job import SIDES

SIDE_COLOURS = {"spatial": FIELD, "well_mixed": NEUTRAL}
_MOST_CURVES, _MOST_DOTS = 5, 60


def extinction_risk(sweep: xr.Dataset, ax: Axes | None = None, *, side: str | None = None) -> Axes:
    """The chance of losing a species along the first key, with its 95% Wilson band.

    Both sides unless `side` is "spatial" or "well_mixed". A second key gives up to five curves.
    """
    cells = Cells(sweep)
    if sweep.attrs["replicates"] < 2:
        raise InputError("Extinction risk needs a sweep with replicates, such as replicates=200.")
    sides = sides_in(sweep) if side is None else [choose("side", side, sides_in(sweep))]
    ax = keyed_axes(ax, risk_key(cells, sides))
    draw_risk(ax, cells, sides)
    return ax


def sweep_measure(sweep: xr.Dataset, ax: Axes | None = None, *, measure: str) -> Axes:
    """A number of each point, such as "front_speed": a curve along one key, or a map of two."""
    cells, dims = Cells(sweep), sweep["settled"].dims
    numbers = [str(n) for n, v in sweep.items() if v.dims == dims and v.dtype.kind == "f"]
    name, ax = choose("measure", measure, numbers), keyed_axes(ax, [])
    x, values, words = cells.places(0), cells.flat(cells.sweep[name]), name.replace("_", " ")
    if len(cells.keys) == 1:
        ax.plot(x, values, **curve_style(cells, None, FIELD))
        ax.set_ylabel(words, **as_written(words))
    else:
        known = values[np.isfinite(values)]
        signed, reach = len(known) and known.min() < 0 < known.max(), np.abs(known).max(initial=0)
        scale: dict[str, Any] = {"cmap": "PuOr_r", "vmin": -reach, "vmax": reach} if signed else {}
        drawn = (
            ax.scatter(x, cells.places(1), c=values, **scale)
            if cells.scattered
            else ax.pcolormesh(cells.edges(0), cells.edges(1), cells.image(values), **scale)
        )
        ax.set_facecolor("0.85")  # Shows where the measure is undefined.
        colour_bar(ax, drawn, words + " (grey: undefined)" * (len(known) < len(values)))
    cells.label(ax, range(len(cells.keys)))
    return ax


def curve_style(cells: Cells, side: str | None, colour: Any) -> dict[str, Any]:
    """Solid in space, and dashed when well mixed. Points are joined only along an ordered key."""
    joined = cells.sweep[cells.keys[0]].dtype.kind in "iuf" and not _is_sample(cells)
    few = len(np.unique(cells.places(0))) <= _MOST_DOTS
    return {
        "color": colour,
        "linestyle": ("--" if side == "well_mixed" else "-") if joined else "",
        "marker": "o" if few or not joined else "",
        "markersize": 3.5 if joined else 5,
        "markerfacecolor": "white" if side == "well_mixed" else colour,
        "linewidth": 1.6,
    }


def side_key(cells: Cells, sides: Sequence[str], coloured: bool) -> Key:
    styles = (curve_style(cells, s, SIDE_COLOURS[s] if coloured else "black") for s in sides)
    return [
        (Line2D([], [], **style), SIDES[s].lower()) for s, style in zip(sides, styles, strict=True)
    ]


def draw_densities(ax: Axes, cells: Cells) -> None:
    for side in sides_in(cells.sweep):
        for index in range(cells.sweep.sizes["species"]):
            values = cells.flat(cells.sweep[f"{side}_mean_density"].isel(species=index))
            style = curve_style(cells, side, species_colour(index))
            if not index:  # Or a second species with the same density would hide it.
                style |= {"linewidth": 3.2, "markersize": style["markersize"] + 2.5}
            ax.plot(cells.places(0), values, **style)
    ax.set_ylabel("mean density")
    cells.label(ax)


def risk_key(cells: Cells, sides: Sequence[str]) -> Key:
    key = side_key(cells, sides, coloured=len(cells.keys) == 1 or _is_sample(cells))
    key += [(Line2D([], [], color=colour), words) for _, colour, words in _curves(cells) if words]
    return [*key, (Patch(color="black", alpha=0.15, lw=0), "95% interval")]


def draw_risk(ax: Axes, cells: Cells, sides: Sequence[str]) -> None:
    for side in sides:
        columns = [cells.flat(cells.sweep[f"{side}_risk{end}"]) for end in ("", "_low", "_high")]
        for chosen, own, _ in _curves(cells):
            x, risk, low, high = (values[chosen] for values in (cells.places(0), *columns))
            style = curve_style(cells, side, own or SIDE_COLOURS[side])
            if style["linestyle"]:
                ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
            else:
                ax.vlines(x, low, high, color=style["color"], alpha=0.25, linewidth=4)
            ax.plot(x, risk, **style)
    ax.set_ylim(-0.03, 1.03)
    ax.set_ylabel("chance of losing a species")
    cells.label(ax)


def _is_sample(cells: Cells) -> bool:
    """Whether hardly any two points share a value of the second key."""
    return cells.scattered and 2 * len(np.unique(cells.places(1))) > len(cells.places(1))


def _curves(cells: Cells) -> Iterator[tuple[Any, Any, str]]:
    """The points of each curve in order, its colour and its name."""
    order = np.argsort(cells.places(0), kind="stable")
    if len(cells.keys) == 1 or _is_sample(cells):
        yield order, None, ""
        return
    places, values = cells.places(1)[order], cells.flat(cells.sweep[cells.keys[1]])[order]
    levels = np.unique(places)
    picks = np.unique(np.linspace(0, len(levels) - 1, _MOST_CURVES).round().astype(int))
    for level, share in zip(levels[picks], np.linspace(0, 0.85, len(picks)), strict=True):
        words = f"{cells.keys[1]} = {label(values[places == level][0])}"
        yield order[places == level], matplotlib.colormaps["viridis"](share), words
