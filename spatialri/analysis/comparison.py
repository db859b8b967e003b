"""A spatial run beside its well-mixed limit: does space change the answer?"""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.contrast import contrasts, verdict_on_replicates
from spatialri.analysis.growth_split import remarks_on
from spatialri.analysis.results import Result
from spatialri.markup import plain
from spatialri.runs.measures import durations
from spatialri.runs.outcomes import Outcome, Tally
from spatialri.runs.summary import summary
from spatialri.wording import listed, short_time


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Two results, and `growth`: why each species grows differently in space, frame by frame."""

    spatial: xr.Dataset
    well_mixed: xr.Dataset
    growth: xr.Dataset

    @property
    def agree(self) -> bool:
        """Whether the outcome and the species left are the same; with replicates, as often."""
        return not contrasts(Tally.of(self.spatial), Tally.of(self.well_mixed))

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
        tallies = Tally.of(spatial), Tally.of(mixed)
        if "replicate" in spatial.dims:
            doubt = " Not all replicates have settled." * (not self.settled)
            return verdict_on_replicates(*tallies, until) + doubt
        ends = [tally.typical for tally in tallies]
        patterns = {end.kind for end in ends} == {"mixed", "segregated"}
        in_space, stirred = (_keeps(end, patterns) for end in ends)
        answer = "changes the " + ("pattern" if patterns else "answer")
        detail = f"it {in_space}, where the well-mixed model {stirred}"
        if ends[0] == ends[1]:
            answer = "does not change the answer"
            detail = f"like the well-mixed model, it {in_space}"
        runs = (("the spatial run", spatial), ("the well-mixed run", mixed))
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
        """Each part of `growth`, averaged over the time in which a species had not been lost."""
        lost_at = (
            self.spatial["extinction_time"].to_numpy().reshape(-1, self.growth.sizes["species"])
        )
        times = self.growth["time"].to_numpy()[:, None]
        present = ~(times >= lost_at[0]) & np.isfinite(self.growth["spatial"].to_numpy())
        weights = durations(times[:, 0])[:, None] * present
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
            outcome = "" if "replicate" in run.dims else f"{run.attrs['outcome']}. "
            lines += ["", f"{label}: {outcome}{run.verdict}"]
            lines += [f"  {line}" for line in _particulars(run)]
        lines += [
            "",
            "Per-capita growth in space less that of the same numbers stirred, on average:",
        ]
        means = self.mean_growth()
        parts = (means["uneven_density"], means["uneven_habitat"])
        for name, density, habitat in zip(_names(self.spatial), *parts, strict=True):
            split = f"{density:.3g} from uneven density, {habitat:.3g} from uneven habitat"
            lines.append(f"  {name}: {split if np.isfinite(density) else 'absent'}")
        lines += [f"  {remark}" for remark in remarks_on(self.growth)]
        notes = [*str(self.spatial.attrs.get("scale", "")).splitlines(), *self.notes]
        return "\n".join([*lines, *(["", *notes] if notes else [])])


def _names(run: xr.Dataset) -> list[str]:
    return [str(name) for name in run["species"].to_numpy()]


def _clock(run: xr.Dataset) -> str:
    return "generation" if run.attrs["time_kind"] == "generations" else "t ="


def _keeps(end: Outcome, say_mixed: bool) -> str:
    if not end.lost:
        return f"keeps {end.everyone}" + f", {end.kind}" * (say_mixed or end.kind == "segregated")
    if not end.left:
        return f"loses {end.everyone}"
    # Of two species, the one that is lost tells who is left.
    kept = f"keeps {listed(end.left)} but " * (len(end.left + end.lost) > 2)
    return f"{kept}loses {listed(end.lost)}"


def _particulars(run: xr.Dataset) -> list[str]:
    facts, clock, tally = summary(run), _clock(run), Tally.of(run)
    means = zip(facts["species"], facts["mean_density"], strict=True)
    lines = ["Mean densities: " + ", ".join(f"{name} {mean:.4g}" for name, mean in means)]
    if "extinction" in facts:
        for name, risk in zip(facts["species"], facts["extinction"]["species"], strict=True):
            when = (
                f", at a median of {clock} {short_time(risk['time']['median'])}"
                if risk["time"]
                else ""
            )
            lines.append(f"Chance of losing {name}: {tally.risk(name)}{when}")
        return lines
    times = zip(facts["species"], facts["extinction_time"], strict=True)
    return lines + [
        f"{name} was lost at {clock} {short_time(t)}" for name, t in times if t is not None
    ]
