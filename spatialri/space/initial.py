"""Initial states: where each species starts, and at what density.

By default a species starts at its resident density: the highest at which births balance deaths when
it is alone. Its stages share a density as they share that one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from spatialri.errors import InputError, about, choose, quote
from spatialri.hooks import hook
from spatialri.model.census import Census
from spatialri.model.model import Model
from spatialri.model.parameters import Entry, Parameter, as_list, as_number
from spatialri.numerics import Array
from spatialri.space.events import disc
from spatialri.space.landscape import KILOMETRES_PER_DEGREE, Landscape
from spatialri.space.system import System
from spatialri.space.trait_means import deviations

DENSITY = Parameter(0.0)
_CENTRE_SLACK = 1e-3  # Of a cell.


@dataclass(frozen=True, eq=False, kw_only=True)
class Initial:
    """A level for each species, times the share of it that the kind of start puts in each cell."""

    kind: ClassVar[str]
    shared: ClassVar[bool] = False
    """Whether all species live everywhere, and so share the resident density by default."""

    density: Any = None
    fields: Mapping[str, Any] = field(default_factory=dict)
    stages: Mapping[str, Any] = field(default_factory=dict)
    hybrids: Any = None
    traits: Mapping[str, Any] = field(default_factory=dict)

    def shares(self, system: System, generator: np.random.Generator) -> Array:
        """Of each level, (species, row, column)."""
        return np.ones((len(system.species), 1, 1))

    def levels(self, system: System) -> list[Array]:
        """Each species' `density` as (row, column), or its `stages` as (stage, row, column)."""
        if not isinstance(self.stages, Mapping):
            raise InputError(
                f"stages must be a table of densities by name, not {quote(self.stages)}."
            )
        if self.stages and self.density is not None:
            raise InputError("The start has both a density and stages. Give one of them.")
        if self.stages:
            return list(_stage_levels(self.stages, system))
        given, count = self.density, len(system.species)
        if given is None:
            given = list(resident_densities(system) / (count if self.shared else 1))
        return _levels("density", given, system)

    def counting(self, individuals: float | None) -> Initial:
        """This start, where a unit of density and area is so many individuals."""
        return self

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[list[Any]]:
        """For one replicate after another, densities like the `levels`, and perhaps the fields'."""
        levels = self.levels(system)
        while True:
            yield [a * b for a, b in zip(levels, self.shares(system, generator), strict=True)]

    def build(self, system: System, replicates: int, generator: np.random.Generator) -> Array:
        """The state (replicate, compartment, row, column). Replicates draw one after another."""
        landscape, census, count = system.landscape, system.census, len(system.species)
        state = np.zeros((replicates, len(system.compartments), *landscape.plane))
        further = {
            own.name: own for own in system.compartments[census.organisms : census.first_carrier]
        }
        if not isinstance(self.fields, Mapping):
            raise InputError(
                f"fields must be a table of densities by name, not {quote(self.fields)}."
            )
        given = {choose("field", name, further): value for name, value in self.fields.items()}
        with about("the start"):
            hybrids, means = self._hybrids(system), deviations(system, self.traits)
        drawn = replicates if isinstance(self, Random) else 1
        for replicate, laid in zip(state[:drawn], self.layouts(system, generator), strict=False):
            for index, values in enumerate(laid[:count]):
                pure = census.owners[census.leads[index]]
                if census.stages and np.ndim(values) < 3:
                    values = (
                        census.by_genotype(system.resident_shares)[pure, :, None, None] * values
                    )
                census.by_genotype(replicate)[pure] = np.where(landscape.mask, values, 0.0)
            if hybrids is not None:
                replicate += np.where(landscape.mask, hybrids, 0.0)
            for index, mean in means.items():
                replicate[index] = replicate[census.owners[index]] * mean
            read = dict(zip(further, laid[count:], strict=False))
            for index, (name, own) in enumerate(further.items(), census.organisms):
                start = given.get(name, read.get(name))
                if start is None:
                    start = system.rates.evaluate([own.start], replicate)[0]
                values = _on_cells(name, DENSITY.entry(name, start), system)
                replicate[index] = np.where(landscape.mask, values, 0.0)
        state[drawn:] = state[0]
        return state

    def _hybrids(self, system: System) -> Array | None:
        """As a state: one density that their stages share, or a table of them by stage."""
        census, given = system.census, self.hybrids
        if given is None:
            return None
        if not census.hybrids:
            raise InputError("There are no hybrids without the term hybridisation.")
        state = np.zeros((len(census.names), *system.landscape.plane))
        for stage, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
            name, members = "density of hybrids", census.of_genotype(1, stage)
            level = _on_cells(name, DENSITY.entry(name, value), system)
            state[members] += np.multiply.outer(system.shares_among(members), level)
        return state


