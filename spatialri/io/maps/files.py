"""Find a local file and its companions, and get its text, within the memory at hand."""

from __future__ import annotations

import contextlib
import os
import posixpath
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from spatialri.errors import InputError, quote
from spatialri.io.text import decode, is_binary, read_text, without_padding
from spatialri.resource_limits import require_memory
from spatialri.space.gis.crs import WGS84, as_crs, has_rasterio

# At the peak of reading: the cell as stored, as a float, and the masks of no data.
BYTES_PER_CELL = 24
# What a short cell of a table takes as a Python string, per byte of the file.
BYTES_PER_BYTE = 40
MAX_PRJ_BYTES = 1_000_000

_NOT_READ = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed, or saved by R. Unpack it, or export it from R",
    b"\0\0\x27\x0a": "a shapefile. Rasterize it, or export its points as CSV",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
}
_DAMAGE = (OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, zlib.error)
_MOST_COLUMNS = 10_000
_TABLE = re.compile(r"(?!(readme|licen[cs]e|citations?|rights)\.).*\.(csv|tsv|txt|tab)")
_UNPACK = "Unpack it, and give the name of the table."


def refuse_address(name: str) -> None:
    if re.match(r"[a-z][a-z0-9+]+:/|/vsi", name, re.IGNORECASE):
        raise InputError(f"{quote(name)} is not a local file. Download or unpack it first.")


