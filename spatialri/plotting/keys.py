"""Legends, including those that explain the hue and the strength of a map."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerBase, HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.text import Text
from matplotlib.transforms import Transform

from spatialri.plotting.palette import BARRIER, NEUTRAL, Colour, blend, line_style, species_colours
from spatialri.plotting.scale import Scale
from spatialri.plotting.text import as_written, wrap

# A sample and its words. A sample is an artist, a tuple of them side by side, a Ramp or a Scale.
Key = list[tuple[object, str]]

_ROWS = 14
_STEPS = 32


@dataclass(frozen=True)
class Ramp:
    """A colour at every strength."""

    colour: Colour


def species_key(names: list[str]) -> Key:
    return [(Line2D([], [], **line_style(index)), name) for index, name in enumerate(names)]


def ramp_key(scale: Scale, quantity: str, ramps: list[tuple[Colour, str]]) -> Key:
    """Ramps of colour under the values at their two ends."""
    heading = f"{quantity}, log scale" if scale.logarithmic else quantity
    return [(scale, heading), *((Ramp(colour), name) for colour, name in ramps)]


def map_key(names: list[str], scale: Scale, barriers: bool) -> Key:
    colours = species_colours(len(names))
    ramps = list(zip(colours, names, strict=True))
    if len(names) > 1:
        ramps.append((tuple(np.mean(colours, axis=0)), "even mix"))
    key = ramp_key(scale, "total density" if len(names) > 1 else "density", ramps)
    return [*key, (Patch(color=BARRIER), "no habitat")] if barriers else key


def draw_key(parent: Axes | Figure, key: Key, points: float = 10, **placement: Any) -> Legend:
    samples: list[Any] = [sample for sample, _ in key]
    scales = [sample for sample in samples if isinstance(sample, Scale)]
    legend = parent.legend(
        samples,
        ["?"] * len(key),  # filled in below, as a label that starts with "_" may be dropped
        handler_map={
            Ramp: _RampHandler(),
            Scale: _RampHandler(),
            tuple: HandlerTuple(ndivide=None, pad=0),
        },
        handlelength=max((max(5.5, 0.65 * len("".join(_ends(s)))) for s in scales), default=3),
        handleheight=1.1,
        labelspacing=0.4,
        ncols=math.ceil(len(key) / max(_ROWS, 2.5 * math.sqrt(len(key)))),
        fontsize=points,
        frameon=False,
        **placement,
    )
    for text, (_, words) in zip(legend.get_texts(), key, strict=True):
        text.set(text=wrap(words, 2.3), **as_written(words))
    return legend


def key_size(key: Key) -> tuple[float, float]:
    """The width and height in inches that a key needs, with its margins."""
    if not key:
        return 0.0, 0.0
    scratch = Figure(figsize=(1, 1), dpi=100)
    FigureCanvasAgg(scratch)
    box = draw_key(scratch, key, loc="center").get_window_extent()
    # Letters are fitted to whole pixels, so words are a little wider at some resolutions.
    return 1.04 * box.width / 100 + 0.2, box.height / 100 + 0.1


def _ends(scale: Scale) -> tuple[str, str]:
    return f"{scale.bottom:.3g}", f"{float(f'{scale.top:.3g}'):g}"


class _RampHandler(HandlerBase):
    def create_artists(
        self,
        legend: Legend,
        orig_handle: Any,
        xdescent: float,
        ydescent: float,
        width: float,
        height: float,
        fontsize: float,
        trans: Transform,
    ) -> list[Artist]:
        left, bottom = -xdescent, -ydescent
        if isinstance(orig_handle, Scale):
            low, high = _ends(orig_handle)
            style: dict[str, Any] = {"fontsize": 0.9 * fontsize, "transform": trans}
            return [
                Text(left, 0, low, ha="left", **style),
                Text(left + width, 0, high, ha="right", **style),
            ]
        colours = blend(np.ones((1, _STEPS)), np.linspace(0, 1, _STEPS), [orig_handle.colour])
        starts = np.linspace(0, width, _STEPS, endpoint=False)
        # Each step runs on to the far end, under the later ones, so that no seams show.
        steps = [
            Rectangle((left + start, bottom), width - start, height, fc=rgb, lw=0, transform=trans)
            for start, rgb in zip(starts, colours.T.clip(0, 1), strict=True)
        ]
        outline = Rectangle(
            (left, bottom), width, height, fill=False, ec=NEUTRAL, lw=0.5, transform=trans
        )
        return [*steps, outline]
