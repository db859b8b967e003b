"""The commands `compare` and `crosscheck`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from spatialri.cli.app import (
    FigureOption,
    JsonOption,
    NoMovieOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    app,
    keeping_frames,
    load,
    report,
)
from spatialri.errors import overheard
from spatialri.runs.progress import listener


@app.command()
def compare(
    scenario: ScenarioArgument,
    out: OutOption = Path("out"),
    changes: SetOption = None,
    no_movie: NoMovieOption = False,
) -> None:
    """Does space change the answer? Run a scenario in space and well mixed, side by side."""
    from spatialri import jobs
    from spatialri.report import where_to_look

    # From here, so that the report has the warnings of reading the scenario too.
    with keeping_frames(), listener(True) as progress, overheard():
        answer = jobs.compare(
            load(scenario, changes), out=out, movie=not no_movie, progress=progress
        )
    print(f"{answer}\n\n{where_to_look(out)}")


@app.command()
def crosscheck(
    scenario: ScenarioArgument,
    changes: SetOption = None,
    factors: Annotated[
        list[float] | None,
        typer.Option("--factor", help="A factor on mobility; repeat it. Default: 1, 10, 100, ..."),
    ] = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Raise mobility step by step, and show the spatial run converging to the well-mixed one."""
    from spatialri.analysis import crosscheck

    answer = crosscheck.crosscheck(load(scenario, changes, figure), factors=factors or None)
    report(answer, as_json, figure, "crosscheck")
