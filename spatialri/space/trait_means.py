"""Between mean traits, as users give and read them, and the carriers that a state holds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spatialri.errors import InputError, about, choose, quote
from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.numerics import Array
from spatialri.space.events import Pulse
from spatialri.space.system import System

LEAST_DENSITY = 1e-100
"""Below it a species counts as absent: its carriers come near to being flushed to zero."""
_MEAN = Parameter(0.0, low=-math.inf)


def trait_named(system: System, name: Any) -> str:
    if not system.census.traits:
        raise InputError(f"There is no trait {quote(name)}: this model has none.")
    return choose("trait", name, system.census.traits)


def origins(system: System, trait: str) -> Array:
    """Each species'."""
    carriers = system.census.carriers(trait)
    return np.array([system.constants[system.carriers[index].origin] for index in carriers])


def trait_means(system: System, state: Array, trait: str, axis: int = 0) -> Array:
    """With species in place of the axis of compartments. NaN where a species is absent."""
    state = np.moveaxis(state, axis, -1)
    densities, carriers = (
        system.census.densities(state, -1),
        state[..., system.census.carriers(trait)],
    )
    deviations = carriers / np.where(densities > LEAST_DENSITY, densities, np.nan)
    return np.moveaxis(origins(system, trait) + deviations, -1, axis)


def deviations(system: System, given: Any = None) -> dict[int, Array]:
    """By carrier, a mean trait less its origin in every cell.

    `given` holds means by trait, one for all species or a list. The rest, and any cell of a map
    that is NaN, have the trait's `start`.
    """
    found, landscape, count = dict(system.trait_starts), system.landscape, len(system.species)
    if not isinstance(given, Mapping | None):
        raise InputError(f"traits must be a table of means by name, not {quote(given)}.")
    for name, value in (given or {}).items():
        trait = trait_named(system, name)
        if isinstance(value, np.ndarray) and value.shape == (count, *landscape.shape):
            value = list(value)
        entries = _MEAN.entries(trait, value, (count,)).values()
        carriers = system.census.carriers(trait)
        for index, entry, origin in zip(carriers, entries, origins(system, trait), strict=True):
            values = landscape.on_cells(trait, entry, time=system.start) - origin
            unknown = ~landscape.mask | (np.isnan(values) & isinstance(entry, np.ndarray))
            found[index] = np.where(unknown, found[index], values)
            _MEAN.check(f"The trait {system.names[index]}", found[index])
    return found


def origins_for(system: System, given: Any) -> dict[Expr, float]:
    """The middle of each trait's range, where it has the `given` means, as for `deviations`."""
    found, mask = {}, system.landscape.mask
    for index, values in deviations(system, given).items():
        origin = system.carriers[index].origin
        found[origin] = (
            system.constants[origin] + float(values[mask].min() + values[mask].max()) / 2
        )
    return found


def pulses_with_traits(system: System, pulses: Sequence[Pulse]) -> tuple[Pulse, ...]:
    """Each event's pulse, and then one for each carrier of those that it adds or removes.

    Carriers' pulses among the given ones, which may be for other origins, are replaced.
    """
    found = []
    events = (pulse for pulse in pulses if pulse.compartments[0] not in system.carriers)
    for number, pulse in enumerate(events, 1):
        with about(f"event {number}"):
            means = deviations(system, pulse.traits)
        found.append(pulse)
        for index, heredity in system.carriers.items():
            if heredity.species in pulse.compartments:
                amounts = pulse.amounts * (1.0 if pulse.kind == "remove" else means[index])
                found.append(replace(pulse, compartments=(index,), shares=(1.0,), amounts=amounts))
    return tuple(found)
