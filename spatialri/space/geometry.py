"""The true sizes of cells: on a plane, or in kilometres on a longitude-latitude grid."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialri.errors import InputError
from spatialri.model.numeric import Array

EARTH_RADIUS = 6371.0088
"""In kilometres: the mean radius of the WGS 84 ellipsoid."""
KILOMETRES_PER_DEGREE = EARTH_RADIUS * math.pi / 180
_SLACK = 1e-3
"""In cells. Files round their cell size, so a global grid may overshoot by this much."""


class Geometry(NamedTuple):
    """Cells differ only by row. An axis that a landscape lacks has one cell of length 1."""

    widths: Array
    """(row, 1): the length of a cell along x, through its centre."""
    height: float
    areas: Array
    """(row, 1)"""
    couplings: Array
    """(row, 3): across, down and up. Each is a face's length, over the cell's area and over the
    distance between the centres on its two sides."""


def on_plane(spacing: tuple[float, ...], rows: int) -> Geometry:
    width, height = (*spacing, 1.0, 1.0)[:2]
    across, upward = (*(length**-2 for length in spacing), 0.0, 0.0)[:2]
    widths = np.full((rows, 1), width)
    return Geometry(widths, height, widths * height, np.tile([across, upward, upward], (rows, 1)))


def on_sphere(steps: tuple[float, ...], south: float, rows: int) -> Geometry:
    """For cells of `steps` degrees, in rows from the latitude `south` up."""
    width, height = (step * KILOMETRES_PER_DEGREE for step in steps)
    edges = south + steps[1] * np.arange(rows + 1)
    faces = width * np.cos(np.radians(edges)) * ~is_pole(edges, steps[1])
    widths = width * np.cos(np.radians(edges[:-1] + steps[1] / 2))
    areas = widths * 2 * EARTH_RADIUS * math.sin(math.radians(steps[1]) / 2)
    openings = np.column_stack([height / widths, faces[:-1] / height, faces[1:] / height])
    return Geometry(widths[:, None], height, areas[:, None], openings / areas[:, None])


def is_pole(latitudes: Array, step: float) -> np.typing.NDArray[np.bool_]:
    return np.asarray(np.abs(latitudes) >= 90 - _SLACK * step)


def check_globe(
    size: tuple[float, ...], origin: tuple[float, ...], cells: tuple[int, ...], joins_poles: bool
) -> None:
    if len(size) != 2:
        raise InputError("A geographic landscape needs both axes: longitude and latitude.")
    south, north = origin[1], origin[1] + size[1]
    if max(-south, north) > 90 + _SLACK * size[1] / cells[1]:
        raise InputError(
            f"The cells reach from latitude {south:g} to {north:g}, which is beyond a pole. Crop "
            "the map, or leave out `geographic` if its coordinates are not degrees."
        )
    if size[0] > 360 + _SLACK * size[0] / cells[0]:
        raise InputError(f"The cells span {size[0]:g} degrees of longitude, more than the globe.")
    if joins_poles:
        raise InputError(
            'Latitude cannot be periodic. To join east to west, use boundary = {x = "periodic"}.'
        )
