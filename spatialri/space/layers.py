"""Layers that are made: generated landscapes, and formulas in t that switch between dated maps.

A generated map serves as a habitat or as a layer, on whatever cells it is given.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.parameters import Entry, as_list, as_number, as_whole
from spatialri.numerics import Array
from spatialri.space.landscape import PART, Landscape

MAX_STONES = 10_000
MAX_DATES = 120
_NUDGE = 1e-6  # Of a cell: an outline through cell centres takes them on one side only.


@dataclass(frozen=True, kw_only=True)
class GeneratedMap:
    """As a layer it runs from `low` outside the shape to `high` inside."""

    kind: ClassVar[str]
    low: float = 0.0
    high: float = 1.0

    def share(self, landscape: Landscape) -> Entry:
        """From 0 to 1. It is a formula where it can be, so that a finer grid draws it afresh."""
        raise NotImplementedError

    def as_habitat(self, landscape: Landscape) -> Entry:
        if (self.low, self.high) != (0, 1):
            raise InputError("low and high are the values of a layer. A habitat has neither.")
        return self.share(landscape)

    def as_layer(self, landscape: Landscape) -> Entry:
        low, high = (as_number(key, vars(self)[key], low=-math.inf) for key in ("low", "high"))
        share = self.share(landscape)
        if isinstance(share, str):
            return f"{low!r}*(1 - ({share})) + {high!r}*({share})"
        return low * (1 - share) + high * share


@dataclass(frozen=True)
class Gradient(GeneratedMap):
    """A layer that rises linearly from one edge to the far one.

    Args:
        low, high: Its values at those edges.
        angle: The direction of the rise, in degrees anticlockwise from x: 0 is east, 90 north.
    """

    kind = "gradient"
    low: float = 0.0
    high: float = 1.0
    angle: float = 0.0

    def as_habitat(self, landscape: Landscape) -> Entry:
        raise InputError(
            "A gradient has no outline. Make it a layer, and cut the habitat from that by a "
            'formula, such as habitat = "warmth > 0.3".'
        )

    def share(self, landscape: Landscape) -> Entry:
        angle = math.radians(as_number("angle", self.angle, low=-360, high=360))
        slopes = [round(f(angle), 15) for f in (math.cos, math.sin)[: landscape.dimensions]]
        span = sum(abs(slope) * size for slope, size in zip(slopes, landscape.extent, strict=True))
        if not span:
            raise InputError(f"A line has no y, so a gradient cannot have angle = {self.angle}.")
        rises = (f"{s / span!r}*{_from_middle(landscape, axis)}" for axis, s in enumerate(slopes))
        return " + ".join(["0.5", *rises])


@dataclass(frozen=True)
class Corridor(GeneratedMap):
    """Two patches at the ends of x, joined through the middle by a corridor.

    Args:
        width, length: Of the corridor, as true lengths. By default a fifth of y and a third of x.
            With a width of 0, or on a line, the patches are not joined.
        low, high: As a layer, its values outside and inside.
    """

    kind = "corridor"
    width: float | None = None
    length: float | None = None

    def share(self, landscape: Landscape) -> Entry:
        gap = _length("length", self.length, landscape, 0, 1 / 3)
        patches = f"not {_within(landscape, 0, gap)}"
        if landscape.dimensions == 1:
            if self.width is not None:
                raise InputError("A corridor's width needs a rectangle, and this is a line.")
            return patches
        width = _length("width", self.width, landscape, 1, 1 / 5)
        return f"({patches}) or {_within(landscape, 1, width)}"


@dataclass(frozen=True)
class SteppingStones(GeneratedMap):
    """Two patches at the ends of x, and between them discs with equal gaps.

    Args:
        count: The number of discs.
        radius: A true length. By default the discs are as wide as the gaps, if y has room.
        length: From patch to patch. By default two thirds of x.
        low, high: As a layer, its values outside and inside.
    """

    kind = "stepping_stones"
    count: int = 3
    radius: float | None = None
    length: float | None = None

    def share(self, landscape: Landscape) -> Entry:
        count = as_whole("count", self.count, high=MAX_STONES)
        length = _length("length", self.length, landscape, 0, 2 / 3)
        patches = f"not {_within(landscape, 0, length)}"
        if not count:
            return patches
        radius = min(length / (4 * count + 2), min(landscape.extent) / 2)
        if self.radius is not None:
            radius = as_number("radius", self.radius, positive=True)
        cell = max(_cell(landscape, axis) for axis in range(landscape.dimensions))
        gap = (length - 2 * radius * count) / (count + 1)
        if min(gap, radius) < cell * (1 - _NUDGE):
            raise InputError(
                f"{count} stones of radius {radius:g} in a length of {length:g} leave gaps of "
                f"{gap:g}, and both radius and gaps must be at least a cell ({cell:g}). Use fewer "
                "stones, another radius or more cells."
            )
        step = gap + 2 * radius
        along = f"({_from_middle(landscape, 0)} + {_NUDGE * cell + step * (count - 1) / 2!r})"
        to_stone = f"({step / math.pi!r}*atan(tan({math.pi / step!r}*{along})))^2"
        if landscape.dimensions == 2:
            to_stone += f" + {_from_middle(landscape, 1)}^2"
        return f"({patches}) or {to_stone} < {radius**2!r}"


@dataclass(frozen=True)
class Fractal(GeneratedMap):
    """The highest part of a periodic fractional Brownian surface, made by spectral synthesis.

    Args:
        cover: The share of the area that is inside. Without it, a layer holds each cell's rank.
        clumping: The Hurst exponent, from 0 (ragged) to 1 (smooth).
        seed: Chooses the surface. More cells add detail to the same one.
        low, high: As a layer, its values outside and inside, or at the lowest and highest rank.
    """

    kind = "fractal"
    cover: float | None = None
    clumping: float = 0.5
    seed: int = 1

    def as_habitat(self, landscape: Landscape) -> Entry:
        if self.cover is None:
            raise InputError("A fractal habitat needs its cover, such as cover = 0.4.")
        return super().as_habitat(landscape)

    def share(self, landscape: Landscape) -> Entry:
        cover = None if self.cover is None else as_number("cover", self.cover, high=1.0)
        order = np.argsort(self.surface(landscape), axis=None, kind="stable")
        areas = np.broadcast_to(landscape.relative_areas, landscape.plane).ravel()[order]
        ranks = np.empty(order.size)
        ranks[order] = (np.cumsum(areas) - areas / 2) / areas.sum()
        share = ranks if cover is None else ranks > 1 - cover
        return share.astype(float).reshape(landscape.shape)

    def surface(self, landscape: Landscape) -> Array:
        """The wave k has a normal amplitude of scale |k|^-(H + d/2)."""
        hurst = as_number("clumping", self.clumping, high=1.0)
        seed = as_whole("seed", self.seed, high=2**63 - 1)
        rows, columns = landscape.plane
        width, height = (*landscape.extent, 1.0)[:2]
        across, along = np.arange(columns // 2 + 1), np.fft.fftfreq(rows, 1 / rows).round()
        waves = np.empty((rows, len(across)), complex)
        for row, wave in enumerate(along.astype(int)):
            # A stream per row, so that a wave has the same amplitude on every grid.
            generator = np.random.default_rng([seed, abs(wave), int(wave < 0)])
            waves[row] = generator.standard_normal(2 * len(across)).view(complex)
        waves[:, 0] *= math.sqrt(2)  # These have no mirror image to double their variance.
        number = np.hypot(across, along[:, None] * width / height)
        number[0, 0] = np.inf
        waves *= number ** -(hurst + landscape.dimensions / 2)
        waves *= np.exp(1j * np.pi * (across / columns + along[:, None] / rows))  # To cell centres.
        return np.asarray(np.fft.irfft2(waves, landscape.plane), float)


GENERATED = {kind.kind: kind for kind in (Gradient, Corridor, SteppingStones, Fractal)}


def _cell(landscape: Landscape, axis: int) -> float:
    return landscape.extent[axis] / landscape.cells[axis]


def _from_middle(landscape: Landscape, axis: int) -> str:
    """The formula for the true distance from the middle, along an axis."""
    middle = landscape.origin[axis] + landscape.size[axis] / 2
    scale = landscape.extent[axis] / landscape.size[axis]
    return f"({scale!r}*({'xy'[axis]} - {middle!r}))"


def _within(landscape: Landscape, axis: int, length: float) -> str:
    nudged = f"{_from_middle(landscape, axis)} + {_NUDGE * _cell(landscape, axis)!r}"
    return f"(abs({nudged}) < {length / 2!r})"


def _length(name: str, given: float | None, landscape: Landscape, axis: int, share: float) -> float:
    whole, cell = landscape.extent[axis], _cell(landscape, axis)
    length = whole * share if given is None else as_number(name, given, high=whole)
    if 0 < length < cell * (1 - _NUDGE):
        raise InputError(f"{name} = {length:g} is less than a cell ({cell:g}). Use more cells.")
    return length


def dated(name: str, maps: Sequence[Entry], dates: Any, between: str) -> dict[str, Entry]:
    """The layer as a formula in t, and the parts that it reads. The first and last maps hold on.

    Solvers land on each time, as they do wherever a comparison in t flips.
    """
    times = [as_number("times", time, low=-math.inf) for time in as_list(dates)]
    if len(maps) > MAX_DATES:
        raise InputError(f"There are {len(maps):,} maps over time, and the limit is {MAX_DATES}.")
    if not times or len(times) != len(maps) or any(a >= b for a, b in pairwise(times)):
        raise InputError(
            f"times = {quote(times)} must rise, and have one entry for each of the {len(maps)} "
            "maps."
        )
    between = choose("way between times", between, ("step", "linear"))
    labels = [f"{name}{PART}{number}" for number in range(1, len(maps) + 1)]
    layers: dict[str, Entry] = dict(zip(labels, maps, strict=True))
    spans, switches = labels, times[1:]
    if between == "linear":
        blends = (
            f"({old}*({end!r} - t) + {new}*(t - {start!r}))/{end - start!r}"
            for (old, new), (start, end) in zip(pairwise(labels), pairwise(times), strict=True)
        )
        spans, switches = [labels[0], *blends, labels[-1]], times

    def choice(first: int, last: int) -> str:
        """Halving keeps each formula short, and their nesting shallow."""
        if first == last:
            return spans[first]
        middle, label = (first + last) // 2, f"{name}{PART}{first}_{last}"
        before, after = choice(first, middle), choice(middle + 1, last)
        layers[label] = f"where(t < {switches[middle]!r}, {before}, {after})"
        return label

    layers[name] = choice(0, len(spans) - 1)
    return layers
