"""Why a species grows faster or slower in space than when well mixed.

Growth is that of a species' total, per head: stages enter through their rates, and those who only
change their stage cancel. The difference from the same numbers of each stage, stirred, is split
into a part from uneven density and one from uneven habitat. With hybrids the total is a species'
ancestry. Traits add a third part, and the other two are then taken at each species' mean trait.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from spatialri.engine.dispersal.offspring import Dispersal
from spatialri.model.census import Census
from spatialri.model.rates import CANCELLATION, LocalRates, floored
from spatialri.model.symbols import T
from spatialri.numerics import Array
from spatialri.space.mixture import Mixture
from spatialri.space.system import System
from spatialri.space.trait_means import origins

_MOST_PAIRS = 1 << 21
"""Of a cell and a kind of cell. With more, the split of growth is estimated from a sample."""
_SAMPLED_KINDS = 128
PARTS = {
    "spatial": "per-capita growth of the whole population",
    "stirred": "well-mixed per-capita growth at the same mean densities",
    "uneven_density": "part of the difference that is due to uneven density",
    "uneven_habitat": "part of the difference that is due to uneven habitat",
}
TRAIT_PART = {"uneven_traits": "part of the difference that is due to uneven traits"}


def growth_split(system: System, run: xr.Dataset) -> xr.Dataset:
    """For each frame of the first replicate, spatial = stirred + uneven_density + uneven_habitat.

    The density part is what the difference would be if each individual kept its neighbours but
    met the average habitat. The habitat part is the rest: being in better or worse places.
    With traits there is also uneven_traits: what would be lost if all had their species' mean.
    """
    run = run.isel(replicate=0, drop=True, missing_dims="ignore")
    mixture, landing, census = Mixture(system), _Landing(system), system.census
    mask, times = system.landscape.mask, run["time"].to_numpy()
    sampled = len(mixture.shares) > 1 and len(mixture.shares) * int(mask.sum()) > _MOST_PAIRS
    named = PARTS | TRAIT_PART if census.traits else PARTS
    split = _split_with_traits if census.traits else _split
    parts = np.empty((len(named), len(times), len(census.species)))
    for index, time in enumerate(times):
        state = _state_in(system, run, index)
        with np.errstate(invalid="ignore", divide="ignore"):
            parts[:, index] = split(mixture.at(float(time)), landing, state, sampled)
    variables = {
        name: (("time", "species"), values, {"long_name": words})
        for (name, words), values in zip(named.items(), parts, strict=True)
    }
    attrs = {"sampled": int(sampled), "follows_time": int(system.depends_on_time)}
    uncounted = {*range(census.organisms)} - {*np.flatnonzero(census.weights.any(axis=0))}
    if any(uncounted.intersection(pulse.compartments) for pulse in system.events):
        attrs["releases"] = 1
    if census.hybrids:
        attrs["ancestry"] = 1
    return xr.Dataset(variables, {d: run[d] for d in ("time", "species")}, attrs)


def remarks_on(growth: xr.Dataset) -> list[str]:
    """What limits the averages of a split."""
    remarks = {
        "sampled": "The split is estimated from a sample of this large landscape.",
        "follows_time": "Rates change with time, and only the saved frames count here: seasons "
        "that fall between them are left out.",
        "releases": "Sterile males count as they are at the saved frames, and not in between.",
        "ancestry": "Growth is that of ancestry, against the same genotypes stirred.",
    }
    return [words for name, words in remarks.items() if growth.attrs.get(name)]


def _state_in(system: System, run: xr.Dataset, frame: int) -> Array:
    census, mask = system.census, system.landscape.mask

    def read(name: str) -> Array:
        return np.asarray(run[name].isel(time=frame).to_numpy().reshape(-1, *mask.shape))

    parts = [read("genotype_" * census.hybrids + "stage_" * bool(census.stages) + "density")]
    parts += map(read, census.fields)
    parts += [parts[0] * (read(z) - origins(system, z)[:, None, None]) for z in census.traits]
    state = np.nan_to_num(np.concatenate(parts))
    # Births into an empty cell count too, and a trace there takes them per head. Crosses need
    # none, since each has a parent of that ancestry in the cell.
    supplied = [] if census.hybrids else system.supplied
    if supplied:
        peaks = census.pooled(state.max(axis=(1, 2)))
        state[supplied] = floored(state[supplied], peaks[supplied]) * mask
    return state


def _split_with_traits(mixture: Mixture, landing: _Landing, state: Array, sampled: bool) -> Array:
    """As `_split`, and then the TRAIT_PART."""
    system, even = mixture.system, state.copy()
    means = system.landscape.mean(state)
    for index, heredity in system.carriers.items():
        even[index] = state[heredity.species] * means[index] / (means[heredity.species] or 1.0)
    alike, *parts = _split(mixture, landing, even, sampled)
    spatial, size = _spatial(system, mixture.known[T], landing, state)
    return np.array([spatial, *parts, _without_rounding(spatial - alike, size)])


def _spatial(system: System, time: float, landing: _Landing, state: Array) -> tuple[Array, Array]:
    """Each species' growth per head, and the size of the rates that add up to it."""
    census, landscape = system.census, system.landscape
    heads = census.densities(state[:, landscape.mask]) * landscape.habitat_weights
    growth = _growth(system.rates.at(time), census, state)[:, landscape.mask]
    recruits = census.densities(landing.extra_recruits(state, time))
    missed = recruits / census.densities(landscape.mean(state))
    return _per_head(growth, heads) + missed, _per_head(np.abs(growth), heads)


