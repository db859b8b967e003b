"""Movies of one run, or of several side by side, with a row of panels for each layer.

What stays the same is drawn once. Each frame restores that background, and draws only the data and
the clock over it (blitting).
"""

from __future__ import annotations

import base64
import math
import os
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from spatialri import markup
from spatialri.analysis.comparison import Comparison
from spatialri.errors import InputError, quote
from spatialri.plotting.analyses.comparison import sides_of
from spatialri.plotting.core.colours import (
    Scale,
    Style,
    centre_cells,
)
from spatialri.plotting.core.layout import Legend, Row, as_written, make_sheet, set_title, wrap
from spatialri.plotting.movie.encoder import check_movie_path, encode
from spatialri.plotting.runs.figures import (
    line_legend,
    lone_points,
    map_legend,
    map_size,
    prepare_line,
    prepare_map,
    prepare_series,
    read_profile,
)
from spatialri.plotting.runs.frames import Frames, Stage, is_number, shared_scale
from spatialri.plotting.runs.layers import Traits, layers_of
from spatialri.runs.measures import durations, evenly_spaced

MOST_BYTES = 20_000_000
_TYPES = {".mp4": "video/mp4", ".webm": "video/webm", ".gif": "image/gif"}
_DPI = 110
_LOWEST, _TALLEST = 2.2, 8.5  # inches: a panel, and all the layers together
_SAME_TIME = 1e-9  # relative
_STEPS_IF_UNEVEN = 240  # eight seconds at 30 a second
_SLOWEST, _FASTEST, _FASTEST_GIF = 0.01, 240, 50  # browsers slow a faster GIF right down
Panel = Callable[[NDArray[np.uint8], int], None]
"""Draws the frame of that index on the canvas's pixels. Making one draws its background."""

if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # Python 3.11 can extend only the class of its own system.


def animate(
    run: xr.Dataset | Sequence[xr.Dataset] | Comparison,
    path: str | os.PathLike[str] | None = None,
    *,
    fps: float | None = None,
    replicate: int = 0,
    stage: Stage = None,
    trait: Traits = None,
) -> Path:
    """Write a movie of a run, or of several side by side, on scales that stay fixed.

    Each saved frame is one frame of the movie. Uneven ones are held for their share of the time.

    Args:
        run: A result, a comparison, or a list of results with the same times and species.
        path: An .mp4, .webm or .gif file. By default a temporary MP4.
        fps: Frames a second, up to 240, or 50 for a GIF. By default from 2 to 30, so that the movie
            lasts about eight seconds.
        replicate: Which replicate to show, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait, or a list of them, to show alone. By default all are shown below the
            densities.

    Returns:
        The movie's path, which plays where it is the value of a notebook's cell.
    """
    if path is None:
        path = Path(tempfile.mkdtemp(dir=_scratch().name)) / "movie.mp4"
    path = check_movie_path(path)
    layers = _layers(run, replicate, stage, trait)
    shown = _frames_in_turn(layers[0][0])
    fastest = _FASTEST_GIF if path.suffix.lower() == ".gif" else _FASTEST
    if fps is None:
        fps = min(max(round(len(shown) / 8), 2), 30)
    elif not is_number(fps) or not _SLOWEST <= fps <= fastest:
        raise InputError(
            f"fps must be a number from {_SLOWEST} to {fastest} for a {path.suffix} file, "
            f"not {quote(fps)}."
        )
    render = lru_cache(maxsize=1)(_renderer(layers))
    encode(path, lambda step: render(shown[step]), len(shown), float(fps))
    return Movie(path)


class Movie(_Path):
    """A Path like any other, but that a notebook plays, and keeps a copy of."""

    def _repr_html_(self) -> str | None:
        kind = _TYPES.get(self.suffix.lower())
        if kind is None or not self.is_file():  # Its parent, for one, is of this class too.
            return None
        if (size := self.stat().st_size) > MOST_BYTES:
            return markup.paragraph(
                f"The movie is in {self.absolute()}. At {size / 1e6:.1f} MB it is too large to "
                f"keep in a notebook, where the limit is {MOST_BYTES / 1e6:g} MB. For a smaller "
                "one, write MP4, or take fewer frames: run.thin(time=4)."
            )
        source = f"data:{kind};base64,{base64.b64encode(self.read_bytes()).decode()}"
        shared = f'src="{source}" style="max-width: 100%"'
        if kind == "image/gif":
            return f'<img alt="A movie of the run" {shared}>'
        return f"<video controls autoplay loop muted playsinline {shared}></video>"


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """For movies without a name. It lasts until Python exits."""
    return tempfile.TemporaryDirectory(prefix="spatialri-", ignore_cleanup_errors=True)


