"""The layout of a result: its coordinates, variables and attributes, the verdict among them."""

from __future__ import annotations

import contextlib
import json
import math
import platform
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from spatialri._version import __version__
from spatialri.engine.resolution import is_mapped
from spatialri.engine.simulation import Simulation
from spatialri.errors import InputError
from spatialri.io.results.frames import Series
from spatialri.io.scenario.writing import serialised
from spatialri.io.storage import FORMAT_VERSION
from spatialri.model.model import Model
from spatialri.numerics import Array
from spatialri.runs.diagnostics import scale_of
from spatialri.runs.judgement import Judgement, measures_of
from spatialri.runs.measures import OF_HYBRIDS, OVERALL, PER_SPECIES, trait_measures
from spatialri.runs.outcomes import Outcome, Tally
from spatialri.scenario import Scenario
from spatialri.space.gis.alignment import placement_of
from spatialri.space.gis.crs import degrees_and_unit
from spatialri.space.landscape import WELL_MIXED, Landscape
from spatialri.space.mixing_remarks import mixing_remarks
from spatialri.space.system import System
from spatialri.space.trait_means import trait_means
from spatialri.wording import listed

_PACKAGES = ("numpy", "scipy", "sympy", "numba", "xarray", "py-pde")
_PACKED = {"zlib": True, "complevel": 1, "shuffle": False}
_OTHER_NAMES = (
    "time", "species", "stage", "genotype", "replicate", "x", "y", "crs", "cell_area",
    "extinction_time", "extinction_thresholds", "outcome", "winner", "settled", "verdict",
    "stage_density", "stage_total", "genotype_density", "genotype_total", "lost_by",
)  # fmt: skip
"""By which some results hold something other than a trait."""


def fixed_part(scenario: Scenario) -> xr.Dataset:
    model, space = scenario.model, _saved_space(scenario)
    coords = model.census.coordinates
    if scenario.run.replicates > 1:
        coords["replicate"] = np.arange(scenario.run.replicates)
    for axis, name in enumerate("xy"[: space.dimensions]):
        place = placement_of(space)
        low, step = place.origin[axis], place.spacing[axis]
        high = place.top if axis and not math.isnan(place.top) else low + space.size[axis]
        attrs = {"cell_size": step, "edges": [low, high], "periodic": int(space.periodic[axis])}
        coords[name] = (name, space.centres(axis), attrs | axis_attributes(space, axis))
    text, arrays = serialised(scenario)
    inputs = {
        name: ([f"{name}_{n}" for n in range(array.ndim)], array, {"role": "input"}, dict(_PACKED))
        for name, array in arrays.items()
    }
    return xr.Dataset(
        inputs | _georeference(space),
        coords,
        {
            "format_version": FORMAT_VERSION,
            "title": model.name or listed(model.species),
            "time_kind": model.time,
            "scenario": text,
            "seed": scenario.run.seed,
            "versions": _versions(),
        },
    )


def at_start(scenario: Scenario, system: System, state: Array) -> dict[str, float | str]:
    """The attributes that depend on the starting state."""
    threshold, share = scenario.run.loss_rule(scenario.noise.demographic)
    highest = float(system.census.densities(system.highest_densities(state[0])).max())
    # For programs that read a single threshold: the user's, or else one scaled to the start.
    attrs = {"extinction_threshold": max(threshold, share * min(1.0, highest))}
    if scenario.run.well_mixed:
        return attrs | {"notes": "\n".join(mixing_remarks(system, state[0]))}
    return attrs | ({"scale": scale_of(system, state[0])} if is_mapped(scenario.space) else {})


@cache
def _versions() -> str:
    """Looking them up takes longer than a small run."""
    versions = {"spatialri": __version__, "python": platform.python_version()}
    return json.dumps(versions | {package: metadata.version(package) for package in _PACKAGES})


