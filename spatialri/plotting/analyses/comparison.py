"""A run in space beside its well-mixed limit, and the crosscheck of that limit."""

from __future__ import annotations

from typing import TYPE_CHECKING, overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialri.analysis.comparison import Comparison
from spatialri.plotting.core.colours import NEUTRAL, Scale, Style, line_style
from spatialri.plotting.core.layout import (
    Row,
    label_axes,
    make_sheet,
    prepare_axes,
    set_title,
    species_legend,
)
from spatialri.plotting.core.output import on_screen
from spatialri.plotting.core.public import documented, draws, require_type
from spatialri.plotting.runs.figures import (
    band_legend,
    draw_map,
    draw_series,
    draw_space_time,
    map_legend,
    map_size,
    prepare_series,
)
from spatialri.plotting.runs.frames import Frames, Stage
from spatialri.plotting.runs.layers import Traits, layer_of, layers_of
from spatialri.plotting.runs.pages import (
    SIDES,
    draw_behind,
    draw_panels,
    hybrid_section,
    stage_note,
    stage_section,
    trait_sheet,
)

if TYPE_CHECKING:
    from spatialri.analysis.crosscheck import Crosscheck

_WIDTH = 9.0  # inches
_LEAST_GAP = 1e-16  # A logarithmic axis has no zero.


@overload
def comparison(
    answer: Comparison, ax: None = None, *, stage: Stage = None, trait: Traits = None
) -> Figure: ...
@overload
def comparison(
    answer: Comparison, ax: Axes, *, stage: Stage = None, trait: Traits = None
) -> Axes: ...
@draws(Comparison, "sr.compare", part="the mean densities of both runs")
def comparison(
    answer: Comparison, ax: Axes | None = None, *, stage: Stage = None, trait: Traits = None
) -> Figure | Axes:
    """One page: the two runs, their mean densities, why growth differs, any hybrids and stages.

    Args:
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait, or a list of them, to show in place of density: the page of `traits`, with
            the well-mixed means behind those in space.
    """
    if ax is None:
        return on_screen(comparison_sheet(answer, stage=stage, trait=trait))
    frames, mixed = (layer_of(run, 0, stage, trait) for run in sides_of(answer).values())
    ax = prepare_axes(ax, frames.lines + SIDES + band_legend(frames))
    draw_series(ax, frames, [frames.mean])
    draw_behind(ax, frames, frames.series(frames.mean), mixed.series(frames.mean))
    return ax


def sides_of(answer: Comparison) -> dict[str, xr.Dataset]:
    return {"In space": answer.spatial, "Well mixed": answer.well_mixed}


def growth_parts(answer: Comparison) -> dict[str, str]:
    """The name and the heading of each part of the difference in growth."""
    names = [str(name) for name in answer.growth if str(name).startswith("uneven_")]
    return {name: f"From {name.replace('_', ' ')}" for name in names}


def comparison_sheet(
    answer: Comparison, *, heading: bool = True, stage: Stage = None, trait: Traits = None
) -> Figure:
    if trait is not None:
        layers = layers_of(answer.spatial, 0, stage, trait)
        return trait_sheet(layers, answer.verdict * heading, answer.well_mixed)
    runs = {label: Frames(run, stage=stage) for label, run in sides_of(answer).items()}
    frames, mixed = runs.values()
    pictures = [frames, Frames(_spread_out(mixed, frames.run))]
    scale = Scale.covering(np.concatenate([each.peak_totals() for each in pictures]))
    on_map = len(frames.axes) == 2
    height = map_size(frames, _WIDTH / 2 - 0.8, 3.6)[1] + 0.9 if on_map else 3.0
    sections = [hybrid_section(frames, mixed)] if frames.hybrids else []
    sections += [stage_section(frames, mixed=mixed)] if frames.stages else []
    parts = growth_parts(answer)
    rows = [
        Row(height, map_legend(frames, scale), 2),
        Row(2.6, frames.lines + band_legend(frames), 2),
        Row(
            2.6,
            species_legend(name + " ancestry" * frames.hybrids for name in frames.species),
            len(parts),
        ),
        *(row for row, _ in sections),
    ]
    notes = [stage_note(frames), answer.verdict] * heading
    notes += ["Pictures and growth are the first replicate's."] * (frames.replicates > 1)
    title = frames.of_stage(frames.title) * heading
    sheet = make_sheet(title, " ".join(notes).strip(), rows, _WIDTH, dpi=150)
    tops, middles, bottoms, *rest = sheet.axes
    for (row, panels), axes in zip(sections, rest, strict=True):
        draw_panels(row, panels, axes)
    for (label, run), picture, top, middle in zip(
        runs.items(), pictures, tops, middles, strict=True
    ):
        if on_map:
            draw_map(top, picture, -1, scale)
            label += f", {picture.clock(-1)}"
        else:
            draw_space_time(top, picture, scale)
        set_title(top, label)
        draw_series(middle, run, ["mean_density"])
    for (name, label), ax in zip(parts.items(), bottoms, strict=True):
        _draw_part(ax, answer, frames, name)
        set_title(ax, label + ", for whole species" * bool(frames.stage))
    for pair in (middles, bottoms):
        limits = np.array([ax.get_ylim() for ax in pair])
        logarithmic = any(ax.get_yscale() == "log" for ax in pair)
        for ax in pair:
            ax.set_yscale("log" if logarithmic else "linear")
            ax.set_ylim(limits[limits > 0].min() if logarithmic else limits.min(), limits.max())
    return sheet.figure


def _spread_out(mixed: Frames, spatial: xr.Dataset) -> xr.Dataset:
    """The well-mixed densities of one replicate, in every cell of the habitat."""
    density = spatial["density"].isel(time=[0, -1]) if "y" in spatial.dims else spatial["density"]
    habitat = 1 + 0 * density.isel(time=0, species=0, stage=0, drop=True, missing_dims="ignore")
    even = mixed.run[list({"density", mixed.variable})].sel(time=density["time"]) * habitat
    return even.assign_attrs(mixed.run.attrs)


def _draw_part(ax: Axes, answer: Comparison, frames: Frames, name: str) -> None:
    lost_at = answer.spatial["extinction_time"].to_numpy().reshape(-1, len(frames.species))[0]
    ax.axhline(0, color="0.8", linewidth=0.8)
    for index, values in enumerate(answer.growth[name].to_numpy().T):
        present = np.where(frames.times >= lost_at[index], np.nan, values)
        ax.plot(frames.times, present, **line_style(index))
    prepare_series(ax, frames, "extra per-capita growth")


@documented("What `sr.crosscheck` returns.")
def crosscheck(answer: Crosscheck, ax: Axes | None = None) -> Axes:
    """The gap to the well-mixed run as movement speeds up, beside a line of first order."""
    from spatialri.analysis.crosscheck import Crosscheck  # which brings the solvers

    require_type(answer, Crosscheck, "sr.crosscheck")
    factors, errors = (answer.runs[name].to_numpy() for name in ("factor", "error"))
    errors = np.maximum(errors, _LEAST_GAP)
    measured: Style = {"color": NEUTRAL, "marker": "o"}
    guide: Style = {"color": "0.6", "linestyle": ":"}
    ax = prepare_axes(ax, [(measured, "measured"), (guide, "first order")])
    ax.loglog(factors, errors, **measured)
    ax.set_ylim(errors.min() / 3, errors.max() * 3)
    ax.loglog(factors, errors[-1] * factors[-1] / factors, **guide)
    label_axes(ax, f"factor on {answer.runs['factor'].attrs['of']}", "gap to the well-mixed run")
    set_title(ax, answer.runs.attrs["title"])
    return ax
