"""How files are stored: written atomically, by one writer to a folder, with a format version."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from spatialri._version import __version__
from spatialri.errors import InputError, quote, warn
from spatialri.model.parameters import as_whole

FORMAT_VERSION = 1
"""Of all that spatialri stores: results, sweeps, checkpoints and scenario files."""
# Virus scanners and cloud drives open each new file for a moment.
_PAUSES_SECONDS = (0.05, 0.25, 1.0)


def require_readable(stored: Mapping[Any, Any], what: object) -> None:
    """Comes before any other check, as a later format may have changed everything else."""
    given = stored.get("format_version", 1)
    try:
        version = as_whole("format_version", given, low=1)
    except InputError:
        raise InputError(
            f"{what} has format_version = {quote(given)}. It must be a whole number from 1."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, from a newer release. spatialri {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade spatialri."
        )


def names_an_array(value: Any) -> bool:
    """In a stored scenario, as {array = "input_1"} does, and a trait called array does not."""
    is_lone = isinstance(value, dict) and list(value) == ["array"]
    return is_lone and not isinstance(value["array"], dict | list | float)


# Files that are whole or absent: a draft is written, synced to disk and renamed.


def draft_of(path: Path) -> Path:
    """In a claimed folder, where a draft left by a killed process is simply written over."""
    return path.with_name(f".{path.name}.draft")


@contextlib.contextmanager
def atomic_write(path: Path, draft: Path | None = None) -> Iterator[Path]:
    """A file to write, which becomes `path` if all goes well. It must be on the same disk."""
    draft = draft or draft_of(path)
    draft.unlink(missing_ok=True)  # It could be a link to another file.
    try:
        yield draft
        with draft.open("ab") as written:
            os.fsync(written.fileno())
        try:
            _once_free(path, lambda: draft.replace(path))
        except PermissionError:
            names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
            spare = next(name for name in names if not name.exists())
            draft.rename(spare)
            raise PermissionError(f"{_in_use(path)} The new file is kept as {spare}.") from None
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """`atomic_write` for a function that takes an open file. The folder must be claimed."""
    with atomic_write(path) as draft, draft.open("wb") as file:
        write(file)


def write_json(content: Mapping[str, Any], path: Path) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    write_whole(path, lambda file: file.write(text.encode()))


def remove(path: Path) -> None:
    try:
        _once_free(path, lambda: path.unlink(missing_ok=True))
    except PermissionError:
        raise PermissionError(f"{_in_use(path)} Close it there, and try again.") from None


def refuse_link(path: Path) -> None:
    """For a file that is added to. In a folder from someone else, a link could lead anywhere."""
    if path.is_symlink():
        raise InputError(f"{path} is a link to another file. Put a copy of that file in its place.")


def _once_free(path: Path, change: Callable[[], object]) -> object:
    """Windows changes no file that is open, be it in this process or in another."""
    with contextlib.suppress(PermissionError):
        return change()
    from spatialri.io.netcdf import let_go

    let_go(path)
    for pause in _PAUSES_SECONDS:
        with contextlib.suppress(PermissionError):
            return change()
        time.sleep(pause)
    return change()


def _in_use(path: Path) -> str:
    return f"Cannot replace {path}: another program has it open, or it is read-only."


# One writer at a time.


@contextlib.contextmanager
def claimed(out: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder, for this writer alone. The claim ends with the process, however that ends.

    Folders that this had to make, and that stay empty, are removed again.
    """
    folder = Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"Cannot write into {folder}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write into {folder}: permission denied.")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with _locked(folder):
            yield folder
    finally:
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system holds the lock, so a file that a power cut has left behind stops nobody."""
    import filelock

    file = folder / ".lock"
    lock = filelock.FileLock(file, timeout=0, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is writing to {folder}, and holds {file}. Wait for it, or choose "
            "another folder."
        ) from None
    except OSError as error:
        if not file.is_file():
            raise InputError(f"Cannot write into {folder}: {error.strerror}.") from None
        warn(f"{folder} cannot be locked ({error.strerror}), so do not start a second run into it.")
    try:
        yield
    finally:
        # While it is still locked. Windows refuses that, and there releasing removes the file.
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()
