"""The report of a sweep, a search or an ensemble.

A sweep keeps no frames, so the point that tells most is run again for the time slider.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from spatialri.errors import InputError
from spatialri.io.scenario.embedded_files import only_files
from spatialri.io.scenario.reading import parse_changes
from spatialri.io.scenario.writing import serialised
from spatialri.model.census import Census
from spatialri.model.parameters import is_list
from spatialri.plotting.analyses import sweeps
from spatialri.plotting.analyses.sweep_cells import scale_of
from spatialri.plotting.core import output
from spatialri.report.comparison import player
from spatialri.report.page import (
    OUT,
    Missing,
    Paths,
    Rerun,
    attempt,
    code_needed,
    command,
    data_address,
    description,
    files_needed,
    scenario_text,
    settings,
)
from spatialri.report.side_by_side import ThinnedRuns
from spatialri.runs.dataset import frame_bytes
from spatialri.runs.outcomes import Tally, percent
from spatialri.runs.simulate import simulate
from spatialri.scenario import Scenario
from spatialri.sweeps import results, storage
from spatialri.sweeps.design import derived, read_axis
from spatialri.sweeps.job import LOST_BY, SIDES, sides_of
from spatialri.sweeps.results import Thresholds, differing, sides_in, undecided, varied_keys
from spatialri.sweeps.storage import Request, list_text, value_text
from spatialri.sweeps.table import PointOutcomes

_FEWEST_FRAMES, _MOST_FRAMES, _FRAME_BYTES = 41, 101, 400e6
_MOST_LINES, _MOST_WARNINGS = 60, 5
_PICTURE_BYTES = 700_000
_CAPTIONS = {
    storage.DIAGRAM: "Phase diagram: how the runs end at each point of the sweep.",
    storage.RISK: "The chance of losing a species at each point of the sweep.",
    storage.MEASURES: "The further measures at each point of the sweep.",
}


def sweep_parts(
    answer: xr.Dataset | Thresholds,
    scenario_of: Callable[[int], Scenario] | None = None,
    middle: Scenario | None = None,
    drawn: Mapping[str, bytes] | None = None,
    seconds: float = math.inf,
) -> dict[str, Any]:
    """The values for templates/sweep.html.

    A running sweep knows each point's scenario by number, and has `drawn` its pictures. `seconds`
    is how long one point may take to run again.
    """
    sweep = answer.points if isinstance(answer, Thresholds) else answer
    keys, paths = varied_keys(sweep), Paths()
    sweep = sweep if sweep["settled"].ndim else sweep.expand_dims("selected")
    loaded = middle or attempt(Scenario.load, sweep)
    tables = paths.in_tables(tomllib.loads(sweep.attrs["scenario"]))
    again = attempt(_rerun, Request.of(sweep), tables, scenario=loaded, paths=paths)
    shown = _with_portable_labels(sweep, keys, paths)
    point = attempt(telling_point, sweep)
    if scenario_of is None:
        scenario = attempt(_scenario_at, point, sweep, loaded)
    else:
        scenario = attempt(lambda point: scenario_of(point.number), point)
    shortened = attempt(_for_showing, scenario, point)
    runs = attempt(_run_again, shortened, seconds)
    remarks = attempt(_remarks, point, scenario, shortened, runs)
    cautions = results.cautions(sweep)
    words = str(answer) if isinstance(answer, Thresholds) else results.describe(sweep)
    verdict = _verdict(answer, sweep)
    said = "\n".join([verdict, *cautions]).splitlines()
    findings = [line for line in words.splitlines() if line not in said]
    notes = sweep.attrs["notes"].splitlines()
    return {
        "paths": paths,
        "title": sweep.attrs["title"],
        "verdict": verdict,
        "differs": "agree" in sweep and differing(sweep).any(),
        "findings": findings[:_MOST_LINES],
        "further_findings": max(0, len(findings) - _MOST_LINES),
        "cautions": [line for line in cautions if line not in notes] + _warnings(sweep),
        "notes": notes,
        "varied": keys,
        "pictures": attempt(_pictures, shown, drawn if shown is sweep else None),
        "point": attempt(_facts, point),
        "player": attempt(lambda runs: player(ThinnedRuns(*runs), shortened), runs),
        "point_rerun": attempt(_point_rerun, shortened),
        "remarks": [] if isinstance(remarks, Missing) else remarks,
        "model": attempt(description, loaded, keys),
        "settings": settings(tables),
        "rerun": again,
        "versions": json.loads(sweep.attrs["versions"]),
    }


def _verdict(answer: xr.Dataset | Thresholds, sweep: xr.Dataset) -> str:
    count = int((sweep["error"] == "").sum())
    if not count:
        return "Every point failed."
    points = f"{count:,} point{'s' * (count > 1)}" + " that ran" * (count < sweep["error"].size)
    if isinstance(answer, Thresholds):
        tally = [sum(c.side == side for c in answer.changes) for side in sides_in(sweep)]
        times = ({0: "nowhere", 1: "once", 2: "twice"}.get(n, f"{n} times") for n in tally)
        where = (f"{n} {SIDES[s].lower()}" for n, s in zip(times, sides_in(sweep), strict=True))
        return f"Along {answer.key}, the outcome changes {' and '.join(where)}."
    if verdict := results.ensemble_verdict(sweep):
        return verdict
    replicates = int(sweep.attrs["replicates"])
    when = "" if sweep["settled"].sum() == count else f", by {results.moment(sweep)}"
    if "agree" not in sweep:
        kept, most = sweep["well_mixed_present"].all("species"), ""
        if replicates > 1:
            kept, most = sweep["well_mixed_risk"] < 0.5, f" in most of {replicates:,} replicates"
        return (
            f"Well mixed, all species persist{most} at {int(kept.sum()):,} of the {points}{when}."
        )
    changed = int(differing(sweep).sum())
    some = f"{changed:,}" if changed else "none"
    beyond = f" by more than chance could in {replicates:,} replicates" * (replicates > 1)
    return f"Space changes the outcome{beyond} at {some} of the {points}{when}."


def _warnings(sweep: xr.Dataset) -> list[str]:
    """One of each kind. They differ from point to point in their numbers."""
    notes = filter(None, dict.fromkeys(sweep["note"].to_numpy().ravel().tolist()))
    kinds = {"".join(filter(str.isalpha, note))[:60]: note for note in notes}
    return [f"At some points: {note}" for note in kinds.values()][:_MOST_WARNINGS]


def figures_of(sweep: xr.Dataset) -> dict[str, Callable[[xr.Dataset], Figure]]:
    """The figures that this sweep has, by the names of their files."""
    if not any(key in sweep.coords and sweep[key].ndim for key in varied_keys(sweep)):
        return {}
    found = {storage.DIAGRAM: sweeps.phase_sheet}
    if sweep.attrs["replicates"] > 1:
        found[storage.RISK] = sweeps.risk_sheet
    if sweeps.further_measures(sweep):
        found[storage.MEASURES] = sweeps.measure_sheet
    return dict(found)


def as_png(draw: Callable[[xr.Dataset], Figure], sweep: xr.Dataset) -> bytes:
    return output.as_png(draw(sweep))


def _pictures(
    sweep: xr.Dataset, drawn: Mapping[str, bytes | Missing] | None
) -> list[tuple[str, str | Missing]]:
    """Each one's caption, and its address or why it is missing."""
    if drawn is None:
        drawn = {name: attempt(as_png, draw, sweep) for name, draw in figures_of(sweep).items()}
    found, room = [], _PICTURE_BYTES
    for name, picture in drawn.items():
        if isinstance(picture, bytes) and len(picture) > room:
            picture = Missing(f"It is too large for this page. It is {name} in the sweep's folder.")
        elif isinstance(picture, bytes):
            room -= len(picture)
        found.append((_CAPTIONS[name], attempt(data_address, picture, "image/png")))
    return found


