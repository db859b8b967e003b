"""Does this pattern last? The steady state next to it, and how disturbances of that grow."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.patterns.results import SteadyPattern, as_dataset, cells_in_words, measured
from spatialri.analysis.patterns.steady_states import (
    NEARBY,
    SYMMETRIES,
    GridStability,
    Refinement,
    distance,
    refined,
    steady_state,
)
from spatialri.engine.discretisations.discretisation import (
    BOUNDLESS,
    Discretisation,
    discretise,
    scales_of,
)
from spatialri.engine.preflight import first_fault
from spatialri.errors import InputError, SimulationError, quote, warn
from spatialri.io.results.reading import blaming_damage, open_result
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number, as_whole
from spatialri.numerics.newton import NoConvergence
from spatialri.runs.progress import Progress
from spatialri.runs.summary import extinction_thresholds
from spatialri.scenario import Scenario
from spatialri.settings import LOST_SHARE, Noise


# MERGED
# The pattern that is asked about: the end of a scenario's run, a result, or a guess.
@dataclass(frozen=True, eq=False)
class Source:
    discretisation: Discretisation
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
    check: Callable[[Discretisation], None] | None = None,
) -> Source:
    """`check` may refuse the question before the run is made."""
    from spatialri.runs.simulate import simulate
    from spatialri.scenario import as_scenario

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
    discretisation = discretise(scenario.model, scenario.space)
    if check:
        check(discretisation)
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
            source = _from_result(discretisation, result)
    elif isinstance(start, xr.Dataset):
        source = _from_result(discretisation, start)
    else:
        source = Source(discretisation, _checked(discretisation, start), 0.0, "the given state")
    if fault := first_fault(discretisation.system, source.state, 0.0, False):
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


def _from_result(discretisation: Discretisation, result: xr.Dataset) -> Source:
    """Its last frame, of the first replicate."""
    fields = [field.name for field in discretisation.system.model.equations.fields]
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
        clock = "generation " if discretisation.generations else "t = "
        origin = f"the state at {clock}{float(frame['time']):g}"
    state, thresholds = _checked(discretisation, parts), extinction_thresholds(result)[0]
    # A field has no stored threshold, and must not borrow one in a species' unit.
    first = [float(result[name].isel(time=0, missing_dims="ignore").max()) for name in fields]
    lost = np.append(thresholds, LOST_SHARE * np.array(first))
    return Source(discretisation, state, lost[:, None, None], origin)


def _checked(discretisation: Discretisation, given: Any) -> Array:
    landscape, count = discretisation.landscape, len(discretisation.system.compartments)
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


def steady(
    model: Any,
    space: Any = None,
    initial: Any = None,
    *,
    start: Any = None,
    eigenvalues: int = 4,
    within: float = NEARBY,
    refine: bool = True,
    progress: Progress = None,
    **run: Any,
) -> SteadyPattern:
    """The steady pattern at the end of a run, and whether it lasts.

    The arguments are those of `simulate`, or a result in place of them. `start`, a result or an
    array (variable, [y,] x), replaces the run. A steady state counts as the pattern asked about
    if no density differs by more than `within` of its peak; 1 accepts any. Without `refine` the
    answer is for this grid alone, and its error is only that of rounding.
    """
    count = as_whole("eigenvalues", eigenvalues, low=1, high=50)
    within = as_number("within", within, positive=True)
    return judge(source_of(model, space, initial, start, run, progress), count, within, refine)


def judge(source: Source, count: int, within: float, refine: bool) -> SteadyPattern:
    own = reading_of(source, count, within)
    kept = np.where(own.state.any(axis=(1, 2), keepdims=True), source.state, 0.0)
    start = np.where(source.state > source.lost, source.state, kept)
    gap = distance(own.state, start, len(source.discretisation.system.species))
    if own.kind == "transient":
        return _transient(source, own, "it travels")
    if gap > within:
        other = _answer(source, own, Refinement([own]), gap)
        return replace(_transient(source, own, "another state"), other=other, distance=gap)
    found = refined(own) if refine else Refinement([own])
    answer = _answer(source, own, found, gap)
    if answer.grid_matters:
        warn(
            f"The grid of {cells_in_words(source.discretisation.landscape.cells)} is too coarse for this "
            "pattern: a grid holds a narrow front by itself, so a run on it can mislead. The "
            "verdict is from finer grids."
        )
    return answer


def reading_of(source: Source, count: int, within: float) -> GridStability:
    try:
        return GridStability.of(
            steady_state(source.discretisation, source.state, within, source.lost), count
        )
    except NoConvergence as error:
        raise SimulationError(
            f"Newton's method found no steady pattern from {source.origin}: {error}. Densities "
            f"there still change by up to {_speed(source):.2g} of their peak per "
            f"{'generation' if source.discretisation.generations else 'unit of time'}. Run for longer "
            "(run.until) if it has yet to settle. A travelling front (see `spatialri front`), a "
            "shrinking patch or a cycle never does."
        ) from None


def _speed(source: Source) -> float:
    change = np.abs(source.discretisation.change(source.state)).max(axis=(1, 2))
    present = (source.state > source.lost).any(axis=(1, 2))
    return float((change / scales_of(source.state))[present].max(initial=0.0))


def _transient(source: Source, own: GridStability, reason: str) -> SteadyPattern:
    speed = _speed(source)
    return SteadyPattern(
        kind="transient",
        pattern=measured(source.discretisation, source.state),
        state=source.state,
        origin=source.origin,
        reason=reason,
        drift=speed,
        grids=((own.discretisation.landscape.cells, None),),
    )


def _answer(source: Source, own: GridStability, found: Refinement, gap: float) -> SteadyPattern:
    best, kind, error = found.best, found.kind, found.error
    mode, discretisation = best.mode, source.discretisation
    grids = tuple(
        (each.discretisation.landscape.cells, each.mode.rate if each.mode.resolved else None)
        for each in found.readings
    )
    if found.vanishes:
        held = _transient(source, own, "the grid holds it")
        return replace(held, grids=grids, grid_matters=True, drift=None)
    known, drifts = found.known, found.drift_error <= 0.5 * best.drift
    growth = abs(mode.rate) if known else found.bound
    drift = best.drift if drifts or not best.drift else best.drift + found.drift_error
    speed = max(growth, drift)
    neutral = [each.kind for each in own.modes if each.kind in SYMMETRIES]
    shift = abs(own.mode.rate - mode.rate) - own.mode.rounding - mode.rounding
    names = list(discretisation.system.names)
    answer = SteadyPattern(
        kind=kind,
        pattern=measured(discretisation, own.state),
        state=own.state,
        origin=source.origin,
        reason=mode.kind if mode.invader is None else f"invasion by {names[mode.invader]}",
        rate=mode.rate if known else None,
        error=error if known else found.bound,
        time_scale=None if kind == "neutral" else 1 / speed,
        time_scale_is_bound=not (known if growth >= drift else drifts) and kind != "neutral",
        period=mode.period if known else None,
        drift=best.drift,
        drift_error=found.drift_error,
        distance=gap,
        eigenvalues=np.array([each.eigenvalue for each in own.modes]),
        eigenvalue_kinds=tuple(each.kind for each in own.modes),
        rounding=np.array([each.rounding for each in own.modes]),
        disturbance=as_dataset(discretisation, own.mode.shape.real),
        neutral=tuple(dict.fromkeys(neutral)),
        grids=grids,
        grid_matters=own.kind != kind or shift > max(abs(mode.rate), best.drift),
    )
    if best.at_once or mode.rate >= BOUNDLESS:
        blank: dict[str, Any] = dict.fromkeys(("rate", "error", "time_scale", "period"))
        blank |= {
            "eigenvalues": np.zeros(0, complex),
            "eigenvalue_kinds": (),
            "rounding": np.zeros(0),
        }
        return replace(answer, **blank, grids=(), time_scale_is_bound=False)
    return answer
