"""Maps saved as text, in three forms.

An ESRI or GRASS ASCII grid has a header, and then its rows from north to south. A matrix has north
at the top, and may have titles, labels or coordinates around it. R and QGIS also export a row of x,
y and values for each cell.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spatialri.errors import InputError, quote, unknown, warn
from spatialri.io.maps import tables
from spatialri.io.maps.delimited import (
    Row,
    RowLayout,
    delimiters_of,
    is_missing,
    is_number,
    mostly_numbers,
    plain_numbers,
    readings,
    sample,
    split,
    to_numbers,
    ungrouped_value,
)
from spatialri.io.maps.files import require_cells, whole_text
from spatialri.io.maps.stored import (
    MAX_COORDINATE,
    STEP_TOLERANCE,
    Band,
    MapOptions,
    NoData,
    StoredAxis,
    StoredMap,
    even_axis,
    in_memory,
)
from spatialri.numerics import Array
from spatialri.space.gis.crs import WGS84, folded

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
_READ_AS_POINTS = "If they are occurrences, read them as a table of points."
_CORNERS = (
    *("", "row", "rows", "rowname", "rownames", "id", "index", "y", "yx", "lat", "latlon"),
    *("latitude", "unnamed0", "northing"),
)


# ASCII grids.


def is_ascii_grid(start: str) -> bool:
    keys = r"n?cols?|n?rows?|[xy]llc[a-z]+|cellsize"
    found = re.findall(rf'(?:^|[\r\n])[ \t"]*({keys})[^\w\r\n]+[0-9]', start, re.IGNORECASE)
    return len({key.casefold() for key in found}) >= 2


def read_ascii_grid(path: Path, start: str, options: MapOptions) -> StoredMap:
    """`start` is the beginning of the file, which tells whether the rest will fit in memory."""
    stated = [
        re.search(rf"\bn?{key}s?[^\w\r\n]+([0-9]{{1,30}})", start, re.IGNORECASE)
        for key in ("row", "col")
    ]
    if stated[0] and stated[1]:
        require_cells(path.name, int(stated[0][1]), int(stated[1][1]), 1, _ADVICE)
    text, name = whole_text(path, 5), path.name
    header, begin = _header(text, name)
    has_points = text.find(".", begin) >= 0

    def number(key: str, cell: str | None = None) -> float:
        if cell is None and key not in header:
            raise InputError(f"The header of {name} has no {key}.")
        cells = [header[key] if cell is None else cell]
        # Programs do not group digits, so a comma is a decimal mark unless the cells deny it.
        place = f"{name}, {key}"
        value = float(to_numbers(cells, lambda _: place, " ", None, not has_points)[0])
        if not abs(value) < MAX_COORDINATE:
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
        left = number("xllcenter") - dx / 2 if "xllcenter" in header else number("xllcorner")
        bottom = number("yllcenter") - dy / 2 if "yllcenter" in header else number("yllcorner")
    if min(dx, dy) <= 0:
        raise InputError(f"The cells of {name} must have a positive size, not {dx:g} by {dy:g}.")

    word = header.get("nodata_value", "-9999")  # The format's default.
    nodata = (ungrouped_value(word),) if readings(word) else ()
    missing = options.blank.words if nodata else options.blank.words | {word.casefold()}
    cells = _cells(text, begin, shape, name, missing, options.decimal)
    band = Band(nodata=nodata, scale=number("multiplier") if "multiplier" in header else 1.0)
    x, y = StoredAxis(left, dx), StoredAxis(bottom + rows * dy, -dy)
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
        # A misspelt header entry is a likelier cause of a wrong count than the cells are.
        for word in first_rows.split()[:1]:
            if word[0].isalpha() and not is_missing(word) and word.casefold() not in missing:
                raise InputError(f"{name}: {unknown('header entry', word, _KEYS[:10])}")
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

    def where(index: int) -> str:
        row, column = divmod(done + index, shape[1])
        return f"{name}, row {row + 1}, column {column + 1}"

    for cells in _chunks(text, begin, commas_part):
        if missing:
            cells = ["nan" if cell.casefold() in missing else cell for cell in cells]
        numbers = plain_numbers([cell.replace(",", ".") for cell in cells] if has_commas else cells)
        if numbers is None:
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


# Matrices.


def parse_matrix(text: str, name: str, options: MapOptions) -> StoredMap:
    """A matrix, or a row for each cell. Labels that the options leave open are recognised."""
    decimal, header, row_names = options.decimal, options.header, options.row_names
    missing = options.blank.words
    blank = NoData((), missing)  # Numbers are blanked later, where they cannot be coordinates.
    if header is not False and (heading := tables.coordinates_heading(text, name, for_map=True)):
        return _from_cell_rows(tables.table_below(text, name, heading, decimal, blank, row_names))
    delimiter = _delimiter(text, missing, decimal)
    rows = list(split(text, delimiter))
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
    layout = RowLayout(delimiter, width, range(1, width))
    rows = _without_comments(list(layout.untangled(rows, name)))
    for row in rows if missing else ():
        row.cells[:] = ["NA" if cell.casefold() in missing else cell for cell in row.cells]
    rows = _without_title(rows, name, row_names)

    def numbers(part: list[Row], skip: int = 0) -> Array:
        width = len(part[0].cells) - skip
        return to_numbers(
            [cell for row in part for cell in row.cells[skip:]],
            lambda at: f"{name}, line {part[at // width].line}, column {at % width + skip + 1}",
            delimiter,
            decimal,
        ).reshape(len(part), width)

    first, below = rows[0].cells, [row for row in rows[1:] if any(row.cells)]
    if below and not readings(first[0]) and not any(first[len(below[0].cells) :]):
        del first[len(below[0].cells) :]  # A header that ends in a delimiter.
    is_short = bool(below) and len(first) == len(below[0].cells) - 1
    if is_short and (header or _are_words(first)) and _has_row_names(below, row_names, name):
        first.insert(0, "")  # R's write.table leaves out the corner.
    _require_equal_lengths(rows, name)

    axes = {}
    has_corner = len(first) > 1 and bool(below) and _is_corner(first[0], first[1:])
    side = [Row(row.line, row.cells[:1]) for row in below]
    may_have_margins = has_corner and False not in (header, row_names)
    if may_have_margins and all(map(readings, first[1:] + [row.cells[0] for row in side])):
        xs, ys = numbers(rows[:1], 1)[0], numbers(side)[:, 0]
        ends_in_delimiter = not any(row.cells[-1] for row in rows)
        if ends_in_delimiter and _is_evenly_spaced(xs[:-1]) and _is_evenly_spaced(ys):
            xs = xs[:-1]
            for row in rows:
                del row.cells[-1]
        if np.isnan(xs).any() or np.isnan(ys).any():
            if _is_even_with_gaps(xs) and _is_even_with_gaps(ys) and len(xs) + len(ys) > 4:
                warn(
                    f"The first row and column of {name} look like coordinates, but have gaps, so "
                    "they were read as cells. Fill the gaps, or give header=False to confirm it."
                )
        elif _counts_up(xs) and _counts_up(ys) and len(xs) + len(ys) > 2:
            header = row_names = True
        elif first[0] or (header and row_names) or _look_like_coordinates(xs, ys):
            header = row_names = True
            axes["x"] = even_axis(xs, f"The coordinates in the first row of {name}")
            axes["y"] = even_axis(ys, f"The coordinates in the first column of {name}")
    if header is None and (_are_words(first) or (has_corner and first[0])):
        header = True
    body = below if header and (row_names or has_corner) else rows[1:] if header else rows
    if not any(any(row.cells) for row in body):
        raise InputError(f"{name} has no rows of numbers.")
    side_cells = [row.cells[0] for row in body if any(row.cells)]
    if row_names is None and len(first) > 1:
        labelled = header and has_corner and any(side_cells)
        if labelled or (len(side_cells) > 1 and not any(map(readings, side_cells))):
            row_names = True
    if row_names and len(first) == 1:
        raise InputError(f"{name} has nothing but row names.")
    values = numbers(body, 1 if row_names else 0)

    if header is None and _is_lattice(values):
        warn(f"{name} was read as rows of x, y and value. If it is a matrix, give header=False.")
        table = tables.Table(["x", "y", "value"], rows, name, delimiter, decimal, blank)
        return _from_cell_rows(table)
    for given, option, lines in ((header, "header", values), (row_names, "row_names", values.T)):
        if given is None and _may_be_labels(lines):
            raise InputError(
                f"The first {'row' if option == 'header' else 'column'} of {name} counts "
                f"{lines[0, 0]:g}, {lines[0, 1]:g}, ..., so it may be labels or part of the map. "
                f"Give {option}=True for labels, or {option}=False."
            )
    empty = np.array([[not cell for cell in row.cells[bool(row_names) :]] for row in body])
    named = [bool(cell) for cell in first[bool(row_names) :]] if header else False
    spare_rows = np.asarray(empty.all(axis=1)) & (not row_names)
    spare_columns = empty.all(axis=0) & ~np.array(named)
    if not empty[~spare_rows][:, ~spare_columns].any():
        values = values[_inside_margins(spare_rows, "row", name)]
        values = values[:, _inside_margins(spare_columns, "column", name)]
    return in_memory(name, values, **axes)


def _delimiter(text: str, missing: set[str], decimal: str | None) -> str:
    """The one under which the most rows are nothing but numbers, labels apart."""

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = [row.cells[:50] for row in sample(text, delimiter, 60)]
        fits = [[bool(readings(c)) or c.casefold() in missing for c in cells] for cells in rows]
        good = sum(all(row[1:]) and (row[0] or len(row) > 1) for row in fits)
        return sum(len(cells) > 1 for cells in rows) * 2 > len(rows), good

    marks = delimiters_of(text)
    if decimal == "," and '"' not in text:
        marks = [mark for mark in marks if mark != ","] or [";"]
    return max(marks, key=merit)


def _require_equal_lengths(rows: list[Row], name: str) -> None:
    filled = [row for row in rows if any(row.cells)]
    width = len(filled[0].cells)
    for row in rows:
        if not any(row.cells[width:]) and (len(row.cells) > width or not any(row.cells)):
            row.cells[:] = (row.cells + [""] * width)[:width]
        if len(row.cells) != width:
            raise InputError(
                f"{name}: line {row.line} has {len(row.cells)} cells, but line {filled[0].line} "
                f"has {width}. It begins {quote(row.cells[:3])}. Rows of a map are equally long."
            )


def _is_corner(cell: str, labels: list[str]) -> bool:
    if cell == "X":  # What R makes of an empty corner, on reading and writing again.
        return _are_words([cell, *labels])
    return not cell or (tables.name_key(cell) in _CORNERS and not readings(cell))


def _counts_up(line: Array) -> bool:
    return line[0] in (0, 1) and bool((line == line[0] + np.arange(len(line))).all())


def _is_evenly_spaced(line: Array) -> bool:
    if len(line) < 2 or not (np.abs(line) < MAX_COORDINATE).all():
        return False
    steps = np.diff(line)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=STEP_TOLERANCE, atol=0))


def _is_even_with_gaps(line: Array) -> bool:
    known = np.flatnonzero(np.isfinite(line))
    if len(known) < 2 or 2 * len(known) <= len(line):
        return False
    return _is_evenly_spaced(np.interp(np.arange(known[0], known[-1] + 1), known, line[known]))


def _look_like_coordinates(xs: Array, ys: Array) -> bool:
    return len(xs) + len(ys) > 4 and _is_evenly_spaced(xs) and _is_evenly_spaced(ys)


def _may_be_labels(lines: Array) -> bool:
    """Whether the first line counts up, other than as part of a gradient."""
    if min(lines.shape) < 2 or not _counts_up(lines[0]):
        return False
    if _is_evenly_spaced(lines[1]) and np.allclose(np.diff(lines[:3], 2, axis=0), 0):
        return False
    rest = lines[1:][np.isfinite(lines[1:])]
    return lines.shape[1] > 3 or (lines.shape[1] == 3 and bool((rest % 1).any()))


def _inside_margins(spare: np.ndarray, what: str, name: str) -> slice:
    """Where no other cell is empty, empty lines at the edge are a spreadsheet's margin."""
    used = np.flatnonzero(~spare)
    if not len(used):
        raise InputError(f"{name} has no rows of numbers.")
    advice = "Write NA in cells that have no data."
    if spare[used[0] : used[-1]].any():
        warn(f"An empty {what} inside {name} was kept as a {what} without data. {advice}")
    if spare[0] or spare[-1]:
        warn(f"Empty {what}s at the edge of {name} were left out of the map. {advice}")
    return slice(used[0], used[-1] + 1)


