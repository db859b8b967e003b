"""Does this pattern last? Linear stability of the steady state next to the end of a run."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatialri import catalogue
from spatialri.analysis.patterns.results import SteadyPattern, as_dataset, cells_in_words, measured
from spatialri.analysis.patterns.steady_states import (
    BOUNDLESS,
    NEARBY,
    SYMMETRIES,
    GridStability,
    Refinement,
    distance,
    refined,
    steady_state,
)
from spatialri.engine.discretisations.discretisation import Discretisation
from spatialri.engine.preflight import first_fault
from spatialri.errors import InputError, SimulationError, quote, warn
from spatialri.io.results.reading import blaming_damage, open_result
from spatialri.model.features import (
    BASIC,
    EVENTS,
    HYBRIDS,
    LIFE_CYCLES,
    NOISE,
    TIME_DEPENDENCE,
    TIME_DEPENDENT_MOVEMENT,
    TRAITS,
    Support,
)
from spatialri.model.model import Model
from spatialri.model.parameters import as_number, as_whole
from spatialri.numerics import Array
from spatialri.numerics.newton import NoConvergence
from spatialri.runs.progress import Progress
from spatialri.runs.simulate import simulate
from spatialri.runs.summary import extinction_thresholds
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import LOST_SHARE, Noise
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.wording import listed

STEADY = Support(
    "patterns.steady",
    (*BASIC, *LIFE_CYCLES, HYBRIDS),
    refuses={
        **dict.fromkeys(
            (TIME_DEPENDENCE, TIME_DEPENDENT_MOVEMENT),
            "No pattern is steady while rates depend on t. Set the parameter that varies to one "
            "value, or follow the model over time with `spatialri run`.",
        ),
        TRAITS: "A pattern's stability includes invasion by whoever is absent, and an absent "
        "species has no mean trait. To see whether it lasts, use `spatialri run` (sr.simulate) "
        "with a long run.until; or put a number in the trait's place.",
    },
    leaves_out=NOISE,
    limits={EVENTS: "not those that repeat without end"},
)

Subject: TypeAlias = Model | Scenario | xr.Dataset | str | os.PathLike[str]
Given: TypeAlias = xr.Dataset | str | os.PathLike[str] | ArrayLike | None


@dataclass(frozen=True, eq=False)
class Start:
    """The pattern that is asked about: the end of a run, the last frame of a result, or a guess."""

    discretisation: Discretisation
    state: Array
    lost: float | Array = 0.0
    """The density at or below which a compartment is absent: one, or (compartment, 1, 1)."""
    origin: str = "the given state"

    @property
    def speed(self) -> float:
        """The fastest change of a density that is present, relative to its peak."""
        grid, pooled = self.discretisation, self.discretisation.census.populations.totals
        change = np.abs(pooled(grid.change(self.state))).max(axis=(1, 2))
        present = pooled(self.state * (self.state > self.lost)).any(axis=(1, 2))
        peaks = pooled(self.state).max(axis=(1, 2))
        return float((change[present] / peaks[present]).max(initial=0.0))


def steady(
    model: Subject,
    space: Landscape | None = None,
    initial: Any = None,
    *,
    start: Given = None,
    eigenvalues: int = 4,
    within: float = NEARBY,
    refine: bool = True,
    progress: Progress = None,
    **run: Any,
) -> SteadyPattern:
    """The steady pattern at the end of a run, and whether it lasts.

    Newton's method finds the steady state next to the last frame. The leading eigenvalues of its
    Jacobian decide, and are checked on finer grids.

    Args:
        model: A model, a catalogue name or a Scenario, which is run first. Or a result (a Dataset,
            its file or its folder), whose last frame is used.
        space, initial: The landscape and initial state of the run, as for `simulate`.
        start: Replaces the run: a result, or densities (species and then fields, [y,] x). Stages
            share those as at a species' equilibrium alone, unless each stage has its own row.
            With hybrids, genotypes share them as under random mating, unless each has its own.
        eigenvalues: How many to find besides the slow ones, from 1 to 50.
        within: How far the steady state may be from the last frame, as a share of each peak
            density. 1 accepts any.
        refine: If False, the answer is for this grid alone, and its error only that of rounding.
        progress: Reports on the run, as for `simulate`.
        **run: Keys of the [run] table, such as `until` and `tolerance`, and `events`.

    Returns:
        The verdict, the pattern, and its leading rate per unit of time or per generation.
    """
    count = as_whole("eigenvalues", eigenvalues, low=1, high=50)
    within = as_number("within", within, positive=True)
    scenario, start = scenario_and_start(model, space, initial, start, run)
    discretisation, remarks = prepared(scenario, STEADY)
    found = judge(start_of(scenario, discretisation, start, progress), count, within, refine)
    return replace(found, remarks=remarks)


def scenario_and_start(
    model: Any, space: Landscape | None, initial: Any, start: Given, run: dict[str, Any]
) -> tuple[Scenario, Given]:
    """A result that is given in place of the model holds both the scenario and the start."""
    if is_result(model):
        if start is not None:
            raise InputError("A result is already the state to start from, so leave out start.")
        model, start = Scenario.load(result_file(model)), model
    if start is not None and (initial is not None or run):
        unused = "initial" if initial is not None else next(iter(run))
        raise InputError(f"Nothing is run when the state is given, so {unused} has no effect.")
    return as_scenario(model, space, initial, None, run), start


def prepared(scenario: Scenario, support: Support) -> tuple[Discretisation, tuple[str, ...]]:
    """The equations of a scenario that can have a steady pattern, and remarks on what they omit."""
    system = lay_out(scenario.model, scenario.space)
    remarks = support.require(system, scenario)
    if scenario.run.well_mixed:
        raise InputError("A well-mixed run has no pattern. Use `spatialri equilibria`.")
    discretisation = Discretisation.of(system)
    if any(event.every and event.until is None for event in scenario.events):
        raise support.refusal(
            EVENTS,
            "An event repeats without end, so no pattern is steady. Give it an until, or write a "
            "constant harvest as a death rate.",
        )
    return discretisation, remarks


def start_of(
    scenario: Scenario, discretisation: Discretisation, given: Given, progress: Progress
) -> Start:
    """The state that is given, or else the end of the scenario's run without noise."""
    if scenario.noise.features:
        warn("No pattern is steady under noise, so this answer is for the model without it.")
    if given is None:
        calm = replace(scenario, noise=Noise())
        given = simulate(calm, frames=2, replicates=1, progress=progress)
    if isinstance(given, str | os.PathLike):
        with open_result(given) as result, blaming_damage(given):
            start = _from_result(discretisation, result)
    elif isinstance(given, xr.Dataset):
        start = _from_result(discretisation, given)
    else:
        start = Start(discretisation, _checked(discretisation, given))
    if fault := first_fault(discretisation.system, start.state, 0.0, False):
        raise InputError(fault)
    return start


