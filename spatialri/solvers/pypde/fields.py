"""py-pde's fields from runs and initial states, and runs from py-pde's storages."""

from __future__ import annotations

from typing import Any

import numpy as np
import pde
import xarray as xr

from spatialri.errors import InputError
from spatialri.model.model import Model, species_names
from spatialri.model.parameters import as_number, as_whole
from spatialri.solvers import streams
from spatialri.solvers.pypde.grids import check_fields, check_grid, collection, grid_of, on_grid
from spatialri.space.initial import as_initial
from spatialri.space.landscape import Landscape, as_landscape
from spatialri.space.system import lay_out


def to_fields(run: xr.Dataset, time: float | None = None, replicate: int = 0) -> Any:
    """The saved frame nearest to `time`, by default the last, as a labelled FieldCollection.

    Cells outside the habitat hold 0, since py-pde takes NaN for a failed run.
    """
    if not isinstance(run, xr.Dataset) or "density" not in run:
        raise InputError("to_fields needs a run: a Dataset with the variable `density`.")
    chosen = {"replicate": as_whole("replicate", replicate, high=run.sizes.get("replicate", 1) - 1)}
    times = np.atleast_1d(run["time"])
    slack = 1e-9 * np.abs(times).max()
    if time is not None:
        time = as_number("time", time, low=times.min() - slack, high=times.max() + slack)
    chosen["time"] = -1 if time is None else int(np.abs(times - time).argmin())
    frame = run.isel(chosen, missing_dims="ignore")

    axes = [axis for axis in "xy" if axis in frame["density"].dims]
    further = [name for name, values in frame.items() if values.attrs.get("role") == "field"]
    data = [*frame["density"].transpose("species", *axes).values]
    data += [frame[name].transpose(*axes).values for name in further]
    names = [str(name) for name in (*frame["species"].values, *further)]
    grid = _grid([frame[axis] for axis in axes])
    return collection(grid, np.where(np.isnan(data), 0.0, data).reshape(-1, *grid.shape), names)


def _grid(axes: list[xr.DataArray]) -> Any:
    if not axes:
        return pde.UnitGrid([1])
    bounds = []
    for centres in axes:
        if centres.attrs.get("units") == "degrees_east":
            raise InputError("py-pde has no longitude-latitude grid, and this run is on one.")
        first, last, count = float(centres[0]), float(centres[-1]), len(centres)
        size = float(centres.attrs.get("cell_size", (last - first) / max(1, count - 1)))
        if size <= 0 or not np.allclose(np.diff(centres), size, rtol=1e-6, atol=0):
            raise InputError(f"The run's {centres.name} must rise by its cell_size, cell by cell.")
        # py-pde compares bounds exactly, so drop the rounding that the centres brought.
        ends = (first - size / 2, last + size / 2)
        digits = 13 - int(np.ceil(np.log10(np.abs(ends).max())))
        bounds.append([round(end, digits) + 0.0 for end in ends])
    periodic = [bool(centres.attrs.get("periodic", 0)) for centres in axes]
    return pde.CartesianGrid(bounds, [len(centres) for centres in axes], periodic)


def initial_fields(model: Model, space: Any, initial: Any = None, seed: int | None = None) -> Any:
    """An initial state on a landscape or a py-pde grid, as a labelled FieldCollection.

    With the same seed it is the state that `simulate` starts from.
    """
    system = lay_out(model, as_landscape(space))
    names = system.names
    generator = np.random.default_rng()
    if seed is not None:
        generator = streams.stream(as_whole("seed", seed), streams.START)
    state = as_initial(initial, model, system.landscape).build(system, 1, generator)[0]
    grid = space if isinstance(space, pde.CartesianGrid) else grid_of(system.landscape)
    return collection(grid, on_grid(state, grid), names)


def from_storage(
    storage: Any, model: Model | None = None, space: Landscape | None = None
) -> xr.Dataset:
    """A py-pde storage as a Dataset with `density(time, species, [y,] x)`.

    Every field is a species, unless `model` tells which are further fields. With `space`,
    cells outside its habitat are NaN.
    """
    if not len(storage):
        raise InputError("The storage is empty. Pass storage.tracker(...) to solve first.")
    first = storage[0]
    names = _labels(first) if model is None else list(model.equations.names)
    check_fields(first, names)
    landscape = Landscape.from_grid(first.grid) if space is None else as_landscape(space)
    check_grid(first.grid, landscape)

    rows, columns = landscape.plane
    data = np.reshape(storage.data, (len(storage), len(names), columns, rows)).swapaxes(2, 3)
    data = np.where(landscape.mask, data, np.nan).reshape(*data.shape[:2], *landscape.shape)
    count = len(names if model is None else model.species)
    axes = ("y", "x")[2 - landscape.dimensions :]
    coords: dict[str, Any] = {"time": np.array(storage.times, float), "species": names[:count]}
    for axis, name in enumerate(reversed(axes)):
        attrs = {"cell_size": landscape.spacing[axis], "periodic": int(landscape.periodic[axis])}
        coords[name] = (name, landscape.centres(axis), attrs)
    variables: dict[str, Any] = {"density": (("time", "species", *axes), data[:, :count])}
    for index, name in enumerate(names[count:], count):
        variables[name] = (("time", *axes), data[:, index], {"role": "field"})
    return xr.Dataset(variables, coords, {"time_kind": "continuous"})


def _labels(state: Any) -> list[str]:
    labels = list(state.labels) if isinstance(state, pde.FieldCollection) else [state.label]
    usable = all(labels) and len(set(labels)) == len(labels)
    return labels if usable else list(species_names(len(labels)))
