"""Pages with several panels of a run: its stages, and the overview that has all its figures."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spatialri.errors import InputError, choose
from spatialri.io.results.stage_selection import stage_means, stage_title
from spatialri.model.census import Census
from spatialri.plotting.core.colours import (
    NEUTRAL,
    Scale,
    line_style,
    species_colours,
)
from spatialri.plotting.core.layout import (
    Legend,
    Row,
    make_sheet,
    prepare_axes,
    set_title,
    species_legend,
    wrap,
)
from spatialri.plotting.core.output import FIGURE_FORMATS, check_destination, on_screen, replacing
from spatialri.plotting.core.public import documented
from spatialri.plotting.runs.figures import (
    band_legend,
    density_map,
    draw_map,
    draw_profiles,
    draw_series,
    draw_space_time,
    lone_points,
    map_legend,
    map_shape,
    map_size,
    measure_label,
    measure_style,
    prepare_series,
    profile_legend,
    quantiles,
    space_time,
    time_series,
)
from spatialri.plotting.runs.frames import Frames, Stage, telling_moments
from spatialri.runs.summary import verdict_of

_STAGES_ACROSS = 3
_WIDTH = 9.0  # inches, without the legends

# A row of the page, and what draws each of its panels.
Section = tuple[Row, list[Callable[[Axes], None]]]
_File = str | os.PathLike[str]


@overload
def stages(run: xr.Dataset, ax: None = None, *, measure: str = "total") -> Figure: ...
@overload
def stages(run: xr.Dataset, ax: Axes, *, measure: str = "total") -> Axes: ...
@documented("A result that has stages.", part="all stages together, told apart by their dashes")
def stages(run: xr.Dataset, ax: Axes | None = None, *, measure: str = "total") -> Figure | Axes:
    """One page: every stage of each species over time, with a panel and a scale for each stage.

    Args:
        measure: "total", or "mean_density".
    """
    frames = Frames(run)
    measure = choose("measure", measure, ["total", "mean_density"])
    if not frames.stages:
        raise InputError("This result has no stages. time_series draws its species.")
    if ax is not None:
        return _stages_together(ax, frames, measure)
    row, panels = stage_section(frames, measure)
    sheet = make_sheet(frames.title, "", [row], min(_WIDTH, 4.5 * row.columns), dpi=150)
    draw_panels(row, panels, sheet.axes[0])
    return on_screen(sheet.figure)


def each_stage(frames: Frames, measure: str = "mean_density") -> dict[str, xr.DataArray]:
    """That measure or the total of every stage, by its title. No frame is read for it."""
    run, census = frames.whole, Census.stored_in(frames.whole)
    values = (run["stage_total"] if measure == "total" else stage_means(run)).compute()
    return {stage_title(census, name): values.sel(stage=name, drop=True) for name in census.stages}


def stage_section(frames: Frames, measure: str = "mean_density") -> Section:
    """A panel for each stage, since larvae or seeds may outnumber adults many times."""

    def panel(ax: Axes, title: str, values: xr.DataArray) -> None:
        alone = xr.Dataset({"density": values, measure: values}, attrs=frames.run.attrs)
        draw_series(ax, Frames(alone), [measure])
        set_title(ax, title)

    panels = [partial(panel, title=t, values=v) for t, v in each_stage(frames, measure).items()]
    lines = math.ceil(len(panels) / _STAGES_ACROSS)
    legend = species_legend(frames.species) + band_legend(frames)
    return Row(2.5 * lines, legend, math.ceil(len(panels) / lines), lines), [*panels]


def _stages_together(ax: Axes, frames: Frames, measure: str) -> Axes:
    medians = {title: quantiles(own)[1] for title, own in each_stage(frames, measure).items()}
    colours = species_colours(len(frames.species))
    legend: Legend = [
        (Patch(color=c), name) for c, name in zip(colours, frames.species, strict=True)
    ]
    legend += [(line_style(place, NEUTRAL), title) for place, title in enumerate(medians)]
    ax = prepare_axes(ax, legend)
    for place, by_species in enumerate(medians.values()):
        for colour, values in zip(colours, by_species, strict=True):
            ax.plot(frames.times, values, **line_style(place, colour), **lone_points(values))
    Scale.covering(np.max([*medians.values()], axis=(0, 1))).apply(ax)
    prepare_series(
        ax, frames, measure_label(frames, measure) + ", median" * (frames.replicates > 1)
    )
    return ax


@overload
def overview(
    run: xr.Dataset, ax: _File | None = None, *, path: _File | None = None, stage: Stage = None
) -> Figure: ...
@overload
def overview(run: xr.Dataset, ax: Axes, *, stage: Stage = None) -> Axes: ...
def overview(
    run: xr.Dataset,
    ax: Axes | _File | None = None,
    *,
    path: _File | None = None,
    stage: Stage = None,
) -> Figure | Axes:
    """One page on a run: its verdict, several moments, and its measures and stages over time.

    Args:
        run: A result of `sr.simulate` or `sr.open_result`.
        ax: If given, only the last map, the history of a line or the well-mixed densities are
            drawn, on these Axes. A file name here stands for `path`.
        path: A .png, .pdf, .svg or .jpg file to save the page to, in place of showing it.
        stage: A stage to show in place of whole species, or a group or list of them to sum.

    Returns:
        The page, which is a new pyplot figure unless it was saved, or else `ax`.
    """
    if path is not None and ax is not None:
        raise InputError("overview draws on ax or saves a page to path, not both.")
    if isinstance(ax, str | os.PathLike):
        path = ax
    elif ax is not None:
        if dimensions := len(Frames(run).axes):
            return (space_time if dimensions == 1 else density_map)(run, ax, stage=stage)
        return time_series(run, ax, measure="density", stage=stage)
    if path is None:
        return on_screen(_overview_sheet(run, stage))
    destination = check_destination(path, FIGURE_FORMATS, "overview")
    figure = _overview_sheet(run, stage)
    with replacing(destination) as draft:
        figure.savefig(draft, dpi="figure")
    return figure


def _overview_sheet(run: xr.Dataset, stage: Stage) -> Figure:
    frames = Frames(run, stage=stage)
    notes = [stage_note(frames), verdict_of(run)]
    if frames.axes and frames.replicates > 1:
        notes.append(f"Space is shown for the first of {frames.replicates:,} replicates.")
    in_space = (_well_mixed_sections, _line_sections, _map_sections)[len(frames.axes)]
    sections = [(row, panels) for row, panels in in_space(frames) if panels]
    if frames.stages:
        sections.append(stage_section(frames))

    rows = [row for row, _ in sections]
    sheet = make_sheet(
        frames.of_stage(frames.title), " ".join(notes).strip(), rows, _WIDTH, dpi=150
    )
    for (row, panels), axes in zip(sections, sheet.axes, strict=True):
        draw_panels(row, panels, axes)
    return sheet.figure


def stage_note(frames: Frames) -> str:
    """To go before a verdict, which an empty or a full stage does not change."""
    note = f"Only {frames.stage} is drawn, but the outcome is that of whole species."
    return note * bool(frames.stage)


def draw_panels(row: Row, panels: list[Callable[[Axes], None]], axes: list[Axes]) -> None:
    for draw, ax in zip(panels, axes, strict=False):
        draw(ax)
        ax.yaxis.label.set_text(wrap(ax.get_ylabel(), max(row.height - 0.5, 2)))
    for unused in axes[len(panels) :]:
        unused.set_axis_off()


def _well_mixed_sections(frames: Frames) -> Iterator[Section]:
    yield _series(frames, [["density"], ["frequency"]], species_legend(frames.species), 3.6)
    for start in range(0, len(frames.fields), 3):
        yield _series(frames, [[name] for name in frames.fields[start : start + 3]], [], 2.6)


def _line_sections(frames: Frames) -> Iterator[Section]:
    moments, scale = telling_moments(frames), Scale.covering(frames.peak_totals())

    def section(name: str, height: float) -> Section:
        row = Row(height, profile_legend(frames, moments, name))
        return row, [lambda ax: draw_profiles(ax, frames, moments, name)]

    yield section("density", 2.8)
    yield Row(2.6, map_legend(frames, scale)), [lambda ax: draw_space_time(ax, frames, scale)]
    yield from (section(name, 2) for name in frames.fields)
    yield _spatial_series(frames)


def _map_sections(frames: Frames) -> Iterator[Section]:
    moments = telling_moments(frames)
    lines = 2 if len(moments) == 4 and map_shape(frames) < 0.7 else 1
    columns = len(moments) // lines
    height = lines * (map_size(frames, (_WIDTH - 0.6) / columns - 0.2, 3.4)[1] + 0.45) + 0.5

    def panel(ax: Axes, index: int, scale: Scale, name: str) -> None:
        draw_map(ax, frames, index, scale, name)
        ax.label_outer()

    for name in ("density", *frames.fields):
        scale = Scale.covering(frames.peak_totals(name))
        row = Row(height, map_legend(frames, scale, name), columns, lines)
        yield row, [partial(panel, index=index, scale=scale, name=name) for index in moments]
    yield _spatial_series(frames)


def _spatial_series(frames: Frames) -> Section:
    run, several = frames.whole, len(frames.species) > 1
    pattern = [name for name in ("segregation", "overlap") if name in run and several]
    if "overlap" in run and "extinction_time" in run:  # the shape of a lost species is noise
        lost = (run["time"] >= run["extinction_time"]).any("species")
        frames = Frames(run.assign(overlap=run["overlap"].where(~lost)))
    legend = species_legend(frames.species)
    legend += [(measure_style(frames, name), measure_label(frames, name)) for name in pattern]
    return _series(frames, [["mean_density"], ["frequency"], pattern], legend, 2.7)


def _series(frames: Frames, panels: list[list[str]], legend: Legend, height: float) -> Section:
    panels = [names for names in panels if names and all(name in frames.run for name in names)]
    if len(frames.species) == 1:  # a lone species' frequency says nothing
        panels = [names for names in panels if names != ["frequency"]]
    row = Row(height, legend + band_legend(frames) if legend else [], len(panels))
    return row, [partial(draw_series, frames=frames, names=names) for names in panels]
