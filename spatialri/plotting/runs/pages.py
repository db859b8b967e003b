"""Pages with several panels of a run: its stages, its traits, and the overview of it all."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spatialri.errors import InputError, choose
from spatialri.io.results.stage_selection import as_means, stage_title
from spatialri.model.census import Census
from spatialri.plotting.core.colours import (
    NEUTRAL,
    Scale,
    Style,
    line_style,
)
from spatialri.plotting.core.layout import (
    Legend,
    Row,
    make_sheet,
    prepare_axes,
    set_title,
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
from spatialri.plotting.runs.layers import (
    RARE,
    FieldFrames,
    HybridFrames,
    TraitFrames,
    Traits,
    further_layers,
    layer_of,
    layers_of,
)
from spatialri.plotting.runs.stage_view import stage_totals
from spatialri.runs.measures import OF_HYBRIDS, SYMPATRY
from spatialri.runs.summary import verdict_of

_ACROSS = 3
_WIDTH = 9.0  # inches, without the legends
BEHIND: Style = {"linewidth": 5, "alpha": 0.3, "zorder": 1}
SIDES: Legend = [(line_style(0, NEUTRAL), "in space"), (BEHIND | {"color": NEUTRAL}, "well mixed")]
TRAIT_NOTE = (
    f"In space a mean is left out where its species has under {RARE:.0%} of its usual density. "
    f"Sympatry is where other species are at least {SYMPATRY:.0%} of the individuals."
)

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
    """That measure or the total of every stage, by its title."""
    run, census = frames.whole, Census.stored_in(frames.whole)
    totals = stage_totals(run).compute()
    values = totals if measure == "total" else as_means(run, totals)
    return {stage_title(census, name): values.sel(stage=name, drop=True) for name in census.stages}


def stage_section(
    frames: Frames, measure: str = "mean_density", mixed: Frames | None = None
) -> Section:
    """A panel for each stage, since larvae or seeds may outnumber adults many times."""
    stages, behind = each_stage(frames, measure), each_stage(mixed, measure) if mixed else {}

    def panel(ax: Axes, title: str) -> None:
        draw_series(ax, frames, [measure], [stages[title]])
        if behind:
            draw_behind(ax, frames, stages[title], behind[title])
        set_title(ax, title)

    panels = [partial(panel, title=title) for title in stages]
    lines = math.ceil(len(panels) / _ACROSS)
    legend = [*frames.lines, *SIDES * bool(mixed), *band_legend(frames)]
    return Row(2.5 * lines, legend, math.ceil(len(panels) / lines), lines), [*panels]


def draw_behind(ax: Axes, frames: Frames, spatial: xr.DataArray, mixed: xr.DataArray) -> None:
    """A well-mixed measure lies behind that in space, broad and pale."""
    medians = quantiles(mixed)[1]
    for colour, median in zip(frames.colours, medians, strict=True):
        ax.plot(mixed["time"], median, color=colour, **BEHIND)
    scale = frames.scale_type.covering(quantiles(spatial).T, medians.T)
    if not scale.logarithmic:
        ax.set_yscale("linear")
    scale.apply(ax)


def _stages_together(ax: Axes, frames: Frames, measure: str) -> Axes:
    medians = {title: quantiles(own)[1] for title, own in each_stage(frames, measure).items()}
    legend: Legend = [(Patch(color=style["color"]), name) for style, name in frames.lines]
    legend += [(line_style(place, NEUTRAL), title) for place, title in enumerate(medians)]
    ax = prepare_axes(ax, legend)
    for place, by_species in enumerate(medians.values()):
        for colour, values in zip(frames.colours, by_species, strict=True):
            ax.plot(frames.times, values, **line_style(place, colour), **lone_points(values))
    Scale.covering(np.max([*medians.values()], axis=(0, 1))).apply(ax)
    prepare_series(
        ax, frames, measure_label(frames, measure) + ", median" * (frames.replicates > 1)
    )
    return ax


@overload
def traits(
    run: xr.Dataset, ax: None = None, *, trait: Traits = None, replicate: int = 0
) -> Figure: ...
@overload
def traits(run: xr.Dataset, ax: Axes, *, trait: Traits = None, replicate: int = 0) -> Axes: ...
@documented("A result that has traits.", part="the means of the first trait over time")
def traits(
    run: xr.Dataset, ax: Axes | None = None, *, trait: Traits = None, replicate: int = 0
) -> Figure | Axes:
    """One page: each species' mean traits over space and time, and their displacement.

    Args:
        trait: A trait or a list of them. By default all.
        replicate: Which replicate to draw in space, from 0.
    """
    if not (names := Frames(run).traits):
        raise InputError("This result has no traits. overview draws its densities.")
    layers = layers_of(run, replicate, None, names if trait is None else trait)
    if ax is not None:
        return time_series(run, ax, trait=layers[0].variable)
    return on_screen(trait_sheet(layers, verdict_of(run), replicate=replicate))


def trait_sheet(
    layers: list[Frames], verdict: str, mixed: xr.Dataset | None = None, replicate: int = 0
) -> Figure:
    """With a well-mixed run, its means lie behind those in space."""
    first, sections = layers[0], []
    for layer in layers:
        assert isinstance(layer, TraitFrames)
        sections += [*_in_space(layer), _trait_series(layer, mixed)]
    notes = [verdict, TRAIT_NOTE * bool(first.axes), _replicate_note(first, replicate)]
    return _sheet(first.title, notes, sections)


def _trait_series(layer: TraitFrames, mixed: xr.Dataset | None) -> Section:
    """Beside the densities, which say how many individuals have a trait."""
    pairs: list[tuple[Frames, str]] = [(Frames(layer.whole), "mean_density"), (layer, layer.mean)]
    if layer.axes and len(layer.species) > 1:
        pairs.append((layer, layer.displacement))

    def panel(ax: Axes, frames: Frames, name: str) -> None:
        draw_series(ax, frames, [name])
        if mixed is not None and name == frames.mean:
            draw_behind(ax, frames, frames.series(name), mixed[name])

    legend = [*layer.lines, *SIDES * (mixed is not None), *band_legend(layer)]
    return Row(2.9, legend, len(pairs)), [partial(panel, frames=f, name=n) for f, n in pairs]


@overload
def overview(
    run: xr.Dataset,
    ax: _File | None = None,
    *,
    path: _File | None = None,
    stage: Stage = None,
    trait: Traits = None,
) -> Figure: ...
@overload
def overview(run: xr.Dataset, ax: Axes, *, stage: Stage = None, trait: Traits = None) -> Axes: ...
def overview(
    run: xr.Dataset,
    ax: Axes | _File | None = None,
    *,
    path: _File | None = None,
    stage: Stage = None,
    trait: Traits = None,
) -> Figure | Axes:
    """One page on a run: its verdict, several moments, and its measures and stages over time.

    Args:
        run: A result of `sr.simulate` or `sr.open_result`.
        ax: If given, only the last map, the history of a line or the well-mixed densities are
            drawn, on these Axes. A file name here stands for `path`.
        path: A .png, .pdf, .svg or .jpg file to save the page to, in place of showing it.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait, or a list of them, to show in place of density, as `traits` does.

    Returns:
        The page, which is a new pyplot figure unless it was saved, or else `ax`.
    """
    if path is not None and ax is not None:
        raise InputError("overview draws on ax or saves a page to path, not both.")
    if isinstance(ax, str | os.PathLike):
        path = ax
    elif ax is not None:
        frames = layer_of(run, 0, stage, trait)
        shown: Any = {"stage": stage, "trait": trait and frames.variable}
        if frames.axes:
            return (space_time if len(frames.axes) == 1 else density_map)(run, ax, **shown)
        return time_series(run, ax, measure=frames.mean if trait else "density", **shown)
    if path is None:
        return on_screen(_overview_sheet(run, stage, trait))
    destination = check_destination(path, FIGURE_FORMATS, "overview")
    figure = _overview_sheet(run, stage, trait)
    with replacing(destination) as draft:
        figure.savefig(draft, dpi="figure")
    return figure


def _overview_sheet(run: xr.Dataset, stage: Stage, trait: Traits) -> Figure:
    frames, *_ = layers = layers_of(run, 0, stage, trait)
    if trait is not None:
        return trait_sheet(layers, verdict_of(run))
    sections = list(_in_space(frames, further_layers(frames)))
    sections += _spatial_series(frames) if frames.axes else _well_mixed_series(frames)
    if frames.hybrids:
        sections.append(hybrid_section(frames))
    means = [[TraitFrames(run, 0, name).mean] for name in frames.traits]
    sections += _several_series(frames, means, frames.lines)
    if frames.stages:
        sections.append(stage_section(frames))
    notes = [stage_note(frames), verdict_of(run), _replicate_note(frames, 0)]
    return _sheet(frames.of_stage(frames.title), notes, sections)


def _sheet(title: str, notes: list[str], sections: list[Section]) -> Figure:
    sections = [(row, panels) for row, panels in sections if panels]
    rows = [row for row, _ in sections]
    sheet = make_sheet(title, " ".join(filter(None, notes)), rows, _WIDTH, dpi=150)
    for (row, panels), axes in zip(sections, sheet.axes, strict=True):
        draw_panels(row, panels, axes)
    return sheet.figure


def _replicate_note(frames: Frames, replicate: int) -> str:
    which = f"number {replicate}" if replicate else "the first"
    note = f"Space is shown for {which} of {frames.replicates:,} replicates."
    return note * bool(frames.axes and frames.replicates > 1)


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


def _in_space(frames: Frames, further: Sequence[Frames] = ()) -> Iterator[Section]:
    """A layer at several moments, and further layers at the same ones."""
    moments = telling_moments(frames) if frames.axes else []
    for layer in (frames, *further):
        if len(frames.axes) == 2:
            yield _maps(layer, moments)
        elif frames.axes:
            if not isinstance(layer, HybridFrames):
                row = Row(2.8 if layer is frames else 2, profile_legend(layer, moments))
                yield row, [partial(draw_profiles, frames=layer, moments=moments)]
            if not isinstance(layer, FieldFrames):
                yield _histories(layer)


def _histories(layer: Frames) -> Section:
    scale, lines = layer.map_scale(), math.ceil(len(layer.pictures) / _ACROSS)
    row = Row(2.6 * lines, map_legend(layer, scale), math.ceil(len(layer.pictures) / lines), lines)
    return row, [partial(draw_space_time, frames=each, scale=scale) for each in layer.pictures]


def _maps(layer: Frames, moments: list[int]) -> Section:
    flat = 0.35 if isinstance(layer, HybridFrames | TraitFrames) else 0.7  # to keep a page short
    lines = 2 if len(moments) == 4 and map_shape(layer) < flat else 1
    columns, lines, scale = len(moments) // lines, lines * len(layer.pictures), layer.map_scale()
    height = lines * (map_size(layer, (_WIDTH - 0.6) / columns - 0.2, 3.4)[1] + 0.45) + 0.5

    def panel(ax: Axes, picture: Frames, index: int) -> None:
        draw_map(ax, picture, index, scale)
        ax.label_outer()

    panels = [partial(panel, picture=p, index=index) for p in layer.pictures for index in moments]
    return Row(height, map_legend(layer, scale), columns, lines), [*panels]


def _well_mixed_series(frames: Frames) -> Iterator[Section]:
    yield _series(frames, [["density"], ["frequency"]], frames.lines, 3.6)
    yield from _several_series(frames, [[name] for name in frames.fields], [])


def _spatial_series(frames: Frames) -> Iterator[Section]:
    run, several = frames.whole, len(frames.species) > 1
    pattern = [name for name in ("segregation", "overlap") if name in run and several]
    legend = frames.lines + [(measure_style(frames, n), measure_label(frames, n)) for n in pattern]
    panels = [["mean_density"], ["frequency"], pattern]
    yield _series(while_all_remain(frames, "overlap"), panels, legend, 2.7)


def hybrid_section(frames: Frames, mixed: Frames | None = None) -> Section:
    """The share of hybrids, and their deficit from random mating."""
    sides = [while_all_remain(each, "hybrid_deficit") for each in (frames, mixed) if each]

    def panel(ax: Axes, name: str) -> None:
        draw_series(ax, sides[0], [name])
        for behind in sides[1:]:
            median, colour = (
                quantiles(behind.series(name))[1, 0],
                measure_style(frames, name)["color"],
            )
            ax.plot(behind.times, median, color=colour, **BEHIND)
            ax.set_ylim(np.fmin.reduce(median - 0.02, initial=ax.get_ylim()[0]), 1.05)

    legend = [*SIDES * bool(mixed), *band_legend(frames)]
    return Row(2.4, legend, len(OF_HYBRIDS)), [partial(panel, name=name) for name in OF_HYBRIDS]


def while_all_remain(frames: Frames, name: str) -> Frames:
    """Without that measure once a species is lost, as what is left of it is noise."""
    run = frames.whole
    if name not in run or "extinction_time" not in run:
        return frames
    lost = (run["time"] >= run["extinction_time"]).any("species")
    return Frames(run.assign({name: run[name].where(~lost)}))


def _several_series(frames: Frames, panels: list[list[str]], legend: Legend) -> Iterator[Section]:
    for start in range(0, len(panels), _ACROSS):
        yield _series(frames, panels[start : start + _ACROSS], legend, 2.6)


def _series(frames: Frames, panels: list[list[str]], legend: Legend, height: float) -> Section:
    panels = [names for names in panels if names and all(name in frames.run for name in names)]
    if len(frames.species) == 1:  # a lone species' frequency says nothing
        panels = [names for names in panels if names != ["frequency"]]
    row = Row(height, legend + band_legend(frames) if legend else [], len(panels))
    return row, [partial(draw_series, frames=frames, names=names) for names in panels]
