"""The front that forms where two ranges meet, or where one species meets empty space."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.fronts.homogeneous import EndStates, Unsolved, species_numbers
from spatialri.analysis.fronts.results import BLENDS, Boundary, Front, with_error
from spatialri.analysis.fronts.travelling import travelling_fronts
from spatialri.analysis.results import Result
from spatialri.errors import InputError, warn
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.runs.diagnostics import CELLS_ACROSS
from spatialri.scenario import Scenario


def front(model: Model | Scenario | str, *, species: Any = None, tolerance: float = 1e-5) -> Front:
    """The speed, width, profile and kind of the boundary between two ranges on an endless line.

    `species` names the two that meet, by default the first two, or one that enters empty space.
    `tolerance` is the relative error aimed at. A scenario's space, start and duration play no
    part, but a grid too coarse for the front is warned of.
    """
    scenario = model if isinstance(model, Scenario) else Scenario.of(model)
    found = front_in(scenario, species, tolerance)
    widths = [boundary.width / CELLS_ACROSS for boundary in found.fronts if boundary.width]
    # A pulled front's leading edge falls by a factor e over two thirds of its lag.
    widths += [boundary.lag / 1.5 for boundary in found.fronts if boundary.lag]
    space = scenario.space
    sides = (float(space.geometry.widths.max()), space.geometry.height)
    cell = max((side for side, n in zip(sides, space.cells, strict=False) if n > 1), default=0)
    if widths and min(widths) < cell:
        warn(
            f"The front is too narrow for the scenario's cells of {cell:.3g}. In a run on that "
            "grid it would move at the wrong speed, or stick. Use cells no wider than "
            f"{min(widths):.2g}. The values given here do not depend on them."
        )
    return found


def front_in(scenario: Scenario, species: Any, tolerance: float) -> Front:
    tolerance = as_number("tolerance", tolerance, low=1e-7, high=0.01)
    model = scenario.model
    chosen = species_numbers(model.species, species)
    states = EndStates.of(scenario, chosen)
    fronts, cycles, notes = _fronts(states, tolerance)
    names = tuple(model.species[index] for index in chosen)
    if fronts:
        for own, (name, state) in enumerate(zip(names, (states.left, states.right), strict=False)):
            if not state[own]:
                notes.append(f"Alone, {name} dies out, so its side is empty.")
    if len(model.species) > 2 and species is None:
        notes.append("The other species are absent. Choose another pair with `species`.")
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("The scenario's noise is left out.")
    if scenario.events:
        notes.append("The scenario's events are left out.")
    generations = model.time == "generations"
    return Front(names, tuple(chosen), tuple(fronts), generations, cycles, tuple(notes))


def _fronts(states: EndStates, tolerance: float) -> tuple[list[Boundary], bool, list[str]]:
    """The fronts, whether densities cycle, and what else there is to say."""
    medium, count = states.medium, states.medium.species
    if not (states.left[:count].any() or states.right[:count].any()):
        who = "neither species keeps" if count == 2 else f"{medium.names[0]} does not keep"
        return [], False, [f"There is no front: alone, {who} to a density above zero."]
    if not medium.pace(states.left, states.right)[1].any():
        return [], False, ["There is no front: nothing moves, so the ranges stay as they start."]
    # Movement away from others is all that can hold neutral species apart.
    can_hold = medium.responsive and (
        medium.generations or medium.system.model.movement != "fickian"
    )
    if states.neutral and not can_hold:
        return [], False, [BLENDS]
    notes: list[str]
    try:
        if states.cycling or states.neutral:
            raise Unsolved("a range cycles" if states.cycling else "the species are neutral")
        fronts, cycles, notes = travelling_fronts(states, tolerance), False, []
        if any(front.speed is not None and front.width is None for front in fronts):
            notes.append(
                "Width and overlap go by frequency, and one species is too much denser than the "
                "other to measure them. Count both in like units."
            )
    except Unsolved as reason:
        from spatialri.analysis.fronts.simulated import simulated_fronts

        fronts, cycles, notes = simulated_fronts(states, str(reason))
    if len(fronts) == 1 and states.inhabited and any(state[:2].all() for state in states.between):
        notes.append(
            "Well mixed, the species can also coexist, but coexistence does not spread from a "
            "contact."
        )
    return fronts, cycles, notes


# MERGED
# The value of a parameter at which a front stands still.
_SCANNED = 7


@dataclass(frozen=True, eq=False, repr=False)
class Standstill(Result):
    """The value of a parameter at which a front stands still."""

    parameter: str
    value: float | None
    """The lowest that was found."""
    error: float | None
    front: Front | None
    """At that value."""
    speeds: xr.DataArray
    """Of the end of each species' range, at every value tried. One front gives both the same."""
    verdict: str
    numbers: tuple[int, ...]
    """The species' places in the model, from 0."""

    def summary(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "value": self.value,
            "error": self.error,
            "verdict": self.verdict,
            "front": self.front and self.front.summary(),
            "tried": self.speeds["value"].values.tolist(),
            "speeds": self.speeds.values.tolist(),
        }

    def __str__(self) -> str:
        return textwrap.fill(self.verdict, 100, break_on_hyphens=False)


