"""A spatial run beside its well-mixed limit: does space change the answer?

Outcomes are compared by Fisher's exact test, with Bonferroni's correction. `growth_split` says why
growth differs.
"""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.analysis.growth_split import remarks_on
from spatialri.analysis.results import OldSpelling, Result
from spatialri.io.results.stage_selection import stage_lines
from spatialri.markup import notebook_html, plain
from spatialri.model.features import BASIC, HYBRIDS, LIFE_CYCLES, TRAITS, Support
from spatialri.numerics import Array
from spatialri.runs.measures import durations
from spatialri.runs.outcomes import CONFIDENCE, Outcome, Risk, Tally
from spatialri.runs.summary import summary
from spatialri.wording import listed, short_time

SUPPORT = Support("compare", (*BASIC, *LIFE_CYCLES, HYBRIDS, TRAITS))

ANY_LOSS = "a species is lost"
_LEVEL = 1 - CONFIDENCE


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Two runs, and `growth`: why each species grows differently in space, frame by frame.

    `remarks` say where the well-mixed run is not the limit of faster and faster movement.
    """

    spatial: xr.Dataset
    well_mixed: xr.Dataset
    growth: xr.Dataset

    json_keys = "verdict agree settled notes"
    notes = OldSpelling(list)

    def __post_init__(self) -> None:
        vars(self)["remarks"] = (*self.remarks, *str(self.well_mixed.attrs["notes"]).splitlines())
        super().__post_init__()

    @property
    def agree(self) -> bool:
        """Whether the outcome and the species left are the same; with replicates, as often."""
        return not contrasts(Tally.of(self.spatial), Tally.of(self.well_mixed))

    @property
    def settled(self) -> bool:
        """Whether both runs have settled."""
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
        say_mixed = not any(end.lost for end in ends) and ends[0] != ends[1]
        in_space, in_mixed = (
            _keeps(end, say_mixed, _causes(run))
            for end, run in zip(ends, (spatial, mixed), strict=True)
        )
        answer = "changes the " + ("pattern" if patterns else "answer")
        detail = f"it {in_space}, where the well-mixed model {in_mixed}"
        if in_space == in_mixed:
            answer = "does not change the answer"
            detail = f"like the well-mixed model, it {in_space}"
        elif ends[0] == ends[1]:
            answer = "changes how a species is lost, but not the answer"
        runs = (("the spatial run", spatial), ("the well-mixed run", mixed))
        both = f"By {until}, space {in_space}, and the well-mixed model {in_mixed}."
        if tomllib.loads(spatial.attrs["scenario"]).get("noise", {}).get("individuals"):
            return (
                f"{both} That may be chance: each run draws its own births and deaths. Compare "
                "many, as with run.replicates=100."
            )
        if self.settled:
            return f"Space {answer}: {detail}."
        if resting := " and ".join(name for name, run in runs if "nudged_outcome" in run.attrs):
            return (
                f"{both} That is not settled: the start has left {resting} on an unstable "
                "equilibrium. An exactly even start does that: if this was one, try "
                "initial.position=0.6."
            )
        moving = " and ".join(name for name, run in runs if not run.attrs["settled"])
        return f"By {until}, space {answer}: {detail}. That may not last: {moving} had not settled."

    def mean_growth(self) -> dict[str, Array]:
        """Each part of `growth`, averaged over the time in which a species had not been lost."""
        times, count = self.growth["time"].to_numpy()[:, None], self.growth.sizes["species"]
        lost_at = self.spatial["extinction_time"].to_numpy().reshape(-1, count)
        present = ~(times >= lost_at[0]) & np.isfinite(self.growth["spatial"].to_numpy())
        weights = durations(times[:, 0])[:, None] * present
        with np.errstate(invalid="ignore"):
            return {
                str(name): np.where(weights > 0, part * weights, 0).sum(axis=0)
                / weights.sum(axis=0)
                for name, part in self.growth.items()
            }

    def summary(self) -> dict[str, Any]:
        """The verdict, the mean split of growth, and the summary of each run."""
        runs = {"spatial": summary(self.spatial), "well_mixed": summary(self.well_mixed)}
        seconds = sum(run["stepping_seconds"] for run in runs.values())
        growth = plain(self.mean_growth())
        return super().summary() | runs | {"growth": growth, "stepping_seconds": seconds}

    def _repr_html_(self) -> str:
        return notebook_html(self)

    def describe(self) -> str:
        lines = [self.verdict]
        for label, run in (("In space", self.spatial), ("Well mixed", self.well_mixed)):
            outcome = "" if "replicate" in run.dims else f"{run.attrs['outcome']}. "
            lines += ["", f"{label}: {outcome}{run.verdict}"]
            lines += [f"  {line}" for line in _particulars(run)]
        lines += ["", "Extra per-capita growth from spatial structure, on average:"]
        means = self.mean_growth()
        parts = [part for part in means if part.startswith("uneven_")]
        for at, name in enumerate(self.spatial["species"].values):
            split = ", ".join(f"{means[p][at]:.3g} from {p.replace('_', ' ')}" for p in parts)
            lines.append(f"  {name}: {split if np.isfinite(means[parts[0]][at]) else 'absent'}")
        lines += [f"  {remark}" for remark in remarks_on(self.growth)]
        scale = self.spatial.attrs.get("scale")
        return "\n".join([*lines, "", scale] if scale else lines)


def _clock(run: xr.Dataset) -> str:
    return "generation" if run.attrs["time_kind"] == "generations" else "t ="


def _causes(run: xr.Dataset) -> str:
    """As in " by absorption". Nothing unless the species hybridise, and one is lost."""
    causes = dict.fromkeys(filter(None, run["lost_by"].values)) if "lost_by" in run else ()
    return f" by {listed(causes)}" * bool(causes)


def _keeps(end: Outcome, say_mixed: bool, causes: str) -> str:
    """What a run ends with, as in "keeps both species, segregated"."""
    if end.kind == "fused":
        return "fuses the two species"
    if not end.lost:
        return f"keeps {end.everyone}" + f", {end.kind}" * (say_mixed or end.kind == "segregated")
    if not end.left:
        return f"loses {end.everyone}{causes}"
    # Of two species, the one that is lost tells who is left.
    kept = f"keeps {listed(end.left)} but " * (len(end.left + end.lost) > 2)
    return f"{kept}loses {listed(end.lost)}{causes}"


def _particulars(run: xr.Dataset) -> list[str]:
    facts, clock, tally = summary(run), _clock(run), Tally.of(run)
    means = zip(facts["species"], facts["mean_density"], strict=True)
    lines = ["Mean densities: " + ", ".join(f"{name} {mean:.4g}" for name, mean in means)]
    lines += stage_lines(run, 4)
    if "genotypes" in facts and (everyone := sum(facts["genotype_total"])):
        shares = zip(facts["genotypes"], facts["genotype_total"], strict=True)
        lines.append("Genotypes: " + ", ".join(f"{g} {n / everyone:.1%}" for g, n in shares))
    for trait in facts.get("traits", ()):
        pairs = zip(facts["species"], facts[f"{trait}_mean"], strict=True)
        if known := [f"{name} {mean:.4g}" for name, mean in pairs if mean is not None]:
            lines.append(f"Mean {trait}: {', '.join(known)}")
    if "extinction" in facts:
        for name, risk in zip(facts["species"], facts["extinction"]["species"], strict=True):
            times = risk["time"]
            when = f", at a median of {clock} {short_time(times['median'])}" if times else ""
            lines.append(f"Chance of losing {name}: {tally.risk(name)}{when}")
        return lines
    for name, time in zip(facts["species"], facts["extinction_time"], strict=True):
        if time is not None:
            lines.append(f"{name} was lost at {clock} {short_time(time)}")
    return lines


# Which outcomes differ by more than chance. Sweeps ask this too.


class Contrast(NamedTuple):
    """How often something happens in space, and how often when well mixed."""

    event: str
    """As in "a species is lost"."""
    outcomes: frozenset[Outcome]
    """Those in which it happens."""
    is_loss: bool
    spatial: Risk
    well_mixed: Risk

    @property
    def rarer_in_space(self) -> bool:
        return self.spatial.hits < self.well_mixed.hits

    @property
    def p_value(self) -> float:
        return self.spatial.p_value(self.well_mixed)

    def __str__(self) -> str:
        return (
            f"{self.event} in {self.spatial.among('the spatial replicates')} and "
            f"{self.well_mixed.among('the well-mixed ones')}"
        )


def contrasts(spatial: Tally, well_mixed: Tally) -> list[Contrast]:
    """The differences that are more than chance, by Fisher's exact test. None, if they agree.

    The loss of any species is tested at 5%, since a risk that is spread over several outcomes may
    show in none of them. The loss of each species and each outcome share another 5%, by
    Bonferroni's rule. If each side always ends one way, as single runs do, any difference counts.
    """
    overall, *others = every = list(_questions(spatial, well_mixed))
    if len(spatial) == len(well_mixed) == 1:
        return [each for each in every if each.spatial != each.well_mixed]
    seen = frozenset(spatial | well_mixed)
    # Two questions that divide the outcomes in the same way are one test.
    tests = {frozenset((each.outcomes, seen - each.outcomes)) for each in others}
    tests.discard(frozenset((seen, frozenset())))
    found = [each for each in others if each.p_value <= _LEVEL / len(tests)]
    return [overall, *found] if overall.p_value <= _LEVEL else found


def _questions(spatial: Tally, well_mixed: Tally) -> Iterator[Contrast]:
    """The loss of any species, the loss of each one, and each outcome."""
    seen = list(spatial | well_mixed)
    events = [(ANY_LOSS, [end for end in seen if end.lost], True)]
    for name in dict.fromkeys(name for end in seen for name in end.lost):
        events.append((f"{name} is lost", [end for end in seen if name in end.lost], True))
    for end in sorted(seen, key=lambda end: (end.kind != "segregated", end.kind != "fused")):
        event = end.who_is_left if end.lost else f"the species end {end.kind}"
        events.append((event, [end], False))
    for event, outcomes, is_loss in events:
        risks = (Risk(sum(t[end] for end in outcomes), t.total()) for t in (spatial, well_mixed))
        yield Contrast(event, frozenset(outcomes), is_loss, *risks)


def verdict_on_replicates(spatial: Tally, well_mixed: Tally, moment: str) -> str:
    """What space changes, and then the risk on each side with its interval."""
    found, overall = contrasts(spatial, well_mixed), next(_questions(spatial, well_mixed))
    risks = f"By {moment}, with {spatial.total():,} replicates of each, {overall}."
    if not found:
        return f"Space changes the outcomes by no more than chance could. {risks}"
    first = found[0]
    if first == overall:
        effect = "lowers" if first.rarer_in_space else "raises"
        finding = f"Space changes how often {ANY_LOSS}: it {effect} the risk."
    elif any(end.kind == "fused" for end in first.outcomes):
        finding = f"Space changes how often the species fuse: {first}."
    elif first.is_loss or any(end.lost for end in first.outcomes):
        finding = f"Space changes who is left: {first}."
    else:
        finding = f"Space changes the pattern: {first}."
    doubt = " With so few replicates, that may be chance." * (first.p_value > _LEVEL)
    return f"{finding} {risks}{doubt}"
