"""A map saved as a row of x, y and values for each cell, as R and QGIS export one."""

from __future__ import annotations

import numpy as np

from spatialri.errors import InputError
from spatialri.io.maps.delimited import Row
from spatialri.io.maps.files import require_cells
from spatialri.io.maps.names import coordinate_pairs
from spatialri.io.maps.numerals import readings, to_numbers
from spatialri.io.maps.stored import Axis, Band, Stored, in_memory
from spatialri.model.numeric import Array
from spatialri.space.projection import WGS84

_POINTS = "If they are occurrences, read them as a table of points."


def is_lattice(table: Array) -> bool:
    """Whether three columns without names are x, y and a value for each cell of a grid."""
    if table.shape[1] != 3 or len(table) < 6 or not np.isfinite(table[:, :2]).all():
        return False
    nx, ny = (len(np.unique(column)) for column in table.T[:2])
    distinct = len(np.unique(table[:, :2], axis=0)) == len(table)
    return distinct and min(nx, ny) > 1 and nx * ny <= len(table) * (1 if len(table) < 50 else 5)


def from_cell_rows(
    header: list[str], rows: list[Row], name: str, delimiter: str, decimal: str | None
) -> Stored:
    degrees, places = next(iter(coordinate_pairs(header, name).items()))
    kept = [
        at
        for at, label in enumerate(header)
        if at not in places and label and any(readings(row.cells[at]) for row in rows[:100])
    ]
    if not kept:
        raise InputError(f"{name} has coordinates but no column of values. {_POINTS}")
    order = [*places, *kept]
    table = to_numbers(
        [row.cells[at] for row in rows for at in order],
        lambda at: f"{name}, line {rows[at // len(order)].line}",
        delimiter,
        decimal,
    ).reshape(len(rows), -1)
    if (lost := ~np.isfinite(table[:, :2]).all(axis=1)).any():
        raise InputError(f"{name}, line {rows[lost.argmax()].line}: a coordinate is missing.")
    (x, columns), (y, lines) = (_indexed(table[:, i], name) for i in (0, 1))
    shape = int(lines.max()) + 1, int(columns.max()) + 1
    if shape[0] * shape[1] > 1000 * len(rows):
        raise InputError(f"The places in {name} are too scattered to be a grid. {_POINTS}")
    require_cells(name, *shape, 2 * len(kept), "Save a smaller part of it.")
    if len(np.unique(lines * shape[1] + columns)) < len(rows):
        raise InputError(f"{name} has several rows for the same cell. {_POINTS}")
    cube = np.full((len(kept), *shape), np.nan)
    cube[:, lines, columns] = table[:, 2:].T
    bands = [Band(header[at]) for at in kept]
    return in_memory(name, cube, bands=bands, x=x, y=y, crs=WGS84 if degrees else None)


def _indexed(places: Array, name: str) -> tuple[Axis, np.ndarray]:
    """The axis, and each place's cell on it. Whole rows or columns may be absent."""
    refusal = InputError(f"The places in {name} are not evenly spaced cells. {_POINTS}")
    if not (np.abs(places) < 1e100).all():
        raise refusal
    distinct, which = np.unique(places, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps) or gaps.max() > 1e6 * gaps.min():
        raise refusal
    cells = np.concatenate([[0], np.cumsum(np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))])
    step = float((distinct[-1] - distinct[0]) / cells[-1])
    if np.abs(distinct - distinct[0] - cells * step).max() > 0.02 * step:
        raise refusal
    return Axis(float(distinct[0]) - step / 2, step), cells.astype(int)[which]
