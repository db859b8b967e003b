"""The page of a comparison."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from spatialri.analysis.comparison import Comparison, remarks_on
from spatialri.report import COMPARE, page
from spatialri.report.page import Missing, Paths, attempt, render
from spatialri.report.portrait import Portrait, portrait
from spatialri.report.side_by_side import ChartRow, ThinnedRuns, chart_rows
from spatialri.runs.outcomes import Tally
from spatialri.runs.summary import summary
from spatialri.scenario import Scenario
from spatialri.wording import short_time


# MERGED
# All that moves with the time slider.
@dataclass(frozen=True)
class Player:
    clock: list[str]
    sides: list[str]
    rows: list[ChartRow] | Missing
    portrait: Portrait | Missing
    notes: list[str]


def player(spatial: xr.Dataset | None, mixed: xr.Dataset, scenario: Scenario | Missing) -> Player:
    film = ThinnedRuns(spatial, mixed)
    sides = ["In space"] * (spatial is not None) + ["Well mixed"]
    plane = attempt(portrait, film, scenario=scenario)
    return Player(film.clock, sides, attempt(chart_rows, film), plane, film.notes)


def comparison_page(answer: Comparison, scenario: Scenario | None = None) -> bytes:
    spatial, paths = answer.spatial, Paths()
    loaded = scenario or attempt(Scenario.load, spatial)
    tables = paths.in_tables(tomllib.loads(spatial.attrs["scenario"]))
    tables["run"].pop("well_mixed", None)
    runs = {"In space": spatial, "Well mixed": answer.well_mixed}
    warnings = str(answer.well_mixed.attrs.get("warnings", "")).splitlines()
    return render(
        COMPARE,
        paths,
        title=spatial.attrs["title"],
        verdict=answer.verdict,
        differs=not answer.agree,
        cautions=_unsettled(runs) + warnings,
        notes=[*str(spatial.attrs.get("scale", "")).splitlines(), *answer.notes],
        endings={side: _ending(run) for side, run in runs.items()},
        growth=attempt(_growth, answer),
        player=attempt(player, spatial, answer.well_mixed, scenario=loaded),
        model=attempt(page.description, loaded),
        settings=page.settings(tables),
        rerun=attempt(page.comparison_rerun, tables, scenario=loaded, paths=paths),
        versions=page.versions(spatial),
    )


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
        fates = [
            "persists" if time is None else f"lost at {clock} {short_time(time)}" for time in times
        ]
    densities = [_number(mean) for mean in facts["mean_density"]]
    return {
        "outcome": tally.heading,
        "verdict": facts["verdict"],
        "headings": ["Species", "Mean density", heading],
        "rows": list(zip(facts["species"], densities, fates, strict=True)),
    }


def _growth(answer: Comparison) -> dict[str, Any]:
    means = answer.mean_growth()
    parts = (map(_number, means[name]) for name in ("uneven_density", "uneven_habitat"))
    rows = list(zip(answer.spatial["species"].to_numpy().tolist(), *parts, strict=True))
    return {"rows": rows, "remarks": remarks_on(answer.growth)}


def _number(value: float | None) -> str:
    return "undefined" if value is None or math.isnan(value) else f"{value + 0:.3g}"
