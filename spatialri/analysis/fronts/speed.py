"""`front` and `standstill`: the speed of a range's boundary, and where that speed is zero.

A front is sought as a travelling wave, and failing that is measured in runs. A standstill is
bracketed by a scan, and found by Brent's method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.fronts import results
from spatialri.analysis.fronts.end_states import EndStates
from spatialri.analysis.fronts.homogeneous import (
    Homogeneous,
    Species,
    require_no_others,
    species_numbers,
)
from spatialri.analysis.fronts.results import NO_FRONT, REMARKS, Boundary, Front, Standstill
from spatialri.analysis.fronts.travelling import travelling_fronts
from spatialri.analysis.inputs import Vary, closed_range
from spatialri.errors import warn
from spatialri.model import features
from spatialri.model.features import Support
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.numerics import TINY, bracketing
from spatialri.numerics.newton import NoConvergence
from spatialri.numerics.richardson import Estimate
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.wording import with_error

_NO_SINGLE_SPEED = "Its front has no single speed. Set the parameter that varies to one value, or "
_USE_A_RUN = _NO_SINGLE_SPEED + "run it and use sr.fronts.front_position."
FRONT = Support(
    "front",
    (*features.BASIC, features.STAGES, features.HYBRIDS),
    refuses={
        features.TRAITS: "They go on changing on both sides of a boundary, so it has no fixed end "
        "states or speed. Run the model and use sr.fronts.front_position, or put numbers in place "
        "of the traits.",
        features.ESTABLISHMENT: _USE_A_RUN,
        features.TIME_DEPENDENCE: _USE_A_RUN,
        features.TIME_DEPENDENT_MOVEMENT: _USE_A_RUN,
        features.PLACE_DEPENDENCE: _NO_SINGLE_SPEED + "find where the front comes to rest with "
        "sr.thresholds.pinning.",
    },
    leaves_out=(*features.NOISE, features.EVENTS, features.BARRIERS, *features.OPEN_EDGES),
    limits={
        features.MANY_SPECIES: "one or two take part",
        features.BIRTHS_WHERE_ABSENT: "not on either side of the front, nor within it",
    },
)

_TOLERANCES = (1e-7, 0.01)
_CELLS_ACROSS = 4
"""What a front needs in a run. As in engine.resolution, whose import would load Numba."""
_SCANNED = 7
_NEARBY = 1e-3
"""Of the distance between two scanned values."""


def front(
    model: Model | Scenario | str, *, species: Species = None, tolerance: float = 1e-5
) -> Front:
    """The speed, width, profile and kind of the boundary between two ranges on an endless line.

    Args:
        model: A Model, a Scenario or a name in the catalogue. A scenario's space, start and
            duration play no part, but a grid that is too coarse for the front is warned of.
        species: The two that meet, by name or by number from 1, or one that enters empty space.
            By default the first two.
        tolerance: The relative error aimed at, from 1e-7 to 0.01.

    Returns:
        Its `kind`, its `speed` (length per unit of time or per generation, positive when the first
        species advances) and its `width` and `overlap` (lengths), each with an error. A species
        with stages counts as their sum, and the `profile` has each of them too. Where the species
        hybridise, their densities are ancestry, and `hybrid_share` is that at the zone's centre.
    """
    scenario = as_scenario(model)
    found = _front(scenario, species, tolerance)
    widths = [boundary.width / _CELLS_ACROSS for boundary in found.fronts if boundary.width]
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


def _front(scenario: Scenario, species: Species, tolerance: float) -> Front:
    tolerance = as_number("tolerance", tolerance, low=_TOLERANCES[0], high=_TOLERANCES[1])
    model, space = scenario.model, scenario.space
    chosen = species_numbers(model.species, species)
    system = lay_out(model, space if space.dimensions else Landscape.line(1, 64))
    left_out = FRONT.require(system, scenario)
    if system.maps and not space.dimensions:  # They may vary beyond that short line.
        raise FRONT.refusal(features.PLACE_DEPENDENCE)
    system = system.uniform(system.landscape)
    for present in (chosen, chosen[:1], chosen[1:]):
        require_no_others(FRONT, system, present)

    states = EndStates.of(system, chosen)
    fronts, cycles, remarks = _fronts(states, tolerance)
    absence = "" if fronts else remarks.pop(0)
    names = tuple(model.species[index] for index in chosen)
    for side, name in enumerate(names):
        if fronts and side not in states.occupied:
            remarks.append(REMARKS["empty side"].format(name))
    if len(model.species) > 2 and species is None:
        remarks.append(REMARKS["others"])
    if fronts and system.census.uncounted:
        remarks.append(REMARKS["sterile"])
    fronts = [_by_species(states.medium, one) for one in fronts]
    parts = (names, tuple(chosen), tuple(fronts), system.generations, cycles, absence)
    structure = (system.census.stages, states.medium.genotypes)
    return Front(*parts, *structure, remarks=(*remarks, *left_out))


def _by_species(medium: Homogeneous, found: Boundary) -> Boundary:
    """With each species' total in its end states, and its stages and genotypes beside that."""
    parts: dict[str, Any] = {}
    for side, state in (("left", found.left), ("right", found.right)):
        parts[side] = medium.populations.totals(state)
        if medium.system.census.stages:
            parts[f"{side}_stages"] = medium.by_stage(state)
        if medium.genotypes:
            parts[f"{side}_genotypes"] = medium.by_genotype(state).sum(axis=1)
    return replace(found, **parts)