@dataclass(frozen=True, eq=False)
class Uniform(Initial):
    """Every species everywhere, by default at an equal share of its resident density."""

    kind, shared = "uniform", True


@dataclass(frozen=True, eq=False)
class Contact(Initial):
    """Ranges side by side along x, the first species on the left.

    Args:
        position: Of the contact, as a fraction of the length. With more species, one per contact,
            or one for the first, and the others share the rest. By default ranges are equal.
        width: Of the edge (1 - tanh(distance / width)) / 2, as a fraction too. 0 is a step.
        density: Each species' level: a number, formula or array, or a list with one per species.
            By default the density that it reaches alone.
        stages: In place of `density`, such a level for each stage, by name. Others start empty.
        hybrids: Their density, beside the pure species: a number, formula or array, or one for each
            stage by name. By default there are none.
        traits: By name, the means of traits in place of their `start`.
        fields: The starting densities of resources and predators by name. By default their terms'.
    """

    kind = "contact"
    position: float | Sequence[float] | None = None
    width: float = 0.01

    def shares(self, system: System, generator: np.random.Generator) -> Array:
        count, landscape = len(system.species), system.landscape
        width = as_number("width", self.width)
        positions = np.array(self._positions(max(count, 2))).reshape(-1, 1, 1)
        columns = landscape.plane[1]
        beyond = (np.arange(columns) + 0.5) / columns - positions
        if width and landscape.dimensions:
            side = np.tanh(beyond / width)
        else:
            side = np.clip(2 * columns * beyond, -1, 1)
        ends = np.ones((1, 1, columns))
        return np.asarray(-np.diff(np.concatenate([ends, side, -ends]), axis=0)[:count] / 2)

    def _positions(self, ranges: int) -> list[float]:
        given = as_list(1 / ranges if self.position is None else self.position)
        positions = [as_number("position", value, high=1.0) for value in given]
        if len(positions) == 1:
            return list(np.linspace(positions[0], 1, ranges)[:-1])
        if len(positions) != ranges - 1 or positions != sorted(positions):
            raise InputError(
                f"position = {quote(self.position)} must be one number, or {ranges - 1} in "
                "rising order, one for each contact."
            )
        return positions


@dataclass(frozen=True, eq=False)
class Random(Initial):
    """Independent densities, uniform between 0 and twice the level, so that the level is the mean.

    Args:
        grain: The side of a block with one draw, as a true length. That gives the same start on
            any grid. By default each cell has its own draw.
        density: Each species' level: a number, formula or array, or a list with one per species.
            By default the density that it reaches alone, over the number of species.
        stages: In place of `density`, such a level for each stage, by name. Others start empty.
        hybrids: Their density, beside the pure species: a number, formula or array, or one for each
            stage by name. By default there are none.
        traits: By name, the means of traits in place of their `start`.
        fields: The starting densities of resources and predators by name. By default their terms'.
    """

    kind, shared = "random", True
    grain: float | None = None

    def shares(self, system: System, generator: np.random.Generator) -> Array:
        landscape = system.landscape
        rows, columns = np.ogrid[: landscape.plane[0], : landscape.plane[1]]
        if self.grain is not None:
            grain = as_number("grain", self.grain, positive=True)
            widths, height = landscape.geometry[:2]
            rows = ((rows + 0.5) * min(1, height / grain)).astype(int)
            if landscape.geographic and grain > height:
                # A row of blocks is measured along its middle, so that their sides are straight.
                south, north = landscape.origin[1], landscape.origin[1] + landscape.size[1]
                middles = np.minimum(south + (rows + 0.5) * grain / KILOMETRES_PER_DEGREE, north)
                widths = landscape.steps[0] * KILOMETRES_PER_DEGREE * np.cos(np.radians(middles))
            columns = ((columns + 0.5) * np.minimum(1, widths / grain)).astype(int)
        draws = generator.uniform(0, 2, (len(system.species), rows.max() + 1, columns.max() + 1))
        return np.asarray(draws[:, rows, columns])


