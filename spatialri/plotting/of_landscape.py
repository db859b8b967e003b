"""Small maps of a landscape or a raster, which cost about the same however fine its grid is."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from spatialri.model.numeric import Array
from spatialri.plotting.frames import Frames
from spatialri.plotting.layout import colour_bar
from spatialri.plotting.maps import map_size, prepare_map
from spatialri.plotting.palette import BARRIER
from spatialri.plotting.text import label_axes, set_title
from spatialri.runs.dataset import axis_attributes
from spatialri.space.landscape import Landscape
from spatialri.space.layers import changes_in_time
from spatialri.space.raster import Raster

_PIXELS, _COLUMNS = 300, 3
_HABITAT, _LAYER = "#CFE8BD", "#238443"
_VALUES = LinearSegmentedColormap.from_list("values", ["#FFFFE5", "#ADDD8E", _LAYER])
_COVER: Any = [BARRIER, _HABITAT]


def landscape_figure(space: Landscape, layers: list[str]) -> Figure:
    """The habitat, and these layers at time 0."""
    cells = tuple(min(count, _PIXELS) for count in space.cells)
    sampled = {
        name: _sample(np.broadcast_to(entry, space.plane)) if np.ndim(entry) else entry
        for name, entry in space.layers.items()
    }
    small = Landscape(space.size, cells, layers=sampled, origin=space.origin)
    cover = _cover(space.mask) if space.has_barriers else np.ones(small.plane)
    maps = {}
    for name in layers:
        title = name + ", at t = 0" * changes_in_time(space.layers[name], space.layers)
        maps[title] = np.where(cover > 0, small.on_cells(name, sampled[name]), np.nan)
    attrs = [axis_attributes(space, axis) for axis in range(space.dimensions)]
    return _figure(_grid(small, attrs), maps, cover)


def raster_figure(raster: Raster) -> Figure:
    values = _sample(raster.values)
    small = Landscape(raster.size, values.shape[::-1], origin=raster.origin)
    units = ("degrees_east", "degrees_north") if raster.geographic else (raster_unit(raster),) * 2
    return _figure(_grid(small, [{"units": unit} for unit in units]), {raster.name: values})


def raster_unit(raster: Raster) -> str | None:
    return {"metre": "m", "kilometre": "km"}.get(raster.unit or "", raster.unit)


def _sample(values: Array) -> Array:
    """The cell at the middle of each pixel, so that classes are not averaged."""
    picks = []
    for count in values.shape:
        pixels = min(count, _PIXELS)
        picks.append((2 * np.arange(pixels) + 1) * count // (2 * pixels))
    return np.asarray(values[np.ix_(*picks)])


def _cover(mask: Any) -> Array:
    """Each pixel's share of habitat. A sample would lose thin barriers and corridors."""
    rows, columns = (np.linspace(0, n, min(n, _PIXELS) + 1).round().astype(int) for n in mask.shape)
    bands = (mask[start:stop].mean(axis=0) for start, stop in pairwise(rows))
    return np.array([np.add.reduceat(band, columns[:-1]) / np.diff(columns) for band in bands])


def _grid(small: Landscape, attrs: list[dict[str, Any]]) -> Frames:
    """An empty run on these cells, so that the axes are those of a run's figures."""
    coords: dict[str, Any] = {"time": [0.0], "species": [""]}
    for axis in reversed(range(small.dimensions)):
        given = attrs[axis] | {"cell_size": small.steps[axis]}
        coords["xy"[axis]] = ("xy"[axis], small.centres(axis), given)
    return Frames(xr.Dataset({"density": (list(coords), np.zeros((1, 1, *small.shape)))}, coords))


def _figure(grid: Frames, maps: Mapping[str, Array], cover: Array | None = None) -> Figure:
    count = len(maps) + (cover is not None)
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    width, height = map_size(grid, 2.4, 2.2) if len(grid.axes) == 2 else (2.4, 1.1)
    size = (columns * (max(width, 1.2) + 1.6), rows * (height + 1))
    figure = Figure(figsize=size, layout="compressed")
    axes = (figure.add_subplot(rows, columns, place + 1) for place in range(count))
    if cover is not None:
        shades = LinearSegmentedColormap.from_list("cover", _COVER)
        ax = next(axes)
        _draw_image(ax, grid, cover, cmap=shades, vmin=0, vmax=1)
        set_title(ax, "habitat, in green" if cover.min() < 1 else "all habitat")
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        _draw_values(ax, grid, values)
        set_title(ax, title)
    figure.draw_without_rendering()  # Around a map of fixed shape, one layout is not enough.
    return figure


def _draw_values(ax: Axes, grid: Frames, values: Array) -> None:
    if len(grid.axes) == 1:
        ax.plot(grid.run["x"], values[0], color=_LAYER)
        ax.set_xlim(grid.limits("x"))
        label_axes(ax, grid.label("x"), "value")
        return
    image = _draw_image(ax, grid, values, cmap=_VALUES.with_extremes(bad=BARRIER))
    if np.isfinite(values).any():
        colour_bar(ax, image, "")


def _draw_image(ax: Axes, grid: Frames, values: Array, **colours: Any) -> Any:
    heights = grid.limits("y") if len(grid.axes) == 2 else (0, 1)
    extent: Any = (*grid.limits("x"), *heights)
    image = ax.imshow(values, origin="lower", extent=extent, aspect="auto", **colours)
    if len(grid.axes) == 2:
        prepare_map(ax, grid)
    else:
        label_axes(ax, grid.label("x"), "")
        ax.set_yticks([])
    return image
