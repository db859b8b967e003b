"""Open and write netCDF files. No other module hands a file to the netCDF or HDF5 libraries.

Those crash if two threads call them at once, so all calls take turns under `LOCK`.

Reading is by the netCDF library, which reads every kind but needs help in three ways.

- It follows HDF5's references to other files. So h5py first checks that there are none.
- It cannot take every name on Windows, nor open a file on a disk without locks. There it is given
  the file mapped into memory, which needs neither a name nor a lock.
- It keeps the file open for lazy reads, and Windows replaces no file that is open. See `let_go`.

Writing is by h5netcdf, into a file that Python opens, so that any name and disk will do.
"""

from __future__ import annotations

import contextlib
import io
import mmap
import os
import shutil
import signal
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore, NetCDF4DataStore, locks

from spatialri.errors import InputError, quote
from spatialri.numerics import Array

_NETCDF_3 = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SMALL_BYTES, _PADDING_BYTES = 1 << 24, 1 << 16


class _LibraryLock:
    """xarray's own lock for HDF5, made reentrant.

    xarray takes it for some of its calls only. This is held around them all.
    """

    def __init__(self) -> None:
        self._owner, self._depth = threading.RLock(), 0
        self._xarrays: Any = locks.HDF5_LOCK

    def acquire(self, blocking: bool = True) -> bool:
        if not self._owner.acquire(blocking):
            return False
        if not self._depth and not self._xarrays.acquire(blocking):
            self._owner.release()
            return False
        self._depth += 1
        return True

    def release(self) -> None:
        self._depth -= 1
        if not self._depth:
            self._xarrays.release()
        self._owner.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        """A Dataset that is copied, or sent to another process, uses the one lock there."""
        return "LOCK"


LOCK: Any = _LibraryLock()


# Reading.


def open_dataset(path: str | os.PathLike[str], **decoding: Any) -> xr.Dataset:
    """As `xarray.open_dataset`, lazy and uncached. A file that cannot be read is an InputError."""
    path = Path(path).expanduser().absolute()
    with _opening(path):
        manager: Any = CachingFileManager(_OpenFile, path, _stamp(path), mode="r", lock=LOCK)
        try:
            store = NetCDF4DataStore(manager, mode="r", lock=_Reading(path))  # type: ignore[no-untyped-call]
            dataset = xr.open_dataset(store, engine="store", cache=False, **decoding)
        except BaseException:
            manager.close()
            raise
    dataset.encoding["source"] = str(path)
    return dataset


@contextlib.contextmanager
def open_header(path: Path) -> Iterator[Any]:
    """The file as a `netCDF4.Dataset`, for a brief look before anything in it is loaded."""
    with _opening(path), contextlib.closing(_OpenFile(path.absolute(), _stamp(path))) as file:
        yield file


class _Reading:
    """xarray enters this for each lazy read, so damage that shows only then names its file too."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __enter__(self) -> None:
        LOCK.acquire()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        LOCK.release()
        if isinstance(error, RuntimeError | UnicodeError):
            raise unreadable(self.path, error) from None


def unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"Cannot read {path} as netCDF: {getattr(error, 'strerror', None) or error}.")


@contextlib.contextmanager
def _opening(path: Path) -> Iterator[None]:
    with LOCK:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The libraries fail on a damaged file in many ways.
            raise unreadable(path, error) from None


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


class _OpenFile:
    """Stands in for the `netCDF4.Dataset` of a file, so that `let_go` can exchange that.

    xarray opens a file again by its name if a Dataset is used after closing or pickling, or if
    many files are open. `stamp` tells whether the name still means the same file.
    """

    def __init__(self, path: Path, stamp: tuple[int, int, int], mode: str = "r") -> None:
        """xarray passes `mode`, which is always that of reading."""
        self.path = path
        with _opening(path):
            if _stamp(path) != stamp:
                raise InputError(
                    f"{path} has been written again since this Dataset was opened, so its numbers "
                    "are gone. To keep a Dataset, call .load() on it first, or give each run its "
                    "own file."
                )
            self.contents = _open(path)
            _OPEN_FILES.add(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.contents, name)

    def filepath(self) -> str:
        return str(self.path)

    def close(self) -> None:
        with LOCK:
            _OPEN_FILES.discard(self)
            self.contents.close()


_OPEN_FILES: weakref.WeakSet[_OpenFile] = weakref.WeakSet()


def let_go(path: Path) -> None:
    """Free a file for replacing. Datasets that have it open go on with a temporary copy."""
    with LOCK:
        for holder in list(_OPEN_FILES):
            with contextlib.suppress(OSError):
                if holder.path.samefile(path):
                    with tempfile.TemporaryFile() as copy, path.open("rb") as file:
                        shutil.copyfileobj(file, copy)
                        copy.flush()
                        earlier, holder.contents = holder.contents, _open_in_memory(copy)
                    earlier.close()
                    _OPEN_FILES.discard(holder)


def _open(path: Path) -> Any:
    import netCDF4

    if not path.is_file():
        raise OSError("it is not an ordinary file")
    with path.open("rb") as file:
        if file.read(4) not in _NETCDF_3:
            _refuse_other_files(file, path)
        # The library would take a backslash for a slash, and so open another file.
        if sys.platform != "win32" and "\\" not in str(path):
            with contextlib.suppress(OSError, UnicodeError):
                return netCDF4.Dataset(path)
        return _open_in_memory(file)


def _open_in_memory(file: IO[bytes]) -> Any:
    """A mapped file takes no memory until it is read. Closing the Dataset unmaps it."""
    import netCDF4

    image: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if image[:4] in _NETCDF_3 and len(image) < _SMALL_BYTES:
        # The library reads such a header in blocks, and fails if the last overshoots the end.
        image = image[:] + bytes(_PADDING_BYTES)
    return netCDF4.Dataset("in memory", memory=image)


def _refuse_other_files(file: IO[bytes], path: Path) -> None:
    """HDF5 has three ways to take data from another file, and netCDF has no use for any."""
    import h5py

    def is_outside(name: bytes) -> bool:
        kind = root.id.links.get_info(name).type
        if kind != h5py.h5l.TYPE_HARD:
            return bool(kind != h5py.h5l.TYPE_SOFT)  # An external link.
        item = h5py.h5o.open(root.id, name)
        if not isinstance(item, h5py.h5d.DatasetID):
            return False
        storage = item.get_create_plist()
        return bool(storage.get_external_count() or storage.get_layout() == h5py.h5d.VIRTUAL)

    with h5py.File(file, "r") as root:
        names: list[bytes] = []
        root.id.links.visit(names.append)
        if outside := next(filter(is_outside, names), None):
            raise InputError(
                f"{path} takes {quote(outside.decode(errors='replace'))} from another file, so it "
                "is not read. Ask for a copy that holds all of its data."
            )


# Writing.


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
