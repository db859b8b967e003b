"""Figures and movies. They need no display and leave Matplotlib's settings alone.

Each function takes `ax` second, and returns the Axes that it drew on or the page that it made.
The figure of an analysis is imported on first use, as it brings that analysis with it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from spatialri.plotting.encoder import MovieError
from spatialri.plotting.lines import profiles
from spatialri.plotting.maps import density_map, space_time
from spatialri.plotting.movie import animate
from spatialri.plotting.pages import (
    branch,
    comparison,
    overview,
    phase_diagram,
    pinning,
    steady_pattern,
    theory,
)
from spatialri.plotting.palette import species_style
from spatialri.plotting.series import time_series

if TYPE_CHECKING:
    from spatialri.plotting.of_comparison import crosscheck
    from spatialri.plotting.of_fronts import coarsening, front, front_position, standstill
    from spatialri.plotting.of_patterns import dispersion
    from spatialri.plotting.of_phase import bifurcation, fate
    from spatialri.plotting.of_phase_portrait import phase_portrait
    from spatialri.plotting.of_sweep import outcome_map
    from spatialri.plotting.of_sweep_curves import extinction_risk, sweep_measure
    from spatialri.plotting.of_theory_curves import (
        fecundity_ratio,
        frequency_dynamics,
        invasion_rates,
        relative_fitness,
    )
    from spatialri.plotting.of_theory_planes import (
        carrying_simplex,
        coexistence_plane,
        isoclines,
        outcome_regions,
    )
    from spatialri.plotting.of_thresholds import threshold

_HOMES = {
    "of_comparison": ("crosscheck",),
    "of_fronts": ("coarsening", "front", "front_position", "standstill"),
    "of_patterns": ("dispersion",),
    "of_phase": ("bifurcation", "fate"),
    "of_phase_portrait": ("phase_portrait",),
    "of_sweep": ("outcome_map",),
    "of_sweep_curves": ("extinction_risk", "sweep_measure"),
    "of_theory_curves": (
        "fecundity_ratio",
        "frequency_dynamics",
        "invasion_rates",
        "relative_fitness",
    ),
    "of_theory_planes": ("carrying_simplex", "coexistence_plane", "isoclines", "outcome_regions"),
    "of_thresholds": ("threshold",),
}

__all__ = [
    "MovieError",
    "animate",
    "bifurcation",
    "branch",
    "carrying_simplex",
    "coarsening",
    "coexistence_plane",
    "comparison",
    "crosscheck",
    "density_map",
    "dispersion",
    "extinction_risk",
    "fate",
    "fecundity_ratio",
    "frequency_dynamics",
    "front",
    "front_position",
    "invasion_rates",
    "isoclines",
    "outcome_map",
    "outcome_regions",
    "overview",
    "phase_diagram",
    "phase_portrait",
    "pinning",
    "profiles",
    "relative_fitness",
    "space_time",
    "species_style",
    "standstill",
    "steady_pattern",
    "sweep_measure",
    "theory",
    "threshold",
    "time_series",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"spatialri.plotting.{module}"), name)
    raise AttributeError(f"module 'spatialri.plot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
