"""Lay the files of a start out on the cells: maps, tables of points and earlier results."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from spatialri.errors import InputError, about, choose, quote, warn
from spatialri.io.results.bands import pure_band, trait_band
from spatialri.io.scenario.earlier_stages import carried_over
from spatialri.io.scenario.embedded_files import CONTENT, has_file, rasters_in
from spatialri.io.scenario.start_points import PointStart, points_on_cells
from spatialri.model.census import HYBRID, Census
from spatialri.model.parameters import is_list
from spatialri.numerics import Array
from spatialri.scenario import Tables
from spatialri.space.gis.alignment import aligned, habitat_raster, share_with_data
from spatialri.space.gis.crs import degrees_and_unit
from spatialri.space.gis.raster import Raster
from spatialri.space.initial import DENSITY, Layout, Uniform, hybrid_levels, require_hybrids
from spatialri.space.landscape import Landscape
from spatialri.space.system import System
from spatialri.space.trait_means import trait_named

LIFE_CYCLE = ("stages", "uncounted", "groups")
"""The parts of an earlier result's Census that are embedded with it."""
_TRACE = 1e-9
"""Below this share of its highest density, a species is not missed in a map of its trait."""


class FileStart(PointStart, Protocol):
    """What is read of a start from files."""

    @property
    def density(self) -> Any: ...
    @property
    def stages(self) -> Mapping[str, Any]: ...
    @property
    def hybrids(self) -> Any: ...
    @property
    def traits(self) -> Mapping[str, Any]: ...
    def levels(self, system: System) -> list[Array]: ...


def layout_of(start: FileStart, system: System) -> Layout:
    species = _stages_from(start, system) if start.file is None else _species_from(start, system)
    fields = {}
    if _is_result(start.file):
        content = start.file[CONTENT]
        saved = dict(zip(content["labels"], rasters_in(content), strict=False))
        found = (name for name in system.census.fields if name in saved)
        fields = {name: _on_cells(saved[name], start.file, system.landscape) for name in found}
    return Layout(
        species, _hybrids_from(start, system), fields, _traits_from(start, system, species)
    )


def has_points(source: Any) -> bool:
    return has_file(source) and "points" in source[CONTENT]


def _is_result(source: Any) -> bool:
    return has_file(source) and "axes" in source[CONTENT]


def _alone(start: FileStart, file: Any, **keys: Any) -> FileStart:
    """The start of one part, which has a file of its own."""
    own = copy.copy(start)
    vars(own).update(file=file, stages={}, **keys)
    return own


def _by_species(key: str, given: Any, system: System) -> list[Any]:
    count = len(system.species)
    if is_list(given) and len(given) != count:
        raise InputError(
            f"{key} has {len(given)} entries, but there are {count} species. Give a file or a "
            "number for each."
        )
    return list(given) if is_list(given) else [given] * count


# Densities.


def _stages_from(start: FileStart, system: System) -> list[Array]:
    """The `levels` of a start without a `file`, whose stages may have their own."""
    if not isinstance(start.stages, Mapping):
        return start.levels(system)
    levels = dict(start.stages)
    for stage, given in start.stages.items():
        if any(map(has_file, given if is_list(given) else [given])):
            with about(f"the start of {quote(stage)}"):
                levels[stage] = _species_from(_alone(start, given), system, stage)
    return Uniform(density=start.density, stages=levels).levels(system)


def _species_from(start: FileStart, system: System, stage: str | None = None) -> list[Array]:
    sources = zip(system.species, _by_species("file", start.file, system), strict=True)
    return [_density_from(start, source, system, name, stage) for name, source in sources]


def _density_from(
    start: FileStart, source: Any, system: System, name: str, stage: str | None = None
) -> Array:
    """Of one genotype: (row, column), or (stage, row, column) if the start tells stages apart.

    With `stage`, the start is that of this stage alone.
    """
    if has_file(source) and "stage" in source and "stages" not in source[CONTENT]:
        raise InputError("stage picks one from an earlier result, and this file has no stages.")
    genotype = system.census.genotypes.index(name)
    if has_points(source):
        values = points_on_cells(start, source[CONTENT], system, name)
    elif has_file(source):
        values = _bands_on_cells(start, source, system, genotype, stage)
    else:
        values = system.landscape.on_cells("file", source)
    DENSITY.check(f"The initial density of {name}", values[..., system.landscape.mask])
    # What is read is a density already, so it is not scaled to the resident's unless asked.
    is_presence = has_points(source) and start.use != "counts"
    if start.density is None and not start.stages and not is_presence:
        return values
    factors: Sequence[Any] = start.levels(system)
    if stage is not None:
        factors = [_resident_level(system, own, stage) for own in range(len(system.species))]
    elif values.ndim == 3 and start.stages:
        factors = _factors(start.stages, system)
    shares = zip(system.census.ancestry[:, genotype], factors, strict=True)
    factor = sum(share * own for share, own in shares if share)  # Hybrids have the mean.
    if stage is not None and not factor:
        raise InputError('A resident has none, so presence gives no level. Give use = "counts".')
    return np.asarray(values * factor)


