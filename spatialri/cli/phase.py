"""The commands on the well-mixed model: its equilibria, basins, bifurcations and fates."""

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
def equilibria(
    scenario: ScenarioArgument,
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """List the equilibria of the well-mixed model, with their stability."""
    from spatialri import phase

    report(phase.equilibria(load(scenario, changes, figure)), as_json, figure, "phase_portrait")


@app.command()
def basins(
    scenario: ScenarioArgument,
    upper: Annotated[
        str | None,
        typer.Option(metavar="N1,N2", help="The highest starting density, or one per species."),
    ] = None,
    samples: Annotated[int, typer.Option(help="How many random starts.")] = 2000,
    seed: Annotated[int, typer.Option(help="For the random starts.")] = 0,
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Measure the share of starts that ends on each attractor, well mixed."""
    from spatialri import phase

    loaded = load(scenario, changes, figure)
    answer = phase.basins(loaded, upper=_numbers(upper), samples=samples, seed=seed)
    report(answer, as_json, figure, "phase_portrait")


@app.command()
def bifurcation(
    scenario: ScenarioArgument,
    vary: Annotated[
        str, typer.Option(metavar="KEY=START:STOP", help="A parameter and its range: b=0:1.")
    ],
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Follow the well-mixed equilibria along a parameter, and locate where they change."""
    from spatialri import phase

    key, _, span = vary.partition("=")
    if not key.strip() or span.count(":") != 1:
        raise InputError(f"--vary takes KEY=START:STOP, such as b=0:1, not {quote(vary)}.")
    start, stop = span.split(":")
    name = key.strip().removeprefix("model.parameters.")
    answer = phase.bifurcation(load(scenario, changes, figure), name, start, stop)
    report(answer, as_json, figure, "bifurcation")


@app.command()
def fate(
    scenario: ScenarioArgument,
    start: Annotated[
        str | None,
        typer.Option(metavar="N1,N2", help="Densities; by default the scenario's mean start."),
    ] = None,
    until: Annotated[float | None, typer.Option(help="How long to follow it at most.")] = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Tell whether a well-mixed start ends on an equilibrium, a cycle or chaos."""
    from spatialri import phase

    answer = phase.fate(load(scenario, changes, figure), start=_numbers(start), until=until)
    report(answer, as_json, figure, "fate")


@app.command()
def minimum_frequency(
    scenario: ScenarioArgument,
    species: Annotated[str, typer.Option(help="Its name, or its number from 1.")] = "1",
    total: Annotated[
        float | None, typer.Option(help="The summed density; by default the residents'.")
    ] = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the lowest starting frequency from which a species persists, well mixed."""
    from spatialri import phase

    report(phase.minimum_frequency(load(scenario, changes), species=species, total=total), as_json)


def _numbers(text: str | None) -> list[str] | None:
    return None if text is None else [part.strip() for part in text.strip("[] ").split(",")]
