"""Tables with a header, from a file or a DataFrame: finding the header, and reading by column.

The header is found below any titles, and decides the delimiter. Tables of classes are read here,
and tables of points in `points`.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, choose, quote, warn
from spatialri.io.maps import files
from spatialri.io.maps.delimited import (
    Row,
    RowLayout,
    delimiters_of,
    is_missing,
    is_number,
    mostly_numbers,
    other_readings,
    readings,
    require_decimal,
    sample,
    split,
    to_numbers,
    ungrouped_value,
)
from spatialri.io.maps.stored import NoData, as_nodata
from spatialri.model.parameters import as_number
from spatialri.numerics import Array
from spatialri.space.gis.raster import Raster

LONGITUDE = ("decimallongitude", "longitude", "lon", "long", "lng", "longitud", "lange", "laenge")
LATITUDE = ("decimallatitude", "latitude", "lat", "latitud", "breite")
PLAIN_X = ("x", "easting", "east", "eastings", "utme", "rechtswert", "coordsx1", "e")
PLAIN_Y = ("y", "northing", "north", "northings", "utmn", "hochwert", "coordsx2", "n")
SPECIES_NAMES = (
    *("species", "speciesname", "scientificname", "taxon", "taxonname", "sp", "spp"),
    *("especie", "espece", "art", "speciescode", "speciesid", "binomial"),
)
PRESENCE_NAMES = ("presence", "present", "pa")
COUNT_NAMES = (
    *("count", "counts", "individualcount", "abundance", "individuals", "nindividuals"),
    *("numberofindividuals", "observationcount", "anzahl", "n", *PRESENCE_NAMES),
)
CLASS_NAMES = (
    *("class", "classcode", "classid", "code", "lucode", "gridcode", "landcover", "landuse"),
    *("landcoverclass", "category", "cat", "klasse", "classe", "clase", "is", "old", "oldvalue"),
)

# Words around a coordinate's name, as in POINT_X, "Longitude (WGS84)" and lat_dd.
_TRIMMING = re.compile(
    r"point|coord(inate)?s?|decimal|dec|dd|deg(rees?)?|wgs(19)?(84)?|utm[0-9]*|gps|pos(ition)?"
    r"|location|loc|site|centroid|proj"
)

_LONGEST_NAME = 200

_SUM_TOLERANCE = 1e-4
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "somme", "totale", "suma")


@dataclass
class Table:
    """A row may end before the header does. `defaults` fill the empty cells of columns by name."""

    header: list[str]
    rows: list[Row]
    name: str
    delimiter: str
    decimal: str | None
    blank: NoData
    defaults: dict[str, str] = field(default_factory=dict)
    seen: list[str] = field(default_factory=list)  # Numbers that show the decimal mark.

    def __post_init__(self) -> None:
        self._require_rows()

    def _require_rows(self) -> None:
        if not self.rows:
            raise InputError(f"{self.name} has no rows below its header.")

    def cells(self, column: int) -> list[str]:
        default, words = self.defaults.get(self.header[column], ""), self.blank.words
        cells = (row.cells[column] if column < len(row.cells) else "" for row in self.rows)
        return ["" if cell.casefold() in words else cell or default for cell in cells]

    @property
    def name_keys(self) -> list[str]:
        return [name_key(label) for label in self.header]

    def words(self, column: int) -> list[str]:
        """The cells in lower case and without padding, and empty for no data."""
        cells = self.cells(column)
        bare = {cell: cell.strip("\0 ").casefold() for cell in set(cells)}
        bare = {cell: "" if is_missing(word) else word for cell, word in bare.items()}
        return [bare[cell] for cell in cells]

    def leave_out_remarks(self, used: Sequence[int]) -> None:
        """Drop rows that are commented out, and a last row of totals. `used[0]` holds numbers.

        Only the columns in use can mark a row so, since free text may say anything.
        """
        if 0 in used and any(comments := list(map(_is_comment, self.rows))):
            warn(f"{self.some(comments)} a # in front, and were left out.")
            self.rows = [row for row in self.rows if not _is_comment(row)]
            self._require_rows()
        column, label = next((at, cell) for at, cell in enumerate(self.rows[-1].cells) if cell)
        is_labelled = len(self.rows) > 1 and label.rstrip(":").casefold() in _TOTALS
        if is_labelled and (column in used or _is_sum_or_empty(self.cells(used[0]))):
            line = self.rows.pop().line
            warn(f"Line {line} of {self.name} was taken for a row of totals, and left out.")

    def where(self, *columns: int) -> Callable[[int], str]:
        """What names the place of a cell, by its index among the cells of these columns."""

        def place(index: int) -> str:
            column, row = divmod(index, len(self.rows))
            return f"{self.name}, line {self.rows[row].line}, column {self.header[columns[column]]}"

        return place

    def some(self, flags: np.ndarray | list[bool]) -> str:
        """The start of a warning, as in "2 of the 9 rows of a.csv (line 3, 5) have"."""
        lines = [str(self.rows[at].line) for at in np.flatnonzero(flags)[:6]]
        listed = ", ".join(lines[:5]) + (", ..." if len(lines) > 5 else "")
        share = f"{np.sum(flags):,} of the {len(self.rows):,}"
        return f"{share} rows of {self.name} (line {listed}) have"

    def numbers(self, cells: list[str], columns: tuple[int, ...], ungrouped: bool) -> Array:
        where = self.where(*columns)
        values = to_numbers(cells, where, self.delimiter, self.decimal, ungrouped, self.seen)
        self.seen += cells[:1000]
        values[np.isin(values, self.blank.numbers)] = np.nan
        return values

    def require(
        self, faults: np.ndarray, columns: tuple[int, ...], values: Array, rule: str
    ) -> None:
        if faults.any():
            at = int(faults.argmax())
            raise InputError(f"{self.where(*columns)(at)}: {values[at]:g} {rule}")

    def named(self, what: str, given: object) -> int:
        label = choose(f"column for {what}", str(given), dict.fromkeys(filter(None, self.header)))
        if self.header.count(label) > 1:
            raise InputError(f"{self.name} has several columns called {label}. Rename one.")
        return self.header.index(label)


def _is_sum_or_empty(cells: list[str]) -> bool:
    """Whether the last cell holds the sum of the others, or no number."""
    if not is_number(cells[-1]):
        return True
    *values, last = (ungrouped_value(cell) for cell in filter(is_number, cells))
    return len(values) > 1 and bool(np.isclose(sum(values), last, rtol=_SUM_TOLERANCE))


class Heading(NamedTuple):
    """The rows of the table are those after `line`, and have numbers in the columns `keys`."""

    line: int
    delimiter: str
    header: list[str]
    keys: Sequence[int]


def is_data_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "itertuples")


def read_table(
    source: Any, what: str, heading: Callable[[str, str], Heading], decimal: str | None, nodata: Any
) -> Table:
    """`heading(text, name)` finds the header in the text of a file."""
    require_decimal(decimal)
    blank = as_nodata(nodata)
    if is_data_frame(source):
        if any(source.index.names):
            source = source.reset_index(allow_duplicates=True)
        header = [str(column) for column in source.columns]
        cells = source.astype(object).where(source.notna(), "").itertuples(index=False)
        rows = [Row(n, [str(cell).strip() for cell in row]) for n, row in enumerate(cells, 1)]
        rows = [row for row in rows if any(row.cells)]
        return Table(header, rows, "the table", ",", decimal, blank)
    path = files.local_path(source, what)
    with files.within_memory(path.name):
        text, defaults = files.table_text(path, what)
        table = table_below(text, path.name, heading(text, path.name), decimal, blank)
    table.header += [label for label in defaults if label not in table.header]
    table.defaults = defaults
    return table


def table_below(
    text: str,
    name: str,
    heading: Heading,
    decimal: str | None,
    blank: NoData,
    row_names: bool | None = None,
) -> Table:
    """The table below its heading, without comments, empty rows and repeats of the header."""
    start, delimiter, header, keys = heading
    rows = [
        row
        for row in split(text, delimiter)
        if row.line > start and row.cells != header and any(row.cells)
    ]
    if _has_row_names([row for row in rows if not _is_comment(row)], heading, row_names):
        header, keys = ["", *header], [at + 1 for at in keys]
    layout = RowLayout(delimiter, len(header), keys)
    # Free text in the first column may begin like a comment.
    rows = [
        row
        for row in layout.untangled(rows, name)
        if not _is_comment(row) or (any(row.cells[1:]) and layout.fits(["", *row.cells[1:]]))
    ]
    rows = rows if delimiter == " " else list(layout.rejoined(rows, name))
    for line, cells, _ in rows:
        if any(cells[len(header) :]) or (delimiter == " " and 1 < len(cells) < len(header)):
            raise InputError(
                f"{name}, line {line} has {len(cells)} cells, but the header has {len(header)}. "
                f"Put quotes around cells that hold {delimiter!r}, and write NA in empty ones."
            )
    return Table(list(header), rows, name, delimiter, decimal, blank)


def _is_comment(row: Row) -> bool:
    return row.cells[0][:2] in ("#", "# ") and not row.source.startswith('"')


def _has_row_names(rows: list[Row], heading: Heading, told: bool | None) -> bool:
    """R's write.table gives row names no heading, so each row has one cell too many."""
    for row in rows:
        ways = itertools.chain([row.cells], other_readings(row, heading.delimiter))
        if all(len(cells) != len(heading.header) + 1 for cells in ways):
            return False
    if told is not None or all(len(row.cells) == len(heading.header) for row in rows):
        return bool(told)
    labels = [row.cells[0] for row in rows]
    counted = labels == [str(n + 1) for n in range(len(rows))]
    quoted = rows[0].source.startswith('"')
    is_filled = any(row.cells[-1] for row in rows)  # Else the rows merely end in a delimiter.
    return len(set(labels)) == len(rows) and is_filled and (quoted or counted)


