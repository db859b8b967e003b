"""A result in which `density` and its measures are those of a stage, for any figure to draw."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from spatialri.io.results.stage_selection import cell_areas, select_stage
from spatialri.runs.measures import CELLS, measure
from spatialri.space.landscape import WELL_MIXED

_BLOCK = 4_000_000  # values read at once


def stage_view(run: xr.Dataset, stage: Any) -> xr.Dataset:
    """The run itself if `stage` is None. Otherwise its frames are read once, to be measured."""
    if stage is None:
        return run
    view = select_stage(run, stage)
    density = view["density"]
    axes = [axis for axis in ("y", "x") if axis in density.dims]
    lead = [dim for dim in ("replicate", "time") if dim in density.dims]
    times = density.sizes["time"]
    step = max(1, _BLOCK * times // density.size)
    blocks = [
        _measures(density.isel(time=slice(start, start + step)), cell_areas(run), lead, axes)
        for start in range(0, times, step)
    ]
    view = view.assign(
        {name: xr.Variable.concat([b[name] for b in blocks], "time") for name in blocks[0]}
    )
    return view if axes else view.assign(density=view["mean_density"])


def _measures(
    density: xr.DataArray, areas: xr.DataArray, lead: list[str], axes: list[str]
) -> dict[str, xr.Variable]:
    summed = density.compute().sum("stage", skipna=False).transpose(*lead, "species", *axes)
    batch, count = summed.shape[: len(lead)], summed.sizes["species"]
    shape = (np.prod(batch), count, summed.sizes.get("y", 1), summed.sizes.get("x", 1))
    values = np.asarray(summed, float).reshape(shape)
    weights = ~np.isnan(values[0, 0]) * areas.to_numpy().reshape(-1, 1)
    values = np.nan_to_num(values)
    # As numbers in each cell, they need no landscape.
    found = measure(values * weights, WELL_MIXED)
    found["mean_density"] = found.pop("total") / weights.sum()
    found["peak_density"] = values.max(axis=CELLS)
    return {
        name: xr.Variable(
            [*lead, "species"][: len(lead) + each.ndim - 1], each.reshape(*batch, *each.shape[1:])
        )
        for name, each in found.items()
    }