def _with_portable_labels(sweep: xr.Dataset, keys: list[str], paths: Paths) -> xr.Dataset:
    """Or the diagram would spell out the folders of the maps that were varied."""
    portable = np.vectorize(lambda label: paths.in_words(paths.in_value(label)), [object])
    for key in keys:
        if key in sweep.coords and sweep[key].dtype.kind in "OU":
            labels = sweep[key].to_numpy()
            short = portable(labels)
            if (short != labels).any():
                sweep = sweep.assign_coords({key: (sweep[key].dims, short, sweep[key].attrs)})
    return sweep


@dataclass(frozen=True)
class ShownPoint:
    number: int
    """Its place among the sweep's points, with the last dimension running fastest."""
    facts: xr.Dataset
    values: dict[str, Any]
    differs: bool


def telling_point(sweep: xr.Dataset) -> ShownPoint:
    """The most central of those where the two surely differ, or failing that, of the next best."""
    like = sweep["settled"]
    ran, settled = (sweep["error"] == "").to_numpy(), like.to_numpy()
    if not ran.any():
        raise InputError("Every point failed.")
    sure = ~np.any([undecided(sweep, side) for side in sides_in(sweep)], axis=0)
    differs = differing(sweep) if "agree" in sweep else np.zeros_like(ran)
    unwarned = (sweep["note"] == "").to_numpy()
    merit = ran * (1 + 8 * differs + 4 * unwarned + 2 * sure + settled)
    best = np.flatnonzero(merit == merit.max())
    keys = [key for key in varied_keys(sweep) if key in sweep.coords]
    distance = np.zeros(len(best))
    for key in keys:
        places = _places(sweep[key]).broadcast_like(like).transpose(*like.dims).values.flat[best]
        distance += (places - places.mean()) ** 2
    number = int(best[distance.argmin()])
    facts = sweep.isel(dict(zip(like.dims, np.unravel_index(number, like.shape), strict=True)))
    return ShownPoint(number, facts, {key: facts[key].item() for key in keys}, differs.flat[number])


