"""The commands `run`, `movie` and `geotiff`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from spatialri.cli.app import (
    NoMovieOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    app,
    changes_from,
    keeping_frames,
)
from spatialri.runs.progress import listener
from spatialri.wording import short_time

ResultArgument = Annotated[
    Path, typer.Argument(metavar="RESULT", help="A result.nc, or its folder.")
]
ReplicateOption = Annotated[int, typer.Option(help="Which replicate, counted from 0.")]


@app.command()
def run(
    scenario: ScenarioArgument,
    out: OutOption = Path("out"),
    changes: SetOption = None,
    no_movie: NoMovieOption = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run that was interrupted in DIR.")
    ] = False,
) -> None:
    """Run a scenario, and write result.nc, summary.json, overview.png and movie.mp4."""
    from spatialri import jobs
    from spatialri.runs.summary import summary

    with keeping_frames("Add --resume to go on."), listener(True) as progress:
        result = jobs.run(
            scenario,
            out,
            changes=changes_from(changes),
            movie=not no_movie,
            resume=resume,
            progress=progress,
        )
    with result:
        scale = str(result.attrs.get("scale", "")).splitlines()
        print("\n".join([*describe(summary(result)), *scale, f"Results are in {out}"]))


def describe(summary: Mapping[str, Any]) -> list[str]:
    means = zip(summary["species"], summary["mean_density"], strict=True)
    # With replicates the verdict counts every outcome, and the commonest could mislead.
    outcome = "" if "replicates" in summary else f"Outcome: {summary['outcome']}. "
    lines = [
        outcome + summary["verdict"],
        f"Mean densities at t = {summary['until']:g}: "
        + ", ".join(f"{name} {mean:.5g}" for name, mean in means),
    ]
    if "extinction" in summary:
        risk = summary["extinction"]["any"]
        low, high = risk["interval"]
        when = f", at a median time of {short_time(risk['time']['median'])}" if risk["time"] else ""
        lines.append(
            f"Chance of losing a species: {risk['probability']:.4g} "
            f"(95% interval {low:.4g} to {high:.4g}){when}"
        )
    return lines


@app.command()
def movie(
    result: ResultArgument,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="Ends in .mp4, .webm or .gif.")
    ],
    fps: Annotated[float | None, typer.Option(help="Frames per second.")] = None,
    replicate: ReplicateOption = 0,
) -> None:
    """Make a movie of a result."""
    from spatialri import plot
    from spatialri.io.results.reading import blaming_damage, open_result

    with open_result(result) as frames, blaming_damage(result):
        print(f"Wrote {plot.animate(frames, out, fps=fps, replicate=replicate)}")


@app.command()
def geotiff(
    result: ResultArgument,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="Ends in .tif.")],
    time: Annotated[float | None, typer.Option(help="Of a saved frame. Default: the last.")] = None,
    replicate: ReplicateOption = 0,
) -> None:
    """Write a frame of a result as a GeoTIFF, with a band per species."""
    from spatialri.io.results.reading import to_geotiff

    print(f"Wrote {to_geotiff(result, out, time=time, replicate=replicate)}")
