"""Write netCDF-4 with h5netcdf, into a file that Python opens.

The netCDF library would open the file itself, and so fail on many names under Windows, and on a
disk without locks.
"""

from __future__ import annotations

import contextlib
import io
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from spatialri.io.netcdf.lock import LOCK
from spatialri.model.numeric import Array


class Streamed(NamedTuple):
    """A variable of doubles that is too large for the memory, and so arrives in blocks."""

    sizes: Mapping[str, int]
    chunks: Sequence[int]
    attrs: Mapping[str, Any]


class Block(NamedTuple):
    name: str
    where: tuple[slice, ...]
    values: Array


def write_netcdf(
    dataset: xr.Dataset,
    path: Path,
    encoding: Mapping[str, Any] | None = None,
    streamed: Mapping[str, Streamed] | None = None,
    blocks: Iterable[Block] = (),
) -> None:
    """As `dataset.to_netcdf`, with further variables `streamed`, which the `blocks` fill."""
    import h5netcdf
    import h5py

    with LOCK, _Sink(path) as sink:
        with sink.deferring_failure(), h5netcdf.File(sink, "w") as file:
            dataset.dump_to_store(_Store(file, lock=LOCK), encoding=encoding)
            for name, (sizes, chunks, attrs) in (streamed or {}).items():
                file.dimensions.update({d: n for d, n in sizes.items() if d not in file.dimensions})
                variable = file.create_variable(name, tuple(sizes), "f8", chunks=tuple(chunks))
                variable.attrs.update({key: _as_attribute(value) for key, value in attrs.items()})
        if streamed:
            # h5py writes a block several times faster than h5netcdf does.
            with sink.deferring_failure(), h5py.File(sink, "r+", rdcc_nbytes=1 << 20) as file:
                variables = {name: file[name] for name in streamed}
                for name, where, values in blocks:
                    variables[name][where] = values
                    if sink.failure:
                        break


class _Sink(io.FileIO):
    """A file that never fails in front of HDF5, which would crash. It keeps the error for later."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, whole = self.tell(), memoryview(data)
        if not self.failure:
            with self._keeping_failure():
                rest = whole
                while rest:
                    rest = rest[super().write(rest) :]
        if self.failure:  # HDF5 may read this back before it can be stopped.
            self._unwritten.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """HDF5 takes for granted that the buffer is filled, with zeros past the end of the file."""
        start, target = self.tell(), memoryview(buffer).cast("B")
        target[:] = bytes(len(target))
        with self._keeping_failure():
            super().readinto(target)
        for at, data in self._unwritten:
            first, last = max(at, start), min(at + len(data), start + len(target))
            if first < last:
                target[first - start : last - start] = data[first - at : last - at]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_failure():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Without its traceback, which refers to memory that HDF5 is about to free.
            self.failure = self.failure or error.with_traceback(None)

    @contextlib.contextmanager
    def deferring_failure(self) -> Iterator[None]:
        """Raise it at the end. Ctrl-C waits as well, for it could break into a write."""
        hears_ctrl_c = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if hears_ctrl_c:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "failure", KeyboardInterrupt()))
        try:
            yield
        finally:
            if hears_ctrl_c:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            if self.failure:
                raise self.failure


class _Store(H5NetCDFStore):
    def encode_attribute(self, a: Any) -> Any:
        return _as_attribute(a)

    def encode_variable(self, variable: Any, name: Any = None) -> Any:
        encoded = super().encode_variable(variable, name)  # type: ignore[no-untyped-call]
        encoded.attrs = {key: _as_attribute(value) for key, value in encoded.attrs.items()}
        return encoded


def _as_attribute(value: Any) -> Any:
    """Text as characters, as the netCDF library writes it: older programs read no other kind."""
    return np.bytes_(value) if isinstance(value, str) and value.isascii() else value
