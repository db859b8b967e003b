"""What a sweep and a search found, in words and as plain values."""

from __future__ import annotations

import bisect
import itertools
import json
import math
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.comparison import Contrast, verdict_on_replicates
from spatialri.analysis.results import Result
from spatialri.errors import InputError
from spatialri.io.storage import require_readable
from spatialri.runs.measures import Flags, trait_measures
from spatialri.runs.outcomes import Outcome, wilson_interval
from spatialri.sweeps.job import LOST_BY, SIDES
from spatialri.sweeps.table import FAILED, Column, PointOutcomes, judged
from spatialri.wording import listed, number

# What space can change at a point: in the words for single runs, and in those for replicates.
_DIFFERENCES = (
    ("the same outcome", "no difference beyond chance"),
    ("all persist, but apart in space", "all persist, but more often apart in space"),
    ("space keeps more species", "space lowers the risk of a loss"),
    ("space keeps fewer species", "space raises the risk of a loss"),
    ("space changes who is left", "space changes who is left"),
    ("fused only when well mixed", "fused less often in space"),
    ("fused only in space", "fused more often in space"),
)
_SAME, _APART, _KEEPS_MORE, _KEEPS_FEWER, _KEEPS_OTHERS, _FUSES_LESS, _FUSES_MORE = range(7)
UNDECIDED = "no clear majority"
_MOST_STRETCHES = 8
_NEGLIGIBLE = 1e-6
"""Of the largest value of a measure over the points."""


def varied_keys(sweep: Any) -> list[str]:
    require_readable(getattr(sweep, "attrs", {}), "This sweep")
    if "varied" not in getattr(sweep, "attrs", ()):
        raise InputError(f"This needs what sr.sweep returns, not this {type(sweep).__name__}.")
    return list(json.loads(sweep.attrs["varied"]))


def sides_in(sweep: xr.Dataset) -> list[str]:
    return [side for side in SIDES if f"{side}_winner" in sweep]


def traits_in(sweep: xr.Dataset) -> list[str]:
    return list(json.loads(sweep.attrs.get("traits", "[]")))


def labels(sweep: xr.Dataset, side: str) -> Column:
    """Each point's typical outcome, in a few words."""
    ends = PointOutcomes.of(sweep, side)
    return ends.values(lambda end: end.label)[ends.typical].reshape(sweep["settled"].shape)


def _judged(sweep: xr.Dataset, judge: Callable[[list[Contrast]], Any]) -> Column:
    spatial, mixed = (PointOutcomes.of(sweep, side) for side in SIDES)
    return judged(spatial, mixed, judge).reshape(sweep["settled"].shape)


def differing(sweep: xr.Dataset) -> Column:
    """Where both sides ran, and space changes the outcome or who is left by more than chance."""
    return _judged(sweep, bool).astype(bool)


def kinds_of_difference(sweep: xr.Dataset) -> list[str]:
    return [words["replicate" in sweep.dims] for words in _DIFFERENCES]


def differences(sweep: xr.Dataset) -> Column:
    """One of `kinds_of_difference` for each point, or nothing where a side is missing."""
    kinds = kinds_of_difference(sweep)
    words = _judged(sweep, lambda found: kinds[_kind_of_difference(found)])
    return np.where(words.astype(bool), words, "")


def _kind_of_difference(found: list[Contrast]) -> int:
    safer = {each.rarer_in_space for each in found if each.is_loss}
    if len(safer) == 1:
        return _KEEPS_MORE if safer.pop() else _KEEPS_FEWER
    if any(outcome.lost for each in found for outcome in each.outcomes):
        return _KEEPS_OTHERS
    about = {outcome.kind: each for each in found for outcome in each.outcomes}
    if "fused" in about and "segregated" not in about:
        return _FUSES_LESS if about["fused"].rarer_in_space else _FUSES_MORE
    return _APART if found else _SAME


