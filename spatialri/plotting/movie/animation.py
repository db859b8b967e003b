"""Movies of one run, or of several side by side."""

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
    line_style,
    paint,
    species_colour,
    species_colours,
)
from spatialri.plotting.core.layout import (
    Key,
    Row,
    as_written,
    make_sheet,
    map_key,
    set_title,
    wrap,
)
from spatialri.plotting.movie.encoder import check_movie_path, encode
from spatialri.plotting.runs.figures import (
    dots,
    line_key,
    map_size,
    prepare_line,
    prepare_map,
    prepare_series,
    read_profile,
)
from spatialri.plotting.runs.frames import Frames, is_number, shared_scale
from spatialri.runs.measures import durations, evenly_spaced

# MERGED
# The panel of a movie for each kind of run.
#
# Making a panel draws what stays the same. Calling it draws one frame on the canvas's pixels.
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


# MERGED
# The path of a movie, which plays where it is the value of a notebook's cell.
if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # Python 3.11 can extend only the class of its own system.

MOST_BYTES = 20_000_000
_TYPES = {".mp4": "video/mp4", ".webm": "video/webm", ".gif": "image/gif"}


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


def scratch_movie() -> Path:
    """A new name for a movie that lasts until Python exits."""
    return Path(tempfile.mkdtemp(dir=_scratch().name)) / "movie.mp4"


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="spatialri-", ignore_cleanup_errors=True)


_DPI = 110
_STEPS_IF_UNEVEN = 240  # eight seconds at 30 a second
_SLOWEST, _FASTEST, _FASTEST_GIF = 0.01, 240, 50  # browsers slow a faster GIF right down


def animate(
    run: xr.Dataset | Sequence[xr.Dataset] | Comparison,
    path: str | os.PathLike[str] | None = None,
    *,
    fps: float | None = None,
    replicate: int = 0,
) -> Path:
    """Write a run as MP4, WebM or GIF, by the extension of `path`, and return the path.

    That plays as the value of a notebook's cell. Without a `path` the movie is a temporary MP4.

    Each saved frame is one frame of the movie, or if they are uneven is held for its share of the
    time. The scales are fixed throughout. The runs of a comparison, or any with the same times and
    species, are drawn side by side on shared scales.
    By default the movie lasts about eight seconds, at 2 to 30 frames a second.
    """
    path = scratch_movie() if path is None else check_movie_path(path)
    runs = _aligned(_datasets(run), replicate)
    shown = _frames_in_turn(runs[0])
    count = len(shown)
    fastest = _FASTEST_GIF if path.suffix.lower() == ".gif" else _FASTEST
    if fps is None:
        fps = min(max(round(count / 8), 2), 30)
    elif not is_number(fps) or not _SLOWEST <= fps <= fastest:
        raise InputError(
            f"fps must be a number from {_SLOWEST} to {fastest} for a {path.suffix} file, "
            f"not {quote(fps)}."
        )
    render = lru_cache(maxsize=1)(_renderer(runs))
    encode(path, lambda step: render(shown[step]), count, float(fps))
    return Movie(path)


def _frames_in_turn(frames: Frames) -> list[int]:
    """Uneven frames are each held for their share of the time, but all are shown."""
    if evenly_spaced(frames.times, frames.generations):
        return list(range(len(frames.times)))
    lasting = np.abs(durations(frames.times))
    repeats = np.round(_STEPS_IF_UNEVEN * lasting / lasting.sum()).clip(1).astype(int)
    return [index for index, count in enumerate(repeats) for _ in range(count)]


def _datasets(run: Any) -> list[xr.Dataset]:
    if isinstance(run, Comparison):
        return [each.assign_attrs(title=title) for title, each in sides_of(run).items()]
    return list(run) if isinstance(run, list | tuple) else [run]


def _aligned(datasets: list[xr.Dataset], replicate: int) -> list[Frames]:
    if not datasets:
        raise InputError("A movie needs at least one run.")
    runs = [Frames(each) for each in datasets]
    # A run without replicates, such as a deterministic limit, can stand beside any replicate.
    most = max(each.replicates for each in runs)
    runs = [
        each if each.replicates == 1 < most else Frames(dataset, replicate)
        for each, dataset in zip(runs, datasets, strict=True)
    ]
    first = runs[0]
    for other in runs[1:]:
        if other.times.shape != first.times.shape or not np.allclose(
            other.times, first.times, rtol=1e-9, atol=0
        ):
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
    return runs


def _renderer(runs: list[Frames]) -> Callable[[int], NDArray[np.uint8]]:
    """Draw the static parts once. The function returned reuses one buffer for all its frames."""
    first, alone = runs[0], len(runs) == 1
    scale = shared_scale(runs)
    columns = len(runs) if len(runs) <= 3 else math.ceil(math.sqrt(len(runs)))
    lines = math.ceil(len(runs) / columns)
    width, height = np.max([_panel_size(each, alone) for each in runs], axis=0)
    row = Row(lines * height, _key(runs, scale), columns, lines)
    sheet = make_sheet(first.title if alone else "", "clock", [row], columns * width, _DPI)
    figure, (axes,), clock = sheet.figure, sheet.axes, sheet.note
    canvas: Any = figure.canvas  # Agg's methods carry no annotations

    panels = []
    for frames, ax in zip(runs, axes, strict=False):
        panels.append(make_panel(ax, frames, scale))
        if not alone:
            set_title(ax, wrap(frames.title, width - 0.8, 11))
    for unused in axes[len(runs) :]:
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


def _panel_size(frames: Frames, alone: bool) -> tuple[float, float]:
    """In inches, with room for the labels."""
    if len(frames.axes) < 2:
        return (6.6, 4.0) if alone else (4.8, 4.0)
    room = np.array((8, 4.8) if alone else (5, 4.2))
    # A detailed map gets up to a pixel a cell, in a movie that still fits a screen.
    zoom = frames.run.sizes["x"] / _DPI / map_size(frames, *room)[0]
    width, height = map_size(frames, *room * np.clip(zoom, 1, 1.7 if alone else 1.5))
    return max(width + 0.9, 2.6), height + (0.7 if alone else 1)


def _key(runs: list[Frames], scale: Scale) -> Key:
    maps = [each for each in runs if len(each.axes) == 2]
    others = [each for each in runs if len(each.axes) < 2]
    key: Key = []
    if maps:
        key += map_key(runs[0].species, scale, any(each.has_barriers for each in maps))
    if others:
        key += line_key(max(others, key=lambda each: each.has_barriers))
    return key