# Columns by their names, and the header that names coordinates.


def name_key(name: object) -> str:
    """A column's name without letter case, accents, punctuation or a unit in brackets."""
    text = unicodedata.normalize("NFKD", re.sub(r"[(\[][^(\[]*[)\]]", "", str(name)).casefold())
    return re.sub(r"[^a-z0-9]", "", text)


@functools.lru_cache(4096)
def coordinate_key(name: object) -> str:
    if name_key(name) in (*LONGITUDE, *LATITUDE, *PLAIN_X, *PLAIN_Y):
        return name_key(name)
    return _TRIMMING.sub("", name_key(re.sub(r"[_ .](k?m|ft)$", "", str(name))))


def coordinate_pairs(header: Sequence[str], source: str) -> dict[bool, tuple[int, int]]:
    """The columns of x and y, by whether their names say that they are degrees."""
    keys = [coordinate_key(name) for name in header]
    found: dict[bool, tuple[int, int]] = {}
    for degrees, names in ((True, (LONGITUDE, LATITUDE)), (False, (PLAIN_X, PLAIN_Y))):
        # Of several usual names, the one that comes first in its list counts.
        best = [next((name for name in usual if name in keys), None) for usual in names]
        xs, ys = ([at for at, key in enumerate(keys) if key == name] for name in best)
        if not (xs and ys):
            continue
        if len(xs) > 1 and len(ys) == 1:  # R calls a column of row names X.
            xs = [i for i in xs if header[i].isupper() == header[ys[0]].isupper()] or xs
        if len(xs) > 1 or len(ys) > 1:
            if found:
                continue
            listed = ", ".join(header[i] for i in sorted(xs + ys))
            raise InputError(f"{source} has several coordinates: {listed}. Choose with x and y.")
        if (keys[xs[0]] == "e") == (keys[ys[0]] == "n"):  # A lone n is a count.
            found[degrees] = xs[0], ys[0]
    return found


