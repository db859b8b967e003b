"""ESRI ASCII grids, and those of GRASS: a header, then the rows from north to south."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spatialri.errors import InputError, quote, unknown, warn
from spatialri.io.maps.files import require_cells, whole_text
from spatialri.io.maps.numerals import is_missing, plain_numbers, readings, to_numbers
from spatialri.io.maps.reference import folded
from spatialri.io.maps.stored import Axis, Band, Stored, in_memory
from spatialri.model.numeric import Array

_KEYS = (
    *("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx"),
    *("dy", "nodata_value", "north", "south", "east", "west", "multiplier", "type", "byteorder"),
)
_SPELLINGS = {folded(key): key for key in _KEYS} | {
    **{"cols": "ncols", "ncol": "ncols", "rows": "nrows", "nrow": "nrows"},
    **{"xllcentre": "xllcenter", "yllcentre": "yllcenter"},
    **{"xdim": "dx", "ydim": "dy", "xcellsize": "dx", "ycellsize": "dy"},
    **dict.fromkeys(("nodata", "nodatavalues", "nodataval", "missingvalue"), "nodata_value"),
}
_ENTRY = re.compile(
    r'[\s"]*(no[ _-]?data[ _-]value\b|no[ -]data|[a-z_]+)[\s"=:;,]*(.*)', re.IGNORECASE
)
_LINE = re.compile(r"[^\n]*\n?")
_CHUNK = 1 << 20
_ADVICE = "Crop or coarsen it in a GIS, or save it as GeoTIFF and read a part with bounds."


def is_ascii_grid(start: str) -> bool:
    keys = r"n?cols?|n?rows?|[xy]llc[a-z]+|cellsize"
    found = re.findall(rf'(?:^|[\r\n])[ \t"]*({keys})[^\w\r\n]+[0-9]', start, re.IGNORECASE)
    return len({key.casefold() for key in found}) >= 2


def read_ascii_grid(path: Path, start: str, missing: set[str], decimal: str | None) -> Stored:
    """`start` is the beginning of the file; `missing` holds further words for no data."""
    stated = [
        re.search(rf"\bn?{key}s?[^\w\r\n]+([0-9]{{1,30}})", start, re.IGNORECASE)
        for key in ("row", "col")
    ]
    if stated[0] and stated[1]:
        require_cells(path.name, int(stated[0][1]), int(stated[1][1]), 1, _ADVICE)
    return parse_ascii_grid(whole_text(path, 5), path.name, missing, decimal)


def parse_ascii_grid(text: str, name: str, missing: set[str], decimal: str | None) -> Stored:
    header, begin = _header(text, name)
    has_points = text.find(".", begin) >= 0

    def number(key: str, cell: str | None = None) -> float:
        if cell is None and key not in header:
            raise InputError(f"The header of {name} has no {key}.")
        cells = [header[key] if cell is None else cell]
        # Programs do not group digits, so a comma is a decimal mark unless the cells deny it.
        place = f"{name}, {key}"
        value = float(to_numbers(cells, lambda _: place, " ", None, not has_points)[0])
        if not abs(value) < 1e100:
            raise InputError(f"{place}: {quote(cells[0])} is not a usable number.")
        return value

    rows, columns = (number(key) for key in ("nrows", "ncols"))
    if min(rows, columns) < 1 or rows % 1 or columns % 1:
        raise InputError(f"{name} has nrows {rows:g} and ncols {columns:g}, which are not counts.")
    shape = int(rows), int(columns)
    require_cells(name, *shape, 1, _ADVICE)

    if "north" in header:
        left, bottom = number("west"), number("south")
        dx, dy = (number("east") - left) / columns, (number("north") - bottom) / rows
    else:
        if "dx" in header or "dy" in header:
            dx, dy = number("dx"), number("dy")
        elif len(sizes := header.get("cellsize", "").split()) == 2 and sizes[1][0] != "0":
            dx, dy = (number("cellsize", size) for size in sizes)
        else:
            dx = dy = number("cellsize")
        for axis in "xy":
            if {f"{axis}llcenter", f"{axis}llcorner"} <= set(header):
                raise InputError(f"{name} has both {axis}llcorner and {axis}llcenter. Keep one.")
        left, bottom = (
            number(f"{a}llcenter") - step / 2
            if f"{a}llcenter" in header
            else number(f"{a}llcorner")
            for a, step in (("x", dx), ("y", dy))
        )
    if min(dx, dy) <= 0:
        raise InputError(f"The cells of {name} must have a positive size, not {dx:g} by {dy:g}.")

    word = header.get("nodata_value", "-9999")  # The format's default.
    values = readings(word)
    nodata = (min(values.values(), key=abs),) if values else ()
    missing = missing if values else missing | {word.casefold()}
    cells = _cells(text, begin, shape, name, missing, decimal)
    band = Band(nodata=nodata, scale=number("multiplier") if "multiplier" in header else 1.0)
    x, y = Axis(left, dx), Axis(bottom + rows * dy, -dy)
    return in_memory(name, cells, bands=[band], x=x, y=y, low_y=bottom)


def _header(text: str, name: str) -> tuple[dict[str, str], int]:
    """The entries, and where the cells begin."""
    header: dict[str, str] = {}
    for line in _LINE.finditer(text):
        content = line[0].strip()
        if not content.strip(",; \t") or (content[0] == "#" and not content.startswith("#N")):
            continue
        entry = _ENTRY.fullmatch(content)
        key = _SPELLINGS.get(folded(entry[1])) if entry else None
        if entry and re.match(r"null\s*:", content, re.IGNORECASE):
            key = "nodata_value"
        if entry and key:
            value = entry[2].partition(" #")[0].strip('",; \t')
            if key == "nodata_value" and (key in header or len(value.split()) > 1):
                return header, line.start()  # A row that begins with the word for no data.
            if header.setdefault(key, value) != value:
                raise InputError(f"The header of {name} gives {key} twice.")
        elif header:
            first = re.split(r"[\s,;]", content)[0].strip('"')
            word = header.get("nodata_value", "").casefold()
            if entry and not readings(first) and first.casefold() != word and len(header) < 5:
                raise InputError(f"{name}: {unknown('header entry', entry[1], _KEYS[:10])}")
            return header, line.start()
    return header, len(text)


def _chunks(text: str, begin: int, commas_part: bool) -> Iterator[list[str]]:
    """The cells, a megabyte at a time, as Python's strings take far more room than numbers."""
    gap = re.compile(r"\s")
    while begin < len(text):
        found = gap.search(text, begin + _CHUNK)
        end = found.end() if found else len(text)
        part = text[begin:end].replace(";", " ").replace('"', " ")
        yield (part.replace(",", " ") if commas_part else part).split()
        begin = end


