"""Initial states: where each species starts, and at what density.

`density` sets each species' level: a number, formula or array, or a list with one per species.
Left out, it follows from the density that the species reaches alone. `fields` gives resources
and predators by name, where the term's own start will not do.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import Entry, Parameter, as_list, as_number, as_whole, is_list
from spatialri.space.events import disc
from spatialri.space.landscape import KILOMETRES_PER_DEGREE, Landscape
from spatialri.space.system import System

# MERGED
# The density that each species reaches alone, which initial states scale by.
_CANDIDATES = 2.0 ** np.arange(-80, 80.5, 0.25)
_FIELD_SWEEPS = 4


def resident_densities(system: System) -> Array:
    """Each species' highest balance of births and deaths alone, at the start.

    That is in the median habitat. A species that has none, because it only declines or never
    stops growing, gets 1.
    """
    return np.array([_resident(system, index) for index in range(len(system.species))])


def _resident(system: System, index: int) -> float:
    typical = system.typical()
    fields = range(len(system.species), len(system.compartments))

    def growth(variable: int, state: list[Array]) -> Array:
        own = system.variables[variable]
        rate = own.growth + own.supply / own.symbol
        return np.asarray(system.evaluate([rate], state, values=typical)[0])

    def balanced_field(further: int, state: list[Array]) -> Array:
        def field_growth(density: Array) -> Array:
            return growth(further, [density if i == further else s for i, s in enumerate(state)])

        return _highest_balance(field_growth, np.broadcast_shapes(*(s.shape for s in state)), 4)

    def species_growth(density: Array) -> Array:
        state = [density if i == index else np.zeros(()) for i in range(len(system.compartments))]
        for further in list(fields) * _FIELD_SWEEPS:
            state[further] = balanced_field(further, state)
        return growth(index, state)

    density = float(_highest_balance(species_growth, (), 4 if fields else 1))
    # Twelve digits drop the search's rounding, so that 1 is 1 and equal species are equal.
    return float(f"{density:.12g}") or 1.0


def _highest_balance(
    growth: Callable[[Array], Array], shape: tuple[int, ...], stride: int
) -> Array:
    """The last density at which growth turns from positive to not, or 0; for `shape` at once."""
    column = (-1,) + (1,) * len(shape)
    candidates = _CANDIDATES[::stride]
    grows = growth(candidates.reshape(column)) > 0
    turns = grows[:-1] & ~grows[1:]
    last = len(turns) - 1 - turns[::-1].argmax(axis=0)
    low, high = candidates[last], candidates[last + 1]
    fractions = (np.arange(1, 32) / 32).reshape(column)
    for _ in range(10 if stride == 1 else 5):
        passed = (growth(low + fractions * (high - low)) > 0).cumprod(axis=0).sum(axis=0)
        low, high = low + passed * (high - low) / 32, low + (passed + 1) * (high - low) / 32
    return np.where(turns.any(axis=0), high, 0.0)


__all__ = ["contact", "density", "file", "patch", "random", "uniform"]

_DENSITY = Parameter(0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Initial:
    """A level for each species, times the share of it that the kind of start puts in each cell."""

    kind: ClassVar[str]
    shared: ClassVar[bool] = False
    """Whether all species live everywhere, and so share the resident density by default."""

    density: Any = None
    fields: Mapping[str, Any] = field(default_factory=dict)

    def shares(self, system: System, generator: np.random.Generator) -> Array:
        return np.ones((len(system.species), 1, 1))

    def levels(self, system: System) -> list[Array]:
        count = len(system.species)
        given = self.density
        if given is None:
            given = list(resident_densities(system) / (count if self.shared else 1))
        elif np.shape(given if isinstance(given, np.ndarray) else 0) == (
            count,
            *system.landscape.shape,
        ):
            given = list(given)
        entries = _DENSITY.entries("density", given, (count,)).values()
        return [
            _on_cells("density", entry, system, _parameters_of(system, index))
            for index, entry in enumerate(entries)
        ]

    def counting(self, individuals: float | None) -> Initial:
        """This start, where a unit of density and area is so many individuals."""
        return self

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[list[Any]]:
        """For one replicate after another, the species' densities and perhaps the fields'."""
        levels = self.levels(system)
        while True:
            yield [a * b for a, b in zip(levels, self.shares(system, generator), strict=True)]

    def build(self, system: System, replicates: int, generator: np.random.Generator) -> Array:
        """The state (replicate, variable, row, column). Replicates draw one after another."""
        landscape, count = system.landscape, len(system.species)
        state = np.zeros((replicates, len(system.compartments), *landscape.plane))
        further = {v.name: v for v in system.variables[count:]}
        if not isinstance(self.fields, Mapping):
            raise InputError(
                f"fields must be a table of densities by name, not {quote(self.fields)}."
            )
        given = {choose("field", name, further): value for name, value in self.fields.items()}
        drawn = replicates if isinstance(self, Random) else 1
        for replicate, laid in zip(state[:drawn], self.layouts(system, generator), strict=False):
            for index, values in enumerate(laid[:count]):
                replicate[index] = np.where(landscape.mask, values, 0.0)
            for index, (name, variable) in enumerate(further.items(), count):
                start = given.get(name, laid[index] if index < len(laid) else None)
                if start is None:
                    start = system.evaluate([variable.start], replicate)[0]
                values = _on_cells(name, _DENSITY.entry(name, start), system)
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

    `position` and `width` are fractions of the length. The edge is (1 - tanh(distance / width))
    / 2, or a step if `width` is 0. With more species, give a position per contact, or one for the
    first, and the others share the rest.
    """

    kind = "contact"
    position: Any = None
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

    Each cell has its own draw, or each block with sides of length `grain`, which gives the same
    start on any grid.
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

    `centre` is in the landscape's coordinates and `radius` is a true length: by default the middle,
    and a tenth of the shorter side. `species` is a name, or a number counted from 1.
    """

    kind = "patch"
    centre: Any = None
    radius: float | None = None
    species: int | str = 1

    def shares(self, system: System, generator: np.random.Generator) -> Array:
        names = system.model.species
        is_name = isinstance(self.species, str) and not self.species.strip().isdecimal()
        if is_name or self.species in names:
            chosen = names.index(choose("species", self.species, names))
        else:
            chosen = as_whole("species", self.species, low=1, high=len(names)) - 1
        inside = self._cover(system.landscape)
        outside = (1 - inside) / max(1, len(names) - 1)
        return np.array([inside if index == chosen else outside for index in range(len(names))])

    def _cover(self, landscape: Landscape) -> Array:
        """The share of each cell inside the patch."""
        if not landscape.dimensions:
            if self.radius is not None:
                raise InputError("A patch with a radius needs space. Give a density instead.")
            landscape = Landscape.line(cells=1)
            return Patch()._cover(landscape)
        middle = [
            low + size / 2 for low, size in zip(landscape.origin, landscape.size, strict=True)
        ]
        given = middle if self.centre is None else as_list(self.centre)
        radius = min(landscape.extent) / 10 if self.radius is None else self.radius
        radius = as_number("radius", radius, positive=True)
        cover = disc(landscape, given, radius)
        if not cover[landscape.mask].any():
            raise InputError(f"The patch of radius {radius:g} at {given} covers no habitat.")
        return cover


KINDS = {kind.kind: kind for kind in (Contact, Uniform, Random, Patch)}
contact, random, patch = Contact, Random, Patch


def uniform(density: Any = None, *, fields: Mapping[str, Any] | None = None) -> Initial:
    """Every species everywhere, by default at an equal share of its resident density."""
    return Uniform(density=density, fields=fields or {})


def file(source: Any, **options: Any) -> Initial:
    """From a map, a table of occurrence points or an earlier result; or a list by species.

    The options are the keys of an [initial] table of the kind "file".
    """
    from spatialri.scenario import keys_of, with_known_keys

    return File(source, **with_known_keys("the start", options, {*keys_of(File)} - {"file"}))


def density(density: Any, *, fields: Mapping[str, Any] | None = None) -> Initial:
    """A number, a formula in x and y, or an array for each species."""
    return Uniform(density=density, fields=fields or {})


def as_initial(start: Any, model: Model, landscape: Landscape) -> Initial:
    """An initial state from one, from densities, or from labelled maps; None is a contact."""
    if start is None:
        return Contact()
    if isinstance(start, Initial):
        return start
    if isinstance(start, type) or callable(start):
        raise InputError(f"Call the initial state to make one: {start.__name__.lower()}().")
    if "scenario" in getattr(start, "attrs", ()) or _names_files(start):
        return file(start)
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
    names, count = list(model.equations.names), len(model.species)
    if set(labels) == set(names[: len(labels)]):
        maps = [maps[labels.index(name)] for name in names[: len(labels)]]
    if len(maps) != len(names):
        return density(maps)
    return density(maps[:count], fields=dict(zip(names[count:], maps[count:], strict=True)))


def _names_files(start: Any) -> bool:
    from spatialri.io.scenario.embedded_files import Finder

    return any(map(Finder().names_a_density_file, start if is_list(start) else [start]))


def _check_centres(centres: list[Any], landscape: Landscape) -> None:
    for axis, given in enumerate(centres[: landscape.dimensions]):
        wanted, slack = landscape.centres(axis), 1e-3 * landscape.steps[axis]
        if len(given) == len(wanted) and not np.allclose(given, wanted, 0, slack):
            raise InputError(
                f"The initial densities have cell centres from {given[0]:g} to {given[-1]:g} in "
                f"{'xy'[axis]}, but the landscape's run from {wanted[0]:g} to {wanted[-1]:g}."
            )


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
    _DENSITY.check(f"The initial {name}", values[system.landscape.mask])
    return values


# MERGED
# A start from maps, from occurrence points, or from a frame of an earlier result.
USES = ("map", "presence", "counts")


@dataclass(frozen=True, eq=False)
class File(Initial):
    """`file` is one source for all species, or a list with a source, number or formula for each.

    `density` multiplies what is read. `use` says what a table means: a "map", the "presence" of
    a species in the cells within `radius` of each point, or "counts" of individuals there. `time`
    and `replicate` choose the frame of a result, by default the last of the first replicate.
    """

    kind = "file"
    individuals: ClassVar[float] = 1.0
    """Per unit of density and area."""

    file: Any = None
    use: str | None = None
    radius: float | None = None
    time: float | None = None
    replicate: int | None = None

    def __post_init__(self) -> None:
        from spatialri.io.scenario.initial_table import with_content

        if self.file is None:
            raise InputError('kind = "file" needs the key file, such as file = "start.tif".')
        if self.use is not None:
            vars(self)["use"] = choose("use of a table", self.use, USES)
        vars(self)["file"] = with_content(vars(self))

    def __repr__(self) -> str:
        sources = self.file if isinstance(self.file, list) else [self.file]
        names = [each.get("file", "data") if isinstance(each, dict) else each for each in sources]
        return f"<Start from {quote(names)}>"

    def counting(self, individuals: float | None) -> Initial:
        start = copy.copy(self)
        vars(start)["individuals"] = individuals or 1.0
        return start

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[list[Any]]:
        from spatialri.io.scenario.initial_table import densities_from

        yield densities_from(self, system)