def undecided(sweep: xr.Dataset, side: str) -> Flags:
    """Where the 95% interval does not show that most replicates end as the point is said to."""
    count = sweep.sizes.get("replicate", 1)
    if count == 1:
        return np.zeros(sweep["settled"].shape, dtype=bool)
    enough = bisect.bisect(range(count + 1), 0.5, key=lambda hits: wilson_interval(hits, count)[0])
    ends = PointOutcomes.of(sweep, side)
    return (ends.ran & (ends.support < enough)).reshape(sweep["settled"].shape)


def moment(sweep: xr.Dataset) -> str:
    clock = "generation" if sweep.attrs["time_kind"] == "generations" else "t ="
    until = sweep.attrs["until"]
    return "the end of each run" if math.isnan(until) else f"{clock} {until:g}"


def describe(sweep: xr.Dataset) -> str:
    """The outcomes of a sweep in a few sentences.

    Args:
        sweep: What `sweep` or `open_sweep` returns, or a selection of its points.

    Returns:
        Who is left on each side, where space changes that, and any remarks, a line for each.
    """
    keys = [key for key in varied_keys(sweep) if key in sweep.coords and sweep[key].size > 1]
    sweep = sweep if sweep["settled"].ndim else sweep.expand_dims("selected")
    if verdict := ensemble_verdict(sweep):
        tallies = ((side, PointOutcomes.of(sweep, side).tally(0)) for side in sides_in(sweep))
        counts = [f"{SIDES[side]}, {tally.breakdown}." for side, tally in tallies]
        return "\n".join([verdict, *counts, *_genetics(sweep), *cautions(sweep)])
    count = sweep.attrs["replicates"]
    each = f" with {count:,} replicates each, by their commonest outcome" if count > 1 else ""
    lines = [f"{_points(sweep['settled'].size)}{each}, at {moment(sweep)}."]
    lines += [_outcomes_on(sweep, side) for side in sides_in(sweep)]
    lines += _genetics(sweep)
    if "agree" in sweep:
        lines += _where_space_matters(sweep, keys)
    return "\n".join([*lines, *cautions(sweep)])


def ensemble_verdict(sweep: xr.Dataset) -> str | None:
    """For the replicates of a single point, the answer that a comparison gives."""
    if sweep["settled"].size > 1 or "replicate" not in sweep.dims or sweep["error"].item():
        return None
    tallies = [PointOutcomes.of(sweep, side).tally(0) for side in sides_in(sweep)]
    if len(tallies) == 2:
        return verdict_on_replicates(tallies[0], tallies[1], moment(sweep))
    risk = tallies[0].risk()
    among = risk.among(f"{risk.trials:,} well-mixed replicates")
    return f"By {moment(sweep)} a species is lost in {among}."


def _outcomes_on(sweep: xr.Dataset, side: str) -> str:
    """As in "In space, only a remains at 10 of the 12 points; no species is left at 2"."""
    ends = PointOutcomes.of(sweep, side)
    words = ends.values(lambda end: end.who_is_left if end.left or end.lost else end.kind)
    split = undecided(sweep, side).ravel() & (ends.support < ends.codes.shape[1])
    said = np.where(split, "no outcome has a clear majority", words[ends.typical])
    renamed = {FAILED: "a run failed", "": "there is no run"}
    (first, most), *others = Counter(renamed.get(w, w) for w in said.tolist()).most_common()
    where = f"{most:,} of the {_points(len(said))}" if others else "every point"
    parts = [f"{first} at {where}", *(f"{words} at {count:,}" for words, count in others)]
    sentence = f"{SIDES[side]}, {'; '.join(parts)}."
    if "replicate" not in sweep.dims or not ends.ran.any():
        return sentence
    risks = sweep[f"{side}_risk"].to_numpy().ravel()
    low, high = (ends.tally(int(find(risks))).risk() for find in (np.nanargmin, np.nanargmax))
    span = f"is {low} throughout" if low == high else f"ranges from {low} to {high}"
    return f"{sentence} The risk of losing a species {span}."