def coordinate_columns(
    header: list[str], name: str, x: str | None = None, y: str | None = None
) -> dict[bool, tuple[int, int]]:
    """Those called `x` and `y`, or else by usual names; keyed by whether they are degrees."""
    header = [label[:_LONGEST_NAME] for label in header]
    if x is None:
        return coordinate_pairs(header, name)
    try:
        across, along = (header.index(choose("column", given, header)) for given in (x, y))
    except InputError:
        return {}
    keys = [coordinate_key(header[at]) for at in (across, along)]
    return {keys[0] in LONGITUDE and keys[1] in LATITUDE: (across, along)}


def coordinates_heading(
    text: str, name: str, x: str | None = None, y: str | None = None, for_map: bool = False
) -> Heading | None:
    """The first row that names coordinates and has numbers below them, or else the likeliest.

    Titles and free text may mention longitude and latitude too. `for_map` passes over what may be
    the title of a matrix: comments, and words that are not one to a column.
    """
    found = []
    for rank, delimiter in enumerate(delimiters_of(text)):
        rows = [row for row in sample(text, delimiter) if any(row.cells)]
        for at, (line, cells, _) in enumerate(rows):
            if len(cells) < 2 or (for_map and cells[0].startswith("#")):
                continue
            header = cells[1:] if cells[0] == "#" and delimiter == " " else cells
            if (keys := _coordinates_in(header, x, y)) is None:
                continue
            layout = RowLayout(delimiter, len(header), keys)
            below = [row.cells for row in rows[at + 1 :]]
            filled = 1 + max(n for n, label in enumerate(header) if label)
            as_wide = any(filled <= len(cells) <= len(header) + 1 for cells in below[:3])
            fits = list(_fits_until_next_header(layout, below, x, y))
            has_numbers = bool(keys) and 2 * sum(fits) > len(fits)
            if not for_map or as_wide or (has_numbers and delimiter != " "):
                heading = Heading(line, delimiter, header, keys)
                found.append((not has_numbers, not (has_numbers or as_wide), line, rank, heading))
            if has_numbers:
                break
    if not found:
        return None
    heading = min(found)[-1]
    coordinate_columns(heading.header, name, x, y)  # It refuses a header that leaves a choice.
    return heading