def _layers(
    run: xr.Dataset | Sequence[xr.Dataset] | Comparison, replicate: int, stage: Stage, trait: Traits
) -> list[list[Frames]]:
    """Each layer that is shown, of each run."""
    if isinstance(run, Comparison):
        run = [each.assign_attrs(title=title) for title, each in sides_of(run).items()]
    datasets: Any = run if isinstance(run, list | tuple) else [run]
    if not datasets:
        raise InputError("A movie needs at least one run.")
    counts = [Frames(each).replicates for each in datasets]
    # A run without replicates, such as a deterministic limit, can stand beside any replicate.
    pairs = zip(datasets, counts, strict=True)
    chosen = [(each, 0 if count == 1 < max(counts) else replicate) for each, count in pairs]
    runs = [layers_of(each, number, stage, trait) for each, number in chosen]
    _require_alike([layers[0] for layers in runs])
    shared = [name for name in runs[0][0].traits if all(name in own[0].traits for own in runs)]
    if trait is None and shared:
        for layers, (each, number) in zip(runs, chosen, strict=True):
            layers += layers_of(each, number, None, shared)
    return [list(layer) for layer in zip(*runs, strict=True)]


def _require_alike(runs: list[Frames]) -> None:
    first = runs[0]
    for other in runs[1:]:
        as_many = other.times.shape == first.times.shape
        if not (as_many and np.allclose(other.times, first.times, rtol=_SAME_TIME, atol=0)):
            spans = (
                f"{len(each.times)} frames from {each.times[0]:g} to {each.times[-1]:g}"
                for each in (first, other)
            )
            raise InputError(f"Runs side by side need the same times, not {' and '.join(spans)}.")
        if other.species != first.species:
            raise InputError(
                "Runs side by side need the same species in the same order, "
                f"not {quote(first.species)} and {quote(other.species)}."
            )


def _frames_in_turn(frames: Frames) -> list[int]:
    """Uneven frames are each held for their share of the time, but all are shown."""
    if evenly_spaced(frames.times, frames.generations):
        return list(range(len(frames.times)))
    lasting = np.abs(durations(frames.times))
    repeats = np.round(_STEPS_IF_UNEVEN * lasting / lasting.sum()).clip(1).astype(int)
    return [index for index, count in enumerate(repeats) for _ in range(count)]


def _renderer(layers: list[list[Frames]]) -> Callable[[int], NDArray[np.uint8]]:
    """Draw the static parts once. The function returned reuses one buffer for all its frames."""
    runs = layers[0]
    first, alone = runs[0], len(runs) == 1
    across = len(runs) if len(runs) <= 3 else math.ceil(math.sqrt(len(runs)))
    width, height = np.max([_panel_size(each, alone) for each in runs], axis=0)
    scales, grids = (
        [shared_scale(each) for each in layers],
        [_grid(each, across) for each in layers],
    )
    # Panels that share a run's width are lower, and several layers should still fit a screen.
    heights = np.array([lines * height * across / columns for _, columns, lines in grids])
    if len(layers) > 1:
        lowest = [lines * _LOWEST for *_, lines in grids]
        heights = np.maximum(heights * min(1, _TALLEST / heights.sum()), lowest)
    rows = [
        Row(tall, _legend(each, scale), columns, lines)
        for each, scale, tall, (_, columns, lines) in zip(
            layers, scales, heights, grids, strict=True
        )
    ]
    title = first.of_stage(first.title) if alone else ""
    figure, all_axes, clock = make_sheet(title, "clock", rows, across * width, _DPI)
    canvas: Any = figure.canvas  # Agg's methods carry no annotations

    panels = []
    for (pictures, columns, _), scale, axes in zip(grids, scales, all_axes, strict=True):
        for frames, ax in zip(pictures, axes, strict=False):
            make_panel = (_history_panel, _profile_panel, _map_panel)[len(frames.axes)]
            panels.append(make_panel(ax, frames, scale))
            names = [
                frames.of_stage(frames.title) * (not alone),
                frames.subject * (len(frames.axes) == 2),
            ]
            if words := ": ".join(filter(None, names)):
                set_title(ax, wrap(words, width * across / columns - 0.8, 11))
        for unused in axes[len(pictures) :]:
            unused.set_axis_off()
    clock.set(animated=True, **as_written(first.clock(0)))
    # yuv420p needs even sides; the quarter pixel survives rounding down.
    figure.set_size_inches((2 * np.ceil(figure.get_size_inches() * _DPI / 2) + 0.25) / _DPI)
    figure.draw_without_rendering()  # around a map of fixed shape, one layout is not enough
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def render(index: int) -> NDArray[np.uint8]:
        canvas.restore_region(background)
        pixels = np.asarray(canvas.buffer_rgba())
        for panel in panels:
            panel(pixels, index)
        clock.set_text(first.clock(index, steady=True))
        figure.draw_artist(clock)
        return pixels

    return render


