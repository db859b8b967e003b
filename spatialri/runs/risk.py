"""A chance that is estimated from replicates, with its confidence interval."""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

CONFIDENCE = 0.95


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
