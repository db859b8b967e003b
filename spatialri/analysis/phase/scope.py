"""What the well-mixed analyses leave out of a scenario, and states that a run would refuse."""

from __future__ import annotations

import numpy as np

from spatialri.analysis.phase import rarity, words
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.io.scenario import Scenario
from spatialri.model.numeric import Array
from spatialri.space.caveats import caveats
from spatialri.space.system import System

_ROUNDING = 1e-9


def limit_notes(scenario: Scenario, dynamics: Dynamics) -> tuple[str, ...]:
    """What the well-mixed dynamics average over, or leave out of the scenario."""
    if len(dynamics.mixture.shares) > 1:
        notes = ["Densities are means over an uneven landscape, in the limit of fast movement."]
        notes += caveats(dynamics.system, np.ones((dynamics.size, *scenario.space.mask.shape)))
    else:
        notes = open_edges(dynamics.system)
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("Noise is left out.")
    return (*notes, *events(scenario))


def open_edges(system: System) -> list[str]:
    kinds = {
        "Losses at absorbing edges": any("absorbing" in k.values() for k in system.borders.kinds),
        "Losses to lethal ground": system.landscape.is_lethal,
        "Exchanges over edges of fixed density": system.borders.highest.any(),
    }
    return [f"{what} are left out." for what, applies in kinds.items() if applies]


def events(scenario: Scenario) -> list[str]:
    return ["Introductions and removals (events) are left out."] if scenario.events else []


def impossible_deaths(dynamics: Dynamics, states: Array) -> list[str]:
    """A warning if in generations a chance of dying leaves [0, 1] in `states` (variable, state)."""
    if not (dynamics.generations and states.size):
        return []
    deaths = dynamics.mixture.values(
        np.where(states > 0, states, rarity.RARE), "gain", "death", "supply"
    )[1]
    excess = np.nan_to_num(np.maximum(deaths - 1, -deaths))
    species, at = np.unravel_index(excess.argmax(), excess.shape)
    if excess[species, at] <= _ROUNDING:
        return []
    return [
        f"Beware: at {words.point(states[:, at], 4)} the chance of dying of "
        f"{dynamics.names[species]} is {deaths[species, at]:.4g}, outside [0, 1], so the model has "
        "no meaning there and a run would stop."
    ]
