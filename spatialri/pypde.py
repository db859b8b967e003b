"""The py-pde adapter.

Importing it registers the operator "fickian" and the solver "spatialri" with py-pde.
"""

from spatialri.engine.pypde.adapter import (
    ModelPDE,
    SpatialriSolver,
    from_storage,
    initial_fields,
    to_fields,
)

__all__ = ["ModelPDE", "SpatialriSolver", "from_storage", "initial_fields", "to_fields"]
