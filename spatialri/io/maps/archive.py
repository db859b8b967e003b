"""The table in a zip file: its only one, or the occurrences of a Darwin Core Archive.

Those are the two forms of a download from GBIF. Nothing is unpacked to the disk.
"""

from __future__ import annotations

import contextlib
import posixpath
import re
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

from spatialri.errors import InputError, quote
from spatialri.io.maps.delimited import BYTES_PER_BYTE
from spatialri.io.maps.files import first_bytes, parse_xml
from spatialri.io.text import decode
from spatialri.resource_limits import require_memory

_DAMAGE = (OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, zlib.error)
_MOST_COLUMNS = 10_000
_TABLE = re.compile(r"(?!(readme|licen[cs]e|citations?|rights)\.).*\.(csv|tsv|txt|tab)")
_UNPACK = "Unpack it, and give the name of the table."


def is_archive(path: Path) -> bool:
    """Workbooks are zip files too, and do not count. A damaged archive does."""
    if not (path.is_file() and first_bytes(path).startswith(b"PK\x03\x04")):
        return False
    with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}
    return True


def table_in(path: Path) -> tuple[str, dict[str, str]]:
    """The text of the table, and by column the value of empty cells, where the archive has one."""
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
            return _texts(archive, tables, path.name)[0], {}
    except _DAMAGE as error:
        reason = "it has a password" if "password" in str(error) else "it is damaged or cut short"
        raise InputError(f"Cannot unpack {path}: {reason}.") from None


def _texts(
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
    core = parse_xml(_texts(archive, [meta], name)[0], about).find("{*}core")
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
    texts = _texts(archive, members, name, None if "utf" in encoding.casefold() else encoding)
    fields = core.findall("{*}field")
    terms = {_whole(f, "index", about): _term(f.get("term", "")) for f in fields if f.get("index")}
    width = max(texts[0].partition("\n")[0].count(delimiter), *terms, 0) + 1
    header = delimiter.join(terms.get(at, "unnamed") for at in range(width))
    skipped = _whole(core, "ignoreHeaderLines", about)
    bodies = ["".join(text.split("\n", skipped)[skipped:]) for text in texts]
    defaults = {_term(f.get("term", "")): f.attrib["default"] for f in fields if f.get("default")}
    return header + "\n" * max(skipped, 1) + "\n".join(bodies), defaults


def _term(address: str) -> str:
    return re.split("[/#:]", address)[-1]


def _whole(element: Element, attribute: str, about: str) -> int:
    text = element.get(attribute, "0").strip()
    if not (re.fullmatch("[0-9]{1,9}", text) and int(text) < _MOST_COLUMNS):
        raise InputError(f"{about} has {attribute}={quote(text)}, which is out of range.")
    return int(text)