def _genetics(sweep: xr.Dataset) -> Iterator[str]:
    """For each side, a line on its hybrids and one on each trait."""
    species = sweep["species"].to_numpy().tolist()
    for side in sides_in(sweep):
        if shares := _span(np.round(100 * sweep.get(f"{side}_hybrid_share", np.nan), 2), "%"):
            causes = sweep[f"{side}_{LOST_BY}"].to_numpy().reshape(-1, len(species))
            counts = Counter(c for row in causes.tolist() for c in dict.fromkeys(row) if c)
            ways = listed(f"by {cause} at {_points(n)}" for cause, n in counts.most_common())
            lost = f" A species is lost {ways}." * bool(ways)
            yield f"{SIDES[side]}, hybrids end as {shares} of all individuals.{lost}"
        for trait in traits_in(sweep):
            means, shifts = (
                listed(
                    f"{span} in {name}"
                    for name in species
                    if (span := _span(sweep[f"{side}_{measure}"].sel(species=name)))
                )
                for measure in trait_measures(trait)
            )
            displaced = f" Its displacement in sympatry is {shifts}." * bool(shifts)
            if means:
                yield f"{SIDES[side]}, the mean {trait} ends at {means}.{displaced}"


def _span(values: Any, unit: str = "") -> str:
    """As in "0.1 to 0.5", or nothing if none is defined."""
    known = np.asarray(values)[np.isfinite(values)]
    if not known.size:
        return ""
    # What is left of a faded difference would pass for a finding.
    known = np.where(np.abs(known) < _NEGLIGIBLE * np.abs(known).max(), 0.0, known)
    return " to ".join(dict.fromkeys(number(end, 4) + unit for end in (known.min(), known.max())))


def _where_space_matters(sweep: xr.Dataset, keys: list[str]) -> list[str]:
    differs = differing(sweep)
    beyond = " by more than chance" * ("replicate" in sweep.dims)
    if not differs.any():
        return [f"Space changes the outcome{beyond} at no point."]
    sure = int((differs & sweep["settled"].to_numpy()).sum())
    both = f", and at {sure:,} of those both runs have settled" * (not sweep.attrs["noisy"])
    heading = f"The two differ{beyond} at {_points(int(differs.sum()))}{both}."
    if len(keys) == 1 and sweep[keys[0]].dtype.kind in "iuf":
        stretches = _stretches(sweep.sortby(keys[0]), keys[0])
        if len(stretches) <= _MOST_STRETCHES:
            return [heading, *stretches]
    tally = Counter(differences(sweep)[differs].tolist()).most_common()
    return [heading, *(f"  {_points(count)}: {words}" for words, count in tally)]


def _stretches(sweep: xr.Dataset, key: str) -> list[str]:
    """A line for each run of neighbouring points at which space makes the same difference."""
    if "replicate" in sweep.dims:
        words = _judged(sweep, lambda found: str(found[0]) if found else "")
    else:
        spatial, mixed = (labels(sweep, side) for side in SIDES)
        words = np.where(differing(sweep), "in space " + spatial + ", well mixed " + mixed, "")
    moving = ~sweep["settled"].to_numpy() & (not sweep.attrs["noisy"])
    points = zip(words.ravel(), moving.ravel(), sweep[key].to_numpy(), strict=True)
    lines = []
    for (difference, unsettled), group in itertools.groupby(points, key=lambda point: point[:2]):
        values = [value for *_, value in group]
        span = " to ".join(dict.fromkeys(f"{value:.6g}" for value in (values[0], values[-1])))
        if difference:
            lines.append(f"  {key} = {span}: {difference}{' (not settled)' if unsettled else ''}")
    return lines