def _cells(
    text: str, begin: int, shape: tuple[int, int], name: str, missing: set[str], decimal: str | None
) -> Array:
    wanted = math.prod(shape)
    has_commas = text.find(",", begin) >= 0
    # Commas part the cells if they do anything that a decimal comma cannot.
    parting = re.compile(r",(?![0-9#])|,[0-9]*[,.]|\.[0-9]*,")
    commas_part = has_commas and decimal != "," and bool(parting.search(text, begin))
    count = sum(map(len, _chunks(text, begin, commas_part)))
    spaced = re.compile(r"[^\s;][ \t;]+[^\s;]")
    if count != wanted and has_commas and not commas_part and not spaced.search(text, begin):
        commas_part, count = True, sum(map(len, _chunks(text, begin, True)))
    first_rows = text[begin : begin + _CHUNK].replace("," if commas_part else ";", " ")
    lengths = [len(line.split()) for line in first_rows.split("\n")[:-1] if line.strip()]
    if count != wanted:
        _refuse_words(first_rows, name, missing)
        raise InputError(
            f"{name} has {count:,} values, but its header promises {shape[0]:,} rows of "
            f"{shape[1]:,}, or {wanted:,}. "
            + ("It may have been cut short." if count < wanted else "Check ncols and nrows.")
        )
    if shape[0] != shape[1] and min(shape) > 1 and set(lengths) == {shape[0]}:
        warn(
            f"The lines of {name} have {shape[0]} values each, which is nrows and not ncols. "
            "They were read as wrapped rows; check that the two are not swapped."
        )
    if has_commas and not commas_part:
        _require_decimal_commas(text, begin, name, decimal)
    values, done = np.empty(wanted), 0
    for cells in _chunks(text, begin, commas_part):
        if missing:
            cells = ["nan" if cell.casefold() in missing else cell for cell in cells]
        numbers = plain_numbers([cell.replace(",", ".") for cell in cells] if has_commas else cells)
        if numbers is None:

            def where(index: int, before: int = done) -> str:
                row, column = divmod(before + index, shape[1])
                return f"{name}, row {row + 1}, column {column + 1}"

            numbers = to_numbers(cells, where, " ", None, ungrouped=True)
        values[done : done + len(cells)] = numbers
        done += len(cells)
    return values.reshape(shape)


def _require_decimal_commas(text: str, begin: int, name: str, decimal: str | None) -> None:
    """Beside decimal points, the comma in 1,234 would set off thousands."""
    point = re.compile(r"\.[0-9]").search(text, begin)
    if decimal == "." or point:
        at = text.index(",", begin)
        cell = text[max(begin, at - 20) : at + 1].split()[-1] + text[at : at + 20].split()[0][1:]
        raise InputError(
            f"{name} has decimal points, and also a comma in {quote(cell)}. Save it with one "
            "decimal mark and no separator of thousands."
        )


def _refuse_words(rows: str, name: str, missing: set[str]) -> None:
    """A misspelt header entry is a likelier cause of a wrong count than the cells are."""
    for word in rows.split()[:1]:
        if word[0].isalpha() and not is_missing(word) and word.casefold() not in missing:
            raise InputError(f"{name}: {unknown('header entry', word, _KEYS[:10])}")
