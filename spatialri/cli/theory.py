"""The command `theory`."""

from __future__ import annotations

import math
from typing import Annotated, Any

import typer

from spatialri.cli.app import (
    FigureOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    app,
    load,
    report,
)
from spatialri.errors import InputError, SimulationError, quote

_MOST_VALUES = 10_000


@app.command()
def theory(
    scenario: ScenarioArgument,
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
    total: Annotated[
        float | None,
        typer.Option(
            metavar="DENSITY",
            help="Hold the total density here in the measures over frequency. By default it is "
            "where births balance deaths.",
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=START:STOP:COUNT",
            help="Given twice, map the outcome regions over these two parameters instead.",
        ),
    ] = None,
) -> None:
    """Give all the coexistence theory that applies to the well-mixed model."""
    from spatialri.theory import outcome_regions, survey

    if vary:
        if len(vary) != 2 or total is not None:
            raise InputError(
                "For outcome regions give --vary twice and no --total, as in "
                "--vary b=0:1:41 --vary c=0:1:41."
            )
        axes = dict(map(_axis, vary))
        if len(axes) != 2:
            raise InputError(f"Both --vary name {next(iter(axes))}. Vary two different parameters.")
        regions = outcome_regions(load(scenario, changes, figure), axes)
        report(regions, as_json, figure, "outcome_regions")
        return
    answer = survey(load(scenario, changes, figure), total=total)
    report(answer, as_json, figure, "theory")
    if answer.failed:
        raise SimulationError(" ".join(answer.failed.values()))


def _axis(text: str) -> tuple[str, Any]:
    import numpy as np

    name, _, span = text.partition("=")
    try:
        start, stop, count = map(float, span.split(":"))
    except ValueError:
        start = stop = count = math.nan
    if not (-math.inf < start < stop < math.inf and 2 <= count <= _MOST_VALUES and count % 1 == 0):
        raise InputError(
            f"--vary {quote(text)} must be NAME=START:STOP:COUNT, with STOP above START and a "
            f"whole COUNT from 2 to {_MOST_VALUES}, such as b=0:1:41."
        )
    return name.strip(), np.linspace(start, stop, int(count))
