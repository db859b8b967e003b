"""Where a front comes to rest on a landscape, and how much that place can hold back."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from spatialri.analysis.critical_size.refinement import Estimate, extrapolated
from spatialri.analysis.fronts.homogeneous import species_numbers
from spatialri.analysis.patterns.branch import parameterised
from spatialri.analysis.patterns.results import as_dataset, cells_in_words
from spatialri.analysis.pinning import depinning
from spatialri.analysis.pinning.pinned_state import (
    CYCLING,
    GRID,
    NEUTRAL,
    PASSES,
    PINNED,
    SLOW,
    FrontState,
    Places,
    come_to_rest,
    natural_length,
    on_finer_grids,
    places_in,
)
from spatialri.analysis.pinning.results import Pinning, PinningRange
from spatialri.engine.discretisations.discretisation import Discretisation, Regrid, discretise
from spatialri.errors import InputError, quote, warn
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number
from spatialri.scenario import Scenario


def pinning(
    model: Model | Scenario | str,
    space: Any = None,
    initial: Any = None,
    *,
    vary: str | None = None,
    between: tuple[float, float] | None = None,
    species: Any = None,
    **run: Any,
) -> Pinning:
    """Whether and where the front of a scenario's initial state comes to rest.

    `vary` names a parameter, and asks how far it can go each way with the front still held,
    searching `between` two values if they are given. `species` is the pair that meets, by default
    the first two, or one species at the edge of its range. Other arguments are as for `simulate`.
    """
    from spatialri.engine.simulation import starting_state
    from spatialri.scenario import as_scenario

    scenario = as_scenario(model, space, initial, None, run)
    if math.prod(scenario.space.cells) < 2 or scenario.run.well_mixed:
        raise InputError(
            "Pinning is a property of a landscape, and this scenario is well mixed. Give it a "
            "[space]. For a front on even ground use `spatialri front` (sr.front)."
        )
    discretisation = discretise(scenario.model, scenario.space)
    chosen = species_numbers(scenario.model.species, species)
    bounds = _bounds(discretisation, vary, between)
    start = starting_state(
        replace(scenario, run=replace(scenario.run, replicates=1)), discretisation.system
    )
    question = _Question(discretisation, start[0], chosen, scenario.run.duration)
    rests = question.rests(discretisation)
    answer = _answer(rests, chosen, _notes(scenario, discretisation))
    if vary is None:
        return answer
    return replace(answer, vary=vary, hold=question.hold(rests, vary, bounds, between is not None))


def _bounds(discretisation: Discretisation, key: str | None, between: Any) -> tuple[float, ...]:
    if key is None:
        if between is not None:
            raise InputError("`between` limits the parameter that `vary` names. Name one.")
        return ()
    if not isinstance(key, str):
        raise InputError(f"vary is the name of one parameter, not {quote(key)}.")
    bounds, (family, value) = (
        depinning.bounds_of(discretisation, key),
        parameterised(discretisation, key),
    )
    if between is None:
        return bounds
    given = tuple(as_number(f"A limit of {key}", end, low=-math.inf) for end in as_list(between))
    if len(given) != 2 or not given[0] <= value <= given[1] or given[0] == given[1]:
        raise InputError(
            f"The search needs a lower and a higher value on either side of {key} = {value:g}, "
            f"not {quote(list(given))}."
        )
    for end in given:
        family(end)
    return given


class _Question:
    def __init__(
        self, discretisation: Discretisation, start: Array, chosen: list[int], until: float
    ) -> None:
        self.discretisation, self.start, self.chosen, self.until = (
            discretisation,
            start,
            chosen,
            until,
        )
        if not len(places_in(discretisation, start, chosen)):
            raise InputError(
                "The initial state has no front. Start from a contact or a patch, as with "
                "--set initial.kind=contact."
            )
        if not natural_length(discretisation, start, chosen):
            raise InputError("Nothing moves, so every range stays as it starts. Give a mobility.")

    def rests(
        self, discretisation: Discretisation, own: FrontState | None = None
    ) -> list[FrontState]:
        own = own or come_to_rest(discretisation, self.start, self.chosen, self.until)
        return on_finer_grids(own, self.start, self.chosen, self.until)

    def hold(
        self, rests: list[FrontState], key: str, bounds: Any, given: bool
    ) -> PinningRange | None:
        if rests[-1].kind != PINNED:
            rests = self._held_elsewhere(key, bounds, given)
        if not rests:
            return None
        rest = rests[-2]
        value = parameterised(rest.discretisation, key)[1]
        (lower, down), (upper, up) = (
            depinning.limit_towards(
                rest, self.chosen, key, depinning.stages(value, bound, given), len(rests) == 2
            )
            for bound in bounds
        )
        return PinningRange(
            lower, upper, _table([*down[::-1], *up] or [(value, rest.places)], "value")
        )

    def _held_elsewhere(self, key: str, bounds: Any, given: bool) -> list[FrontState]:
        """Try values nearer to a standstill, at which the front still travels to the place."""
        family, value = parameterised(self.discretisation, key)
        ends = [depinning.stages(value, bound, given)[:2] for bound in bounds]
        still = depinning.balance(self.discretisation, self.chosen, key, ends)
        for share in () if still is None else (1 / 4, 1 / 32, 0):
            discretisation = family(value * share + (still or 0.0) * (1 - share))
            own = come_to_rest(discretisation, self.start, self.chosen, self.until)
            if own.kind == PINNED and (rests := self.rests(discretisation, own))[-1].kind == PINNED:
                return rests
        return []


def _notes(scenario: Scenario, discretisation: Discretisation) -> tuple[str, ...]:
    notes, space = [], scenario.space
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("Noise is left out. It can carry a front past a place that holds it.")
    if scenario.events:
        notes.append("Events are left out.")
    if (count := len(np.unique(discretisation.pieces[space.mask]))) > 1:
        notes.append(
            f"The habitat has {count} pieces that nobody moves between. Those without a front are "
            "not judged."
        )
    if isinstance(space.habitat, str) and space.mask.size < 1e6:
        finer = Regrid(Regrid(space).landscape()).landscape().mask
        blocks = finer.reshape(space.plane[0], -1, space.plane[1], finer.shape[1] // space.plane[1])
        if (blocks != space.mask[:, None, :, None]).any():
            notes.append(
                "The habitat's outline cuts through cells, so each grid draws it a little "
                "differently and the errors are rougher. Put a neck's sides on cell edges."
            )
    return tuple(notes)


def _answer(rests: list[FrontState], chosen: list[int], notes: tuple[str, ...]) -> Pinning:
    own, coarse, best = rests[0], *rests[-2:]
    kind, names = best.kind, own.discretisation.system.model.species
    # Every grid has a trace of a hold, which is not worth a word if the front is free anyway.
    trace = kind == NEUTRAL and own.reading is not None and own.rate > -own.reading.limit
    misleads = len(rests) > 2 and not trace and PINNED in (own.kind, kind)
    if misleads:
        kind = GRID if kind != PINNED else kind
        warn(
            f"The grid of {cells_in_words(own.discretisation.landscape.cells)} is too coarse for this "
            "front, and a coarse grid holds fronts by itself. Use at least "
            f"{cells_in_words(coarse.discretisation.landscape.cells)}. This answer is from finer grids."
        )
    found: dict[str, Any] = {}
    if best.kind in (PINNED, CYCLING):
        found["positions"], found["position_errors"] = _positions(coarse, best)
    if best.kind == PINNED:
        rounding = best.reading.mode.rounding if best.reading else 0.0
        found["rate"] = extrapolated([Estimate(rest.rate, rounding) for rest in (coarse, best)])
    if best.kind == SLOW and math.isfinite(best.speed + coarse.speed):
        found["drift"] = Estimate(best.speed, abs(best.speed - coarse.speed))
    if best.kind == PASSES:
        found["winners"] = tuple(names[index] for index in best.winners)
    track = next(rest.track for rest in rests[::-1] if rest.track)
    return Pinning(
        kind=kind,
        on_fine_grids=best.kind,
        species=tuple(names[index] for index in chosen),
        pattern=as_dataset(best.discretisation, best.state),
        outline=best.places.points,
        last_seen=best.places.middles,
        track=_table(track, "time"),
        grids=tuple((rest.discretisation.landscape.cells, rest.kind) for rest in rests),
        notes=notes,
        **found,
    )


def _positions(coarse: FrontState, fine: FrontState) -> tuple[Array, Array]:
    middles = fine.places.middles
    nearest = np.linalg.norm(middles[:, None] - coarse.places.middles, axis=-1).argmin(axis=1)
    shift = middles - coarse.places.middles[nearest]
    # Reading a place off between two cell centres has an error of its own.
    reading = 0.2 * fine.places.steepest**2 * np.array(fine.discretisation.landscape.steps)
    sway = fine.sway if fine.kind == CYCLING else 0.0
    return middles + shift / 3, np.abs(shift) + reading + sway


def _table(steps: list[tuple[float, Places]], over: str) -> xr.DataArray:
    """The middle of each front, in the column where it was last, and NaN where there are fewer."""
    axes = list("xy"[: steps[0][1].middles.shape[1]])
    table = np.full((len(steps), max(len(places) for _, places in steps), len(axes)), np.nan)
    last = np.full(table.shape[1:], np.nan)
    for row, (_, places) in zip(table, steps, strict=True):
        gaps = np.linalg.norm(places.middles[:, None] - last, axis=-1)
        unused = 1 + np.nansum(gaps)  # A column of its own is a front's last resort.
        columns = linear_sum_assignment(np.nan_to_num(gaps, nan=unused))[1]
        row[columns] = last[columns] = places.middles
    coordinates = {over: [at for at, _ in steps], "axis": axes}
    return xr.DataArray(table, coordinates, (over, "front", "axis"), name="position")