def _fronts(states: EndStates, tolerance: float) -> tuple[list[Boundary], bool, list[str]]:
    """The fronts, whether densities cycle, and remarks. Without a front, the first says why."""
    medium = states.medium
    if not states.occupied:
        why = NO_FRONT["both die"] if medium.species == 2 else NO_FRONT["dies"]
        return [], False, [why.format(medium.names[0])]
    if not states.natural_units[1].any():
        return [], False, [NO_FRONT["still"]]
    # Movement away from others is all that can hold neutral species apart.
    if states.neutral and not medium.responds("mobility" if medium.generations else "motility"):
        return [], False, [NO_FRONT["no zone" if medium.populations.overlap else "blends"]]
    try:
        if states.cycling or states.neutral:
            raise NoConvergence("a range cycles" if states.cycling else "the species are neutral")
        fronts, cycles = travelling_fronts(states, tolerance), False
        remarks = [REMARKS["units"] for f in fronts if f.speed is not None and f.width is None]
    except NoConvergence as reason:
        from spatialri.analysis.fronts.simulated import simulated_fronts

        fronts, cycles, remarks = simulated_fronts(states, str(reason))
    coexist = any(medium.densities(state).all() for state in states.between)
    if len(fronts) == 1 and states.inhabited and coexist:
        remarks.append(REMARKS["coexistence"])
    return fronts, cycles, remarks