# The comments and titles above a matrix.


def _without_comments(rows: list[Row]) -> list[Row]:
    """Without the lines that begin with #, but for whole rows whose name begins so."""
    plain = [row.cells for row in rows if not _is_matrix_comment(row.cells)]
    are_named = bool(plain) and len(plain[-1]) > 1 and not readings(plain[-1][0])

    def is_named_row(cells: list[str]) -> bool:
        is_whole = are_named and len(cells) == len(plain[-1])
        return is_whole and any(cells[1:]) and all(map(readings, cells[1:]))

    return [row for row in rows if not _is_matrix_comment(row.cells) or is_named_row(row.cells)]


def _is_matrix_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors begin with # too, but are one word, with numbers beside them."""
    first = cells[0]
    if not first.startswith("#") or is_missing(first):
        return False
    return first == "#" or " " in first or len(cells) == 1 or not any(map(readings, cells[1:]))


def _without_title(rows: list[Row], name: str, row_names: bool | None) -> list[Row]:
    """The rows from the header on, or else from the first row of numbers."""
    width = len(rows[-1].cells) if rows else 0
    start = 0
    for at, (_, cells, _) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if not filled:
            start += bool(start)  # The space below a title.
            continue
        words = [cell for cell in filled if not readings(cell)]
        if not words or (len(cells) >= width - 1 and len(filled) >= max(width - 1, 2)):
            below = [row for row in rows[at + 1 :] if any(row.cells)]
            is_above_words = bool(below) and _are_words(cells) and _are_words(below[0].cells)
            if not (is_above_words or _is_title(cells, below, name, row_names)):
                return rows[at if words or _are_words(cells) else start :]
        elif len(cells) == width and any(map(is_number, cells[2:])):
            return rows[start:]
        start = at + 1
    raise InputError(
        f"{name} is not a map: it has neither the header of an ASCII grid nor rows of numbers."
    )