def is_result(value: object) -> bool:
    """Whether it is a Dataset, a NetCDF file, or a folder with one. A catalogue name wins."""
    if not isinstance(value, str | os.PathLike):
        return isinstance(value, xr.Dataset)
    if Path(value).suffix.lower() == ".nc":
        return True
    is_name = isinstance(value, str) and os.sep not in value
    return (Path(value) / "result.nc").is_file() and not (is_name and _in_catalogue(str(value)))


def _in_catalogue(name: str) -> bool:
    try:
        catalogue.describe(name)
    except InputError:
        return False
    return True


def result_file(result: Any) -> Any:
    is_folder = not isinstance(result, xr.Dataset) and Path(result).is_dir()
    return Path(result) / "result.nc" if is_folder else result


def _from_result(discretisation: Discretisation, result: xr.Dataset) -> Start:
    """Its last frame, of the first replicate."""
    census, fields = discretisation.census, discretisation.census.fields
    for name in ("density", *fields):
        if name not in result:
            raise InputError(f"The result has no variable {name!r}, which this model needs.")
    if not result["density"].size:
        raise InputError("The result holds no frames.")
    frame = result.isel(time=-1, replicate=0, missing_dims="ignore")
    axes = [axis for axis in ("y", "x") if axis in frame["density"].dims]
    frame = frame.sortby([axis for axis in axes if axis in frame.coords])
    parts = [*frame["density"].transpose(..., *axes).to_numpy()]
    finest = f"{'genotype_' * census.hybrids}{'stage_' * bool(census.stages)}density"
    if census.stages:
        if finest in frame and set(frame["stage"].values) == set(census.stages):
            stages = frame[finest].sel(stage=list(census.stages))
            parts = [row for own in stages.transpose(..., "stage", *axes).values for row in own]
    elif finest in frame:
        parts = [*frame[finest].transpose(..., *axes).to_numpy()]
    parts += [frame[name].transpose(*axes).to_numpy() for name in fields]
    origin = "the given state"
    if "time" in frame.coords:
        clock = "generation " if discretisation.generations else "t = "
        origin = f"the state at {clock}{float(frame['time']):g}"
    state, thresholds = _checked(discretisation, parts), extinction_thresholds(result)[0]
    # A field has no stored threshold, and must not borrow one in a species' unit.
    first = [float(result[name].isel(time=0, missing_dims="ignore").max()) for name in fields]
    lost = np.append(thresholds, LOST_SHARE * np.array(first))
    return Start(discretisation, state, census.by_owner(lost)[:, None, None], origin)


