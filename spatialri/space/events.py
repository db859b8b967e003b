"""Introductions and removals, and the share of each cell that a disc covers."""

from __future__ import annotations

import bisect
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialri.errors import InputError, about, choose, quote, warn
from spatialri.model.census import Census
from spatialri.model.model import Model
from spatialri.model.numeric import EMPTY_GUARD
from spatialri.model.parameters import Parameter, as_entry, as_list, as_number, as_whole
from spatialri.numerics import Array
from spatialri.space.gis.alignment import habitat_raster
from spatialri.space.gis.raster import located
from spatialri.space.landscape import EARTH_RADIUS, Landscape, changes_in_time

AMOUNTS = ("add", "individuals", "remove")
_MOST_REPEATS = 10**7
_TIME_SLACK = 1e-9  # Of the interval, so that rounding does not drop the last repeat.
_COVER = Parameter(0.0, "the share of each cell", high=1.0)
_STRIPS = 16  # Samples of a disc along y, in each cell.
_LARGEST_RADIUS = 1e150  # Its square is finite.


@dataclass(frozen=True, eq=False, kw_only=True)
class Event:
    """An introduction or a removal. Give one of `add`, `individuals` and `remove`.

    Args:
        time: When it happens, in the model's time: one time, or a list.
        every, until: Repeat it at this interval, up to this time or else to the end.
        species: A name, a number from 1, or a list; fields and "hybrid" go by name. By default
            every species. With hybrids, a species is its pure individuals, and a removal that
            names nobody takes hybrids too.
        stage: A stage's name, or a list. By default all that count in the species' density. Several
            stages share what is added as they do when the species is alone.
        add: A density, added throughout the place.
        individuals: A number of individuals, spread evenly over the habitat in the place.
        remove: The share of those in the place that is taken away.
        centre, radius: The place as a disc: a point in the landscape's coordinates, and a true
            length. Without a radius, it is the cell that holds the centre.
        where: The place as a formula or array: true, or the share of each cell. By default the
            place is everywhere.
        traits: The mean of each trait among those added, by name. By default the trait's `start`.
    """

    time: Any = None
    every: float | None = None
    until: float | None = None
    species: int | str | Sequence[int | str] | None = None
    stage: str | Sequence[str] | None = None
    add: float | None = None
    individuals: float | None = None
    remove: float | None = None
    centre: Any = None
    radius: float | None = None
    where: Any = None
    traits: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        given = [name for name in AMOUNTS if vars(self)[name] is not None]
        if len(given) != 1 or self.time is None:
            raise InputError(
                "An event needs a time, and exactly one of add (a density), individuals (a "
                "number) and remove (a share)."
            )
        highest = 1.0 if given == ["remove"] else 1e100
        vars(self)[given[0]] = as_number(given[0], vars(self)[given[0]], high=highest)
        times = sorted({as_number("time", time, low=-math.inf) for time in as_list(self.time)})
        if not times or (len(times) > 1 and self.every is not None):
            raise InputError("An event has one time, a list of times, or one time and every.")
        vars(self)["time"] = times if len(times) > 1 else times[0]
        for name in ("every", "radius"):
            if vars(self)[name] is not None:
                vars(self)[name] = as_number(name, vars(self)[name], positive=True)
        if self.until is not None:
            if self.every is None:
                raise InputError("An event's until ends its repeats, so it needs every.")
            vars(self)["until"] = as_number("An event's until", self.until, low=times[0])
        if self.centre is not None:
            vars(self)["centre"] = as_list(self.centre)
        if self.radius is not None and self.centre is None:
            raise InputError("An event's radius needs a centre.")
        if self.traits is not None and self.remove is not None:
            raise InputError("An event's traits are those of newcomers, so it cannot remove any.")
        if self.where is not None and self.centre is not None:
            raise InputError("An event's place is either a centre or where, not both.")


