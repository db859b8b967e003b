"""The panel of a movie for each kind of run.

Making a panel draws what stays the same. Calling it draws one frame on the canvas's pixels.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from spatialri.plotting.frames import Frames
from spatialri.plotting.lines import dots, prepare_line, read_profile
from spatialri.plotting.maps import prepare_map
from spatialri.plotting.palette import line_style, species_colour, species_colours
from spatialri.plotting.raster import paint
from spatialri.plotting.scale import Scale
from spatialri.plotting.series import prepare_series

Panel = Callable[[NDArray[np.uint8], int], None]


def make_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    return (_history_panel, _profile_panel, _map_panel)[len(frames.axes)](ax, frames, scale)


def _history_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    """A well-mixed run: densities traced out over time, each with a dot at the present."""
    scale.apply(ax)
    prepare_series(ax, frames, frames.label("density"))
    history = frames.run["density"].transpose("species", "time").values
    trails = [ax.plot([], [], animated=True, **line_style(i))[0] for i in range(len(history))]
    heads = [
        ax.plot(
            [], [], "o", color=species_colour(i), animated=True, clip_on=False, in_layout=False
        )[0]
        for i in range(len(history))
    ]

    def draw(pixels: NDArray[np.uint8], index: int) -> None:
        for trail, head, values in zip(trails, heads, history, strict=True):
            trail.set_data(frames.times[: index + 1], values[: index + 1])
            head.set_data([frames.times[index]], [np.clip(values[index], scale.bottom, scale.top)])
            ax.draw_artist(trail)
            ax.draw_artist(head)

    return draw


def _profile_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    prepare_line(ax, frames, scale)
    x, start = read_profile(frames, 0)
    lines = [
        ax.plot(x, values, animated=True, **line_style(index), **dots(values))[0]
        for index, values in enumerate(start)
    ]

    def draw(pixels: NDArray[np.uint8], index: int) -> None:
        for line, values in zip(lines, read_profile(frames, index)[1], strict=True):
            line.set_ydata(values)
            ax.draw_artist(line)

    return draw


def _map_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    """A map goes straight into the canvas, as Matplotlib's resampling would dominate the time."""
    prepare_map(ax, frames)
    colours = species_colours(len(frames.species))

    def draw(pixels: NDArray[np.uint8], index: int) -> None:
        left, bottom, right, top = np.floor(np.add(ax.bbox.extents, 0.5)).astype(int)
        # One word per pixel, bottom row first, and just inside the axes' frame.
        screen = pixels.view(np.uint32)[::-1, :, 0]
        window = screen[bottom : top - 1, left + 1 : right]
        cells = paint(frames.read(index), scale, colours, window.shape).view(np.uint32)[..., 0]
        rows, columns = (
            (2 * np.arange(length) + 1) * count // (2 * length)
            for length, count in zip(window.shape, cells.shape, strict=True)
        )
        window[:] = cells.take(columns, axis=1).take(rows, axis=0)

    return draw
