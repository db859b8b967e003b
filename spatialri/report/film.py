"""A pair of runs, thinned to the frames and cells that a page has room for."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from spatialri.model.numeric import Array
from spatialri.plotting.frames import Frames, spread
from spatialri.plotting.raster import coarsen

_MOST_FRAMES, _FEWEST_FRAMES = 101, 9
_VALUES_READ = 100_000_000
_MAP_SIDE, _PIXELS = 360, 4_200_000
_LINE_CELLS, _LINE_POINTS = 500, 300_000
_MOST_FIELDS = 4
CELLS_SAMPLED = 800


class Film:
    """The first replicate of each run. Variables are the species, and then any further fields.

    `mixed` is (frame, variable). With a spatial run, `blocks` is (frame, variable, [y,] x),
    `cover` each block's share of habitat, `cells` (frame, variable, cell) a sample of single cells,
    and `means` (frame, species).
    """

    def __init__(self, spatial: xr.Dataset | None, mixed: xr.Dataset) -> None:
        self.spatial_run, self.mixed_run = spatial, mixed
        self.frames = frames = Frames(mixed if spatial is None else spatial)
        self.species, self.fields = frames.species, frames.fields[:_MOST_FIELDS]
        self.names = [*self.species, *map(frames.label, self.fields)]
        self.dimensions = len(frames.axes)
        self.grid = [frames.run.sizes[axis] for axis in frames.axes]
        self.enough = self._blocks_along()
        self.shown = spread(len(frames.times), self._frame_count())
        self.clock = [frames.clock(index, steady=True) for index in self.shown]
        stirred = Frames(mixed)
        self.mixed = np.array([self._read(stirred, index) for index in self.shown])
        if spatial is not None:
            self._thin()

    @property
    def notes(self) -> list[str]:
        """What was left out."""
        frames, notes = self.frames, []
        if frames.replicates > 1:
            notes.append(f"The pictures are of the first of {frames.replicates:,} replicates.")
        cuts = []
        if len(self.shown) < len(frames.times):
            cuts.append(f"shows {len(self.shown)} of the {len(frames.times):,} saved frames")
        if self.enough != self.grid:
            grid, blocks = (
                " \N{MULTIPLICATION SIGN} ".join(f"{count:,}" for count in reversed(counts))
                for counts in (self.grid, self.enough)
            )
            cuts.append(f"averages the {grid} cells into {blocks} blocks")
        if len(self.fields) < len(frames.fields):
            cuts.append(f"shows {len(self.fields)} of the {len(frames.fields)} further fields")
        return notes + [f"To stay small, this page {', and '.join(cuts)}."] * bool(cuts)

    def _blocks_along(self) -> list[int]:
        room = min(1.0, 4 / len(self.names))
        most = _MAP_SIDE * math.sqrt(room) if self.dimensions == 2 else _LINE_CELLS
        return [count // math.ceil(count / most) for count in self.grid]

    def _frame_count(self) -> int:
        blocks, variables = math.prod(self.enough), len(self.names)
        if self.dimensions == 2:
            fitting = _PIXELS // (blocks * max(1 + len(self.fields), variables // 4))
        else:
            fitting = _LINE_POINTS // (blocks * variables)
        readable = _VALUES_READ // (math.prod(self.grid) * variables)
        return max(_FEWEST_FRAMES, min(_MOST_FRAMES, fitting, readable))

    def _read(self, frames: Frames, index: int) -> Array:
        parts = [frames.read(index, name) for name in ("density", *self.fields)]
        return np.concatenate(parts) if self.fields else parts[0]

    def _thin(self) -> None:
        habitat = np.flatnonzero(~np.isnan(self.frames.read(0)[0]))
        self.habitat_cells = count = len(habitat)
        # At random, as evenly spaced cells of a rectangle could all lie in a few columns.
        sample = np.sort(np.random.default_rng(0).choice(habitat, min(count, CELLS_SAMPLED), False))
        blocks, cells = [], []
        for index in self.shown:
            frame = self._read(self.frames, index)
            cells.append(frame.reshape(len(frame), -1)[:, sample])
            block, self.cover = coarsen(frame, self.enough)
            blocks.append(block)
        self.blocks, self.cells = np.array(blocks), np.array(cells)
        self.means = self.frames.run["mean_density"].transpose("time", ...).to_numpy()[self.shown]
