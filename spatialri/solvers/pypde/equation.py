"""A model as a py-pde equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pde

from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.solvers.forcing import Forcing
from spatialri.solvers.preflight import check_start
from spatialri.solvers.pypde.grids import check_fields, check_grid, on_plane
from spatialri.solvers.pypde.rate import Rate
from spatialri.space.landscape import Landscape, as_landscape
from spatialri.space.system import System, lay_out


class ModelPDE(pde.PDEBase):  # type: ignore[misc]
    """A model's equations for a FieldCollection of its species and then its further fields.

    Without a landscape the grid comes from the state, and `boundary` (reflecting by default)
    holds on the axes that are not periodic. Cells outside the habitat never change.
    """

    _cache: dict[Any, Any]

    def __init__(self, model: Model, space: Any = None, *, boundary: Any = None) -> None:
        super().__init__()
        if model.time != "continuous":
            raise InputError(
                "py-pde solves differential equations, and this model goes in generations, with "
                "dispersal kernels that py-pde does not have. Run it on spatialri's own engine."
            )
        if isinstance(space, Landscape) and boundary is not None:
            raise InputError("A landscape has its own boundary. Give `boundary` to the landscape.")
        self.model = model
        self.names = model.equations.names
        self.boundary = "reflecting" if boundary is None else boundary
        if isinstance(space, pde.grids.base.GridBase):
            space = Landscape.from_grid(space, self.boundary)
        self.landscape = None if space is None else as_landscape(space)

    def system(self, state: Any) -> System:
        """The model laid out on the state's grid, once the state is known to fit."""
        check_fields(state, self.names)
        if self._cache.get("grid") != state.grid:
            landscape = self.landscape or Landscape.from_grid(state.grid, self.boundary)
            check_grid(state.grid, landscape)
            laid_out = lay_out(self.model, landscape).with_supplies()
            self._cache = {"system": laid_out, "grid": state.grid}
            self.explicit_time_dependence = self._cache["system"].depends_on_time
        system: System = self._cache["system"]
        return system

    def solve(self, state: Any, t_range: Any, *args: Any, **options: Any) -> Any:
        """py-pde's `solve`, after the checks on rates and parameters that every run gets."""
        system = self.system(state)
        start, stop = (0.0, t_range) if np.ndim(t_range) == 0 else t_range
        if np.isfinite(state.data).all():
            densities = np.maximum(on_plane(state.data, state.grid), 0.0) * system.landscape.mask
            # A run without an end is left to a tracker to stop.
            stop = stop if np.isfinite(stop) else start
            system = replace(system, start=start)
            stops = Forcing(system, stop).first_stops
            check_start(system, densities[np.newaxis], stop, stops, individuals=False)
        return super().solve(state, t_range, *args, **options)

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        result = state.copy()
        result.data = self.make_evolution_rate(state, "numpy")(state.data, t)
        return result

    def make_evolution_rate(self, state: Any, backend: Any) -> Callable[[Array, float], Array]:
        system, backend = self.system(state), pde.get_backend(backend)
        if backend.implementation not in ("numpy", "numba"):
            raise NotImplementedError(f"Use the numba or numpy backend, not {backend.name!r}.")
        key = (backend.name, isinstance(state, pde.ScalarField))
        if key not in self._cache:
            self._cache[key] = _closed(Rate(system, state.grid, backend), is_lone=key[1])
        function: Callable[[Array, float], Array] = self._cache[key]
        return function


def _closed(rate: Rate, is_lone: bool) -> Any:
    """The rate as a function of the data and t alone."""
    function, maps = rate.function, rate.maps

    def of_collection(data: Array, t: float = 0.0) -> Any:
        return function(data, float(t), maps)

    def of_field(data: Array, t: float = 0.0) -> Any:
        # Older releases of Numba take a new axis only within a tuple.
        return function(data[np.newaxis, :], float(t), maps)[0]

    return rate.backend.compile_function(of_field if is_lone else of_collection)
