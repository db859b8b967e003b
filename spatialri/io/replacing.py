"""Replace and remove files, so that each is whole or absent and a failure loses nothing."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

# Virus scanners and cloud drives open each new file for a moment.
_PAUSES_SECONDS = (0.05, 0.25, 1.0)


def draft_of(path: Path) -> Path:
    """In a claimed folder, where a draft left by a killed process is simply written over."""
    return path.with_name(f".{path.name}.draft")


@contextlib.contextmanager
def drafting(path: Path, draft: Path | None = None) -> Iterator[Path]:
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
            spare = _spare_name(path)
            draft.rename(spare)
            raise PermissionError(f"{_in_use(path)} The new file is kept as {spare}.") from None
    finally:
        draft.unlink(missing_ok=True)


def remove(path: Path) -> None:
    try:
        _once_free(path, lambda: path.unlink(missing_ok=True))
    except PermissionError:
        raise PermissionError(f"{_in_use(path)} Close it there, and try again.") from None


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


def _spare_name(path: Path) -> Path:
    number = 2
    while (spare := path.with_stem(f"{path.stem}-{number}")).exists():
        number += 1
    return spare
