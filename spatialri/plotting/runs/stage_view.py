"""A result in which `density` and its measures are those of a stage, for any figure to draw."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from spatialri.io.results.stage_selection import cell_areas, select_stage
from spatialri.runs.measures import CELLS, PER_SPECIES, measure
from spatialri.space.landscape import WELL_MIXED

_BLOCK = 4_000_000  # values read at once


def stage_view(run: xr.Dataset, stage: Any) -> xr.Dataset:
    """The run itself if `stage` is None. Otherwise its frames are read once, to be measured."""
    if stage is None:
        return run
    view = select_stage(run, stage)
    density = view["density"]
    times = density.sizes["time"]
    step = max(1, _BLOCK * times // density.size)
    parts = (density.isel(time=slice(start, start + step)) for start in range(0, times, step))
    view = view.assign(xr.concat([_measures(part, cell_areas(run)) for part in parts], "time"))
    return view if {"x", "y"} & {*density.dims} else view.assign(density=view["mean_density"])


def _measures(density: xr.DataArray, areas: xr.DataArray) -> xr.Dataset:
    sizes = density.sizes
    lead = [dim for dim in ("replicate", "time") if dim in sizes]
    summed = density.variable.compute().sum("stage", skipna=False)
    summed = summed.transpose(*lead, "species", "y", "x", missing_dims="ignore")
    values = np.reshape(summed.values, (-1, sizes["species"], sizes.get("y", 1), sizes.get("x", 1)))
    weights = ~np.isnan(values[0, 0]) * areas.to_numpy().reshape(-1, 1)
    values = np.nan_to_num(values)
    # As numbers in each cell, they need no landscape.
    found = measure(values * weights, WELL_MIXED)
    found["mean_density"] = found.pop("total") / weights.sum()
    found["peak_density"] = values.max(axis=CELLS)
    measures = xr.Dataset()
    for name, each in found.items():
        dims = [*lead, "species"] if name in PER_SPECIES else lead
        measures[name] = (dims, each.reshape([sizes[dim] for dim in dims]))
    return measures