def cautions(sweep: xr.Dataset) -> list[str]:
    errors, lines = sweep["error"].to_numpy().ravel(), []
    unstable = np.any([sweep[f"{side}_unstable"] for side in sides_in(sweep)], axis=0).ravel()
    moving = ~sweep["settled"].to_numpy().ravel() & (errors == "") & ~unstable
    if moving.any() and not sweep.attrs["noisy"]:
        until = sweep.attrs["until"]
        start = tomllib.loads(sweep.attrs["scenario"])["run"].get("start", 0)
        longer = start + 10 * (until - start)
        example = "" if math.isnan(until) else f", as with --set run.until={longer:.10g}"
        lines.append(
            f"At {_points(int(moving.sum()))} a run has not settled, so its outcome may not be "
            f"the final one. Run longer{example}, in another folder or with --restart."
        )
    split = (undecided(sweep, side) for side in sides_in(sweep))
    if len(errors) > 1 and (count := int(np.any([*split], axis=0).sum())):
        lines.append(
            f"At {_points(count)} no outcome has a clear majority of the replicates, so "
            "the commonest may be so by chance. Go by the risk and the shares."
        )
    if sweep.attrs["noisy"] and sweep.attrs["replicates"] == 1:
        lines.append("These hold for one draw of the noise. Add replicates.")
    if unstable.any():
        lines.append(
            f"At {_points(int(unstable.sum()))} a run rests on an unstable equilibrium. Run "
            "longer, or start less evenly, as with initial.position=0.51."
        )
    if len(failed := errors[errors != ""]):
        lines.append(f"{_points(len(failed))} failed. The first: {failed[0]}")
    return [*lines, *sweep.attrs["notes"].splitlines()]


def _points(count: int) -> str:
    return f"{count:,} point{'s' * (count != 1)}"


@dataclass(frozen=True)
class Change:
    """The outcome and the winner are `below` at `low`, and `above` at `high`.

    There is a winner only where one species alone is left.
    """

    side: str
    """spatial or well_mixed"""
    at: dict[str, Any]
    """The values of any further keys."""
    low: float
    high: float
    below: tuple[str, str | None]
    above: tuple[str, str | None]
    settled: bool
    """Whether the runs at both ends had settled. If not, the place depends on run.until."""
    failed: bool
    """Whether runs between the ends failed, so that it is wider than the precision."""
    left_below: tuple[str, ...]
    left_above: tuple[str, ...]
    """The species that are left at each end."""

    @property
    def value(self) -> float:
        return (self.low + self.high) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Thresholds(Result):
    """The changes of outcome that a search found, and the points that it ran."""

    key: str
    changes: tuple[Change, ...]
    points: xr.Dataset
    """Every point that was run, as a sweep."""

    json_keys = "key"

    def __post_init__(self) -> None:
        sampled = "These are changes of the commonest outcome, and have sampling error."
        remarks = (sampled * ("replicate" in self.points.dims), *cautions(self.points))
        vars(self)["remarks"] = remarks
        super().__post_init__()

    def summary(self) -> dict[str, Any]:
        """The key and the changes, as in thresholds.json."""
        entries = [{"value": change.value, **vars(change)} for change in self.changes]
        for entry, end in itertools.product(entries, ("below", "above")):
            entry[end] = dict(zip(("outcome", "winner"), entry[end], strict=True))
            entry[f"left_{end}"] = list(entry[f"left_{end}"])
        return super().summary() | {"thresholds": entries}

    def describe(self) -> str:
        sweep, lines = self.points, []
        for side in sides_in(sweep):
            own = [change for change in self.changes if change.side == side]
            if own:
                lines += [f"{SIDES[side]}:", *(f"  {self._sentence(change)}" for change in own)]
            else:
                seen = ", ".join(filter(None, dict.fromkeys(labels(sweep, side).tolist())))
                lines.append(f"{SIDES[side]}: no change along {self.key} was found ({seen}).")
        return "\n".join(lines)

    def _sentence(self, change: Change) -> str:
        size = max(abs(change.low), abs(change.high))
        digits = max(3, 2 + math.ceil(math.log10(size / (change.high - change.low))))
        at = "".join(f"At {key} = {value}: " for key, value in change.at.items())
        species = self.points["species"].to_numpy().tolist()
        below = Outcome.of(change.below[0], np.isin(species, change.left_below), species).label
        above = Outcome.of(change.above[0], np.isin(species, change.left_above), species).label
        words = (
            f"{at}{below} up to {self.key} = {change.low:.{digits}g}, "
            f"{above} from {change.high:.{digits}g}"
        )
        if change.failed:
            return f"{words} (runs in between failed)"
        rests = change.settled or self.points.attrs["noisy"]
        return words + ("" if rests else f" (not settled by {moment(self.points)})")
