"""Why a species grows faster or slower in space than it would if its population were stirred."""

from __future__ import annotations

import numpy as np
import xarray as xr

from spatialri.model.numeric import Array
from spatialri.space.mixture import Mixture
from spatialri.space.system import System

_MOST_PAIRS = 1 << 21
_SAMPLED_KINDS = 128
_TRACE = 1e-60
PARTS = {
    "spatial": "per-capita growth of the whole population",
    "stirred": "well-mixed per-capita growth at the same mean densities",
    "uneven_density": "part of the difference that is due to uneven density",
    "uneven_habitat": "part of the difference that is due to uneven habitat",
}


def growth_split(system: System, run: xr.Dataset) -> xr.Dataset:
    """For each frame of the first replicate, spatial = stirred + uneven_density + uneven_habitat.

    The density part is what the difference would be if each individual kept its neighbours but
    met the average habitat. The habitat part is the rest: being in better or worse places.
    """
    run = run.isel(replicate=0, drop=True) if "replicate" in run.dims else run
    mixture, count = Mixture(system), len(system.species)
    mask, times = system.landscape.mask, run["time"].to_numpy()
    sampled = len(mixture.shares) > 1 and len(mixture.shares) * int(mask.sum()) > _MOST_PAIRS
    names = ["density", *(variable.name for variable in system.variables[count:])]
    supplied = system.with_supplies().supplied
    parts = np.empty((len(PARTS), len(times), count))
    for index, time in enumerate(times):
        frames = [run[name].isel(time=index).to_numpy().reshape(-1, *mask.shape) for name in names]
        state = np.nan_to_num(np.concatenate(frames))
        # Births into an empty cell count too, and a trace there takes them per head.
        for own in supplied:
            state[own] = np.maximum(state[own], _TRACE * state[own].max() * mask)
        with np.errstate(invalid="ignore", divide="ignore"):
            parts[:, index] = _split(mixture, state, float(time), sampled)[:, :count]
    variables = {
        name: (("time", "species"), values, {"long_name": words})
        for (name, words), values in zip(PARTS.items(), parts, strict=True)
    }
    attrs = {"sampled": int(sampled), "follows_time": int(system.depends_on_time)}
    return xr.Dataset(variables, {d: run[d] for d in ("time", "species")}, attrs)


def remarks_on(growth: xr.Dataset) -> list[str]:
    """What limits the averages of a split."""
    remarks = {
        "sampled": "The split is estimated from a sample of this large landscape.",
        "follows_time": "Rates change with time, and only the saved frames count here: seasons "
        "that fall between them are left out.",
    }
    return [words for name, words in remarks.items() if growth.attrs.get(name)]


def _split(mixture: Mixture, state: Array, time: float, sampled: bool) -> Array:
    system = mixture.system
    mask = system.landscape.mask
    growth = system.evaluate([variable.growth for variable in system.variables], state, time)
    densities = state[:, mask]
    means, heads = system.landscape.mean(state), densities * system.landscape.habitat_weights
    spatial, stirred = _per_head(growth[:, mask], heads), mixture.at(time).growth(means)
    stirred[means == 0] = np.nan
    from_density = spatial - stirred
    if len(mixture.shares) > 1:
        # A profile that fast movement would keep is the habitat's doing, so it is divided out.
        relative = densities / mixture.at(time).profiles(means[:, None])[:, 0, mixture.kind_of_cell]
        if sampled:
            from_density = _sampled(mixture.thinned(_SAMPLED_KINDS), heads, relative, means, time)
        else:
            from_density = _per_head(mixture.at(time).growth(relative), heads) - stirred
    return np.array([spatial, stirred, from_density, spatial - stirred - from_density])


def _per_head(rates: Array, heads: Array) -> Array:
    return np.asarray((np.where(heads > 0, rates, 0) * heads).sum(1) / heads.sum(1))


def _sampled(mixture: Mixture, heads: Array, relative: Array, means: Array, time: float) -> Array:
    """From individuals evenly spaced in the order of their own species' density."""
    count = _MOST_PAIRS // _SAMPLED_KINDS // len(heads)
    rates = np.full(len(heads), np.nan)
    for index in np.flatnonzero(heads.any(axis=1)):
        order = np.argsort(relative[index])
        running = np.cumsum(heads[index, order])
        cells = order[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]
        rates[index] = mixture.at(time).growth(relative[:, cells])[index].mean()
    return np.asarray(rates - mixture.at(time).growth(means))
