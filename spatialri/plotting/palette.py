"""The colours and line styles of every figure. A species is known by its place in the run."""

from __future__ import annotations

import colorsys
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from spatialri.errors import InputError, quote

Colour = tuple[float, float, float]

# Okabe and Ito's colours, then three of Paul Tol's; both sets are made for colour blindness.
_SPECIES = (
    *("#E69F00", "#0072B2", "#CC79A7", "#009E73", "#D55E00"),
    *("#56B4E9", "#F0E442", "#AA4499", "#999933", "#CC6677"),
)
_DASHES = ((), (4, 1.8), (1, 1.4), (5, 1.4, 1, 1.4), (8, 2), (4, 1.3, 1, 1.3, 1, 1.3))

# Without red-green vision every pale grey is some thin mix of orange and blue, so a barrier has
# to be darker than any mix.
BARRIER = to_rgb("#303236")
FIELD = to_rgb("#7A5CC0")
NEUTRAL = to_rgb("#4D4D4D")


def species_colour(index: int) -> Colour:
    """Orange, blue and eight more; after those, hues a golden angle apart."""
    if index < len(_SPECIES):
        return to_rgb(_SPECIES[index])
    return colorsys.hls_to_rgb(index * 0.381966 % 1, 0.45 + 0.1 * (index % 3), 0.6)


def species_colours(count: int) -> list[Colour]:
    return [species_colour(index) for index in range(count)]


def line_style(index: int, colour: Colour | None = None) -> dict[str, Any]:
    """Keywords for a species' line: the first is solid, the second dashed, and so on."""
    dashes = _DASHES[index % len(_DASHES)]
    return {
        "color": colour or species_colour(index),
        "linestyle": (0, dashes) if dashes else "-",
        "linewidth": 1.8,
    }


def species_style(index: int) -> dict[str, Any]:
    """Keywords for `ax.plot` that draw the species at `index`, from 0, as every figure does."""
    if not isinstance(index, int | np.integer) or index < 0:
        raise InputError(f"A species' index is a whole number from 0, not {quote(index)}.")
    return line_style(int(index))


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
