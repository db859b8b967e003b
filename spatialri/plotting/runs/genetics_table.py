"""What tables in reports and notebooks say of hybrids and traits at the end of a run."""

from __future__ import annotations

from collections import Counter

import numpy as np
import xarray as xr

from spatialri.plotting.runs.frames import Frames
from spatialri.plotting.runs.layers import TraitFrames
from spatialri.plotting.runs.pages import while_all_remain


def of_each_species(run: xr.Dataset) -> dict[str, list[str]]:
    """By heading, words for each species. Numbers are means over the replicates that have one."""
    frames, rows = Frames(run), {}
    if frames.hybrids:
        rows["Pure density"] = _last(frames.series("mean_density"))[::2]
    if "lost_by" in run and (run["lost_by"] != "").any():
        causes = (
            run["lost_by"].transpose("species", ...).to_numpy().reshape(len(frames.species), -1)
        )
        counts = (Counter(filter(None, own)).most_common() for own in causes)
        several = frames.replicates > 1
        rows["Lost by"] = [
            ", ".join(cause + f" in {count:,}" * several for cause, count in own) or "not lost"
            for own in counts
        ]
    for name in frames.traits:
        trait = TraitFrames(run, 0, name)
        rows[f"Mean {name}"] = _last(run[trait.mean], digits=5)
        if frames.axes and len(frames.species) > 1:
            rows[f"Displacement of {name}"] = _last(run[trait.displacement])
    return rows


def of_both_species(run: xr.Dataset) -> dict[str, str]:
    """By heading, the measures that belong to no one species."""
    frames, rows = Frames(run), {}
    if frames.hybrids:
        deficit = while_all_remain(frames, "hybrid_deficit").series("hybrid_deficit")
        rows["Mean density of hybrids"] = _last(frames.series("mean_density"))[1]
        rows["Share of hybrids"] = _last(run["hybrid_share"])[0]
        rows["Deficit of hybrids"] = _last(deficit)[0]
    for name in frames.traits:
        if frames.axes and f"{name}_divergence" in run:
            rows[f"Divergence of {name} in sympatry"] = _last(run[f"{name}_divergence"])[0]
    return rows


def _last(measure: xr.DataArray, digits: int = 3) -> list[str]:
    last = measure.isel(time=-1).compute()
    means = np.atleast_1d(last.mean("replicate") if "replicate" in last.dims else last)
    return ["undefined" if np.isnan(mean) else f"{mean + 0:.{digits}g}" for mean in means]
