"""Initial states: where each species starts, and at what density."""

from spatialri.space.initial import *  # noqa: F403
from spatialri.space.initial import __all__ as __all__
