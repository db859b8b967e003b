"""The figures of a run: maps, profiles, and measures over time.

In a map the hue is the species and the strength is the density. A public figure makes its own
legend. `prepare_*` sets up given axes and `draw_*` fills them, for pages and movies too.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from spatialri.errors import InputError, choose
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    BARRIER,
    FIELD,
    NEUTRAL,
    Colour,
    Scale,
    Style,
    coarsen,
    line_style,
    paint,
    shade,
    species_colours,
    with_even_mix,
)
from spatialri.plotting.core.layout import (
    Legend,
    Ramp,
    label_axes,
    prepare_axes,
    set_title,
    species_legend,
)
from spatialri.plotting.core.public import documented
from spatialri.plotting.runs.frames import Frames, Stage, shared_scale, spread, telling_moments

_PIXELS = 1000  # along a side of a map
_LONGEST = 10  # the most unequal sides that are drawn true to shape
_STRETCHED = 4  # the shape that a longer map is given
_POINTS = 2000  # of a profile
_LABEL_GAP = 3  # points
_GAP: Style = {"facecolor": shade(BARRIER, 0.82), "linewidth": 0}
_BAND = (0.05, 0.5, 0.95)
_PALE: Style = {"alpha": 0.2, "linewidth": 0}
_BLOCK = 4_000_000  # values read at once
_ORDER = ("species", "time", "replicate")
_FRACTIONS = ("frequency", "segregation", "overlap")


@documented("A 2-D result of `sr.simulate` or `sr.open_result`.")
def density_map(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    time: float | None = None,
    replicate: int = 0,
    stage: Stage = None,
) -> Axes:
    """A map of a 2-D run at one time, on the colour scale of the whole run.

    Args:
        time: In the run's units. The nearest saved frame is drawn, by default the last.
        replicate: Which replicate to draw, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
    """
    frames = Frames(run, replicate, stage)
    frames.require_dimensions(2, "density_map")
    index = -1 if time is None else frames.nearest(time)
    scale = shared_scale([frames])
    width, height = map_size(frames, 6.5, 4.4)
    ax = prepare_axes(ax, map_legend(frames, scale), (width + 1, height + 0.9))
    draw_map(ax, frames, index, scale)
    return ax


def draw_map(ax: Axes, frames: Frames, index: int, scale: Scale, name: str = "density") -> None:
    pixels = paint(frames.read(index, name), scale, _colours(frames, name), (_PIXELS, _PIXELS))
    ax.imshow(pixels, origin="lower", extent=(*frames.limits("x"), *frames.limits("y")))
    prepare_map(ax, frames)
    set_title(ax, frames.clock(index))


def map_legend(frames: Frames, scale: Scale, name: str = "density") -> Legend:
    """Ramps of colour, under the values at their two ends."""
    names = frames.species if name == "density" else [frames.label(name)]
    heading = "total density" if len(names) > 1 else "density"
    heading = frames.of_stage(heading) if name == "density" else heading
    legend: Legend = [(scale, heading + ", log scale" * scale.logarithmic)]
    legend += [(Ramp(rgb), words) for rgb, words in with_even_mix(_colours(frames, name), names)]
    if name == "density" and frames.has_barriers:
        legend.append((Patch(color=BARRIER), "no habitat"))
    return legend


def prepare_map(ax: Axes, frames: Frames) -> None:
    """Everything but the picture: limits, shape, ticks and labels."""
    ax.set_xlim(frames.limits("x"))
    ax.set_ylim(frames.limits("y"))
    ax.set_aspect(map_shape(frames) / _shape_in_coordinates(frames))
    label_axes(ax, frames.label("x"), frames.label("y"))
    # Projected coordinates run to seven digits. Written out they match the user's own map.
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    if max(map(abs, frames.limits("x"))) >= 1e4:
        ax.tick_params("x", labelrotation=30)
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=1))


def map_shape(frames: Frames) -> float:
    """Height over width as drawn: the true shape, unless that would be a sliver."""
    # In longitude and latitude, shapes are true along the middle parallel.
    shrink = np.cos(np.radians(np.mean(frames.limits("y")))) if frames.geographic else 1.0
    shape = _shape_in_coordinates(frames) / float(shrink)
    if 1 / _LONGEST <= round(shape, 9) <= _LONGEST:
        return shape
    return _STRETCHED if shape > 1 else 1 / _STRETCHED


def map_size(frames: Frames, width: float, height: float) -> tuple[float, float]:
    """The size of the largest map that fits this width and height."""
    shape = map_shape(frames)
    width = min(width, height / shape)
    return width, width * shape


def _shape_in_coordinates(frames: Frames) -> float:
    return float(np.ptp(frames.limits("y")) / np.ptp(frames.limits("x")))


@documented("A 1-D result of `sr.simulate` or `sr.open_result`.")
def space_time(
    run: xr.Dataset, ax: Axes | None = None, *, replicate: int = 0, stage: Stage = None
) -> Axes:
    """The whole history of a 1-D run, with space across and time upwards.

    Args:
        replicate: Which replicate to draw, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
    """
    frames = Frames(run, replicate, stage)
    frames.require_dimensions(1, "space_time")
    scale = Scale.covering(frames.peak_totals())
    ax = prepare_axes(ax, map_legend(frames, scale))
    draw_space_time(ax, frames, scale)
    return ax


def draw_space_time(ax: Axes, frames: Frames, scale: Scale) -> None:
    (axis,) = frames.axes
    rows = spread(len(frames.times), _PIXELS)
    colours = species_colours(len(frames.species))
    pixels = np.stack([paint(frames.read(row), scale, colours, [_PIXELS]) for row in rows])
    _prepare_time(ax.yaxis, frames)
    # Frames need not be evenly spaced: each reaches halfway to its neighbours.
    times, (first, last) = frames.times[rows], ax.get_ylim()
    edges = np.concatenate([[first], (times[:-1] + times[1:]) / 2, [last]])
    across = np.linspace(*frames.limits(axis), pixels.shape[1] + 1)
    ax.pcolorfast(across, edges, pixels)
    ax.set_xlim(frames.limits(axis))
    label_axes(ax, frames.label(axis), frames.label("time"))


@documented("A 1-D result of `sr.simulate` or `sr.open_result`.")
def profiles(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    times: Iterable[float] | float | None = None,
    replicate: int = 0,
    stage: Stage = None,
) -> Axes:
    """The densities of a 1-D run at several moments, later ones darker and bolder.

    Args:
        times: One or several, in the run's units. Each gives the nearest saved frame. By default
            four are chosen, with about equal change between them.
        replicate: Which replicate to draw, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
    """
    frames = Frames(run, replicate, stage)
    frames.require_dimensions(1, "profiles")
    if times is None:
        moments = telling_moments(frames)
    else:
        wanted: Any = times if np.iterable(times) and not isinstance(times, str) else [times]
        moments = sorted({frames.nearest(time) for time in wanted})
        if not moments:
            raise InputError("profiles needs at least one time.")
    ax = prepare_axes(ax, profile_legend(frames, moments))
    draw_profiles(ax, frames, moments)
    return ax


def draw_profiles(ax: Axes, frames: Frames, moments: list[int], name: str = "density") -> None:
    drawn = [read_profile(frames, index, name) for index in moments]
    peaks = np.array([np.fmax.reduce(values, axis=None) for _, values in drawn])
    prepare_line(ax, frames, Scale.covering(peaks), name)
    for (x, values), age in zip(drawn, _ages(moments), strict=True):
        for index, (row, colour) in enumerate(zip(values, _colours(frames, name), strict=True)):
            ax.plot(x, row, **_profile_style(index, colour, age), **lone_points(row))


def profile_legend(frames: Frames, moments: list[int], name: str = "density") -> Legend:
    legend = line_legend(frames) if name == "density" else []
    colours = _colours(frames, name)[:3]
    for index, age in zip(moments, _ages(moments), strict=True):
        samples = (Line2D([], [], **_profile_style(0, each, age)) for each in colours)
        legend.append((tuple(samples), frames.clock(index)))
    return legend


def line_legend(frames: Frames) -> Legend:
    legend = species_legend(frames.species)
    return [*legend, (Patch(**_GAP), "no habitat")] if frames.has_barriers else legend


def prepare_line(ax: Axes, frames: Frames, scale: Scale, name: str = "density") -> None:
    """Everything but the profiles: limits, labels, and grey where there is no habitat."""
    (axis,) = frames.axes
    ax.set_xlim(frames.limits(axis))
    scale.apply(ax)
    quantity = frames.label(name)
    label_axes(ax, frames.label(axis), frames.of_stage(quantity) if name == "density" else quantity)
    ax.spines[["top", "right"]].set_visible(False)
    gaps = np.isnan(read_profile(frames, 0)[1]).all(axis=0)
    edges = np.linspace(*frames.limits(axis), gaps.size + 1)
    for start, stop in edges[np.diff(gaps, prepend=False, append=False)].reshape(-1, 2):
        ax.axvspan(start, stop, zorder=0, **_GAP)


def read_profile(frames: Frames, index: int, name: str = "density") -> tuple[Array, Array]:
    """Positions, and the values of each species there, at no more points than can be seen."""
    values, cover = coarsen(frames.read(index, name), [_POINTS])
    edges = np.linspace(*frames.limits(frames.axes[0]), values.shape[1] + 1)
    if cover is not None:
        values = np.where(cover > 0, values, np.nan)
    return (edges[:-1] + edges[1:]) / 2, values


def lone_points(values: Array) -> Style:
    """Keywords that mark the points with no neighbour, which a line alone would not show."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    return {"marker": "o", "markersize": 4, "markevery": alone} if alone.any() else {}


