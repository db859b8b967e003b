"""The run in space beside the well-mixed one, frame by frame."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from spatialri.model.numeric import Array
from spatialri.plotting.frames import spread
from spatialri.plotting.maps import map_shape
from spatialri.plotting.palette import BARRIER, FIELD, Colour, blend, species_colours
from spatialri.plotting.raster import paint
from spatialri.plotting.scale import Scale
from spatialri.plotting.series import quantiles
from spatialri.report import pictures
from spatialri.report.charts import Axis, Chart, Mark, line, styled
from spatialri.report.film import Film

_MAP_BYTES = 1_500_000
_SERIES_POINTS = 400
_CRISP = 150  # Up to this many blocks a side, they are drawn as squares and not smoothed.


@dataclass(frozen=True)
class Ramps:
    """The key to a map: for each name, the colours from `low` to `high`."""

    low: str
    high: str
    colours: list[tuple[str, list[str]]]


@dataclass(frozen=True)
class Row:
    """A chart for each run, and what they share."""

    title: str
    charts: list[Chart]
    key: list[tuple[Mark, str]] = field(default_factory=list)
    ramps: Ramps | None = None
    note: str = ""
    readings: list[list[str]] = field(default_factory=list)
    """For each chart, its values in words at each frame."""


def rows(film: Film) -> list[Row]:
    count, found = len(film.species), []
    if film.dimensions == 1:
        found = [_profiles(film, range(count), "density")]
        if film.fields:
            found.append(_profiles(film, range(count, len(film.names)), "further fields"))
    elif film.dimensions == 2:
        found = [_maps(film, slice(count), species_colours(count))]
        found += [_maps(film, slice(at, at + 1), [FIELD]) for at in range(count, len(film.names))]
    return [*found, _series(film)]


def _place(film: Film, axis: str) -> Axis:
    return Axis(film.frames.label(axis), *film.frames.limits(axis))


def _barrier_key(film: Film) -> list[tuple[Mark, str]]:
    return [] if film.cover is None else [(Mark("area", [], to_hex(BARRIER)), "no habitat")]


def _profiles(film: Film, variables: range, what: str) -> Row:
    blocks, mixed = film.blocks[:, variables], film.mixed[:, variables]
    scale = Scale.covering(blocks.max(axis=(1, 2)), mixed.max(axis=1))
    x, y = _place(film, film.frames.axes[0]), Axis.of_density("density", scale)
    count = blocks.shape[-1]
    centres = (np.arange(count) + 0.5) / count
    under, even = [], np.array([0.0, 1.0])
    if film.cover is not None:
        centres = np.where(film.cover > 0, centres, np.nan)
        under = [Mark("crisp", [pictures.barriers(film.cover[None])], attribute="href")]
    spatial, stirred, key = [], [], []
    for own, index in enumerate(variables):
        is_field = index >= len(film.species)
        paths = [line(centres, heights) for heights in y.share(blocks[:, own])]
        levels = [line(even, np.full(2, height)) for height in y.share(mixed[:, own])]
        spatial.append(styled("line", paths, own, field=is_field))
        stirred.append(styled("line", levels, own, field=is_field))
        key.append((spatial[-1], film.names[index]))
    names = ", ".join(name for _, name in key)
    charts = [
        Chart(x, y, spatial + under, f"In space: the density of {names} along the line."),
        Chart(x, y, stirred + under, f"Well mixed: the density of {names}, alike everywhere."),
    ]
    return Row(f"{what.capitalize()} along the line", charts, key + _barrier_key(film))


def _maps(film: Film, variables: slice, colours: list[Colour]) -> Row:
    blocks, mixed, names = (
        film.blocks[:, variables],
        film.mixed[:, variables],
        film.names[variables],
    )
    scale = Scale.covering(blocks.sum(axis=1).max(axis=(1, 2)), mixed.sum(axis=1))
    frames = [paint(frame, scale, colours, film.enough) for frame in blocks]
    addresses, lossy = pictures.encoded(frames, _MAP_BYTES // (1 + len(film.fields)))
    tints = paint(mixed.T, scale, colours, [len(mixed)])
    kind = "crisp" if max(film.enough) <= _CRISP else "smooth"
    over = []
    if film.cover is not None:
        over = [Mark(kind, [pictures.barriers(film.cover)], attribute="href")]
    spatial = Mark(kind, addresses, attribute="href")
    stirred = Mark("tint", [to_hex(tint / 255) for tint in tints], attribute="fill")
    x, y, shape = _place(film, "x"), _place(film, "y"), map_shape(film.frames)
    listed = ", ".join(names)
    charts = [
        Chart(x, y, [spatial, *over], f"In space: a map of the density of {listed}.", shape),
        Chart(x, y, [stirred, *over], f"Well mixed: {listed}, alike everywhere.", shape),
    ]
    title = "Total density" if len(names) > 1 else f"Density of {listed}"
    title += " (log scale)" * scale.logarithmic
    note = "These maps are compressed, with some loss of detail." * lossy
    return Row(title, charts, _barrier_key(film), _ramps(names, colours, scale), note)


def _ramps(names: list[str], colours: list[Colour], scale: Scale) -> Ramps:
    named = list(zip(names, colours, strict=True))
    if len(names) > 1:
        named.append(("even mix", tuple(np.mean(colours, axis=0))))
    levels = np.linspace(0, 1, 6)
    ramps = [
        (name, [to_hex(rgb) for rgb in blend(np.ones((1, 6)), levels, [colour]).T.clip(0, 1)])
        for name, colour in named
    ]
    return Ramps(f"{scale.bottom:.3g}", f"{scale.top:.3g}", ramps)


def _series(film: Film) -> Row:
    frames = film.frames
    runs: dict[str, tuple[xr.Dataset, Array]] = {"Well mixed": (film.mixed_run, film.mixed)}
    if film.spatial_run is not None:
        runs = {"In space": (film.spatial_run, film.means), **runs}
    kept = spread(len(frames.times), _SERIES_POINTS)
    bands = [quantiles(run["mean_density"])[..., kept] for run, _ in runs.values()]
    x = Axis(frames.label("time"), frames.times[0], frames.times[-1], whole=frames.generations)
    y = Axis.of_density("mean density", Scale.covering(*(b[-1].max(axis=0) for b in bands)))
    times = x.share(frames.times[kept])
    cursor = [
        line(np.full(2, at), np.array([0.0, 1.0])) for at in x.share(frames.times[film.shown])
    ]
    charts, readings = [], []
    for (side, (_, means)), band in zip(runs.items(), bands, strict=True):
        shades, lines = [], []
        for index, (low, middle, high) in enumerate(y.share(band).swapaxes(0, 1)):
            lines.append(styled("line", [line(times, middle)], index))
            if frames.replicates > 1:
                outline = line(np.append(times, times[::-1]), np.append(low, high[::-1]))
                shades.append(styled("band", [outline], index))
        words = f"{side}: the mean density of each species over time."
        charts.append(Chart(x, y, [*shades, Mark("cursor", cursor), *lines], words, 0.42))
        readings.append([_reading(film.species, values) for values in means])
    note = (
        "Lines are medians, and bands hold the middle 90% of the replicates. The numbers are "
        "those of the first."
    ) * (frames.replicates > 1)
    key = list(zip(lines, film.species, strict=True))
    return Row("Mean density over time", charts, key, note=note, readings=readings)


def _reading(names: list[str], values: Array) -> str:
    return " · ".join(
        f"{name}:\N{NO-BREAK SPACE}{value:.3g}" for name, value in zip(names, values, strict=False)
    )
