"""Finding a local file, telling its kind from its first bytes, and the room to read it."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from spatialri.errors import InputError, quote
from spatialri.io.text import is_binary, read_text, without_padding
from spatialri.resource_limits import require_memory

# At the peak of reading: the cell as stored, as a float, and the masks of no data.
BYTES_PER_CELL = 24
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_NOT_READ = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed, or saved by R. Unpack it, or export it from R",
    b"\0\0\x27\x0a": "a shapefile. Rasterize it, or export its points as CSV",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
}


def local_path(source: Any, what: str) -> Path:
    """An existing file or folder as an absolute path, which no library takes for an address."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read {what} from {quote(source)}.")
    name = os.fsdecode(source)
    if re.match(r"[a-z][a-z0-9+]+:/|/vsi", name, re.IGNORECASE):
        raise InputError(f"{quote(name)} is not a local file. Download or unpack it first.")
    try:
        path = Path(name).expanduser()
        if not path.exists() and "\\" in name:
            path = Path(name.replace("\\", "/"))
        if not path.exists():
            raise InputError(f"Cannot read {name}: there is no such file.")
        if not (path.is_file() or path.is_dir()):
            raise InputError(f"Cannot read {name}: it is not an ordinary file.")
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {quote(name)}: {error}.") from None
    return path.absolute()


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            start = file.read(16384)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not start:
        raise InputError(f"{path} is empty.")
    return start


def refuse_packed(path: Path, start: bytes) -> None:
    for mark, what in _NOT_READ.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {what}.")


def as_text(start: bytes) -> str | None:
    """The ASCII skeleton of the start of a text file in any encoding; None if it is binary."""
    if start[:2] in (b"\xff\xfe", b"\xfe\xff") or start[:4] == b"\0\0\xfe\xff":
        start = start.replace(b"\0", b"")
        return start[2:].decode("ascii", "replace")
    for letters, zeros in ((start[::2], start[1::2]), (start[1::2], start[::2])):
        # UTF-16 without a mark. Padding can be as rich in zeros, but not from the first letter on.
        is_wide = zeros.startswith(b"\0") and zeros.count(0) > 0.9 * len(zeros)
        if is_wide and b"\0" not in without_padding(letters):
            start = letters
    if is_binary(start):
        return None
    return start.removeprefix(b"\xef\xbb\xbf").decode("ascii", "replace")


def whole_text(path: Path, bytes_per_byte: int) -> str:
    """The text, if there is room for what parsing makes of each of its bytes."""
    size = path.stat().st_size
    require_memory(size * bytes_per_byte, f"the text of {path.name}", "Save a smaller part of it.")
    return read_text(path, size)


def parse_xml(text: str, name: object) -> ElementTree.Element:
    """The root element. Declarations are refused, as entities may name files or multiply."""
    try:
        if re.search(r"<!(?!--|\[CDATA\[)", text):
            raise ElementTree.ParseError("it has declarations")
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"Cannot read {name} as XML: {error}.") from None


def beside(path: Path, *names: str) -> list[Path]:
    """The files next to `path` that have one of these names, in any letter case."""
    wanted = {name.casefold() for name in names}
    try:
        found = [file for file in path.parent.iterdir() if file.name.casefold() in wanted]
    except OSError:
        found = [path.parent / name for name in names]
    return sorted((file for file in found if file.is_file()), key=lambda f: f.name not in names)


def require_cells(name: str, rows: int, columns: int, bands: int, advice: str) -> None:
    what = f"the {columns:,} x {rows:,} cells of {name}" + f" in {bands:,} bands" * (bands > 1)
    require_memory(float(rows) * columns * (BYTES_PER_CELL + 8 * (bands - 1)), what, advice)


@contextlib.contextmanager
def within_memory(name: object) -> Iterator[None]:
    """For what the estimate misses, such as memory that is in use already."""
    try:
        yield
    except MemoryError:
        raise InputError(f"The memory ran out while reading {name}. Read a smaller part.") from None