def _places(key: xr.DataArray) -> xr.DataArray:
    """From 0 to 1 along the key, as the diagram has them."""
    values = key.to_numpy()
    scale = scale_of(key)
    if scale == "equal":
        values = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    elif scale == "log":
        values = np.log(values)
    return key.copy(data=(values - values.min()) / (np.ptp(values) or 1))


def _scenario_at(point: ShownPoint, sweep: xr.Dataset, middle: Scenario) -> Scenario:
    """From what the Dataset records, for a sweep that is no longer running."""
    values = {
        key: parse_changes([f"value={value}"])["value"] if isinstance(value, str) else value
        for key, value in point.values.items()
    }
    request = Request.of(sweep)
    if request is not None and request.source is not None:
        # Its files are in the Dataset, and may be elsewhere by now.
        with contextlib.suppress(InputError), only_files([*map(str, values.values())]):
            loaded = Scenario.load(request.source, request.changes | values)
            # And a kind, as it was written there, may by now mean a term of the user's.
            classes = {term.kind: type(term) for term in middle.model.terms}
            if all(classes.get(term.kind, type(term)) is type(term) for term in loaded.model.terms):
                return loaded
    return derived(middle, values)


def _facts(point: ShownPoint) -> dict[str, Any]:
    facts, sides = point.facts, sides_in(point.facts)
    ensemble = facts.attrs["replicates"] > 1

    def each(name: str, **where: Any) -> list[Any]:
        return [facts[f"{side}_{name}"].sel(where).item() for side in sides]

    tallies = [PointOutcomes.of(facts, side).tally(0) for side in sides]
    rows = [["Outcome", *(tally.typical.label for tally in tallies)]]
    if ensemble:
        rows = [["Chance of losing a species", *(str(tally.risk()) for tally in tallies)]]
        for end in dict.fromkeys(end for tally in tallies for end, _ in tally.most_common()):
            shares = (percent(tally[end] / tally.total()) for tally in tallies)
            rows.append([f"Share: {end.label}", *shares])
    if not facts.attrs["noisy"]:
        rows.append(["Settled", *("yes" if settled else "no" for settled in each("settled"))])
    for name in facts["species"].to_numpy().tolist():
        means = each("mean_density", species=name)
        rows.append([f"Mean density of {name}", *map("{:.3g}".format, means)])
        for stage in Census.stored_in(facts).stages:
            means = each("stage_mean_density", species=name, stage=stage)
            if np.isfinite(means).all():  # Or only other points have this stage.
                rows.append([f"Mean density of {name}, {stage}", *map("{:.3g}".format, means)])
    rows += _genetic_rows(facts, each)
    values = (f"{k} = {f'{v:.6g}' if isinstance(v, float) else v}" for k, v in point.values.items())
    return {
        "where": ", ".join(values),
        "differs": point.differs,
        "headings": ["At the end", *(SIDES[side] for side in sides)],
        "rows": rows,
    }