def _checked(discretisation: Discretisation, given: ArrayLike) -> Array:
    """A state, from densities by compartment, by genotype and stage, or by species."""
    landscape, census = discretisation.landscape, discretisation.census
    try:
        state = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"start must be a result or an array, not {quote(given)}.") from None
    shape, count, wholes = state.shape, len(census.names), len(census.populations)
    if shape == (len(census.genotypes), len(census.stages), *landscape.shape) and not census.fields:
        state = state.reshape(count, *landscape.shape)
    if state.shape[1:] not in (landscape.shape, landscape.plane) or len(state) not in (
        count,
        wholes,
    ):
        rows = listed(census.names) if census.hybrids else "each species' stages in turn"
        by_stage = f" Or give {count} rows, with {rows}." * (count > wholes)
        raise InputError(
            f"The state has shape {shape}, but this model and landscape need "
            f"{(wholes, *landscape.shape)}: each species and then each field, on every cell."
            + by_stage
        )
    state = np.where(landscape.mask, state.reshape(-1, *landscape.plane), 0.0)
    if not (np.isfinite(state) & (state >= 0)).all():
        raise InputError("The state must be finite and not negative in every cell of the habitat.")
    if len(state) < count:
        species, fields = np.split(state, [len(census.species)])
        state = np.concatenate([census.randomly_mated(species), fields])[census.owners]
        shares = discretisation.system.resident_shares[: census.organisms]
        state[: census.organisms] *= shares[:, None, None]
    return state


def judge(start: Start, count: int, within: float, refine: bool) -> SteadyPattern:
    """The verdict on the steady state next to `start`, with `count` fast eigenvalues."""
    discretisation = start.discretisation
    try:
        own = GridStability(steady_state(discretisation, start.state, within, start.lost), count)
    except NoConvergence as error:
        raise SimulationError(
            f"Newton's method found no steady pattern from {start.origin}: {error}. Densities "
            f"there still change by up to {start.speed:.2g} of their peak per "
            f"{'generation' if discretisation.generations else 'unit of time'}. Run for longer "
            "(run.until) if it has yet to settle. A travelling front (see `spatialri front`), a "
            "shrinking patch or a cycle never does."
        ) from None
    counts = (start.state > start.lost) | own.state.any(axis=(1, 2), keepdims=True)
    gap = distance(own.state, start.state * counts, discretisation.census)
    if own.kind == "transient":
        return _transient(start, "it travels")
    if gap > within:
        other = _answer(start, own, Refinement([own]), gap)
        return replace(_transient(start, "another state"), other=other, distance=gap)
    if (found := refined(own) if refine else Refinement([own])) is None:
        raise SimulationError(
            "This grid is too large to refine, and a coarser one has no such pattern, so there is "
            "no estimate of the error. Use a smaller landscape, or --no-refine (refine=False) for "
            "the answer on this grid alone."
        )
    answer = _answer(start, own, found, gap)
    if answer.grid_matters:
        warn(
            f"The grid of {cells_in_words(own.cells)} is too coarse for this pattern: a grid "
            "holds a narrow front by itself, so a run on it can mislead. The verdict is from finer "
            "grids."
        )
    return answer


def _transient(start: Start, reason: str) -> SteadyPattern:
    pattern = measured(start.discretisation, start.state)
    grids = ((start.discretisation.landscape.cells, None),)
    return SteadyPattern(
        "transient", pattern, start.state, start.origin, reason, drift=start.speed, grids=grids
    )


def _answer(start: Start, own: GridStability, found: Refinement, gap: float) -> SteadyPattern:
    best, mode, kind, discretisation = found.best, found.best.mode, found.kind, own.discretisation
    if kind is None:
        rates = (f"{grid.mode.rate:.3g} on {cells_in_words(grid.cells)}" for grid in found.grids)
        raise SimulationError(
            "The leading rate of growth does not converge as the grid is refined: "
            f"{', '.join(rates)}. Use more cells or a smaller landscape. If it rises without "
            "limit, the model is ill-posed: see `spatialri dispersion`."
        )
    grids = tuple((g.cells, g.mode.rate if g.mode.resolved else None) for g in found.grids)
    if found.vanishes:
        held = _transient(start, "the grid holds it")
        return replace(held, grids=grids, grid_matters=True, drift=None)
    shift = abs(own.mode.rate - mode.rate) - own.mode.rounding - mode.rounding
    answer = SteadyPattern(
        kind=kind,
        pattern=measured(discretisation, own.state),
        state=own.state,
        origin=start.origin,
        reason=f"invasion by {mode.invader}" if mode.invader else mode.kind,
        drift=best.drift,
        drift_error=found.drift_error,
        distance=gap,
        disturbance=as_dataset(discretisation, own.mode.shape.real),
        neutral=tuple(dict.fromkeys(each.kind for each in own.modes if each.kind in SYMMETRIES)),
        grid_matters=own.kind != kind or shift > max(abs(mode.rate), best.drift),
    )
    if best.at_once or mode.rate >= BOUNDLESS:
        return answer
    known, drifts = found.known, found.drift_error <= 0.5 * best.drift
    growth = abs(mode.rate) if known else found.bound
    drift = best.drift if drifts or not best.drift else best.drift + found.drift_error
    return replace(
        answer,
        rate=mode.rate if known else None,
        error=found.error if known else found.bound,
        time_scale=None if kind == "neutral" else 1 / max(growth, drift),
        time_scale_is_bound=not (known if growth >= drift else drifts) and kind != "neutral",
        period=mode.period if known else None,
        eigenvalues=np.array([each.eigenvalue for each in own.modes]),
        eigenvalue_kinds=tuple(each.kind for each in own.modes),
        rounding=np.array([each.rounding for each in own.modes]),
        grids=grids,
    )