@dataclass(frozen=True, eq=False)
class Patch(Initial):
    """One species in a disc or interval, and the others sharing the rest.

    Args:
        centre: In the landscape's coordinates. By default the middle.
        radius: A true length. By default a tenth of the shorter side.
        species: The one inside: a name, or a number from 1.
        density: Each species' level: a number, formula or array, or a list with one per species.
            By default the density that it reaches alone.
        stages: In place of `density`, such a level for each stage, by name. Others start empty.
        hybrids: Their density, beside the pure species: a number, formula or array, or one for each
            stage by name. By default there are none.
        traits: By name, the means of traits in place of their `start`.
        fields: The starting densities of resources and predators by name. By default their terms'.
    """

    kind = "patch"
    centre: Any = None
    radius: float | None = None
    species: int | str = 1

    def shares(self, system: System, generator: np.random.Generator) -> Array:
        count, chosen = len(system.species), system.model.species_index(self.species)
        inside = self._cover(system.landscape)
        outside = (1 - inside) / max(1, count - 1)
        return np.array([inside if index == chosen else outside for index in range(count)])

    def _cover(self, landscape: Landscape) -> Array:
        """The share of each cell inside the patch."""
        if not landscape.dimensions:
            if self.radius is not None:
                raise InputError("A patch with a radius needs space. Give a density instead.")
            return Patch()._cover(Landscape.line(cells=1))
        middle = (np.array(landscape.origin) + np.array(landscape.size) / 2).tolist()
        given = middle if self.centre is None else as_list(self.centre)
        radius = min(landscape.extent) / 10 if self.radius is None else self.radius
        radius = as_number("radius", radius, positive=True)
        cover = disc(landscape, given, radius)
        if not cover[landscape.mask].any():
            raise InputError(f"The patch of radius {radius:g} at {given} covers no habitat.")
        return cover


KINDS = {kind.kind: kind for kind in (Contact, Uniform, Random, Patch)}


def uniform(
    density: Any = None,
    *,
    fields: Mapping[str, Any] | None = None,
    stages: Mapping[str, Any] | None = None,
    hybrids: Any = None,
    traits: Mapping[str, Any] | None = None,
) -> Initial:
    """Every species everywhere.

    Args:
        density: Each species' level: a number, formula or array, or a list with one per species.
            By default the density that it reaches alone, over the number of species.
        fields: The starting densities of resources and predators by name. By default their terms'.
        stages: In place of `density`, such a level for each stage, by name. Others start empty.
        hybrids: Their density, beside the pure species: a number, formula or array, or one for each
            stage by name. By default there are none.
        traits: By name, the means of traits in place of their `start`.

    Returns:
        A start for `simulate`.
    """
    return Uniform(
        density=density,
        fields=fields or {},
        stages=stages or {},
        hybrids=hybrids,
        traits=traits or {},
    )


def density(density: Any, *, fields: Mapping[str, Any] | None = None) -> Initial:
    """The densities as given.

    Args:
        density: A number, a formula in x and y, or an array; or a list with one per species.
        fields: The starting densities of resources and predators by name. By default their terms'.

    Returns:
        A start for `simulate`.
    """
    return Uniform(density=density, fields=fields or {})