def _coordinates_in(cells: list[str], x: str | None, y: str | None) -> Sequence[int] | None:
    """The columns of coordinates; empty if there is a choice, and None if this is no header."""
    try:
        words = cells if x else ["" if cell.lstrip("-.")[:1].isdigit() else cell for cell in cells]
        return next(iter(coordinate_columns(words, "", x, y).values()), None)
    except InputError:
        return ()


def _fits_until_next_header(
    layout: RowLayout, rows: list[list[str]], x: str | None, y: str | None
) -> Iterator[bool]:
    for cells in rows:
        fits = layout.fits(cells) or layout.fits(cells[1:])  # R gives row names no heading.
        if not fits and _coordinates_in(cells, x, y):
            return
        yield fits


# Tables from land-cover class to value.


def read_classes(
    source: Any,
    *,
    classes: str | None = None,
    value: str | None = None,
    nodata: Any = None,
    decimal: str | None = None,
) -> dict[float, float]:
    """Read a table from class, such as a land cover's code, to value.

    Args:
        source: A text file, a pandas DataFrame or a dict.
        classes, value: The names of the two columns, where the table leaves a choice. Without a
            header the columns are called "#1", "#2" and so on.
        nodata: Further numbers or words that mean no data.
        decimal: The decimal mark, "." or ",", where the table leaves it open.

    Returns:
        The value of each class, NaN if it has none.
    """
    if isinstance(source, Mapping):
        require_decimal(decimal)
        rows = [Row(n, [str(cell) for cell in entry]) for n, entry in enumerate(source.items(), 1)]
        table = Table(["class", "value"], rows, "the table", ",", decimal, as_nodata(nodata))
    else:
        table = read_table(source, "classes", _classes_heading, decimal, nodata)
    by, of = _class_columns(table, classes, value)
    table.leave_out_remarks((by, of))
    codes, values = (table.numbers(table.cells(at), (at,), ungrouped=False) for at in (by, of))
    table.require(np.isinf(values), (of,), values, "is not a finite number.")
    table.require(np.isinf(codes), (by,), codes, "is not a class.")
    if classes is None and table.name_keys[by] not in CLASS_NAMES:
        rule = "is not a whole number. Name the column of classes, with classes."
        table.require(codes % 1 > 0, (by,), codes, rule)
    found: dict[float, float] = {}
    for row, code, number in zip(table.rows, codes.tolist(), values.tolist(), strict=True):
        place = f"{table.name}, line {row.line}"
        if math.isnan(code):
            if not math.isnan(number):
                raise InputError(f"{place} has the value {number:g} but no class.")
        elif not np.array_equal(found.setdefault(code, number), number, equal_nan=True):
            raise InputError(f"{place}: class {code:g} has both {found[code]:g} and {number:g}.")
    return found


def reclassify(raster: Raster, table: Any, default: Any = None) -> Raster:
    """Each cell's value by its class. `table` is whatever `read_classes` takes.

    A class that the table lacks is refused, unless `default` is a number, or NaN for no data.
    """
    values = read_classes(table)
    has_data = ~np.isnan(raster.values)
    present, which = np.unique(raster.values[has_data], return_inverse=True)
    # A file in single precision holds the class 1.1 as 1.10000002.
    with np.errstate(over="ignore"):
        values = {float(np.float32(code)): v for code, v in values.items() if code % 1} | values
    lacking = [code for code in present.tolist() if code not in values]
    if lacking and default is None:
        listed = ", ".join(f"{code:.10g}" for code in lacking[:20])
        advice = "Add them, or give default."
        if any(code % 1 for code in lacking):
            advice = 'Classes are coarsened and aligned by "majority" or "nearest", not averaged.'
        raise InputError(
            f"The table has no value for {len(lacking):,} of the {len(present):,} classes in "
            f"{raster.name}: {listed}{', ...' * (len(lacking) > 20)}. {advice}"
        )
    if default is not None and default == default:
        default = as_number("default", default, low=-math.inf)
    cells = np.full(raster.shape, np.nan)
    cells[has_data] = np.array([values.get(code, default) for code in present.tolist()])[which]
    return raster.with_values(cells)


