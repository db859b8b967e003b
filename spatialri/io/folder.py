"""Folders of results: one writer at a time, and files that are whole or absent."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from spatialri.errors import InputError, warn
from spatialri.io.replacing import drafting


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


def refuse_link(path: Path) -> None:
    """For a file that is added to. In a folder from someone else, a link could lead anywhere."""
    if path.is_symlink():
        raise InputError(f"{path} is a link to another file. Put a copy of that file in its place.")


def write_whole(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Into a claimed folder."""
    with drafting(path) as draft, draft.open("wb") as file:
        write(file)


def write_json(content: Mapping[str, Any], path: Path) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    write_whole(path, lambda file: file.write(text.encode()))
