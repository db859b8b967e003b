"""Colours, line styles and density scales, and from the densities of a frame to pixels.

A species has the same colour and dashes in every figure, chosen by its place in the run.
"""

from __future__ import annotations

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from spatialri.errors import InputError, quote
from spatialri.numerics import Array

Colour = tuple[float, float, float]
Style = dict[str, Any]
"""Keywords for a Matplotlib artist."""

# Okabe and Ito's colours, then three of Paul Tol's; both sets are made for colour blindness.
_SPECIES = (
    *("#E69F00", "#0072B2", "#CC79A7", "#009E73", "#D55E00"),
    *("#56B4E9", "#F0E442", "#AA4499", "#999933", "#CC6677"),
)
_DASHES = ((), (4, 1.8), (1, 1.4), (5, 1.4, 1, 1.4), (8, 2), (4, 1.3, 1, 1.3, 1, 1.3))

# Without red-green vision every pale grey is some thin mix of orange and blue, so a barrier has
# to be darker than any mix.
BARRIER = to_rgb("#303236")
# For the same reason hybrids are darker than any mix, and yellower than a barrier.
HYBRID = to_rgb("#8B0000")
_HYBRID_WEIGHT = 3  # in a hue, since they are seldom over half of a cell and often far fewer
FIELD = to_rgb("#7A5CC0")
NEUTRAL = to_rgb("#4D4D4D")
# Viridis, without the ends that come near to a barrier and to white.
_TRAIT = colormaps["viridis"](np.linspace(0.12, 0.96, 256))[:, :3].astype(np.float32)

# Peaks beyond these set no scale: Matplotlib's tick locators overflow near the end of the floats.
_NEGLIGIBLE, _LARGEST = 1e-200, 1e200
_RUNAWAY = 100  # times the usual peak, beyond which a scale turns logarithmic
_CONSTANT = 1e-9  # A trait that varies by less, relative to its size or to 1, shows only rounding.
_TINY = np.finfo(float).tiny
_STRIP = 16_384  # cells painted at once: few enough for the temporaries to stay in the cache


def species_colour(index: int) -> Colour:
    """Orange, blue and eight more; after those, hues a golden angle apart."""
    if index < len(_SPECIES):
        return to_rgb(_SPECIES[index])
    return colorsys.hls_to_rgb(index * 0.381966 % 1, 0.45 + 0.1 * (index % 3), 0.6)


def species_colours(count: int) -> list[Colour]:
    return [species_colour(index) for index in range(count)]


def line_style(index: int, colour: Colour | str | None = None) -> Style:
    """Keywords for a species' line: the first is solid, the second dashed, and so on."""
    dashes = _DASHES[index % len(_DASHES)]
    return {
        "color": colour or species_colour(index),
        "linestyle": (0, dashes) if dashes else "-",
        "linewidth": 1.8,
    }


def species_style(index: int) -> Style:
    """How every figure draws a species' line, for use in figures of your own.

    Args:
        index: The species' place in the model, from 0.

    Returns:
        Keywords for `ax.plot`: its colour, dashes and width.
    """
    if not isinstance(index, int | np.integer) or index < 0:
        raise InputError(f"A species' index is a whole number from 0, not {quote(index)}.")
    return line_style(int(index))


def genotype_styles() -> list[Style]:
    """The pure genotypes keep the lines of their species."""
    return [line_style(0), line_style(3, HYBRID), line_style(1)]


def shade(colour: Colour, lightness: float) -> Colour:
    """The colour moved towards white (`lightness` up to 1) or black (down to -1)."""
    target = float(lightness > 0)
    red, green, blue = (part + abs(lightness) * (target - part) for part in colour)
    return red, green, blue


def blend(
    shares: NDArray[np.floating], level: NDArray[np.floating], colours: list[Colour]
) -> NDArray[np.float32]:
    """Red, green and blue, on the first axis, for cells with these `shares` of each colour.

    A `level` of 0 is white and 1 is full strength.
    """
    level = level.astype(np.float32)
    # Slightly concave, so that a crowded start does not leave the rest of a run washed out.
    strength = level * (1.6 - 0.6 * level)
    inks = 1 - np.array(colours, np.float32)
    # einsum, unlike a matrix product, starts no BLAS threads to compete with the encoder.
    ink: NDArray[np.float32] = np.einsum("sc,s...->c...", inks, shares.astype(np.float32))
    ink *= strength
    return np.subtract(1, ink, out=ink)


def hue_of(numbers: Sequence[float], colours: list[Colour]) -> Colour:
    """That of a full cell with these numbers of each colour."""
    red, green, blue = Scale(1).colour(np.array(numbers, float)[:, None], colours)[:, 0].tolist()
    return red, green, blue


def ramp_colours(colour: Colour | None, steps: int) -> NDArray[np.float32]:
    """(step, RGB), from white to the colour at full strength. None gives those of a trait."""
    levels = np.linspace(0, 1, steps)[np.newaxis]
    rgb = Scale(1).colour(levels, [colour]) if colour else SignedScale(1).colour(levels, [])
    return rgb.T.clip(0, 1)