def as_initial(start: Any, model: Model, landscape: Landscape) -> Initial:
    """An initial state from one, from densities, or from labelled maps; None is a contact."""
    if start is None:
        return Contact()
    if isinstance(start, Initial):
        return start
    if isinstance(start, type) or callable(start):
        raise InputError(f"Call the initial state to make one: {start.__name__.lower()}().")
    if read := start_from_files(start):
        return read
    if "stage" in getattr(start, "dims", ()) and not hasattr(start, "data_vars"):
        stages = map(str, start["stage"].to_numpy())
        each = {name: as_initial(start.sel(stage=name), model, landscape) for name in stages}
        return uniform(stages={name: own.density for name, own in each.items()})
    if hasattr(start, "grid"):
        maps = list(start) if hasattr(start, "fields") else [start]
        labels, centres = [each.label for each in maps], list(start.grid.axes_coords)
    elif "species" in getattr(start, "dims", ()):
        if hasattr(start, "data_vars") or "time" in start.dims:
            raise InputError("Give the whole result, or one frame: run.density.isel(time=-1).")
        start = start.sortby([axis for axis in "xy" if axis in start.indexes])
        maps, labels = list(start.transpose("species", ...)), list(start["species"].to_numpy())
        centres = [start.indexes[axis] for axis in "xy" if axis in start.indexes]
    else:
        return density(start)
    _check_centres(centres, landscape)
    census = model.census
    if not (hasattr(start, "grid") and len(maps) == len(census.names)):  # One for each species.
        census = Census(census.species, census.fields)
    names, count = census.names, census.organisms
    if set(labels) == set(names[: len(labels)]):
        maps = [maps[labels.index(name)] for name in names[: len(labels)]]
    if len(maps) != len(names):
        return density(maps)
    fields = dict(zip(census.fields, maps[count:], strict=True))
    levels = {name: maps[at : count : census.per_species] for at, name in enumerate(census.stages)}
    return uniform(None if levels else maps[:count], fields=fields, stages=levels)


@hook
def start_from_files(start: Any) -> Initial | None:
    """Read a start, if this is a result or names any file."""
    raise NotImplementedError


def _check_centres(centres: list[Any], landscape: Landscape) -> None:
    for axis, given in enumerate(centres[: landscape.dimensions]):
        wanted, slack = landscape.centres(axis), _CENTRE_SLACK * landscape.steps[axis]
        if len(given) == len(wanted) and not np.allclose(given, wanted, 0, slack):
            raise InputError(
                f"The initial densities have cell centres from {given[0]:g} to {given[-1]:g} in "
                f"{'xy'[axis]}, but the landscape's run from {wanted[0]:g} to {wanted[-1]:g}."
            )


def _levels(name: str, given: Any, system: System) -> list[Array]:
    """One for each species, on the cells."""
    count = len(system.species)
    if isinstance(given, np.ndarray) and given.shape == (count, *system.landscape.shape):
        given = list(given)
    entries = DENSITY.entries(name, given, (count,)).values()
    return [
        _on_cells(name, entry, system, _parameters_of(system, index))
        for index, entry in enumerate(entries)
    ]


def _stage_levels(given: Mapping[str, Any], system: System) -> Array:
    """(species, stage, row, column). Both sexes share a level that is given for "adult"."""
    census, named = system.census, set[str]()
    levels = np.zeros((len(census.names), *system.landscape.plane))
    for name, value in given.items():
        with about("the start"):
            stages = census.stages_named(name)
        if twice := named.intersection(stages):
            raise InputError(f"The start gives the stage {min(twice)!r} twice.")
        named.update(stages)
        for species, level in enumerate(_levels(f"density of {name}", value, system)):
            members = census.members(species, stages)
            levels[members] = np.multiply.outer(system.shares_among(members), level)
    return census.by_stage(levels)


def _parameters_of(system: System, species: int) -> dict[str, Entry]:
    """The parameters that have one value for this species, which its formula may use."""
    model = system.model
    return {
        entry.name: entry.value
        for entry in model.equations.coefficients
        if entry.parameter.axes == ("species",)
        and entry.index == (species,)
        and model.short_name(entry.term, entry.name) == entry.name
    }


def _on_cells(
    name: str, entry: Entry, system: System, known: Mapping[str, Entry] | None = None
) -> Array:
    values = system.landscape.on_cells(name, entry, known, time=system.start)
    DENSITY.check(f"The initial {name}", values[system.landscape.mask])
    return values


def resident_densities(system: System) -> Array:
    """Each species' density among the system's `residents`."""
    return np.asarray(system.residents.sum(axis=1))
