"""What the commands do, as Python functions: work out a result and write its folder."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from spatialri.analysis.comparison import SUPPORT, Comparison
from spatialri.analysis.growth_split import growth_split
from spatialri.engine.resolution import is_mapped
from spatialri.engine.simulation import lay_out_scenario, starting_state
from spatialri.errors import InputError, overheard
from spatialri.io.netcdf import write_netcdf
from spatialri.io.results.reading import blaming_damage
from spatialri.io.storage import atomic_write, claimed, draft_of, remove, write_json, write_whole
from spatialri.model.model import Model
from spatialri.report import COMPARE, SWEEP, add_report, remove_report
from spatialri.resource_limits import require_room
from spatialri.runs.dataset import frame_bytes
from spatialri.runs.diagnostics import warn_of_long_moves
from spatialri.runs.progress import Progress
from spatialri.runs.simulate import simulate
from spatialri.runs.summary import summary
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise

if TYPE_CHECKING:
    from spatialri.sweeps.results import Thresholds

_MADE_FROM_RESULT = ("summary.json", "overview.png", "movie.mp4", "well_mixed.nc", "growth.nc")


def run(
    scenario: Any,
    out: str | os.PathLike[str],
    *,
    changes: Mapping[str, Any] | None = None,
    movie: bool = True,
    resume: bool = False,
    progress: Progress = None,
) -> xr.Dataset:
    """`spatialri run`: write result.nc, summary.json, overview.png and movie.mp4 into a folder.

    A model with traits also gets traits.png.

    Args:
        scenario: A Scenario, a TOML file, a catalogue name or an earlier result.
        out: The folder.
        changes: Keys to set, as for `--set`: {"run.until": 50, "b": 0.3}.
        movie: Whether to make the movie.
        resume: Go on with the interrupted run in that folder.
        progress: True shows a bar. A function is called with the share done.

    Returns:
        The result, which reads from result.nc.
    """
    loaded = Scenario.load(scenario, changes)
    with claimed(out) as folder:
        if not resume:
            _require_disk(loaded, folder)
            _check_units(loaded)
        result = simulate(loaded, out=folder / "result.nc", resume=resume, progress=progress)
        # Resuming may have found a finished result, rather than made one.
        with blaming_damage(result) if resume else nullcontext():
            _write_run(result, folder, movie)
    return result


def compare(
    model: Model | Scenario | str,
    space: Any = None,
    initial: Any = None,
    *,
    noise: Noise | None = None,
    out: str | os.PathLike[str] | None = None,
    movie: bool = True,
    progress: Progress = None,
    **run: Any,
) -> Comparison:
    """Run in space and well mixed, from the same mean densities and with the same weather.

    Args:
        model, space, initial, noise, progress: As for `simulate`. There must be space.
        out: A folder for what `spatialri compare` writes: result.nc, well_mixed.nc, growth.nc,
            summary.json, overview.png, report.html, movie.mp4, and with traits traits.png.
        movie: Whether to make the movie.
        **run: `events`, and the keys of [run] such as `until` and `seed`, as for `simulate`.

    Returns:
        Both runs, whether they agree, and why growth differs between them.
    """
    with overheard() as early:
        scenario = as_scenario(model, space, initial, noise, run).seeded()
    if not scenario.space.dimensions:
        raise InputError(
            "A comparison needs space: give a landscape, or a [space] table. For the well-mixed "
            "run alone, use run or simulate."
        )
    with nullcontext() if out is None else claimed(out) as folder, overheard() as heard:
        if folder is not None:
            _require_disk(scenario, folder)
        _check_units(scenario)
        system = lay_out_scenario(scenario)
        SUPPORT.require(system, scenario)
        # The quick run goes first, so that its failure leaves an earlier folder whole.
        mixed = simulate(scenario, well_mixed=True)
        file = None if folder is None else folder / "result.nc"
        spatial = simulate(scenario, well_mixed=False, out=file, progress=progress)
        if folder is not None:
            _remove_outdated(folder)
        if warned := dict.fromkeys([*early, *heard]):
            mixed.attrs["warnings"] = "\n".join(warned)
        answer = Comparison(spatial, mixed, growth_split(system, spatial))
        if folder is not None:
            _write_comparison(answer, scenario, folder, movie)
    return answer


def _require_disk(scenario: Scenario, folder: Path) -> None:
    """At once, rather than after laying out and compiling the run."""
    advice = "That is twice the size of the result. Save fewer frames, or use fewer cells."
    require_room(2 * frame_bytes(scenario), shutil.disk_usage(folder).free, "disk", advice)


def _check_units(scenario: Scenario) -> None:
    """Not in `simulate`, through which analyses raise movement on purpose."""
    if is_mapped(scenario.space) and not scenario.run.well_mixed:
        system = lay_out_scenario(scenario)
        warn_of_long_moves(system, starting_state(scenario, system)[0])


def _write_run(result: xr.Dataset, folder: Path, movie: bool) -> None:
    from spatialri.plotting.movie.animation import animate
    from spatialri.plotting.runs.frames import Frames
    from spatialri.plotting.runs.pages import overview

    facts = summary(result)
    _remove_outdated(folder)
    write_json(facts, folder / "summary.json")
    overview(result, folder / "overview.png")
    if traits := Frames(result).traits:
        overview(result, folder / "traits.png", trait=traits)
    if movie:
        animate(result, folder / "movie.mp4")


def _write_comparison(answer: Comparison, scenario: Scenario, folder: Path, movie: bool) -> None:
    from spatialri.plotting.analyses.comparison import comparison
    from spatialri.plotting.core.output import replacing
    from spatialri.plotting.movie.animation import animate

    for name, data in (("well_mixed.nc", answer.well_mixed), ("growth.nc", answer.growth)):
        with atomic_write(folder / name) as draft:
            write_netcdf(data, draft)
    write_json(answer.summary(), folder / "summary.json")
    with replacing(folder / "overview.png") as draft:
        comparison(answer).savefig(draft, dpi="figure")
    if traits := scenario.model.census.traits:
        with replacing(folder / "traits.png") as draft:
            comparison(answer, trait=traits).savefig(draft, dpi="figure")
    add_report(answer, folder, scenario=scenario)
    if movie:
        animate(answer, folder / "movie.mp4")


def _remove_outdated(folder: Path) -> None:
    """Any of these that are there belong to the result that was just replaced."""
    earlier = folder / "summary.json"
    had_traits = earlier.is_file() and b'"traits":' in earlier.read_bytes()  # Or it is the user's.
    for name in _MADE_FROM_RESULT + ("traits.png",) * had_traits:
        remove(folder / name)
        remove(draft_of(folder / name))
    remove_report(folder, unless_from=SWEEP)
    for drafts in folder.glob(".spatialri-*"):  # Of pictures, where a process was killed.
        shutil.rmtree(drafts, ignore_errors=True)


def illustrate_sweep(
    answer: xr.Dataset | Thresholds,
    folder: Path,
    scenario_of: Callable[[int], Scenario],
    middle: Scenario,
    seconds: float,
) -> None:
    """Write a sweep's diagrams and report.html."""
    from spatialri.report.sweep import as_png, figures_of

    sweep, drawn = answer if isinstance(answer, xr.Dataset) else answer.points, {}
    for name, draw in figures_of(sweep).items():
        drawn[name] = as_png(draw, sweep)
        write_whole(folder / name, lambda file: file.write(drawn[name]))  # noqa: B023
    add_report(answer, folder, scenario_of=scenario_of, middle=middle, drawn=drawn, seconds=seconds)


def remove_sweep_report(folder: Path) -> None:
    remove_report(folder, unless_from=COMPARE)
