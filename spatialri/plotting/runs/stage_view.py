"""A result in which `density` and its measures are those of a stage, for any figure to draw."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from spatialri.io.results.stage_selection import cell_areas, select_stage
from spatialri.model.census import Census
from spatialri.runs.measures import CELLS, measure, measure_hybrids
from spatialri.space.landscape import WELL_MIXED, Landscape

_BLOCK = 4_000_000  # values read at once
_GENOTYPES = "genotype_stage_density"


def stage_view(run: xr.Dataset, stage: Any) -> xr.Dataset:
    """The run itself if `stage` is None. Otherwise its frames are read once, to be measured."""
    if stage is None:
        return run
    view, areas = stage_alone(run, stage), cell_areas(run)
    if "genotype_density" in view:
        view.update(_in_blocks(view["genotype_density"], lambda part: _measures(part, areas)))
    view = view.assign(_in_blocks(view["density"], lambda part: _measures(part, areas)))
    return (
        view if {"x", "y"} & {*view["density"].dims} else view.assign(density=view["mean_density"])
    )


def stage_alone(run: xr.Dataset, stage: Any) -> xr.Dataset:
    """Its frames, those of genotypes too, without the measures. Nothing is read."""
    view = select_stage(run, stage)
    if not _has_genotypes(run):
        return view
    return view.assign(genotype_density=run[_GENOTYPES].sel(stage=view["stage"].to_numpy()))


def stage_totals(run: xr.Dataset) -> xr.DataArray:
    """Of each species, or with hybrids of each genotype. For those the frames are read."""
    if not _has_genotypes(run):
        return run["stage_total"]
    areas, cells = cell_areas(run), [axis for axis in "yx" if axis in run[_GENOTYPES].dims]
    totals: xr.DataArray = _in_blocks(run[_GENOTYPES], lambda part: (part * areas).sum(cells))
    return totals


def _has_genotypes(run: xr.Dataset) -> bool:
    return _GENOTYPES in run and Census.stored_in(run).hybrids


def _in_blocks(density: xr.DataArray, reduce: Callable[[xr.DataArray], Any]) -> Any:
    times = density.sizes["time"]
    step = max(1, _BLOCK * times // density.size)
    parts = (density.isel(time=slice(start, start + step)) for start in range(0, times, step))
    return xr.concat([reduce(part) for part in parts], "time")


def _measures(density: xr.DataArray, areas: xr.DataArray) -> xr.Dataset:
    """Those that a run has of its species or, given genotypes, of its hybrids."""
    sizes, rows = density.sizes, "species" if "species" in density.dims else "genotype"
    lead = [dim for dim in ("replicate", "time") if dim in sizes]
    summed = density.variable.compute().sum("stage", skipna=False)
    summed = summed.transpose(*lead, rows, "y", "x", missing_dims="ignore")
    values = np.reshape(summed.values, (-1, sizes[rows], sizes.get("y", 1), sizes.get("x", 1)))
    weights = ~np.isnan(values[0, 0]) * areas.to_numpy().reshape(-1, 1)
    values = np.nan_to_num(values)
    # As numbers in each cell, they need no more of a landscape than cells of area 1.
    numbers = values * weights
    if rows == "genotype":
        count = weights.size
        found = measure_hybrids(
            numbers.reshape(-1, sizes[rows], 1, count), Landscape.line(count, count)
        )
    else:
        found = measure(numbers, WELL_MIXED)
        found["mean_density"] = found.pop("total") / weights.sum()
        found["peak_density"] = values.max(axis=CELLS)
    measures = xr.Dataset()
    for name, each in found.items():
        dims = [*lead, rows] if each.ndim > 1 else lead
        measures[name] = (dims, each.reshape([sizes[dim] for dim in dims]))
    return measures