def _colours(frames: Frames, name: str) -> list[Colour]:
    return species_colours(len(frames.species)) if name == "density" else [FIELD]


def _ages(moments: list[int]) -> Array:
    """From 1 for the earliest moment to 0 for the latest."""
    return np.linspace(0, 1, len(moments))[::-1]


def _profile_style(index: int, colour: Colour, age: float) -> Style:
    lightness = 0.72 * age - 0.18
    return line_style(index, shade(colour, lightness)) | {"linewidth": 2.4 - 1.2 * age**0.7}


@documented("A result of `sr.simulate` or `sr.open_result`.")
def time_series(
    run: xr.Dataset, ax: Axes | None = None, *, measure: str = "mean_density", stage: Stage = None
) -> Axes:
    """A measure over time. With replicates, their median and a band for the middle 90%.

    Args:
        measure: A variable of the run that has no axis of space, such as "total", "frequency",
            "peak_density", "segregation" or "overlap".
        stage: A stage to show in place of whole species, or a group or list of them to sum.
    """
    frames = Frames(run, stage=stage)
    run = frames.whole
    over_time = [str(n) for n in run if set(run[n].dims) - {"replicate", "species"} == {"time"}]
    measure = choose("measure", measure, over_time)
    legend = species_legend(frames.species) if "species" in run[measure].dims else []
    ax = prepare_axes(ax, legend + band_legend(frames))
    draw_series(ax, frames, [measure])
    return ax


