"""The report of a comparison, and the player with which it and a sweep's report show two runs."""

from __future__ import annotations

import json
import math
import tomllib
from collections.abc import Mapping
from typing import Any

import xarray as xr

from spatialri.analysis.comparison import Comparison
from spatialri.analysis.growth_split import remarks_on
from spatialri.io.results.stage_selection import last_stage_means, stage_title
from spatialri.model.census import Census
from spatialri.plotting.analyses.comparison import growth_parts, sides_of
from spatialri.plotting.runs.genetics_table import of_both_species, of_each_species
from spatialri.report.page import (
    OUT,
    Missing,
    Paths,
    Rerun,
    attempt,
    code_needed,
    command,
    description,
    files_needed,
    scenario_text,
    settings,
)
from spatialri.report.portrait import portrait
from spatialri.report.side_by_side import ThinnedRuns, chart_rows, stage_rows, stage_series
from spatialri.runs.outcomes import Tally
from spatialri.runs.summary import summary
from spatialri.scenario import Scenario
from spatialri.wording import short_time


def comparison_parts(answer: Comparison, scenario: Scenario | None = None) -> dict[str, Any]:
    """The values for templates/compare.html."""
    spatial, paths = answer.spatial, Paths()
    loaded = scenario or attempt(Scenario.load, spatial)
    tables = paths.in_tables(tomllib.loads(spatial.attrs["scenario"]))
    tables["run"].pop("well_mixed", None)
    runs = sides_of(answer)
    warnings = str(answer.well_mixed.attrs.get("warnings", "")).splitlines()
    return {
        "paths": paths,
        "title": spatial.attrs["title"],
        "verdict": answer.verdict,
        "differs": not answer.agree,
        "cautions": _unsettled(runs) + warnings,
        "notes": [*str(spatial.attrs.get("scale", "")).splitlines(), *answer.remarks],
        "endings": {side: _ending(run) for side, run in runs.items()},
        "growth": attempt(_growth, answer),
        "player": attempt(player, attempt(ThinnedRuns, *runs.values()), scenario=loaded),
        "model": attempt(description, loaded),
        "settings": settings(tables),
        "rerun": attempt(_rerun, tables, scenario=loaded, paths=paths),
        "versions": json.loads(spatial.attrs["versions"]),
    }


def player(runs: ThinnedRuns, scenario: Scenario | Missing) -> dict[str, Any]:
    """The values for templates/player.html: all that moves with the time slider."""
    return {
        "clock": runs.clock,
        "sides": ["In space"] * bool(runs.dimensions) + ["Well mixed"],
        "portrait": attempt(portrait, runs, scenario=scenario),
        "rows": attempt(chart_rows, runs),
        "stage_series": attempt(stage_series, runs) if runs.stages else None,
        "stage_rows": attempt(stage_rows, runs),
        "notes": runs.notes,
    }


def _unsettled(runs: Mapping[str, xr.Dataset]) -> list[str]:
    moving = [side.lower() for side, run in runs.items() if not run.attrs["settled"]]
    caution = f"Not settled ({' and '.join(moving)}): the outcome is that at the end of the run"
    return [f"{caution}, and may not be the final one."] * bool(moving)


def _ending(run: xr.Dataset) -> dict[str, Any]:
    facts, tally = summary(run), Tally.of(run)
    clock = "generation" if run.attrs["time_kind"] == "generations" else "t ="
    if "extinction" in facts:
        heading, risks = "Chance of loss (95% interval)", map(tally.risk, facts["species"])
        fates = [f"{risk.share} ({risk.limits})" for risk in risks]
    else:
        heading, times = "Fate", facts["extinction_time"]
        fates = ["persists" if t is None else f"lost at {clock} {short_time(t)}" for t in times]
    densities = [_number(mean) for mean in facts["mean_density"]]
    return {
        "outcome": tally.heading,
        "verdict": facts["verdict"],
        "headings": [
            "Species",
            "Mean density" + " of ancestry" * ("genotype" in run.dims),
            heading,
        ],
        "rows": list(zip(facts["species"], densities, fates, strict=True)),
        "stages": _stage_table(run),
        "genetics": [[name, *values] for name, values in of_each_species(run).items()],
        "species": facts["species"],
        "shared": list(of_both_species(run).items()),
    }


def _stage_table(run: xr.Dataset) -> list[list[str]]:
    """Headings, and then the mean densities of each stage. Empty without stages."""
    census, means = Census.stored_in(run), last_stage_means(run).values()
    rows = [
        [stage_title(census, name), *(_number(own[name]) for own in means)]
        for name in census.stages
    ]
    return [["Mean density by stage", *census.species], *rows] if rows else []


def _growth(answer: Comparison) -> dict[str, Any]:
    means, headings = answer.mean_growth(), growth_parts(answer)
    parts = (map(_number, means[name]) for name in headings)
    rows = list(zip(answer.spatial["species"].to_numpy().tolist(), *parts, strict=True))
    return {
        "headings": ["Species", *headings.values()],
        "rows": rows,
        "remarks": remarks_on(answer.growth),
    }


def _number(value: float | None) -> str:
    return "undefined" if value is None or math.isnan(value) else f"{value + 0:.3g}"


def _rerun(tables: Mapping[str, Any], scenario: Scenario | Missing, paths: Paths) -> Rerun:
    """`tables` are as `paths` gave them."""
    text, own = scenario_text(tables), code_needed(scenario)
    source = "scenario.toml" if text else "result.nc"
    needs = files_needed(text, paths, "result.nc") + own
    if text and paths.names:
        needs.append("Or give this run's own result.nc as the scenario, as it holds their content.")
    if own:
        code = f'import spatialri as sr\n\nsr.compare(sr.Scenario.load("{source}"), out="{OUT}")'
    else:
        code = command("compare", source)
    return Rerun(source, text, code, bool(own), needs)