def _genetic_rows(facts: xr.Dataset, each: Callable[..., list[Any]]) -> Iterator[list[str]]:
    """Those that are defined on either side. `each` gives a variable's value on each."""
    species, found = facts["species"].to_numpy().tolist(), {}
    if Census.stored_in(facts).hybrids:
        found["Share of hybrids"] = each("hybrid_share")
        found["Their deficit from random mating"] = each("hybrid_deficit")
        found |= {f"How {name} was lost": each(LOST_BY, species=name) for name in species}
    for trait, name in itertools.product(results.traits_in(facts), species):
        found[f"Mean {trait} of {name}"] = each(f"{trait}_mean", species=name)
        found[f"Displacement of {trait} in {name}"] = each(f"{trait}_displacement", species=name)
    for heading, values in found.items():
        cells = [v if isinstance(v, str) else f"{v:.4g}".replace("nan", "") for v in values]
        if any(cells):
            yield [heading, *(cell or "none" for cell in cells)]


def _for_showing(scenario: Scenario, point: ShownPoint) -> Scenario:
    """One replicate, in as many frames as a slider needs, and not far beyond its coming to rest."""
    run = replace(scenario.run, replicates=1, threads=None)
    stops = np.array([point.facts[f"{side}_stopped_at"] for side in sides_in(point.facts)])
    frames = len(run.frame_times(scenario.model.time)) if is_list(run.frames) else run.frames
    if (stops > run.start).all():
        twice = 2 * float(stops.max() - run.start)
        until = run.start + (math.ceil(twice) if twice > 2 else twice)
        run = replace(run, until=min(run.until, until), frames=frames)
    wanted = min(frames, _MOST_FRAMES)
    if not scenario.noise.demographic:  # Its draws may depend on the frames.
        wanted = max(wanted, _FEWEST_FRAMES)
    fitting = int(_FRAME_BYTES / frame_bytes(replace(scenario, run=replace(run, frames=2))) * 2)
    wanted = max(2, min(wanted, fitting))
    return replace(scenario, run=run if wanted == frames else replace(run, frames=wanted))


def _run_again(scenario: Scenario, seconds: float) -> tuple[xr.Dataset | None, xr.Dataset]:
    """The spatial run, if there is one, and the well-mixed run. Compiling does not count."""
    deadline = None

    def watch(share: float) -> None:
        nonlocal deadline
        deadline = deadline or time.monotonic() + seconds
        if share < 1 and time.monotonic() >= deadline:
            raise InputError(
                "A sweep keeps no frames, and running this point again would have held up its "
                "results. sr.write_report(sr.open_sweep(...), ...) takes the time that it needs."
            )

    if "spatial" not in sides_of(scenario):
        return None, simulate(scenario, progress=watch)
    return simulate(scenario, progress=watch), simulate(scenario, well_mixed=True, progress=watch)