def draw_series(ax: Axes, frames: Frames, names: list[str]) -> None:
    """Draw measures that share a range on the same axes."""
    bands = [quantiles(frames.whole[name]) for name in names]
    highest = np.fmax.reduce(np.concatenate(bands, axis=1)[-1], axis=0)
    lowest = np.fmin.reduce(np.concatenate(bands, axis=1), axis=None)
    if set(names) <= set(_FRACTIONS):
        Scale(float(np.fmax.reduce(highest, initial=1))).apply(ax)
    elif not lowest < 0:
        Scale.covering(highest).apply(ax)
    if lowest < 0:  # a measure of the user's own, such as a growth rate
        ax.autoscale(axis="y")
    quantity = ", ".join(measure_label(frames, name) for name in names)
    prepare_series(ax, frames, quantity if names[0] in frames.fields else frames.of_stage(quantity))

    for name, band in zip(names, bands, strict=True):
        by_species = "species" in frames.run[name].dims
        for index, (low, middle, high) in enumerate(band.swapaxes(0, 1)):
            style = line_style(index) if by_species else measure_style(frames, name)
            ax.plot(frames.times, middle, **style, **lone_points(middle))
            if frames.replicates > 1:
                ax.fill_between(frames.times, low, high, color=style["color"], **_PALE)
    if np.isnan(lowest):
        ax.text(0.5, 0.5, "undefined in this run", ha="center", transform=ax.transAxes)