def axis_attributes(space: Landscape, axis: int) -> dict[str, Any]:
    """By the CF conventions, which GIS programs read."""
    if space.geographic:
        name, units = (("longitude", "degrees_east"), ("latitude", "degrees_north"))[axis]
        return {"axis": "XY"[axis], "standard_name": name, "long_name": name, "units": units}
    if space.crs:
        attrs = {"axis": "XY"[axis], "standard_name": f"projection_{'xy'[axis]}_coordinate"}
        with contextlib.suppress(InputError):
            if unit := degrees_and_unit(space.crs, "the landscape")[1]:
                attrs["units"] = {"metre": "m", "kilometre": "km"}.get(unit, unit)
        return attrs
    return {"axis": "XY"[axis]}


def _georeference(space: Landscape) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    # GDAL looks for the second of these names.
    crs = {"crs_wkt": space.crs, "spatial_ref": space.crs} if space.crs else {}
    if space.geographic:
        crs["grid_mapping_name"] = "latitude_longitude"
        attrs = {"standard_name": "cell_area", "units": "km2"}
        variables["cell_area"] = ("y", space.areas[:, 0], attrs)
    if crs:
        variables["crs"] = ((), np.int32(0), crs)
    return variables


def series_of(scenario: Scenario) -> dict[str, Series]:
    space, lead = _saved_space(scenario), (*_replicate_dim(scenario.run.replicates), "time")
    cells = ("y", "x")[2 - space.dimensions :]
    mapped = {"grid_mapping": "crs"} if space.crs or space.geographic else {}
    series = {"density": Series((*lead, "species", *cells), {"long_name": "density", **mapped})}
    census, overall = scenario.model.census, dict(OVERALL)
    density, total = series["density"].attrs, {"long_name": PER_SPECIES["total"]}
    if census.stages:
        series["stage_density"] = Series((*lead, "species", "stage", *cells), density)
        series["stage_total"] = Series((*lead, "species", "stage"), total)
    if census.hybrids:
        series["genotype_density"] = Series((*lead, "genotype", *cells), density)
        if census.stages:
            series["genotype_stage_density"] = Series((*lead, "genotype", "stage", *cells), density)
        series["genotype_total"] = Series((*lead, "genotype"), total)
        overall |= OF_HYBRIDS
    for field in scenario.model.equations.fields:
        series[field.name] = Series(
            (*lead, *cells), {"long_name": field.name.replace("_", " "), "role": "field", **mapped}
        )
    series |= {
        name: Series((*lead, "species"), {"long_name": text}) for name, text in PER_SPECIES.items()
    }
    series |= {name: Series(lead, {"long_name": text}) for name, text in overall.items()}
    for trait in census.traits:
        attrs = {"long_name": f"mean {trait}", "role": "trait", **mapped}
        own = {trait: Series((*lead, "species", *cells), attrs)}
        for name, text in trait_measures(trait).items():
            own[name] = Series((*lead, "species"), {"long_name": text})
        if len(census.species) == 2:
            text = f"the species' distance in {trait} in sympatry less that in allopatry"
            own[f"{trait}_divergence"] = Series(lead, {"long_name": text})
        for name in own.keys() & {*series, *_OTHER_NAMES}:
            raise InputError(
                f"The trait {trait} would be saved as {name!r}, but a result has another use for "
                "that name. Rename the trait."
            )
        series |= own
    return series


def frame_bytes(scenario: Scenario) -> float:
    """The size of a result's densities, known before anything is allocated."""
    frames = len(scenario.run.frame_times(scenario.model.time)) * scenario.run.replicates
    census = scenario.model.census
    sums = len(census.species) * census.is_structured
    if census.hybrids and census.stages:
        sums += len(census.genotypes) + len(census.species) * len(census.stages)
    return 8.0 * frames * (len(census.names) + sums) * math.prod(_saved_space(scenario).cells)


