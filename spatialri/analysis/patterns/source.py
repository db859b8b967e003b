"""The pattern that is asked about: the end of a scenario's run, a result, or a guess."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.patterns.scheme import Scheme, scheme_of
from spatialri.errors import InputError, quote, warn
from spatialri.io.result import blaming_damage, open_result
from spatialri.io.scenario import Scenario
from spatialri.model.numeric import Array
from spatialri.runs.dataset import axis_attributes
from spatialri.runs.measures import measure
from spatialri.runs.progress import Progress
from spatialri.runs.summary import extinction_thresholds
from spatialri.solvers.noise import Noise
from spatialri.solvers.preflight import first_fault
from spatialri.solvers.settings import LOST_SHARE


@dataclass(frozen=True, eq=False)
class Source:
    scheme: Scheme
    state: Array
    lost: Any
    """The density at or below which a variable counts as absent: one, or (variable, 1, 1)."""
    origin: str
    """In words, such as "the state at t = 200"."""


def source_of(
    model: Any,
    space: Any,
    initial: Any,
    start: Any,
    run: dict[str, Any],
    progress: Progress = None,
    check: Callable[[Scheme], None] | None = None,
) -> Source:
    """`check` may refuse the question before the run is made."""
    from spatialri.runs.simulation import as_scenario, simulate

    if is_result(model):
        if start is not None:
            raise InputError("A result is already the state to start from, so leave out start.")
        model, start = Scenario.load(result_file(model)), model
    if start is not None and (initial is not None or run):
        unused = "initial" if initial is not None else next(iter(run))
        raise InputError(f"Nothing is run when the state is given, so {unused} has no effect.")
    scenario = as_scenario(model, space, initial, None, run)
    if scenario.run.well_mixed:
        raise InputError("A well-mixed run has no pattern. Use `spatialri equilibria`.")
    scheme = scheme_of(scenario.model, scenario.space)
    if check:
        check(scheme)
    if any(event.every and event.until is None for event in scenario.events):
        raise InputError(
            "An event repeats without end, so no pattern is steady. Give it an until, or write a "
            "constant harvest as a death rate."
        )
    if scenario.noise.environmental or scenario.noise.demographic:
        warn("No pattern is steady under noise, so this answer is for the model without it.")
    if start is None:
        calm = replace(scenario, noise=Noise())
        start = simulate(calm, frames=2, replicates=1, progress=progress)
    if isinstance(start, str | os.PathLike):
        with open_result(start) as result, blaming_damage(start):
            source = _from_result(scheme, result)
    elif isinstance(start, xr.Dataset):
        source = _from_result(scheme, start)
    else:
        source = Source(scheme, _checked(scheme, start), 0.0, "the given state")
    if fault := first_fault(scheme.system, source.state, 0.0, False):
        raise InputError(fault)
    return source


def is_result(value: Any) -> bool:
    if isinstance(value, str | os.PathLike):
        path = Path(value)
        named_as_path = not isinstance(value, str) or os.sep in value
        in_folder = (path / "result.nc").is_file() and (named_as_path or not _in_catalogue(value))
        return path.suffix.lower() == ".nc" or in_folder
    return isinstance(value, xr.Dataset)


def _in_catalogue(name: Any) -> bool:
    from spatialri import catalogue

    try:
        catalogue.describe(name)
    except InputError:
        return False
    return True


def result_file(result: Any) -> Any:
    is_folder = not isinstance(result, xr.Dataset) and Path(result).is_dir()
    return Path(result) / "result.nc" if is_folder else result


def _from_result(scheme: Scheme, result: xr.Dataset) -> Source:
    """Its last frame, of the first replicate."""
    fields = [field.name for field in scheme.system.model.equations.fields]
    for name in ("density", *fields):
        if name not in result:
            raise InputError(f"The result has no variable {name!r}, which this model needs.")
    if not result["density"].size:
        raise InputError("The result holds no frames.")
    frame = result.isel(time=-1, replicate=0, missing_dims="ignore")
    axes = [axis for axis in ("y", "x") if axis in frame["density"].dims]
    frame = frame.sortby([axis for axis in axes if axis in frame.coords])
    parts = [*frame["density"].transpose(..., *axes).to_numpy()]
    parts += [frame[name].transpose(*axes).to_numpy() for name in fields]
    origin = "the given state"
    if "time" in frame.coords:
        clock = "generation " if scheme.generations else "t = "
        origin = f"the state at {clock}{float(frame['time']):g}"
    state, thresholds = _checked(scheme, parts), extinction_thresholds(result)[0]
    # A field has no stored threshold, and must not borrow one in a species' unit.
    first = [float(result[name].isel(time=0, missing_dims="ignore").max()) for name in fields]
    lost = np.append(thresholds, LOST_SHARE * np.array(first))
    return Source(scheme, state, lost[:, None, None], origin)


def _checked(scheme: Scheme, given: Any) -> Array:
    landscape, count = scheme.landscape, len(scheme.system.compartments)
    try:
        state = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"start must be a result or an array, not {quote(given)}.") from None
    if state.shape not in ((count, *landscape.shape), (count, *landscape.plane)):
        raise InputError(
            f"The state has shape {state.shape}, but this model and landscape need "
            f"{(count, *landscape.shape)}: each species and then each field, on every cell."
        )
    state = np.where(landscape.mask, state.reshape(count, *landscape.plane), 0.0)
    if not (np.isfinite(state) & (state >= 0)).all():
        raise InputError("The state must be finite and not negative in every cell of the habitat.")
    return state


def as_dataset(scheme: Scheme, state: Array) -> xr.Dataset:
    """Laid out like one frame of a result."""
    landscape, model = scheme.landscape, scheme.system.model
    axes, count = ("y", "x")[2 - landscape.dimensions :], len(model.species)
    values = np.where(landscape.mask, state, np.nan).reshape(len(state), *landscape.shape)
    variables: dict[str, Any] = {"density": (("species", *axes), values[:count])}
    for field, own in zip(model.equations.fields, values[count:], strict=True):
        attrs: dict[str, Any] = {"long_name": field.name.replace("_", " "), "role": "field"}
        variables[field.name] = (axes, own, attrs)
    coords: dict[str, Any] = {"species": list(model.species)}
    for axis, name in enumerate("xy"[: landscape.dimensions]):
        attrs = {"cell_size": landscape.steps[axis], **axis_attributes(landscape, axis)}
        coords[name] = (name, landscape.centres(axis), attrs)
    return xr.Dataset(variables, coords, {"time_kind": model.time})


def measured(scheme: Scheme, state: Array) -> xr.Dataset:
    """With the measures of a result."""
    measures = measure(state[None, : len(scheme.system.species)], scheme.landscape)
    return as_dataset(scheme, state).assign(
        {name: (("species",) * (values.ndim - 1), values[0]) for name, values in measures.items()}
    )
