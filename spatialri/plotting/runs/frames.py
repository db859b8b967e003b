"""Reading a run for drawing, one frame at a time, since it may be far bigger than memory.

`Frames` is one layer of a run: what is read, what its rows are called, and their lines, colours and
scale. Figures, movies and the report draw whichever layer they are given. This one is the
organisms, and `layers.py` has the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spatialri.errors import InputError, quote
from spatialri.io.results.stage_selection import as_means
from spatialri.io.storage import require_readable
from spatialri.model.census import HYBRID, Census
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    Colour,
    Scale,
    Style,
    coarsen,
    genotype_styles,
    hue_of,
    line_style,
    paint,
)
from spatialri.plotting.runs.stage_view import stage_view
from spatialri.runs.measures import evenly_spaced

_KINDS = ("well mixed", "1-D", "2-D")
_SUITED = ("time_series", "profiles or space_time", "density_map")
_TIME_SLACK, _TIME_ROUNDING = 1e-5, 1e-9  # of a run's length, and of its last time
_NO_CHANGE = 1e-9
Stage: TypeAlias = str | Sequence[str] | None


def spread(size: int, count: int) -> NDArray[np.intp]:
    """At most `count` evenly spaced indices below `size`, the first and last included."""
    return np.linspace(0, size - 1, min(size, count)).round().astype(np.intp)


def is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


class Frames:
    """One replicate of a run, with its coordinates ascending. `whole` has all replicates.

    Its rows are the species, or with hybrids the three genotypes. With a `stage`, density and its
    measures are that stage's, and labels say so.
    """

    scale_type = Scale
    blank = ""
    """What white means on a map, if it is not the low end of the scale."""

    def __init__(self, run: xr.Dataset, replicate: int = 0, stage: Stage = None) -> None:
        if not isinstance(run, xr.Dataset):
            raise InputError(
                f"A run is an xarray.Dataset, not {quote(run)}. "
                "Open a result file with sr.open_result."
            )
        require_readable(run.attrs, "This result")
        if "density" not in run or not {"time", "species"} <= set(run["density"].dims):
            raise InputError("A run needs the variable 'density', over 'time' and 'species'.")
        if run["density"].size == 0:
            raise InputError("This run holds no frames to draw.")
        self.replicates = run.sizes.get("replicate", 1)
        if not isinstance(replicate, int | np.integer) or not 0 <= replicate < self.replicates:
            raise InputError(
                f"There is no replicate {quote(replicate)}. "
                f"This run has {self.replicates}, numbered from 0."
            )
        self._given, self._wanted = run, stage
        self.run = stage_view(run.isel(replicate=replicate, missing_dims="ignore"), stage)
        self.stage = str(self.run.attrs.get("stage", ""))
        """The name of the stage that is shown, if one is."""
        self.stages = Census.stored_in(run).stages if "stage_total" in self.run else ()
        """Those that can be drawn beside the species: none, while one is shown."""
        self.axes = tuple(axis for axis in ("y", "x") if axis in run["density"].dims)
        self.times: Array = np.asarray(run["time"], float)
        self.species = [str(name) for name in run["species"].values]
        self.title = str(run.attrs.get("title", ""))
        self.generations = run.attrs.get("time_kind") == "generations"
        self.geographic = "y" in self.axes and run["y"].attrs.get("units") == "degrees_north"
        self.fields, self.traits = (
            [str(name) for name in run if run[name].attrs.get("role") == role]
            for role in ("field", "trait")
        )
        self.hybrids = "genotype_density" in self.run and Census.stored_in(run).hybrids

        self.variable = "genotype_density" if self.hybrids else "density"
        self.quantity = self.of_stage(self.label("density"))
        self.lines = self.lines_of(self.run[self.variable])
        """The style and the name of each row."""
        self.mean = "mean_density"
        """The measure that is this layer's mean over space."""

    def lines_of(self, values: xr.DataArray) -> list[tuple[Style, str]]:
        """The style and the name of each of their genotypes or species, if they have any."""
        if "genotype" in values.dims:
            first, second = (f"pure {name}" for name in self.species)
            return list(zip(genotype_styles(), (first, HYBRID, second), strict=True))
        names = self.species if "species" in values.dims else []
        return [(line_style(index), name) for index, name in enumerate(names)]

    @property
    def colours(self) -> list[Colour]:
        return [style["color"] for style, _ in self.lines]

    @property
    def heading(self) -> str:
        """What the strength of a map's colour shows."""
        return self.of_stage("total density" if len(self.lines) > 1 else "density")

    @property
    def ramps(self) -> list[tuple[Colour | None, str]]:
        """The colours that a map's legend explains, with their names."""
        mixes = {"even mix": [1] * len(self.lines)} if len(self.lines) > 1 else {}
        if mixes and self.hybrids:
            mixes = {"even mix, no hybrids": [1, 0, 1], "even mix, half hybrids": [1, 2, 1]}
        ramps = [(style["color"], name) for style, name in self.lines]
        return ramps + [(hue_of(mixes[name], self.colours), name) for name in mixes]

    @property
    def pictures(self) -> list[Frames]:
        """The parts of this layer that need a map each."""
        return [self]

    @property
    def subject(self) -> str:
        """For the title of such a map, if the legend does not say whose it is."""
        return ""

    @cached_property
    def whole(self) -> xr.Dataset:
        return (
            stage_view(self._given, self._wanted) if "replicate" in self._given.dims else self.run
        )

    @classmethod
    def of_state(cls, state: xr.Dataset) -> Frames:
        """A state without time, such as a steady pattern, as a run of one frame."""
        return cls(state.expand_dims(time=[0.0]))

    def require_dimensions(self, dimensions: int, picture: str) -> None:
        actual = len(self.axes)
        if actual != dimensions:
            raise InputError(
                f"{picture} draws a {_KINDS[dimensions]} run, and this one is {_KINDS[actual]}. "
                f"Use {_SUITED[actual]}."
            )

    def read(self, index: int, name: str | None = None) -> Array:
        """A frame of this layer, or of the named variable, as `(row, [y,] [x])`."""
        frame = self.run.variables[name or self.variable].isel(time=index)
        if "stage" in frame.dims:
            frame = frame.sum("stage", skipna=False)
        values = np.asarray(frame.transpose(..., *self.axes), np.float64)
        if values.ndim == len(self.axes):
            values = values[np.newaxis]
        return np.flip(values, self._descending)

    def blocks(self, index: int, enough: Sequence[int]) -> tuple[Array, Array | None]:
        """A frame in no more detail than can be seen, as `coarsen` gives it."""
        return coarsen(self.read(index), enough)

    def paint(self, index: int, scale: Scale, enough: Sequence[int]) -> NDArray[np.uint8]:
        return paint(*self.blocks(index, enough), scale, self.colours)

    def series(self, measure: str) -> xr.DataArray:
        """A measure of all replicates. With hybrids, numbers and shares are by genotype."""
        run = self.whole
        if not self.hybrids or measure not in ("density", "mean_density", "total", "frequency"):
            return run[measure]
        totals = run["genotype_total"].compute()
        if measure == "frequency":
            return totals / totals.sum("genotype").where(lambda everyone: everyone > 0)
        return totals if measure == "total" else as_means(run, totals)

    @cached_property
    def _descending(self) -> tuple[int, ...]:
        centres = (self.run[axis].values for axis in self.axes)
        return tuple(place for place, each in enumerate(centres, 1) if each[0] > each[-1])

    @cached_property
    def has_barriers(self) -> bool:
        return any(np.isnan(self.read(i, "density")).any() for i in spread(len(self.times), 2))

    def limits(self, axis: str) -> tuple[float, float]:
        """The outer edges of the cells along an axis."""
        centres = self.run[axis]
        low, high = float(centres.min()), float(centres.max())
        if centres.size > 1:  # the attribute would be out of date in a thinned Dataset
            half = (high - low) / (centres.size - 1) / 2
        else:
            half = float(centres.attrs.get("cell_size", 1)) / 2
        return low - half, high + half

    def nearest(self, time: float) -> int:
        """The index of the saved frame nearest to a time within the run."""
        first, last = self.times[0], self.times[-1]
        slack = _TIME_SLACK * (last - first) + _TIME_ROUNDING * abs(last)
        if not is_number(time) or not first - slack <= time <= last + slack:
            raise InputError(
                f"The time {quote(time)} is not within this run, from {first:g} to {last:g}."
            )
        return int(np.abs(self.times - time).argmin())

    def peaks(self) -> Array:
        """What sets the scale of lines: the highest density of any one row at each time."""
        if self.hybrids and len(self.axes) < 2:  # The record is of ancestry.
            return np.array([np.fmax.reduce(self.read(i), None) for i in range(len(self.times))])
        name = "peak_density" if self.axes else "density"
        if name not in self.run:
            return self.peak_totals()
        return np.asarray(np.fmax.reduce(self.run[name].transpose("time", ...).values, axis=1))

    def peak_totals(self) -> Array:
        """What sets the scale of maps: the highest summed density in a sample of frames."""
        totals = (self.read(index).sum(axis=0) for index in self._sample())
        return np.array([np.fmax.reduce(total, axis=None) for total in totals])

    def _sample(self) -> Sequence[int]:
        """The most crowded frames are among them."""
        sample = set(spread(len(self.times), 9))
        if "peak_density" in self.run:
            peaks = self.run["peak_density"].fillna(0)
            sample.add(peaks.max("species").values.argmax())
            sample.add(peaks.sum("species").values.argmax())
        return sorted(sample)

    def map_scale(self) -> Scale:
        return self.scale_type.covering(self.peak_totals())

    def label(self, name: str) -> str:
        """The words for an axis or a variable, with its units."""
        if name == "time" and self.generations:
            return "generation"
        if self.geographic and name in self.axes:
            return "longitude (°E)" if name == "x" else "latitude (°N)"
        attrs = self.run[name].attrs
        words = str(attrs.get("long_name", name)) if name in self.fields else name
        return f"{words} ({attrs['units']})" if attrs.get("units") else words

    def of_stage(self, words: str) -> str:
        """A quantity or a title, with the stage that is shown."""
        return f"{words} ({self.stage})".lstrip() if self.stage else words

    def clock(self, index: int, *, steady: bool = False) -> str:
        """The time of a frame in words. A `steady` clock keeps its trailing zeros."""
        time = self.times[index]
        if self.generations:
            return f"generation {time:.0f}"
        if self._decimals > 8 or abs(time) >= 1e9:
            digits = f"{time:.10g}"
        else:
            digits = np.format_float_positional(
                time, self._decimals, unique=False, trim="k" if steady else "-"
            ).rstrip(".")
        return f"t = {digits} {self.run['time'].attrs.get('units', '')}".rstrip()

    @cached_property
    def _decimals(self) -> int:
        """As few as give every time to within a hundredth of the shortest step."""
        steps = np.diff(self.times)
        step = steps[steps > 0].min() if (steps > 0).any() else abs(self.times[0]) / 100
        fits = (d for d in range(9) if np.abs(self.times.round(d) - self.times).max() <= step / 100)
        return next(fits, 9)