def frame_of(run: Simulation) -> dict[str, Array | float]:
    system, state = run.system, run.batch.state
    if system.landscape.has_barriers:
        state = np.where(system.landscape.mask, state, np.nan)
    census = system.census
    parts = {name: state[:, index] for index, name in enumerate(census.fields, census.organisms)}
    if census.stages:
        parts["stage_density"] = census.by_stage(state, axis=1)
        parts["stage_total"] = system.landscape.total(census.by_stage(run.batch.state, axis=1))
    if census.hybrids:
        parts["genotype_density"] = census.genotype_densities(state, axis=1)
        parts["genotype_stage_density"] = census.by_genotype(state, axis=1)
    parts |= {trait: trait_means(system, state, trait, axis=1) for trait in census.traits}
    return {
        "time": run.time,
        "density": census.densities(state, axis=1),
        **parts,
        **measures_of(run),
    }


def ending_of(model: Model, judged: Judgement) -> xr.Dataset:
    """The attributes describe the commonest outcome, and with replicates variables give each."""
    each, unstable = judged.outcomes.each(model.species), judged.unstable.argmax()
    nudged = None if judged.nudged is None else judged.nudged.each(model.species)[unstable]
    tally, remark = Tally(each), _remark(judged, each[unstable], nudged, model.time)
    details = [*judged.genetics, *judged.without_breeders, judged.doubt, remark, *judged.stranded]
    attrs: dict[str, float | str] = {
        "complete": 1,
        "outcome": tally.typical.kind,
        "winner": tally.typical.winner or "",
        "settled": int(judged.settled.all()),
        "verdict": " ".join(filter(None, [tally.verdict, *details])),
    }
    if judged.cycle_period:
        attrs["cycle_period"] = judged.cycle_period
    if nudged is not None:
        attrs |= {"nudged_outcome": nudged.kind, "nudged_winner": nudged.winner or ""}
    if judged.stranded:
        attrs["stranded"] = " ".join(judged.stranded)
    lead = _replicate_dim(len(each))
    per_species = {
        "extinction_time": (judged.extinction_time, "when the species was lost; NaN if it was not"),
        "extinction_thresholds": (judged.thresholds, "the density below which it counts as lost"),
    }
    if judged.lost_by is not None:
        per_species["lost_by"] = (judged.lost_by, "how the species was lost; empty if it was not")
    variables: dict[str, Any] = {
        name: ((*lead, "species"), values if lead else values[0], {"long_name": words})
        for name, (values, words) in per_species.items()
    }
    if lead:
        variables["outcome"] = (lead, np.array([end.kind for end in each], dtype=object))
        variables["winner"] = (lead, np.array([end.winner or "" for end in each], dtype=object))
        variables["settled"] = (lead, judged.settled)
    return xr.Dataset(variables, attrs=attrs)


def _remark(judged: Judgement, before: Outcome, nudged: Outcome | None, time_kind: str) -> str:
    """On whether the outcome will last. `before` and `nudged` are of an unstable replicate."""
    if judged.unstable.any():
        place = "rests on an unstable equilibrium"
        if judged.cycle_period:
            place = "follows an unstable cycle"
        sequel = f"after a nudge {nudged or 'the run blows up'}"
        if nudged == before:
            sequel = "a small disturbance grows"
        return f"This is not settled: it {place}, and {sequel}."
    if not judged.settled.all():
        reason = "noise keeps densities moving" if judged.noisy else "densities were still changing"
        if judged.only_traits_change and not judged.noisy:
            reason = "a trait was still evolving"
        return f"This is not settled: {reason}."
    remarks = []
    if judged.cycle_period:
        period = f"{judged.cycle_period:.6g}" + " generations" * (time_kind == "generations")
        remarks.append(f"Densities follow a cycle that repeats with a period of {period}.")
    if judged.untested.any():
        remarks.append("The run was too short to test whether a small disturbance would grow.")
    return " ".join(remarks)


def _saved_space(scenario: Scenario) -> Landscape:
    return WELL_MIXED if scenario.run.well_mixed else scenario.space


def _replicate_dim(count: int) -> tuple[str, ...]:
    return ("replicate",) if count > 1 else ()
