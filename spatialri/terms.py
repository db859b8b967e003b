"""The built-in terms. Add one to a model with `+`."""

from spatialri.model.terms import *  # noqa: F403
from spatialri.model.terms import __all__ as __all__