def _remarks(
    point: ShownPoint, whole: Scenario, shown: Scenario, runs: tuple[xr.Dataset | None, xr.Dataset]
) -> list[str]:
    """How the runs on show differ from those that the sweep judged."""
    remarks = []
    if shown.run.until < whole.run.until:
        remarks.append("Nothing changes after the last frame shown, so the rest is left out.")
    pairs = zip(SIDES, runs, strict=True)
    ends = {side: Tally.of(run).typical for side, run in pairs if run is not None}
    if point.facts.attrs["replicates"] > 1:
        told = "; ".join(f"{SIDES[side].lower()}, {end.who_is_left}" for side, end in ends.items())
        return [*remarks, f"The pictures are of a single replicate: {told}."]
    return remarks + [
        f"{SIDES[side]}, this run's outcome ({end.label}) is not the sweep's: it is a close call."
        for side, end in ends.items()
        if end.label != results.labels(point.facts, side).item()
    ]


def _rerun(
    request: Request | None, tables: Mapping[str, Any], scenario: Scenario | Missing, paths: Paths
) -> Rerun:
    """`tables` are those of the scenario at the middle of the sweep, as `paths` gave them."""
    if request is None:
        raise InputError("This sweep does not record how it was asked for.")
    if unwritten := [key for key, text in request.vary.items() if text is None]:
        raise InputError(
            f"The values of {' and '.join(unwritten)} were given in Python, and are too many or of "
            "a kind that no command can give. Run the script that made this sweep."
        )
    changes: dict[str, Any] = {}
    if request.source is not None:
        tables = paths.in_tables(request.source)
        changes = {key: _portable(key, value, paths) for key, value in request.changes.items()}
    vary = {key: _varied(key, str(text), paths) for key, text in request.vary.items()}
    text, own = scenario_text(tables), code_needed(scenario)
    needs = files_needed(text, paths, "sweep.nc") + own
    if request.measures:
        needs.append(
            f"The measures ({', '.join(request.measures)}) are Python functions, which this page "
            "does not hold. Without them, this gives the outcomes alone."
        )
    if text and not own:
        flags = [word for key, v in changes.items() for word in ("--set", f"{key}={value_text(v)}")]
        flags += [word for key, values in vary.items() for word in ("--vary", f"{key}={values}")]
        for name, value in request.options.items():
            switch = {"front": ["--front"], "stop_early": ["--no-early-stop"]}.get(name)
            flags += switch or [f"--{name}", str(value)]
        code = command("sweep", "scenario.toml", *flags)
        return Rerun("scenario.toml", text, code, False, needs)
    source = '"scenario.toml"' if text else 'sr.Scenario.load(sr.open_sweep("sweep.nc"))'
    options = request.options | ({"changes": changes} if changes else {}) | {"out": OUT}
    arguments = ", ".join([repr(vary), *(f"{key}={value!r}" for key, value in options.items())])
    function = "sweeps.threshold" if "precision" in options else "sweep"
    code = f"import spatialri as sr\n\nscenario = {source}\nsr.{function}(scenario, {arguments})"
    return Rerun("scenario.toml", text, code, True, needs)


def _point_rerun(scenario: Scenario) -> Rerun | None:
    """One point of a sweep, where a file and a command can give it."""
    paths = Paths()
    text = scenario_text(paths.in_tables(tomllib.loads(serialised(scenario)[0])))
    in_space = scenario.space.dimensions and not scenario.run.well_mixed
    if not text or code_needed(scenario):
        return None
    code = command("compare" if in_space else "run", "point.toml", out="point")
    return Rerun("point.toml", text, code, False, files_needed(text, paths, ""))


def _portable(key: str, value: Any, paths: Paths) -> Any:
    return value if key.lower().startswith("model.") else paths.in_value(value)


def _varied(key: str, text: str, paths: Paths) -> str:
    axis = read_axis(key, text)
    values = axis.values.tolist()
    renamed = values if axis.numeric else _portable(key, values, paths)
    return text if renamed == values else list_text(renamed)
