"""The adapter: a model as a py-pde equation, our engine as its solver, and its fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pde
import xarray as xr
from pde.solvers.base import SolverBase

from spatialri.engine.control import Batch, Control
from spatialri.engine.forcing import Forcing
from spatialri.engine.preflight import check_start
from spatialri.engine.pypde import SUPPORT
from spatialri.engine.pypde.right_hand_side import (
    RightHandSide,
    collection,
    grid_of,
    on_grid,
    on_plane,
)
from spatialri.engine.simulation import continuous_stepper
from spatialri.engine.stochastic import streams
from spatialri.errors import InputError, quote, warn
from spatialri.model import features
from spatialri.model.census import Census
from spatialri.model.model import Model, species_names
from spatialri.model.parameters import as_number, as_whole
from spatialri.numerics import Array
from spatialri.space.initial import as_initial
from spatialri.space.landscape import Landscape, as_landscape
from spatialri.space.layout import lay_out
from spatialri.space.system import System

_STARTS = features.Support(
    "pypde.initial_fields",
    (*features.BASIC, *features.LIFE_CYCLES, features.HYBRIDS),
    refuses={features.TRAITS: "Its fields are densities, and a mean trait is none."},
)
_TIME_SLACK, _EVEN_SPACING, _SAME_TIME_SHARE = 1e-9, 1e-6, 1e-6
_GRID_SLACK, _ROUNDING = 1e-6, 1e-14
"""Two grids are one if their bounds agree to that share of a cell, or to rounding."""


class ModelPDE(pde.PDEBase):  # type: ignore[misc]
    """A model's equations for a FieldCollection of its species and then its further fields.

    In a life cycle there is a field for each stage of each species, such as "u.larva". Hybrids
    come between the two pure species. Cells outside the habitat never change.

    Args:
        model: A model in continuous time.
        space: A `Landscape` or a py-pde grid. Without one, the grid comes from the state.
        boundary: Without a landscape, the kind of the edges that are not periodic; by default
            reflecting.
    """

    _cache: dict[Any, Any]

    def __init__(self, model: Model, space: Any = None, *, boundary: Any = None) -> None:
        super().__init__()
        SUPPORT.require(model)
        if isinstance(space, Landscape) and boundary is not None:
            raise InputError("A landscape has its own boundary. Give `boundary` to the landscape.")
        self.model = model
        self.names = model.equations.names
        self.boundary = "reflecting" if boundary is None else boundary
        if isinstance(space, pde.grids.base.GridBase):
            space = Landscape.from_grid(space, self.boundary)
        self.landscape = None if space is None else as_landscape(space)

    def system(self, state: pde.FieldBase) -> System:
        """The model laid out on the state's grid, once the state is known to fit."""
        _check_fields(state, self.names)
        if self._cache.get("grid") != state.grid:
            landscape = self.landscape or Landscape.from_grid(state.grid, self.boundary)
            _check_grid(state.grid, landscape)
            self._cache = {"system": lay_out(self.model, landscape), "grid": state.grid}
            self.explicit_time_dependence = self._cache["system"].depends_on_time
        system: System = self._cache["system"]
        return system

    def solve(self, state: pde.FieldBase, t_range: Any, *args: Any, **options: Any) -> Any:
        """py-pde's `solve`, after the checks on rates and parameters that every run gets.

        Args:
            state: The starting densities, a field for each compartment.
            t_range: The end, or (start, end), in the model's unit of time.
            *args, **options: For `pde.PDEBase.solve`, such as `dt`, `tracker` and `solver`.

        Returns:
            The fields at the end.
        """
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

    def evolution_rate(self, state: pde.FieldBase, t: float = 0) -> Any:
        """The right-hand side.

        Args:
            state: The densities, a field for each compartment.
            t: The time.

        Returns:
            Fields like `state`, in density per unit of time.
        """
        result = state.copy()
        result.data = self.make_evolution_rate(state, "numpy")(state.data, t)
        return result

    def make_evolution_rate(
        self, state: pde.FieldBase, backend: Any
    ) -> Callable[[Array, float], Array]:
        """The right-hand side on bare arrays.

        Args:
            state: Fields on the grid to use.
            backend: "numpy" or "numba".

        Returns:
            A function of the fields' data and the time, in density per unit of time.
        """
        system, backend = self.system(state), pde.get_backend(backend)
        if backend.implementation not in ("numpy", "numba"):
            raise NotImplementedError(f"Use the numba or numpy backend, not {backend.name!r}.")
        key = (backend.name, isinstance(state, pde.ScalarField))
        if key not in self._cache:
            self._cache[key] = _bound(RightHandSide(system, state.grid, backend), is_lone=key[1])
        function: Callable[[Array, float], Array] = self._cache[key]
        return function