def local_path(source: object, what: str) -> Path:
    """An existing file or folder as an absolute path, which no library takes for an address."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read {what} from {quote(source)}.")
    name = os.fsdecode(source)
    refuse_address(name)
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


def beside(path: Path, *names: str) -> list[Path]:
    """The files next to `path` that have one of these names, in any letter case."""
    wanted = {name.casefold() for name in names}
    try:
        found = [file for file in path.parent.iterdir() if file.name.casefold() in wanted]
    except OSError:
        found = [path.parent / name for name in names]
    return sorted((file for file in found if file.is_file()), key=lambda f: f.name not in names)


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
        return start.replace(b"\0", b"")[2:].decode("ascii", "replace")
    for letters, zeros in ((start[::2], start[1::2]), (start[1::2], start[::2])):
        # UTF-16 without a mark. Padding can be as rich in zeros, but not from the first letter on.
        is_wide = zeros.startswith(b"\0") and zeros.count(0) > 0.9 * len(zeros)
        if is_wide and b"\0" not in without_padding(letters):
            start = letters
    if is_binary(start):
        return None
    return start.removeprefix(b"\xef\xbb\xbf").decode("ascii", "replace")


def whole_text(path: Path, bytes_per_byte: int = BYTES_PER_BYTE) -> str:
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


def crs_beside(path: Path) -> str | None:
    """The system in the .prj file of the same name, if there is one."""
    found = [file for file in beside(path, f"{path.stem}.prj", f"{path.name}.prj") if file != path]
    text = read_text(found[0], MAX_PRJ_BYTES).strip() if found else ""
    if not text:
        return None
    if not text.casefold().startswith("projection"):
        return as_crs(text, f"The content of {found[0]}")
    # ArcInfo's older form, of keywords and values.
    words = dict(re.findall(r"^(\w+)[ \t]+(\S+)", text.casefold(), re.MULTILINE))
    if words.get("projection") == "geographic" and words.get("units", "dd") != "dd":
        raise InputError(f"{found[0]} gives angles in {words['units']}, not in decimal degrees.")
    if words.get("projection") == "geographic" and words.get("datum") == "wgs84":
        return WGS84
    if not has_rasterio():
        return text
    import rasterio

    with tempfile.TemporaryDirectory() as folder:  # GDAL reads this form only beside a grid.
        grid = Path(folder, "grid.asc")
        grid.write_text("ncols 1\nnrows 1\nxllcorner 1\nyllcorner 1\ncellsize 1\n0\n")
        grid.with_suffix(".prj").write_text(text + "\n", "ascii", "replace")
        with rasterio.open(grid, driver="AAIGrid") as dataset:
            if not dataset.crs:
                raise InputError(f"{found[0]} is not understood. Give the system as crs.")
            return str(dataset.crs.to_wkt())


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


# A table may be in a zip file: its only one, or the occurrences of a Darwin Core Archive.
# Those are the two forms of a download from GBIF. Nothing is unpacked to the disk.


def is_archive(path: Path) -> bool:
    """Workbooks are zip files too, and do not count. A damaged archive does."""
    if not (path.is_file() and first_bytes(path).startswith(b"PK\x03\x04")):
        return False
    with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}
    return True


def table_text(path: Path, what: str) -> tuple[str, dict[str, str]]:
    """The text of a table, and by column the value of empty cells, where an archive gives one."""
    start = first_bytes(path)
    if not is_archive(path):
        refuse_packed(path, start)
        if as_text(start) is None:
            raise InputError(f"{path} is not a text file. Export the {what} as CSV.")
        return whole_text(path), {}
    try:
        with zipfile.ZipFile(path) as archive:
            # macOS adds a hidden twin of each file.
            members = [n for n in archive.namelist() if not posixpath.basename(n).startswith(".")]
            for member in sorted(members, key=len):
                if posixpath.basename(member) == "meta.xml":
                    return _darwin_core(archive, member, path.name)
            tables = [n for n in members if _TABLE.fullmatch(posixpath.basename(n).casefold())]
            tables = [n for n in tables if posixpath.basename(n) == "occurrence.txt"] or tables
            if len(tables) != 1:
                raise InputError(
                    f"{path.name} must hold one table, but holds {quote(members, 200)}. {_UNPACK}"
                )
            return _unzipped(archive, tables, path.name)[0], {}
    except _DAMAGE as error:
        reason = "it has a password" if "password" in str(error) else "it is damaged or cut short"
        raise InputError(f"Cannot unpack {path}: {reason}.") from None


def _unzipped(
    archive: zipfile.ZipFile, members: list[str], name: str, encoding: str | None = None
) -> list[str]:
    if absent := set(members) - set(archive.namelist()):
        raise InputError(f"{name} lacks {quote(min(absent))}, which its meta.xml names.")
    entries = [archive.getinfo(member) for member in members]
    size = sum(entry.file_size for entry in entries)
    require_memory(size * BYTES_PER_BYTE, f"the text in {name}", "Download a smaller part.")
    texts = []
    for entry in entries:
        # With other methods, zipfile does not stop at the size that the archive states.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is compressed by an unusual method. {_UNPACK}")
        with archive.open(entry) as file:
            content = file.read(entry.file_size + 1)
        texts.append(decode(content, f"{entry.filename} in {name}", encoding))
    return texts


def _darwin_core(archive: zipfile.ZipFile, meta: str, name: str) -> tuple[str, dict[str, str]]:
    """The core table under a header of its terms, which meta.xml gives and the table may lack."""
    about = f"meta.xml in {name}"
    core = parse_xml(_unzipped(archive, [meta], name)[0], about).find("{*}core")
    kind = "" if core is None else _term(core.get("rowType", ""))
    if core is None or kind not in ("Occurrence", "SimpleDarwinRecord"):
        raise InputError(
            f"{name} is a Darwin Core Archive of {quote(kind)} records. Only one whose core is "
            "Occurrence can be read, such as a download of occurrences from GBIF."
        )
    members = [
        posixpath.normpath(posixpath.join(posixpath.dirname(meta), (place.text or "").strip()))
        for place in core.findall("{*}files/{*}location")
    ]
    delimiter = core.get("fieldsTerminatedBy", ",").replace("\\t", "\t")
    if not members or len(delimiter) != 1 or core.get("fieldsEnclosedBy", "") not in ("", '"'):
        raise InputError(f"{about} names no table, or one with unusual marks. {_UNPACK}")
    encoding = core.get("encoding", "UTF-8")
    texts = _unzipped(archive, members, name, None if "utf" in encoding.casefold() else encoding)
    fields = core.findall("{*}field")
    terms = {
        _count_in(f, "index", about): _term(f.get("term", "")) for f in fields if f.get("index")
    }
    width = max(texts[0].partition("\n")[0].count(delimiter), *terms, 0) + 1
    header = delimiter.join(terms.get(at, "unnamed") for at in range(width))
    skipped = _count_in(core, "ignoreHeaderLines", about)
    bodies = ["".join(text.split("\n", skipped)[skipped:]) for text in texts]
    defaults = {_term(f.get("term", "")): f.attrib["default"] for f in fields if f.get("default")}
    return header + "\n" * max(skipped, 1) + "\n".join(bodies), defaults


def _term(address: str) -> str:
    return re.split("[/#:]", address)[-1]


def _count_in(element: ElementTree.Element, attribute: str, about: str) -> int:
    text = element.get(attribute, "0").strip()
    if not (re.fullmatch("[0-9]{1,9}", text) and int(text) < _MOST_COLUMNS):
        raise InputError(f"{about} has {attribute}={quote(text)}, which is out of range.")
    return int(text)
