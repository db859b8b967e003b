"""Figures and movies of a run. They need no display and leave Matplotlib's settings alone."""

from typing import Any

from spatialri.plotting.encoder import MovieError, check_movie_path
from spatialri.plotting.lines import profiles
from spatialri.plotting.maps import density_map, space_time
from spatialri.plotting.movie import animate
from spatialri.plotting.page import overview
from spatialri.plotting.series import time_series

__all__ = [
    "MovieError",
    "animate",
    "check_movie_path",
    "density_map",
    "overview",
    "profiles",
    "space_time",
    "time_series",
]

_LATER = {
    "phase": ("phase_portrait", "bifurcation"),
    "theory": (
        "coexistence_plane",
        "frequency_dynamics",
        "isoclines",
        "relative_fitness",
        "outcome_regions",
        "fecundity_ratio",
        "carrying_simplex",
        "theory",
    ),
    "fronts": ("front", "standstill", "front_position", "coarsening"),
    "patterns": ("steady_pattern", "branch", "dispersion"),
    "thresholds": ("threshold", "pinning"),
    "comparison": ("comparison", "crosscheck"),
}


def __getattr__(name: str) -> Any:
    import importlib

    for module, names in _LATER.items():
        if name in names:
            return getattr(importlib.import_module(f"spatialri.plotting.of_{module}"), name)
    raise AttributeError(name)
