"""Figures and movies. They need no display and leave Matplotlib's settings alone.

Each figure takes `ax` second, and returns the Axes that it drew on or the page that it made.
The figure of an analysis is imported on first use, as it brings that analysis with it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from spatialri.plotting.core.colours import species_style
from spatialri.plotting.movie.animation import animate
from spatialri.plotting.movie.encoder import MovieError
from spatialri.plotting.runs.figures import density_map, profiles, space_time, time_series
from spatialri.plotting.runs.pages import overview, stages, traits

if TYPE_CHECKING:
    from spatialri.plotting.analyses.comparison import comparison, crosscheck
    from spatialri.plotting.analyses.fronts import coarsening, front, front_position, standstill
    from spatialri.plotting.analyses.patterns import branch, dispersion, steady_pattern
    from spatialri.plotting.analyses.phase import bifurcation, fate, phase_portrait
    from spatialri.plotting.analyses.sweeps import (
        extinction_risk,
        outcome_map,
        phase_diagram,
        sweep_measure,
    )
    from spatialri.plotting.analyses.theory import (
        carrying_simplex,
        coexistence_plane,
        fecundity_ratio,
        frequency_dynamics,
        invasion_rates,
        isoclines,
        outcome_regions,
        relative_fitness,
        theory,
    )
    from spatialri.plotting.analyses.thresholds import pinning, threshold

_HOMES = {
    "comparison": "comparison crosscheck",
    "fronts": "coarsening front front_position standstill",
    "patterns": "branch dispersion steady_pattern",
    "phase": "bifurcation fate phase_portrait",
    "sweeps": "extinction_risk outcome_map phase_diagram sweep_measure",
    "theory": "carrying_simplex coexistence_plane fecundity_ratio frequency_dynamics "
    "invasion_rates isoclines outcome_regions relative_fitness theory",
    "thresholds": "pinning threshold",
}

__all__ = [
    "MovieError", "animate", "bifurcation", "branch", "carrying_simplex", "coarsening",
    "coexistence_plane", "comparison", "crosscheck", "density_map", "dispersion", "extinction_risk",
    "fate", "fecundity_ratio", "frequency_dynamics", "front", "front_position", "invasion_rates",
    "isoclines", "outcome_map", "outcome_regions", "overview", "phase_diagram", "phase_portrait",
    "pinning", "profiles", "relative_fitness", "space_time", "species_style", "stages",
    "standstill", "steady_pattern", "sweep_measure", "theory", "threshold", "time_series",
    "traits",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"spatialri.plotting.analyses.{module}"), name)
    raise AttributeError(f"module 'spatialri.plot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