def _is_title(cells: list[str], below: list[Row], name: str, row_names: bool | None) -> bool:
    """Whether a line that begins with a word has too few or too many cells for a header."""
    if not below or readings(cells[0]) or not cells[0]:
        return False
    following = below[0].cells
    padded = not any(following[len(cells) :] + cells[len(following) :])
    if padded or not readings(following[0]):
        return False
    is_short = len(cells) == len(following) - 1 and (_are_words(cells) or row_names)
    return not (is_short and _has_row_names(below, row_names, name))


def _has_row_names(rows: list[Row], told: bool | None, name: str) -> bool:
    """Whether the first column holds labels, below a line of words that is one cell short.

    If it does, that line is a header without its corner, and otherwise a title.
    """
    side = [row.cells[0] for row in rows if any(row.cells)]
    if told is not None or not side:
        return bool(told)
    if not any(map(readings, side)) or side == [str(n + 1) for n in range(len(side))]:
        return True
    if len(set(side)) == len(side) and all(map(str.isdecimal, side)) and rows[0].cells[-1]:
        raise InputError(
            f"The first column of {name} has no heading, so it may be labels, or part of a map "
            "below a title. Give row_names=True for labels, or row_names=False."
        )
    return False


def _are_words(cells: list[str]) -> bool:
    labels = [cell for cell in cells[1:] if cell]
    return not any(map(is_number, cells)) and 2 * sum(map(is_missing, labels)) < len(labels)


