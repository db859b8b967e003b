"""Refuse a run whose rates make no sense from the start, before anything is compiled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array
from spatialri.model.total_births import divides_by
from spatialri.space.system import System

_CELLS_AT_ONCE = 1 << 16
_MOST_SPELLS_CHECKED = 400
ROUNDING = 1e-12


class Limit(NamedTuple):
    slot: str
    what: str
    low: float
    high: float = math.inf
    advice: str = ""


def limits(system: System, individuals: bool) -> list[Limit]:
    """The range of each of a species' slots."""
    if system.model.time == "generations":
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


def first_fault(
    system: System, state: Array, time: float, individuals: bool, noise: Array | None = None
) -> str | None:
    """What is wrong with the rates per head at one replicate's state, if anything."""
    landscape, species_limits = system.landscape, limits(system, individuals)
    field_limits = [Limit("growth", "growth rate", -math.inf), Limit("mobility", "mobility", 0.0)]
    checks = [
        (index, limit)
        for index in range(len(system.compartments))
        for limit in (species_limits if index < len(system.species) else field_limits)
    ]
    formulas = [getattr(system.variables[index], limit.slot) for index, limit in checks]
    maps = {**system.maps, **dict(zip(system.noise, () if noise is None else noise, strict=False))}
    stride = max(1, _CELLS_AT_ONCE // landscape.plane[1])
    for first in range(0, landscape.plane[0], stride):
        rows = slice(first, first + stride)
        part = {s: np.broadcast_to(values, landscape.plane)[rows] for s, values in maps.items()}
        rates = system.evaluate(formulas, state[:, rows], time, part)
        for (index, limit), values in zip(checks, rates, strict=True):
            matters = landscape.mask[rows] & ((state[index, rows] > 0) | (limit.slot == "mobility"))
            # A chance of dying that divides by the density is out of range in an empty cell too.
            matters |= landscape.mask[rows] & (limit.high == 1) & (values < -1e30)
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
        time += 1e-9 * abs(time) + 1e-100
        spread = np.maximum(state, 1e-20 * state.max(axis=(1, 2), keepdims=True))
    for divisor, n in enumerate(system.densities):
        for variable in system.variables:
            births = variable.symbol * variable.birth + variable.supply
            dividing = divides_by(variable.birth + variable.supply, n, system.constants)
            if not (dividing and (empty := mask & (state[divisor] == 0)).any()):
                continue
            trial, totals = (spread if soon else state).copy(), []
            for trace in (1e-40, 1e-80):
                trial[divisor] = trace
                totals.append(system.evaluate([births], trial, time)[0])
            unbounded = (totals[1] > 1.5 * np.abs(totals[0])) | (totals[1] == np.inf)
            for row, column in np.argwhere(empty & unbounded)[:1]:
                name = system.compartments[divisor].name
                raise SimulationError(
                    f"The run stopped at t = {time if abs(time) > 1e-99 else 0:.6g}, "
                    f"{system.landscape.describe_cell(row, column)}, for {variable.name!r}: its "
                    f"births are infinite where {name!r} is absent. Births are per head, and times "
                    f"the density of {variable.name!r} they must stay finite, as u*v/h does for h."
                )


def check_start(
    system: System, state: Array, stop: float, stops: Sequence[float], individuals: bool
) -> None:
    """`stops` divide the run into spells, as `Forcing` finds them. It starts at `system.start`."""
    start = system.start
    edges = np.array([start, *stops, stop])
    spells = ((edges[1:] + edges[:-1]) / 2)[:_MOST_SPELLS_CHECKED]
    times = np.sort([*np.linspace(start, stop, 101), *spells])
    whole = system.model.time == "generations"
    system.check_parameters(np.unique(np.floor(times[:-1])) if whole else times)
    check_births(system, state[0], start)
    if fault := first_fault(system, state[0], start, individuals):
        raise InputError(fault)
