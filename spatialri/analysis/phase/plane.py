"""Curves in a phase plane: nullclines, and the separatrices between basins of attraction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialri.analysis.phase.basins import UNSETTLED, Destinations, box
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.phase.results import Equilibria
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.scenario import Scenario

if TYPE_CHECKING:
    import xarray as xr

_SECTIONS = 8


class Regions(NamedTuple):
    outlines: dict[int, list[Array]]
    """For each destination, the closed curves round its starts."""
    borders: list[Array]


def nullclines(
    model: Model | Scenario | str, space: Any = None, *, upper: Any = None
) -> dict[str, list[xr.DataArray]]:
    """For each of two variables, the curves (point, variable) on which it does not change.

    The axes, on which a species is absent, are left out. `upper` is as for `basins`.
    """
    found = equilibria(model, space)
    if found.dynamics.size != 2:
        raise InputError(
            f"Nullclines are curves only with two variables, and this model has "
            f"{found.dynamics.size}: {', '.join(found.variables)}. Use sr.equilibria, or for "
            "consumers and their resources the isoclines of sr.theory."
        )
    curves = zero_growth(found.dynamics, box(found, upper, 2))
    return {
        name: [_labelled(found, curve) for curve in own]
        for name, own in zip(found.variables, curves, strict=True)
    }


def separatrices(
    model: Model | Scenario | str, space: Any = None, *, upper: Any = None
) -> list[xr.DataArray]:
    """The curves (point, variable) between the basins of two species, or of a species and a field.

    With two species, any fields start as in a run. `upper` is as for `basins`.
    """
    found = equilibria(model, space)
    if not is_plane(found.dynamics):
        raise InputError(
            f"Separatrices are curves only with two species, and this model has "
            f"{found.dynamics.species}. Use `spatialri basins` (sr.phase.basins) for any number."
        )
    borders = regions(Destinations(found), box(found, upper, 2)).borders
    return [_labelled(found, curve) for curve in borders]


def is_plane(dynamics: Dynamics) -> bool:
    return 2 in (dynamics.size, dynamics.species)


def starts_at(dynamics: Dynamics, points: Array) -> Array:
    """Whole states from points (point, 2) of the plane."""
    return points.T if dynamics.size == 2 else dynamics.with_fields(points.T)


def zero_growth(dynamics: Dynamics, upper: Array) -> list[list[Array]]:
    axes = _axes(upper, 240, 24)
    growth = dynamics.growth(_grid(axes).T).reshape(2, len(axes[1]), len(axes[0]))
    curves: list[list[Array]] = [[], []]
    for index in range(2):
        for line in _contours(growth[index] > 0).lines(0.5):
            inside, outside = _edges(line, axes, growth[index] > 0)
            for _ in range(50):
                middle = (inside + outside) / 2
                grows = dynamics.growth(middle.T)[index, :, None] > 0
                inside, outside = np.where(grows, middle, inside), np.where(grows, outside, middle)
            # Growth also changes sign at a pole or a jump, without being zero there.
            size = dynamics.turnover(inside.T)[index] + np.abs(
                dynamics.slopes(inside.T)[:, index]
            ).sum(1)
            with np.errstate(all="ignore"):
                near = np.abs(dynamics.growth(inside.T)[index])
                zero = (near <= 1e-9 * size) & (near <= np.nanmedian(np.abs(growth[index])))
            curves[index] += _runs(inside, zero)
    return curves


def regions(destinations: Destinations, upper: Array, cells: int = 40) -> Regions:
    """Label a grid of starts, then find where the label changes along each edge of the grid."""
    dynamics, axes = destinations.dynamics, _axes(upper, cells, 3)
    labels = destinations.of(starts_at(dynamics, _grid(axes))).reshape(len(axes[1]), -1)
    # Each edge between unlike starts, by twice its middle's (column, row).
    across = [(2 * c + 1, 2 * r) for r, c in np.argwhere(labels[:, 1:] != labels[:, :-1])]
    along = [(2 * c, 2 * r + 1) for r, c in np.argwhere(labels[1:] != labels[:-1])]
    middles = np.array(across + along, dtype=int).reshape(-1, 2)
    ends = (middles // 2, (middles + 1) // 2)
    first, second = (labels[end[:, 1], end[:, 0]] for end in ends)
    low, high = (_place(end, axes) for end in ends)
    clear = [k for k, d in enumerate(destinations.known) if k != UNSETTLED and d.kind != "chaos"]
    sharp = np.isin(first, clear) & np.isin(second, clear)
    fractions = np.arange(1, _SECTIONS) / _SECTIONS
    for _ in range(4 if sharp.any() else 0):
        span = (high - low)[sharp]
        trials = low[sharp, None] + fractions[:, None] * span[:, None]
        ended = destinations.of(starts_at(dynamics, trials.reshape(-1, 2)), 1e-6, probe=False)
        same = (ended.reshape(len(span), -1) == first[sharp, None]).cumprod(axis=1).sum(axis=1)
        low[sharp] += same[:, None] * span / _SECTIONS
        high[sharp] = low[sharp] + span / _SECTIONS
    edge_at = {tuple(middle): edge for edge, middle in enumerate(middles.tolist())}

    def edges(line: Array) -> Any:
        return np.array(
            [edge_at.get(tuple(at), -1) for at in np.rint(2 * line).astype(int).tolist()]
        )

    def placed(line: Array) -> Array:
        points, at = _place(np.rint(line).astype(int), axes), edges(line)
        points[at >= 0] = (low + high)[at[at >= 0]] / 2
        return points

    result = Regions({}, [])
    for label in np.unique(labels).tolist():
        contours = _contours(labels == label)
        polygons, offsets = contours.filled(0.5, 1.5)
        result.outlines[label] = [
            placed(ring)
            for polygon, starts in zip(polygons, offsets, strict=True)
            for ring in np.split(polygon, starts[1:-1])
        ]
        for line in contours.lines(0.5):
            at = edges(line)
            result.borders.extend(
                _runs(placed(line), sharp[at] & (np.minimum(first, second)[at] == label))
            )
    return result


def _axes(upper: Array, cells: int, near_zero: int) -> list[Array]:
    """Even steps, and finer ones beside each axis. The two differ, so that no start is a tie."""
    shares = np.append(np.geomspace(1e-6, 0.4 / cells, near_zero), np.arange(1, cells + 1) / cells)
    return [upper[0] * shares, upper[1] * shares * (1 - 0.0137 * (1 - shares) - 1e-4)]


def _grid(axes: list[Array]) -> Array:
    return np.column_stack([values.ravel() for values in np.meshgrid(*axes)])


def _contours(inside: Any) -> Any:
    from contourpy import contour_generator

    return contour_generator(z=inside.astype(float), line_type="Separate", fill_type="OuterOffset")


def _place(indices: Any, axes: list[Array]) -> Array:
    return np.column_stack([axes[0][indices[:, 0]], axes[1][indices[:, 1]]])


def _edges(line: Array, axes: list[Array], inside: Any) -> tuple[Array, Array]:
    """The ends of the grid's edges that a contour crosses: those inside, and those outside."""
    doubled = np.rint(2 * line).astype(int)
    low, high = doubled // 2, (doubled + 1) // 2
    ordered = inside[low[:, 1], low[:, 0]][:, None]
    return _place(np.where(ordered, low, high), axes), _place(np.where(ordered, high, low), axes)


def _runs(points: Array, wanted: Any) -> list[Array]:
    cuts = np.flatnonzero(np.diff(wanted)) + 1
    parts = zip(np.split(points, cuts), np.split(wanted, cuts), strict=True)
    return [part for part, kept in parts if kept[0] and len(part) > 1]


def _labelled(found: Equilibria, curve: Array) -> xr.DataArray:
    import xarray as xr

    coords = {"variable": list(found.variables[:2])}
    return xr.DataArray(curve, coords, ("point", "variable"), name="density")
