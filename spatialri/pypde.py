"""The py-pde adapter.

Importing it registers the operator "fickian" and the solver "spatialri" with py-pde.
"""

from spatialri.solvers.pypde.equation import ModelPDE
from spatialri.solvers.pypde.fields import from_storage, initial_fields, to_fields
from spatialri.solvers.pypde.solver import SpatialriSolver

__all__ = ["ModelPDE", "SpatialriSolver", "from_storage", "initial_fields", "to_fields"]
