"""The command `front`."""

from __future__ import annotations

from typing import Annotated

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


@app.command()
def front(
    scenario: ScenarioArgument,
    changes: SetOption = None,
    species: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name or a number from 1. Given once, that species enters empty space. Given "
            "twice, those two meet. By default the first two meet.",
        ),
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The relative error aimed at.")] = 1e-5,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """The speed, width and kind of the boundary between two ranges."""
    from spatialri.analysis import fronts

    loaded = load(scenario, changes, figure)
    report(fronts.front(loaded, species=species, tolerance=tolerance), as_json, figure, "front")
