"""Splitting the text of a table into rows of cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from spatialri.errors import InputError

# Commas come late, as they also turn up in tables that something else divides.
DELIMITERS = ("\t", ";", "|", ",", " ")
# What a short cell takes as a Python string, per byte of the file.
BYTES_PER_BYTE = 40


class Row(NamedTuple):
    line: int
    cells: list[str]


def delimiters_of(text: str) -> list[str]:
    """Those that are worth trying. Excel's first line `sep=;` settles it."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        return [declared[1]] if declared[1] != '"' else [","]
    return [mark for mark in DELIMITERS if mark in text] or [","]


def split(text: str, delimiter: str, name: str, quoting: bool = True) -> Iterator[Row]:
    """The rows with their cells trimmed, without blank lines."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quoting else csv.QUOTE_NONE,
    )
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in cells]
            declaration = line == 1 and cells and cells[0].casefold().startswith("sep=")
            if (len(cells) > 1 or any(cells)) and not declaration:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Is a quotation mark unclosed?") from None


def sample(text: str, delimiter: str, count: int = 100) -> list[Row]:
    """The first rows, as far as they can be split in this way."""
    rows = []
    try:
        for row in itertools.islice(split(text[:2_000_000], delimiter, ""), count):
            rows.append(row)
    except InputError:
        pass
    return rows