def band_legend(frames: Frames) -> Legend:
    if frames.replicates == 1:
        return []
    words = f"middle 90% of {frames.replicates:,} replicates; line: median"
    return [(Patch(color=NEUTRAL, **_PALE), words)]


def prepare_series(ax: Axes, frames: Frames, quantity: str) -> None:
    _prepare_time(ax.xaxis, frames)
    label_axes(ax, frames.label("time"), quantity)
    ax.spines[["top", "right"]].set_visible(False)


def _prepare_time(axis: Axis, frames: Frames) -> None:
    """Make an axis span the run, even a run of one frame."""
    first, last = frames.times[0], frames.times[-1]
    limit = axis.axes.set_xlim if isinstance(axis, XAxis) else axis.axes.set_ylim
    if first == last:
        limit(first - 0.5, last + 0.5)
        axis.set_ticks([first])
        return
    limit(first, last)
    steps = [1, 2, 5, 10] if frames.generations else [1, 2, 2.5, 5, 10]
    locator = _TicksThatFit if isinstance(axis, XAxis) else MaxNLocator
    axis.set_major_locator(locator("auto", integer=frames.generations, steps=steps))


class _TicksThatFit(MaxNLocator):
    """Fewer ticks where labels would touch. Matplotlib allows for only four or five digits."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        font = axis.majorTicks[0].label1.get_fontproperties()
        points_per_unit = 72 * axis.axes.bbox.width / axis.figure.dpi / np.ptp(axis.axes.get_xlim())
        for most in ("auto", 6, 4, 3, 2, 1):
            self.set_params(nbins=most)
            ticks = super().__call__()
            labels = axis.major.formatter.format_ticks(ticks)
            widths = (text_to_path.get_text_width_height_descent(s, font, False)[0] for s in labels)
            if max(widths) + _LABEL_GAP <= points_per_unit * (ticks[1] - ticks[0]):
                break
        return ticks


def quantiles(measure: xr.DataArray) -> Array:
    """The band and median as `(3, species, time)`, over the replicates where it is defined."""
    times = measure.sizes["time"]
    step = max(1, _BLOCK * times // measure.size)
    blocks = []
    for start in range(0, times, step):
        block = measure.isel(time=slice(start, start + step)).compute()
        block = block.expand_dims([dim for dim in _ORDER if dim not in block.dims])
        values = np.array(block.transpose(*_ORDER), np.float64, order="C")
        # One sort, which puts NaN last, is many times faster than numpy.nanquantile.
        values.sort()
        ranks = np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0) * _BAND
        below, above = (
            np.take_along_axis(values, whole(ranks).astype(np.intp), -1)
            for whole in (np.floor, np.ceil)
        )
        blocks.append(below + (above - below) * (ranks % 1))
    return np.moveaxis(np.concatenate(blocks, axis=1), -1, 0)


def measure_style(frames: Frames, name: str) -> Style:
    """The line of a measure that belongs to no one species."""
    if name == "overlap":
        return line_style(3, shade(NEUTRAL, 0.35))
    return line_style(0, FIELD if name in frames.fields else NEUTRAL)


def measure_label(frames: Frames, name: str) -> str:
    label = frames.label(name)
    if name in frames.fields:
        return label
    words = "total abundance" if name == "total" else name.replace("_", " ")
    return words + label.removeprefix(name)
