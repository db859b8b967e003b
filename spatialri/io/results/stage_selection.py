"""The stages of a result, and a result seen as one of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError, quote
from spatialri.model.census import Census


def stage_title(census: Census, stage: str) -> str:
    """Its name, and whether it is left out of its species' density."""
    return stage + " (not counted)" * (stage in census.uncounted)


def select_stage(run: xr.Dataset, stage: Any) -> xr.Dataset:
    """With the named stages as `density`, and their name in the attribute `stage`.

    Nothing is read, so `density` keeps the dimension `stage` for its reader to sum over. The
    species' measures are dropped. Outcomes and losses stay, and are still the species'.
    """
    census = Census.stored_in(run)
    if not (census.stages and {"stage_density", "stage_total"} <= run.keys()):
        raise InputError(f"There is no stage {quote(stage)}: this result has no stages.")
    chosen = census.stages_named(stage)
    name = next((name for name, own in census.groups.items() if {*own} == {*chosen}), None)
    part = run.sel(stage=list(chosen))
    measures = [
        key
        for key, values in part.data_vars.items()
        if "time" in values.dims and values.attrs.get("role") != "field"
    ]
    seen = part.drop_vars(measures).assign(
        density=part["stage_density"], total=part["stage_total"].sum("stage", skipna=False)
    )
    return seen.assign_attrs(stage=name or " + ".join(chosen))


def cell_areas(run: xr.Dataset) -> xr.DataArray:
    """To broadcast over the cells. A well-mixed run has an area of 1."""
    if "cell_area" in run:
        return run["cell_area"]
    sizes = (run[axis].attrs.get("cell_size", 1.0) for axis in "xy" if axis in run.dims)
    return xr.DataArray(math.prod(sizes))


def stage_means(run: xr.Dataset) -> xr.DataArray:
    """The mean density of each stage over the habitat: ([replicate,] time, species, stage)."""
    return as_means(run, run["stage_total"])


def as_means(run: xr.Dataset, numbers: xr.DataArray) -> xr.DataArray:
    """Totals of that run, as mean densities over its habitat."""
    first = run.isel(replicate=0, missing_dims="ignore")
    totals, means = (first[name].to_numpy() for name in ("total", "mean_density"))
    fullest = np.unravel_index(totals.argmax(), totals.shape)
    if means[fullest] > 0:  # This holds in a thinned result too.
        return numbers * float(means[fullest] / totals[fullest])
    habitat = first["density"].isel(time=0, species=0).notnull()
    return numbers / float((habitat * cell_areas(run)).sum())


def last_stage_means(run: xr.Dataset) -> dict[str, dict[str, float]]:
    """By species and stage, at the end and averaged over replicates. Empty without stages."""
    census = Census.stored_in(run)
    if not census.stages or "stage_total" not in run:
        return {}
    means = stage_means(run).isel(time=-1).to_numpy()
    rows = means.reshape(-1, *means.shape[-2:]).mean(axis=0).tolist()
    return {
        species: dict(zip(census.stages, row, strict=True))
        for species, row in zip(census.species, rows, strict=True)
    }


def stage_lines(run: xr.Dataset, digits: int) -> list[str]:
    """To print under the species' mean densities."""
    uncounted = Census.stored_in(run).uncounted
    return [
        f"  {species}: "
        + ", ".join(
            f"{stage} {mean:.{digits}g}" + " (not counted)" * (stage in uncounted)
            for stage, mean in means.items()
        )
        for species, means in last_stage_means(run).items()
    ]
