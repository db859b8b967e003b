"""Measures of a run over time, as a median and a band where there are replicates."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from spatialri.errors import choose
from spatialri.plotting.frames import Frames
from spatialri.plotting.keys import Key, species_key
from spatialri.plotting.layout import keyed_axes
from spatialri.plotting.lines import dots
from spatialri.plotting.palette import FIELD, NEUTRAL, line_style, shade
from spatialri.plotting.scale import Scale
from spatialri.plotting.text import label_axes

_BAND = (0.05, 0.5, 0.95)
_BAND_ALPHA = 0.2
_BLOCK = 4_000_000  # values read at once
_ORDER = ("species", "time", "replicate")
_FRACTIONS = ("frequency", "segregation", "overlap")
_WORDS = {"total": "total abundance"}


def time_series(run: xr.Dataset, ax: Axes | None = None, *, measure: str = "mean_density") -> Axes:
    """Draw a measure over time: a line for each species, or one for them all.

    With replicates the line is their median and the band holds the middle 90%.
    """
    frames = Frames(run)
    measure = choose("measure", measure, measures(run))
    key = species_key(frames.species) if "species" in run[measure].dims else []
    ax = keyed_axes(ax, key + band_key(frames))
    draw_series(ax, run, [measure])
    return ax


def measures(run: xr.Dataset) -> list[str]:
    """The variables that change over time and not over space."""
    return [str(name) for name in run if set(run[name].dims) - {"replicate", "species"} == {"time"}]


def draw_series(ax: Axes, run: xr.Dataset, names: list[str]) -> None:
    """Draw measures that share a range on the same axes."""
    frames = Frames(run)
    bands = [quantiles(run[name]) for name in names]
    highest = np.fmax.reduce(np.concatenate(bands, axis=1)[-1], axis=0)
    lowest = np.fmin.reduce(np.concatenate(bands, axis=1), axis=None)
    if set(names) <= set(_FRACTIONS):
        Scale(float(np.fmax.reduce(highest, initial=1))).apply(ax)
    elif not lowest < 0:
        Scale.covering(highest).apply(ax)
    if lowest < 0:  # a measure of the user's own, such as a growth rate
        ax.autoscale(axis="y")
    prepare_series(ax, frames, ", ".join(_words(frames, name) for name in names))

    for name, band in zip(names, bands, strict=True):
        for index, (low, middle, high) in enumerate(band.swapaxes(0, 1)):
            style = line_style(index) if "species" in run[name].dims else _style(frames, name)
            ax.plot(frames.times, middle, **style, **dots(middle))
            if frames.replicates > 1:
                ax.fill_between(
                    frames.times, low, high, color=style["color"], alpha=_BAND_ALPHA, linewidth=0
                )
    if np.isnan(lowest):
        ax.text(0.5, 0.5, "undefined in this run", ha="center", transform=ax.transAxes)


def measure_key(frames: Frames, names: list[str]) -> Key:
    return [(Line2D([], [], **_style(frames, name)), _words(frames, name)) for name in names]


def band_key(frames: Frames) -> Key:
    if frames.replicates == 1:
        return []
    words = f"middle 90% of {frames.replicates:,} replicates; line: median"
    return [(Patch(color=NEUTRAL, alpha=_BAND_ALPHA, linewidth=0), words)]


def prepare_series(ax: Axes, frames: Frames, quantity: str) -> None:
    prepare_time(ax.xaxis, frames)
    label_axes(ax, frames.label("time"), quantity)
    ax.spines[["top", "right"]].set_visible(False)


def prepare_time(axis: Axis, frames: Frames) -> None:
    """Make an axis span the run, even a run of one frame."""
    first, last = frames.times[0], frames.times[-1]
    limit = axis.axes.set_xlim if isinstance(axis, XAxis) else axis.axes.set_ylim
    if first == last:
        limit(first - 0.5, last + 0.5)
        axis.set_ticks([first])
        return
    limit(first, last)
    if frames.generations:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def quantiles(measure: xr.DataArray) -> NDArray[np.float64]:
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


def _style(frames: Frames, name: str) -> dict[str, Any]:
    """The line of a measure that belongs to no one species."""
    if name == "overlap":
        return line_style(3, shade(NEUTRAL, 0.35))
    return line_style(0, FIELD if name in frames.fields else NEUTRAL)


def _words(frames: Frames, name: str) -> str:
    label = frames.label(name)
    if name in frames.fields:
        return label
    return _WORDS.get(name, name.replace("_", " ")) + label.removeprefix(name)