# A row of x, y and values for each cell.


def _is_lattice(table: Array) -> bool:
    """Whether three columns without names are x, y and a value for each cell of a grid."""
    if table.shape[1] != 3 or len(table) < 6 or not np.isfinite(table[:, :2]).all():
        return False
    nx, ny = (len(np.unique(column)) for column in table.T[:2])
    distinct = len(np.unique(table[:, :2], axis=0)) == len(table)
    return distinct and min(nx, ny) > 1 and nx * ny <= len(table) * (1 if len(table) < 50 else 5)


def _from_cell_rows(columns: tables.Table) -> StoredMap:
    """A band for each column of numbers besides the coordinates."""
    header, name = columns.header, columns.name
    degrees, places = next(iter(tables.coordinate_pairs(header, name).items()))
    others = [at for at, label in enumerate(header) if label and at not in places]
    kept = [at for at in others if _holds_values(columns.cells(at))]
    # Failing that, the error should point to the first word among the numbers.
    kept = kept or [at for at in others if any(map(is_number, columns.cells(at)))]
    if not kept:
        raise InputError(f"{name} has coordinates but no column of values. {_READ_AS_POINTS}")
    order = (*places, *kept)
    columns.leave_out_remarks(order)
    rows = columns.rows
    for line, cells, _ in rows:
        if len(cells) <= max(order):
            raise InputError(f"{name}, line {line} has {len(cells)} cells, which is too few.")
    cells = [cell for at in order for cell in columns.cells(at)]
    table = columns.numbers(cells, order, ungrouped=False).reshape(len(order), -1).T
    if (lost := ~np.isfinite(table[:, :2]).all(axis=1)).any():
        raise InputError(f"{name}, line {rows[lost.argmax()].line}: a coordinate is missing.")
    (x, across), (y, along) = (_axis_and_cells(table[:, i], name) for i in (0, 1))
    shape = int(along.max()) + 1, int(across.max()) + 1
    if shape[0] * shape[1] > 1000 * len(rows):
        raise InputError(f"The places in {name} are too scattered to be a grid. {_READ_AS_POINTS}")
    require_cells(name, *shape, 2 * len(kept), "Save a smaller part of it.")
    if len(np.unique(along * shape[1] + across)) < len(rows):
        raise InputError(f"{name} has several rows for the same cell. {_READ_AS_POINTS}")
    cube = np.full((len(kept), *shape), np.nan)
    cube[:, along, across] = table[:, 2:].T
    bands = [Band(header[at]) for at in kept]
    return in_memory(name, cube, bands=bands, x=x, y=y, crs=WGS84 if degrees else None)


def _holds_values(cells: list[str]) -> bool:
    """A column that is NA throughout is a band without data, and a blank one is nothing."""
    return mostly_numbers(cells) or (all(cells) and all(map(is_missing, cells)))


def _axis_and_cells(places: Array, name: str) -> tuple[StoredAxis, np.ndarray]:
    """The axis, and each place's cell on it. Whole rows or columns may be absent."""
    refusal = InputError(f"The places in {name} are not evenly spaced cells. {_READ_AS_POINTS}")
    if not (np.abs(places) < MAX_COORDINATE).all():
        raise refusal
    distinct, which = np.unique(places, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps) or gaps.max() > 1e6 * gaps.min():
        raise refusal
    cells = np.concatenate([[0], np.cumsum(np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))])
    step = float((distinct[-1] - distinct[0]) / cells[-1])
    if np.abs(distinct - distinct[0] - cells * step).max() > STEP_TOLERANCE * step:
        raise refusal
    return StoredAxis(float(distinct[0]) - step / 2, step), cells.astype(int)[which]