@dataclass(frozen=True)
class Scale:
    """A range of densities: linear from 0 to `top`, or logarithmic from a positive `bottom`."""

    top: float
    bottom: float = 0.0

    @classmethod
    def covering(cls, *histories: Array) -> Scale:
        """One scale for several histories, each of values with time as their first axis.

        It is logarithmic only where runaway growth would flatten both the start and most of
        a run. A decline stays linear, so that extinction looks like extinction.
        """
        peaks = [np.fmax.reduce(each, axis=tuple(range(1, each.ndim))) for each in histories]
        peaks = [np.minimum(each[each > _NEGLIGIBLE], _LARGEST) for each in peaks]
        peaks = [each for each in peaks if each.size]
        if not peaks:
            return cls(1.0)
        top = float(max(each.max() for each in peaks))
        usual = max(max(each[0], np.sort(each)[(each.size - 1) // 2]) for each in peaks)
        if top <= _RUNAWAY * usual:
            return cls(top)
        start = min(each[0] for each in peaks)
        return cls(top, float(10 ** (np.floor(np.log10(start)) - 1)))

    @property
    def logarithmic(self) -> bool:
        return self.bottom > 0

    @property
    def ends(self) -> tuple[str, str]:
        """As a legend writes them."""
        return f"{self.bottom:.3g}", f"{float(f'{self.top:.3g}'):g}"

    def level(self, values: Array) -> Array:
        """Where the values lie on the scale, from 0 to 1."""
        inside: Array = np.clip(values, self.bottom, self.top)
        if self.logarithmic:
            low, high = np.log([self.bottom, self.top])
            inside = (np.log(inside) - low) / (high - low)
        else:
            inside *= 1 / self.top
        return inside

    def colour(self, values: Array, colours: list[Colour]) -> NDArray[np.float32]:
        """Red, green and blue in place of the first axis, which has a density for each colour."""
        total = values.sum(axis=0)
        shares = values / np.maximum(total, _TINY)
        if HYBRID in colours:
            shares[colours.index(HYBRID)] *= _HYBRID_WEIGHT
            shares /= np.maximum(shares.sum(axis=0), _TINY)
        return blend(shares, self.level(total), colours)

    def apply(self, ax: Axes) -> None:
        """Fix the vertical axis, with room for lines that run along either end."""
        if self.logarithmic:
            ax.set_ylim(self.bottom, 2 * self.top)
            ax.set_yscale("log")
        else:
            ax.set_ylim(-0.02 * self.top, 1.05 * self.top)


class SignedScale(Scale):
    """A linear range of values of either sign, for which zero means nothing special."""

    @classmethod
    def covering(cls, *histories: Array) -> SignedScale:
        """Between round numbers."""
        values = np.concatenate([each[np.abs(each) < _LARGEST] for each in histories])
        low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
        rounding = _CONSTANT * max(1, abs(high))
        margin = -rounding / 2 if high - low > 2 * rounding else max(0.5, abs(high) / 100)
        ticks = MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(low - margin, high + margin)
        return cls(float(ticks[-1]), float(ticks[0]))

    @property
    def logarithmic(self) -> bool:
        return False

    @property
    def ends(self) -> tuple[str, str]:
        low, high = (f"{end + 0:.11g}" for end in (self.bottom, self.top))
        return low.replace("-", "\N{MINUS SIGN}"), high.replace("-", "\N{MINUS SIGN}")

    def level(self, values: Array) -> Array:
        return np.asarray(np.clip((values - self.bottom) / (self.top - self.bottom), 0, 1))

    def colour(self, values: Array, colours: list[Colour]) -> NDArray[np.float32]:
        """Of one species' trait, and white where that is NaN."""
        steps = np.rint(np.nan_to_num(self.level(values[0])) * (len(_TRAIT) - 1)).astype(np.intp)
        return np.where(np.isnan(values[0]), np.float32(1), _TRAIT.T[:, steps])

    @property
    def limits(self) -> tuple[float, float]:
        """Of an axis, with room for lines that run along either end."""
        room = 0.03 * (self.top - self.bottom)
        return self.bottom - room, self.top + room

    def apply(self, ax: Axes) -> None:
        ax.set_ylim(self.limits)
        ax.ticklabel_format(axis="y", useOffset=False)


def paint(
    frame: Array, cover: Array | None, scale: Scale, colours: list[Colour]
) -> NDArray[np.uint8]:
    """RGBA for each block of cells, from what `coarsen` gives."""
    pixels = np.full((*frame.shape[1:], 4), 255, np.uint8)
    step = max(1, _STRIP * len(pixels) // frame[0].size)
    for start in range(0, len(pixels), step):
        strip = slice(start, start + step)
        for place, channel in enumerate(scale.colour(frame[:, strip], colours)):
            if cover is not None:
                channel += (1 - cover[strip]) * (BARRIER[place] - channel)
            pixels[strip, ..., place] = channel * 255 + 0.5
    return pixels


def coarsen(frame: Array, enough: Sequence[int]) -> tuple[Array, Array | None]:
    """Average over blocks along each axis that has at least twice `enough` cells.

    Skipping cells instead would lose small colonies and thin barriers. Gives the mean over the
    habitat of each block (0 if it has none), and its share of habitat (None if all is habitat).
    """
    missing = np.isnan(frame)
    cover: Array | None = None
    if missing.any():
        frame = np.where(missing, 0, frame)
        cover = np.where(missing[:1], 0.0, 1.0)
    averaged = False
    for axis, count in reversed(list(enumerate(enough, 1))):
        if frame.shape[axis] >= 2 * count:
            averaged = True
            frame = _block_means(frame, axis, count)
            cover = None if cover is None else _block_means(cover, axis, count)
    if cover is None:
        return frame, None
    return frame / np.maximum(cover, _TINY) if averaged else frame, cover[0]


def _block_means(values: Array, axis: int, count: int) -> Array:
    edges = np.linspace(0, values.shape[axis], count + 1).round().astype(np.intp)
    widths = np.diff(edges).reshape(-1, *[1] * (values.ndim - axis - 1))
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=axis) / widths)


def centre_cells(count: int, pixels: int) -> NDArray[np.intp]:
    """Which of `count` cells lies at the middle of each pixel."""
    return (2 * np.arange(pixels) + 1) * count // (2 * pixels)
