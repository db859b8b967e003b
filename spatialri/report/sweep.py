"""The page of a sweep, a search or an ensemble."""

from __future__ import annotations

import contextlib
import io
import json
import math
import time
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.io.scenario.embedded_files import only_files
from spatialri.io.scenario.reading import parse_changes
from spatialri.io.scenario.writing import serialised
from spatialri.model.parameters import is_list
from spatialri.plotting.analyses.sweeps import scale_of
from spatialri.report import SWEEP, page
from spatialri.report.comparison import player
from spatialri.report.page import Missing, Paths, attempt, data_address, render
from spatialri.runs.dataset import frame_bytes
from spatialri.runs.outcomes import Tally, percent
from spatialri.runs.simulate import simulate
from spatialri.scenario import Scenario
from spatialri.sweeps import results, storage
from spatialri.sweeps.design import derived
from spatialri.sweeps.job import SIDES, sides_of
from spatialri.sweeps.results import Thresholds, differing, sides_in, undecided, varied_keys
from spatialri.sweeps.storage import Request
from spatialri.sweeps.table import PointOutcomes

# MERGED
# Choose the point of a sweep that tells most, and run it again with its frames.
_FEWEST_FRAMES, _MOST_FRAMES, _FRAME_BYTES = 41, 101, 400e6


@dataclass(frozen=True)
class Point:
    number: int
    """Its place among the sweep's points, with the last dimension running fastest."""
    facts: xr.Dataset
    values: dict[str, Any]
    differs: bool


def telling_point(sweep: xr.Dataset) -> Point:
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
        places = (
            _places(sweep[key]).broadcast_like(like).transpose(*like.dims).to_numpy().flat[best]
        )
        distance += (places - places.mean()) ** 2
    number = int(best[distance.argmin()])
    facts = sweep.isel(dict(zip(like.dims, np.unravel_index(number, like.shape), strict=True)))
    return Point(number, facts, {key: facts[key].item() for key in keys}, differs.flat[number])


def _places(key: xr.DataArray) -> xr.DataArray:
    """From 0 to 1 along the key, as the diagram has them."""
    values = key.to_numpy()
    scale = scale_of(key)
    if scale == "equal":
        values = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    elif scale == "log":
        values = np.log(values)
    return key.copy(data=(values - values.min()) / (np.ptp(values) or 1))


def scenario_at(point: Point, sweep: xr.Dataset, middle: Scenario) -> Scenario:
    """From what the Dataset records, for a sweep that is no longer running."""
    values = {
        key: parse_changes([f"value={value}"])["value"] if isinstance(value, str) else value
        for key, value in point.values.items()
    }
    request = Request.of(sweep)
    if request is not None and request.source is not None:
        # Its files are in the Dataset, and may be elsewhere by now.
        with contextlib.suppress(InputError), only_files([*map(str, values.values())]):
            return Scenario.load(request.source, request.changes | values)
    return derived(middle, values)


def for_showing(scenario: Scenario, point: Point) -> Scenario:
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


def run_again(scenario: Scenario, seconds: float) -> tuple[xr.Dataset | None, xr.Dataset]:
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


_MOST_LINES, _MOST_WARNINGS = 60, 5
_PICTURE_BYTES = 700_000
_CAPTIONS = {
    storage.DIAGRAM: "Phase diagram: how the runs end at each point of the sweep.",
    storage.RISK: "The chance of losing a species at each point of the sweep.",
    storage.MEASURES: "The further measures at each point of the sweep.",
}


def sweep_page(
    answer: xr.Dataset | Thresholds,
    scenario_of: Callable[[int], Scenario] | None = None,
    middle: Scenario | None = None,
    drawn: Mapping[str, bytes] | None = None,
    seconds: float = math.inf,
) -> bytes:
    """A running sweep knows each point's scenario by number, and has `drawn` its pictures.

    `seconds` is how long one point may take to run again.
    """
    sweep = answer.points if isinstance(answer, Thresholds) else answer
    keys, paths = varied_keys(sweep), Paths()
    sweep = sweep if sweep["settled"].ndim else sweep.expand_dims("selected")
    loaded = middle or attempt(Scenario.load, sweep)
    tables = paths.in_tables(tomllib.loads(sweep.attrs["scenario"]))
    again = attempt(page.sweep_rerun, Request.of(sweep), tables, scenario=loaded, paths=paths)
    shown = _with_portable_labels(sweep, keys, paths)
    point = attempt(telling_point, sweep)
    if scenario_of is None:
        scenario = attempt(scenario_at, point, sweep, loaded)
    else:
        scenario = attempt(lambda point: scenario_of(point.number), point)
    cautions = results.cautions(sweep)
    words = str(answer) if isinstance(answer, Thresholds) else results.describe(sweep)
    verdict = _verdict(answer, sweep)
    said = "\n".join([verdict, *cautions]).splitlines()
    findings = [line for line in words.splitlines() if line not in said]
    notes = sweep.attrs["notes"].splitlines()
    return render(
        SWEEP,
        paths,
        title=sweep.attrs["title"],
        verdict=verdict,
        differs="agree" in sweep and results.differing(sweep).any(),
        findings=findings[:_MOST_LINES],
        further_findings=max(0, len(findings) - _MOST_LINES),
        cautions=[line for line in cautions if line not in notes] + _warnings(sweep),
        notes=notes,
        varied=keys,
        pictures=attempt(_pictures, shown, drawn if shown is sweep else None),
        point=attempt(_facts, point),
        **_point_in_motion(point, scenario, seconds),
        model=attempt(page.description, loaded, keys),
        settings=page.settings(tables),
        rerun=again,
        versions=page.versions(sweep),
    )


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
    differing = int(results.differing(sweep).sum())
    some = f"{differing:,}" if differing else "none"
    beyond = f" by more than chance could in {replicates:,} replicates" * (replicates > 1)
    return f"Space changes the outcome{beyond} at {some} of the {points}{when}."


