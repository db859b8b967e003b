"""Figures and movies of a run. They need no display and leave Matplotlib's settings alone."""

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