@dataclass(frozen=True, eq=False)
class Pulse:
    """An event laid out on a landscape, for a model's compartments."""

    kind: str
    """One of AMOUNTS."""
    compartments: tuple[int, ...]
    shares: tuple[float, ...]
    """Of the amounts, for each of the compartments."""
    amounts: Array
    """(row, column): the density added, or the share removed."""
    times: tuple[float, ...]
    every: float | None = None
    last: float = math.inf
    traits: Mapping[str, Any] | None = None
    """The event's."""

    def next_after(self, time: float) -> tuple[int, float]:
        """How often it has happened up to `time`, and when it next will: infinite if never."""
        if self.every is None or time < self.times[0]:
            done = bisect.bisect_right(self.times, time)
            return done, self.times[done] if done < len(self.times) else math.inf
        done = math.floor((time - self.times[0]) / self.every)
        while self.times[0] + done * self.every <= time:
            done += 1
        upcoming = self.times[0] + done * self.every
        return done, upcoming if upcoming <= self.last + _TIME_SLACK * self.every else math.inf

    def pooled(self, landscape: Landscape) -> Pulse:
        """What it does to an even population, in one cell."""
        return replace(self, amounts=landscape.mean(self.amounts).reshape(1, 1))


def next_pulse(pulses: Iterable[Pulse], time: float) -> float:
    return min((pulse.next_after(time)[1] for pulse in pulses), default=math.inf)


def lay_out_events(
    events: Sequence[Event],
    model: Model,
    landscape: Landscape,
    start: float,
    until: float,
    individuals: float | None,
    shares_among: Callable[[Sequence[int]], Array],
) -> tuple[Pulse, ...]:
    """The events as pulses. With demographic noise, `individuals` is per unit density and area.

    `shares_among` divides what is added to a species among some of its stages.
    """
    pulses = []
    for number, event in enumerate(events, 1):
        with about(f"event {number}"):
            pulse = _pulse(event, model, landscape, until, individuals, shares_among)
            as_number("time", pulse.times[0], low=min(start, 0.0))
        pulses.append(pulse)
        if pulse.next_after(math.nextafter(start, -math.inf))[1] > until:
            warn(
                f"Event {number} never happens: its time is {pulse.times[0]:g}, and the run goes "
                f"from {start:g} to {until:g}."
            )
    return tuple(pulses)


def _pulse(
    event: Event,
    model: Model,
    landscape: Landscape,
    until: float,
    individuals: float | None,
    shares_among: Callable[[Sequence[int]], Array],
) -> Pulse:
    times, every = tuple(as_list(event.time)), event.every
    if model.time == "generations" and any(time != int(time) for time in (*times, every or 0)):
        raise InputError("time and every must be whole numbers of generations.")
    last = math.inf if event.until is None else event.until
    if every and min(last, until) - times[0] > _MOST_REPEATS * every:
        raise InputError(f"every = {every:g} repeats it more than {_MOST_REPEATS:.0e} times.")
    kind = next(name for name in AMOUNTS if getattr(event, name) is not None)
    groups, amount = _compartments(event, model.census), getattr(event, kind)
    compartments = tuple(index for group in groups for index in group)
    divided = (np.ones(len(group)) if kind == "remove" else shares_among(group) for group in groups)
    shares = tuple(np.concatenate(list(divided)).tolist())
    cover = _cover(event, landscape)
    if kind == "individuals":
        if max(compartments) >= model.census.organisms:
            raise InputError("A resource or predator has no individuals. Add a density instead.")
        if individuals and amount != int(amount):
            raise InputError(f"With demographic noise, individuals = {amount:g} must be whole.")
        amount /= float(landscape.total(cover)) * (individuals or 1.0)
    return Pulse(kind, compartments, shares, amount * cover, times, every, last, event.traits)


def _compartments(event: Event, census: Census) -> list[list[int]]:
    """Of each genotype or field that it names."""
    given, names, count = event.species, [*census.genotypes, *census.fields], len(census.genotypes)
    species = [census.owners[lead] for lead in census.leads]
    everyone = census.species if event.remove is None else census.genotypes
    chosen = {
        names.index(choose("species or field", each, names))
        if isinstance(each, str) and (each in names or not each.strip().isdecimal())
        else species[as_whole("species", each, low=1, high=len(species)) - 1]
        for each in (everyone if given is None else as_list(given))
    }
    if not chosen:
        raise InputError("species is an empty list. Leave it out for every species.")
    if event.stage is not None and max(chosen) >= count:
        raise InputError("A resource or predator has no stages.")
    named = {*census.stages_named(event.stage)} if event.stage is not None else set()
    if event.remove is None and len(named) > 1 and not named.isdisjoint(census.uncounted):
        raise InputError(
            "Sterile males take no share of a release. Give them an event of their own."
        )
    return [
        census.of_genotype(index, event.stage)
        if index < count
        else [index - count + census.organisms]
        for index in sorted(chosen)
    ]