def _without_rounding(difference: Array, size: Array) -> Array:
    return np.where(np.abs(difference) < CANCELLATION * size, 0.0, difference)


def _split(mixture: Mixture, landing: _Landing, state: Array, sampled: bool) -> Array:
    """The PARTS of one frame, at the time of the mixture: (part, species)."""
    system, time = mixture.system, mixture.known[T]
    census, landscape = system.census, system.landscape
    densities, means = state[:, landscape.mask], landscape.mean(state)
    heads = census.densities(densities) * landscape.habitat_weights
    spatial, size = _spatial(system, time, landing, state)
    stirred = _growth(mixture, census, means)
    from_density = spatial - stirred
    if len(mixture.shares) > 1 or system.landing:
        # A profile that fast movement would keep is the habitat's doing, so it is divided out.
        relative = densities / mixture.profiles(means[:, None])[:, 0, mixture.kind_of_cell]
        if sampled:
            from_density = _sampled(mixture.thinned(_SAMPLED_KINDS), heads, relative, means)
        else:
            from_density = _per_head(_growth(mixture, census, relative), heads) - stirred
    rest = _without_rounding(spatial - stirred - from_density, size + np.abs(stirred))
    return np.array([spatial, stirred, from_density, rest])


def _growth(rates: LocalRates, census: Census, state: Array) -> Array:
    """Per head of each species, and NaN where there is none: (species, ...)."""
    present = census.densities(state)
    return np.where(present > 0, census.densities(rates.change(state)) / present, np.nan)


def _per_head(rates: Array, heads: Array) -> Array:
    return np.asarray((np.where(heads > 0, rates, 0) * heads).sum(1) / heads.sum(1))


def _sampled(mixture: Mixture, heads: Array, relative: Array, means: Array) -> Array:
    """The part from uneven density, by a sample that is evenly spaced in the order of density."""
    census = mixture.system.census
    count = _MOST_PAIRS // _SAMPLED_KINDS // len(relative)
    rates = np.full(len(heads), np.nan)
    for index in np.flatnonzero(heads.any(axis=1)):
        order = np.argsort(census.densities(relative)[index])
        running = np.cumsum(heads[index, order])
        cells = order[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]
        rates[index] = _growth(mixture, census, relative[:, cells])[index].mean()
    return np.asarray(rates - _growth(mixture, census, means))


class _Landing:
    """Offspring establish by where they land, but local rates read the place of their birth."""

    def __init__(self, system: System) -> None:
        self.system, self.rates = system, system.before_landing().rates
        self.dispersals = {
            index: Dispersal(system.landscape, system.kernels[index], system.borders.kinds[index])
            for index in system.landing
        }
        for dispersal in self.dispersals.values():
            dispersal.warned = True  # The run has said what there is to say.

    def extra_recruits(self, state: Array, time: float) -> Array:
        """What the local rates miss of each compartment's change in mean density."""
        extra, landscape = np.zeros(len(state)), self.system.landscape
        if not self.dispersals:
            return extra
        rates = self.rates.at(time)
        born, sigmas = np.where(landscape.mask, rates.values(state, "gains", "mobility"), 0.0)
        for index, share in self.system.landing.items():
            establishes = rates.evaluate([share], state)[0]
            landed = self.dispersals[index](born[index][None], sigmas[index][None])[0]
            # Among those that land, since losses over edges are left out of the split.
            if survivors := landscape.mean(landed):
                there = landscape.mean(establishes * landed) / survivors
                extra[index] = landscape.mean((there - establishes) * born[index])
        return extra
