"""Pictures whose hue is the species and whose strength is the density."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spatialri.plotting.frames import Frames, shared_scale, spread
from spatialri.plotting.keys import map_key
from spatialri.plotting.layout import keyed_axes
from spatialri.plotting.palette import FIELD, species_colours
from spatialri.plotting.raster import paint
from spatialri.plotting.scale import Scale
from spatialri.plotting.series import prepare_time
from spatialri.plotting.text import label_axes, set_title

_PIXELS = 1000
_LONGEST = 10  # the most unequal sides that are drawn true to shape
_STRETCHED = 4


def density_map(
    run: xr.Dataset, ax: Axes | None = None, *, time: float | None = None, replicate: int = 0
) -> Axes:
    """Draw a 2-D run at the saved frame nearest to `time`, by default the last.

    The scale is that of the whole run, so maps of different times can be compared.
    """
    frames = Frames(run, replicate)
    frames.require(2, "density_map")
    index = -1 if time is None else frames.nearest(time)
    scale = shared_scale([frames])
    width, height = map_size(frames, 6.5, 4.4)
    key = map_key(frames.species, scale, frames.has_barriers)
    ax = keyed_axes(ax, key, (width + 1, height + 0.9))
    draw_map(ax, frames, index, scale)
    return ax


def space_time(run: xr.Dataset, ax: Axes | None = None, *, replicate: int = 0) -> Axes:
    """Draw the whole history of a 1-D run, with space across and time upwards."""
    frames = Frames(run, replicate)
    frames.require(1, "space_time")
    scale = Scale.covering(frames.peak_totals())
    ax = keyed_axes(ax, map_key(frames.species, scale, frames.has_barriers))
    draw_space_time(ax, frames, scale)
    return ax


def draw_map(ax: Axes, frames: Frames, index: int, scale: Scale, name: str = "density") -> None:
    colours = species_colours(len(frames.species)) if name == "density" else [FIELD]
    pixels = paint(frames.read(index, name), scale, colours, (_PIXELS, _PIXELS))
    ax.imshow(pixels, origin="lower", extent=(*frames.limits("x"), *frames.limits("y")))
    prepare_map(ax, frames)
    set_title(ax, frames.clock(index))


def draw_space_time(ax: Axes, frames: Frames, scale: Scale) -> None:
    (axis,) = frames.axes
    rows = spread(len(frames.times), _PIXELS)
    colours = species_colours(len(frames.species))
    pixels = np.stack([paint(frames.read(row), scale, colours, [_PIXELS]) for row in rows])
    prepare_time(ax.yaxis, frames)
    # Frames need not be evenly spaced: each reaches halfway to its neighbours.
    times, (first, last) = frames.times[rows], ax.get_ylim()
    edges = np.concatenate([[first], (times[:-1] + times[1:]) / 2, [last]])
    across = np.linspace(*frames.limits(axis), pixels.shape[1] + 1)
    ax.pcolorfast(across, edges, pixels)
    ax.set_xlim(frames.limits(axis))
    label_axes(ax, frames.label(axis), frames.label("time"))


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
    shape = _true_shape(frames)
    if 1 / _LONGEST <= round(shape, 9) <= _LONGEST:
        return shape
    return _STRETCHED if shape > 1 else 1 / _STRETCHED


def map_size(frames: Frames, width: float, height: float) -> tuple[float, float]:
    """The size of the largest map that fits this width and height."""
    shape = map_shape(frames)
    width = min(width, height / shape)
    return width, width * shape


def _true_shape(frames: Frames) -> float:
    """In longitude and latitude, shapes are true along the middle parallel."""
    shrink = np.cos(np.radians(np.mean(frames.limits("y")))) if frames.geographic else 1.0
    return _shape_in_coordinates(frames) / float(shrink)


def _shape_in_coordinates(frames: Frames) -> float:
    return float(np.ptp(frames.limits("y")) / np.ptp(frames.limits("x")))
