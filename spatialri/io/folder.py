"""Folders of results: one writer at a time, and files that are whole or absent."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from spatialri.errors import InputError, warn


def checked_folder(out: str | os.PathLike[str]) -> Path:
    folder = Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"Cannot write into {folder}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write into {folder}: permission denied.")
    return folder


@contextlib.contextmanager
def claimed(out: str | os.PathLike[str]) -> Iterator[Path]:
    """The folder, for this writer alone. The claim ends with the process, however that ends.

    Folders that this had to make, and that stay empty, are removed again.
    """
    folder = checked_folder(out)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = _lock(folder / ".lock")
    except (BlockingIOError, FileExistsError):
        raise InputError(
            f"Another process is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write into {folder}: {error.strerror}.") from None
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            (folder / ".lock").unlink()
        os.close(handle)
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


def _lock(path: Path) -> int:
    if sys.platform == "win32":
        return os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    while True:
        handle = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            raise
        except OSError:
            warn(f"{path.parent} cannot be locked, so do not start a second run into it.")
            return handle
        if os.fstat(handle).st_nlink:  # Or else the last holder removed it as we came.
            return handle
        os.close(handle)


def write_whole(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Into a claimed folder, where a draft left by a killed process is simply written over."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(content: Mapping[str, Any], path: Path) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    write_whole(path, lambda file: file.write(text.encode()))
