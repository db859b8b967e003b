"""Initial states: where each species starts, and at what density.

By default a species starts at its resident density: the highest at which births balance deaths when
it is alone. Its stages share a density as they share that one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spatialri.errors import InputError, about, choose, quote, warn
from spatialri.hooks import hook
from spatialri.model.census import HYBRID, Census
from spatialri.model.model import Model
from spatialri.model.parameters import Entry, Parameter, as_entry, as_list, as_number
from spatialri.model.terms.formulas import Formulas
from spatialri.numerics import Array
from spatialri.space.events import disc
from spatialri.space.landscape import KILOMETRES_PER_DEGREE, Landscape
from spatialri.space.system import System
from spatialri.space.trait_means import deviations

DENSITY = Parameter(0.0)
_CENTRE_SLACK = 1e-3  # Of a cell.


class Layout(NamedTuple):
    """One replicate's start. Densities are (row, column), or (stage, row, column)."""

    species: Sequence[Array]
    """The pure individuals."""
    hybrids: Array | None
    fields: Mapping[str, Any]
    """Those that the start's own `fields` do not override."""
    traits: Mapping[str, Any]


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

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[Layout]:
        """For one replicate after another."""
        levels, hybrids = self.levels(system), hybrid_levels(self.hybrids, system)
        while True:
            species = [a * b for a, b in zip(levels, self.shares(system, generator), strict=True)]
            yield Layout(species, hybrids, {}, self.traits)

    def build(self, system: System, replicates: int, generator: np.random.Generator) -> Array:
        """The state (replicate, compartment, row, column). Replicates draw one after another."""
        landscape, census = system.landscape, system.census
        state = np.zeros((replicates, len(system.compartments), *landscape.plane))
        further = {
            own.name: own for own in system.compartments[census.organisms : census.first_carrier]
        }
        if not isinstance(self.fields, Mapping):
            raise InputError(
                f"fields must be a table of densities by name, not {quote(self.fields)}."
            )
        given = {choose("field", name, further): value for name, value in self.fields.items()}
        drawn = replicates if isinstance(self, Random) else 1
        for replicate, laid in zip(state[:drawn], self.layouts(system, generator), strict=False):
            genotypes = dict(zip(census.species, laid.species, strict=True))
            genotypes |= {} if laid.hybrids is None else {HYBRID: laid.hybrids}
            for name, values in genotypes.items():
                at = census.genotypes.index(name)
                if census.stages and np.ndim(values) < 3:
                    values = census.by_genotype(system.resident_shares)[at, :, None, None] * values
                census.by_genotype(replicate)[at] = np.where(landscape.mask, values, 0.0)
            with about("the start"):
                for index, mean in deviations(system, laid.traits).items():
                    replicate[index] = replicate[census.owners[index]] * mean
            for index, (name, own) in enumerate(further.items(), census.organisms):
                start = given.get(name, laid.fields.get(name))
                if start is None:
                    start = system.rates.evaluate([own.start], replicate)[0]
                values = _on_cells(name, DENSITY.entry(name, start), system)
                replicate[index] = np.where(landscape.mask, values, 0.0)
        state[drawn:] = state[0]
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
        return _with_traits_by_species(start, model, landscape)
    if isinstance(start, type) or callable(start):
        raise InputError(f"Call the initial state to make one: {start.__name__.lower()}().")
    if read := start_from_files(start):
        return read
    if _has_axis(start, "genotype"):
        return _from_genotypes(start, model, landscape)
    read = _from_maps(start, model, landscape)
    if _has_axis(start, "species") and "time" in start.coords:  # It is out of a run.
        if model.census.hybrids:
            warn(
                "The start is by species, so all are pure. To keep hybrids, give genotype_density."
            )
        if model.traits:
            warn(
                "The start has densities alone, so each trait is at its start. To keep its means, "
                "give the whole frame, such as run.isel(time=-1), or traits=."
            )
    return read


def _has_axis(values: Any, axis: str) -> bool:
    """Whether this is a DataArray with that dimension."""
    return axis in getattr(values, "dims", ()) and not hasattr(values, "data_vars")