def shared_scale(runs: Sequence[Frames]) -> Scale:
    """The scale for these runs together. A map shows summed density, a line one species'."""
    mapped = any(len(frames.axes) == 2 for frames in runs)
    return runs[0].scale_type.covering(
        *(frames.peak_totals() if mapped and frames.axes else frames.peaks() for frames in runs)
    )


def telling_moments(frames: Frames, count: int = 4) -> list[int]:
    """Indices of the first frame, the last, and others with equal change between them."""
    size = len(frames.times)
    if size <= count:
        return list(range(size))
    # Only a sample is read, and it is densest at the start, where change is usually fastest.
    early = np.geomspace(1, size - 1, 14).round().astype(np.intp)
    candidates = np.union1d(spread(size, 14), early)
    scale, enough = frames.scale_type.covering(frames.peaks()), [64] * len(frames.axes)
    thumbnails = (np.nan_to_num(scale.level(frames.blocks(i, enough)[0])) for i in candidates)
    change = np.cumsum([0, *(np.abs(b - a).mean() for a, b in pairwise(thumbnails))])
    # A little weight on time itself spaces out the moments of a run that stands still.
    even = evenly_spaced(frames.times, frames.generations)
    elapsed = candidates if even else frames.times[candidates] - frames.times[0]
    progress = change / max(change[-1], _NO_CHANGE) + 0.05 * elapsed / elapsed[-1]

    chosen = [0]
    for left in range(count - 1, 1, -1):
        here = progress[chosen[-1]]
        options = np.arange(chosen[-1] + 1, len(candidates) - left + 1)
        miss = np.abs(progress[options] - here - (progress[-1] - here) / left)
        chosen.append(int(options[miss.argmin()]))
    return [int(candidates[place]) for place in (*chosen, -1)]
