"""The one-page overview of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialri.plotting.frames import Frames
from spatialri.plotting.keys import Key, map_key, ramp_key, species_key
from spatialri.plotting.layout import Row, make_sheet
from spatialri.plotting.lines import draw_profiles, profile_key
from spatialri.plotting.maps import (
    density_map,
    draw_map,
    draw_space_time,
    map_shape,
    map_size,
    space_time,
)
from spatialri.plotting.moments import telling_moments
from spatialri.plotting.palette import FIELD
from spatialri.plotting.scale import Scale
from spatialri.plotting.series import band_key, draw_series, measure_key, time_series
from spatialri.plotting.text import wrap
from spatialri.runs.summary import verdict_of

_WIDTH = 9.0  # inches, without the keys

# A row of the page, and what draws each of its panels.
_Section = tuple[Row, list[Callable[[Axes], None]]]


def overview_panel(run: xr.Dataset, ax: Axes) -> Axes:
    dimensions = len(Frames(run).axes)
    if not dimensions:
        return time_series(run, ax, measure="density")
    return space_time(run, ax) if dimensions == 1 else density_map(run, ax)


def overview_sheet(run: xr.Dataset) -> Figure:
    frames = Frames(run)
    notes = [verdict_of(run)]
    if frames.axes and frames.replicates > 1:
        notes.append(f"Space is shown for the first of {frames.replicates:,} replicates.")
    in_space = (_well_mixed_sections, _line_sections, _map_sections)[len(frames.axes)]
    sections = [(row, panels) for row, panels in in_space(run, frames) if panels]

    rows = [row for row, _ in sections]
    sheet = make_sheet(frames.title, " ".join(notes).strip(), rows, _WIDTH, dpi=150)
    for (row, panels), axes in zip(sections, sheet.axes, strict=True):
        for draw, ax in zip(panels, axes, strict=True):
            draw(ax)
            ax.yaxis.label.set_text(wrap(ax.get_ylabel(), max(row.height - 0.5, 2)))
    return sheet.figure


def _well_mixed_sections(run: xr.Dataset, frames: Frames) -> Iterator[_Section]:
    yield _series(run, [["density"], ["frequency"]], species_key(frames.species), 3.6)
    for start in range(0, len(frames.fields), 3):
        yield _series(run, [[name] for name in frames.fields[start : start + 3]], [], 2.6)


def _line_sections(run: xr.Dataset, frames: Frames) -> Iterator[_Section]:
    moments = telling_moments(frames)

    def section(name: str, height: float) -> _Section:
        row = Row(height, profile_key(frames, moments, name))
        return row, [partial(draw_profiles, frames=frames, moments=moments, name=name)]

    yield section("density", 2.8)
    scale = Scale.covering(frames.peak_totals())
    row = Row(2.6, map_key(frames.species, scale, frames.has_barriers))
    yield row, [partial(draw_space_time, frames=frames, scale=scale)]
    yield from (section(name, 2) for name in frames.fields)
    yield _spatial_series(run, frames)


def _map_sections(run: xr.Dataset, frames: Frames) -> Iterator[_Section]:
    moments = telling_moments(frames)
    lines = 2 if len(moments) == 4 and map_shape(frames) < 0.7 else 1
    columns = len(moments) // lines
    height = lines * (map_size(frames, (_WIDTH - 0.6) / columns - 0.2, 3.4)[1] + 0.45) + 0.5

    def panel(ax: Axes, index: int, scale: Scale, name: str) -> None:
        draw_map(ax, frames, index, scale, name)
        ax.label_outer()

    for name in ("density", *frames.fields):
        scale = Scale.covering(frames.peak_totals(name))
        if name == "density":
            key = map_key(frames.species, scale, frames.has_barriers)
        else:
            key = ramp_key(scale, "density", [(FIELD, frames.label(name))])
        row = Row(height, key, columns, lines)
        yield row, [partial(panel, index=index, scale=scale, name=name) for index in moments]
    yield _spatial_series(run, frames)


def _spatial_series(run: xr.Dataset, frames: Frames) -> _Section:
    pattern = [name for name in ("segregation", "overlap") if name in run]
    if len(frames.species) == 1:
        pattern = []
    if "overlap" in run and "extinction_time" in run:  # the shape of a lost species is noise
        lost = (run["time"] >= run["extinction_time"]).any("species")
        run = run.assign(overlap=run["overlap"].where(~lost))
    key = species_key(frames.species) + measure_key(frames, pattern)
    return _series(run, [["mean_density"], ["frequency"], pattern], key, 2.7)


def _series(run: xr.Dataset, panels: list[list[str]], key: Key, height: float) -> _Section:
    frames = Frames(run)
    panels = [names for names in panels if names and all(name in run for name in names)]
    if len(frames.species) == 1:  # a lone species' frequency says nothing
        panels = [names for names in panels if names != ["frequency"]]
    row = Row(height, key + band_key(frames) if key else [], len(panels))
    return row, [partial(draw_series, run=run, names=names) for names in panels]