def _grid(runs: list[Frames], across: int) -> tuple[list[Frames], int, int]:
    """The panels of one layer, run by run, and their columns and lines."""
    each = [run.pictures if len(run.axes) == 2 else [run] for run in runs]
    pictures = [picture for own in each for picture in own]
    columns = max(across, len(pictures) if len(pictures) <= 3 else math.ceil(len(pictures) ** 0.5))
    return pictures, columns, math.ceil(len(pictures) / columns)


def _panel_size(frames: Frames, alone: bool) -> tuple[float, float]:
    """In inches, with room for the labels."""
    if len(frames.axes) < 2:
        return (6.6, 4.0) if alone else (4.8, 4.0)
    room = np.array((8, 4.8) if alone else (5, 4.2))
    # A detailed map gets up to a pixel a cell, in a movie that still fits a screen.
    zoom = frames.run.sizes["x"] / _DPI / map_size(frames, *room)[0]
    width, height = map_size(frames, *room * np.clip(zoom, 1, 1.7 if alone else 1.5))
    return max(width + 0.9, 2.6), height + (0.7 if alone else 1)


def _legend(runs: list[Frames], scale: Scale) -> Legend:
    """That of a map and that of a line, each from a run with hybrids or barriers, if any."""
    runs = sorted(runs, key=lambda each: (each.hybrids, each.has_barriers))
    maps = [each for each in runs if len(each.axes) == 2]
    lines = [each for each in runs if len(each.axes) < 2]
    legend = map_legend(maps[-1], scale) if maps else []
    return legend + line_legend(lines[-1]) if lines else legend


def _history_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    """A well-mixed run: its values traced out over time, each with a dot at the present."""
    scale.apply(ax)
    prepare_series(ax, frames, frames.quantity)
    history = np.transpose([frames.read(index) for index in range(len(frames.times))])
    trails = [ax.plot([], [], animated=True, **style)[0] for style, _ in frames.lines]
    dot: Style = {"animated": True, "clip_on": False, "in_layout": False}
    heads = [ax.plot([], [], "o", color=trail.get_color(), **dot)[0] for trail in trails]

    def draw(pixels: NDArray[np.uint8], index: int) -> None:
        for trail, head, values in zip(trails, heads, history, strict=True):
            trail.set_data(frames.times[: index + 1], values[: index + 1])
            head.set_data([frames.times[index]], [np.clip(values[index], scale.bottom, scale.top)])
            ax.draw_artist(trail)
            ax.draw_artist(head)

    return draw


def _profile_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    prepare_line(ax, frames, scale)
    lines = [ax.plot([], [], animated=True, **style)[0] for style, _ in frames.lines]

    def draw(pixels: NDArray[np.uint8], index: int) -> None:
        x, rows = read_profile(frames, index)
        for line, values in zip(lines, rows, strict=True):
            line.set(data=(x, values), **{"marker": ""} | lone_points(values))
            ax.draw_artist(line)

    return draw


def _map_panel(ax: Axes, frames: Frames, scale: Scale) -> Panel:
    """A map goes straight into the canvas, as Matplotlib's resampling would dominate the time."""
    prepare_map(ax, frames)

    def draw(pixels: NDArray[np.uint8], index: int) -> None:
        left, bottom, right, top = np.floor(np.add(ax.bbox.extents, 0.5)).astype(int)
        # One word per pixel, bottom row first, and just inside the axes' frame.
        screen = pixels.view(np.uint32)[::-1, :, 0]
        window = screen[bottom : top - 1, left + 1 : right]
        cells = frames.paint(index, scale, window.shape).view(np.uint32)[..., 0]
        rows, columns = map(centre_cells, cells.shape, window.shape)
        window[:] = cells.take(columns, axis=1).take(rows, axis=0)

    return draw
