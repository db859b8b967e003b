"""Charts as plain values for the templates: axes, SVG paths, and pictures within a byte budget.

Labels are HTML, so they stay readable on a phone.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from spatialri.numerics import Array
from spatialri.plotting.core.colours import BARRIER, FIELD, Scale, SignedScale, Style, line_style
from spatialri.plotting.runs.frames import spread
from spatialri.report.page import data_address

SIDE = 1000
"""A chart's drawing is this many units wide and high, whatever its shape on the page."""
_LETTERS_ALONG = 26  # of all the labels of an axis
_ROUNDING = 1e-9
_JPEG_QUALITIES = (88, 70)


@dataclass(frozen=True)
class ChartAxis:
    label: str
    low: float
    high: float
    logarithmic: bool = False
    whole: bool = False

    @classmethod
    def of_density(cls, label: str, scale: Scale) -> ChartAxis:
        if isinstance(scale, SignedScale):
            return cls(label, *scale.limits)
        if scale.logarithmic:
            return cls(f"{label} (log scale)", scale.bottom, 2 * scale.top, logarithmic=True)
        return cls(label, 0.0, 1.06 * scale.top)

    def share(self, values: ArrayLike) -> Array:
        """From 0 at the low end to 1 at the high one. Nothing lies below, and little above."""
        values, ends = np.maximum(values, self.low), np.array([self.low, self.high])
        if self.logarithmic:
            values, ends = np.log(values), np.log(ends)
        return np.asarray(np.minimum((values - ends[0]) / (ends[1] - ends[0]), 100))

    def at(self, shares: Array) -> Array:
        if self.logarithmic:
            low, high = np.log([self.low, self.high])
            return np.asarray(np.exp(low + shares * (high - low)))
        return self.low + shares * (self.high - self.low)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Each tick's place in per cent, and its label. Long labels get fewer ticks."""
        ends = np.log10([self.low, self.high]) if self.logarithmic else (self.low, self.high)
        for most in (5, 4, 3, 2):
            locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=self.whole or self.logarithmic)
            values = np.asarray(locator.tick_values(*ends))
            slack = _ROUNDING * (ends[1] - ends[0])
            values = values[(values >= ends[0] - slack) & (values <= ends[1] + slack)]
            values = 10.0**values if self.logarithmic else values
            labels = [f"{value + 0:.9g}".replace("-", "\N{MINUS SIGN}") for value in values]
            if sum(len(label) + 1 for label in labels) <= _LETTERS_ALONG:
                break
        return list(zip((100 * self.share(values)).round(2).tolist(), labels, strict=True))


@dataclass(frozen=True)
class Mark:
    """Something drawn. Its `attribute` has one of `values` for each frame, or just one for all."""

    kind: str
    """A class of charts.css."""
    values: Sequence[str]
    colour: str = ""
    dashes: str = ""
    attribute: str = "d"
    """d for a path, href for a picture, or fill for the whole chart."""


@dataclass(frozen=True)
class Chart:
    x: ChartAxis
    y: ChartAxis
    marks: Sequence[Mark]
    description: str
    shape: float = 0.62
    """Height over width."""


def styled(kind: str, values: Sequence[str], index: int, *, field: bool = False) -> Mark:
    """In the colour and dashes that this species, or further field, has in every figure."""
    return in_style(kind, values, line_style(index, FIELD if field else None))


def in_style(kind: str, values: Sequence[str], style: Style) -> Mark:
    dashes = () if style["linestyle"] == "-" else style["linestyle"][1]
    return Mark(kind, values, to_hex(style["color"]), " ".join(f"{2 * d:g}" for d in dashes))


def line(x: Array, y: Array) -> str:
    """A path through points given as shares of the axes, broken where one is undefined."""
    defined = np.isfinite(x + y)
    cuts = np.flatnonzero(np.diff(defined)) + 1
    pieces = zip(*(np.split(each, cuts) for each in (x, y, defined)), strict=True)
    return "".join(_piece(_units(x, y)) for x, y, kept in pieces if kept.any())


def dots(x: Array, y: Array) -> str:
    """Strokes of no length, which round ends turn into dots whatever the chart's shape."""
    inside = (x <= 1) & (y <= 1)
    places = dict.fromkeys(map(tuple, _units(x[inside], y[inside]).tolist()))
    return "".join(f"M{across} {down}h0" for across, down in places)


def _units(x: Array, y: Array) -> NDArray[np.intp]:
    return np.asarray(np.rint(SIDE * np.column_stack([x, 1 - y])), np.intp)


def _piece(points: NDArray[np.intp]) -> str:
    """In relative steps, which are short, with level stretches joined into one."""
    level = (points[:-2, 1] == points[1:-1, 1]) & (points[1:-1, 1] == points[2:, 1])
    level &= (points[:-2, 0] < points[1:-1, 0]) & (points[1:-1, 0] < points[2:, 0])
    steps = np.diff(np.delete(points, np.flatnonzero(level) + 1, axis=0), axis=0)
    moves = steps[steps.any(axis=1)].ravel().tolist() or [0, 0]
    return f"M{points[0, 0]} {points[0, 1]}l{' '.join(map(str, moves))}".replace(" -", "-")


def encoded(frames: Sequence[NDArray[np.uint8]], budget: int) -> tuple[list[str], bool]:
    """An address for each RGBA frame, which starts at the bottom, and whether detail is lost."""
    images = [Image.fromarray(np.ascontiguousarray(frame[::-1, :, :3])) for frame in frames]
    ways: list[dict[str, Any]] = [{"format": "png", "compress_level": 4}]
    ways += [{"format": "jpeg", "quality": q, "subsampling": 0} for q in _JPEG_QUALITIES]
    while True:
        for way in ways:
            trials = [len(_saved(images[index], way)) for index in spread(len(images), 5)]
            if np.median(trials) * len(images) > budget:
                continue
            files = [_saved(image, way) for image in images]
            if sum(map(len, files)) <= budget:
                lossy = way["format"] != "png" or images[0].width < frames[0].shape[1]
                return [data_address(file, f"image/{way['format']}") for file in files], lossy
        images = [image.reduce(2) for image in images]


def barrier_picture(cover: Array) -> str:
    """A picture to lay over a map: clear over habitat, and dark elsewhere."""
    image = Image.fromarray(np.rint(3 * (1 - cover[::-1])).astype(np.uint8))
    image.putpalette([round(255 * part) for part in BARRIER] * 4)
    way = {"format": "png", "bits": 2, "transparency": bytes([0, 85, 170, 255])}
    return data_address(_saved(image, way), "image/png")


def _saved(image: Image.Image, way: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    image.save(file, **way)
    return file.getvalue()
