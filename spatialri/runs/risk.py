"""A chance that is estimated from replicates, with its confidence interval."""

from __future__ import annotations

import math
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

    def __str__(self) -> str:
        low, high = map(percent, self.interval)
        return f"{percent(self.probability)} ({CONFIDENCE:.0%} interval {low} to {high})"


def wilson_interval(hits: int, trials: int) -> tuple[float, float]:
    """It stays honest at 0 and 1, where the usual interval has no width."""
    z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
    middle = (hits + z * z / 2) / (trials + z * z)
    half = z * math.sqrt(hits * (trials - hits) / trials + z * z / 4) / (trials + z * z)
    return middle - half if hits else 0.0, middle + half if hits < trials else 1.0


def percent(share: float) -> str:
    """To one decimal, or to as many as it takes not to round to 0% or 100%."""
    margin = 100 * min(share, 1 - share)
    decimals = max(1, -math.floor(math.log10(margin))) if margin > 0 else 1
    return f"{100 * share:.{decimals}f}%"
