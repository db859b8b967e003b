"""What the figures of coexistence theory share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialri.plotting.keys import Key
from spatialri.plotting.palette import NEUTRAL, shade, species_colour

GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 0.8, "zorder": 1}
REGION_COLOURS = {
    "coexistence": shade(species_colour(3), 0.35),
    "contingent coexistence": shade(species_colour(3), 0.72),
    "priority effect": shade(NEUTRAL, 0.62),
    "first wins": shade(species_colour(0), 0.45),
    "second wins": shade(species_colour(1), 0.4),
    "extinction": NEUTRAL,
    "no stable equilibrium": shade(species_colour(2), 0.3),
}


def dot(filled: bool) -> dict[str, Any]:
    """Filled for stable and open for unstable, as in the papers."""
    face = "black" if filled else "white"
    return {"marker": "o", "linestyle": "", "color": "black", "markerfacecolor": face}


def draw_dots(ax: Axes, points: Iterable[tuple[float, float, bool]]) -> None:
    for x, y, filled in points:
        ax.plot(x, y, **dot(filled), zorder=5, clip_on=False)


def dot_key(kinds: Iterable[bool], filled: str, hollow: str) -> Key:
    present = sorted(set(kinds), reverse=True)
    return [(Line2D([], [], **dot(kind)), filled if kind else hollow) for kind in present]


def region_key(regions: Iterable[str], species: tuple[str, ...]) -> Key:
    words = {"first wins": f"{species[0]} wins", "second wins": f"{species[1]} wins"}
    return [(Patch(color=REGION_COLOURS[name]), words.get(name, name)) for name in regions]
