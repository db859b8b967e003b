"""What a notebook shows of a landscape, a raster and a comparison: words, a table and a picture.

The maps are small, and cost about the same however fine the grid is.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from spatialri import markup
from spatialri.analysis.comparison import Comparison
from spatialri.errors import InputError
from spatialri.io.results.stage_selection import last_stage_means
from spatialri.model.display import format_value
from spatialri.numerics import Array
from spatialri.plotting.analyses.comparison import comparison_sheet, sides_of
from spatialri.plotting.core.colours import BARRIER, centre_cells
from spatialri.plotting.core.layout import colour_bar, label_axes, set_title
from spatialri.plotting.core.output import as_png
from spatialri.plotting.runs.figures import map_size, prepare_map
from spatialri.plotting.runs.frames import Frames
from spatialri.plotting.runs.genetics_table import of_both_species, of_each_species
from spatialri.runs.dataset import axis_attributes
from spatialri.runs.outcomes import Tally
from spatialri.runs.summary import summary
from spatialri.space.gis.raster import Raster
from spatialri.space.landscape import PART, Landscape, changes_in_time

_PIXELS, _COLUMNS = 300, 3
_HABITAT, _LAYER = "#CFE8BD", "#238443"
_VALUES = LinearSegmentedColormap.from_list("values", ["#FFFFE5", "#ADDD8E", _LAYER])
_COVER: Any = [BARRIER, _HABITAT]
_DPI = 80
_MOST_DRAWN, _MOST_LISTED = 5, 30
_Rows = Iterator[tuple[str, str]]


def notebook_html(thing: Landscape | Raster | Comparison) -> str:
    if isinstance(thing, Landscape):
        return landscape_html(thing)
    return raster_html(thing) if isinstance(thing, Raster) else comparison_html(thing)


def landscape_html(space: Landscape) -> str:
    if not space.dimensions:
        return markup.paragraph("Well mixed: there is no space.", strong=True)
    layers = [name for name in space.layers if PART not in name]
    try:
        figure = landscape_figure(space, layers[:_MOST_DRAWN])
        picture = _picture(figure, "The habitat and its layers")
    except InputError as error:  # A layer may use a name that only a model will give.
        picture = _picture(landscape_figure(space, []), "The habitat")
        picture += markup.paragraph(f"The layers are not drawn. {error}")
    title = f"Landscape: a {'line' if space.dimensions == 1 else 'rectangle'}"
    table = markup.table(_landscape_rows(space, layers))
    return f"<div>{markup.paragraph(title, strong=True)}{table}{picture}</div>"


def _landscape_rows(space: Landscape, layers: list[str]) -> _Rows:
    unit = "degrees" if space.geographic else axis_attributes(space, 0).get("units")
    yield from _grid_rows(space, space.steps, unit)
    sides: dict[str, list[str]] = {}
    for side, rule in space.boundary.items():
        sides.setdefault(format_value(rule).replace('"', ""), []).append(side)
    edges = (f"{', '.join(names)}: {rule}" for rule, names in sides.items())
    yield "Edges", next(iter(sides)) if len(sides) == 1 else "; ".join(edges)
    if space.has_barriers:
        share = 100 * np.count_nonzero(space.mask) / space.mask.size
        rest = "lethal" if space.is_lethal else "a barrier"
        yield "Habitat", f"{share:.4g}% of the cells; the rest is {rest}"
    if layers:
        names = ", ".join(layers[:_MOST_LISTED]) + ", ..." * (len(layers) > _MOST_LISTED)
        drawn = f" (the first {_MOST_DRAWN} of {len(layers)} are drawn)"
        yield "Layers", names + drawn * (len(layers) > _MOST_DRAWN)


def raster_html(raster: Raster) -> str:
    unit = "degrees" if raster.geographic else _raster_unit(raster)
    rows = list(_grid_rows(raster, raster.spacing, unit))
    values = raster.values
    missing = np.count_nonzero(np.isnan(values))
    if missing < values.size:
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        rows.append(("Values", f"{low:.6g} to {high:.6g}"))
    if missing:
        rows.append(("No data", f"{100 * missing / values.size:.4g}% of the cells, in charcoal"))
    title = markup.paragraph(f"Raster: {raster.name}", strong=True)
    picture = _picture(_raster_figure(raster), "The map's values")
    return f"<div>{title}{markup.table(rows)}{picture}</div>"


def _raster_unit(raster: Raster) -> str | None:
    return {"metre": "m", "kilometre": "km"}.get(raster.unit or "", raster.unit)


def _grid_rows(grid: Landscape | Raster, steps: tuple[float, ...], unit: str | None) -> _Rows:
    def lengths(values: tuple[float, ...], digits: int) -> str:
        numbers = (f"{float(f'{value:.{digits}g}'):,.12g}" for value in values)
        return " by ".join(numbers) + (f" {unit}" if unit else "")

    corner = ", ".join(f"{axis} = {at:.9g}" for axis, at in zip("xy", grid.origin, strict=False))
    yield "Size", f"{lengths(grid.size, 7)}, from {corner}"
    counts = " by ".join(f"{count:,}" for count in grid.cells)
    yield "Cells", f"{counts}, each {lengths(steps, 4)}"
    if grid.geographic:
        yield "Units", "degrees of longitude and latitude; a model's lengths are in km"
    else:
        yield "Units", unit or "none given: those of the model's lengths"
    if grid.crs:
        name = re.search(r'"([^"]+)"', grid.crs)  # WKT starts with it.
        yield "Reference system", name[1] if name else grid.crs[:80]


def comparison_html(answer: Comparison) -> str:
    sides = sides_of(answer)
    columns = [dict(_run_rows(run)) for run in sides.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[label, *(column.get(label, "") for column in columns)] for label in labels]
    parts = [
        markup.paragraph(answer.verdict, strong=True),
        markup.table(rows, ["", *sides]),
        *map(markup.paragraph, answer.remarks),
        _picture(comparison_sheet(answer, heading=False), "The two runs"),
    ]
    if traits := Frames(answer.spatial).traits:
        parts.append(_picture(comparison_sheet(answer, heading=False, trait=traits), "The traits"))
    return f"<div>{''.join(parts)}</div>"


def _run_rows(run: xr.Dataset) -> _Rows:
    facts, attrs, tally = summary(run), run.attrs, Tally.of(run)
    several = "extinction" in facts
    if several:
        yield "Outcomes", tally.breakdown
        yield "Chance of losing a species", str(tally.risk())
    else:
        yield "Outcome", attrs["outcome"]
    yield "Settled", "yes" if attrs["settled"] else "no"
    for name, mean in zip(facts["species"], facts["mean_density"], strict=True):
        yield f"Mean density of {name}" + " ancestry" * ("genotype" in run.dims), f"{mean:.4g}"
    for name, means in last_stage_means(run).items():
        yield f"Stages of {name}", ", ".join(f"{stage} {mean:.4g}" for stage, mean in means.items())
    yield from of_both_species(run).items()
    for heading, values in of_each_species(run).items():
        yield from zip((f"{heading}: {name}" for name in facts["species"]), values, strict=True)
    if several:
        yield from ((f"Chance of losing {n}", str(tally.risk(n))) for n in facts["species"])
        return
    clock = "generation" if attrs["time_kind"] == "generations" else "t ="
    for name, time in zip(facts["species"], facts["extinction_time"], strict=True):
        yield f"Fate of {name}", "remains" if time is None else f"lost at {clock} {time:.4g}"


def _picture(figure: Figure, description: str) -> str:
    return markup.picture(as_png(figure, _DPI), description)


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
    return _figure(_empty_run(small, attrs), maps, cover)


def _raster_figure(raster: Raster) -> Figure:
    values = _sample(raster.values)
    small = Landscape(raster.size, values.shape[::-1], origin=raster.origin)
    units = ("degrees_east", "degrees_north") if raster.geographic else (_raster_unit(raster),) * 2
    return _figure(_empty_run(small, [{"units": unit} for unit in units]), {raster.name: values})


def _sample(values: Array) -> Array:
    """The cell at the middle of each pixel, so that classes are not averaged."""
    picks = (centre_cells(count, min(count, _PIXELS)) for count in values.shape)
    return np.asarray(values[np.ix_(*picks)])


def _cover(mask: NDArray[np.bool_]) -> Array:
    """Each pixel's share of habitat. A sample would lose thin barriers and corridors."""
    rows, columns = (np.linspace(0, n, min(n, _PIXELS) + 1).round().astype(int) for n in mask.shape)
    bands = (mask[start:stop].mean(axis=0) for start, stop in pairwise(rows))
    return np.array([np.add.reduceat(band, columns[:-1]) / np.diff(columns) for band in bands])


def _empty_run(small: Landscape, attrs: list[dict[str, Any]]) -> Frames:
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


def _draw_image(ax: Axes, grid: Frames, values: Array, **colours: Any) -> AxesImage:
    heights = grid.limits("y") if len(grid.axes) == 2 else (0, 1)
    extent: Any = (*grid.limits("x"), *heights)
    image = ax.imshow(values, origin="lower", extent=extent, aspect="auto", **colours)
    if len(grid.axes) == 2:
        prepare_map(ax, grid)
    else:
        label_axes(ax, grid.label("x"), "")
        ax.set_yticks([])
    return image
