"""Tables from land-cover class to value, and maps of classes turned into values by them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.io.maps import names
from spatialri.io.maps.columns import Columns, read_columns
from spatialri.io.maps.delimited import Row
from spatialri.io.maps.headings import classes_heading
from spatialri.io.maps.nodata import as_nodata
from spatialri.io.maps.numerals import is_number, mostly_numbers, require_decimal
from spatialri.model.parameters import as_number
from spatialri.space.raster import Raster


def read_classes(
    source: Any,
    *,
    classes: str | None = None,
    value: str | None = None,
    nodata: Any = None,
    decimal: str | None = None,
) -> dict[float, float]:
    """The value of each class, NaN if it has none, from a text file, a DataFrame or a dict.

    `classes` and `value` name the two columns, where the table leaves a choice. Without a header
    they are called "#1", "#2" and so on.
    """
    if isinstance(source, Mapping):
        require_decimal(decimal)
        rows = [Row(n, [str(cell) for cell in entry]) for n, entry in enumerate(source.items(), 1)]
        table = Columns(["class", "value"], rows, "the table", ",", decimal, as_nodata(nodata))
    else:
        table = read_columns(source, "classes", classes_heading, decimal, nodata)
    by, of = _chosen(table, classes, value)
    table.leave_out_remarks((by, of))
    codes, values = (table.numbers(table.cells(at), (at,), ungrouped=False) for at in (by, of))
    table.require(np.isinf(values), (of,), values, "is not a finite number.")
    table.require(np.isinf(codes), (by,), codes, "is not a class.")
    if classes is None and names.key(table.header[by]) not in names.CLASS:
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


def _chosen(table: Columns, classes: str | None, value: str | None) -> tuple[int, int]:
    """The columns of classes and of values."""
    keys = [names.key(label) for label in table.header]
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
        usual = [at for at in free if keys[at] in names.CLASS]
        if not usual and len(free) > 1 and value is not None and keys[free[0]] != "value":
            raise _choice(table, free, "classes")
        by = (usual or free)[0]
        free.remove(by)
    if of is None and len(free) > 1:
        raise _choice(table, free, "value")
    if by is None or (of is None and not free):
        raise InputError(
            f"{table.name} needs a column of classes and a column of values, both numbers. "
            f"It begins with {quote(table.rows[0].cells if table.rows else [])}."
        )
    return by, free[0] if of is None else of


def _choice(table: Columns, columns: list[int], option: str) -> InputError:
    listed = ", ".join(table.header[at] for at in columns)
    return InputError(
        f"{table.name} has several columns of numbers: {listed}. Name one as {option}."
    )
