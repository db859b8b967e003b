"""Where a sweep's points lie in a figure: in strips, in cells or as dots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import NullLocator
from numpy.typing import NDArray

from spatialri.errors import InputError
from spatialri.numerics import Array
from spatialri.plotting.core.colours import Colour, Style
from spatialri.plotting.core.layout import (
    as_written,
    wrap,
)
from spatialri.plotting.core.public import require_type
from spatialri.sweeps.design import POINT
from spatialri.sweeps.results import (
    varied_keys,
)

HATCH: Style = {"facecolor": "none", "edgecolor": (0, 0, 0, 0.5), "lw": 0, "hatch": "////"}
CROSS: Style = {"marker": "x", "color": "black", "linestyle": ""}
OUTLINE: Style = {"color": "black", "linewidth": 1.5}
_TURNED: Style = {"rotation": 30, "ha": "right"}
Marked = NDArray[np.bool_]
_MOST_LAYERS = 4
_MOST_TICKS, _THINNEST_CELL = 12, 0.2  # The latter as a share of the average cell.


class SweepCells:
    """The first two keys of a sweep. Further keys on a grid are held at their middle value."""

    def __init__(self, sweep: xr.Dataset) -> None:
        require_type(sweep, xr.Dataset, "sr.sweep")
        if "varied" not in sweep.attrs:
            raise InputError("This figure draws what sr.sweep returns. For a run, use overview.")
        free = [key for key in varied_keys(sweep) if key in sweep.coords and sweep[key].ndim]
        if not free:
            raise InputError("This sweep varies no key, so there is no axis to draw it along.")
        free = [key for key in free if sweep[key].size > 1] or free[:1]
        self.keys, further = free[:2], free[2:]
        self.whole, self.third = sweep, further[0] if further else None
        held = {key: sweep.sizes[key] // 2 for key in further if key in sweep.dims}
        shown = {dim for key in self.keys for dim in sweep[key].dims}
        if POINT in sweep.dims and POINT not in shown:
            held[POINT] = sweep.sizes[POINT] // 2
        sweep = sweep.isel(held)
        self.scattered = len(self.keys) == 2 and POINT in shown
        ordered = [key for key in self.keys if is_numeric(sweep[key]) and not self.scattered]
        self.sweep = sweep.sortby(ordered) if ordered else sweep
        fixed = [key for key in varied_keys(sweep) if key in sweep.coords and sweep[key].size == 1]
        unseen = [key for key in further if key not in fixed]
        self.remarks = [
            f"{key} = {value_label(sweep[key].item())}" for key in fixed if key not in self.keys
        ] + [f"{key} varies too" for key in unseen]

    def layers(self) -> dict[str, SweepCells]:
        """The cells at each value of a third key that has few, by the words for that value."""
        key = self.third
        if key is None or self.whole.sizes.get(key, math.inf) > _MOST_LAYERS:
            return {"": self}
        parts = (self.whole.isel({key: index}) for index in range(self.whole.sizes[key]))
        return {f"{key} = {value_label(part[key].item())}": SweepCells(part) for part in parts}

    def flat(self, values: xr.DataArray | NDArray[Any]) -> NDArray[Any]:
        """A value for each point, from a DataArray or from an array shaped like `settled`."""
        like = self.sweep["settled"]
        if isinstance(values, xr.DataArray):
            values = values.broadcast_like(like).transpose(*like.dims).to_numpy()
        return np.ravel(values)

    def places(self, axis: int) -> Array:
        """Each point's place along an axis. Values that have equal cells count from 0."""
        if axis == len(self.keys):
            return np.zeros(self.sweep["settled"].size)
        key = self.sweep[self.keys[axis]]
        if scale_of(key) != "equal":
            return np.array(self.flat(key), dtype=float)
        names = {name: place for place, name in enumerate(distinct(key))}
        return np.array([names[name] for name in self.flat(key)], dtype=float)

    def is_log(self, axis: int) -> bool:
        return axis < len(self.keys) and scale_of(self.sweep[self.keys[axis]]) == "log"

    def edges(self, axis: int) -> Array:
        places = np.unique(self.places(axis))
        places = np.log(places) if self.is_log(axis) else places
        halves = np.diff(places) / 2 if len(places) > 1 else np.array([0.5])
        inner = places[:-1] + halves[: len(places) - 1]
        edges = np.array([places[0] - halves[0], *inner, places[-1] + halves[-1]])
        return np.exp(edges) if self.is_log(axis) else edges

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """Flat values as rows and columns."""
        columns, rows = (np.unique(self.places(axis), return_inverse=True)[1] for axis in (0, 1))
        image = np.zeros((rows.max() + 1, columns.max() + 1, *values.shape[1:]), values.dtype)
        image[rows, columns] = values
        return image

    def paint(self, ax: Axes, colours: Any, unsettled: Marked, failed: Marked) -> None:
        """`colours` has red, green and blue for each point. A dot that is not settled is a ring."""
        x, y, size = self.places(0), self.places(1), self._dot_size
        if self.scattered:
            faces = np.where(unsettled[:, None], 1.0, colours)
            ax.scatter(x, y, size**2, faces, edgecolors=colours, linewidths=size / 5)
        else:
            ax.pcolormesh(self.edges(0), self.edges(1), self.image(colours), rasterized=True)
            ax.add_collection(PolyCollection(self._boxes(unsettled), **HATCH, zorder=1.2))
        ax.plot(x[failed], y[failed], **CROSS, markersize=min(6, 1.2 * size))
        self.label(ax, len(self.keys))
        if len(self.keys) == 1:
            ax.set_yticks([])

    def paint_shares(self, ax: Axes, colours: Sequence[Colour], shares: Array) -> None:
        """Divide each cell or dot among the colours, by `shares` as (point, colour).

        A cell is stacked from the bottom up, and a dot from the centre out.
        """
        divided = (shares.max(axis=1) < 1) & shares.any(axis=1)
        x, y, shares = self.places(0)[divided], self.places(1)[divided], shares[divided]
        (left, right), (bottom, top) = (self._cell_limits(axis)[:, divided] for axis in (0, 1))

        def boxes(*limits: Array | float) -> Any:
            low, high = (
                bottom * (top / bottom) ** at if self.is_log(1) else bottom + (top - bottom) * at
                for at in limits
            )
            return np.transpose([(left, low), (right, low), (right, high), (left, high)], (2, 0, 1))

        layers = zip(colours, shares.T, shares.cumsum(axis=1).T, strict=True)
        for colour, share, upto in reversed(list(layers)):
            some, style = share > 0, Style(facecolors=[colour], linewidths=0, zorder=1.1)
            if self.scattered:
                ax.scatter(x[some], y[some], upto[some] * (1.2 * self._dot_size) ** 2, **style)
            else:
                ax.add_collection(PolyCollection(boxes(upto - share, upto)[some], **style))
        if not self.scattered:  # Or the shares would pass for bands along the second key.
            frame = Style(facecolors="none", edgecolors="white", zorder=1.3)
            ax.add_collection(PolyCollection(boxes(0, 1), linewidths=self._dot_size / 4, **frame))

    @property
    def _dot_size(self) -> float:
        return float(np.clip(120 / np.sqrt(self.sweep["settled"].size), 1.5, 8))

    def _cell_limits(self, axis: int) -> Array:
        """The lower and the upper edge of each point's cell."""
        index = np.unique(self.places(axis), return_inverse=True)[1]
        return self.edges(axis)[np.array([index, index + 1])]

    def _boxes(self, marked: Marked) -> Any:
        """One box for each unbroken stretch of a row."""
        x, y = self.edges(0), self.edges(1)
        steps = np.diff(self.image(marked).astype(int), axis=1, prepend=0, append=0)
        (rows, starts), (_, stops) = np.nonzero(steps > 0), np.nonzero(steps < 0)
        corners = [(starts, rows), (stops, rows), (stops, rows + 1), (starts, rows + 1)]
        return np.transpose([(x[column], y[row]) for column, row in corners], (2, 0, 1))

    def outline(self, ax: Axes, marked: Marked) -> None:
        if self.scattered:
            return
        x, y, inside = self.edges(0), self.edges(1), np.pad(self.image(marked), 1)
        style: Style = OUTLINE | {"capstyle": "projecting"}
        rows, columns = np.nonzero(inside[1:-1, 1:] != inside[1:-1, :-1])
        ax.vlines(x[columns], y[rows], y[rows + 1], **style)
        rows, columns = np.nonzero(inside[1:, 1:-1] != inside[:-1, 1:-1])
        ax.hlines(y[rows], x[columns], x[columns + 1], **style)

    def label(self, ax: Axes, count: int = 1) -> None:
        """Give the first `count` axes the scales, ticks and names of their keys."""
        for index in range(count):
            key, axis = self.sweep[self.keys[index]], (ax.xaxis, ax.yaxis)[index]
            if self.is_log(index):
                (ax.set_xscale, ax.set_yscale)[index]("log")
            if scale_of(key) == "equal":
                values = distinct(key)
                step = math.ceil(len(values) / _MOST_TICKS) if is_numeric(key) else 1
                names = [v if isinstance(v, str) else f"{v:g}" for v in values[::step]]
                style = as_written(*names) | (_TURNED if not index and len(names) > 3 else {})
                axis.set_ticks(range(0, len(values), step), [wrap(n, 1.3) for n in names], **style)
                axis.set_minor_locator(NullLocator())
            axis.set_label_text(str(key.name), **as_written(str(key.name)))
            if not self.scattered:
                (ax.set_xlim, ax.set_ylim)[index](*self.edges(index)[[0, -1]])


def scale_of(key: xr.DataArray) -> str:
    """How a key's values lie along an axis: "linear", "log", or in "equal" cells."""
    if not is_numeric(key):
        return "equal"
    if key.attrs.get("scale") == "log":
        return "log"
    values = np.unique(key).astype(float)
    # The points of a sample or a search are uneven by design.
    if key.dims != (key.name,) or _is_even(values):
        return "linear"
    return "log" if values[0] > 0 and _is_even(np.log(values)) else "equal"


def _is_even(places: Array) -> bool:
    if len(places) < 3:
        return True
    widths = np.gradient(places)
    return bool(widths.min() >= _THINNEST_CELL * widths.mean())


def is_numeric(key: xr.DataArray) -> bool:
    return key.dtype.kind in "iuf"


def distinct(key: xr.DataArray) -> list[str | float]:
    return list(dict.fromkeys(key.to_numpy().tolist()))


def value_label(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