def standstill(
    model: Model | Scenario | str,
    parameter: str,
    low: float,
    high: float,
    *,
    species: Any = None,
    tolerance: float = 1e-5,
) -> Standstill:
    """Where, from `low` to `high`, the end of a range turns between advance and retreat.

    With two fronts that is the first species' end if it turns, and else the second's.
    """
    scenario = model if isinstance(model, Scenario) else Scenario.of(model)
    low, high = (as_number(f"A limit of {parameter}", v, low=-math.inf) for v in (low, high))
    if not low < high:
        raise InputError(f"The limits of {parameter} must rise, not go from {low:g} to {high:g}.")
    for limit in (low, high):
        scenario.model.with_parameters({parameter: limit})
    tried: dict[float, Front] = {}

    def front_at(value: float) -> Front:
        if value not in tried:
            changed = replace(scenario, model=scenario.model.with_parameters({parameter: value}))
            tried[value] = front_in(changed, species, tolerance)
        return tried[value]

    spacing = np.geomspace if 0 < 50 * low < high else np.linspace
    values = [float(value) for value in spacing(low, high, _SCANNED)]
    names = front_at(low).species
    value, error, verdict = None, None, ""
    for side, name in enumerate(names):
        advance = cache(lambda value, side=side: _advance(front_at(value), side))
        known = [value for value in values if not math.isnan(advance(value)[0])]
        signs = [np.sign(advance(value)[0]) for value in known]
        turns = np.flatnonzero(np.diff(signs))
        if len(turns):
            value, error, words = _turn(advance, known, signs, int(turns[0]), tolerance)
            verdict = words.format(key=parameter, name=name)
            if len(turns) > 1 + (signs[turns[0] + 1] == 0):
                verdict += f" It turns again above {known[turns[-1]]:.4g}."
            break
    else:
        verdict = _no_turn(parameter, low, high, names[0], [tried[value] for value in values])
    at_value = None if value is None else front_at(value)
    order = sorted(tried)
    table = [
        [(1 - 2 * side) * _advance(tried[v], side)[0] for v in order] for side in range(len(names))
    ]
    speeds = xr.DataArray(table, {"species": list(names), "value": order}, name="speed")
    return Standstill(parameter, value, error, at_value, speeds, verdict, front_at(low).numbers)


def _advance(found: Front, side: int) -> tuple[float, float]:
    """How fast a species' range grows, exactly 0 within the error, and that error."""
    ends = [f for f in found.fronts if (f.left[side] > 0) != (f.right[side] > 0)]
    if not ends:
        return math.nan, math.nan
    speed, error = (1 - 2 * side) * ends[0].velocity, ends[0].speed_error or 0.0
    return speed if abs(speed) > error else 0.0, error


def _turn(
    advance: Callable[[float], tuple[float, float]],
    values: list[float],
    signs: list[float],
    turn: int,
    tolerance: float,
) -> tuple[float | None, float | None, str]:
    """The value between two scanned ones, its error, and a sentence about {key} and {name}."""
    from scipy.optimize import brentq

    low, high = values[turn : turn + 2]
    span, moving = high - low, signs[turn] or signs[turn + 1]
    step = 1e-3 * span
    if signs[turn] and signs[turn + 1]:
        scale = min(abs(advance(low)[0]), abs(advance(high)[0]), 1e300)
        value = brentq(
            lambda v: math.atan(np.nan_to_num(advance(v)[0], nan=0.0) / scale),
            low,
            high,
            xtol=0.1 * tolerance * span,
        )
    else:
        still, other = (high, low) if signs[turn] else (low, high)
        value = still
        if np.sign(advance(still + math.copysign(step, other - still))[0]) != moving:
            return _end_of_rest(advance, still, other, moving)
    around = [max(value - step, values[0]), min(value + step, values[-1])]
    (before, _), (after, _), (speed, doubt) = (advance(v) for v in (*around, value))
    verbs = ["advances" if v > 0 else "retreats" for v in (before or -after, after or -before)]
    sides = f"Below that {{name}} {verbs[0]}, and above it {{name}} {verbs[1]}."
    slope = abs(after - before) / (around[1] - around[0])
    nearer = [abs(advance(value + (v - value) / 30)[0]) for v in around]
    slows = nearer[0] <= abs(before) / 2 and nearer[1] <= abs(after) / 2
    if not (slows and 0 < slope < math.inf and abs(speed) < math.inf):
        shown = with_error(value, step / 30)
        return None, None, f"The front turns at {{key}} = {shown} without standing still. {sides}"
    error = min(span, (abs(speed) + 2 * doubt) / slope + 0.1 * tolerance * span)
    return value, error, f"The front stands still at {{key}} = {with_error(value, error)}. {sides}"


def _end_of_rest(
    advance: Callable[[float], tuple[float, float]], still: float, other: float, moving: float
) -> tuple[float, float, str]:
    """Where a front that stands still over a range of values, as by symmetry, starts to move."""
    for _ in range(10):
        middle = (still + other) / 2
        still, other = (still, middle) if np.sign(advance(middle)[0]) == moving else (middle, other)
    value, error = (still + other) / 2, abs(still - other)
    here, there = ("Below", "above") if other < still else ("Above", "below")
    return (
        value,
        error,
        f"{here} {{key}} = {with_error(value, error)} the range of {{name}} "
        f"{'advances' if moving > 0 else 'retreats'}, and {there} that it stands still.",
    )


def _no_turn(parameter: str, low: float, high: float, name: str, found: list[Front]) -> str:
    speeds = [speed for one in found if not math.isnan(speed := _advance(one, 0)[0])]
    tried = f"{len(found)} values of {parameter} from {low:g} to {high:g}"
    if not speeds:
        return f"There is no standstill: the range of {name} has no front at any of {tried}."
    if not speeds[0]:
        return f"There is no single standstill: the front stands still at all {tried}."
    verb = "advances" if speeds[0] > 0 else "retreats"
    where = (
        "all" if len(speeds) == len(found) else f"{len(speeds)}, and has no front at the rest, of"
    )
    return f"There is no standstill: {name} {verb} at {where} {tried}."
