"""What a position can be measured along: a direction, a layer, a formula or a map."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.analysis.fronts.reading import Reading
from spatialri.analysis.fronts.track import crossings
from spatialri.errors import InputError, SpatialriWarning, quote
from spatialri.io.paths import Finder
from spatialri.io.scenario import tables_of
from spatialri.io.space_table import read_space
from spatialri.model.numeric import Array
from spatialri.space.landscape import Landscape
from spatialri.space.layers import PART, changes_in_time

_OTHERS = "It may also be a layer, a formula in those, a direction such as (1, 1), or a DataArray."


class Coordinate(NamedTuple):
    name: str
    label: str
    """In a sentence or on a figure."""
    at: Callable[[float], Array]
    """Its value in each cell at a time, laid out as the Reading's frames are."""


class Coordinates:
    """Those of one run, which may be a part cut out of its landscape."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.run = reading, reading.run

    def read(self, axis: Any) -> Coordinate:
        if isinstance(axis, str):
            try:
                return self._formula(axis)
            except InputError as error:
                raise InputError(f"{self._refusal(axis)} {error}") from None
        if isinstance(axis, xr.DataArray):
            name, values = str(axis.name or "the given map"), self._on_cells(axis)
            return Coordinate(name, name, lambda _: values)
        with contextlib.suppress(TypeError, ValueError):
            vector = np.asarray(axis, float)
            if (
                vector.shape == (2,) == np.shape(self.reading.axes)
                and 0 < np.hypot(*vector) < np.inf
            ):
                return self._direction(vector)
        raise InputError(self._refusal(axis))

    def fixed_layers(self) -> Iterator[Coordinate]:
        """Those that are the same at all times, and can be worked out without the model."""
        with contextlib.suppress(InputError):
            layers = self._landscape.layers
            for name, entry in layers.items():
                if PART not in name and not changes_in_time(entry, layers):
                    with contextlib.suppress(InputError):
                        yield self._formula(name)

    def across(self, excess: Array) -> Coordinate | None:
        """The direction in which a boundary faces, on average. A closed one faces in none."""
        height, width = self.reading.cell_lengths
        normal = [height * crossings(excess)[3].sum(), width * crossings(excess.T)[3].sum()]
        return self._direction(np.array(normal)) if any(normal) else None

    def _refusal(self, axis: Any) -> str:
        axes = " or ".join(sorted(self.reading.axes))
        return f"axis must be {axes}, not {quote(axis)}. {_OTHERS}"

    def _direction(self, vector: Array) -> Coordinate:
        """Distance from the origin. On the globe, kilometres from the middle of the map."""
        x, y = (np.sort(self.run[axis].to_numpy()) for axis in "xy")
        if self.reading.geographic:
            north, east = np.divide(self.reading.cell_lengths, self.reading.cells)
            x, y = east * (x - x.mean()), north * (y - y.mean())
        along_x, along_y = vector / np.hypot(*vector)
        values = along_x * x + along_y * y[:, None]
        name = f"({along_x + 0:.3g}, {along_y + 0:.3g})"
        label = f"{'km' if self.reading.geographic else 'distance'} towards {name}"
        return Coordinate(name, label, lambda _: values)

    def _formula(self, text: str) -> Coordinate:
        space = self._landscape
        centres = {name: space.centres(axis) for axis, name in enumerate("xy"[: space.dimensions])}

        def at(time: float) -> Array:
            values = space.on_cells("axis", text, time=time).reshape(space.shape)
            return self._on_cells(xr.DataArray(values, centres, list(centres)[::-1]))

        first = at(self.reading.times[0])
        return Coordinate(
            text, text, at if changes_in_time(text, space.layers) else lambda _: first
        )

    def _on_cells(self, values: xr.DataArray) -> Array:
        """The nearest value to each cell of the run."""
        try:
            for axis in map(str, values.dims):
                if axis not in values.coords:
                    values = values.assign_coords({axis: self.run[axis]})
                reach = float(np.abs(np.diff(values[axis])).max(initial=0)) or None
                values = values.sel({axis: self.run[axis]}, method="nearest", tolerance=reach)
                values = values.assign_coords({axis: self.run[axis]})
            for axis in self.reading.axes:
                values = values.broadcast_like(self.run[axis]).sortby(axis)
            return np.atleast_2d(np.asarray(values.transpose(*self.reading.axes), float))
        except (KeyError, ValueError):
            axes = " and ".join(sorted(self.reading.axes))
            raise InputError(f"A map for axis must cover the run, over {axes} alone.") from None

    @cached_property
    def _landscape(self) -> Landscape:
        if "scenario" not in self.run.attrs:
            axes, steps = self.reading.axes[::-1], self.reading.cells[::-1]
            cells = [self.run.sizes[axis] for axis in axes]
            corner = [self.run[a].min().item() - s / 2 for a, s in zip(axes, steps, strict=False)]
            size = tuple(count * step for count, step in zip(cells, steps, strict=False))
            return Landscape(size, tuple(cells), origin=tuple(corner))
        with warnings.catch_warnings():  # They were given when the run was made.
            warnings.simplefilter("ignore", SpatialriWarning)
            try:
                return read_space(tables_of(self.run)["space"], Finder())
            except KeyError as error:
                raise InputError(f"This run has lost the variable {error} of its maps.") from None
