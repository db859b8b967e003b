"""A result's densities, read a frame at a time since it may be far bigger than memory, and the
trends in what is measured on them."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from spatialri.errors import InputError, quote
from spatialri.io.storage import require_readable
from spatialri.model.census import Census
from spatialri.numerics import Array
from spatialri.runs.measures import durations, evenly_spaced
from spatialri.space.landscape import KILOMETRES_PER_DEGREE, Geometry, on_plane, on_sphere

Variables: TypeAlias = dict[str, tuple[tuple[str, ...], ArrayLike]]
"""Arrays over replicate and time, each after the names of its further dimensions."""

Stage: TypeAlias = str | Sequence[str] | None

FEWEST_FRAMES = 4
"""For a fit."""
_UNEVEN = 1e-3
"""The most by which the cells along an axis may differ, relatively."""
_THIN = 1e-6
"""The height of a line on the globe, in degrees."""
INHABITED = 1e-6
"""Of a frame's highest density. A frequency means nothing where there are fewer."""
TIE = 1e-9
"""An even mix differs from a tie in frequency by rounding alone, and so by less than this."""
_SAME = 1e-9
"""Replicates agree if their spread is below this share of their error."""


class FrameReader:
    """Frames are (species, y, x), with one row on a line. `along` names the last axis.

    They hold whole species, or the sum of the stages that `stage` names.
    """

    def __init__(self, run: xr.Dataset, along: str | None = None, stage: Stage = None) -> None:
        if not isinstance(run, xr.Dataset):
            raise InputError(
                f"A run is an xarray.Dataset, not {quote(run)}. Open a file with sr.open_result."
            )
        require_readable(run.attrs, "This result")
        if "density" not in run or "species" not in run["density"].dims:
            raise InputError("A run needs the variable 'density', over 'species'.")
        if stage is not None:
            staged = stages_in(run, stage)
            run = run.drop_dims("stage").assign(density=staged)
        if "time" not in run["density"].dims:  # One frame, or a steady pattern.
            moment = float(run["time"]) if "time" in run.coords and not run["time"].ndim else 0.0
            maps = [name for name in run if run[name].attrs.get("role") == "input"]
            frame = run["density"].drop_vars("time", errors="ignore").expand_dims(time=[moment])
            run = run[maps].drop_vars("time", errors="ignore").assign(density=frame)
        density = run["density"]
        self.axes = [axis for axis in ("y", "x") if axis in density.dims]
        if not self.axes:
            raise InputError("This run is well mixed, so it has no fronts or patches.")
        along = self.axes[-1] if along is None else along
        if along not in self.axes:
            raise InputError(f"axis must be {' or '.join(self.axes[::-1])}, not {quote(along)}.")
        known = {"replicate", "time", "species", *self.axes, *["stage"] * (stage is not None)}
        if extra := set(density.dims) - known:
            raise InputError(f"Select one value of {', '.join(map(str, extra))} first.")
        if not density.size or run.sizes[along] < 2:
            raise InputError(f"This run needs at least one frame, and two cells along {along}.")
        self.axes.sort(key=along.__eq__)
        self.run, self.times = run, np.asarray(run["time"], float)
        if (np.diff(self.times) <= 0).any():
            raise InputError("The times of this run must rise.")
        self.species = [str(name) for name in run["species"].values]
        self.replicates = density.sizes.get("replicate", 1)
        self.generations = run.attrs.get("time_kind") == "generations"
        self.centres = np.sort(np.asarray(run[along], float))
        padding = 2 - len(self.axes)
        self.cells = [1.0] * padding + [self._cell(axis) for axis in self.axes]
        self.periodic = [False] * padding + [self._wraps(axis) for axis in self.axes]
        self.geographic = any(
            run[axis].attrs.get("units") in ("degrees_east", "degrees_north") for axis in self.axes
        )
        if self.geographic and self.axes == ["x"] and "y" not in run.coords:
            raise InputError("Degrees of longitude have no length without the coordinate y.")

    @cached_property
    def geometry(self) -> Geometry:
        """The true sizes of a frame's cells, with x along the rows."""
        rows = self.run.sizes["y"] if len(self.axes) == 2 else 1
        if not self.geographic:
            return on_plane((self.cells[1], self.cells[0]), rows)
        if self.axes == ["y"]:
            return on_plane((self.cells[1] * KILOMETRES_PER_DEGREE,), 1)
        height = self._cell("y") if len(self.axes) == 2 else _THIN
        cells = on_sphere((self._cell("x"), height), float(self.run["y"].min()) - height / 2, rows)
        return cells if len(self.axes) == 2 else on_plane((float(cells.widths[0, 0]),), 1)

    @cached_property
    def cell_lengths(self) -> tuple[float, float]:
        """The true sides of a cell in the middle of a map: across the rows, and along them."""
        if not self.geographic or len(self.axes) == 1:
            return self.cells[0], self.cells[1]
        shrink = {"x": np.cos(np.radians(float(self.run["y"].mean()))), "y": 1.0}
        across, along = (KILOMETRES_PER_DEGREE * shrink[a] * self._cell(a) for a in self.axes)
        return across, along

    @cached_property
    def weights(self) -> Array:
        """Of the frames in a fit, so that a stretch of time with many does not decide it."""
        even = evenly_spaced(self.times, self.generations)
        return np.ones(len(self.times)) if even else durations(self.times)

    @cached_property
    def start(self) -> float:
        """When the run began. A selection of its frames may begin later."""
        return float(self._tables.get("run", {}).get("start", 0.0))

    @property
    def has_demographic_noise(self) -> bool:
        return "individuals" in self._tables.get("noise", {})

    @cached_property
    def _tables(self) -> dict[str, Any]:
        return tomllib.loads(self.run.attrs.get("scenario", ""))

    def unit_lengths(self, rows: NDArray[np.intp]) -> Array:
        """The true length of one unit of the coordinate `along`, in these rows of a frame."""
        if self.axes[-1] == "y" or not self.geographic:
            return np.full(len(rows), KILOMETRES_PER_DEGREE if self.geographic else 1.0)
        return np.asarray(self.geometry.widths[rows, 0] / self.cells[1])

    def frames(self, replicate: int) -> Iterator[Array]:
        return (self.frame(replicate, moment) for moment in range(len(self.times)))

    def frame(self, replicate: int, moment: int) -> Array:
        place = {"replicate": replicate, "time": moment}
        variable = self.run.variables["density"].isel(place, missing_dims="ignore")
        frame = np.asarray(variable.transpose(..., "species", *self.axes), float)
        frame = frame.sum(axis=0) if "stage" in variable.dims else frame
        return np.flip(frame, self._falling).reshape(len(frame), -1, frame.shape[-1])

    @cached_property
    def _falling(self) -> tuple[int, ...]:
        return tuple(-1 - i for i, axis in enumerate(self.axes[::-1]) if self._step(axis) < 0)

    def dataset(self, variables: Variables) -> xr.Dataset:
        shaped = {name: (("replicate", "time", *dims), v) for name, (dims, v) in variables.items()}
        result = xr.Dataset(shaped, {"time": self.times}, {"start": self.start})
        if "species" in result.dims:
            result = result.assign_coords(species=self.species)
        if "replicate" not in self.run["density"].dims:
            return result.isel(replicate=0)
        return result.assign_coords(replicate=self.run["replicate"].values)

    def _step(self, axis: str) -> float:
        centres = np.asarray(self.run[axis], float)
        if len(centres) == 1:
            return float(self.run[axis].attrs.get("cell_size", 1.0))
        steps = np.diff(centres)
        if not np.ptp(steps) < _UNEVEN * abs(steps.mean()):
            raise InputError(f"The cells of this run are not evenly spaced along {axis}.")
        return float(steps.mean())

    def _cell(self, axis: str) -> float:
        return abs(self._step(axis))

    def _wraps(self, axis: str) -> bool:
        """A part cut out of a periodic landscape keeps the attribute, but does not wrap."""
        if not self.run[axis].attrs.get("periodic"):
            return False
        sizes = self._tables.get("space", {}).get("size")
        length = self._cell(axis) * self.run.sizes[axis]
        return not sizes or abs(sizes["xy".index(axis)] - length) < self._cell(axis) / 2


