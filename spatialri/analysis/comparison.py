"""A spatial run beside its well-mixed limit: does space change the answer?"""

from __future__ import annotations

import tomllib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.runs.risk import CONFIDENCE
from spatialri.runs.summary import plain, summary

_End = tuple[str, tuple[str, ...]]
"""An outcome, and the species left."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Answer):
    """Two results, and `growth`: why each species grows differently in space, frame by frame."""

    spatial: xr.Dataset
    well_mixed: xr.Dataset
    growth: xr.Dataset

    @property
    def agree(self) -> bool:
        """Whether the outcome and the species left are the same; with replicates, as often."""
        spatial, mixed = _ends(self.spatial), _ends(self.well_mixed)
        ends, count = spatial.keys() | mixed.keys(), spatial.total()
        if len(spatial) == len(mixed) == 1:
            return len(ends) == 1
        from scipy.stats import fisher_exact

        tables = ([[each[end], count - each[end]] for each in (spatial, mixed)] for end in ends)
        level = (1 - CONFIDENCE) / (len(ends) if len(ends) > 2 else 1)
        return all(fisher_exact(table).pvalue > level for table in tables)

    @property
    def settled(self) -> bool:
        return bool(self.spatial.attrs["settled"] and self.well_mixed.attrs["settled"])

    @property
    def verdict(self) -> str:
        """The answer in a sentence or two, and any reason to doubt it."""
        doubts = str(self.spatial.attrs.get("stranded", "")).splitlines()
        if "warnings" in self.well_mixed.attrs:
            doubts.append("Read the warnings before you rely on this.")
        return " ".join([self._answer(), *doubts])

    def _answer(self) -> str:
        spatial, mixed = self.spatial, self.well_mixed
        until = f"{_clock(spatial)} {float(spatial['time'][-1]):g}"
        in_space, stirred = _keeps(spatial), _keeps(mixed)
        ends = _commonest(spatial), _commonest(mixed)
        if {outcome for outcome, _ in ends} == {"mixed", "segregated"}:
            in_space, stirred = _keeps(spatial, ", mixed"), _keeps(mixed, ", mixed")
        answer = "changes the " + ("pattern" if ends[0][1] == ends[1][1] else "answer")
        detail = f"it {in_space}, where the well-mixed model {stirred}"
        if ends[0] == ends[1]:
            answer = "does not change the answer"
            detail = f"like the well-mixed model, it {in_space}"
        runs = (("the spatial run", spatial), ("the well-mixed run", mixed))
        if "replicate" in spatial.dims:
            chances = [summary(run)["extinction"]["any"]["probability"] for _, run in runs]
            if self.agree:
                count = spatial.sizes["replicate"]
                answer = f"changes the outcomes by no more than chance could in {count} replicates"
            elif ends[0] == ends[1]:
                answer = "changes how often each outcome occurs"
            usual = f" Most often {detail}." * (ends[0] == ends[1] or not self.agree)
            return (
                f"By {until} a species is lost in {chances[0]:.1%} of the spatial replicates and "
                f"{chances[1]:.1%} of the well-mixed ones. Space {answer}.{usual}"
                + " Not all replicates have settled."
                * (not self.settled)
            )
        if tomllib.loads(spatial.attrs["scenario"]).get("noise", {}).get("individuals"):
            return (
                f"By {until}, space {in_space}, and the well-mixed model {stirred}. That may be "
                "chance: each run draws its own births and deaths. Compare "
                "many, as with run.replicates=100."
            )
        if self.settled:
            return f"Space {answer}: {detail}."
        if any("nudged_outcome" in run.attrs for _, run in runs):
            resting = " and ".join(name for name, run in runs if "nudged_outcome" in run.attrs)
            return (
                f"By {until}, space {in_space}, and the well-mixed model {stirred}. That is not "
                f"settled: the start has left {resting} on an unstable equilibrium. An exactly "
                "even start does that: if this was one, try initial.position=0.6."
            )
        moving = " and ".join(name for name, run in runs if not run.attrs["settled"])
        return f"By {until}, space {answer}: {detail}. That may not last: {moving} had not settled."

    @property
    def notes(self) -> list[str]:
        """Where the well-mixed run is not the limit of faster and faster movement."""
        return str(self.well_mixed.attrs["notes"]).splitlines()

    def mean_growth(self) -> dict[str, Any]:
        """Each part of `growth`, averaged over the frames in which a species had not been lost."""
        lost_at = (
            self.spatial["extinction_time"].to_numpy().reshape(-1, self.growth.sizes["species"])
        )
        times = self.growth["time"].to_numpy()[:, None]
        weights = np.ones_like(times)
        weights[[0, -1]] = 0.5
        weights = weights * ~(times >= lost_at[0]) * np.isfinite(self.growth["spatial"].to_numpy())
        with np.errstate(invalid="ignore"):
            return {
                str(name): np.where(weights > 0, part * weights, 0).sum(axis=0)
                / weights.sum(axis=0)
                for name, part in self.growth.items()
            }

    def summary(self) -> dict[str, Any]:
        runs = {"spatial": summary(self.spatial), "well_mixed": summary(self.well_mixed)}
        return {
            "verdict": self.verdict,
            "agree": self.agree,
            "settled": self.settled,
            "notes": self.notes,
            **runs,
            "growth": plain(self.mean_growth()),
            "stepping_seconds": sum(run["stepping_seconds"] for run in runs.values()),
        }

    def _repr_html_(self) -> str:
        from spatialri.plotting.notebook import comparison_html

        return comparison_html(self)

    def __str__(self) -> str:
        lines = [self.verdict]
        for label, run in (("In space", self.spatial), ("Well mixed", self.well_mixed)):
            lines += ["", f"{label}: {run.attrs['outcome']}. {run.verdict}"]
            lines += [f"  {line}" for line in _particulars(summary(run), _clock(run))]
        lines += [
            "",
            "Per-capita growth in space less that of the same numbers stirred, on average:",
        ]
        means = self.mean_growth()
        parts = (means["uneven_density"], means["uneven_habitat"])
        for name, density, habitat in zip(_names(self.spatial), *parts, strict=True):
            split = f"{density:.3g} from uneven density, {habitat:.3g} from uneven habitat"
            lines.append(f"  {name}: {split if np.isfinite(density) else 'absent'}")
        if self.growth.attrs["sampled"]:
            lines.append("  The split is estimated from a sample of this large landscape.")
        notes = [*str(self.spatial.attrs.get("scale", "")).splitlines(), *self.notes]
        return "\n".join([*lines, *(["", *notes] if notes else [])])


def _names(run: xr.Dataset) -> list[str]:
    return [str(name) for name in run["species"].to_numpy()]


def _clock(run: xr.Dataset) -> str:
    return "generation" if run.attrs["time_kind"] == "generations" else "t ="


def _ends(run: xr.Dataset) -> Counter[_End]:
    """How many replicates ended in each way."""
    names = np.array(_names(run))
    left = np.isnan(run["extinction_time"].to_numpy()).reshape(-1, len(names))
    outcomes = run["outcome"].to_numpy() if "replicate" in run.dims else [run.attrs["outcome"]]
    pairs = zip(outcomes, left, strict=True)
    return Counter((str(outcome), tuple(names[kept].tolist())) for outcome, kept in pairs)


def _commonest(run: xr.Dataset) -> _End:
    return _ends(run).most_common(1)[0][0]


def _keeps(run: xr.Dataset, if_mixed: str = "") -> str:
    names, (outcome, left) = _names(run), _commonest(run)
    everyone = {1: names[0], 2: "both species"}.get(len(names), "all species")
    if len(left) == len(names):
        return f"keeps {everyone}" + (", segregated" if outcome == "segregated" else if_mixed)
    return "loses " + (" and ".join(n for n in names if n not in left) if left else everyone)


def _particulars(facts: Mapping[str, Any], clock: str) -> list[str]:
    means = zip(facts["species"], facts["mean_density"], strict=True)
    lines = ["Mean densities: " + ", ".join(f"{name} {mean:.4g}" for name, mean in means)]
    if "extinction" in facts:
        for name, risk in zip(facts["species"], facts["extinction"]["species"], strict=True):
            low, high = risk["interval"]
            when = f", at a median of {clock} {risk['time']['median']:.4g}" if risk["time"] else ""
            chance = f"{risk['probability']:.3g} (95% interval {low:.3g} to {high:.3g})"
            lines.append(f"Chance of losing {name}: {chance}{when}")
        return lines
    times = zip(facts["species"], facts["extinction_time"], strict=True)
    return lines + [f"{name} was lost at {clock} {t:.4g}" for name, t in times if t is not None]