def _warnings(sweep: xr.Dataset) -> list[str]:
    """One of each kind. They differ from point to point in their numbers."""
    notes = filter(None, dict.fromkeys(sweep["note"].to_numpy().ravel().tolist()))
    kinds = {"".join(filter(str.isalpha, note))[:60]: note for note in notes}
    return [f"At some points: {note}" for note in kinds.values()][:_MOST_WARNINGS]


def _with_portable_labels(sweep: xr.Dataset, keys: list[str], paths: Paths) -> xr.Dataset:
    """Or the diagram would spell out the folders of the maps that were varied."""
    for key in keys:
        if key in sweep.coords and sweep[key].dtype.kind in "OU":
            labels = sweep[key].to_numpy()
            short = np.vectorize(lambda label: paths.in_words(paths.in_value(label)), [object])(
                labels
            )
            if (short != labels).any():
                sweep = sweep.assign_coords({key: (sweep[key].dims, short, sweep[key].attrs)})
    return sweep


def _pictures(sweep: xr.Dataset, drawn: Mapping[str, bytes] | None) -> list[tuple[str, Any]]:
    """Each one's caption, and its address or why it is missing."""
    if drawn is None:
        drawings = figures_of(sweep).items()
        pictures = {name: attempt(as_png, draw, sweep) for name, draw in drawings}
    else:
        pictures = dict(drawn)
    found, room = list[tuple[str, Any]](), _PICTURE_BYTES
    for name, picture in pictures.items():
        if not isinstance(picture, Missing) and len(picture) > room:
            picture = Missing(f"It is too large for this page. It is {name} in the sweep's folder.")
        elif not isinstance(picture, Missing):
            room -= len(picture)
        found.append((_CAPTIONS[name], attempt(data_address, picture, "image/png")))
    return found


def _facts(point: Point) -> dict[str, Any]:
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
    values = (f"{k} = {f'{v:.6g}' if isinstance(v, float) else v}" for k, v in point.values.items())
    return {
        "where": ", ".join(values),
        "differs": point.differs,
        "headings": ["At the end", *(SIDES[side] for side in sides)],
        "rows": rows,
    }


def _point_in_motion(
    point: Point | Missing, scenario: Scenario | Missing, seconds: float
) -> dict[str, Any]:
    shown = attempt(for_showing, scenario, point)
    runs = attempt(run_again, shown, seconds)
    parts = {
        "player": attempt(lambda runs: player(runs[0], runs[1], shown), runs),
        "point_rerun": attempt(_point_rerun, shown),
    }
    remarks = attempt(_remarks, point, scenario, shown, runs)
    return parts | {"remarks": [] if isinstance(remarks, Missing) else remarks}


def _point_rerun(scenario: Scenario) -> page.Rerun | None:
    paths = Paths()
    return page.point_rerun(
        paths.in_tables(tomllib.loads(serialised(scenario)[0])), scenario, paths
    )


def _remarks(
    point: Point, whole: Scenario, shown: Scenario, runs: tuple[xr.Dataset | None, xr.Dataset]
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


def figures_of(sweep: xr.Dataset) -> dict[str, Callable[[xr.Dataset], Any]]:
    """The figures that this sweep has, by the names of their files."""
    from spatialri.plotting.analyses import sweeps

    if not any(
        key in sweep.coords and sweep[key].ndim for key in json.loads(sweep.attrs["varied"])
    ):
        return {}
    found: dict[str, Callable[[xr.Dataset], Any]] = {storage.DIAGRAM: sweeps.phase_sheet}
    if sweep.attrs["replicates"] > 1:
        found[storage.RISK] = sweeps.risk_sheet
    if json.loads(sweep.attrs["measures"]):
        found[storage.MEASURES] = sweeps.measure_sheet
    return found


def as_png(draw: Callable[[xr.Dataset], Any], sweep: xr.Dataset) -> bytes:
    picture = io.BytesIO()
    draw(sweep).savefig(picture, format="png", dpi="figure")
    return picture.getvalue()