def _resident_level(system: System, species: int, stage: str) -> float:
    return float(system.residents[species, system.census.members(species, stage)].sum())


def _factors(stages: Mapping[str, Any], system: System) -> list[Array]:
    """Unlike a level, a factor for "adult" is not divided between the sexes."""
    each = {s: factor for name, factor in stages.items() for s in system.census.stages_named(name)}
    return Uniform(stages=each).levels(system)


def _bands_on_cells(
    start: FileStart, source: Tables, system: System, genotype: int, stage: str | None
) -> Array:
    """One genotype's part of a map or a result. A result's stages are kept if the model has any."""
    content, census = source[CONTENT], system.census
    rasters, is_placed = rasters_in(content), bool(stage or start.stages)
    _refuse_bands_of_stages(content, census, is_placed)
    band = _genotype_band(source, census, census.genotypes[genotype], is_list(start.file))
    name = rasters[band].name
    if "stages" not in content:
        if "axes" in content and census.stages and not is_placed:
            warn(
                f"There are no stages in {name}, so each species' density is shared among them as "
                "when it lives alone. To choose, name the file under [initial.stages]."
            )
        return _on_cells(rasters[band], source, system.landscape)
    earlier = Census((), **{key: content[key] for key in LIFE_CYCLE})
    staged = rasters[len(content["labels"]) :]
    own = staged[band :: len(staged) // len(earlier.stages)]
    densities = {
        each: _on_cells(raster, source, system.landscape)
        for each, raster in zip(earlier.stages, own, strict=True)
    }
    wanted = source.get("stage", stage)
    if wanted is None and census.stages:
        return carried_over(densities, earlier, name, system, genotype)
    if wanted is None:
        warn(
            f"This model has no stages, so a species starts at the sum of those in {name}. To "
            f'choose, give file = {{file = "...", stage = {quote(list(earlier.counted))}}}.'
        )
    with about(name):
        chosen = earlier.counted if wanted is None else earlier.stages_named(wanted)
    return np.asarray(sum(densities[each] for each in chosen))


def _refuse_bands_of_stages(content: Tables, census: Census, is_placed: bool) -> None:
    """They would be handed to the species in order, or be taken for whole species."""
    known = {name.casefold() for name in (*census.stages, *census.groups)}
    labels = [str(label) for label in content["labels"] if label not in census.species]
    named = {label.casefold().rpartition(".")[2] for label in labels}
    if len(named & known) > is_placed and "axes" not in content:
        raise InputError(
            f"{content.get('file', 'The start')} holds {quote(labels)}, which are stages. Give "
            f'each under [initial.stages], as in {census.counted[-1]} = {{file = "...", band = 2}}.'
        )


def _genotype_band(source: Tables, census: Census, name: str, listed: bool) -> int:
    """A frame with hybrids has a band of ancestry for each species, and one of pure individuals."""
    content, labels = source[CONTENT], list(source[CONTENT]["labels"])
    if name not in census.species:
        if (band := _hybrid_band(content)) is None and (labels[1:] or _is_result(source)):
            raise InputError(
                f"{_name_of(source)} holds {quote(labels)}, and no hybrids. In a map, choose their "
                'band, as in {file = "maps.tif", band = 2}.'
            )
        return band or 0
    band = _own_band(content, census.species, name, listed)
    if census.hybrids and band == _hybrid_band(content):
        raise InputError(f"{_name_of(source)} holds {quote(labels)}, and nothing for {name!r}.")
    if pure_band(labels[band]) not in labels:
        return band
    if census.hybrids:
        return labels.index(pure_band(labels[band]))
    warn(f"This model has no hybrids, so those of {_name_of(source)} count half to each species.")
    return band


def _own_band(content: Tables, names: Sequence[str], name: str, listed: bool) -> int:
    """Bands go to species by name if they can, and else in order."""
    count: int = content.get("species", len(content["labels"]))
    labels = content["labels"][:count]
    matches: dict[str, int] = {}
    for each in names:
        with contextlib.suppress(InputError):
            matches[each] = labels.index(choose("band", each, labels))
    if name in matches and (listed or len(matches) == len(names)):
        return matches[name]
    in_order = all(at == names.index(each) for each, at in matches.items())
    if count == len(names) and in_order:
        return names.index(name)
    if count == 1 and (listed or not (matches or "axes" in content)):
        return 0
    raise InputError(
        f"{content.get('file', 'The start')} holds {quote(labels)}, but the species are "
        f"{quote(list(names))}. Give file as a list with one entry for each species, such as "
        '[{file = "maps.tif", band = 2}, 0], or give the species the same names.'
    )


def _on_cells(raster: Raster, table: Tables, landscape: Landscape) -> Array:
    """A mean over each new cell keeps the number of individuals."""
    axes = table[CONTENT].get("axes")
    if axes == 0 or not landscape.dimensions:
        areas = np.cos(np.radians(raster.y * raster.geographic))[:, None]
        weights = np.where(np.isfinite(raster.values), areas, np.nan)
        return np.full(landscape.plane, np.nansum(raster.values * weights) / np.nansum(weights))
    if axes not in (None, landscape.dimensions):
        raise InputError(f"{raster.name} is {axes}-D, and this run is {landscape.dimensions}-D.")
    how, fill = table.get("resample", "mean"), table.get("fill")
    if axes:  # Nobody was outside the earlier habitat, but beyond its edges nothing is known.
        raster = raster.with_values(np.nan_to_num(raster.values))
    elif fill is None:
        fill = np.nan
    values = aligned(raster, landscape, how, fill).reshape(landscape.plane)
    if table.get("fill") in (0, "0") and how == "mean":  # Also in the part of a cell without data.
        values = values * share_with_data(raster, landscape)
    if axes and raster.system and landscape.dimensions == 2:
        _warn_of_units(raster, habitat_raster(landscape))
    if gaps := int(np.isnan(values[landscape.mask]).sum()):
        warn(
            f"{raster.name} has no data for {gaps:,} of the {landscape.mask.sum():,} cells of "
            "habitat, so they start empty. Give fill = 0 to confirm it."
        )
    return np.nan_to_num(values)


def _warn_of_units(earlier: Raster, grid: Raster) -> None:
    def unit(raster: Raster) -> str | None:
        if raster.geographic:
            return "kilometre"
        return degrees_and_unit(raster.crs, raster.name)[1] if raster.crs else None

    if unit(grid) and unit(earlier) != unit(grid):
        warn(
            f"Densities were per square {unit(earlier)} in {earlier.name}, and are per square "
            f"{unit(grid)} here. Their values were kept: to convert them, give density as a factor."
        )


# Hybrids.


def _hybrids_from(start: FileStart, system: System) -> Array | None:
    """Those that the start names, or else those in its `file`."""
    given, census = start.hybrids, system.census

    def read(source: Any, stage: str | None = None) -> Array:
        require_hybrids(census)
        with about("the start of the hybrids"):
            return _density_from(
                _alone(start, [source], density=None), source, system, HYBRID, stage
            )

    if has_file(given):
        return read(given)
    if isinstance(given, Mapping):
        given = {stage: read(own, stage) if has_file(own) else own for stage, own in given.items()}
    if given is not None or not census.hybrids:
        return hybrid_levels(given, system)
    if _holds_hybrids(start.file):
        return _density_from(start, start.file, system, HYBRID)
    levels = [start.file, *start.stages.values()]
    for source in (each for own in levels for each in (own if is_list(own) else [own])):
        if _holds_hybrids(source):
            warn(
                f"The hybrids of {_name_of(source)} were left out, as it starts only one species "
                "or stage. Name it under hybrids too, or give hybrids = 0 to confirm it."
            )
        elif _is_result(source):
            warn(
                f"There are no hybrids in {_name_of(source)}, so all start pure. Give hybrids = 0 "
                "to confirm it."
            )
    return None


def _holds_hybrids(source: Any) -> bool:
    return has_file(source) and _hybrid_band(source[CONTENT]) is not None


def _hybrid_band(content: Tables) -> int | None:
    labels = [str(label).strip().casefold() for label in content["labels"]]
    return labels.index(HYBRID) if HYBRID in labels else None


def _name_of(source: Tables) -> str:
    content = source[CONTENT]
    return str(content.get("points") or content.get("file") or content["names"][0])


# Traits.


def _traits_from(start: FileStart, system: System, densities: Sequence[Array]) -> Any:
    """The means that the start names, or else those in each species' `file`."""
    if not isinstance(start.traits, Mapping):
        return start.traits
    with about("the start"):
        means = {trait_named(system, name): given for name, given in start.traits.items()}
    for trait, given in means.items():
        if any(map(has_file, given if is_list(given) else [given])):
            sources = zip(system.species, _by_species(trait, given, system), strict=True)
            means[trait] = [
                _named_means(own, system, trait, name, is_list(given)) if has_file(own) else own
                for name, own in sources
            ]
            _warn_of_gaps(means[trait], densities, system, trait)
    unknown = np.full(system.landscape.plane, np.nan)
    saved = {trait: [unknown] * len(densities) for trait in system.census.traits}
    for species, source in enumerate(_by_species("file", start.file, system)):
        if not has_file(source) or has_points(source):
            continue
        content, name = source[CONTENT], system.species[species]
        band = _own_band(content, system.species, name, is_list(start.file))
        held = _trait_bands(content, band)
        for trait in (each for each in saved if each in held and each not in means):
            saved[trait][species] = _weighted_means(source, band, held[trait], system.landscape)
        if _is_result(source):
            _warn_of_other_traits(_name_of(source), held, saved, means)
    return saved | means


def _trait_bands(content: Tables, band: int) -> dict[str, int]:
    """By trait, for the species whose density is that band."""
    labels = [str(label) for label in content["labels"]]
    ending, further = trait_band("", labels[band]), [*enumerate(labels)][content.get("species") :]
    return {own.removesuffix(ending): at for at, own in further if own.endswith(ending)}


def _named_means(source: Tables, system: System, trait: str, species: str, listed: bool) -> Array:
    """From a file that is named for the trait: a map of its means, or a frame that holds them."""
    content, landscape = source[CONTENT], system.landscape
    with about(f"the start of {trait}"):
        band = _own_band(content, system.species, species, listed)
        if trait in (held := _trait_bands(content, band)):
            return _weighted_means(source, band, held[trait], landscape)
        if _is_result(source) or held:
            raise InputError(f"There is no trait {trait} in {_name_of(source)}.")
        how, fill = source.get("resample", "mean"), source.get("fill", np.nan)
        return aligned(rasters_in(content)[band], landscape, how, fill).reshape(landscape.plane)


def _weighted_means(source: Tables, density: int, trait: int, landscape: Landscape) -> Array:
    """Over the individuals that come into each cell, from those two bands. NaN without any."""
    rasters, table = rasters_in(source[CONTENT]), source | {"fill": 0}
    means = rasters[trait].values
    is_known = np.isfinite(means) & (rasters[density].values > 0)
    if not is_known.any():
        return np.full(landscape.plane, np.nan)
    low, high = means[is_known].min(), means[is_known].max()
    weights = np.where(is_known, rasters[density].values, 0.0)
    whole, carried = (
        _on_cells(rasters[density].with_values(values), table, landscape)
        for values in (weights, weights * np.where(is_known, means - low, 0.0))
    )
    return np.asarray(np.clip(low + carried / np.where(whole > 0, whole, np.nan), low, high))


def _warn_of_gaps(means: list[Any], densities: Sequence[Array], system: System, trait: str) -> None:
    for name, own, density in zip(system.species, means, densities, strict=True):
        lived_in = system.landscape.mask & (density > _TRACE * np.nanmax(density))
        if isinstance(own, np.ndarray) and (gaps := int((np.isnan(own) & lived_in).sum())):
            warn(
                f"The map of {trait} has no data for {gaps:,} of the cells with {name!r}, so the "
                "trait has its start there. Give fill to choose."
            )


def _warn_of_other_traits(
    source: str, held: Collection[str], wanted: Collection[str], given: Collection[str]
) -> None:
    if lost := [trait for trait in held if trait not in wanted]:
        warn(f"The traits {quote(lost)} of {source} were left out: this model does not have them.")
    if new := [trait for trait in wanted if trait not in held and trait not in given]:
        warn(
            f"The traits {quote(new)} are not in {source}, so each has its start. To confirm it or "
            "to choose, give them under [initial.traits]."
        )