def _cover(event: Event, landscape: Landscape) -> Array:
    cover = np.ones(landscape.plane)
    if event.centre is not None:
        if not landscape.dimensions:
            raise InputError("A centre needs space. For the well-mixed limit, set run.well_mixed.")
        cover = disc(landscape, event.centre, event.radius or 0.0)
        if not cover.any():
            cover = _cell_at(landscape, event.centre, event.radius)
    elif event.where is not None:
        where = float(event.where) if isinstance(event.where, bool) else event.where
        if isinstance(where, str) and re.search(r"\w\.[A-Za-z]\w*$", where):
            raise InputError(
                f"where cannot be the file {quote(where)} itself. Name the map under "
                "[space.layers], and use that name in the formula."
            )
        if changes_in_time(where, landscape.layers):
            raise InputError(f"where = {quote(where)} cannot depend on t. Give an event per place.")
        cover = landscape.on_cells("where", as_entry("where", where))
        _COVER.check("where", cover[landscape.mask])
    cover = np.where(landscape.mask, cover, 0.0)
    if not cover.any():
        place = event.where if event.centre is None else event.centre
        raise InputError(f"The place {quote(place)} covers no habitat.")
    return cover


# Discs, which on a line are intervals.


def disc(landscape: Landscape, centre: Any, radius: float) -> Array:
    """The share of each cell inside: exact along x, and sampled along y.

    On the globe `radius` is along great circles.
    """
    offsets, radius = _offsets(landscape, centre), min(radius, _LARGEST_RADIUS)
    heights = np.zeros((1, 1, 1))
    if landscape.dimensions == 2:
        strips = ((np.arange(_STRIPS) + 0.5) / _STRIPS - 0.5) * landscape.steps[1]
        heights = (strips[:, None] + offsets[1])[..., None]
    if landscape.geographic:
        reaches = _degrees_east(radius, _point(landscape, centre)[1], heights)
    else:
        reaches = np.sqrt(np.maximum(radius**2 - heights**2, 0))
    cover, half = np.zeros(landscape.plane), landscape.steps[0] / 2
    for reach in reaches:
        left, right = (np.clip((r - offsets[0]) / half, -1, 1) for r in (-reach, reach))
        cover += (right - left) / (2 * len(heights))
    return cover


def _cell_at(landscape: Landscape, centre: Any, radius: float | None) -> Array:
    """The cell that holds the centre, or the share of it in a disc too small for sampling."""
    x, y = (*_point(landscape, centre), 0.5)[:2]  # A line is one row of cells, from y = 0 to 1.
    across, along = located(habitat_raster(landscape), x, y, landscape.periodic)
    cover = np.zeros(landscape.plane)
    cover[along.cell, across.cell] = across.inside & along.inside
    if radius is None:
        return cover
    size = math.pi * radius**2 if landscape.dimensions == 2 else 2 * radius
    return np.asarray(cover * np.minimum(1.0, size / landscape.areas))


def _point(landscape: Landscape, centre: Any) -> list[float]:
    given = as_list(centre)
    if len(given) != landscape.dimensions:
        raise InputError(f"centre = {quote(given)} must have {landscape.dimensions} number(s).")
    point = [as_number("centre", value, low=-math.inf) for value in given]
    if landscape.geographic and abs(point[1]) > 90:
        raise InputError(f"centre = {quote(given)} must be a longitude, and then a latitude.")
    return point


def _offsets(landscape: Landscape, centre: Any) -> list[Array]:
    """From the centre to the cells along each axis, the short way round."""
    offsets = []
    for axis, middle in enumerate(_point(landscape, centre)):
        offset = landscape.centres(axis) - middle
        if landscape.geographic and not axis:
            offset -= 360 * np.round(offset / 360)
        size = landscape.size[axis]
        offsets.append(offset - size * np.round(offset / size) * landscape.periodic[axis])
    return offsets


def _degrees_east(radius: float, latitude: float, northings: Array) -> Array:
    """How far a spherical cap reaches in longitude, at these degrees north of its centre."""
    angle = min(radius / EARTH_RADIUS, math.pi)
    spare = math.sin(angle / 2) ** 2 - np.sin(np.radians(northings) / 2) ** 2
    scale = math.cos(math.radians(latitude)) * np.cos(np.radians(latitude + northings))
    share = np.clip(spare / np.maximum(scale, EMPTY_GUARD), 0, 1)
    return np.where(share < 1, np.degrees(2 * np.arcsin(np.sqrt(share))), 720.0)