def _class_columns(table: Table, classes: str | None, value: str | None) -> tuple[int, int]:
    """The columns of classes and of values."""
    keys = table.name_keys
    numeric = [at for at in range(len(keys)) if mostly_numbers(table.cells(at))]
    if len(numeric) < 2:  # One is then full of slips, which the error should point to.
        numeric = [at for at in range(len(keys)) if any(map(is_number, table.cells(at)))]
    if len(numeric) > 2 and table.header[0] in ("", "X", "Unnamed: 0") and numeric[0] == 0:
        numeric.pop(0)  # Row names.
    by = None if classes is None else table.named("classes", classes)
    of = None if value is None else table.named("value", value)
    free = [at for at in numeric if at not in (by, of)]
    if by is None and free:
        if {"from", "to"} <= {keys[at] for at in free} and len(numeric) > 2:
            raise InputError(f"{table.name} gives ranges of classes. Give each class a row.")
        usual = [at for at in free if keys[at] in CLASS_NAMES]
        if not usual and len(free) > 1 and value is not None and keys[free[0]] != "value":
            raise _several_columns(table, free, "classes")
        by = (usual or free)[0]
        free.remove(by)
    if of is None and len(free) > 1:
        raise _several_columns(table, free, "value")
    if by is None or (of is None and not free):
        raise InputError(
            f"{table.name} needs a column of classes and a column of values, both numbers. "
            f"It begins with {quote(table.rows[0].cells)}."
        )
    return by, free[0] if of is None else of


def _several_columns(table: Table, columns: list[int], option: str) -> InputError:
    listed = ", ".join(table.header[at] for at in columns)
    return InputError(
        f"{table.name} has several columns of numbers: {listed}. Name one as {option}."
    )


def _classes_heading(text: str, name: str) -> Heading:
    """The table is the commonest width of rows with two numbers, and its header is optional."""
    tried = {mark: _entries(text, mark) for mark in delimiters_of(text)}
    delimiter = max(tried, key=lambda mark: tried[mark][0])
    _, entries = tried[delimiter]
    if not entries:
        raise InputError(
            f"{name} has no rows with a class and a value, both numbers. It begins {quote(text)}."
        )
    width = len(entries[0])
    keys = [at for at, cells in enumerate(zip(*entries, strict=True)) if mostly_numbers(cells)]
    line, header = 0, [f"#{n + 1}" for n in range(width)]
    for row in sample(text, delimiter):
        cells = row.cells[1:] if row.cells[0] == "#" and delimiter == " " else row.cells
        if _is_entry_in(cells, keys, width):
            break
        if sum(map(bool, cells)) > 1 and len(cells) >= width - 1:
            header = cells
        line = row.line
    unheaded = max(width - len(header), 0)  # R gives row names no heading.
    return Heading(line, delimiter, header, [at - unheaded for at in keys if at >= unheaded])


def _entries(text: str, delimiter: str) -> tuple[tuple[float, int], list[list[str]]]:
    """How well the delimiter suits, and the rows of classes that it gives."""

    def is_entry(cells: list[str]) -> bool:
        numbers = [cell for cell in cells if cell and readings(cell)]
        return len(numbers) > 1 and any(is_number(c) and " " not in c for c in numbers)

    rows = [row.cells for row in sample(text, delimiter) if any(row.cells)]
    entries = list(filter(is_entry, rows))
    widths = Counter(map(len, entries))
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    above = itertools.takewhile(lambda cells: not is_entry(cells), rows)
    has_header = any(len(cells) == width for cells in above)
    # Spaces also part the words of labels, so they are the last resort.
    share = (widths[width] + has_header) / max(len(rows), 1) * (0.5 if delimiter == " " else 1)
    marks = sum(cell.count('"') for cells in rows for cell in cells)
    return (share, -marks), [cells for cells in entries if len(cells) == width]


def _is_entry_in(cells: list[str], keys: list[int], width: int) -> bool:
    """A row with a slip in it counts, so that it is refused and not passed over as a title."""
    in_keys = [cells[at] for at in keys if at < len(cells)]
    if len(cells) != width:
        return is_number(cells[0]) or (len(in_keys) > 1 and all(map(is_number, in_keys)))
    # A column of values may have a year for its name.
    return any(map(is_number, in_keys)) and not any(name_key(c) in CLASS_NAMES for c in in_keys)
