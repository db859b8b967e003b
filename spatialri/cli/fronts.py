"""The commands `front`, `threshold` and `pinning`."""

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
    vary_from,
)
from spatialri.errors import InputError, choose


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
    vary: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=LOW:HIGH",
            help="Find the value of a parameter at which the front stands still.",
        ),
    ] = None,
    standstill: Annotated[str | None, typer.Option(hidden=True)] = None,
    tolerance: Annotated[float, typer.Option(help="The relative error aimed at.")] = 1e-5,
    as_json: JsonOption = False,
    figure: FigureOption = None,
    stage: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Draw this stage in the figure, not whole species. Repeat it for a sum.",
        ),
    ] = None,
) -> None:
    """The speed, width and kind of the boundary between two ranges, or of their hybrid zone."""
    from spatialri import fronts

    if vary is not None and standstill is not None:
        raise InputError("--standstill is the older spelling of --vary. Give only --vary.")
    option, text = ("--vary", vary) if standstill is None else ("--standstill", standstill)
    varied = None if text is None else vary_from(text, option=option)
    loaded = load(scenario, changes, figure)
    if stage and (figure is None or varied is not None):
        raise InputError(
            "--stage chooses what --figure draws of one front, so it needs --figure and no "
            "--vary. All stages move at the same speed."
        )
    if stage:
        loaded.model.census.stages_named(stage)
    if varied is None:
        answer = fronts.front(loaded, species=species, tolerance=tolerance)
        report(answer, as_json, figure, "front", stage=stage or None)
    else:
        found = fronts.standstill(loaded, vary=varied, species=species, tolerance=tolerance)
        report(found, as_json, figure, "standstill")


@app.command()
def threshold(
    scenario: ScenarioArgument,
    of: Annotated[
        str, typer.Option("--of", metavar="WHAT", help="habitat or introduction.")
    ] = "habitat",
    species: Annotated[
        str, typer.Option(metavar="NAME", help="The species, by name or number from 1.")
    ] = "1",
    against: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A resident (may be repeated), others, or none. By default none for a habitat "
            "and others for an introduction.",
        ),
    ] = None,
    shape: Annotated[
        str | None,
        typer.Option(
            "--shape",
            metavar="SHAPE",
            help="strip or disc. By default a disc if the scenario is 2-D.",
        ),
    ] = None,
    density: Annotated[
        float | None,
        typer.Option(
            "--density",
            metavar="DENSITY",
            help="Of an introduction. By default the density that the species reaches alone.",
        ),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(
            "--mode",
            metavar="MODE",
            help="Of an introduction: replace the residents (the default), or add to them.",
        ),
    ] = None,
    stage: Annotated[
        list[str] | None,
        typer.Option(
            "--stage",
            metavar="NAME",
            help="Of an introduction: the stage released (may be repeated). By default all, "
            "shared as at the species' equilibrium alone.",
        ),
    ] = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Find the smallest habitat that holds a species, or the smallest release that spreads."""
    of = choose("threshold", of, ("habitat", "introduction"))
    if of == "habitat" and (density is not None or mode is not None):
        raise InputError("--density and --mode describe a release. Add --of introduction.")
    if of == "habitat" and stage:
        raise InputError("--stage names what is released. Add --of introduction.")
    loaded = load(scenario, changes, figure)
    from spatialri import thresholds

    residents = against[0] if against and len(against) == 1 else against
    if of == "habitat":
        habitat = thresholds.smallest_habitat(
            loaded, species=species, against=residents, shape=shape
        )
        report(habitat, as_json, figure, "threshold")
        return
    release = thresholds.smallest_introduction(
        loaded,
        species=species,
        against=residents or "others",
        shape=shape,
        density=density,
        mode="replace" if mode is None else mode,
        stage=stage or None,
    )
    report(release, as_json, figure, "threshold")


@app.command()
def pinning(
    scenario: ScenarioArgument,
    vary: Annotated[
        str | None,
        typer.Option(
            metavar="KEY[=LOW:HIGH]",
            help="Also find how far this parameter can go each way with the front still held.",
        ),
    ] = None,
    species: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Twice for the pair that meets (by default the first two), or once for the edge "
            "of one species' range.",
        ),
    ] = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Find where a front comes to rest on the scenario's landscape, and what that can hold back."""
    varied = None if vary is None else vary_from(vary, "KEY", "KEY=LOW:HIGH")
    loaded = load(scenario, changes, figure)
    from spatialri import thresholds

    answer = thresholds.pinning(loaded, vary=varied, species=species or None)
    report(answer, as_json, figure, "pinning")