def _bound(rate: RightHandSide, is_lone: bool) -> Any:
    """The rate as a function of the data and t alone."""
    function, maps = rate.function, rate.maps

    def of_collection(data: Array, t: float = 0.0) -> Any:
        return function(data, float(t), maps)

    def of_field(data: Array, t: float = 0.0) -> Any:
        # Older releases of Numba take a new axis only within a tuple.
        return function(data[np.newaxis, :], float(t), maps)[0]

    return rate.backend.compile_function(of_field if is_lone else of_collection)


class SpatialriSolver(SolverBase):  # type: ignore[misc]
    """Solves a model's equation on the engine of `spatialri.simulate`.

    Steps end exactly on the trackers' times, and `dt` is ignored.

    Args:
        pde: An equation from `Model.to_pde`.
        backend: Ignored.
        tolerance: The error aimed at, relative to each species' highest density.
        threads: How many share a large rectangle; by default all cores.
    """

    name = "spatialri"

    def __init__(
        self,
        pde: Any,
        *,
        backend: Any = "auto",
        tolerance: float = 1e-5,
        threads: int | None = None,
    ) -> None:
        if not isinstance(pde, ModelPDE):
            raise InputError(
                f"The solver 'spatialri' needs an equation from Model.to_pde(), not a "
                f"{type(pde).__name__}. Model.from_formulas takes equations that are typed in."
            )
        super().__init__(pde, backend=backend)
        self.tolerance = as_number("tolerance", tolerance, high=0.1, positive=True)
        self.threads = None if threads is None else as_whole("threads", threads, low=1)

    def make_stepper(self, state: pde.FieldBase, dt: float | None = None) -> Callable[..., float]:
        engine = _Engine(self.pde.system(state), self.tolerance, self.threads)
        self.info.update(dt=None, dt_adaptive=True, stochastic=False, tolerance=self.tolerance)
        mask = engine.system.landscape.mask

        def stepper(state: pde.FieldBase, t_start: float, t_end: float) -> float:
            planes = on_plane(state.data, state.grid)
            engine.load(np.where(mask, planes, 0.0), t_start)
            try:
                engine.advance(float(t_start), float(t_end))
            finally:
                planes = np.where(mask, engine.batch.state[0], planes)
                state.data = on_grid(planes, state.grid).reshape(state.data.shape)
            # The controller treats times within half of `dt` as one, so it is not our step.
            self.info["dt"] = _SAME_TIME_SHARE * engine.span
            return t_end

        return stepper


class _Engine:
    """A stepper for a run whose length it is not told, so it plans for the time covered so far."""

    def __init__(self, system: System, tolerance: float, threads: int | None) -> None:
        self.system, self.tolerance, self.threads = system, tolerance, threads
        self.batch = Batch.starting_from(np.zeros((0, 1, 1, 1)), 0.0)
        self.origin: float | None = None
        self.span = 0.0
        self.stepper = self._stepper(1.0)  # Compile now, when py-pde expects it.

    def _stepper(self, span: float) -> Any:
        system = replace(self.system, start=self.origin or 0.0)
        control = Control.for_run(system, span, self.tolerance, 0.0)
        return continuous_stepper(self.system, control, self.threads)

    def load(self, state: Array, time: float) -> None:
        """Start afresh if the state is not the one left last time: a tracker has changed it."""
        if np.array_equal(state[np.newaxis], self.batch.state):
            return
        wrong = ~(np.isfinite(state) & (state >= 0))
        if wrong.any():
            compartment, row, column = map(int, np.argwhere(wrong)[0])
            raise InputError(
                f"The density of {self.system.names[compartment]!r} must be finite and not "
                f"negative, but is {state[compartment, row, column]:g} at t = {time:g}, "
                f"{self.system.landscape.describe_cell(row, column)}."
            )
        self.batch = Batch.starting_from(state[np.newaxis], 0.0, time, census=self.system.census)

    def advance(self, start: float, stop: float) -> None:
        if stop <= start:
            return
        self.origin = start if self.origin is None else min(self.origin, start)
        if stop - self.origin > 2 * self.span:
            self.span = stop - self.origin
            self.stepper = self._stepper(self.span)
        forcing = Forcing(replace(self.system, start=start), stop, quiet=True)
        while start < stop:
            end = forcing.next_stop(start, stop)
            self.system.check_parameters([start, end])
            for _ in self.stepper.advance(self.batch, start, end, None):
                pass
            start = end


