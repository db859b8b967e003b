"""The end of a run in a few plain values: the content of summary.json."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.io.results.reading import blaming_damage, name_of
from spatialri.io.storage import require_readable
from spatialri.markup import plain
from spatialri.numerics import Array
from spatialri.runs.measures import OF_HYBRIDS, OVERALL, PER_SPECIES, trait_measures
from spatialri.runs.outcomes import Tally, wilson_interval


def summary(run: xr.Dataset) -> dict[str, Any]:
    """A run's outcome and the last value of each measure, as in summary.json.

    Args:
        run: A complete result, from `simulate` or `open_result`.

    Returns:
        Values that JSON can hold. Lists follow `species`, and None stands for undefined. Measures
        are means over replicates. With a life cycle, each species' `stage_total` follows `stages`.
        With hybrids, `genotype_total` follows `genotypes`, and `lost_by` counts any replicates.
    """
    attrs = run.attrs
    require_readable(attrs, "This result")
    if not attrs.get("complete"):
        raise InputError(f"Only a complete run has a summary. {attrs.get('verdict', '')}".strip())
    for dim in ("time", "species"):
        if not run.sizes.get(dim):
            raise InputError(
                f"{name_of(run)} is cut down: a summary needs its {dim} axis. Use the whole "
                f"result, or select with a list, as in isel({dim}=[-1])."
            )
    with blaming_damage(run):
        return _summary(run)


def _summary(run: xr.Dataset) -> dict[str, Any]:
    attrs = run.attrs
    species = [str(name) for name in run["species"].to_numpy()]
    lost_at = run["extinction_time"].to_numpy().reshape(-1, len(species))
    tally = Tally.of(run)
    result: dict[str, Any] = {
        "title": attrs["title"],
        "species": species,
        "outcome": tally.typical.kind,
        # Not the stored winner, which in older files may have a rival beside it.
        "winner": tally.typical.winner,
        "left": list(tally.typical.left),
        "settled": bool(attrs["settled"]),
        "verdict": verdict_of(run),
        "until": float(run["time"][-1]),
    }
    if "cycle_period" in attrs:
        result["cycle_period"] = float(attrs["cycle_period"])
    if "nudged_outcome" in attrs:
        winner = attrs["nudged_winner"] or None
        result["after_nudge"] = {"outcome": attrs["nudged_outcome"], "winner": winner}
    measures = [*PER_SPECIES, *OVERALL]
    if "stage_total" in run and "stage" in run.dims:
        result["stages"] = [str(name) for name in run["stage"].to_numpy()]
        measures.insert(1, "stage_total")
    if "genotype" in run.dims:
        result["genotypes"] = [str(name) for name in run["genotype"].to_numpy()]
    if traits := [str(name) for name in run if run[name].attrs.get("role") == "trait"]:
        result["traits"] = traits
    genetic = [name for trait in traits for name in (*trait_measures(trait), f"{trait}_divergence")]
    genetic += ["genotype_total", *OF_HYBRIDS] if "genotypes" in result else []
    for name in [*measures, *(name for name in genetic if name in run)]:
        dims = ("replicate", "species", "genotype", "stage")
        order = [dim for dim in dims if dim in run[name].dims]
        last = run[name].isel(time=-1).transpose(*order).to_numpy()
        result[name] = plain(_mean(last) if "replicate" in run.dims else last)
    if "lost_by" in run:
        causes = run["lost_by"].transpose("species", ...).to_numpy().tolist()
        counted = "replicate" in run.dims
        result["lost_by"] = [
            dict(Counter(filter(None, c))) if counted else c or None for c in causes
        ]
    if "replicate" in run.dims:
        result["replicates"] = len(lost_at)
        result["outcomes"] = dict(tally.kinds.most_common())
        result["endings"] = [
            {"outcome": outcome.kind, "left": list(outcome.left), "replicates": count}
            for outcome, count in tally.most_common()
        ]
        result["extinction"] = {
            "any": _risk(np.fmin.reduce(lost_at, axis=1)),
            "all": _risk(lost_at.max(axis=1)),
            "species": [_risk(times) for times in lost_at.T],
        }
    else:
        result["extinction_time"] = plain(lost_at[0])
    result["extinction_thresholds"] = plain(_mean(extinction_thresholds(run)))
    facts = ("extinction_threshold", "seed", "stepping_seconds", "format_version")
    return result | {name: plain(attrs[name]) for name in facts}


def verdict_of(run: xr.Dataset) -> str:
    """The stored verdict. Older files count only the commonest outcome, so they gain the risk."""
    stored = str(run.attrs.get("verdict") or "")
    older = re.match(r"At the end .+? in \d+ of \d+ replicates\.", stored)
    if older and "outcome" in run and "extinction_time" in run:
        return Tally.of(run).verdict + stored[older.end() :]
    return stored


def extinction_thresholds(run: xr.Dataset) -> Array:
    """(replicate, species). Older results have one threshold for all."""
    given = run.get("extinction_thresholds", run.attrs.get("extinction_threshold", 0.0))
    return np.atleast_2d(np.asarray(given) * np.ones(run.sizes["species"]))


def _mean(values: Array) -> Array:
    defined = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(defined, values, 0).sum(axis=0) / defined.sum(axis=0))


def _risk(times: Array) -> dict[str, Any]:
    """Times are those of the replicates in which the loss happened."""
    lost = times[np.isfinite(times)]
    timing = None
    if len(lost):
        low, median, high = np.quantile(lost, [0.05, 0.5, 0.95]).tolist()
        timing = {"mean": float(lost.mean()), "median": median, "5%": low, "95%": high}
    interval = list(wilson_interval(len(lost), len(times)))
    return {"probability": len(lost) / len(times), "interval": interval, "time": timing}
