"""Who is left at the end of a run, counted over its replicates and put into words.

A risk has Wilson's score interval (Wilson 1927), and two are compared by Fisher's exact test.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialri.wording import listed

if TYPE_CHECKING:
    import xarray as xr

CONFIDENCE = 0.95
OUTCOMES = ("extinction", "exclusion", "mixed", "segregated", "fused")
"""Sweeps store their numbers, so the order is fixed."""
WASTED, ABSORBED, OTHERWISE = CAUSES = ("wasted matings", "absorption", "other causes")
"""By which a species that hybridises is lost."""
_MOST_LISTED = 4


class Outcome(NamedTuple):
    """How one replicate ended."""

    kind: str
    """One of OUTCOMES."""
    left: tuple[str, ...]
    lost: tuple[str, ...]

    @classmethod
    def of(cls, kind: str, present: Iterable[Any], species: Sequence[str]) -> Outcome:
        left = tuple(name for name, kept in zip(species, present, strict=True) if kept)
        return cls(kind, left, tuple(name for name in species if name not in left))

    @property
    def winner(self) -> str | None:
        """The species that has outlasted all its rivals, if there is one."""
        return self.left[0] if self.lost and len(self.left) == 1 else None

    @property
    def everyone(self) -> str:
        species = self.left + self.lost
        return {1: species[0], 2: "both species"}.get(len(species), "all species")

    @property
    def who_is_left(self) -> str:
        """As in "only a and b remain"."""
        ending = "s" * (len(self.left) == 1)
        if not self.left:
            return "no species is left"
        if self.lost:
            return f"only {listed(self.left)} remain{ending}"
        return f"{self.everyone} persist{ending}" + f" ({self.kind})" * (len(self.left) > 1)

    @property
    def label(self) -> str:
        """For a legend or a table: the kind, or after exclusion who is left."""
        return self.who_is_left if self.left and self.lost else self.kind

    def __str__(self) -> str:
        """As in "a and b remain and c is lost"."""
        if self.left and self.lost:
            remain = "remains" if len(self.left) == 1 else "remain"
            are = "is" if len(self.lost) == 1 else "are"
            comma = "," * (len(self.left) > 1 or len(self.lost) > 1)
            return f"{listed(self.left)} {remain}{comma} and {listed(self.lost)} {are} lost"
        if len(self.left) > 1:
            return f"{self.everyone} persist, {self.kind}"
        return self.who_is_left


class Tally(Counter[Outcome]):
    """How many replicates ended in each way."""

    @classmethod
    def of(cls, run: xr.Dataset) -> Tally:
        species = [str(name) for name in run["species"].to_numpy()]
        present = np.isnan(run["extinction_time"].to_numpy()).reshape(-1, len(species))
        kinds = run["outcome"].to_numpy().ravel() if "outcome" in run else [run.attrs["outcome"]]
        pairs = zip(kinds, present, strict=True)
        return cls(Outcome.of(str(kind), kept, species) for kind, kept in pairs)

    @property
    def kinds(self) -> Counter[str]:
        return Counter(outcome.kind for outcome in self.elements())

    @property
    def typical(self) -> Outcome:
        """The commonest kind of outcome, with the species that it most often leaves."""
        kind = self.kinds.most_common(1)[0][0]
        return next(outcome for outcome, _ in self.most_common() if outcome.kind == kind)

    def risk(self, species: str | None = None) -> Risk:
        """Of losing that species, or by default any."""
        hits = (n for end, n in self.items() if (species in end.lost if species else end.lost))
        return Risk(sum(hits), self.total())

    @property
    def heading(self) -> str:
        """The kind of outcome, or the risk if the replicates are of several kinds."""
        if len(self.kinds) == 1:
            return self.typical.kind
        return f"a species is lost in {self.risk().share} of the replicates"

    @property
    def breakdown(self) -> str:
        """As in "only a remains in 12 replicates; only b remains in 8"."""
        ranked = self.most_common()
        shown = ranked if len(ranked) <= _MOST_LISTED + 1 else ranked[:_MOST_LISTED]
        parts = [f"{outcome.who_is_left} in {count:,}" for outcome, count in shown]
        parts[0] += " replicates" if shown[0][1] > 1 else " replicate"
        rest = self.total() - sum(count for _, count in shown)
        return "; ".join(parts + [f"{rest:,} end in other ways"] * (rest > 0))

    @property
    def verdict(self) -> str:
        """With replicates it leads with the risk: the commonest outcome may be a minority's."""
        risk = self.risk()
        if risk.trials == 1:
            return f"At the end {self.typical}."
        if len(self) == 1:
            counts = f"{self.typical.who_is_left} in all {risk.trials:,} replicates"
            return f"At the end {counts}, so the risk of losing a species is {risk}."
        lost = f"a species is lost in {risk.hits:,} of {risk.trials:,} replicates"
        return f"At the end {lost}, a risk of {risk}. In detail, {self.breakdown}."


class Risk(NamedTuple):
    """Something happened in `hits` of `trials` replicates."""

    hits: int
    trials: int

    @property
    def probability(self) -> float:
        return self.hits / self.trials

    @property
    def interval(self) -> tuple[float, float]:
        return wilson_interval(self.hits, self.trials)

    def p_value(self, other: Risk) -> float:
        """Of Fisher's exact test, two-sided, against a risk from as many replicates."""
        return _fisher(min(self.hits, other.hits), self.hits + other.hits, self.trials)

    @property
    def share(self) -> str:
        return percent(self.probability, self.trials)

    @property
    def limits(self) -> str:
        return " to ".join(percent(end, self.trials) for end in self.interval)

    def among(self, whom: str) -> str:
        """As in "60.0% of the runs (95% interval 53.1% to 66.5%)"."""
        return f"{self.share} of {whom} ({CONFIDENCE:.0%} interval {self.limits})"

    def __str__(self) -> str:
        return f"{self.share} ({CONFIDENCE:.0%} interval {self.limits})"


@lru_cache(maxsize=100_000)
def _fisher(fewer: int, hits: int, trials: int) -> float:
    """With equal samples the hypergeometric distribution is symmetric, so one tail is doubled."""
    if 2 * fewer + 1 >= hits:
        return 1.0
    from scipy.stats import hypergeom

    return 2 * float(hypergeom.cdf(fewer, 2 * trials, hits, trials))


def wilson_interval(hits: int, trials: int) -> tuple[float, float]:
    """It stays honest at 0 and 1, where the usual interval has no width."""
    z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
    middle = (hits + z * z / 2) / (trials + z * z)
    half = z * math.sqrt(hits * (trials - hits) / trials + z * z / 4) / (trials + z * z)
    return middle - half if hits else 0.0, middle + half if hits < trials else 1.0


def percent(share: float, trials: int = 1) -> str:
    """To one decimal, or to more if so many trials tell them or it would round to 0% or 100%."""
    margin = 100 * min(share, 1 - share) or 1.0
    decimals = max(1, int(math.log10(trials)) // 2, -math.floor(math.log10(margin)))
    return f"{100 * share:.{decimals}f}%"
