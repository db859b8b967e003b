"""Refuse a run whose rates make no sense from the start, before anything is compiled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialri.errors import InputError, SimulationError
from spatialri.model.rates import Quantity
from spatialri.model.symbols import Expr
from spatialri.model.total_births import divides_by
from spatialri.numerics import Array
from spatialri.space.system import System

_CELLS_AT_ONCE = 1 << 16
_MOST_SPELLS_CHECKED = 400
ROUNDING = 1e-12
"""How far a rate may lie outside its range."""
PARAMETER_SAMPLES = 100
"""A parameter that follows time is checked at so many even steps over a run."""
_DIVIDED_BY_ZERO = -1e30
_BIRTHS: tuple[Quantity, ...] = ("birth", "supply", "gains")
_TRACES, _DIVERGING = (1e-40, 1e-80), 1.5
"""Births diverge if they grow by that factor from the first of these densities to the second."""
_MOMENT, _SHORTEST_MOMENT = 1e-9, 1e-100
_FIRST_ARRIVALS = 1e-20
"""The share of its peak with which a compartment is about to reach the cells that it is not in."""


class Limit(NamedTuple):
    """The range of one of the local rates, and its name in a message."""

    slot: Quantity
    what: str
    low: float
    high: float = math.inf
    advice: str = ""


def limits(system: System, individuals: bool) -> list[Limit]:
    """The range of each of a species' rates per head."""
    if system.generations:
        advice = (
            " In generations, let density act on births (as beverton_holt does), or raise survival."
            " Those who arrive from another stage are births."
        )
        return [
            Limit("birth", "number of offspring per head", 0.0),
            Limit("death", "chance of dying", 0.0, 1.0, advice),
            Limit("mobility", "dispersal", 0.0),
        ]
    low, advice = (
        (0.0, " Demographic noise needs births and deaths apart.")
        if individuals
        else (-math.inf, "")
    )
    return [
        Limit("birth", "birth rate", low, advice=advice),
        Limit("death", "death rate", low, advice=advice),
        Limit("mobility", "mobility", 0.0),
    ]


def unsupplied_growth(system: System) -> tuple[Expr, ...]:
    """Each compartment's own births less its deaths. Unlike growth, it holds where that is 0."""
    pairs = zip(system.rates.formulas("birth"), system.rates.formulas("death"), strict=True)
    return tuple(birth - death for birth, death in pairs)


def first_fault(
    system: System, state: Array, time: float, individuals: bool, noise: Array | None = None
) -> str | None:
    """What is wrong with the rates per head at one replicate's state, if anything."""
    landscape, species_limits = system.landscape, limits(system, individuals)
    field_limits = [Limit("growth", "growth rate", -math.inf), Limit("mobility", "mobility", 0.0)]
    checks = [
        (index, limit)
        for index in range(len(system.compartments))
        for limit in (species_limits if index < system.census.organisms else field_limits)
    ]
    known = {slot: system.rates.formulas(slot) for slot in ("death", "mobility")}
    # Births such as u*v/h are a supply, which counts as it was typed: per head.
    known |= {"birth": system.rates.formulas("gain"), "growth": unsupplied_growth(system)}
    formulas = [known[limit.slot][index] for index, limit in checks]
    maps = {**system.maps, **dict(zip(system.noise, () if noise is None else noise, strict=False))}
    stride = max(1, _CELLS_AT_ONCE // landscape.plane[1])
    for first in range(0, landscape.plane[0], stride):
        rows = slice(first, first + stride)
        part = {s: np.broadcast_to(values, landscape.plane)[rows] for s, values in maps.items()}
        rates = system.evaluate(formulas, state[:, rows], time, part)
        for (index, limit), values in zip(checks, rates, strict=True):
            matters = landscape.mask[rows] & ((state[index, rows] > 0) | (limit.slot == "mobility"))
            # A chance of dying that divides by the density is out of range in an empty cell too.
            matters |= landscape.mask[rows] & (limit.high == 1) & (values < _DIVIDED_BY_ZERO)
            fits = (values >= limit.low - ROUNDING) & (values <= limit.high + ROUNDING)
            fits &= np.isfinite(values) | (limit.slot == "death")
            for row, column in np.argwhere(matters & ~fits)[:1]:
                value = values[row, column]
                wanted = (
                    f"lie between 0 and {limit.high:g}"
                    if limit.high < math.inf
                    else "not be negative"
                )
                reason = (
                    f"it must {wanted}.{limit.advice}"
                    if math.isfinite(value)
                    else "it must be a finite number."
                )
                return (
                    f"The {limit.what} of {system.compartments[index].name!r} is {value:.6g} at "
                    f"t = {time:g}, {landscape.describe_cell(first + row, column)}, but {reason}"
                )
    return None


def check_births(system: System, state: Array, time: float, *, soon: bool = False) -> None:
    """Stop at total births that grow without bound as a density that is zero is approached.

    With `soon`, those that will be infinite a moment later count too.
    """
    mask = system.landscape.mask
    if soon:
        time += _MOMENT * abs(time) + _SHORTEST_MOMENT
        spread = np.maximum(state, _FIRST_ARRIVALS * state.max(axis=(1, 2), keepdims=True))
    own = list(zip(system.names, *map(system.rates.formulas, _BIRTHS), strict=True))
    for divisor, n in enumerate(system.densities):
        for born, birth, supply, births in own:
            dividing = divides_by(birth + supply, n, system.constants)
            if not (dividing and (empty := mask & (state[divisor] == 0)).any()):
                continue
            trial, totals = (spread if soon else state).copy(), []
            for trace in _TRACES:
                trial[divisor] = trace
                totals.append(system.evaluate([births], trial, time)[0])
            unbounded = (totals[1] > _DIVERGING * np.abs(totals[0])) | (totals[1] == np.inf)
            for row, column in np.argwhere(empty & unbounded)[:1]:
                name = system.compartments[divisor].name
                raise SimulationError(
                    f"The run stopped at t = {time if abs(time) > _SHORTEST_MOMENT else 0:.6g}, "
                    f"{system.landscape.describe_cell(row, column)}, for {born!r}: its "
                    f"births are infinite where {name!r} is absent. Births are per head, and times "
                    f"the density of {born!r} they must stay finite, as u*v/h does for h."
                )


def check_start(
    system: System, state: Array, stop: float, stops: Sequence[float], individuals: bool
) -> None:
    """Of a run from `system.start`. `stops` divide it into spells, as `Forcing` finds them."""
    check_parameters(system, system.start, stop, stops)
    check_rates(system, state[0], system.start, individuals)


def check_rates(system: System, state: Array, time: float, individuals: bool) -> None:
    """At one replicate's state."""
    check_births(system, state, time)
    if fault := first_fault(system, state, time, individuals):
        raise InputError(fault)


def check_parameters(
    system: System,
    start: float,
    stop: float,
    stops: Sequence[float],
    samples: int = PARAMETER_SAMPLES,
) -> None:
    """Those that follow time: at even steps, and within each spell between two of `stops`."""
    spells = spell_middles(start, stop, stops)[:_MOST_SPELLS_CHECKED]
    times = np.sort([*np.linspace(start, stop, samples + 1), *spells])
    system.check_parameters(np.unique(np.floor(times[:-1])) if system.generations else times)


def spell_middles(start: float, stop: float, stops: Sequence[float]) -> Array:
    """Of the spells into which `stops` divide the time from `start` to `stop`."""
    edges = np.array([start, *(time for time in stops if start < time < stop), stop])
    return np.asarray((edges[1:] + edges[:-1]) / 2)
