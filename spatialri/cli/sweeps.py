"""The command `sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from spatialri.cli.app import (
    OutOption,
    ScenarioArgument,
    SetOption,
    app,
    changes_from,
    keeping_frames,
)
from spatialri.errors import InputError, SimulationError, quote

_SAMPLE = "Sample the ranges that have no COUNT at N points of a"


@app.command()
def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A key as for --set, and START:STOP:COUNT, START:STOP:COUNT:log or a list such "
            "as 0.1,0.2,0.5. May be repeated, for every combination.",
        ),
    ] = None,
    out: OutOption = Path("out"),
    changes: SetOption = None,
    sobol: Annotated[
        int | None, typer.Option(metavar="N", help=f"{_SAMPLE} Sobol sequence.")
    ] = None,
    latin: Annotated[
        int | None, typer.Option(metavar="N", help=f"{_SAMPLE} Latin hypercube.")
    ] = None,
    precision: Annotated[
        float | None,
        typer.Option(metavar="P", help="Find where the outcome changes along the first key, to P."),
    ] = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="Runs at each point, for extinction risk.")
    ] = None,
    front: Annotated[
        bool, typer.Option("--front", help="Also measure the front's speed and width.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    to_the_end: Annotated[
        bool, typer.Option("--no-early-stop", help="Step every run to its end.")
    ] = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the sweep in DIR and start again.")
    ] = False,
) -> None:
    """Map outcomes over parameters, in space and well mixed: a table, a diagram and a report.

    After an interruption, the same command goes on from the points that are saved in DIR.
    """
    varied = _varied(vary or [])
    if precision is not None and (sobol, latin) != (None, None):
        raise InputError("A search with --precision takes no sample. Drop --sobol or --latin.")
    options: dict[str, Any] = {"out": out, "restart": restart, "progress": True}
    options |= {"changes": changes_from(changes), "replicates": replicates, "front": front}
    options |= {"workers": workers, "scheduler": scheduler, "stop_early": not to_the_end}
    again = "The same command, without --restart," if restart else "The same command"
    with keeping_frames(f"Finished points are saved in {out}. {again} goes on from there."):
        from spatialri import sweeps
        from spatialri.report import where_to_look

        if precision is None:
            points = sweeps.sweep(scenario, varied, sobol=sobol, latin=latin, **options)
            words = sweeps.describe(points)
        else:
            found = sweeps.threshold(scenario, varied, precision=precision, **options)
            points, words = found.points, str(found)
    print(f"{words}\n{where_to_look(out)}")
    if (points["error"] != "").all():
        raise SimulationError("Every point failed. The reasons are in sweep.csv.")


def _varied(texts: list[str]) -> dict[str, str]:
    varied = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(
                f"--vary takes KEY=START:STOP:COUNT, such as b=0.1:0.5:9, not {quote(text)}."
            )
        if key in varied:
            raise InputError(f"{key} is varied twice. Give it one range or list.")
        varied[key] = values
    return varied
