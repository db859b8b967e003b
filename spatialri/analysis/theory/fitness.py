"""Relative fitness as mating success times reproductive potential (Schreiber et al. 2019)."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logit

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import SPARSE, Community, Subject, community_of
from spatialri.analysis.theory.fields import with_balanced_fields
from spatialri.analysis.theory.rays import FREQUENCIES, Crossing, Rays, shares
from spatialri.analysis.theory.wording import figure, paragraph
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.wording import listed

_WHAT = "Relative fitness"


@dataclass(frozen=True, eq=False, repr=False)
class RelativeFitness(Answer):
    species: tuple[str, ...]
    total: float | None
    curves: xr.Dataset
    """Over `frequency`, the first species' `fitness`, `mating_success` and
    `reproductive_potential`, each over the second's."""
    crossings: tuple[Crossing, ...]
    where: str

    def summary(self) -> dict[str, Any]:
        even = self.curves.sel(frequency=0.5)
        return {
            "species": self.species,
            "total": self.total,
            "at_equal_frequencies": {name: float(even[name]) for name in even.data_vars},
            "mating_success": _trend(self.curves["mating_success"].values),
            "reproductive_potential": _trend(self.curves["reproductive_potential"].values),
            "crossings": [asdict(crossing) for crossing in self.crossings],
        }

    def __str__(self) -> str:
        (first, second), values = self.species, self.summary()
        fitness, mating, potential = values["at_equal_frequencies"].values()
        even = (
            f"At equal frequencies {first} has {figure(fitness)} times the fitness of {second}: "
            f"{figure(mating)} in mating success times {figure(potential)} in potential."
        )
        equal = f"Fitness is equal at a frequency of {listed(map(str, self.crossings or ['']))}."
        return paragraph(
            [
                f"{self.where}, as {first} becomes commoner its relative mating success "
                f"{values['mating_success']} and its relative reproductive potential "
                f"{values['reproductive_potential']}.",
                even if math.isfinite(fitness) else "",
                equal if self.crossings else "",
            ]
        )


def relative_fitness(
    model: Subject, space: Any = None, *, total: float | None = None
) -> RelativeFitness:
    """The first species' fitness over the second's, against its frequency.

    Fitness is births per death. Mating success is the share of births that heterospecifics leave
    to a species when both are too sparse to compete, and reproductive potential is the rest.
    `total` is as for `frequency_dynamics`; math.inf gives the limit of high fecundity.
    """
    community = community_of(model, space)
    rays = Rays(community, total, _WHAT, infinite=True)
    fitness = _ratio(community, rays.states)
    if not np.isfinite(fitness).any():
        raise InputError(
            f"{_WHAT} compares births per death, and a species here has no births or no deaths "
            "at this density. Try another total, or use sr.theory.frequency_dynamics."
        )
    if total == math.inf and not np.allclose(
        fitness, _ratio(community, rays.states / 1e10), atol=0
    ):
        raise InputError(
            f"{_WHAT} has no limit at high density in this model. Give a finite total."
        )
    mating = np.divide(*_mating_success(community))
    curves = {
        "fitness": fitness,
        "mating_success": mating,
        "reproductive_potential": fitness / mating,
    }

    def advantage(states: Array) -> Array:
        return 1 - 2 / (1 + _ratio(community, states))

    return RelativeFitness(
        community.species,
        rays.total,
        xr.Dataset({k: ("frequency", v) for k, v in curves.items()}, {"frequency": FREQUENCIES}),
        rays.crossings(advantage),
        rays.describe(),
    )


def _ratio(community: Community, states: Array) -> Array:
    births, deaths, _ = community.mixture.values(states, "gain", "death", "supply")[:, :2]
    defined = ((births > 0) & (deaths > 0)).all(axis=0) & np.isfinite(states).all(axis=0)
    with np.errstate(all="ignore"):
        return np.where(defined, births[0] / births[1] * deaths[1] / deaths[0], np.nan)


def _mating_success(community: Community) -> Array:
    together = with_balanced_fields(community, SPARSE * shares(logit(FREQUENCIES)))
    success = community.mixture.values(together, "gain", "death", "supply")[0, :2]
    for index in range(2):
        alone = together.copy()
        alone[1 - index] = 0
        births = community.mixture.values(alone, "gain", "death", "supply")[0, index]
        if not ((births > 0) & (success[index] > 0)).all():
            raise InputError(
                f"{_WHAT} needs mating success, which is undefined: {community.species[index]} has "
                "no births when sparse. Use sr.theory.frequency_dynamics."
            )
        success[index] /= births
    return np.asarray(success)


def _trend(values: Array) -> str:
    steps = np.diff(np.log(values[np.isfinite(values)]))
    rises, falls = (steps > 1e-9).any(), (steps < -1e-9).any()
    return (
        ("rises and falls" if falls else "rises") if rises else "falls" if falls else "is constant"
    )
