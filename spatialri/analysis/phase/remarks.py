"""What a well-mixed answer leaves out or assumes, and warnings of rates that make no sense."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.results import Fate, trait_words
from spatialri.analysis.phase.traits import InLevels
from spatialri.model.features import OPEN_EDGES
from spatialri.model.rates import RARE
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.space.mixing_remarks import mixing_remarks
from spatialri.wording import point

_INVADERS = (
    "A trait in brackets is that of an invader: the mean that the absent species evolves to from "
    "its start, while it is rare. Its growth there is among the eigenvalues."
)
_HELD = "A trait without variance, or on which nothing selects, is held at its start."
_NO_STERILE = "There are no sterile males here, since only a run releases them."
_AS_GOOD_AS_LOST = 1e-6
"""Of a species' earlier density."""


def limit_remarks(dynamics: Dynamics) -> list[str]:
    """What the well-mixed dynamics average over, or leave out of the scenario."""
    sterile = [_NO_STERILE] if "sterile" in dynamics.system.census.uncounted else []
    if len(dynamics.shares) == 1:
        return [*dynamics.left_out, *sterile]
    system, edges = dynamics.system, [feature.left_out for feature in OPEN_EDGES]
    return [
        "Densities are means over an uneven landscape, in the limit of fast movement.",
        *mixing_remarks(system, np.ones((len(system.names), *system.landscape.mask.shape))),
        *(remark for remark in dynamics.left_out if remark not in edges),  # Those are just above.
        *sterile,
    ]


def trait_remarks(dynamics: Dynamics, states: Array) -> list[str]:
    """On the traits that are not free to evolve in some of these equilibria."""
    if not (dynamics.traits and states.size):
        return []
    levels, there = states[list(dynamics.traits)], states[list(dynamics.traits.values())] > 0
    return [_INVADERS * (not there.all()), _HELD * bool((there & (levels == 0)).any())]


def narrow_escapes(fate: Fate) -> list[str]:
    """A remark for each species that its traits rescue only once it is as good as lost."""
    depths = (fate.density / np.maximum.accumulate(fate.density + TINY, axis=1)).min(axis=1)
    return [
        f"On the way, {name} falls to {depth:.0e} of its earlier density or less, where a real "
        "population might be lost."
        for name, depth, present in zip(fate.species, depths, fate.present, strict=True)
        if fate.traits and fate.settled and present and depth < _AS_GOOD_AS_LOST
    ]


def impossible_rates(dynamics: Dynamics, states: Array, setting: str = "") -> list[str]:
    """Warnings of what would stop a run in one of the states."""
    if not states.size:
        return []
    found = [*_impossible_parameters(dynamics, states), *_impossible_deaths(dynamics, states)]
    return [
        f"Beware: at {each}, so the model has no meaning there and a run would stop."
        + f" That is with {setting}." * bool(setting)
        for each in found
    ]


def _impossible_parameters(dynamics: Dynamics, states: Array) -> Iterator[str]:
    """The first that a trait carries out of its range."""
    if not isinstance(system := dynamics.system, InLevels):
        return
    for entry, formula in system.evolving:
        values = dynamics.in_cells.evaluate([formula.xreplace(system.means)], states[..., None])[0]
        excess = np.maximum(entry.parameter.low - values, values - entry.parameter.high)
        for at, kind in np.argwhere(excess > NEGLIGIBLE_RATE)[:1]:
            where = trait_words(dynamics.mean_traits(states[:, at]), 4)
            yield f"{where}, {entry.parameter.complaint(entry.name, values[at, kind])}"
            return


def _impossible_deaths(dynamics: Dynamics, states: Array) -> list[str]:
    """In generations, the chance of dying that lies farthest outside [0, 1]."""
    if not dynamics.generations:
        return []
    is_level = np.arange(dynamics.size)[:, None] >= len(dynamics.variables)
    deaths = dynamics.values(np.where((states > 0) | is_level, states, RARE), "death")[0]
    excess = np.nan_to_num(np.maximum(deaths - 1, -deaths))
    species, at = np.unravel_index(excess.argmax(), excess.shape)
    if excess[species, at] <= NEGLIGIBLE_RATE:
        return []
    where, name = point(dynamics.totals(states[:, at]), 4), dynamics.names[species]
    chance = f"that {name} dies or moves on" if dynamics.stages else f"of dying of {name}"
    return [f"{where} the chance {chance} is {deaths[species, at]:.4g}, outside [0, 1]"]