def to_fields(
    run: xr.Dataset, time: float | None = None, replicate: int = 0
) -> pde.FieldCollection:
    """One saved frame of a run, as py-pde's fields.

    Args:
        run: A result of `simulate`.
        time: The saved frame nearest to it is taken; by default the last.
        replicate: Its number, from 0.

    Returns:
        A labelled FieldCollection, with 0 outside the habitat: py-pde takes NaN for a failed run.
        It has each stage of each species or genotype, as `Model.to_pde` needs, and no traits.
    """
    if not isinstance(run, xr.Dataset) or "density" not in run:
        raise InputError("to_fields needs a run: a Dataset with the variable `density`.")
    chosen = {"replicate": as_whole("replicate", replicate, high=run.sizes.get("replicate", 1) - 1)}
    times = np.atleast_1d(run["time"])
    slack = _TIME_SLACK * np.abs(times).max()
    if time is not None:
        time = as_number("time", time, low=times.min() - slack, high=times.max() + slack)
    chosen["time"] = -1 if time is None else int(np.abs(times - time).argmin())
    frame = run.isel(chosen, missing_dims="ignore")

    axes = [axis for axis in "xy" if axis in frame["density"].dims]
    further = [name for name, values in frame.items() if values.attrs.get("role") == "field"]
    if traits := [name for name, values in frame.items() if values.attrs.get("role") == "trait"]:
        warn(f"The traits {quote(traits)} were left out: py-pde's fields are densities.")
    finest = ("genotype_stage_density", "stage_density", "genotype_density", "density")
    density = frame[next(name for name in finest if name in frame)]
    census = Census.stored_in(density.to_dataset().assign_coords(species=frame["species"]))
    if "genotype" in density.dims:
        if not census.hybrids:
            raise InputError("to_fields needs both species and all three genotypes of this run.")
        density = density.sel(genotype=list(census.genotypes)).rename(genotype="species")
    data = [*density.transpose("species", ..., *axes).values.reshape(census.organisms, -1)]
    data += [frame[name].transpose(*axes).values.ravel() for name in further]
    names = [*census.names, *map(str, further)]
    grid = _grid([frame[axis] for axis in axes])
    return collection(grid, np.where(np.isnan(data), 0.0, data).reshape(-1, *grid.shape), names)


def _grid(axes: list[xr.DataArray]) -> pde.CartesianGrid:
    if not axes:
        return pde.UnitGrid([1])
    bounds = []
    for centres in axes:
        if centres.attrs.get("units") == "degrees_east":
            raise InputError("py-pde has no longitude-latitude grid, and this run is on one.")
        first, last, count = float(centres[0]), float(centres[-1]), len(centres)
        size = float(centres.attrs.get("cell_size", (last - first) / max(1, count - 1)))
        if size <= 0 or not np.allclose(np.diff(centres), size, rtol=_EVEN_SPACING, atol=0):
            raise InputError(f"The run's {centres.name} must rise by its cell_size, cell by cell.")
        # py-pde compares bounds exactly, so drop the rounding that the centres brought.
        ends = (first - size / 2, last + size / 2)
        digits = 13 - int(np.ceil(np.log10(np.abs(ends).max())))
        bounds.append([round(end, digits) + 0.0 for end in ends])
    periodic = [bool(centres.attrs.get("periodic", 0)) for centres in axes]
    return pde.CartesianGrid(bounds, [len(centres) for centres in axes], periodic)


def initial_fields(model: Model, space: Any, initial: Any = None, seed: int | None = None) -> Any:
    """An initial state, as py-pde's fields.

    Args:
        model: Whose species and fields they are.
        space: A `Landscape` or a py-pde grid.
        initial: As for `simulate`.
        seed: With the same seed, it is the state that `simulate` starts from.

    Returns:
        A labelled FieldCollection.
    """
    system = lay_out(model, as_landscape(space))
    _STARTS.require(system)
    generator = np.random.default_rng()
    if seed is not None:
        generator = streams.stream(as_whole("seed", seed), streams.START)
    state = as_initial(initial, model, system.landscape).build(system, 1, generator)[0]
    grid = space if isinstance(space, pde.CartesianGrid) else grid_of(system.landscape)
    return collection(grid, on_grid(state, grid), system.names)


