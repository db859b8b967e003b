"""Profiles of density along a line."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from spatialri.errors import InputError
from spatialri.plotting.frames import Frames
from spatialri.plotting.keys import Key, species_key
from spatialri.plotting.layout import keyed_axes
from spatialri.plotting.moments import telling_moments
from spatialri.plotting.palette import BARRIER, FIELD, Colour, line_style, shade, species_colours
from spatialri.plotting.raster import coarsen
from spatialri.plotting.scale import Scale
from spatialri.plotting.text import label_axes

_POINTS = 2000
_GAP: dict[str, Any] = {"facecolor": shade(BARRIER, 0.82), "linewidth": 0}


def profiles(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    times: Iterable[float] | float | None = None,
    replicate: int = 0,
) -> Axes:
    """Draw the densities of a 1-D run at several moments, later ones darker and bolder.

    The first species is solid and the second dashed. Each of `times` gives the nearest saved
    frame; by default four are chosen so that the change between them is about equal.
    """
    frames = Frames(run, replicate)
    frames.require(1, "profiles")
    if times is None:
        moments = telling_moments(frames)
    else:
        wanted: Any = times if np.iterable(times) and not isinstance(times, str) else [times]
        moments = sorted({frames.nearest(time) for time in wanted})
        if not moments:
            raise InputError("profiles needs at least one time.")
    ax = keyed_axes(ax, profile_key(frames, moments))
    draw_profiles(ax, frames, moments)
    return ax


def draw_profiles(ax: Axes, frames: Frames, moments: list[int], name: str = "density") -> None:
    drawn = [read_profile(frames, index, name) for index in moments]
    peaks = np.array([np.fmax.reduce(values, axis=None) for _, values in drawn])
    prepare_line(ax, frames, Scale.covering(peaks), name)
    for (x, values), age in zip(drawn, _ages(moments), strict=True):
        for index, colour in enumerate(_colours(frames, name)):
            ax.plot(x, values[index], **_style(index, colour, age), **dots(values[index]))


def profile_key(frames: Frames, moments: list[int], name: str = "density") -> Key:
    key = line_key(frames) if name == "density" else []
    for index, age in zip(moments, _ages(moments), strict=True):
        samples = (Line2D([], [], **_style(0, each, age)) for each in _colours(frames, name)[:3])
        key.append((tuple(samples), frames.clock(index)))
    return key


def line_key(frames: Frames) -> Key:
    key = species_key(frames.species)
    return [*key, (Patch(**_GAP), "no habitat")] if frames.has_barriers else key


def prepare_line(ax: Axes, frames: Frames, scale: Scale, name: str = "density") -> None:
    """Everything but the profiles: limits, labels, and grey where there is no habitat."""
    (axis,) = frames.axes
    ax.set_xlim(frames.limits(axis))
    scale.apply(ax)
    label_axes(ax, frames.label(axis), frames.label(name))
    ax.spines[["top", "right"]].set_visible(False)
    gaps = np.isnan(read_profile(frames, 0)[1]).all(axis=0)
    edges = np.linspace(*frames.limits(axis), gaps.size + 1)
    for start, stop in edges[np.diff(gaps, prepend=False, append=False)].reshape(-1, 2):
        ax.axvspan(start, stop, zorder=0, **_GAP)


def read_profile(
    frames: Frames, index: int, name: str = "density"
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Positions, and the values of each species there, at no more points than can be seen."""
    values, cover = coarsen(frames.read(index, name), [_POINTS])
    edges = np.linspace(*frames.limits(frames.axes[0]), values.shape[1] + 1)
    if cover is not None:
        values = np.where(cover > 0, values, np.nan)
    return (edges[:-1] + edges[1:]) / 2, values


def dots(values: NDArray[np.float64]) -> dict[str, Any]:
    """Keywords that mark the points with no neighbour, which a line alone would not show."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    return {"marker": "o", "markersize": 4, "markevery": alone} if alone.any() else {}


def _colours(frames: Frames, name: str) -> list[Colour]:
    return species_colours(len(frames.species)) if name == "density" else [FIELD]


def _ages(moments: list[int]) -> NDArray[np.float64]:
    """From 1 for the earliest moment to 0 for the latest."""
    return np.linspace(0, 1, len(moments))[::-1]


def _style(index: int, colour: Colour, age: float) -> dict[str, Any]:
    lightness = 0.72 * age - 0.18
    return line_style(index, shade(colour, lightness)) | {"linewidth": 2.4 - 1.2 * age**0.7}
