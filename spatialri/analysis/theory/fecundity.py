"""The ratio of two species' fecundities under environmental noise (Schreiber et al., eq. 5)."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import SPARSE, Subject, community_of
from spatialri.analysis.theory.fields import with_balanced_fields
from spatialri.analysis.theory.wording import figure, paragraph
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number
from spatialri.solvers.noise import Noise

_WHAT = "The distribution of the fecundity ratio"


@dataclass(frozen=True, eq=False, repr=False)
class FecundityRatio(Answer):
    """The first species' fecundity over the second's, which is log-normal."""

    species: tuple[str, ...]
    log_mean: float
    log_variance: float

    @property
    def median(self) -> float:
        return _exp(self.log_mean)

    @property
    def mean(self) -> float:
        return _exp(self.log_mean + self.log_variance / 2)

    @property
    def variance(self) -> float:
        return _exp(2 * (self.log_mean + self.log_variance)) * -math.expm1(-self.log_variance)

    def quantile(self, share: float) -> float:
        if not 0 < as_number("share", share, high=1.0) < 1:
            raise InputError(f"share must lie strictly between 0 and 1, but it is {share:g}.")
        return _exp(self.log_mean + math.sqrt(self.log_variance) * NormalDist().inv_cdf(share))

    def density(self, ratio: Any) -> Array:
        """The probability density at these ratios."""
        from scipy.stats import lognorm

        if not self.log_variance:
            raise InputError(f"The ratio is always {figure(self.median)}, so it has no density.")
        return np.asarray(lognorm.pdf(ratio, math.sqrt(self.log_variance), scale=self.median))

    def summary(self) -> dict[str, Any]:
        moments = {"median": self.median, "mean": self.mean, "variance": self.variance}
        return asdict(self) | moments | {"middle_95": [self.quantile(0.025), self.quantile(0.975)]}

    def __str__(self) -> str:
        subject = f"The fecundity of {self.species[0]} over that of {self.species[1]}"
        if not self.log_variance:
            return f"{subject} stays at {figure(self.median)}: the noise moves both alike."
        return paragraph(
            [
                f"{subject} is log-normal, with log-mean {figure(self.log_mean)} and log-variance "
                f"{figure(self.log_variance)}.",
                f"Its mean is {figure(self.mean)}, and 95% of the time it lies between "
                f"{figure(self.quantile(0.025))} and {figure(self.quantile(0.975))}.",
            ]
        )


def fecundity_ratio(
    model: Subject, space: Any = None, *, noise: Noise | None = None
) -> FecundityRatio:
    """Fecundity is per-capita births when a species is sparse and alone."""
    community = community_of(model, space, noise)
    community.require_pair(_WHAT)
    if not community.scenario.noise.environmental:
        raise InputError(
            f"{_WHAT} needs environmental noise. Give noise=sr.Noise(sd=0.2) or --set noise.sd=0.2."
        )
    community.formulas(_WHAT)

    def ratio(density: float) -> float:
        alone = with_balanced_fields(community, density * np.eye(2))
        first, second = np.diagonal(
            community.mixture.values(alone, "gain", "death", "supply")[0, :2]
        )
        return float(first / second) if min(first, second) > 0 else math.nan

    if not math.isclose(ratio(SPARSE), ratio(SPARSE**2), rel_tol=1e-6):
        raise InputError(
            f"{_WHAT} is undefined, because a species has no births when sparse. Use "
            "`spatialri run` with replicates to see what the noise does."
        )
    first, second = community.scenario.noise.mixing(2)
    variance = float(((first - second) ** 2).sum())
    if variance < 1e-24 * float(first @ first):
        variance = 0.0
    return FecundityRatio(community.species, math.log(ratio(SPARSE**2)), variance)


def _exp(value: float) -> float:
    return math.exp(value) if value < 700 else math.inf