def stages_in(run: xr.Dataset, stage: Stage) -> xr.DataArray:
    """The densities of the named stages, which a file leaves unread."""
    census = Census.stored_in(run)
    if census.stages and "stage_density" not in run:
        raise InputError("To measure a stage, a run needs the variable 'stage_density'.")
    named = census.stages_named(stage)
    return run["stage_density"].sel(stage=list(named))


def genotypes_as_species(run: xr.Dataset) -> xr.Dataset:
    """A run or a profile with hybrids, as one of three species."""
    names = {f"genotype_{name}": name for name in ("density", "stage_density")}
    names = {old: new for old, new in names.items() if old in run}
    return run.drop_dims("species").rename({"genotype": "species", **names})


def ragged(rows: list[Array]) -> Array:
    """Rows of unequal length, filled up with NaN."""
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def fitted_slope(x: Array, y: Array, weights: Array | None = None) -> tuple[float, float]:
    """The slope, and as its error the gap between the slopes of the halves, plus the scatter."""
    x, half, roots = x - x.mean(), len(x) // 2, np.ones(len(x)) if weights is None else weights**0.5
    parts = (slice(None), slice(half + 1), slice(half, None))
    line, early, late = (np.polyfit(x[part], y[part], 1, w=roots[part]) for part in parts)
    scatter = np.std(y - np.polyval(line, x)) / np.ptp(x)
    return float(line[0]), float(abs(late[0] - early[0]) + 2 * scatter)


def pooled(estimates: list[tuple[float, float]]) -> tuple[float | None, float | None]:
    """The mean over replicates, with two standard errors or, if all agree, their own error."""
    if not estimates:
        return None, None
    values, errors = np.array(estimates).T
    spread = 2 * values.std(ddof=1) if len(values) > 1 else 0.0
    independent = len(values) if spread > _SAME * errors.mean() else 1
    return float(values.mean()), float(max(spread, errors.mean()) / np.sqrt(independent))


def steady_gain(amounts: Array, least: float) -> int:
    """The sign of a change that keeps its pace over two doublings of time; 0 if it slackens."""
    earlier, later = np.diff(amounts)
    # A steady pace doubles the change, and diffusion multiplies it by the root of two.
    keeps_on = abs(later) > max(1.7 * abs(earlier), least) and earlier * later > 0
    return int(np.sign(later)) * bool(keeps_on)