def from_storage(
    storage: pde.storage.base.StorageBase,
    model: Model | None = None,
    space: Landscape | None = None,
) -> xr.Dataset:
    """The frames in a py-pde storage, in the layout of a run.

    Args:
        storage: Such as a `pde.MemoryStorage`.
        model: Tells species, hybrids, stages and fields apart. Without it, all are species.
        space: With a landscape, cells outside its habitat are NaN.

    Returns:
        A Dataset with `density(time, species, [y,] x)`, those of any stages and genotypes, and
        further fields.
    """
    if not len(storage):
        raise InputError("The storage is empty. Pass storage.tracker(...) to solve first.")
    if model is not None and model.traits:
        raise SUPPORT.refusal(features.TRAITS)
    first = storage[0]
    names = _labels(first) if model is None else list(model.equations.names)
    _check_fields(first, names)
    landscape = Landscape.from_grid(first.grid) if space is None else as_landscape(space)
    _check_grid(first.grid, landscape)

    data = np.array([on_plane(frame, first.grid) for frame in storage.data])
    data = np.where(landscape.mask, data, np.nan).reshape(*data.shape[:2], *landscape.shape)
    census = Census(tuple(names)) if model is None else model.census
    axes = ("y", "x")[2 - landscape.dimensions :]
    coords: dict[str, Any] = {"time": np.array(storage.times, float), **census.coordinates}
    for axis, name in enumerate(reversed(axes)):
        attrs = {"cell_size": landscape.spacing[axis], "periodic": int(landscape.periodic[axis])}
        coords[name] = (name, landscape.centres(axis), attrs)
    variables: dict[str, Any] = {"density": (("time", "species", *axes), census.densities(data, 1))}
    if census.stages:
        variables["stage_density"] = (("time", "species", "stage", *axes), census.by_stage(data, 1))
    if census.hybrids:
        lead = ("time", "genotype")
        variables["genotype_density"] = ((*lead, *axes), census.genotype_densities(data, 1))
        if census.stages:
            by_stage = census.by_genotype(data, 1)
            variables["genotype_stage_density"] = ((*lead, "stage", *axes), by_stage)
    for index, name in enumerate(census.fields, census.organisms):
        variables[name] = (("time", *axes), data[:, index], {"role": "field"})
    return xr.Dataset(variables, coords, {"time_kind": "continuous"})


def _labels(state: pde.FieldBase) -> list[str]:
    labels = list(state.labels) if isinstance(state, pde.FieldCollection) else [state.label]
    usable = all(labels) and len(set(labels)) == len(labels)
    return labels if usable else list(species_names(len(labels)))


def _check_grid(grid: pde.CartesianGrid, landscape: Landscape) -> None:
    wanted = grid_of(landscape)
    slack = _GRID_SLACK * wanted.discretization.min()
    if not (
        isinstance(grid, pde.CartesianGrid)
        and tuple(grid.shape) == tuple(wanted.shape)
        and list(grid.periodic) == list(wanted.periodic)
        and np.allclose(grid.axes_bounds, wanted.axes_bounds, rtol=_ROUNDING, atol=slack)
    ):
        raise InputError(
            f"The fields are on {_described(grid)}, but the landscape is {_described(wanted)}. "
            "Make them on landscape.to_grid()."
        )


def _described(grid: pde.CartesianGrid) -> str:
    bounds = " x ".join(f"[{low:g}, {high:g}]" for low, high in grid.axes_bounds)
    joined = [axis for axis, periodic in zip(grid.axes, grid.periodic, strict=True) if periodic]
    cells = " x ".join(map(str, grid.shape))
    return f"{bounds} in {cells} cells" + (f", periodic in {' and '.join(joined)}" * bool(joined))


def _check_fields(state: pde.FieldBase, names: Sequence[str]) -> None:
    """Refuse a state that is not one real scalar field for each name, in that order."""
    fields = list(state) if isinstance(state, pde.FieldCollection) else [state]
    scalar = all(isinstance(field, pde.ScalarField) for field in fields)
    if not scalar or len(fields) != len(names) or np.iscomplexobj(state.data):
        kinds = ", ".join(type(field).__name__ for field in fields)
        raise InputError(
            f"The state must be a FieldCollection with one real ScalarField for each of "
            f"{quote(list(names))}, but it has {len(fields)}: {kinds}."
        )
    labels = [field.label for field in fields]
    if labels != list(names) and set(labels) == set(names):
        raise InputError(f"The fields {quote(labels)} must be in the order {quote(list(names))}.")