def _with_traits_by_species(start: Initial, model: Model, landscape: Landscape) -> Initial:
    """With each trait that is a DataArray by species as a list of arrays, which may hold NaN."""
    given = start.traits if isinstance(start.traits, Mapping) else {}
    means = {
        name: [as_entry(name, each) for each in _from_maps(own, model, landscape).density]
        for name, own in given.items()
        if _has_axis(own, "species")
    }
    return replace(start, traits={**given, **means}) if means else start


def _from_genotypes(start: Any, model: Model, landscape: Landscape) -> Initial:
    labels = start["genotype"].to_numpy().tolist()
    if len(labels) != 3 or labels.count(HYBRID) != 1:
        raise InputError(
            f"The start has the genotypes {quote(labels)}, and needs both species and {HYBRID!r}."
        )
    pure = start.drop_sel(genotype=HYBRID).rename(genotype="species")
    hybrids = start.sel(genotype=HYBRID, drop=True).broadcast_like(pure)
    if not model.census.hybrids:
        warn("This model has no hybrids, so those of the start count half to each species.")
        return _from_maps(pure + hybrids / 2, model, landscape)
    read = _from_maps(hybrids, model, landscape)
    levels = {stage: own[0] for stage, own in read.stages.items()} or read.density[0]
    return replace(_from_maps(pure, model, landscape), hybrids=levels)


def _from_maps(start: Any, model: Model, landscape: Landscape) -> Initial:
    """From a DataArray by species and perhaps stage, from py-pde's fields, or else a `density`."""
    if _has_axis(start, "stage"):
        stages = map(str, start["stage"].to_numpy())
        each = {name: _from_maps(start.sel(stage=name), model, landscape) for name in stages}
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
    census = replace(model.census, traits=())
    if not (hasattr(start, "grid") and len(maps) == len(census.names)):  # One for each species.
        census = Census(census.species, census.fields)
    names = census.names
    if set(labels) == set(names[: len(labels)]):
        maps = [maps[labels.index(name)] for name in names[: len(labels)]]
    if len(maps) != len(names):
        return density(maps)

    def pure(stage: str | None) -> list[Any]:
        return [maps[census.members(index, stage)[0]] for index in range(len(census.species))]

    fields = dict(zip(census.fields, maps[census.organisms :], strict=True))
    levels, hybrids = {stage: pure(stage) for stage in census.stages}, None
    if census.hybrids:
        hybrids = {stage: maps[census.of_genotype(1, stage)[0]] for stage in levels} or maps[1]
    return uniform(None if levels else pure(None), fields=fields, stages=levels, hybrids=hybrids)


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
    census = system.census
    levels = np.zeros((len(census.names), *system.landscape.plane))
    for name, stages in _named_stages(given, census):
        for species, level in enumerate(_levels(f"density of {name}", given[name], system)):
            members = census.members(species, stages)
            levels[members] = np.multiply.outer(system.shares_among(members), level)
    return census.by_stage(levels)


def hybrid_levels(given: Any, system: System) -> Array | None:
    """(stage, row, column), from one density that their stages share, or a table by stage."""
    if given is None:
        return None
    census, name = system.census, "density of hybrids"
    require_hybrids(census)
    levels = np.zeros((len(census.names), *system.landscape.plane))
    for key, stages in _named_stages(given, census) if isinstance(given, Mapping) else [("", None)]:
        level = _on_cells(name, DENSITY.entry(name, given[key] if stages else given), system)
        members = census.of_genotype(1, stages)
        levels[members] = np.multiply.outer(system.shares_among(members), level)
    return np.asarray(census.by_genotype(levels)[1])


def require_hybrids(census: Census) -> None:
    if not census.hybrids:
        raise InputError(
            "The start has hybrids, and there are none without the term hybridisation."
        )


def _named_stages(names: Iterable[str], census: Census) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each name with the stages that it means."""
    named = set[str]()
    for name in names:
        with about("the start"):
            stages = census.stages_named(name)
        if twice := named.intersection(stages):
            raise InputError(f"The start gives the stage {min(twice)!r} twice.")
        named.update(stages)
        yield name, stages


def _parameters_of(system: System, species: int) -> dict[str, Entry]:
    """The parameters that have one value for this species, which its formula may use."""
    model = system.model
    return {
        entry.name: entry.value
        for entry in model.equations.coefficients
        if entry.parameter.axes == ("species",)
        and entry.index == (species,)
        and (entry.term == Formulas.kind or model.short_name(entry.term, entry.name) == entry.name)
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
