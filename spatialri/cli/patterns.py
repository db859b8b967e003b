"""The commands `steady` and `dispersion`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from spatialri.cli.app import (
    FigureOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    app,
    changes_from,
    load,
    report,
    vary_from,
)
from spatialri.errors import InputError, quote
from spatialri.runs.progress import listener


@app.command()
def steady(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO",
            help="A TOML file or a name from `spatialri models`, which is run first; or a "
            "result.nc or its folder, whose last frame is used.",
        ),
    ],
    changes: SetOption = None,
    vary: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=[START:]END",
            help="Follow the pattern until it is lost, as a parameter, space.size or "
            "space.layers.NAME goes to END.",
        ),
    ] = None,
    follow: Annotated[str | None, typer.Option(hidden=True)] = None,
    within: Annotated[
        float,
        typer.Option(
            help="How far the steady state may be from the run's end, as a share of the peak "
            "density. 1 accepts any."
        ),
    ] = 0.1,
    eigenvalues: Annotated[
        int, typer.Option(help="How many leading eigenvalues --json and --figure show.")
    ] = 4,
    no_refine: Annotated[
        bool, typer.Option("--no-refine", help="Skip the check on finer grids.")
    ] = False,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Does the pattern at the end of a run last? Stable, unstable, or metastable and how long."""
    from spatialri import patterns
    from spatialri.analysis.patterns.stability import is_result, result_file

    if vary is not None and follow is not None:
        raise InputError("--follow is the older name of --vary. Give only one of them.")
    option, text = ("--vary", vary) if follow is None else ("--follow", follow)
    target = None if text is None else vary_from(text, "KEY=END", "KEY=START:END", option=option)
    start = result_file(scenario) if is_result(scenario) else None
    for key in changes_from(changes) if start else ():
        if key.lower().split(".")[0] in ("run", "initial"):
            raise InputError(
                f"A result is not run again here, so --set {key} has no effect. Give the "
                "scenario instead of its result."
            )
    loaded = load(str(start or scenario), changes, figure)
    options: dict[str, Any] = {"start": start, "within": within, "refine": not no_refine}
    with listener(True) as progress:
        if target is None:
            answer: Any = patterns.steady(
                loaded, eigenvalues=eigenvalues, progress=progress, **options
            )
        else:
            answer = patterns.follow(loaded, vary=target, progress=progress, **options)
    report(answer, as_json, figure, "steady_pattern" if target is None else "branch")


@app.command()
def dispersion(
    scenario: ScenarioArgument,
    changes: SetOption = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="WHICH",
            help="One equilibrium: its number in `spatialri equilibria`, or its densities, "
            "such as 0.2,0.8. With stages, those of the species or of each one's stages in turn. "
            "With hybrids, the two ancestries or the three genotypes.",
        ),
    ] = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Does a small disturbance of a uniform equilibrium grow, and at what wavelength?"""
    from spatialri import patterns

    which = None if at is None else _equilibrium(at)
    answer = patterns.dispersion(load(scenario, changes, figure), at=which)
    report(answer, as_json, figure, "dispersion")


def _equilibrium(text: str) -> int | list[float]:
    try:
        if text.strip().isdigit():
            return int(text)
        return [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise InputError(
            f"--at takes the number of an equilibrium or densities like 0.2,0.8, not {quote(text)}."
        ) from None
