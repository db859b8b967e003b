"""A map saved as a row of x, y and values for each cell, as R and QGIS export one."""

from __future__ import annotations

import numpy as np

from spatialri.errors import InputError
from spatialri.io.maps.columns import Columns
from spatialri.io.maps.files import require_cells
from spatialri.io.maps.names import coordinate_pairs
from spatialri.io.maps.numerals import is_missing, is_number, mostly_numbers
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


def from_cell_rows(columns: Columns) -> Stored:
    """A band for each column of numbers besides the coordinates."""
    header, name = columns.header, columns.name
    degrees, places = next(iter(coordinate_pairs(header, name).items()))
    others = [at for at, label in enumerate(header) if label and at not in places]
    kept = [at for at in others if _holds_values(columns.cells(at))]
    # Failing that, the error should point to the first word among the numbers.
    kept = kept or [at for at in others if any(map(is_number, columns.cells(at)))]
    if not kept:
        raise InputError(f"{name} has coordinates but no column of values. {_POINTS}")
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
    (x, across), (y, along) = (_indexed(table[:, i], name) for i in (0, 1))
    shape = int(along.max()) + 1, int(across.max()) + 1
    if shape[0] * shape[1] > 1000 * len(rows):
        raise InputError(f"The places in {name} are too scattered to be a grid. {_POINTS}")
    require_cells(name, *shape, 2 * len(kept), "Save a smaller part of it.")
    if len(np.unique(along * shape[1] + across)) < len(rows):
        raise InputError(f"{name} has several rows for the same cell. {_POINTS}")
    cube = np.full((len(kept), *shape), np.nan)
    cube[:, along, across] = table[:, 2:].T
    bands = [Band(header[at]) for at in kept]
    return in_memory(name, cube, bands=bands, x=x, y=y, crs=WGS84 if degrees else None)


def _holds_values(cells: list[str]) -> bool:
    """A column that is NA throughout is a band without data, and a blank one is nothing."""
    return mostly_numbers(cells) or (all(cells) and all(map(is_missing, cells)))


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