def standstill(
    model: Model | Scenario | str,
    parameter: Vary = None,
    low: float | None = None,
    high: float | None = None,
    *,
    vary: Vary = None,
    species: Species = None,
    tolerance: float = 1e-5,
) -> Standstill:
    """The value of a parameter at which the end of a range turns between advance and retreat.

    With two fronts that is the first species' end if it turns, and else the second's.

    Args:
        model, species, tolerance: As for `front`.
        vary: One parameter and the range to search, as in {"b": (0.1, 0.9)}.
        parameter, low, high: The older spelling of `vary`.

    Returns:
        The lowest such `value` with its `error`, or None; and the `speeds` at all values tried.
    """
    scenario = as_scenario(model)
    key, low, high = closed_range(vary, parameter, low, high)
    for limit in (low, high):
        scenario.model.with_parameters({key: limit})
    tried: dict[float, Front] = {}

    def front_at(value: float) -> Front:
        if value not in tried:
            changed = replace(scenario, model=scenario.model.with_parameters({key: value}))
            tried[value] = _front(changed, species, tolerance)
        return tried[value]

    spacing = np.geomspace if 0 < 50 * low < high else np.linspace
    values = [float(value) for value in spacing(low, high, _SCANNED)]
    names = front_at(low).species
    for side, name in enumerate(names):
        advance = cache(lambda value, side=side: _advance(front_at(value), side))
        known = [value for value in values if not math.isnan(advance(value).value)]
        signs = [np.sign(advance(value).value) for value in known]
        if len(turns := np.flatnonzero(np.diff(signs))):
            found, verdict = _turn(advance, known, int(turns[0]), tolerance, key, name)
            if len(turns) > 1 + (signs[turns[0] + 1] == 0):
                verdict += f" It turns again above {known[turns[-1]]:.4g}."
            break
    else:
        advances = [v for value in values if not math.isnan(v := _advance(tried[value], 0).value)]
        found, verdict = None, results.no_turn(key, names[0], values, advances)
    (value, error), there = found or (None, None), found and front_at(found.value)
    order, sides = sorted(tried), range(len(names))
    table = [[(1 - 2 * side) * _advance(tried[v], side).value for v in order] for side in sides]
    speeds = xr.DataArray(table, {"species": list(names), "value": order}, name="speed")
    return Standstill(key, value, error, there, speeds, verdict, front_at(low).numbers)


def _advance(found: Front, side: int) -> Estimate:
    """How fast a species' range grows: exactly 0 within the error, and NaN without a front."""
    ends = [f for f in found.fronts if (f.left[side] > 0) != (f.right[side] > 0)]
    if not ends:
        return Estimate(math.nan, math.nan)
    speed, error = (1 - 2 * side) * ends[0].velocity, ends[0].speed_error or 0.0
    return Estimate(speed if abs(speed) > error else 0.0, error)


def _turn(
    advance: Callable[[float], Estimate],
    values: list[float],
    turn: int,
    tolerance: float,
    key: str,
    name: str,
) -> tuple[Estimate | None, str]:
    """The standstill between the scanned value numbered `turn` and the next, and the verdict."""

    def speed(value: float) -> float:
        return advance(value).value

    low, high = values[turn : turn + 2]
    step, precision = _NEARBY * (high - low), 0.1 * tolerance * (high - low)
    if speed(low) and speed(high):
        # The arc tangent keeps an accelerating front finite.
        scale = min(abs(speed(low)), abs(speed(high)), 1 / TINY)
        value = bracketing.root(
            lambda v: math.atan(np.nan_to_num(speed(v)) / scale), low, high, absolute=precision
        )
    else:
        value, other = (high, low) if speed(low) else (low, high)

        def moves(value: float) -> bool:
            return speed(value) * math.copysign(1, speed(other)) > 0

        if not moves(value + math.copysign(step, other - value)):
            # It stands still over a range of values, as by symmetry.
            end = bracketing.bisect(moves, value, other, halvings=10)
            at = with_error(end.middle, end.width)
            verdict = results.end_of_rest(key, name, at, speed(other), moves_below=other < value)
            return Estimate(end.middle, end.width), verdict
    around = [max(value - step, values[0]), min(value + step, values[-1])]
    before, after = map(speed, around)
    slope = abs(after - before) / (around[1] - around[0])
    sides = (before or -after, after or -before)
    nearer = [abs(speed(value + (v - value) / 30)) for v in around]
    slows = nearer[0] <= abs(before) / 2 and nearer[1] <= abs(after) / 2
    if not (slows and 0 < slope < math.inf and abs(speed(value)) < math.inf):
        return None, results.turning(key, name, with_error(value, step / 30), sides, stands=False)
    error = min(high - low, (abs(speed(value)) + 2 * advance(value).error) / slope + precision)
    verdict = results.turning(key, name, with_error(value, error), sides, stands=True)
    return Estimate(value, error), verdict
