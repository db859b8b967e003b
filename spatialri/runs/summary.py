"""The end of a run in a few plain values: the content of summary.json."""

from __future__ import annotations

import math
from collections import Counter
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.io.format_version import require_readable
from spatialri.model.numeric import Array
from spatialri.runs.measures import OVERALL, PER_SPECIES

CONFIDENCE = 0.95


def summary(run: xr.Dataset) -> dict[str, Any]:
    """A run's outcome and the last value of each measure, as in summary.json.

    Lists follow `species`, and None stands for undefined. Measures are means over replicates.
    """
    attrs = run.attrs
    require_readable(attrs, "This result")
    if not attrs.get("complete"):
        raise InputError(f"Only a complete run has a summary. {attrs.get('verdict', '')}".strip())
    species = [str(name) for name in run["species"].to_numpy()]
    lost_at = run["extinction_time"].to_numpy().reshape(-1, len(species))
    result = {
        "title": attrs["title"],
        "species": species,
        "outcome": attrs["outcome"],
        "winner": attrs["winner"] or None,
        "settled": bool(attrs["settled"]),
        "verdict": attrs["verdict"],
        "until": float(run["time"][-1]),
    }
    if "nudged_outcome" in attrs:
        result["after_nudge"] = {
            "outcome": attrs["nudged_outcome"],
            "winner": attrs["nudged_winner"] or None,
        }
    for name in (*PER_SPECIES, *OVERALL):
        last = run[name].isel(time=-1)
        result[name] = plain(_mean(last.to_numpy()) if "replicate" in run.dims else last.to_numpy())
    if "replicate" in run.dims:
        result["replicates"] = len(lost_at)
        result["outcomes"] = dict(Counter(run["outcome"].to_numpy().tolist()).most_common())
        result["extinction"] = {
            "any": _risk(np.fmin.reduce(lost_at, axis=1)),
            "all": _risk(lost_at.max(axis=1)),
            "species": [_risk(times) for times in lost_at.T],
        }
    else:
        result["extinction_time"] = plain(lost_at[0])
    facts = ("extinction_threshold", "seed", "stepping_seconds", "format_version")
    return result | {name: plain(attrs[name]) for name in facts}


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def wilson_interval(hits: int, trials: int) -> tuple[float, float]:
    """It stays honest at 0 and 1, where the usual interval has no width."""
    z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
    middle = (hits + z * z / 2) / (trials + z * z)
    half = z * math.sqrt(hits * (trials - hits) / trials + z * z / 4) / (trials + z * z)
    return middle - half if hits else 0.0, middle + half if hits < trials else 1.0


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
