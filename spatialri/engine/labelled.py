"""Parts of a run's state as labelled arrays for its caller, and the caller's arrays as a state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.engine.control import LARGEST_DENSITY
from spatialri.errors import InputError, quote
from spatialri.numerics import Array
from spatialri.space.system import System

if TYPE_CHECKING:
    import xarray as xr

_SAME_PLACE = 1e-6
"""Coordinates agree if they differ by less than this share of their range."""


def labelled(system: System, time: float, name: str, part: Array) -> xr.DataArray:
    """A part of the state: (replicate, perhaps species or genotype, perhaps stage, row, column)."""
    import xarray as xr

    landscape, census = system.landscape, system.census
    coords: dict[str, Any] = {"replicate": np.arange(len(part))} if len(part) > 1 else {}
    by_genotype = part.ndim > 3 and part.shape[1] != len(census.species)
    kinds = (
        ("genotype", list(census.genotypes)) if by_genotype else ("species", list(census.species))
    )
    coords |= [kinds, ("stage", list(census.stages))][: part.ndim - 3]
    coords |= {"xy"[axis]: landscape.centres(axis) for axis in range(landscape.dimensions)[::-1]}
    values = np.where(landscape.mask, part, np.nan)
    values = values.reshape([len(labels) for labels in coords.values()])
    values.flags.writeable = False  # An edit in place could only be lost.
    return xr.DataArray(values, coords | {"time": time}, list(coords), name)


def read_labelled(
    system: System, name: str, part: Array, given: Any, *, signed: bool = False
) -> Array:
    """A user's values for a part of the state, checked and in its shape.

    They are 0 outside the habitat, and wherever the part is NaN, as a trait is without its species.
    """
    values = _shaped_like(labelled(system, 0.0, name, part), given)
    values = np.where(system.landscape.mask & ~np.isnan(part), values.reshape(part.shape), 0.0)
    low = -LARGEST_DENSITY if signed else 0
    for at in np.argwhere(~((values >= low) & (values <= LARGEST_DENSITY)))[:1]:
        where = f"where {system.species[at[1]]!r} lives" if signed else "in the habitat"
        raise InputError(
            f"The new {name} is {values[tuple(at)]:g} "
            f"{system.landscape.describe_cell(*at[-2:])}, but {where} it must "
            f"be a number from {low:g} to {LARGEST_DENSITY:g}."
        )
    return values


def _shaped_like(own: xr.DataArray, given: Any) -> Array:
    """A user's values for `own`, in the order of its axes, and for each of its replicates."""
    is_labelled = isinstance(given, type(own))
    if is_labelled and {*given.dims, "replicate"} == {*own.dims, "replicate"}:
        given = given.transpose(*own.dims, ..., missing_dims="ignore")
    elif is_labelled:
        raise InputError(f"The new {own.name} must have the axes {own.dims}, not {given.dims}.")
    try:
        values: Array = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The new {own.name} must be numbers, not {quote(given)}.") from None
    if values.shape not in (own.shape, own.shape["replicate" in own.dims :]):
        raise InputError(
            f"The new {own.name} must have the shape {own.shape}, for the axes {own.dims}, not "
            f"{values.shape}."
        )
    for dim in given.indexes.keys() & own.dims if is_labelled else ():
        ours, theirs = own[dim].to_numpy(), given[dim].to_numpy()
        if ours.dtype.kind == "f" and theirs.dtype.kind in "iuf":
            theirs = np.where(abs(theirs - ours) <= _SAME_PLACE * np.ptp(ours), ours, theirs)
        if ours.tolist() != theirs.tolist():
            raise InputError(
                f"The new {own.name} has {dim} = {quote(theirs.tolist())}, but the simulation "
                f"has {quote(ours.tolist())}. Reorder or interpolate it first."
            )
    return np.broadcast_to(values, own.shape)
