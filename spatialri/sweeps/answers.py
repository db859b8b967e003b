"""What a sweep and a search found, in words and as plain values."""

from __future__ import annotations

import bisect
import itertools
import json
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.errors import InputError
from spatialri.io.format_version import require_readable
from spatialri.runs.risk import wilson_interval
from spatialri.sweeps.job import SIDES
from spatialri.sweeps.table import FAILED

DIFFERENCES = (
    "the same outcome",
    "all persist, but apart in space",
    "space keeps more species",
    "space keeps fewer species",
    "space changes who is left",
)
UNDECIDED = "no clear majority"
_MOST_STRETCHES = 8


def varied_keys(sweep: Any) -> list[str]:
    require_readable(getattr(sweep, "attrs", {}), "This sweep")
    if "varied" not in getattr(sweep, "attrs", ()):
        raise InputError(f"This needs what sr.sweep returns, not this {type(sweep).__name__}.")
    return list(json.loads(sweep.attrs["varied"]))


def sides_in(sweep: xr.Dataset) -> list[str]:
    return [side for side in SIDES if f"{side}_winner" in sweep]


def phrase(outcome: str, winner: str | None) -> str:
    return f"{winner} wins" if winner else outcome


def phrases(sweep: xr.Dataset, side: str) -> Any:
    outcomes, winners = (sweep[f"{side}_{name}"].to_numpy() for name in ("outcome", "winner"))
    return np.where(winners != "", winners.astype(object) + " wins", outcomes.astype(object))


def differing(sweep: xr.Dataset) -> Any:
    """Where both runs finished, and space changes the outcome or who is left."""
    ran = (sweep["error"] == "") & (sweep["spatial_outcome"] != "")
    return (ran & ~sweep["agree"]).to_numpy()


def differences(sweep: xr.Dataset) -> Any:
    """One of DIFFERENCES for each point, or nothing where a side is missing."""
    spatial, mixed = (
        sweep[f"{side}_outcome"].isin(["mixed", "segregated"]).to_numpy() * 2
        + (sweep[f"{side}_outcome"] == "exclusion").to_numpy()
        for side in SIDES
    )
    cases = [sweep["agree"], ~differing(sweep), spatial + mixed == 4, spatial > mixed]
    kinds = np.select([*cases, spatial < mixed], [0, -1, 1, 2, 3], 4)
    return np.array([*DIFFERENCES, ""], dtype=object)[kinds]


def undecided(sweep: xr.Dataset, side: str) -> Any:
    """Where the 95% interval does not show that most replicates end as the point is said to."""
    count = int(sweep.attrs["replicates"])
    if count == 1:
        return np.zeros(sweep["settled"].shape, dtype=bool)
    enough = bisect.bisect(range(count + 1), 0.5, key=lambda hits: wilson_interval(hits, count)[0])
    return (sweep[f"{side}_support"] * count < enough - 0.5).to_numpy()


def moment(sweep: xr.Dataset) -> str:
    clock = "generation" if sweep.attrs["time_kind"] == "generations" else "t ="
    until = sweep.attrs["until"]
    return "the end of each run" if math.isnan(until) else f"{clock} {until:g}"


def describe(sweep: xr.Dataset) -> str:
    """The outcomes of a sweep in a few sentences."""
    keys = [key for key in varied_keys(sweep) if key in sweep.coords and sweep[key].size > 1]
    sweep = sweep if sweep["settled"].ndim else sweep.expand_dims("selected")
    points = sweep["settled"].size
    count = sweep.attrs["replicates"]
    each = f" with {count:,} replicates each, by their commonest outcome" if count > 1 else ""
    lines = [f"{_points(points)}{each}, at {moment(sweep)}."]
    for side in sides_in(sweep):
        tally = Counter(phrases(sweep, side).ravel().tolist()).most_common()
        lines.append(f"{SIDES[side]}: " + ", ".join(f"{w} at {n:,}" for w, n in tally if w) + ".")
        if count > 1 and points == 1 and tally[0][0] != FAILED:
            risk, low, high = (sweep[f"{side}_risk{end}"].item() for end in ("", "_low", "_high"))
            lines[-1] += f" Chance of losing a species: {risk:.4g} (95% interval {low:.4g} to "
            lines[-1] += f"{high:.4g})."
    if "agree" in sweep:
        differs = differing(sweep)
        sure = int((differs & sweep["settled"].to_numpy()).sum())
        both = f", and at {sure:,} of those both runs have settled" * (not sweep.attrs["noisy"])
        lines.append(
            f"The two differ at {_points(int(differs.sum()))}{both}."
            if differs.any()
            else "Space changes the outcome at no point."
        )
        if len(keys) == 1 and sweep[keys[0]].dtype.kind in "iuf":
            lines += _stretches(sweep.sortby(keys[0]), keys[0])
        else:
            tally = Counter(differences(sweep)[differs].tolist()).most_common()
            lines += [f"  {_points(count)}: {words}" for words, count in tally]
    return "\n".join([*lines, *cautions(sweep)])


