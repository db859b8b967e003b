"""Curves in a phase plane: nullclines, and the separatrices between basins of attraction.

Both are contoured on a grid by marching squares, and then placed by bisection along its edges.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spatialri.analysis.phase.basins import UNSETTLED, Destinations, box
from spatialri.analysis.phase.dynamics import STRUCTURE, Dynamics, Indices, Mask, support_of
from spatialri.analysis.phase.equilibria import equilibria_in
from spatialri.analysis.phase.results import Equilibria
from spatialri.model.features import FIELDS, HYBRIDS, LIFE_CYCLES, MANY_SPECIES, ONE_SPECIES, TRAITS
from spatialri.model.model import Model
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.numerics.bracketing import bisect, multisect
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape

if TYPE_CHECKING:
    import xarray as xr

_NO_PLANE = (
    "Separatrices are curves only with two species, or one and a field. Use `spatialri basins` "
    "(sr.phase.basins) for any number."
)
_BY_STAGE = (
    "How a species changes depends on its stages, and not on its density alone. Use sr.equilibria "
    "or sr.phase.separatrices."
)
_BY_GENOTYPE = (
    "How a species changes depends on the share of hybrids, and not on densities alone. Use "
    "sr.equilibria or sr.phase.separatrices."
)
_BY_TRAIT = "They would move as the traits evolve. Use sr.equilibria or sr.phase.fate."
_WITH_A_FIELD = {ONE_SPECIES: "with one resource or predator"}
SEPARATRICES = support_of(
    "phase.separatrices", {MANY_SPECIES: _NO_PLANE}, _WITH_A_FIELD, also=STRUCTURE
)
NULLCLINES = support_of(
    "phase.nullclines",
    {MANY_SPECIES: "Nullclines are curves only with two variables. Use sr.equilibria."}
    | dict.fromkeys(LIFE_CYCLES, _BY_STAGE)
    | {HYBRIDS: _BY_GENOTYPE, TRAITS: _BY_TRAIT},
    _WITH_A_FIELD | {FIELDS: "one, with a single species"},
)

_NEAREST, _SKEW, _TOLERANCE = 1e-6, 1e-4, 1e-6


class Regions(NamedTuple):
    outlines: dict[int, list[Array]]
    """For each destination, the closed curves round its starts."""
    borders: list[Array]


def nullclines(
    model: Model | Scenario | str, space: Landscape | None = None, *, upper: ArrayLike | None = None
) -> dict[str, list[xr.DataArray]]:
    """The curves on which each of two variables does not change, apart from the axes.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        upper: The highest density shown: one number, or one per axis. By default, a quarter above
            the highest at any equilibrium.

    Returns:
        By the name of each species or field, its curves of density over (point, variable).
    """
    found = equilibria_in(Dynamics.of(as_scenario(model, space), NULLCLINES))
    if found.dynamics.size != 2:
        raise NULLCLINES.refusal(
            FIELDS if found.dynamics.fields else ONE_SPECIES,
            f"Nullclines are curves only with two variables, and this model has "
            f"{found.dynamics.size}: {', '.join(found.variables)}. Use sr.equilibria, or for "
            "consumers and their resources the isoclines of sr.theory.",
        )
    curves = zero_growth(found.dynamics, box(found, upper, 2))
    return {
        name: [_labelled(found, curve) for curve in own]
        for name, own in zip(found.variables, curves, strict=True)
    }


def separatrices(
    model: Model | Scenario | str, space: Landscape | None = None, *, upper: ArrayLike | None = None
) -> list[xr.DataArray]:
    """The curves between the basins of two species, or of a species and a field.

    With two species, any fields start as in a run. A species starts pure, with its stages in the
    shares of its equilibrium alone.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        upper: The highest density shown: one number, or one per axis. By default, a quarter above
            the highest at any equilibrium.

    Returns:
        Each curve, as density over (point, variable).
    """
    found = equilibria_in(Dynamics.of(as_scenario(model, space), SEPARATRICES))
    if not is_plane(found.dynamics):
        raise SEPARATRICES.refusal(ONE_SPECIES, _NO_PLANE)
    borders = regions(Destinations(found), box(found, upper, 2)).borders
    return [_labelled(found, curve) for curve in borders]


def is_plane(dynamics: Dynamics) -> bool:
    return 2 in (len(dynamics.members), dynamics.species)


def starts_at(dynamics: Dynamics, points: Array) -> Array:
    """Whole states from points (point, 2) of the plane."""
    states = dynamics.with_fields(points.T[: dynamics.species])
    if dynamics.species == 1:
        states[-1] = points[:, 1]
    return states


def zero_growth(dynamics: Dynamics, upper: Array) -> list[list[Array]]:
    """The nullclines of each of two compartments, as curves (point, 2)."""
    axes = _axes(upper, 240, 24)
    growths = dynamics.growth(_grid(axes).T).reshape(2, len(axes[1]), len(axes[0]))

    def curves(index: int) -> Iterator[Array]:
        def grows(points: Array) -> Mask:
            return dynamics.growth(points.T)[index, :, None] > 0

        for line in _contours(growths[index] > 0).lines(0.5):
            inside, outside = _edges(line, axes, growths[index] > 0)
            states = bisect(grows, outside, inside, halvings=50).past.T
            # Growth also changes sign at a pole or a jump, without being zero there.
            size = dynamics.turnover(states) + np.abs(dynamics.growth_slopes(states)).sum(axis=1)
            with np.errstate(all="ignore"):
                near, usual = np.abs(dynamics.growth(states)), np.nanmedian(np.abs(growths[index]))
                zero = (near <= NEGLIGIBLE_RATE * size) & (near <= usual)
            yield from _runs(states.T, zero[index])

    return [list(curves(0)), list(curves(1))]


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

    def is_past(trials: Array) -> Mask:
        ended = destinations.of(starts_at(dynamics, trials.reshape(-1, 2)), _TOLERANCE, probe=False)
        return np.asarray(ended.reshape(len(trials), -1, 1) != first[sharp, None])

    if sharp.any():
        low[sharp], high[sharp] = multisect(is_past, low[sharp], high[sharp], sections=8, rounds=4)
    edge_at = {tuple(middle): edge for edge, middle in enumerate(middles.tolist())}

    def edges(line: Array) -> Indices:
        doubled = np.rint(2 * line).astype(int).tolist()
        return np.array([edge_at.get(tuple(at), -1) for at in doubled])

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
            own = np.minimum(first, second)[at] == label  # So that each border comes once.
            result.borders.extend(_runs(placed(line), sharp[at] & own))
    return result


def _axes(upper: Array, cells: int, near_zero: int) -> list[Array]:
    """Even steps, and finer ones beside each axis. The two differ, so that no start is a tie."""
    fine = np.geomspace(_NEAREST, 0.4 / cells, near_zero)
    shares = np.append(fine, np.arange(1, cells + 1) / cells)
    return [upper[0] * shares, upper[1] * shares * (1 - 0.0137 * (1 - shares) - _SKEW)]


def _grid(axes: list[Array]) -> Array:
    return np.column_stack([values.ravel() for values in np.meshgrid(*axes)])


def _contours(inside: Mask) -> Any:
    from contourpy import contour_generator

    return contour_generator(z=inside.astype(float), line_type="Separate", fill_type="OuterOffset")


def _place(indices: Indices, axes: list[Array]) -> Array:
    return np.column_stack([axes[0][indices[:, 0]], axes[1][indices[:, 1]]])


def _edges(line: Array, axes: list[Array], inside: Mask) -> tuple[Array, Array]:
    """The ends of the grid's edges that a contour crosses: those inside, and those outside."""
    doubled = np.rint(2 * line).astype(int)
    low, high = doubled // 2, (doubled + 1) // 2
    ordered = inside[low[:, 1], low[:, 0]][:, None]
    return _place(np.where(ordered, low, high), axes), _place(np.where(ordered, high, low), axes)


def _runs(points: Array, wanted: Mask) -> list[Array]:
    cuts = np.flatnonzero(np.diff(wanted)) + 1
    parts = zip(np.split(points, cuts), np.split(wanted, cuts), strict=True)
    return [part for part, kept in parts if kept[0] and len(part) > 1]


def _labelled(found: Equilibria, curve: Array) -> xr.DataArray:
    import xarray as xr

    coords = {"variable": list(found.dynamics.total_names[:2])}
    return xr.DataArray(curve, coords, ("point", "variable"), name="density")
