"""What a notebook shows of a landscape, a raster and a comparison: words, a table and a picture."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from spatialri import markup
from spatialri.analysis.comparison import Comparison
from spatialri.errors import InputError
from spatialri.model.display import format_value
from spatialri.plotting.of_comparison import comparison_sheet, sides_of
from spatialri.plotting.of_landscape import landscape_figure, raster_figure, raster_unit
from spatialri.plotting.screen import as_png
from spatialri.runs.dataset import axis_attributes
from spatialri.runs.summary import summary
from spatialri.runs.tally import Tally
from spatialri.space.landscape import Landscape
from spatialri.space.layers import PART
from spatialri.space.raster import Raster

_DPI = 80
_MOST_DRAWN, _MOST_LISTED = 5, 30

_Rows = Iterator[tuple[str, str]]


def landscape_html(space: Landscape) -> str:
    if not space.dimensions:
        return markup.paragraph("Well mixed: there is no space.", strong=True)
    layers = [name for name in space.layers if PART not in name]
    try:
        figure = landscape_figure(space, layers[:_MOST_DRAWN])
        picture = markup.picture(as_png(figure, _DPI), "The habitat and its layers")
    except InputError as error:  # A layer may use a name that only a model will give.
        picture = markup.picture(as_png(landscape_figure(space, []), _DPI), "The habitat")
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
    unit = "degrees" if raster.geographic else raster_unit(raster)
    rows = list(_grid_rows(raster, raster.spacing, unit))
    values = raster.values
    missing = np.count_nonzero(np.isnan(values))
    if missing < values.size:
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        rows.append(("Values", f"{low:.6g} to {high:.6g}"))
    if missing:
        rows.append(("No data", f"{100 * missing / values.size:.4g}% of the cells, in charcoal"))
    title = markup.paragraph(f"Raster: {raster.name}", strong=True)
    picture = markup.picture(as_png(raster_figure(raster), _DPI), "The map's values")
    return f"<div>{title}{markup.table(rows)}{picture}</div>"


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
    rows = [[label, *(column[label] for column in columns)] for label in labels]
    parts = [
        markup.paragraph(answer.verdict, strong=True),
        markup.table(rows, ["", *sides]),
        *map(markup.paragraph, answer.notes),
        markup.picture(as_png(comparison_sheet(answer, heading=False), _DPI), "The two runs"),
    ]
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
        yield f"Mean density of {name}", f"{mean:.4g}"
    if several:
        yield from ((f"Chance of losing {n}", str(tally.risk(n))) for n in facts["species"])
        return
    clock = "generation" if attrs["time_kind"] == "generations" else "t ="
    for name, time in zip(facts["species"], facts["extinction_time"], strict=True):
        yield f"Fate of {name}", "remains" if time is None else f"lost at {clock} {time:.4g}"
