"""The commands on the well-mixed model: equilibria, basins, bifurcations, fates and theory."""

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
    vary_from,
)
from spatialri.errors import InputError, SimulationError, quote

_MOST_VALUES = 10_000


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
        str, typer.Option(metavar="KEY=LOW:HIGH", help="A parameter and its range: b=0:1.")
    ],
    changes: SetOption = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Follow the well-mixed equilibria along a parameter, and locate where they change."""
    from spatialri import phase

    span = vary_from(vary)
    answer = phase.bifurcation(load(scenario, changes, figure), vary=span)
    report(answer, as_json, figure, "bifurcation")


@app.command()
def fate(
    scenario: ScenarioArgument,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="N1,N2",
            help="Densities by species or by stage; by default the scenario's mean start.",
        ),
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
            metavar="KEY=LOW:HIGH:COUNT",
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
            f"--vary {quote(text)} must be KEY=LOW:HIGH:COUNT, with HIGH above LOW and a "
            f"whole COUNT from 2 to {_MOST_VALUES}, such as b=0:1:41."
        )
    return name.strip(), np.linspace(start, stop, int(count))