def _stretches(sweep: xr.Dataset, key: str) -> list[str]:
    doubts = np.select(
        [_undecided_anywhere(sweep), ~sweep["settled"].to_numpy() & (not sweep.attrs["noisy"])],
        [f" ({UNDECIDED})", " (not settled)"],
        "",
    )
    kinds = zip(differing(sweep), *(phrases(sweep, side) for side in SIDES), doubts, strict=True)
    lines = []
    for (differs, spatial, mixed, caution), group in itertools.groupby(
        zip(kinds, sweep[key].to_numpy(), strict=True), key=lambda pair: pair[0]
    ):
        values = [value for _, value in group]
        span = " to ".join(dict.fromkeys(f"{value:.6g}" for value in (values[0], values[-1])))
        if differs:
            lines.append(f"  {key} = {span}: in space {spatial}, well mixed {mixed}{caution}")
    return lines if len(lines) <= _MOST_STRETCHES else []


def _undecided_anywhere(sweep: xr.Dataset) -> Any:
    return np.any([undecided(sweep, side) for side in sides_in(sweep)], axis=0)


def cautions(sweep: xr.Dataset) -> list[str]:
    errors, lines = sweep["error"].to_numpy().ravel(), []
    unstable = np.any([sweep[f"{side}_unstable"] for side in sides_in(sweep)], axis=0).ravel()
    moving = ~sweep["settled"].to_numpy().ravel() & (errors == "") & ~unstable
    if moving.any() and not sweep.attrs["noisy"]:
        until = sweep.attrs["until"]
        example = "" if math.isnan(until) else f", as with --set run.until={10 * until:.10g}"
        lines.append(
            f"At {_points(int(moving.sum()))} a run has not settled, so its outcome may not be "
            f"the final one. Run longer{example}, in another folder or with --restart."
        )
    if (split := _undecided_anywhere(sweep)).any():
        lines.append(
            f"At {_points(int(split.sum()))} no outcome has a clear majority of the replicates, so "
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
    """The outcome and the winner are `below` at `low`, and `above` at `high`."""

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
class Thresholds(Answer):
    """The changes of outcome that a search found, and the points that it ran."""

    key: str
    changes: tuple[Change, ...]
    points: xr.Dataset
    """Every point that was run, as a sweep."""

    def summary(self) -> dict[str, Any]:
        def entry(change: Change) -> dict[str, Any]:
            ends = {
                end: dict(zip(("outcome", "winner"), getattr(change, end), strict=True))
                for end in ("below", "above")
            }
            left = {name: list(getattr(change, name)) for name in ("left_below", "left_above")}
            return {"value": change.value, **vars(change), **ends, **left}

        return {"key": self.key, "thresholds": list(map(entry, self.changes))}

    def __str__(self) -> str:
        sweep, lines = self.points, []
        for side in sides_in(sweep):
            own = [change for change in self.changes if change.side == side]
            if own:
                lines += [f"{SIDES[side]}:", *(f"  {self._sentence(change)}" for change in own)]
            else:
                seen = ", ".join(filter(None, dict.fromkeys(phrases(sweep, side).tolist())))
                lines.append(f"{SIDES[side]}: no change along {self.key} was found ({seen}).")
        if sweep.attrs["replicates"] > 1:
            lines.append("These are changes of the commonest outcome, and have sampling error.")
        return "\n".join([*lines, *cautions(sweep)])

    def _sentence(self, change: Change) -> str:
        size = max(abs(change.low), abs(change.high))
        digits = max(3, 2 + math.ceil(math.log10(size / (change.high - change.low))))
        at = "".join(f"At {key} = {value}: " for key, value in change.at.items())
        below, above = (
            f"{' and '.join(left)} remain"
            if end[0] == "exclusion" and len(left) > 1
            else phrase(*end)
            for end, left in ((change.below, change.left_below), (change.above, change.left_above))
        )
        if below == above:
            below, above = f"{below}, led by {change.below[1]},", f"led by {change.above[1]}"
        words = (
            f"{at}{below} up to {self.key} = {change.low:.{digits}g}, "
            f"{above} from {change.high:.{digits}g}"
        )
        if change.failed:
            return f"{words} (runs in between failed)"
        rests = change.settled or self.points.attrs["noisy"]
        return words + ("" if rests else f" (not settled by {moment(self.points)})")
