"""Dispersal kernels: the shapes in which offspring spread, scaled by the model's sigma."""

from spatialri.space.kernels import *  # noqa: F403
from spatialri.space.kernels import __all__ as __all__
