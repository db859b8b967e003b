"""A run in space beside its well-mixed limit, and the crosscheck of that limit."""

from __future__ import annotations

from typing import TYPE_CHECKING, overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialri.analysis.comparison import Comparison
from spatialri.plotting.core.colours import NEUTRAL, Scale, Style, line_style, species_colour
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
    quantiles,
)
from spatialri.plotting.runs.frames import Frames

if TYPE_CHECKING:
    from spatialri.analysis.crosscheck import Crosscheck

_WIDTH = 9.0  # inches
_LEAST_GAP = 1e-16  # A logarithmic axis has no zero.
_BEHIND: Style = {"linewidth": 5, "alpha": 0.3, "zorder": 1}
_PARTS = {"uneven_density": "From uneven density", "uneven_habitat": "From uneven habitat"}


@overload
def comparison(answer: Comparison, ax: None = None) -> Figure: ...
@overload
def comparison(answer: Comparison, ax: Axes) -> Axes: ...
@draws(Comparison, "sr.compare", part="the mean densities of both runs")
def comparison(answer: Comparison, ax: Axes | None = None) -> Figure | Axes:
    """One page: the two runs, their mean densities, and why growth differs between them."""
    return on_screen(comparison_sheet(answer)) if ax is None else _mean_densities(answer, ax)


def sides_of(answer: Comparison) -> dict[str, xr.Dataset]:
    return {"In space": answer.spatial, "Well mixed": answer.well_mixed}


def _mean_densities(answer: Comparison, ax: Axes) -> Axes:
    """The well-mixed densities lie behind those in space, broad and pale."""
    frames = Frames(answer.spatial)
    sides = [(line_style(0, NEUTRAL), "in space"), (_BEHIND | {"color": NEUTRAL}, "well mixed")]
    ax = prepare_axes(ax, species_legend(frames.species) + sides + band_legend(frames))
    draw_series(ax, frames, ["mean_density"])
    spatial, mixed = (quantiles(run["mean_density"]) for run in sides_of(answer).values())
    for index, median in enumerate(mixed[1]):
        ax.plot(answer.well_mixed["time"], median, color=species_colour(index), **_BEHIND)
    Scale.covering(spatial[2].max(axis=0), mixed[1].max(axis=0)).apply(ax)
    return ax


def comparison_sheet(answer: Comparison, *, heading: bool = True) -> Figure:
    runs, frames = sides_of(answer).items(), Frames(answer.spatial)
    pictures = [frames, Frames(_spread_out(Frames(answer.well_mixed).run, frames.run))]
    scale = Scale.covering(np.concatenate([each.peak_totals() for each in pictures]))
    on_map = len(frames.axes) == 2
    height = map_size(frames, _WIDTH / 2 - 0.8, 3.6)[1] + 0.9 if on_map else 3.0
    species = species_legend(frames.species)
    rows = [
        Row(height, map_legend(frames, scale), 2),
        Row(2.6, species + band_legend(frames), 2),
        Row(2.6, species, 2),
    ]
    note = " Pictures and growth are the first replicate's." * (frames.replicates > 1)
    title, note = (frames.title, answer.verdict + note) if heading else ("", note.strip())
    sheet = make_sheet(title, note, rows, _WIDTH, dpi=150)
    tops, middles, bottoms = sheet.axes
    for (label, run), picture, top, middle in zip(runs, pictures, tops, middles, strict=True):
        if on_map:
            draw_map(top, picture, -1, scale)
            label += f", {picture.clock(-1)}"
        else:
            draw_space_time(top, picture, scale)
        set_title(top, label)
        draw_series(middle, Frames(run), ["mean_density"])
    for (name, label), ax in zip(_PARTS.items(), bottoms, strict=True):
        _draw_part(ax, answer, frames, name)
        set_title(ax, label)
    for pair in (middles, bottoms):
        limits = np.array([ax.get_ylim() for ax in pair])
        logarithmic = any(ax.get_yscale() == "log" for ax in pair)
        for ax in pair:
            ax.set_yscale("log" if logarithmic else "linear")
            ax.set_ylim(limits[limits > 0].min() if logarithmic else limits.min(), limits.max())
    return sheet.figure


def _spread_out(mixed: xr.Dataset, spatial: xr.Dataset) -> xr.Dataset:
    """The well-mixed densities of one replicate, in every cell of the habitat."""
    density = spatial["density"].isel(time=[0, -1]) if "y" in spatial.dims else spatial["density"]
    habitat = 1 + 0 * density.isel(time=0, species=0, drop=True)
    even = mixed["density"].sel(time=density["time"]) * habitat
    return xr.Dataset({"density": even}, attrs=mixed.attrs)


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
