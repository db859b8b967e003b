"""The share of each cell that lies in a disc, or on a line in an interval."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number
from spatialri.space.alignment import habitat_raster
from spatialri.space.geometry import EARTH_RADIUS
from spatialri.space.landscape import Landscape
from spatialri.space.sampling import located

_STRIPS = 16


def disc(landscape: Landscape, centre: Any, radius: float) -> Array:
    """Exact along x, and sampled along y. On the globe `radius` is along great circles."""
    offsets, radius = _offsets(landscape, centre), min(radius, 1e150)
    heights = np.zeros((1, 1, 1))
    if landscape.dimensions == 2:
        strips = ((np.arange(_STRIPS) + 0.5) / _STRIPS - 0.5) * landscape.steps[1]
        heights = (strips[:, None] + offsets[1])[..., None]
    if landscape.geographic:
        reaches = _degrees_east(radius, _point(landscape, centre)[1], heights)
    else:
        reaches = np.sqrt(np.maximum(radius**2 - heights**2, 0))
    cover, half = np.zeros(landscape.plane), landscape.steps[0] / 2
    for reach in reaches:
        left, right = (np.clip((r - offsets[0]) / half, -1, 1) for r in (-reach, reach))
        cover += (right - left) / (2 * len(heights))
    return cover


def cell_at(landscape: Landscape, point: Any) -> Array:
    """1 in the cell that holds the point, if any does, and 0 elsewhere."""
    x, y = (*_point(landscape, point), 0.5)[:2]  # A line is one row of cells, from y = 0 to 1.
    across, along = located(habitat_raster(landscape), x, y, landscape.periodic)
    cover = np.zeros(landscape.plane)
    cover[along.cell, across.cell] = across.inside & along.inside
    return cover


def _point(landscape: Landscape, centre: Any) -> list[float]:
    given = as_list(centre)
    if len(given) != landscape.dimensions:
        raise InputError(f"centre = {quote(given)} must have {landscape.dimensions} number(s).")
    point = [as_number("centre", value, low=-math.inf) for value in given]
    if landscape.geographic and abs(point[1]) > 90:
        raise InputError(f"centre = {quote(given)} must be a longitude, and then a latitude.")
    return point


def _offsets(landscape: Landscape, centre: Any) -> list[Array]:
    """From the centre to the cells along each axis, the short way round."""
    offsets = []
    for axis, middle in enumerate(_point(landscape, centre)):
        offset = landscape.centres(axis) - middle
        if landscape.geographic and not axis:
            offset -= 360 * np.round(offset / 360)
        size = landscape.size[axis]
        offsets.append(offset - size * np.round(offset / size) * landscape.periodic[axis])
    return offsets


def _degrees_east(radius: float, latitude: float, northings: Array) -> Array:
    """How far a spherical cap reaches in longitude, at these degrees north of its centre."""
    angle = min(radius / EARTH_RADIUS, math.pi)
    spare = math.sin(angle / 2) ** 2 - np.sin(np.radians(northings) / 2) ** 2
    scale = math.cos(math.radians(latitude)) * np.cos(np.radians(latitude + northings))
    share = np.clip(spare / np.maximum(scale, 1e-300), 0, 1)
    return np.where(share < 1, np.degrees(2 * np.arcsin(np.sqrt(share))), 720.0)
