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
from spatialri.errors import InputError, quote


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
    standstill: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=LOW:HIGH",
            help="Find the value of a parameter at which the front stands still.",
        ),
    ] = None,
    tolerance: Annotated[float, typer.Option(help="The relative error aimed at.")] = 1e-5,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """The speed, width and kind of the boundary between two ranges."""
    from spatialri import fronts

    limits = None if standstill is None else _limits(standstill)
    loaded = load(scenario, changes, figure)
    if limits is None:
        report(fronts.front(loaded, species=species, tolerance=tolerance), as_json, figure, "front")
    else:
        found = fronts.standstill(loaded, *limits, species=species, tolerance=tolerance)
        report(found, as_json, figure, "standstill")


def _limits(text: str) -> tuple[str, float, float]:
    key, _, limits = text.partition("=")
    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise InputError(
            f"--standstill takes KEY=LOW:HIGH, such as b_2=0.1:0.9, not {quote(text)}."
        ) from None
    return key.strip(), low, high
