"""Gather a run's frames: in memory, or on disk with checkpoints from which the run can go on.

A netCDF file does not survive its writer being killed. So frames are appended to a plain file of
doubles in the folder NAME.resume, beside the latest checkpoint, and become netCDF at the end.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.io.netcdf import Block, Streamed, write_netcdf
from spatialri.io.results.reading import open_result
from spatialri.io.storage import (
    FORMAT_VERSION,
    atomic_write,
    refuse_link,
    remove,
    require_readable,
    write_whole,
)
from spatialri.numerics import Array
from spatialri.resource_limits import memory_at_hand, require_room

_VALUES_AT_ONCE = 1 << 16
# What every checkpoint holds once the run has begun. Keys that were added later have defaults.
_STATE = {"time", "batch.state", "batch.lost_at", "batch.floors", "batch.twins", "batch.steps"}


class Series(NamedTuple):
    """A variable with a value in every frame."""

    dims: tuple[str, ...]
    attrs: Mapping[str, Any]


class Frames:
    """Frames gathered in memory. `fixed` holds the attributes and all coordinates but time."""

    def __init__(self, fixed: xr.Dataset, series: Mapping[str, Series], count: int) -> None:
        self.fixed = fixed
        self.series = {"time": Series(("time",), {"long_name": "time"}), **series}
        self.sizes = {**fixed.sizes, "time": count}
        self.frame_shapes = {
            name: [self.sizes[dim] for dim in series.dims if dim != "time"]
            for name, series in self.series.items()
        }
        self.lengths = {name: math.prod(shape) for name, shape in self.frame_shapes.items()}
        self.written = 0
        self._allocate(8.0 * count * sum(self.lengths.values()))

    def _allocate(self, size: float) -> None:
        advice = "Save fewer, or stream them to a file with out=."
        require_room(size, memory_at_hand(), "memory for its frames", advice)
        self.arrays = {
            name: np.empty([self.sizes[dim] for dim in series.dims])
            for name, series in self.series.items()
        }

    def _at(self, name: str, frames: int | slice) -> tuple[Any, ...]:
        return tuple(frames if dim == "time" else slice(None) for dim in self.series[name].dims)

    def append(self, values: Mapping[str, Array | float]) -> None:
        for name, shape in self.frame_shapes.items():
            self.arrays[name][self._at(name, self.written)] = np.reshape(values[name], shape)
        self.written += 1

    def finish(self, ending: xr.Dataset) -> xr.Dataset:
        """The result, with the variables and attributes that are known only at the end."""
        saved = slice(self.written)
        variables = {
            n: (s.dims, self.arrays[n][self._at(n, saved)], dict(s.attrs))
            for n, s in self.series.items()
        }
        return self.fixed.assign(variables).assign(ending.data_vars).assign_attrs(ending.attrs)

    def discard(self) -> None:
        """Remove what was kept for resuming, which in memory is nothing."""


class FrameFile(Frames):
    """An incomplete run goes to NAME.partial.nc, so it never replaces an earlier result.

    The caller has claimed the resume folder. `saved` is the checkpoint to go on from.
    """

    def __init__(
        self,
        fixed: xr.Dataset,
        series: Mapping[str, Series],
        count: int,
        path: Path,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.folder = path, resume_folder(path)
        self.journal, self.checksum = self.folder / "frames.bin", 0
        self._kept = saved["frames"] / count if saved else 0.0
        super().__init__(fixed, series, count)
        if saved is None:
            (self.folder / "checkpoint.npz").unlink(missing_ok=True)
            self.journal.unlink(missing_ok=True)
        else:
            refuse_link(self.journal)
            self.written, self.checksum = saved["frames"], saved["checksum"]
        self._cut_back()

    def _allocate(self, size: float) -> None:
        (self.folder / "draft").unlink(missing_ok=True)
        advice = "Half of that is only for the end of the run. Save fewer frames."
        require_room((2 - self._kept) * size, shutil.disk_usage(self.folder).free, "disk", advice)

    def _cut_back(self) -> None:
        """Drop the frames that came after the checkpoint, and check the rest."""
        left, checksum = 8 * self.written * sum(self.lengths.values()), 0
        self.journal.touch()
        with self.journal.open("r+b") as file:
            while left and (block := file.read(min(left, 8 * _VALUES_AT_ONCE))):
                left, checksum = left - len(block), zlib.crc32(block, checksum)
            if left or checksum != self.checksum:
                raise _damaged(self.journal)
            file.truncate()

    def append(self, values: Mapping[str, Array | float]) -> None:
        checksum = self.checksum
        with self.journal.open("ab") as file:
            for name in self.series:
                block = np.ascontiguousarray(values[name], dtype="<f8").data
                file.write(block)
                checksum = zlib.crc32(block, checksum)
        self.written, self.checksum = self.written + 1, checksum

    def checkpoint(self, content: Mapping[str, Any]) -> None:
        """`content` has arrays, and values that JSON can hold."""
        with self.journal.open("ab") as file:
            os.fsync(file.fileno())
        arrays: Any = {key: v for key, v in content.items() if isinstance(v, np.ndarray)}
        facts = {key: value for key, value in content.items() if key not in arrays}
        facts |= {"format_version": FORMAT_VERSION, "frames": self.written}
        text = json.dumps(facts | {"checksum": self.checksum})
        write_whole(self.folder / "checkpoint.npz", lambda f: np.savez(f, facts=text, **arrays))

    def finish(self, ending: xr.Dataset) -> xr.Dataset:
        partial = self.path.with_name(f"{self.path.stem}.partial{self.path.suffix}")
        self.path = self.path if ending.attrs["complete"] else partial
        with atomic_write(self.path, self.folder / "draft") as draft:
            try:
                self._write(self.fixed.assign(ending.data_vars).assign_attrs(ending.attrs), draft)
            except OSError as error:
                raise OSError(f"Cannot write {self.path}: {error.strerror or error}.") from None
        if ending.attrs["complete"]:
            with contextlib.suppress(PermissionError):  # The result is safe, whoever holds this.
                remove(partial)
        return open_result(self.path)

    def _write(self, without_frames: xr.Dataset, draft: Path) -> None:
        record = np.dtype([(name, "<f8", (length,)) for name, length in self.lengths.items()])
        stride = max(1, 8 * _VALUES_AT_ONCE // record.itemsize)
        sizes, frames = self.sizes | {"time": self.written}, min(stride, self.written)
        streamed = {
            name: Streamed({dim: sizes[dim] for dim in dims}, self._chunks(dims, frames), attrs)
            for name, (dims, attrs) in self.series.items()
        }
        write_netcdf(without_frames, draft, streamed=streamed, blocks=self._blocks(record, stride))

    def _blocks(self, record: np.dtype[Any], stride: int) -> Iterator[Block]:
        """The saved frames, `stride` at a time."""
        with self.journal.open("rb") as journal:
            for first in range(0, self.written, stride):
                block = np.fromfile(journal, record, min(stride, self.written - first))
                for name, shape in self.frame_shapes.items():
                    axis = self.series[name].dims.index("time")
                    values = np.moveaxis(block[name].reshape(len(block), *shape), 0, axis)
                    yield Block(name, self._at(name, slice(first, first + len(block))), values)

    def _chunks(self, dims: tuple[str, ...], frames: int) -> list[int]:
        """Up to about a megabyte, from as many frames as are written at once."""
        room, chunks = 1 << 17, {"time": max(1, frames)}
        for dim in [dim for dim in reversed(dims) if dim != "time"]:
            parts = math.ceil(self.sizes[dim] / room)
            chunks[dim] = math.ceil(self.sizes[dim] / parts)
            room = max(1, room // chunks[dim])
        return [chunks[dim] for dim in dims]

    def discard(self) -> None:
        for name in ("checkpoint.npz", ".checkpoint.npz.draft", "frames.bin"):
            (self.folder / name).unlink(missing_ok=True)


def resume_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}.resume")


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """The last checkpoint on the way to the result `path`, if there is one."""
    file = resume_folder(path) / "checkpoint.npz"
    if not file.exists():
        return None
    try:
        with np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        facts = dict(json.loads(str(arrays.pop("facts"))))
    except Exception:  # An archive fails in many ways, depending on where it is damaged.
        raise _damaged(file) from None
    require_readable(facts, file)
    checkpoint = _Checkpoint(file, facts | arrays)
    if checkpoint["frames"] and not checkpoint.keys() >= _STATE:
        raise _damaged(file)
    return checkpoint


class _Checkpoint(dict[str, Any]):
    """Whoever asks for a part that is missing gets the message for a damaged file."""

    def __init__(self, file: Path, content: Mapping[str, Any]) -> None:
        super().__init__(content)
        self.file = file

    def __missing__(self, key: str) -> Any:
        raise _damaged(self.file)


def _damaged(file: Path) -> InputError:
    return InputError(f"{file} is damaged. Run without resuming to start again.")
