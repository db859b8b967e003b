"""How the frequency of one of two species changes (Yamamichi et al. 2023, eq. 4)."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Subject, community_of
from spatialri.analysis.theory.rays import FREQUENCIES, Crossing, Rays
from spatialri.analysis.theory.wording import paragraph
from spatialri.model.numeric import Array
from spatialri.wording import listed

_DEPENDENCE = {
    "negative": "frequency dependence is negative: a species does better the rarer it is.",
    "positive": "frequency dependence is positive: a species does better the commoner it is.",
    "both": "frequency dependence is positive at some frequencies and negative at others.",
    "none": "there is no frequency dependence.",
}


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyDynamics(Answer):
    species: tuple[str, ...]
    time: str
    total: float | None
    curves: xr.Dataset
    """Over `frequency`: its `change`, the first species' `advantage` in growth, and the `total`."""
    crossings: tuple[Crossing, ...]
    dependence: str
    """negative, positive, both or none."""
    where: str

    def summary(self) -> dict[str, Any]:
        return {
            "species": self.species,
            "total": self.total,
            "dependence": self.dependence,
            "crossings": [asdict(crossing) for crossing in self.crossings],
        }

    def __str__(self) -> str:
        first, advantage = self.species[0], self.curves["advantage"].values
        gaps, known = np.isnan(advantage).any(), advantage[~np.isnan(advantage)]
        if self.crossings:
            fate = f"The frequency of {first} rests at {listed(map(str, self.crossings))}."
        elif not known.any():
            fate = "Every frequency stays as it is."
        elif (known >= 0).all() or (known <= 0).all():
            fate = f"The frequency of {first} always {'rises' if known.sum() > 0 else 'falls'}."
        else:
            fate = ""
        gap = "At some frequencies there is no such density, and the curve has a gap." * int(gaps)
        return paragraph([f"{self.where}, {_DEPENDENCE[self.dependence]}", fate, gap])


def frequency_dynamics(
    model: Subject, space: Any = None, *, total: float | None = None
) -> FrequencyDynamics:
    """The change in the first species' frequency F, per unit of time or generation, against F.

    The total density is held at `total`. By default it is, for each F, the one at which the total
    stays as it is, so that the crossings are equilibria. Further fields are in balance.
    """
    community = community_of(model, space)
    rays = Rays(community, total, "Frequency dynamics")

    def relative_gap(states: Array) -> Array:
        births, deaths, _ = community.mixture.values(states, "gain", "death", "supply")[:, :2]
        growth = births - deaths
        return np.asarray(
            (growth[0] - growth[1]) / ((abs(births) + abs(deaths)).sum(axis=0) + 1e-300)
        )

    births, deaths, _ = community.mixture.values(rays.states, "gain", "death", "supply")[:, :2]
    totals, share = rays.states[:2].sum(axis=0), FREQUENCIES
    growth = np.where(np.isnan(totals), np.nan, births - deaths)
    level = abs(relative_gap(rays.states)) < 1e-11
    advantage = np.where(level, 0.0, growth[0] - growth[1])
    if community.generations:
        with np.errstate(invalid="ignore", divide="ignore"):
            advantage /= 1 + share * growth[0] + (1 - share) * growth[1]
    with np.errstate(invalid="ignore"):
        log_gap = np.subtract(*community.growth_rate(births, deaths))[np.isfinite(totals)]
    level = level[np.isfinite(totals)]
    curves = {"change": share * (1 - share) * advantage, "advantage": advantage, "total": totals}
    return FrequencyDynamics(
        community.species,
        community.model.time,
        rays.total,
        xr.Dataset({k: ("frequency", v) for k, v in curves.items()}, {"frequency": share}),
        rays.crossings(relative_gap),
        _dependence(np.where(level, 0.0, log_gap)),
        rays.describe(),
    )


def _dependence(gap: Array) -> str:
    gap = gap[np.isfinite(gap)]
    steps, rounding = np.diff(gap), 1e-10 * abs(gap).max(initial=0.0)
    rises, falls = (steps > rounding).any(), (steps < -rounding).any()
    return ("both" if falls else "positive") if rises else "negative" if falls else "none"
