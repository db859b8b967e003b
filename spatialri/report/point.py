"""Choose the point of a sweep that tells most, and run it again with its frames."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.io.paths import only_files
from spatialri.io.scenario import Scenario
from spatialri.io.tables import parse_changes
from spatialri.model.parameters import is_list
from spatialri.plotting.of_sweep_cells import scale_of
from spatialri.runs.dataset import frame_bytes
from spatialri.runs.simulation import simulate
from spatialri.sweeps.answers import differing, sides_in, undecided, varied_keys
from spatialri.sweeps.family import derived
from spatialri.sweeps.job import sides_of
from spatialri.sweeps.request import Request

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
